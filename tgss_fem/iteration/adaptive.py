"""The step of the adaptive method: a safeguarded projection on all remembered stripes."""

import math

from petsc4py import PETSc

import numpy as np

from tgss_fem.errors import SolveError
from tgss_fem.iteration.cylinder import project_on_cylinder
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.memory import StripeMemory
from tgss_fem.iteration.operators import Refreshable
from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.iteration.spaces import Space
from tgss_fem.iteration.steps import BLOW_UP, TRIALS, Step
from tgss_fem.parallel import Array, reduced, reduced_together

# The error of the linear model, over the change it predicts, that the radius is steered to.
_MODEL_ERROR = 0.3
_ACTIVE_SET_ROUNDS = 6


class AdaptiveStep(Step):
    """Project z on the stripes of every w in the span of the remembered residuals.

    With s the signal in r, their half-width is ρ‖w‖ with ρ² = ‖r‖² − (1 − η²)s²: the noise, and a
    share η of the signal for the nonlinearity. The step is no longer than a trust radius that
    follows how well the last step was predicted.
    """

    def __init__(self, eta: float, directions: int, radius: float) -> None:
        self._eta, self._radius = eta, radius or math.inf
        self._memory = StripeMemory(directions)
        self._least_residual = math.inf

    def advance(self, equation: Equation, point: Point) -> PETSc.Vec | None:
        self._least_residual = min(self._least_residual, point.misfit.norm)
        self._memory.extend(equation, point)
        covectors, directions = self._memory.adjoints(equation.domain, point)
        offsets = self._coordinates(equation, point)
        for remaining in reversed(range(TRIALS)):
            x = self._project(equation, point, covectors, directions, offsets)
            move = x - point.z.array_r
            change, square = reduced_together(
                equation.domain.comm, covectors @ move, equation.domain.to_dual(move) @ move
            )
            if not (length := math.sqrt(square)) > 0:
                return None
            try:
                trial = equation.evaluate(equation.domain.vector(x))
            except SolveError:
                if not remaining:
                    raise
                trial = None
            if trial is not None and trial.misfit.norm <= BLOW_UP * self._least_residual:
                error = self._coordinates(equation, trial) - offsets - change
                # The second term keeps solver error from passing for nonlinearity in tiny steps.
                expected = np.linalg.norm(change) + 0.01 * point.misfit.signal
                self._adapt(point, float(np.linalg.norm(error) / expected), length)
                return trial.z
            self._radius = length / 2
        return None

    def _coordinates(self, equation: Equation, point: Point) -> Array:
        """⟨w_i, r⟩."""
        dual = equation.codomain.to_dual(point.residual.array_r)
        return reduced(equation.codomain.comm, self._memory.residuals @ dual)

    def _project(
        self, equation: Equation, point: Point, covectors: Array, directions: Array, offsets: Array
    ) -> Array:
        """Entries that cross a bound are held on it while the others are projected again."""
        domain, z, misfit = equation.domain, point.z.array_r, point.misfit
        width = math.sqrt(max(misfit.norm**2 - (1 - self._eta**2) * misfit.signal**2, 0))
        held = np.zeros(len(z), dtype=bool)
        base, free = z, directions
        for _ in range(_ACTIVE_SET_ROUNDS):
            gram, effect, shift = reduced_together(
                domain.comm,
                domain.to_dual(free) @ free.T,
                covectors @ free.T,
                covectors @ (base - z),
            )
            x = (
                base
                + project_on_cylinder(gram, effect, offsets + shift, width, self._radius) @ free
            )
            if not equation.bounded:
                break
            crossing = (x < equation.lower) | (x > equation.upper)
            x = np.clip(x, equation.lower, equation.upper)
            if not domain.comm.allreduce(crossing.sum()):
                break
            held |= crossing
            base, free = np.where(held, x, z), directions * ~held
        return x

    def _adapt(self, point: Point, model_error: float, length: float) -> None:
        if model_error <= _MODEL_ERROR:
            growth = math.sqrt(_MODEL_ERROR / max(model_error, 0.1 * _MODEL_ERROR))
            self._radius = max(self._radius, length * growth)
        elif len(self._memory) > 1 and not isinstance(point.linearization, Refreshable):
            # Adjoints from earlier points are the likelier cause.
            self._memory.keep_newest(math.ceil(len(self._memory) / 2))
        else:
            self._radius = length * max(0.25, _MODEL_ERROR / model_error)

    def save(self, snapshot: Snapshot) -> None:
        snapshot.numbers |= {"trust_radius": self._radius, "least_residual": self._least_residual}
        self._memory.save(snapshot)

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        self._radius = snapshot.numbers["trust_radius"]
        self._least_residual = snapshot.numbers["least_residual"]
        self._memory.load(snapshot, domain)
