"""The sections of a Gmsh file, and the numbers in them, whether ASCII or binary."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from .contents import FileFault, damaged
from .other_formats import BY_GMSH, FROM_FLUENT
from .scanning import narrowed, parse_numbers, plain_text, split_records, whole_numbers

_SECTION_START = re.compile(rb"\$(\w+)[ \t\r]*\n")
_FORMAT = re.compile(rb"\$MeshFormat\s+(\d[\d.]*)\s+([01])\s+(\d+)[ \t]*(?:\r\n?|\n)")
_CONVERSION = BY_GMSH.format(suffix=".msh")


@dataclass(frozen=True)
class Section:
    name: str
    body: bytes
    first_line: int

    def split_lines(self, count: int) -> tuple[list[bytes], "Section"]:
        """The first lines that are not blank, which are text in a binary file too, and the rest."""
        head = re.match(rb"(?:\s*+[^\n]+\n){%d}" % count, self.body)
        if not head:
            raise damaged(f"{self.name} ends early")
        rest = Section(self.name, self.body[head.end() :], self.first_line + head[0].count(b"\n"))
        return [line.strip() for line in head[0].split(b"\n") if line.strip()], rest


class Numbers:
    """Reads a section from front to back. Kinds are "int", "size" and "real"."""

    def __init__(self, section: Section, binary: dict[str, np.dtype], integers: bool) -> None:
        self.place = section.name
        self._binary = binary
        self._position = 0
        if binary:
            self._values = np.frombuffer(section.body, np.uint8)
        else:
            dtype = np.int64 if integers else np.float64
            self._values = parse_numbers(section.body, dtype, self.place, section.first_line)

    def _advance(self, count: int) -> np.ndarray:
        if not 0 <= count <= len(self._values) - self._position:
            raise damaged(f"{self.place} holds fewer numbers than it announces")
        self._position += count
        return self._values[self._position - count : self._position]

    def take(self, count: int, kind: str) -> np.ndarray:
        if self._binary:
            values = self._advance(count * self._binary[kind].itemsize).view(self._binary[kind])
        else:
            values = self._advance(count)
        return values.astype(np.float64) if kind == "real" else whole_numbers(values, self.place)

    def one(self, kind: str) -> int:
        return int(self.take(1, kind)[0])

    def remaining_ints(self) -> np.ndarray:
        width = 4 if self._binary else 1
        return self.take((len(self._values) - self._position) // width, "int")

    def numbered_reals(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Records of one int and `width` reals."""
        if self._binary:
            record = np.dtype([("n", self._binary["int"]), ("x", self._binary["real"], (width,))])
            table = self._advance(count * record.itemsize).view(record)
            return table["n"].astype(np.int64), table["x"].astype(np.float64)
        table = self._advance(count * (1 + width)).reshape(count, 1 + width)
        return whole_numbers(table[:, 0], self.place), table[:, 1:]

    def parametric_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """All records of a number, x, y, z, an entity's dimension and number, and parameters."""
        rest = self._values
        if self._binary:
            whole, real = self._binary["int"], self._binary["real"]
            head = np.dtype([("n", whole), ("x", real, (3,)), ("of", whole, (2,))])
            rest = rest[: len(rest) - len(rest) % whole.itemsize].view(whole)
        # In a binary file, a real number takes the room of two whole ones.
        step, column = (2, 7) if self._binary else (1, 4)
        records = split_records(
            rest,
            slice(column, column + 1),
            lambda dimension: column + 2 + step * (int(dimension) if dimension in (1, 2) else 0),
            self.place,
        ).values()
        table = np.concatenate([rows[:, : column + 2] for rows, _ in records], dtype=rest.dtype)
        table = table[np.argsort(np.concatenate([places for _, places in records]))]
        if self._binary:
            return table.view(head)["n"][:, 0].astype(np.int64), table.view(head)["x"][:, 0]
        return whole_numbers(table[:, 0], self.place), table[:, 1:4]

    def finish(self) -> None:
        rest = self._values[self._position :]
        if rest.tobytes().strip() if self._binary else len(rest):
            raise damaged(f"{self.place} holds more numbers than it announces")


class GmshFile:
    def __init__(self, raw: bytes) -> None:
        raw = narrowed(raw)
        header = _FORMAT.search(raw)
        if not header:
            raise FileFault(_other_format(raw[:4096].lstrip()))
        self.version = {"4": "4.0"}.get(header[1].decode(), header[1].decode())
        if not self.version.startswith("2") and self.version not in ("4.0", "4.1"):
            raise FileFault(f"Gmsh format {self.version} is not supported. {_CONVERSION}")
        self._binary: dict[str, np.dtype] = {}
        if header[2] == b"1":
            order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(raw[header.end() : header.end() + 4])
            if order is None:
                raise damaged("the binary header is wrong, as after a transfer in text mode")
            codes = {"int": "i4", "size": f"u{int(header[3])}", "real": "f8"}
            self._binary = {kind: np.dtype(order + code) for kind, code in codes.items()}
        else:
            raw = plain_text(raw)
        self.sections = _split_sections(raw)

    @property
    def is_binary(self) -> bool:
        return bool(self._binary)

    def numbers(self, section: Section, integers: bool = False) -> Numbers:
        return Numbers(section, self._binary, integers)

    def required(self, name: str) -> list[Section]:
        if not self.sections[name]:
            raise FileFault(
                f"there is no {name} section. The file is cut off, or was saved before meshing "
                "or without its mesh; mesh the geometry and save it again."
            )
        return self.sections[name]


def _other_format(start: bytes) -> str:
    if start.startswith(b"$NOD"):
        return f"Gmsh format 1 is not supported. {_CONVERSION}"
    if re.match(rb"\(\d+ ", start):
        return f"this is a Fluent mesh and not a Gmsh mesh. {FROM_FLUENT}"
    return (
        "there is no $MeshFormat section, so this is not a Gmsh mesh (FreeFEM, GiD and others also "
        "use .msh). Export it in Gmsh's format 4.1, or as Medit .mesh or .vtu."
    )


def _split_sections(raw: bytes) -> dict[str, list[Section]]:
    sections = defaultdict(list)
    position, counted, line = 0, 0, 1
    while start := _SECTION_START.search(raw, position):
        name, closing = "$" + start[1].decode(), b"$End" + start[1]
        end = raw.find(closing, start.end())
        if end < 0:
            raise damaged(f"{name} has no {closing.decode()}")
        line += raw.count(b"\n", counted, start.end())
        sections[name].append(Section(name, raw[start.end() : end], line))
        position, counted = end + len(closing), start.end()
    if b"$" in raw[position:]:
        raise damaged("the last section has only the start of its name")
    return sections
