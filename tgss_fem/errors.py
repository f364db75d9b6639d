"""The exceptions this package raises on purpose. Under MPI every rank raises them together."""


class TgssError(Exception):
    """A fault whose message is meant for the user."""


class InputError(TgssError, ValueError):
    """Bad input. The message names the file, the place, the value and the remedy."""


class SolveError(TgssError, ArithmeticError):
    """The operator cannot be evaluated at this point, as when a linear solve does not converge."""


class OutputError(TgssError, OSError):
    """A result could not be written."""
