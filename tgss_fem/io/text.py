"""Text as people save it: the unpacking and decoding of files."""

import codecs
import importlib
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

from tgss_fem.errors import InputError

# Text and unpacked data are held in memory, several times over while they are parsed.
MAX_BYTES = 500_000_000
# Room for a row of 40,000 pixels in full precision.
MAX_LINE = 1_000_000

_PACKERS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY": "bz2", rb"\xfd7zXZ\0": "lzma"}
# UTF-32 first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gbk", "cp949", "cp950", "cp850", "mac-roman"),
)


def open_unpacked(path: Path) -> BinaryIO:
    """The open file, or its contents in memory if gzip, bzip2 or xz has packed it."""
    try:
        file = path.open("rb")
        head = file.peek(8)
    except OSError as error:
        raise unreadable(path, error) from None
    packer = next((name for mark, name in _PACKERS.items() if re.match(mark, head)), None)
    if packer is None:
        return file
    try:
        with file, importlib.import_module(packer).open(file) as unpacked:
            # Seeking measures the contents without keeping them.
            _check_size(path, unpacked.seek(MAX_BYTES + 1))
            unpacked.seek(0)
            return io.BytesIO(unpacked.read())
    except (InputError, MemoryError):
        raise
    except Exception:  # The packers share no exception type.
        raise InputError(
            f"{path}: is packed with {packer}, but is cut off or damaged; copy it again"
        ) from None


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path}: holds more than the limit of {MAX_BYTES // 10**6} MB for text and "
            "packed files; keep only what is needed, or save a grid as .npy or TIFF"
        )


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be read ({error.strerror or error}); check the path")


def read_text(path: Path) -> str:
    with open_unpacked(path) as file:
        return text_of(path, file)


def text_of(
    path: Path, file: BinaryIO, encoding: str | None = None, expected: Sequence[str] = ()
) -> str:
    """The file's text with plain line ends.

    A byte-order mark outranks `encoding`. Files of numbers hold too few letters to guess a code
    page from, and the digits are the same in all. So the first one in which the `expected` names
    appear is taken, and Windows-1252 failing that.
    """
    try:
        _check_size(path, path.stat().st_size)
        raw = bytearray()
        while block := file.read(1 << 20):  # A pipe or a device states no size.
            raw += block
            _check_size(path, len(raw))
    except OSError as error:
        raise unreadable(path, error) from None
    if raw.startswith(b"{\\rtf"):
        raise InputError(f"{path}: this file is rich text; save it as plain text")
    encoding = _marked_encoding(raw) or encoding or _unmarked_utf16(raw)
    try:
        text = raw.decode(encoding) if encoding else _decode_unmarked(raw, expected)
    except UnicodeError:
        raise InputError(
            f"{path}: is not valid {encoding} text, or is cut off; save it again as UTF-8"
        ) from None
    # Joined files keep their byte-order marks; DOS programs and loggers pad the end.
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: holds binary data, not text; save it as plain text in UTF-8")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    _check_line_lengths(path, text)
    return text


def _check_line_lengths(path: Path, text: str) -> None:
    start = 0
    while len(text) - start > MAX_LINE:
        end = text.rfind("\n", start, start + MAX_LINE + 1)
        if end < 0:
            row = text.count("\n", 0, start) + 1
            raise InputError(
                f"{path}, row {row}: is longer than the limit of {MAX_LINE:,} characters; "
                "check that the file has line ends, or save a grid as .npy or TIFF"
            )
        start = end + 1


def _marked_encoding(raw: bytearray) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)


def _unmarked_utf16(raw: bytearray) -> str | None:
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_unmarked(raw: bytearray, expected: Sequence[str]) -> str:
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        raw = raw.removeprefix(codecs.BOM_UTF8)
    names = [name.casefold() for name in expected if not name.isascii()]
    for code_page in _CODE_PAGES:
        head = raw[:65536].decode(code_page, errors="replace").casefold()
        if all(name in head for name in names):
            return raw.decode(code_page, errors="replace")
    return raw.decode(_CODE_PAGES[0], errors="replace")
