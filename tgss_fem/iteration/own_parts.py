"""A user's momentum rule, step and stopping rule: their answers checked, and their state stored."""

import inspect
import json
import math
from numbers import Real
from typing import Any

from petsc4py import PETSc

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.protocols import Move
from tgss_fem.iteration.settings import name_of
from tgss_fem.iteration.snapshot import Part, Snapshot
from tgss_fem.iteration.spaces import Space
from tgss_fem.parallel import together


class OwnPart(Part):
    """It stands for the part that the setting `key` gives. A class is made anew for each run."""

    def __init__(self, key: str, given: Any) -> None:
        self._key, self._name = key, f"{key}: {name_of(given)}"
        if isinstance(given, type):
            try:
                inspect.signature(given).bind()
            except TypeError:
                raise InputError(
                    f"{self._name} cannot be made without arguments; give an object of it"
                ) from None
        self._part = given() if isinstance(given, type) else given

    def weight(self, move: Move) -> float:
        weight = self._part.weight(move)
        with together(move.equation.domain.comm):
            if not (isinstance(weight, Real) and math.isfinite(weight)):
                raise InputError(
                    f"{self._name}.weight returned {weight!r} at k = {move.k}; return a finite "
                    "number"
                )
        return self._agreed(move.equation, "weight", float(weight))

    def advance(self, equation: Equation, point: Point) -> PETSc.Vec | None:
        before = point.z.array_r.copy()
        x = self._part.advance(equation, point)
        with together(equation.domain.comm):
            if not (x is None or (isinstance(x, PETSc.Vec) and x.local_size == len(before))):
                raise InputError(
                    f"{self._name}.advance returned {type(x).__name__}; return a vector like "
                    "point.z, as from equation.domain.vector, or None"
                )
            if not np.array_equal(before, point.z.array_r):
                raise InputError(f"{self._name}.advance changed point.z; work on a copy of it")
        # The step may use its vector again, while the run still needs this iterate.
        return x if x is None else x.copy()

    def is_met(self, equation: Equation, k: int, point: Point) -> bool:
        met = self._part.is_met(equation, k, point)
        with together(equation.domain.comm):
            if not isinstance(met, bool | np.bool_):
                raise InputError(f"{self._name}.is_met returned {met!r}; return True or False")
        return bool(self._agreed(equation, "is_met", float(met)))

    def _agreed(self, equation: Equation, method: str, answer: float) -> float:
        """Ranks that went separate ways would hang, or give a result that depends on them."""
        first, *others = equation.domain.comm.allgather(answer)
        if not all(math.isclose(first, other) for other in others):
            raise InputError(
                f"{self._name}.{method} gives different answers on different ranks; take norms "
                "and inner products from equation.domain and equation.codomain"
            )
        return float(first)

    def save(self, snapshot: Snapshot) -> None:
        state = getattr(self._part, "__dict__", {})
        for name, value in state.items():
            if not _is_plain(value):
                raise InputError(
                    f"{self._name} cannot be stored in a checkpoint, as its attribute {name} is "
                    f"{type(value).__name__}; keep only numbers, texts, and lists and dicts of them"
                )
        snapshot.numbers[f"own_{self._key}"] = dict(state)

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        getattr(self._part, "__dict__", {}).update(snapshot.numbers[f"own_{self._key}"])


def _is_plain(value: Any) -> bool:
    """Whether JSON gives it back."""
    try:
        return bool(
            json.loads(json.dumps(value, default=np.generic.item)) == value or value != value
        )
    except (TypeError, ValueError):
        return False
