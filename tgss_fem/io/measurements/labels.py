"""The first row and column of a matrix in a text file, which may be labels and no pixels."""

from collections.abc import Sequence

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.numbers import BadCell, NumberFormat, counts_up, is_missing, is_number
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.measurements.rows import Row
from tgss_fem.io.measurements.samples import Floats

# An edge is foreign to an image if the step to the next row is this many times the expected one.
_FOREIGN_STEP = 10


def without_labels(
    rows: list[Row], number_format: NumberFormat, data: DataFile, notes: list[str]
) -> tuple[list[Row], list[Floats]]:
    """The rows of pixels, and x and y if the labels are positions."""
    labels = data.labels or _labels(rows, number_format)
    top, side = rows[0][1][1:], [cells[0] for _, cells in rows[1:]]
    if labels in ("row", "both"):
        notes.append(f"row {rows[0][0]} is taken as labels, not as pixels")
        rows = rows[1:]
    if labels in ("column", "both"):
        notes.append("the first column is taken as labels, not as pixels")
        rows = [(number, cells[1:]) for number, cells in rows]
    if not rows or not rows[0][1]:
        raise InputError(f'no values are left beside labels = "{labels}"; remove it')
    x, y = (_numbers(cells, number_format) for cells in (top, side))
    if labels != "both" or not (_is_monotonic(x) and _is_monotonic(y)):
        return rows, []
    if data.extent is None:
        return rows, [x, y]
    rising = y[0] < y[-1]
    if not counts_up(side) and len(y) > 1 and rising == (data.origin == "upper"):
        notes.append(
            f"the labels of the rows {'rise' if rising else 'fall'}, but origin puts the first row "
            f"at the {'top' if rising else 'bottom'}; if they are positions, remove extent"
        )
    return rows, []


def _labels(rows: list[Row], number_format: NumberFormat) -> str:
    top, side = rows[0][1], [cells[0] for _, cells in rows]
    if len(top) == 1 or len(side) == 1:
        return "none"
    if not any(map(is_number, side)) and not all(map(is_missing, side[1:])):
        return "both" if counts_up(top[1:]) else "column"
    no_corner = not is_number(top[0])
    if no_corner and counts_up(top[1:]) and counts_up(side[1:]):
        return "both"
    # FLIR's exports begin with "Frame 1" above an otherwise empty column.
    if no_corner and not is_missing(top[0]) and not "".join(side[1:]).strip():
        return "column"
    inner = [cell for _, cells in rows[1:20] for cell in cells[1:20] if is_number(cell)]
    # Counting up from 0 or 1 is a ramp of true values only if the rest goes on alike.
    ramp = all(cell.strip().isdigit() and int(cell[:18]) <= len(top) * len(side) for cell in inner)
    across = [_numbers(cells, number_format) for _, cells in rows[:4]]
    down = [_numbers([c[i] for _, c in rows], number_format) for i in range(min(4, len(top)))]
    # Positions along both edges share a corner that belongs to neither.
    framed = all(_is_even(edge[1:]) for edge in (across[0], down[0])) and not all(
        _is_even(edge) for edge in (across[0], down[0])
    )
    if len(top) == 3 and _is_lattice(*down[:2]):
        raise InputError(
            "its first two columns look like positions; if it is a table, replace extent in data "
            'by columns = ["x", "y", "u"], in their order, and if not, add labels = "none"'
        )
    row = _is_foreign(across) or (not ramp and counts_up(top))
    column = _is_foreign(down) or (not ramp and counts_up(side))
    if framed or (row and column):
        doubt, guess = "row and column", "both"
    elif row or column:
        doubt = guess = "row" if row else "column"
    else:
        return "none"
    raise InputError(
        f"the ordered numbers in the first {doubt} may be labels or pixels; "
        f'say which in data, as labels = "{guess}" or labels = "none"'
    )


def _numbers(cells: Sequence[str], number_format: NumberFormat) -> Floats:
    """NaN for words, and throughout if the numbers are in doubt."""
    try:
        return number_format.read([cell if is_number(cell) else "" for cell in cells])
    except BadCell:
        return np.full(len(cells), np.nan)


def _is_monotonic(numbers: Floats) -> bool:
    steps = np.diff(numbers)
    return bool(np.isfinite(numbers).all() and ((steps > 0).all() or (steps < 0).all()))


def _is_even(numbers: Floats) -> bool:
    """Whether they are evenly spaced, to within the rounding of printed positions."""
    if len(numbers) < 3 or not _is_monotonic(numbers):
        return False
    even, step = np.linspace(numbers[0], numbers[-1], len(numbers), retstep=True)
    return bool(np.abs(numbers - even).max() <= abs(step) * (0.02 if len(numbers) < 8 else 0.25))


def _is_lattice(x: Floats, y: Floats) -> bool:
    counts = [len(np.unique(numbers)) for numbers in (x, y, x + 1j * y)]
    return min(counts) > 1 and counts[0] * counts[1] == counts[2] == len(x)


def _is_foreign(lines: list[Floats]) -> bool:
    """Whether the first of some rows or columns runs in order, and apart from the next ones."""
    edge, known = lines[0][1:], np.isfinite(lines).all(axis=0)[1:]
    # A few numbers are in order by chance.
    ordered = _is_even(edge) or (len(edge) > 3 and _is_monotonic(edge))
    if len(lines) < 3 or not ((ordered or _is_even(lines[0])) and known.any()):
        return False
    inner = np.array(lines)[1:, 1:][:, known]
    gap = max(inner.min() - edge.max(), edge.min() - inner.max())
    if gap > np.ptp(inner) > np.ptp(edge) and (_is_even(edge) or _is_even(lines[0])):
        return True
    steps = np.median(np.abs(np.diff(np.array(lines)[:, 1:][:, known], axis=0)), axis=1)
    # In a boundary layer each step is a multiple of the next.
    growth = max(steps[1] / steps[2], 1) if len(steps) > 2 and steps[2] else 1
    return bool(steps[0] > max(_FOREIGN_STEP * steps[1] * growth, np.ptp(edge) / _FOREIGN_STEP))
