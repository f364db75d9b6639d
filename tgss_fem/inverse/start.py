"""The start: each unknown at its `initial`, or else at the constant that fits the data best."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from petsc4py import PETSc

import numpy as np

from tgss_fem.activity import activity
from tgss_fem.bayes.coordinates import Coordinates
from tgss_fem.bayes.fit import approach
from tgss_fem.bayes.forward import Scalars
from tgss_fem.bayes.laplace.linear import LinearPosterior
from tgss_fem.bayes.laplace.solvers import ROUNDING
from tgss_fem.bayes.likelihood.gaussian import Likelihood
from tgss_fem.bayes.likelihood.readings import Readings, Sigma
from tgss_fem.bayes.linearisation import linearised
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.state import FIRST_RADIUS, Phase, State
from tgss_fem.bayes.tolerances import NEGLIGIBLE, TRIALS
from tgss_fem.early_stopping.coarse import CoarseLevel
from tgss_fem.errors import InputError, SolveError
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.methods import OPTIMUM_STEPS
from tgss_fem.iteration.spaces import Space
from tgss_fem.linalg.neighbours import Neighbours
from tgss_fem.linalg.sparse import vector
from tgss_fem.parallel import Array
from tgss_fem.physics.operator import DataLinearization, DataOperator
from tgss_fem.physics.scales import scales
from tgss_fem.unknowns.scalars import WIDE_LOGARITHM
from tgss_fem.unknowns.shapes import Shaped

# A c this far below what the boundary lets out is as good as zero.
_LEAST_OF_FLOOR = 1e-4


@activity("finding a start")
def best_start(
    equation: Equation,
    operator: DataOperator,
    levels: Sequence[CoarseLevel],
    guesses: Mapping[str, float],
    floors: Mapping[str, float],
) -> Point:
    unknowns = operator.physics.unknowns
    free = [block for block in unknowns if block.initial is None]
    for block in free:
        if block.name in floors and block.upper <= 0:
            raise InputError(
                f"upper ≤ 0 leaves no positive c to start from; give {block.key}.initial"
            )
    start = unknowns.start(guesses)
    if len(free) == 1 and free[0].name in floors:
        return _absorption(
            equation, levels, free[0], unknowns.entries[free[0].name], start, guesses, floors
        )
    point = equation.evaluate(equation.domain.vector(start))
    return _jointly(equation, operator, point, free, floors) if free else point


def _absorption(
    equation: Equation,
    levels: Sequence[CoarseLevel],
    block: Shaped,
    entries: slice,
    start: Array,
    guesses: Mapping[str, float],
    floors: Mapping[str, float],
) -> Point:
    """The best constant c alone, found on a coarse grid if there is one."""

    def x_of(value: float) -> Array:
        x = start.copy()
        x[entries] = block.coordinates(value)
        return x

    def relative_change(value: float) -> Array:
        h = np.zeros(len(start))
        h[entries] = 1.0 if block.logarithmic else value
        return h

    bounds = max(_LEAST_OF_FLOOR * floors[block.name], block.lower), block.upper
    value = min(max(guesses[block.name], block.lower), block.upper)
    if levels:
        coarse = levels[0](
            equation, equation.evaluate(equation.domain.vector(x_of(value)))
        ).equation
        value, point = _in_reciprocal(coarse, value, bounds, float, float)
        # The grid's error matters only if this constant may be the whole answer.
        if not point.misfit.plausible:
            return equation.evaluate(equation.domain.vector(x_of(value)))
    return _in_reciprocal(equation, value, bounds, x_of, relative_change)[1]


def _in_reciprocal(
    equation: Equation,
    value: float,
    bounds: tuple[float, float],
    x_of: Callable[[float], Array | float],
    relative_change: Callable[[float], Array | float],
) -> tuple[float, Point]:
    """Gauss–Newton steps in 1/c, in which u is nearly linear, halved until the residual falls."""
    vector_of = equation.domain.vector
    point = equation.evaluate(vector_of(x_of(value)))
    first = value, point
    for _ in range(40):
        slope = equation.derivative(point, vector_of(relative_change(value)))
        square, product = equation.codomain.gram(slope, point.residual)[0]
        step = max(product / square, -0.9) if square > 0 else 0.0
        while True:
            new = min(max(value / (1 + step), bounds[0]), bounds[1])
            # Go on for as long as the change matters, either to c or beside the noise.
            change = abs(new / value - 1)
            if change < 1e-9 or (
                change < 1e-3 and change**2 * square < 1e-8 * point.misfit.norm**2
            ):
                return value, point
            try:
                trial = equation.evaluate(vector_of(x_of(new)))
            except SolveError:
                return value, point
            if trial.misfit.norm < point.misfit.norm:
                break
            step = min(step, 10) / 4
        if new > 1e8 * first[0]:
            # No constant fits, as when a source has the wrong sign, and a huge one is no start.
            return first
        value, point = new, trial
    return value, point


@dataclass
class _Levels:
    """F as a function of the constant x of some blocks, which rank 0 holds."""

    whole: DataOperator
    base: Array
    blocks: Sequence[Shaped]

    def __post_init__(self) -> None:
        comm, self.codomain = self.whole.domain.comm, self.whole.codomain
        self.domain = Space(vector(comm, np.ones(len(self.blocks) * (comm.rank == 0))))

    def spread(self, levels: PETSc.Vec, base: Array) -> PETSc.Vec:
        x, entries = base.copy(), self.whole.physics.unknowns.entries
        for block, level in zip(self.blocks, self.domain.comm.bcast(levels.array_r), strict=True):
            x[entries[block.name]] = level
        return self.whole.domain.vector(x)

    def linearize(self, levels: PETSc.Vec, /) -> "_LevelsAt":
        return _LevelsAt(self, self.whole.linearize(self.spread(levels, self.base)))


@dataclass
class _LevelsAt:
    levels: _Levels
    whole: DataLinearization

    @property
    def value(self) -> PETSc.Vec:
        return self.whole.value

    def derivative(self, h: PETSc.Vec, /) -> PETSc.Vec:
        return self.whole.derivative(self.levels.spread(h, 0 * self.levels.base))

    def adjoint(self, w: PETSc.Vec, /) -> PETSc.Vec:
        levels, covector = self.levels, self.whole.covector(w)
        entries = levels.whole.physics.unknowns.entries
        sums = levels.domain.comm.reduce(
            np.array([covector[entries[b.name]].sum() for b in levels.blocks])
        )
        return levels.domain.vector(0.0 if sums is None else sums)


def _jointly(
    equation: Equation,
    operator: DataOperator,
    point: Point,
    blocks: Sequence[Shaped],
    floors: Mapping[str, float],
) -> Point:
    levels, comm = _Levels(operator, point.z.array_r.copy(), blocks), equation.domain.comm
    own, entries = np.arange(len(levels.domain.weights)), operator.physics.unknowns.entries
    first = [max(comm.allgather(levels.base[entries[b.name]].max(initial=-np.inf))) for b in blocks]
    assert isinstance(point.linearization, DataLinearization)
    scale_of = scales(point.linearization, equation.codomain.norm(equation.data), floors)
    scale = np.array([scale_of[block.name] for block in blocks])
    bounds = np.array([[b.coordinates(b.lower), b.coordinates(b.upper)] for b in blocks]).T
    scalars = Scalars(own, np.array(first), WIDE_LOGARITHM * scale, scale)
    coordinates = Coordinates(comm, [], scalars, scalars.mean[own])
    readings = [
        Readings(
            part,
            equation.data.array_r[part],
            channel.sensors.weights**-0.5,
            Neighbours(comm, channel.sensors.positions, channel.sensors.keys),
            Sigma.FIXED,
            independent=True,
            keep_outliers=True,
        )
        for part, channel in zip(operator.parts, operator.channels, strict=True)
    ]

    def fitted(x: Array, held: Array) -> tuple[Array, Array]:
        lower, upper = np.where(held, x, bounds)[:, own]
        restricted = Equation(levels, equation.data, equation.noise, lower, upper)
        start = restricted.evaluate(levels.domain.vector(x[own]))
        return _near_optimum(Model(restricted, coordinates), Likelihood.of(readings), start)

    x, sds = fitted(scalars.mean, held := np.zeros(len(blocks), dtype=bool))
    # A uniform field is a wrong model, and its best fit may send a logarithm to where the data no
    # longer determine it. No step could bring it back, so it returns towards its first guess.
    has_fields = any(block.shape == "field" for block in operator.physics.unknowns)
    for _ in range(TRIALS * has_fields):
        vague = np.array([block.logarithmic for block in blocks]) & (sds > 1)
        change = np.clip(scalars.mean - x, -FIRST_RADIUS * 2, FIRST_RADIUS * 2) * vague
        if not np.abs(change).max() > NEGLIGIBLE:
            break
        try:
            x, sds = fitted(x + change, held := held | vague)
        except SolveError:
            break
    return equation.evaluate(levels.spread(levels.domain.vector(x[own]), levels.base))


def _near_optimum(model: Model, likelihood: Likelihood, start: Point) -> tuple[Array, Array]:
    """The scalars there, and the standard deviations that the data leave if their misfit is noise.
    The run itself goes on from them, so they need not converge.
    """
    state, coordinates = State.first(model, likelihood, start), model.coordinates
    with suppress(SolveError):
        for _ in range(OPTIMUM_STEPS):
            if (state := approach(model, state)).phase is not Phase.APPROACH:
                break
    noises = likelihood.mean_squares(likelihood.residual(state.point)) @ likelihood.instruments
    chosen = replace(state.hyperparameters, noises=noises + ROUNDING**2)
    # A wide prior may be all that ends a ridge, so next to nothing of it is left in.
    precision = LinearPosterior(linearised(model, state), chosen).precision
    variances = np.diag(np.linalg.inv(precision - (1 - NEGLIGIBLE**4) * np.eye(len(precision))))
    return coordinates.of_scalars(state.point.z.array_r), coordinates.sds * np.abs(variances) ** 0.5
