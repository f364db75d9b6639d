"""The exceptions this package raises on purpose. All ranks raise a `TgssError` together."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import wraps
from types import TracebackType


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


def fault_handler[**P](
    generator: Callable[P, Iterator[None]],
) -> Callable[P, AbstractContextManager[None]]:
    """`contextmanager` for a generator that swallows its block's fault or raises another.

    With the plain one, that fault's traceback leads back to the fault. The cycle keeps the whole
    run alive until the collector comes by, which it does at another time on each rank.
    """

    @wraps(generator)
    def handler(*arguments: P.args, **options: P.kwargs) -> _Handling:
        return _Handling(contextmanager(generator)(*arguments, **options))

    return handler


class _Handling:
    def __init__(self, manager: AbstractContextManager[None]) -> None:
        self._manager = manager

    def __enter__(self) -> None:
        self._manager.__enter__()

    def __exit__(
        self,
        kind: type[BaseException] | None,
        fault: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool | None:
        try:
            return self._manager.__exit__(kind, fault, traceback)
        finally:
            if fault is not None:
                fault.__traceback__ = traceback


@contextmanager
def collecting_faults() -> Iterator[Callable[[], AbstractContextManager[None]]]:
    """Run several checks, each in a `with checked():` block, and raise their faults as one."""
    faults: list[str] = []

    @fault_handler
    def checked() -> Iterator[None]:
        try:
            yield
        except InputError as fault:
            faults.append(str(fault))

    yield checked
    if faults:
        raise InputError("\n".join(dict.fromkeys(faults)))
