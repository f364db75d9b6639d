"""Text as people save it: the decoding of files."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

from tgss_fem.errors import InputError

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
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet workbook or a zip archive; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"\x89PNG": "a PNG picture; export the measured values as CSV or TIFF",
    b"\xff\xd8\xff": "a JPEG picture; export the measured values as CSV or TIFF",
    b"{\\rtf": "rich text; save it as plain text",
}


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be read ({error.strerror or error}); check the path")


def read_text(path: Path, encoding: str | None = None, expected: Sequence[str] = ()) -> str:
    """The file's text with plain line ends.

    A byte-order mark outranks `encoding`. Files of numbers hold too few letters to guess a code
    page from, and the digits are the same in all. So the first one in which the `expected` names
    appear is taken, and Windows-1252 failing that.
    """
    raw = read_bytes(path)
    for signature, kind in _NOT_TEXT.items():
        if raw.startswith(signature):
            raise InputError(f"{path}: this file is {kind}")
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
    return re.sub("\r\r?\n|\r", "\n", text) if "\r" in text else text


def _marked_encoding(raw: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)


def _unmarked_utf16(raw: bytes) -> str | None:
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_unmarked(raw: bytes, expected: Sequence[str]) -> str:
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
