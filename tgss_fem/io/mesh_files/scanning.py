"""Text and numbers out of a file's bytes."""

import codecs
import re
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from .contents import FileFault, damaged

_FORTRAN_EXPONENT = bytes.maketrans(b"dD", b"ee")
_SPACE = re.compile(rb"\s")
_BATCH = 2**18  # bytes


def wide_encoding(start: bytes) -> str | None:
    """The UTF-16 or UTF-32 codec of a file that starts with these bytes, if it has one."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if re.match(rb"([^\0]\0){4}", start):
        return "utf-16-le"
    if re.match(rb"(\0[^\0]){4}", start):
        return "utf-16-be"
    return None


def narrowed(raw: bytes) -> bytes:
    """Without a byte-order mark, and with one byte to an ASCII character. Binary files survive."""
    if encoding := wide_encoding(raw[:8]):
        raw = raw.decode(encoding, errors="replace").encode()
    return raw.removeprefix(codecs.BOM_UTF8)


def plain_text(raw: bytes) -> bytes:
    """A text file with Unix line ends and without DOS's end-of-file mark."""
    return narrowed(raw).replace(b"\r\n", b"\n").replace(b"\r", b"\n").removesuffix(b"\x1a")


def decode(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def stored_name(raw: bytes) -> str:
    """A name in a field of fixed length."""
    return decode(raw.partition(b"\0")[0]).strip()


def companion(name: str, folder: Path, *others: Path) -> Path:
    """Another file, which the one being read refers to."""
    name = name.strip().strip('"').replace("\\", "/")
    # A path that held where the file was written may not hold here.
    for candidate in (*(base / name for base in (folder, *others)), folder / Path(name).name):
        if candidate.is_file():
            return candidate
    raise FileFault(f"it refers to {name}, which is missing. Copy that file into {folder}.")


def parse_xml(path: Path) -> ElementTree.Element:
    # As text, so that a declared encoding that an editor has since changed does not count.
    text = decode(plain_text(path.read_bytes())).lstrip()
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise damaged(f"the XML is not well formed ({error})") from None


def parse_numbers(
    text: bytes, dtype: type, place: str, first_line: int | None = None
) -> np.ndarray:
    """All the numbers, separated by white space, in a piece of text."""
    parts: list[np.ndarray] = [np.empty(0, dtype)]
    start = 0
    while start < len(text):  # in batches, so that only one is gone through word by word
        space = _SPACE.search(text, start + _BATCH)
        batch = text[start : space.end() if space else None]
        if (values := _all_numbers(batch, dtype)) is None:
            line = first_line and first_line + text.count(b"\n", 0, start)
            values = _word_by_word(batch, dtype, place, line)
        parts.append(values)
        start += len(batch)
    return np.concatenate(parts)


def _all_numbers(text: bytes, dtype: type) -> np.ndarray | None:
    if not text or text.isspace():
        return np.empty(0, dtype)
    with warnings.catch_warnings():
        # Before 2.3, NumPy only warns when it stops at something that is not a number.
        warnings.simplefilter("error", DeprecationWarning)
        try:
            return np.fromstring(text, dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            return None


def _word_by_word(text: bytes, dtype: type, place: str, first_line: int | None) -> np.ndarray:
    parse = float if dtype is np.float64 else int
    values = []
    for offset, line in enumerate(text.split(b"\n")):
        for word in line.split():
            try:
                values.append(parse(word.translate(_FORTRAN_EXPONENT)))
            except ValueError:
                where = place if first_line is None else f"line {first_line + offset} ({place})"
                kind = "a number with a decimal point" if parse is float else "a whole number"
                raise FileFault(
                    f"{where} has {decode(word[:40])!r} where {kind} belongs. "
                    "Correct it or export the mesh again."
                ) from None
    return np.array(values, dtype)


def whole_numbers(values: np.ndarray, place: str) -> np.ndarray:
    if values.dtype.kind == "f":
        wrong = ~(np.abs(values) < 2**53) | (values != np.floor(values))
        if wrong.any():
            raise damaged(f"{place} has {values[wrong][0]} where a whole number belongs")
    return values.astype(np.int64, copy=False)


def split_records(
    values: np.ndarray, key_columns: slice, width_of: Callable[..., int], place: str
) -> dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]]:
    """Sort records whose width depends on their key: for each key, a table and its rows' places."""
    tables, places = defaultdict(list), defaultdict(list)
    start, count, window = 0, 0, 1
    while start < len(values):
        rest = values[start:]
        key = tuple(rest[key_columns].tolist())
        if len(rest) < key_columns.stop or not 0 < (width := width_of(*key)) <= len(rest):
            raise damaged(f"{place} ends in the middle of an element")
        # Look ahead twice as far as the last run went, so that the work stays linear.
        table = rest[: min(window, len(rest) // width) * width].reshape(-1, width)
        alike = (table[:, key_columns] == key).all(axis=1)
        length = len(table) if alike.all() else int(alike.argmin())
        tables[key].append(table[:length])
        places[key].append(np.arange(count, count + length))
        start, count, window = start + length * width, count + length, 2 * length
    return {key: (np.concatenate(tables[key]), np.concatenate(places[key])) for key in tables}
