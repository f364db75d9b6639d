"""Headers of each earlier format in the next. The arrays in the archive stay as they are."""

from typing import Any

_RECORD = ("iteration", "residual_norm", "momentum", "solves", "seconds", "relative_error")
_OF_STOPPING = {
    *("first_residual", "size", "best_k", "best_score", "best_residual"),
    *("doubted", "last_gain_k", "last_gain_score"),
}
_RENAMED = {"reason": "stop_reason", "level": "coarse_level", "progress": "stopping"}


def from_format_1(header: dict[str, Any]) -> dict[str, Any]:
    """All but the fingerprint, which cannot be converted and must be checked as it is."""
    numbers = {_RENAMED.get(key, key): value for key, value in header["numbers"].items()}
    numbers["history"] = [dict(zip(_RECORD, row, strict=True)) for row in numbers["history"]]
    stopping = {key: value for key, value in numbers["stopping"].items() if key in _OF_STOPPING}
    stopping["best_plausible"] = numbers["stopping"]["best_is_faint"]
    numbers["stopping"] = stopping | {"best_patternless": bool(numbers["stopping"]["doubt"])}
    if "trust" in numbers:
        numbers["trust_radius"], numbers["least_residual"] = numbers.pop("trust")
    if "stripes" in numbers:
        numbers["stripes"] = [{"level": a, "half_width": b} for a, b in numbers["stripes"]]
    pieces = []
    for number, (space, names) in enumerate(header["pieces"]):
        files = {
            "stripe_directions" if n == "directions" else n: f"{number}/{n}.npy" for n in names
        }
        # x and the state were both laid out like the nodes.
        if states := files.pop("memory_states", None):
            pieces.append(
                {"layout": "state", "arrays": {"keys": files["keys"], "memory_states": states}}
            )
        pieces.append({"layout": space, "arrays": files})
    return {"format": 2, "settings": header["settings"], "numbers": numbers, "pieces": pieces}


def from_format_2(header: dict[str, Any]) -> dict[str, Any]:
    """A fit with a prior begins anew from the stored iterate, even if it had ended there."""
    numbers = header["numbers"]
    if "posterior_progress" in numbers:
        numbers = {"history": numbers["history"], "stop_reason": None, "failure": None, "fit": None}
    return header | {"format": 3, "numbers": numbers}
