"""Users' names and text inside messages."""

import difflib
from collections.abc import Iterable


def printable(text: str, limit: int = 60) -> str:
    """The text cut to `limit` characters, with control characters escaped."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:limit])
    return shown + "…" if len(text) > limit else shown


def quoted(text: str, limit: int = 60) -> str:
    return f'"{printable(text, limit)}"'


def listed(names: Iterable[str], limit: int = 12) -> str:
    shown = [quoted(name) for name in names]
    more = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more


def closest(word: str, known: Iterable[str]) -> str | None:
    """The known word that `word` is most likely a misspelling of."""
    by_folded = {name.casefold(): name for name in known}
    matches = difflib.get_close_matches(word[:200].casefold(), by_folded, n=1, cutoff=0.65)
    return by_folded[matches[0]] if matches else None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A remark in brackets to follow a misspelt word, or nothing."""
    match = closest(word, known)
    return f" (did you mean {quoted(match)}?)" if match else ""
