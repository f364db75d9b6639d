"""The user's options for PETSc, which it reads from one global database."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from petsc4py import PETSc

from tgss_fem.errors import InputError, fault_handler

PREFIX = "tgss_"
_OUT_OF_MEMORY = 55


class Options:
    """Those of a problem, on top of those with the prefix in PETSC_OPTIONS.

    Attributes:
        rtol, atol: ksp_rtol and ksp_atol, which replace the inversion's own tolerances.
        used: Those that PETSc has read so far.
    """

    def __init__(self, options: Mapping[str, object]) -> None:
        if not isinstance(options, Mapping):
            raise InputError(f'petsc_options is {options!r}; give a dict, as {{"pc_type": "gamg"}}')
        self._lasting = PETSc.Options(PREFIX).getAll()
        self.given = self._lasting | {key.lstrip("-"): value for key, value in options.items()}
        self.rtol = self._number("ksp_rtol", math.ulp(0), 1, "between 0 and 1")
        self.atol = self._number("ksp_atol", 0, math.inf, "≥ 0")
        self.used: set[str] = set()

    def _number(self, key: str, least: float, above: float, wanted: str) -> float | None:
        given: Any = self.given.get(key)
        if given is None:
            return None
        with suppress(TypeError, ValueError):
            if least <= float(given) < above:
                return float(given)
        raise InputError(f"solver.petsc_options: {key} is {given!r}; give a number {wanted}")

    @fault_handler
    def in_database(self, defaults: Mapping[str, object]) -> Iterator[None]:
        """Hold the options in the database for as long as a set-up reads them."""
        database, options = PETSc.Options(PREFIX), {**defaults, **self.given}
        for key, value in options.items():
            database[key] = value
        try:
            yield
            self.used |= {key for key in self.given if database.used(PREFIX + key)}
        except PETSc.Error as error:
            if not self.given or error.ierr == _OUT_OF_MEMORY:
                raise
            cause = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
            raise InputError(
                f"solver.petsc_options = {self.given}: PETSc refuses them ({cause}); "
                "correct or remove them"
            ) from None
        finally:
            for key in options:
                del database[key]
            for key, value in self._lasting.items():
                database[key] = value
