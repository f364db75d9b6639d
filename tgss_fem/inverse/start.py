"""The start: each unknown at its `initial`, or else at the constant that fits the data best."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.coordinates import Coordinates
from tgss_fem.bayes.fit import approach
from tgss_fem.bayes.forward import Scalars
from tgss_fem.bayes.likelihood.gaussian import Likelihood
from tgss_fem.bayes.likelihood.readings import Readings, Sigma
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.state import Phase, State
from tgss_fem.early_stopping.coarse import CoarseLevel
from tgss_fem.errors import InputError, SolveError
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.methods import OPTIMUM_STEPS
from tgss_fem.iteration.spaces import Space
from tgss_fem.linalg.neighbours import Neighbours
from tgss_fem.linalg.sparse import vector
from tgss_fem.parallel import Array
from tgss_fem.physics.operator import DataLinearization, DataOperator
from tgss_fem.physics.scales import response, scales
from tgss_fem.unknowns.scalars import WIDE_LOGARITHM
from tgss_fem.unknowns.shapes import Shaped

# A c this far below what the boundary lets out is as good as zero.
_LEAST_OF_FLOOR = 1e-4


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
    lower, upper = (
        np.array([b.coordinates(getattr(b, end)) for b in blocks])[own]
        for end in ("lower", "upper")
    )
    restricted = Equation(levels, equation.data, equation.noise, lower, upper)
    scalars = Scalars(own, np.array(first), WIDE_LOGARITHM * scale, scale)
    model = Model(restricted, Coordinates(comm, [], scalars, scalars.mean[own]))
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
    start = restricted.evaluate(levels.domain.vector(scalars.mean[own]))
    state = State.first(model, Likelihood.of(readings), start)
    # The run itself goes on from here, so it is enough to come near the optimum.
    with suppress(SolveError):
        for _ in range(OPTIMUM_STEPS):
            if (state := approach(model, state)).phase is not Phase.APPROACH:
                break
    best = equation.evaluate(levels.spread(state.point.z, levels.base))
    return (
        _where_felt(equation, best, point, blocks)
        if any(b.shape == "field" for b in operator.physics.unknowns)
        else best
    )


def _where_felt(equation: Equation, best: Point, guess: Point, blocks: Sequence[Shaped]) -> Point:
    """A uniform field is a wrong model, and its best fit may send a logarithm to where the data no
    longer feel it. No step could bring it back. So it returns towards its first guess, until its
    effect on the data is as large as the misfit.
    """
    at, x = best.linearization, best.z.array_r.copy()
    assert isinstance(at, DataLinearization)
    for block in (each for each in blocks if each.logarithmic):
        own, felt = at.operator.physics.unknowns.entries[block.name], response(at, block)[0]
        most = math.log(max(best.misfit.norm / felt, 1)) if felt else math.inf
        x[own] += np.clip(guess.z.array_r[own] - x[own], -most, most)
    return equation.evaluate(equation.domain.vector(x))
