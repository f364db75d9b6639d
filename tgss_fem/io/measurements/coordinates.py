"""Which columns or arrays hold the positions, where several may."""

from collections.abc import Callable, Sequence

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.headings import Heading, find_heading, same_unit
from tgss_fem.io.measurements.samples import AXIS_NAMES, directions
from tgss_fem.quoting import listed


def coordinate_candidates(
    headings: Sequence[Heading],
    wanted: Sequence[str] | None,
    axes: Sequence[int],
    taken: Sequence[int | None],
    is_whole: Callable[[int], bool],
    kind: str = "column",
) -> dict[int, list[int]]:
    """For each axis, the headings that name it. If there are several, their numbers must agree.

    `wanted` are the user's names. Without them, lengths outrank pixels.
    """
    if wanted:
        chosen = [find_heading(headings, name, "coordinates", kind) for name in wanted]
        if len({*chosen} - {*taken}) < max(len(chosen), len(axes)):
            raise InputError(
                f"coordinates = [{listed(wanted)}] needs another {kind} for each of "
                f"{', '.join(AXIS_NAMES[axis] for axis in axes)}, and none of values; correct it"
            )
        return {axis: [i] for axis, i in zip(directions(len(chosen), axes), chosen, strict=True)}
    free = {i: h for i, h in enumerate(headings) if h.axis is not None and i not in taken}
    pixels = {i for i, heading in free.items() if same_unit(heading.unit or "", "px")}
    # Image correlation gives each point as X, Y in lengths and as x, y in whole pixels.
    lower = [i for i, heading in free.items() if heading.text in ("x", "y")]
    upper = [i for i, heading in free.items() if heading.name in ("X", "Y") and i not in pixels]
    if len(lower) == len(upper) == 2 and all(map(is_whole, lower)):
        pixels |= set() if all(map(is_whole, upper)) else set(lower)
    named = {axis: [i for i, h in free.items() if h.axis == axis] for axis in range(3)}
    return {axis: sorted({*own} - pixels) or own for axis, own in named.items() if own}


def disagreement(first: Heading, second: Heading, axis: int, kind: str = "column") -> str:
    remedy = "name the right ones in data, as coordinates = […]"
    if first.text == second.text:
        remedy = "rename one, in the file or with columns = […] in data"
    return (
        f"the {kind}s {listed([first.text, second.text])} both look like {AXIS_NAMES[axis]}, "
        f"but differ; {remedy}"
    )
