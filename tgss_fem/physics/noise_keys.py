"""The rules for what experiments say of their noise, in a problem file and in Python alike."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.quoting import quoted, suggestion

if TYPE_CHECKING:
    from tgss_fem.parallel import Comm

# Those beside `sigma`, with their defaults.
NOISE_KEYS: Mapping[str, Any] = {
    "outliers": "drop",
    "relative_sigma": None,
    "noise": None,
    "sigma_fixed": False,
    "correlation": "estimate",
}
_CHOICES = {"outliers": ("drop", "keep"), "correlation": ("estimate", "none")}


def noise_faults(
    experiments: Sequence[Mapping[str, Any]], shown: Callable[[Any], str]
) -> Iterator[tuple[int, str, str]]:
    """The experiment's index, the key and the message of each fault.

    Args:
        experiments: The keys of each. Of `sigma` it matters only whether it is None or 0.
        shown: Spells a value as the user would.
    """
    first: dict[str, tuple[int, Mapping[str, Any]]] = {}
    for index, given in enumerate(experiments):
        keys = {"sigma": None, **NOISE_KEYS, **given}
        faults = list(_own_faults(keys, shown))
        if not faults and keys["noise"] is not None:
            faults += _disagreements(keys, *first.setdefault(keys["noise"], (index, keys)), shown)
        yield from ((index, key, message) for key, message in faults)


def _own_faults(keys: Mapping[str, Any], shown: Callable[[Any], str]) -> Iterator[tuple[str, str]]:
    def invalid(key: str, remedy: str, similar: str = "") -> tuple[str, str]:
        return key, f"{shown(keys[key])} is not valid{similar}; {remedy}"

    for key, choices in _CHOICES.items():
        if not (isinstance(keys[key], str) and keys[key] in choices):
            remedy = f"give {' or '.join(map(quoted, choices))}"
            yield invalid(key, remedy, suggestion(str(keys[key]), choices))
    share, name, fixed = keys["relative_sigma"], keys["noise"], keys["sigma_fixed"]
    is_share = isinstance(share, Real) and not isinstance(share, bool)
    if share is not None and not (is_share and 0 < share <= sys.float_info.max):
        yield invalid("relative_sigma", "give a finite number > 0, such as 0.02 for 2 %")
    if name is not None and not (isinstance(name, str) and name.strip()):
        yield invalid("noise", "name the instrument in quotes; the noise's size is sigma")
    if not isinstance(fixed, bool | np.bool_):
        yield invalid("sigma_fixed", f"give {shown(True)} or {shown(False)}, without quotes")
    elif fixed and share is None and keys["sigma"] in (None, 0):
        why = "no sigma is given" if keys["sigma"] is None else "sigma = 0 means exact data"
        remedy = "give a sigma > 0 or a relative_sigma, or remove sigma_fixed"
        yield "sigma_fixed", f"is {shown(True)}, but {why}; {remedy}"


def _states_sigma(keys: Mapping[str, Any]) -> bool:
    return keys["sigma"] is not None or keys["relative_sigma"] is not None


def _disagreements(
    keys: Mapping[str, Any], index: int, theirs: Mapping[str, Any], shown: Callable[[Any], str]
) -> Iterator[tuple[str, str]]:
    other = f"experiment[{index + 1}], which also has noise = {quoted(keys['noise'])},"
    apart = "or name two instruments"
    if (stated := _states_sigma(keys)) != _states_sigma(theirs):
        key = "relative_sigma" if stated and keys["sigma"] is None else "sigma"
        here, there = ("given", "no") if stated else ("missing", "a")
        remedy = f"give sigma or relative_sigma in both or in neither, {apart}"
        yield key, f"is {here}, but {other} states {there} σ; {remedy}"
    for key in ("sigma_fixed", "correlation"):
        if keys[key] != theirs[key]:
            remedy = f"give both the same, {apart}"
            yield key, f"is {shown(keys[key])}, but {other} has {shown(theirs[key])}; {remedy}"


def check_noise_keys(comm: "Comm", experiments: Sequence[Any], noise_norm: float | None) -> None:
    """For either kind of experiment. Collective, since a rank may hold only its share of σ."""
    own = [(each.sigma is not None, _has_noise(each.sigma)) for each in experiments]
    tables = [
        {key: getattr(each, key) for key in NOISE_KEYS} | {"sigma": int(noisy) if given else None}
        for each, (given, noisy) in zip(
            experiments, np.any(comm.allgather(own), axis=0), strict=True
        )
    ]
    faults = list(noise_faults(tables, repr))
    if noise_norm is not None:
        faults += [
            (index, "relative_sigma", f"{share!r} does not go with noise_norm; remove one of them")
            for index, each in enumerate(experiments)
            if (share := each.relative_sigma) is not None
        ]
    if faults:
        raise InputError("\n".join(f"experiment[{i + 1}].{key}: {text}" for i, key, text in faults))


def check_stated_noise(sigma: object, share: object, key: str) -> None:
    """For measurements that are too few to show their noise."""
    if sigma is None and share is None:
        raise InputError(f"{key}.sigma is missing; give it, or relative_sigma")
    for _, name, text in noise_faults([{"sigma": 1, "relative_sigma": share}], repr):
        raise InputError(f"{key}.{name}: {text}")


def _has_noise(sigma: Any) -> bool:
    values = sigma.x.array if hasattr(sigma, "x") else sigma
    try:
        return bool(np.nan_to_num(np.asarray(values, dtype=float)).any())
    except (TypeError, ValueError, OverflowError):
        return True  # the fault is reported with the data
