"""A quick step for as long as it is quick, and a stronger one from then on."""

import math
from abc import abstractmethod
from dataclasses import asdict, dataclass

from petsc4py import PETSc

from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.iteration.spaces import Space
from tgss_fem.iteration.steps import Step

# Stripes that span what the data resolve halve the signal within so many steps, or within twice
# as many once it is under this share of the noise, where its estimate is rough.
_PATIENCE, _FAINT = 10, 0.3


class Relief(Step):
    """A step that may take over from another."""

    @property
    @abstractmethod
    def active(self) -> bool:
        """It has taken over."""

    @abstractmethod
    def take_over(self, equation: Equation, point: Point) -> bool:
        """Become active, if that can be afforded; returns whether it is."""


@dataclass
class Pace:
    """The signal when it last halved, and the steps since."""

    signal: float = math.inf
    steps: int = 0

    def is_slow(self, point: Point) -> bool:
        """Take note of the next iterate."""
        self.steps += 1
        if point.misfit.signal <= self.signal / 2:
            self.signal, self.steps = point.misfit.signal, 0
        faint = point.misfit.signal < _FAINT * point.misfit.noise_norm
        return self.steps >= _PATIENCE * (2 if faint else 1)


class Relay(Step):
    """`relief` takes over when `first` is slow or stuck, unless the residual may be noise."""

    def __init__(self, first: Step, relief: Relief) -> None:
        self._first, self.relief, self._pace = first, relief, Pace()

    def advance(self, equation: Equation, point: Point) -> PETSc.Vec | None:
        wanted = not (point.misfit.plausible or point.misfit.patternless)
        if not self.relief.active and self._pace.is_slow(point) and wanted:
            self.relief.take_over(equation, point)
        if not self.relief.active:
            x = self._first.advance(equation, point)
            if x is not None or not (wanted and self.relief.take_over(equation, point)):
                return x
        return self.relief.advance(equation, point)

    def save(self, snapshot: Snapshot) -> None:
        snapshot.numbers["pace"] = asdict(self._pace)
        self._first.save(snapshot)
        self.relief.save(snapshot)

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        self._pace = Pace(**snapshot.numbers.get("pace", {}))
        self._first.load(snapshot, domain)
        self.relief.load(snapshot, domain)
