"""The one loop: z_k = x_k + λ_k (x_k − x_{k−1}), test the residual there, step to x_{k+1}."""

import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass

from petsc4py import PETSc

from tgss_fem.errors import SolveError
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.messages import excess, stop_message
from tgss_fem.iteration.methods import Method
from tgss_fem.iteration.protocols import Move
from tgss_fem.iteration.settings import Settings
from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.iteration.stopping import StopReason


@dataclass(frozen=True)
class Record:
    """One iterate z_k. `solves` and `seconds` count from the start of the run."""

    iteration: int
    residual_norm: float
    momentum: float
    solves: int
    seconds: float
    relative_error: float | None


@dataclass(frozen=True, kw_only=True)
class Result:
    """The end of a run.

    Attributes:
        x: The iterate that met the stopping rule, or else the best one.
        stop_reason: What ended the run.
        iterations: The number of steps taken.
        best_iteration: The index of `x`.
        history: A record of each iterate, from z₀.
        settings: The settings that the method used, with their defaults filled in.
        failure: The message of the `SolveError` that ended the run, if one did.
        notes: What the method did not use of the settings, and what else the user should know.
        excess: ‖r‖/δ at `x`, if that is well above 1.
    """

    x: PETSc.Vec
    stop_reason: StopReason
    iterations: int
    best_iteration: int
    history: tuple[Record, ...]
    settings: Settings
    failure: str | None = None
    notes: tuple[str, ...] = ()
    excess: float | None = None

    @property
    def message(self) -> str:
        """How the run ended and, unless all is well, what to do about it."""
        return stop_message(self.stop_reason, self.settings, self.excess)

    @property
    def converged(self) -> bool:
        return self.stop_reason is StopReason.DISCREPANCY


class Stopwatch:
    """Seconds spent inside `with` blocks, so that a caller's output between steps is left out."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def __enter__(self) -> None:
        self._entered = time.perf_counter()

    def __exit__(self, *error: object) -> None:
        self.seconds += time.perf_counter() - self._entered


class Loop:
    """A method at work on an equation. Iterating yields the record of each iterate.

    Args:
        count_solves: The work done so far; by default the applications of F, F′ and F′*.
        error: The relative error of an iterate, where the truth is known.
    """

    def __init__(
        self,
        equation: Equation,
        method: Method,
        start: Point,
        *,
        count_solves: Callable[[], int] | None = None,
        error: Callable[[PETSc.Vec], float] | None = None,
        stopwatch: Stopwatch | None = None,
    ) -> None:
        self._equation, self._method, self.error = equation, method, error
        self._count_solves = count_solves or (lambda: equation.applications)
        self._earlier_solves = 0
        self.stopwatch = stopwatch or Stopwatch()
        self.history: list[Record] = []
        self.point, self._x = start, start.z
        self._reason: StopReason | None = None
        self._failure: str | None = None
        self._cleanup_interval = 1 if self._x.size > 50_000 else 25

    @property
    def solves(self) -> int:
        return self._earlier_solves + self._count_solves()

    def __iter__(self) -> Iterator[Record]:
        if not self.history:
            yield self._record(0.0)
        while self._verdict() is None:
            with self.stopwatch:
                weight = self._advance()
            if weight is not None:
                yield self._record(weight)

    def _verdict(self) -> StopReason | None:
        return self._reason or self._method.stopping.at_limit(len(self.history) - 1, self.point)

    def _advance(self) -> float | None:
        """Go from z_{k−1} to z_k; returns λ_k, or None if that fails."""
        method, k = self._method, len(self.history)
        if k % self._cleanup_interval == 0:
            # In parallel, PETSc frees dropped vectors only here.
            PETSc.garbage_cleanup(self._x.comm)
        try:
            if (x := method.step.advance(self._equation, self.point)) is None:
                self._reason = method.stopping.stuck()
                return None
            move = Move(self._equation, k, x, self._x, self.point)
            weight, x, self.point = method.land(move, method.momentum.weight(move))
        except SolveError as error:
            self._reason, self._failure = StopReason.DIVERGED, str(error)
            return None
        self._x = x
        return weight

    def _record(self, weight: float) -> Record:
        k, point = len(self.history), self.point
        with self.stopwatch:
            self._reason = self._method.stopping.observe(k, point)
        error = self.error(point.z) if self.error else None
        record = Record(k, point.misfit.norm, weight, self.solves, self.stopwatch.seconds, error)
        self.history.append(record)
        return record

    def run(self) -> Result:
        for _ in self:
            pass
        return self.result()

    def result(self) -> Result:
        """The result so far; a run that has not reached its end counts as interrupted."""
        if not self.history:
            self._record(0.0)
        reason, stopping = self._verdict() or StopReason.INTERRUPTED, self._method.stopping
        norms = self.history[stopping.best_k].residual_norm, self.point.misfit.noise_norm
        return Result(
            x=stopping.best,
            stop_reason=reason,
            iterations=len(self.history) - 1,
            best_iteration=stopping.best_k,
            history=tuple(self.history),
            settings=self._method.settings,
            failure=self._failure,
            notes=self._method.notes,
            excess=excess(*norms, self._equation.codomain.size),
        )

    def snapshot(self) -> Snapshot:
        """All that `restore` needs to go on from the latest iterate."""
        snapshot = Snapshot(
            {
                "history": [asdict(record) for record in self.history],
                "stop_reason": self._reason,
                "failure": self._failure,
            },
            {"x": self._x.array_r, "z": self.point.z.array_r},
        )
        for part in self._method.parts:
            part.save(snapshot)
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        domain, reason = self._equation.domain, snapshot.numbers["stop_reason"]
        for part in self._method.parts:
            part.load(snapshot, domain)
        self.history = [Record(**row) for row in snapshot.numbers["history"]]
        self._reason, self._failure = reason and StopReason(reason), snapshot.numbers["failure"]
        self._x = domain.vector(snapshot.domain["x"])
        self.point = self._equation.evaluate(domain.vector(snapshot.domain["z"]))
        # Counts go on from the snapshot, as if the run had never stopped.
        self._earlier_solves = self.history[-1].solves - self._count_solves()
        self.stopwatch.seconds = self.history[-1].seconds
