"""Steps without a prior for data that resolve more than the remembered stripes can span.

Each is the projection on the stripes of all w at once, in the norm of H¹: Levenberg and Marquardt's
h = argmin |Jh + r|² + α‖h‖². The penalty α falls from step to step, until the run stops.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.forward import Assembled, Blocks, Field
from tgss_fem.bayes.jacobians.assembled import AssembledJacobian
from tgss_fem.bayes.jacobians.levels import Level
from tgss_fem.bayes.laplace.kkt_system import KktSystem
from tgss_fem.bayes.laplace.resolution import is_affordable
from tgss_fem.bayes.likelihood.whitening import Whitening
from tgss_fem.bayes.priors.base import Support
from tgss_fem.early_stopping.preconditioned_cg import PreconditionedCg
from tgss_fem.errors import SolveError
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.noise import Misfit
from tgss_fem.iteration.relay import Relief
from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.iteration.spaces import Space
from tgss_fem.iteration.stopping import AtNoiseLevel
from tgss_fem.linalg.blocks import times
from tgss_fem.linalg.sparse import vector
from tgss_fem.linalg.stacking import pruned
from tgss_fem.parallel import Array, reduced

# A grid stands in for the mesh if it has so many nodes, and so many for each datum.
_LEAST_NODES, _NODES_PER_DATUM = 4_000, 20
# α falls by the squared signal over this share of the noise's, but by a factor between these two.
_NOISE_SHARE, _LEAST_FALL, _MOST_FALL = 0.1, 3.0, 30.0
# A step is taken if it gains this share of what the linear model promised. Else α rises.
_ENOUGH, _RISE, _TRIALS = 0.25, 10.0, 6
# It also rises if the step promises this many times what exceeds the noise, which it would fit.
_MOST_PROMISED = 4.0


class LevenbergMarquardt(Relief):
    """Moves the fields, and leaves constants and zones where they are. Every call is collective.

    Args:
        fields: Makes them, which costs an assembly that most runs never need.
        count: Is told of the solves for F′.
    """

    def __init__(
        self,
        fields: Callable[[], Sequence[Field]],
        start: Array,
        stopping: AtNoiseLevel,
        count: Callable[[int], None],
    ) -> None:
        self._make_fields, self._start, self._stopping = fields, start, stopping
        self._count = count
        self._nodes: int | None = None
        self._penalty: float | None = None
        self._patternless = False
        self._levels: dict[int, Level] = {}
        self._whitenings: list[Whitening] = []
        self._latest: tuple[Point, AssembledJacobian, list[Array | None]] | None = None

    @property
    def active(self) -> bool:
        return bool(self._nodes)

    def take_over(self, equation: Equation, point: Point) -> bool:
        """Looks once for the finest level that is needed and can be afforded."""
        if self._nodes is None:
            self._nodes, finest = 0, max(field.laplacian.grid.count for field in self._fields)
            nodes = min(max(_LEAST_NODES, _NODES_PER_DATUM * equation.codomain.size), finest)
            while nodes >= min(_LEAST_NODES, finest) and not self._nodes:
                jacobian = self._linearised(equation, point, nodes)[1]
                iterative = PreconditionedCg.of(jacobian) is not None
                if KktSystem.suit(jacobian) and is_affordable(jacobian, iterative):
                    self._nodes = nodes
                else:
                    self._latest, nodes = None, nodes // 2**jacobian.level.dimension
        return self.active

    @cached_property
    def _fields(self) -> Sequence[Field]:
        return self._make_fields()

    def _linearised(
        self, equation: Equation, point: Point, nodes: int
    ) -> tuple[Point, AssembledJacobian, list[Array | None]]:
        if self._latest is None or self._latest[0] is not point:
            self._latest = None
            if nodes not in self._levels:
                self._levels = {nodes: Level(equation.domain.comm, self._fields, nodes)}
            assert isinstance(point.linearization, Assembled)
            level, free = self._levels[nodes], self._free(equation, point)
            blocks = [each for each in point.linearization.blocks() if isinstance(each, Blocks)]
            if not self._whitenings:
                ends = np.cumsum([len(each.positions) for each in blocks])[:-1]
                roots = np.split(np.sqrt(equation.codomain.weights), ends)
                self._whitenings = [Whitening(None, each, np.arange(len(each))) for each in roots]
            coarse = level.coarsened(blocks, self._whitenings, free)
            self._latest = point, AssembledJacobian(level, coarse, self._count), free
        return self._latest

    def _free(self, equation: Equation, point: Point) -> list[Array | None]:
        """Which values of each field do not press against a bound; None where all are."""
        z, comm = point.z.array_r, equation.domain.comm
        low, high = z <= equation.lower, z >= equation.upper
        if not comm.allreduce(np.sum(low | high)):
            return [None] * len(self._fields)
        pull = equation.domain.to_dual(equation.gradient(point).array_r)
        free = ~((low & (pull > 0)) | (high & (pull < 0)))
        return [free[field.entries] for field in self._fields]

    def advance(self, equation: Equation, point: Point) -> PETSc.Vec | None:
        assert self._nodes
        # One more step may still remove fine detail. A second would fit noise that σ understates.
        if self._patternless and point.misfit.patternless:
            return None
        self._patternless, misfit = point.misfit.patternless, point.misfit
        _, jacobian, free = self._linearised(equation, point, self._nodes)
        self._latest, level = None, jacobian.level
        if self._penalty is None:
            self._penalty = misfit.signal**2 / self._energy(level, point.z.array_r - self._start)
        penalty = self._penalty / _fall(misfit)
        solve, residual = _solver(jacobian), jacobian.whitened(point.residual.array_r[None])[0]
        trial, excess = None, max(misfit.signal**2, misfit.norm**2 - misfit.noise_norm**2)
        for _ in range(_TRIALS if penalty else 0):
            with suppress(SolveError):
                change, fitted = solve(penalty, -residual)
                promised = -reduced(level.comm, fitted @ (2 * residual + fitted))
                if 0 < promised <= _MOST_PROMISED * excess:
                    x = self._moved(point, level.prolonged(change), free)
                    found = equation.evaluate(equation.domain.vector(x))
                    if misfit.norm**2 - found.misfit.norm**2 > _ENOUGH * promised:
                        trial, self._penalty = found, penalty
                        break
            penalty *= _RISE
        # With a value at every node, any error of the model can be fitted by an x that runs away.
        if trial is None or self._stopping.score(trial) > self._stopping.score(point):
            return None
        return trial.z

    def _moved(self, point: Point, changes: list[Array], masks: list[Array | None]) -> Array:
        x: Array = point.z.array_r.copy()
        for field, change, free in zip(self._fields, changes, masks, strict=True):
            x[field.entries] += change if free is None else change * free
        return x

    def _energy(self, level: Level, change: Array) -> float:
        """‖change‖², plus that of a change of each field by its scale."""
        values = level.restricted([change[field.entries] for field in self._fields])
        total = 0.0
        for support, part in zip(level.supports, level.slices, strict=True):
            total += values[part] @ times(_precision(support, 1.0), values[None, part])[0]
            total += support.laplacian.grid.mass.sum()
        return float(reduced(level.comm, total))

    def save(self, snapshot: Snapshot) -> None:
        snapshot.numbers["penalised"] = [self._nodes, self._penalty, bool(self._patternless)]

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        saved = snapshot.numbers.get("penalised", [None, None, False])
        (self._nodes, self._penalty, self._patternless), self._latest = saved, None


def _fall(misfit: Misfit) -> float:
    """The factor by which α falls. Once noise has been fitted, only the smooth error of the last
    linearisation is left to remove, and α rises.
    """
    if misfit.norm**2 < (1 - _NOISE_SHARE) * misfit.noise_norm**2:
        return 1 / _MOST_FALL
    fall = misfit.signal**2 / (_NOISE_SHARE * misfit.noise_norm**2)
    return min(max(fall, _LEAST_FALL), _MOST_FALL)


def _stiffness(support: Support, penalty: float) -> float:
    return float(penalty * (support.field.laplacian.grid.extent.max() / support.field.scale) ** 2)


def _precision(support: Support, penalty: float) -> PETSc.Mat:
    """The matrix of α ∫ h² + ℓ²|grad h|², with h in units of its scale and ℓ the body's size."""
    grid, mat = support.laplacian.grid, support.laplacian.stiffness.copy()
    mat.scale(_stiffness(support, penalty))
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    mass = vector(grid.comm, penalty / support.field.scale**2 * grid.mass)
    mat.setDiagonal(mass, PETSc.InsertMode.ADD_VALUES)
    return mat


def _solver(jacobian: AssembledJacobian) -> Callable[[float, Array], tuple[Array, Array]]:
    """(α, d) ↦ the h that minimises |Jh − d|² + α‖h‖², and Jh."""
    supports = jacobian.level.supports
    if (iterative := PreconditionedCg.of(jacobian)) is not None:
        return lambda penalty, data: iterative.solve(
            _precision(supports[0], penalty), _stiffness(supports[0], penalty), data
        )
    constraints = KktSystem(jacobian)

    def solve(penalty: float, data: Array) -> tuple[Array, Array]:
        precisions = [pruned(_precision(support, penalty)) for support in supports]
        inverse = constraints.inverse(
            precisions, np.ones(len(supports)), np.ones(len(jacobian.parts))
        )
        (change,), (fitted,) = inverse.solve(0.0, data[None])
        return change, fitted

    return solve
