"""Stored numbers that stand for no measurement."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tgss_fem.io.measurements.samples import Floats

# Loggers write 9.9e37 for an open channel, and grids 1e30, 1.7e38 or ±3.4e38 for a gap. Such a
# number counts as a marker only where all the others are smaller by many orders of magnitude.
_OVERLOAD, _LARGEST_BESIDE_OVERLOAD = 9.9e29, 1e20
_CUSTOMARY = (-99999, -32768, -32767, -9999, -999.9, -999.25, -999, 9999, 99999)


def without_markers(
    stored: NDArray[Any], markers: Iterable[float | None], notes: list[str]
) -> Floats:
    """The stored numbers as floats, with NaN for the given markers and for overloads."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = stored.astype(np.float64)
        for marker in (marker for marker in markers if marker is not None):
            # Compared in the array's own precision, where -999.9 is another number.
            same = stored == (stored.dtype.type(marker) if stored.dtype.kind == "f" else marker)
            values[same] = np.nan
    size = np.abs(values)
    overload = (size >= _OVERLOAD) & np.isfinite(size)
    if overload.any() and 0 < np.sum(size < _LARGEST_BESIDE_OVERLOAD) == np.sum(size < _OVERLOAD):
        notes.append(f"{values[overload][0]:g} marks an overload or a gap, and counts as missing")
        values[overload] = np.nan
    return values


def undeclared_markers(values: Floats) -> list[str]:
    """A note on an extreme value that is a customary marker, further off than the rest spread."""
    notes = []
    for extreme in (np.nanmin(values), np.nanmax(values)):
        if np.isclose(extreme, _CUSTOMARY, rtol=1e-7, atol=0).any():
            rest = values[np.isfinite(values) & (values != extreme)]
            if rest.size and np.abs(rest - extreme).min() > np.ptp(rest):
                notes.append(
                    f"{extreme:g} lies far from the other values and is taken as measured; "
                    f"if it marks a gap, set missing = {extreme:g} in data"
                )
    return notes
