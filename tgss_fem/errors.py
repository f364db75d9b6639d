"""The exceptions this package raises on purpose. All ranks raise a `TgssError` together."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager


class TgssError(Exception):
    """A fault whose message is meant for the user."""


class InputError(TgssError, ValueError):
    """Bad input. The message names the file, the place, the value and the remedy."""


class OutOfMemoryError(InputError, MemoryError):
    """The input takes more memory than the run may use."""


class SolveError(TgssError, ArithmeticError):
    """The operator cannot be evaluated at this point, as when a linear solve does not converge."""


class OutputError(TgssError, OSError):
    """A result could not be written."""


class LoneFailure(BaseException):
    """One rank failed in the midst of collective calls, so the others cannot be told.

    It is no `Exception`, so that it passes whatever would wait for them to share it.
    """

    def __init__(self, fault: Exception) -> None:
        super().__init__(fault)
        self.fault = fault


@contextmanager
def collecting_faults() -> Iterator[Callable[[], AbstractContextManager[None]]]:
    """Run several checks, each in a `with checked():` block, and raise their faults as one."""
    faults: list[str] = []

    @contextmanager
    def checked() -> Iterator[None]:
        try:
            yield
        except InputError as fault:
            faults.append(str(fault))

    yield checked
    if faults:
        raise InputError("\n".join(dict.fromkeys(faults)))
