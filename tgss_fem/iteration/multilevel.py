"""A step that does its work on a coarse copy of the problem, for as long as that pays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from petsc4py import PETSc

from tgss_fem.errors import SolveError
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.loop import Loop
from tgss_fem.iteration.methods import compose
from tgss_fem.iteration.relay import Pace, Relief
from tgss_fem.iteration.settings import Settings
from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.iteration.spaces import Space
from tgss_fem.iteration.steps import Step

_COARSE_STEPS = 100


@dataclass(frozen=True)
class CoarseCopy:
    """A cheaper equation whose residual at `start` is that of the fine one at some point z.

    `prolong` carries a change of the coarse unknown over to the fine one.
    """

    equation: Equation
    start: PETSc.Vec
    prolong: Callable[[PETSc.Vec], PETSc.Vec]


class CoarseToFine(Step):
    """Run the method on a coarse copy made at z_k, and add the change it finds to z_k.

    The loop tests every such step on the fine equation. A level is left for the next finer one when
    it fails to halve the signal; after the last, `fine` takes the steps. Where the steps on a
    copy are slow, those on finer ones would be too, so `relief` is asked to take over.
    """

    def __init__(
        self,
        levels: Sequence[Callable[[Equation, Point], CoarseCopy]],
        fine: Step,
        settings: Settings,
        size: float,
        relief: Relief | None = None,
    ) -> None:
        self._relief = relief
        self._levels, self._fine, self._size = levels, fine, size
        self._settings = replace(settings, max_iterations=_COARSE_STEPS)
        self._level = 0

    def advance(self, equation: Equation, point: Point) -> PETSc.Vec | None:
        while self._level < len(self._levels):
            trial = self._correct(equation, point)
            if trial is None or trial.misfit.signal > point.misfit.signal / 2:
                self._level += 1
            if trial is not None and trial.misfit.norm < point.misfit.norm:
                return trial.z
            if self._relief and self._relief.active:
                return None
        return self._fine.advance(equation, point)

    def _correct(self, equation: Equation, point: Point) -> Point | None:
        try:
            copy = self._levels[self._level](equation, point)
            start = copy.equation.evaluate(copy.start)
            if start.misfit.met:
                return None
            # The coarse start is no guess that the data must first disprove.
            start = replace(start, misfit=replace(start.misfit, plausible=False))
            size = max(self._size, copy.equation.domain.norm(start.z))
            method = compose(self._settings, copy.equation, start, size)
            loop, pace = Loop(copy.equation, method, start), Pace()
            for _ in loop:
                slow = pace.is_slow(loop.point)
                if slow and self._relief and self._relief.take_over(equation, point):
                    break
            if (result := loop.result()).best_iteration == 0:
                return None
            return equation.evaluate(point.z + copy.prolong(result.x - start.z))
        except SolveError:
            return None

    def save(self, snapshot: Snapshot) -> None:
        snapshot.numbers["coarse_level"] = self._level
        self._fine.save(snapshot)

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        self._level = snapshot.numbers["coarse_level"]
        self._fine.load(snapshot, domain)
