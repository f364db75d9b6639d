"""A sheet of an Excel workbook, as the text that saving it with tabs would give."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any, BinaryIO

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.formats import decoding
from tgss_fem.io.measurements.limits import check_archive, check_count
from tgss_fem.io.measurements.rows import TextRows
from tgss_fem.quoting import listed, quoted, suggestion

_ROWS_TO_JUDGE = 1000
# openpyxl's streaming mode passes over merged cells, and takes fullCalcOnLoad for granted.
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_TO_BE_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_FORMULA = re.compile(rb"[<:]f[\s>/]")


def read_sheet(file: BinaryIO, name: str | None, delimiter: str | None) -> TextRows:
    """A line for each row. Formulas give the results that were saved with them."""
    import openpyxl

    notes: list[str] = []
    with decoding("an Excel workbook", "save it again, or save the sheet as CSV"):
        check_archive(archive := zipfile.ZipFile(file))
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
        with sheets[name]._get_source() as source:
            xml = source.read()
        uncalculated: dict[int, list[int]] = {}
        if _FORMULA.search(xml):
            written = openpyxl.load_workbook(file, read_only=True, keep_links=False)[name]
            is_due = bool(_TO_BE_CALCULATED.search(archive.read("xl/workbook.xml")))
            uncalculated = _uncalculated(sheets[name], written, is_due, notes)
        rows, width = [], 0
        for number, row in enumerate(_rows(sheets[name]), 1):
            texts = list(map(_cell_text, row))
            for column in uncalculated.get(number, ()):
                texts[column] = "0"  # It is refused if it is used.
            rows.append(cells := "\t".join(texts).rstrip("\t"))
            width = max(width, cells.count("\t"))
            check_count((len(rows), width + 1), "cells")
        while rows and not rows[-1]:
            rows.pop()
        rows = [row + "\t" * (width - row.count("\t")) for row in rows]
        text = TextRows("\n".join(rows), "\t" if width else delimiter, notes)
        text.uncalculated = uncalculated
        for area in _MERGED.findall(xml):
            left, top, _, bottom = openpyxl.utils.range_boundaries(area.decode())
            if top < bottom and top <= len(rows) and left <= width + 1:
                shown = rows[top - 1].split("\t")[left - 1]
                text.merged.append((left - 1, top, min(bottom, len(rows)), shown))
    return text


def _uncalculated(saved: Any, written: Any, is_due: bool, notes: list[str]) -> dict[int, list[int]]:
    """By row, the columns of the formulas that have no result.

    A library that writes formulas saves none, or saves 0 and marks the workbook as due for
    calculation. So a 0 there is a result only if another formula of its column has one.
    """
    absent, zeros, calculated = defaultdict(list), [], set()
    pairs = zip(_rows(saved, values_only=False), _rows(written, values_only=False), strict=True)
    for number, (results, formulas) in enumerate(pairs, 1):
        check_count((number, len(results)), "cells")
        for column, (result, formula) in enumerate(zip(results, formulas, strict=True)):
            if formula.data_type != "f":
                continue
            if result.value is None and result.data_type == "n":  # The text "" is a result.
                absent[number].append(column)
            elif is_due and result.value == 0:
                zeros.append((number, column))
            elif result.value is not None:
                calculated.add(column)
    for number, column in zeros:
        if column not in calculated:
            absent[number].append(column)
    if doubtful := next((number for number, column in zeros if column in calculated), None):
        notes.append(
            f"a formula in row {doubtful} is saved as 0 in a workbook that is due for calculation; "
            "if that is not its result, open the workbook in Excel and save it"
        )
    return dict(absent)


def _rows(sheet: Any, values_only: bool = True) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs state them wrongly.
    return sheet.iter_rows(values_only=values_only)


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
