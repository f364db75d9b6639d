"""A sheet of an Excel workbook, as the text that saving it with tabs would give."""

import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any, BinaryIO

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.formats import decoding
from tgss_fem.io.measurements.limits import check_archive, check_count
from tgss_fem.quoting import listed, quoted, suggestion

_ROWS_TO_JUDGE = 1000


def sheet_text(file: BinaryIO, name: str | None, notes: list[str]) -> str:
    """A line for each row. Formulas give the results that were saved with them."""
    import openpyxl

    with decoding("an Excel workbook", "save it again, or save the sheet as CSV"):
        check_archive(zipfile.ZipFile(file))
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if name is None:
            name = _only_sheet(sheets)
            notes += [f"the sheet {quoted(name)} is read"] * (len(sheets) > 1)
        elif name not in sheets:
            raise InputError(
                f"there is no sheet {quoted(name)}{suggestion(name, sheets)}; "
                f"set sheet to one of {listed(sheets)}"
            )
        rows, width = [], 0
        for row in _rows(sheets[name]):
            cells = "\t".join(map(_cell_text, row)).rstrip("\t")
            rows.append(cells)
            width = max(width, cells.count("\t"))
            check_count((len(rows), width + 1), "cells")
    while rows and not rows[-1]:
        rows.pop()
    return "\n".join(row + "\t" * (width - row.count("\t")) for row in rows)


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs state them wrongly.
    return sheet.iter_rows(values_only=True)


def _only_sheet(sheets: dict[str, Any]) -> str:
    def has_digits(sheet: Any) -> bool:
        cells = (str(cell) for row in islice(_rows(sheet), _ROWS_TO_JUDGE) for cell in row)
        return any(cell.lstrip("+-−.")[:1].isdigit() for cell in cells)

    visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    filled = [name for name in visible if has_digits(sheets[name])] or visible[:1]
    if len(filled) > 1:
        raise InputError(
            f'the sheets {listed(filled)} all hold numbers; name one in data, as sheet = "…"'
        )
    return filled[0]


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        text = repr(value)
        # With an exponent, 1.234 is no thousand whatever the decimal mark of the text cells.
        return text + "e0" if text[-4:-3] == "." and "e" not in text else text
    text = "" if value is None else " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
