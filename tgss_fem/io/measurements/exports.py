"""Text formats whose header says how many numbers follow and what they mean.

No library reads these in double precision without drawing in all of GDAL or a vendor's licence.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.columns import ask_field
from tgss_fem.io.measurements.contents import Calibration, NamedColumns, Raster, mesh_centres
from tgss_fem.io.measurements.georeference import with_side_files
from tgss_fem.io.measurements.headings import find_frames, length_unit, read_headings
from tgss_fem.io.measurements.limits import check_count, check_unpacked, dimensions
from tgss_fem.io.measurements.masks import side_mask
from tgss_fem.io.measurements.numbers import BadCell, NumberFormat
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.measurements.samples import AXIS_NAMES, Floats
from tgss_fem.quoting import printable, quoted

_ESRI_KEY = r"ncols|nrows|[xy]ll(?:corner|center|centre)|cellsize|d[xy]|[xy]dim|nodata(?:_value)?"
_ESRI_ENTRY = re.compile(rf"\s*({_ESRI_KEY})[ \t]+(\S+)", re.IGNORECASE)
_ESRI_DEFAULT_NO_DATA = -9999
_COMSOL_SECTION = re.compile(r"(?:^%.*\n\s*)+", re.MULTILINE)
_TECPLOT_START = (
    r"\A\s*((#|title|filetype|datasetauxdata).*\n\s*)*"
    r'(title\s*=\s*"[^"]*"[\s,]*)?variables\s*='
)
_TECPLOT_STRING = r'"(?:\\.|[^"\\\n])*"'
# Labels and drawings, whose settings and numbers are not a zone's. Only a geometry has numbers.
_TECPLOT_EXTRAS = re.compile(
    rf"""({_TECPLOT_STRING})
    | \b(?:dataset|var)?auxdata\s+(?:\d+\s+)?[\w.]+\s*=\s*(?:{_TECPLOT_STRING}|\S+)
    | ^[ \t]*geometry\b(?:{_TECPLOT_STRING}|(?!\b(?:zone|variables)\b)[\s\S])*+
    | ^[ \t]*(?:text|customlabels)\b
      (?:{_TECPLOT_STRING}|(?!\b(?:zone|variables|geometry)\b|^[ \t]*[-+.\d])[\s\S])*+""",
    re.I | re.MULTILINE | re.VERBOSE,
)
_TECPLOT_REPEAT = re.compile(r"(?<![^\s,])(\d{1,9})\*([-+.\dEeDd]{1,30})(?![^\s,])")
_TECPLOT_RECORDS = re.compile(
    r'(?:^[ \t,]*(?!nan|inf)[a-z"(].*\n(?:[ \t]*\n)*)+', re.I | re.MULTILINE
)
_TECPLOT_SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^\s,]+)')
_CHUNK = 1_000_000


def read_export(text: str, data: DataFile, axes: Sequence[int]) -> Raster | NamedColumns | None:
    """The contents of a file in one of these formats, or None for any other."""
    head = text[:20_000]
    readers: dict[str, Callable[[], Raster | NamedColumns]] = {
        rf"\A(\s*({_ESRI_KEY})[ \t]+\S+){{4}}": lambda: _esri_grid(text, data.file),
        r"^% Grid\W*$": lambda: _comsol_grid(text + "\n", data),
        r"^% Coordinates\W*\n[^%]": lambda: _comsol_sections(text + "\n"),
        _TECPLOT_START: lambda: _tecplot(text + "\n"),
        r"\A\s*\(\(\S+ +((point|line|mesh|radial|axial) +)?\d+": lambda: _fluent_profile(text),
        r"^\(\(xy/key/label ": lambda: _fluent_plot(text, axes),
    }
    found = (read for mark, read in readers.items() if re.search(mark, head, re.I | re.MULTILINE))
    return next((read() for read in found), None)


def _numbers(text: str, start: int, end: int, decimal: str = ".") -> Floats:
    """The numbers of text[start:end], however they are spread over lines."""
    parts, count = [np.empty(0)], 0
    while start < end:
        stop = text.find("\n", start + _CHUNK, end) + 1 or end
        part = text[start:stop].replace(";", " ").replace(",", "." if decimal == "," else " ")
        cells = part.split()
        check_count([count := count + len(cells)], "or more numbers")
        try:
            parts.append(NumberFormat(".").read(cells))
        except BadCell as fault:
            before = len(part) - len(part.split(None, fault.index)[-1])
            row = text.count("\n", 0, start + before) + 1
            raise InputError(
                f"row {row}: {quoted(cells[fault.index])} is not a number; "
                "write a plain number, or NaN for a missing one"
            ) from None
        start = stop
    return np.concatenate(parts)


def _shaped(numbers: Floats, shape: Sequence[int], what: str) -> Floats:
    if numbers.size != math.prod(shape) or not numbers.size:
        raise InputError(
            f"{what} should have {dimensions(shape)} values, but has {numbers.size:,}; "
            "export or copy the file again"
        )
    return numbers.reshape(shape)


def _bodies(text: str, headers: re.Pattern[str]) -> list[tuple[str, int, int]]:
    """Each run of header lines, with the span of the text below it."""
    found = list(headers.finditer(text))
    ends = [match.start() for match in found[1:]] + [len(text)]
    return [(match[0], match.end(), end) for match, end in zip(found, ends, strict=False)]


def _esri_grid(text: str, path: Path) -> Raster:
    header, end = {}, 0
    while entry := _ESRI_ENTRY.match(text, end):
        header[entry[1].lower()], end = entry[2], entry.end()

    def stated(*keys: str, valid: Callable[[float], bool] = math.isfinite) -> float:
        key = next((key for key in keys if key in header), None)
        try:
            if valid(number := float(header.get(key, "").replace(",", "."))):
                return number
        except ValueError:
            pass
        fault = f"{key} is {quoted(header[key])}" if key else f"{keys[0]} is missing"
        raise InputError(f"in the header of this ESRI ASCII grid, {fault}; correct it")

    shape = [int(stated(key, valid=lambda n: n > 0 and n % 1 == 0)) for key in ("nrows", "ncols")]
    check_count(shape)
    steps, firsts = [], []
    for axis in "xy":
        steps.append(stated("cellsize", f"d{axis}", f"{axis}dim", valid=lambda step: step > 0))
        low = stated(f"{axis}llcorner", f"{axis}llcenter", f"{axis}llcentre")
        firsts.append(low + steps[-1] / 2 * (f"{axis}llcorner" in header))
    top = firsts[1] + (shape[0] - 1) * steps[1]
    place = (steps[0], 0, firsts[0]), (0, -steps[1], top)
    (side,) = with_side_files(path, [Calibration(missing=_ESRI_DEFAULT_NO_DATA, transform=place)])
    # Here the header outranks a side file, as in GDAL.
    header.setdefault("nodata", str(side.missing))
    missing = stated("nodata_value", "nodata", valid=lambda _: True)
    values = _shaped(_numbers(text, end, len(text), ","), shape, "this ESRI ASCII grid")
    return Raster.of(
        np.ma.array(values, mask=side_mask(path, shape)[0]),
        calibrations=[replace(side, missing=missing, transform=place)],
    )


def _comsol_parts(text: str, first: str) -> tuple[list[Floats], list[tuple[str, Floats]]]:
    """The lines of numbers below the heading `first`, and each later section of data by name."""
    lines, sections = [], []
    for header, start, end in _bodies(text, _COMSOL_SECTION):
        name = header.strip().rpartition("\n")[2].strip('%,;" \t')
        if name.lower() == first:
            spans = re.compile(r"\S.*").finditer(text, start, end)
            lines = [_numbers(text, *line.span()) for line in spans]
        elif not name.startswith("Elements"):
            name = re.sub(r"^Data \((.*)\)$", r"\1", name)
            sections.append((name, _numbers(text, start, end)))
    if not (lines and sections):
        raise InputError("this COMSOL export lacks its coordinates or its data; export it again")
    return lines, sections


def _length_notes(text: str) -> list[str]:
    unit = length_unit(text[:20_000])
    return [f"the file gives coordinates in {printable(unit)}; only scale converts"] if unit else []


def _comsol_grid(text: str, data: DataFile) -> Raster:
    """A line of positions for each axis, then a block of values for each expression and time."""
    positions, sections = _comsol_parts(text, "grid")
    shape = [len(along) for along in positions[::-1]]
    if len(shape) > len(AXIS_NAMES):
        raise InputError(f"{len(shape)} rows of positions follow % Grid; export the file again")
    headings = read_headings([name for name, _ in sections])
    quantities = list(dict.fromkeys(heading.quantity for heading in headings))
    if data.field is None and len(quantities) > 1:
        raise ask_field("", quantities, quantities)
    blocks = find_frames(headings, data.field or quantities[0], "expression")
    frames = [_shaped(sections[i][1], shape, quoted(sections[i][0])) for i in blocks]
    return Raster.of(
        np.stack(frames),
        centres=mesh_centres(positions),
        names=[headings[i].state for i in blocks if headings[i].state],
        notes=_length_notes(text),
    )


def _comsol_sections(text: str) -> NamedColumns:
    rows, sections = _comsol_parts(text, "coordinates")
    shape = (len(rows), min(len(rows[0]), len(AXIS_NAMES)))
    points = _shaped(np.concatenate(rows), shape, "the list of coordinates")
    return NamedColumns(
        names=[*AXIS_NAMES[: shape[1]], *(name for name, _ in sections)],
        columns=[*points.T, *(_shaped(v, shape[:1], quoted(name)) for name, v in sections)],
        notes=_length_notes(text),
    )


def _tecplot(text: str) -> NamedColumns:
    """The nodes of all zones. Zones on the same points are frames."""
    text = re.sub(r"(?m)^[ \t]*#.*", "", text)
    if re.search("auxdata|geometry|text|customlabels", text.lower()):
        text = _TECPLOT_EXTRAS.sub(lambda extra: extra[1] or "\n" * extra[0].count("\n"), text)
    if "*" in text:  # 3*0.5 stands for three values.
        repeats = _TECPLOT_REPEAT.findall(text)
        check_count([sum(int(count) for count, _ in repeats)])
        check_unpacked(sum(int(count) * len(value) for count, value in repeats))
        text = _TECPLOT_REPEAT.sub(lambda repeat: f"{repeat[2]} " * int(repeat[1]), text)
    bodies = _bodies(text, _TECPLOT_RECORDS)
    names = _tecplot_variables(bodies[0][0])
    zones, times = [], []
    for number, (header, start, end) in enumerate(bodies, 1):
        is_zone = number == 1 or re.search(r"(?i)\bzone\b", header)
        if not is_zone or _tecplot_variables(header) not in ([], names):
            row = text.count("\n", 0, start - len(header)) + 1
            raise InputError(
                f"row {row}: {quoted(header.strip())} is neither numbers nor a Tecplot zone of "
                "the first variables; correct or remove it"
            )
        settings = {k.upper(): v.strip('"') for k, v in _TECPLOT_SETTING.findall(header)}
        zones.append(_tecplot_zone(_numbers(text, start, end), settings, len(names), number))
        times.append((settings.get("SOLUTIONTIME", ""), settings.get("T", ""), f"zone {number}"))
    # The solution times name the zones if they differ, else the titles, else the numbers.
    labels = next((kind for kind in zip(*times, strict=True) if len(set(kind)) > 1), None)
    return _joined(names, zones, labels)


def _tecplot_variables(header: str) -> list[str]:
    listing = "".join(re.split(r"(?i)\bvariables\s*=", header)[1:2])
    names = []
    for *in_quotes, bare in re.findall(r""""([^"]*)"|'([^']*)'|([^\s,]+)""", listing):
        if re.fullmatch(r"(?i)zone|text|.*=.*", bare):
            break
        names.append("".join(in_quotes) or bare)
    return names


def _tecplot_zone(numbers: Floats, settings: dict[str, str], width: int, number: int) -> Floats:
    """The zone's values, a row for each variable."""
    zone = f"Tecplot zone {number}"
    unread = {"VARSHARELIST", "PASSIVEVARLIST", "D"} & settings.keys()
    if unread or "CELLCENTERED" in settings.get("VARLOCATION", "").upper():
        raise InputError(
            f"{zone} has shared, passive or cell-centred variables, which are not read; "
            "write it in point format, with every variable at the nodes"
        )
    nodes = settings.get("NODES") or settings.get("N")
    counts = [nodes] if nodes else [settings[key] for key in "IJK" if key in settings]
    if not (width and all(count.isdecimal() and len(count) < 19 for count in counts)):
        raise InputError(f"{zone} has no variables, or a size that is no count; correct its header")
    count = math.prod(map(int, counts)) if counts else max(numbers.size // width, 1)
    if nodes:  # The elements follow the values.
        numbers = numbers[: count * width]
    # Tecplot 360 takes blocks for granted in a zone that has the newer keywords.
    packing = settings.get("DATAPACKING") or settings.get("F")
    if "BLOCK" in (packing or ("BLOCK" if "ZONETYPE" in settings else "")).upper():
        return _shaped(numbers, (width, count), zone)
    return _shaped(numbers, (count, width), zone).T


def _joined(names: list[str], parts: list[Floats], labels: Sequence[str] | None) -> NamedColumns:
    times = None
    if labels and len(parts) > 1:
        times = [name for name, part in zip(labels, parts, strict=True) for _ in part[0]]
    notes = [f"the file has {len(parts):,} zones or surfaces"] * (len(parts) > 1)
    return NamedColumns(names=names, columns=list(np.hstack(parts)), times=times, notes=notes)


def _fluent_profile(text: str) -> NamedColumns:
    """((surface point n) (x …) (y …) (temperature …)), once for each surface."""
    surfaces: list[tuple[str, int, dict[str, Floats]]] = []
    for entry in re.finditer(r"(\(\s*)?\(([^\s()]+)([^()]*)\)", text):
        if entry[1]:
            count = math.prod(map(int, re.findall(r"\b\d{1,18}\b", entry[3])))
            surfaces.append((entry[2], count, {}))
        elif surfaces:
            _, count, arrays = surfaces[-1]
            arrays[entry[2]] = _shaped(_numbers(text, *entry.span(3)), [count], quoted(entry[2]))
    names = {tuple(arrays) for *_, arrays in surfaces}
    if len(names) != 1 or () in names or text.count("(") != text.count(")"):
        raise InputError(
            "this Fluent profile is cut off, or its surfaces differ in their fields; write it again"
        )
    parts = [np.array(list(arrays.values())) for *_, arrays in surfaces]
    return _joined(list(names.pop()), parts, [name for name, *_ in surfaces])


def _fluent_plot(text: str, axes: Sequence[int]) -> NamedColumns:
    """An XY plot has one coordinate, which places the values only on a line."""
    labels = re.search(r'\(labels "(.*?)" "(.*?)"', text)
    curves = list(re.finditer(r'\(\(xy/key/label "(.*)"\)([^()]*)\)', text))
    if not labels or len(curves) != text.count("((xy/key/label"):
        raise InputError("this Fluent XY plot is cut off or has no labels; write it again")
    if len(axes) > 1:
        raise InputError(
            "this Fluent XY plot gives one coordinate, but the mesh has more; "
            "export the solution data from Fluent as ASCII, or write a profile"
        )
    parts = []
    for curve in curves:
        numbers = _numbers(text, *curve.span(2))
        parts.append(_shaped(numbers, (numbers.size // 2, 2), quoted(curve[1])).T)
    return _joined([AXIS_NAMES[axes[0]], labels[2]], parts, [curve[1] for curve in curves])
