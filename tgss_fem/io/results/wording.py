"""Numbers as the terminal, the pictures and the report all give them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from tgss_fem.quoting import printable

UNRELIABLE = "unreliable"
_REASON = "The intervals are unreliable: "


def is_unreliable(summary: Mapping[str, Any]) -> bool:
    """Of its intervals. The summary of an earlier release does not say."""
    return summary.get("intervals") == UNRELIABLE


def interval_name(unreliable: bool) -> str:
    return "unreliable " * unreliable + "95 % credible interval"


def reasons_first(notes: Iterable[str]) -> list[str]:
    """The notes, led by those that say why the intervals are unreliable."""
    return sorted(notes, key=lambda note: not note.startswith(_REASON))


def notes_on_result(summary: Mapping[str, Any]) -> list[str]:
    """All but those on how a file was read, which an earlier release does not tell apart."""
    return reasons_first(n for n in summary["notes"] if n not in summary.get("reading_notes", ()))


def rounded(value: float, digits: int = 4) -> str:
    """To so many significant digits, and with no exponent below ten million."""
    text = f"{value:.{digits}g}"
    return f"{float(text):.7g}" if "e+" in text and abs(value) < 1e7 else text


def with_ends(value: float, low: float, high: float) -> tuple[str, str, str]:
    """A value and its interval's ends, with enough digits to tell them apart."""
    digits = next((n for n in range(4, 12) if high - low > 4 * abs(value) * 10.0 ** (2 - n)), 12)
    return rounded(value, digits), rounded(low, digits), rounded(high, digits)


def percent(share: float) -> str:
    return f"{100 * share:.6g} %"


def place_text(coordinate: float, length: float) -> str:
    """To about a thousandth of the mesh's length."""
    decimals = 3 - int(f"{length:e}".partition("e")[2])
    return f"{round(float(coordinate), decimals) + 0.0:.12g}"


def numbers_of(unknowns: Mapping[str, Any]) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Each constant and each zone of a summary's unknowns, then each sensor's number, with what to
    call it.
    """
    for name, entry in unknowns.items():
        if entry["shape"] == "constant":
            yield name, entry
        for zone, each in entry.get("zones", {}).items():
            yield f"{name} in {printable(zone)}", {**each, "unit": entry.get("unit")}
    for name, entry in unknowns.items():
        for each in entry.get("sensors", ()):
            place = ", ".join(f"{x:.9g}" for x in each["at"])
            yield f"{name} at ({place})", {**each, "unit": entry.get("unit")}


def chance_text(limit: float | None, probability: float | None, unit: str | None = None) -> str:
    """A quantity's probability of exceeding its limit. No tail is known beyond 1 %."""
    if limit is None or probability is None:
        return ""
    share = "under 1" if probability < 0.01 else "over 99" if probability > 0.99 else ""
    return with_unit(f"{share or f'{100 * probability:.0f}'} % that it exceeds {limit:.6g}", unit)


def holdout_text(relative_error: float, coverage: float | None) -> str:
    text = f"predicted with a relative error of {relative_error:.3g}"
    if coverage is None:
        return text
    return f"{text}; {100 * coverage:.0f} % of the values lie in their 95 % predictive intervals"


def time_text(entry: Mapping[str, Any]) -> str:
    """What a summary says of a transient experiment's times, and of the error in time."""
    span = f"from t = {entry['first_time']:.4g} to {entry['last_time']:.4g}"
    text = f"was read {with_unit(span, entry['time_unit'])}"
    text += f", where t = 0 is {printable(entry['start'])}" if entry["start"] else ""
    if entry.get("time_error") is None:
        return f"{text}."
    solves = {"shifts": "shifted steady solves", "steps": "time steps"}[entry["time_method"]]
    ratio = entry["time_error_over_sigma"]
    text += (
        f". With {entry['time_count']:,} {solves}, the error in time is {entry['time_error']:.1e}"
    )
    return f"{text}, or {ratio:.1g} times sigma." if ratio else f"{text}."


def with_unit(text: str, unit: str | None) -> str:
    return f"{text} {printable(unit, 30)}" if unit else text


def axis_label(name: str, unit: str | None) -> str:
    return f"{name} ({printable(unit, 30)})" if unit else name


def experiment_title(number: int, name: str | None) -> str:
    return f"Experiment {number}" + (f" ({printable(name, 40)})" if name else "")


def number_texts(entry: Mapping[str, Any]) -> tuple[str, str]:
    """The value of a constant or a zone in a summary, and its interval or why it has none."""
    value, low, high = (entry.get(key) for key in ("value", "low", "high"))
    if value is None:
        return "not finite", "no interval"
    if entry.get("sd") == 0 and "samples" not in entry:
        return rounded(value), "fixed"
    if low is None:
        return rounded(value), "no interval"
    texts = with_ends(value, low, float("inf") if high is None else high)
    return texts[0], f"{texts[1]} to {texts[2]}"
