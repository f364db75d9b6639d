"""The syntax of Abaqus input: keyword lines, their data lines, and included files."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .contents import FileFault
from .scanning import companion, decode, parse_numbers, plain_text

_COMMENT = re.compile(rb"\n[ \t]*\*\*[^\n]*")
_INCLUDE = re.compile(rb"\n[ \t]*\*include[ \t]*,[ \t]*input[ \t]*=([^\n,]*)[^\n]*", re.IGNORECASE)
# A keyword line goes on after a final comma, unless data follow.
_KEYWORD = re.compile(rb"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[^\n*]*=))*[^\n]*)")
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')


@dataclass(frozen=True)
class Card:
    keyword: str  # in lower case, without spaces
    options: dict[str, str]
    data: bytes
    line: int | None  # None once included files have shifted the count
    in_part: bool = False

    @property
    def place(self) -> str:
        return f"*{self.keyword.upper()}" + (f" at line {self.line}" if self.line else "")

    def numbers(self, dtype: type) -> np.ndarray:
        text = self.data.replace(b",", b" ")
        return parse_numbers(text, dtype, f"*{self.keyword.upper()}", self.line)

    def fields(self) -> list[list[str]]:
        lines = [line for line in decode(self.data).splitlines() if line.strip(" \t,")]
        return [[field.strip().replace('"', "") for field in line.split(",")] for line in lines]

    def table(self, width: int) -> np.ndarray:
        """The first columns of the data lines. An empty or omitted field is 0."""
        if not self.data.strip():
            return np.empty((0, width))
        try:
            table = np.loadtxt(io.BytesIO(self.data), delimiter=",", ndmin=2, comments=None)
        except ValueError:
            self.numbers(np.float64)  # raises, with the line, if a field is not a number
            rows = [
                [float(field.lower().replace("d", "e") or 0) for field in (*row, *[""] * width)]
                for row in self.fields()
            ]
            return np.array([row[:width] for row in rows])
        return np.pad(table[:, :width], ((0, 0), (0, max(0, width - table.shape[1]))))


def read_cards(path: Path) -> Iterator[Card]:
    text = _text(path)
    has_includes = bool(_INCLUDE.search(text))
    pieces = _KEYWORD.split(_with_includes(text, (path.resolve(),)))
    line = pieces[0].count(b"\n")
    for header, data in zip(pieces[1::2], pieces[2::2], strict=True):
        keyword, *settings = _FIELD.findall(decode(header)) or [""]
        options = {
            name.strip().lower(): value.strip().replace('"', "")
            for name, _, value in (setting.partition("=") for setting in settings)
        }
        line += 1 + header.count(b"\n")
        keyword = "".join(keyword.lower().split())
        if "input" in options and keyword in ("node", "element", "nset", "elset"):
            yield Card(keyword, options, _text(companion(options["input"], path.parent)), None)
        else:
            yield Card(keyword, options, data, None if has_includes else line)
        line += data.count(b"\n")


def _text(path: Path) -> bytes:
    return _COMMENT.sub(b"\n", b"\n" + plain_text(path.read_bytes()))


def _with_includes(text: bytes, chain: tuple[Path, ...]) -> bytes:
    def included(match: re.Match[bytes]) -> bytes:
        path = companion(decode(match[1]), chain[0].parent).resolve()
        if path in chain:
            raise FileFault(f"{path.name} includes itself. Remove that *INCLUDE.")
        return _with_includes(_text(path), (*chain, path))

    return _INCLUDE.sub(included, text)
