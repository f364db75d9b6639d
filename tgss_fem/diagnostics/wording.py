"""Lists and ranges in notes, so that one note can speak for many experiments."""

from collections.abc import Iterable, Sequence

# A note names at most so many things of one kind.
NAMED = 5
UNRELIABLE = "The intervals are unreliable: "
# The remedy where only Laplace's approximation is at fault.
CHAIN = (
    "For intervals that do not take the model for linear, try --mcmc 2000 (in Python, call `mcmc`)."
)


def joined(words: Sequence[str]) -> str:
    if len(words) > NAMED + 1:
        words = [*words[:NAMED], f"{len(words) - NAMED} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def of_experiments(indices: Iterable[int]) -> str:
    numbers = [str(index + 1) for index in sorted(indices)]
    return f"experiment[{numbers[0]}]" if len(numbers) == 1 else f"experiments {joined(numbers)}"


def spanned(values: Iterable[float], digits: int = 3) -> str:
    """One number, or the least and the greatest."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(f"{each:.{digits}g}" for each in (ordered[0], ordered[-1])))
