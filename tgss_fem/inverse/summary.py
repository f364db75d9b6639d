"""A result in a few lines, as a notebook or a prompt shows it. No call here is collective."""

import textwrap
from collections.abc import Iterable, Iterator

from tgss_fem.diagnostics.wording import NAMED
from tgss_fem.inverse.estimates import Estimate
from tgss_fem.quoting import printable


def summary(
    heading: str,
    message: str,
    estimates: Iterable[tuple[str, Estimate]],
    intervals: str,
    notes: Iterable[str],
) -> str:
    lines = [heading, message]
    for name, estimate in estimates:
        for label, part in (estimate.components or {name: estimate}).items():
            lines += [f"  {printable(label)}: {part.text}", *_of_zones(part)]
    lines += ["The intervals are unreliable: do not quote them."] * (intervals == "unreliable")
    notes = (printable(note, len(note)) for note in notes)
    return "\n".join(
        [*lines, *(textwrap.fill(f"Note: {n}", 100, subsequent_indent="  ") for n in notes)]
    )


def _of_zones(estimate: Estimate) -> Iterator[str]:
    for name, zone in list(estimate.zones.items())[: 2 * NAMED]:
        yield f"    {printable(name)}: {zone.text}"
    if (more := len(estimate.zones) - 2 * NAMED) > 0:
        yield f"    and {more} more zones"
