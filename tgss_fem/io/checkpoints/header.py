"""A checkpoint's header: its format, and whether it belongs to the run that wants to resume."""

from collections.abc import Mapping
from typing import Any

from tgss_fem.errors import InputError
from tgss_fem.inverse.view import RunView
from tgss_fem.io.checkpoints.migration import from_format_1, from_format_2

FORMAT = 3
REMEDY = "run without --resume to start again"
# Sums over the mesh differ by rounding from one partition to another.
_ROUNDING = 1e-10
# What messages call the parts of a fingerprint, by the last word of their key.
_LABELS = {
    "nodes": "the number of nodes",
    "mesh": "the mesh",
    "experiments": "the number of experiments",
    "unknowns": "the names or shapes of the unknowns",
    "matrix": "the diffusion or boundaries of {}",
    "load": "the sources of {}",
    "points": "the points of {}",
    "data": "the data of {}",
    "sought": "{}.fixed",
    "formula": "{}",
    "known": "the known load or the bcs of {}",
}


def of_run(run: RunView) -> dict[str, Any]:
    return {"format": FORMAT, "settings": run.settings, "fingerprint": run.fingerprint}


def checked(header: dict[str, Any], run: RunView, remedy: str = REMEDY) -> dict[str, Any]:
    """The header in today's format. Raises InputError unless it is that of this very run."""
    if header.get("format") not in range(1, FORMAT + 1):
        raise InputError(
            f"has format {header.get('format')!r}, and this version reads formats 1 to {FORMAT}; "
            f"upgrade tgss-fem, or {remedy}"
        )
    first = header["format"] == 1
    if (
        absent := {"problem" if first else "fingerprint", "settings", "numbers", "pieces"}
        - header.keys()
    ):
        raise InputError(f"is damaged (it has no {min(absent)}); {remedy}")
    if first:
        _check_fingerprint(header["problem"], run.first_fingerprint(), remedy)
        header = from_format_1(header) | {"fingerprint": run.fingerprint}
    if header["format"] == 2:
        header = from_format_2(header)
    # Another method has other priors too, so it is the better message.
    _check_settings(header["settings"], run.settings, remedy)
    _check_fingerprint(header["fingerprint"], run.fingerprint, remedy)
    return header


def _check_settings(stored: dict[str, Any], ours: dict[str, Any], remedy: str) -> None:
    for key in ours | stored:
        if key not in stored:
            raise InputError(
                f"does not record the setting {key}, so it may be another run's; {remedy}"
            )
        if stored[key] != (now := ours.get(key)):
            raise InputError(
                f"belongs to a run with {key} = {stored[key]}, not {now}; give the same, "
                f"or {remedy}"
            )


def _check_fingerprint(stored: Mapping[str, Any], ours: Mapping[str, Any], remedy: str) -> None:
    # A change that both can describe is the better message.
    for key in sorted({**ours, **stored}, key=lambda key: key not in stored or key not in ours):
        owner, _, last = key.rpartition(".")
        label = _LABELS[last].format(owner) if last in _LABELS else key
        if key not in stored:
            raise InputError(
                f"does not record {label}, so it may belong to another problem; {remedy}"
            )
        if not _agree(stored[key], ours.get(key)):
            raise InputError(
                f"belongs to another problem (there is a change in {label}); undo the change, "
                f"or {remedy}"
            )


def _agree(stored: Any, ours: Any) -> bool:
    if not isinstance(stored, list) or not isinstance(ours, list) or len(stored) != len(ours):
        return bool(stored == ours)
    # The first number is a norm, and the other a sum that may cancel.
    return all(abs(a - b) <= _ROUNDING * abs(stored[0]) for a, b in zip(stored, ours, strict=True))
