"""The mode of the posterior, with the model of the noise reviewed each time that it is reached.

A review corrects for the mesh's own error, leaves out outliers and allows for correlated noise. The
search goes on until a review changes nothing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field

from petsc4py import PETSc

import numpy as np

from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.iteration.spaces import Space
from tgss_fem.iteration.steps import Step
from tgss_fem.linalg.neighbours import Neighbours
from tgss_fem.parallel import Array, reduced
from tgss_fem.posterior import instruments
from tgss_fem.posterior.noise import TOLERATED, Sigma
from tgss_fem.posterior.step import PosteriorStep

# The data hold β times the estimated error of the mesh. β is near 1 for real data, but 0 for
# synthetic ones from the same mesh; so it is an unknown, with this mean and standard deviation.
# It is kept within one of those.
MESH_SHARE = 1.0, 1.0
# The estimate's own error, as a share of it.
MESH_DOUBT = 0.25
# A shift of the data by less, in σ² for all of them together, moves nothing that matters.
_NOTABLE_SHIFT = 0.1
# A factor on the noise's variance that changes by less than this has settled.
_SETTLED_FACTOR = 1.25
_MOST_REVIEWS = 10
# Leverages may be sampled, to 15 % or so. Beyond this one, what is left to 1 is mostly that error.
_SURE_LEVERAGE = 0.75
# Under this share of the fields' departure from the background, a change is no new feature.
_SLIGHT_CHANGE = 0.1
# The variance of precise data, in units of their mean square.
_PRECISE = 1e-6
# Noise whose neighbours correlate by more would soon be fitted as if it were signal. So it is
# sought before the mode is reached, once the misfit is within this many times a stated σ.
_STRONG_CORRELATION, _NEAR_THE_NOISE = 0.3, 3.0


@dataclass(frozen=True, eq=False)
class Group:
    """One experiment's data.

    Attributes:
        entries: Their places among this rank's data.
        keep_outliers: None of them is ever left out.
        rounding: The σ of their rounding, over the σ of their weights.
        least_noise: The least σ that may be used, likewise.
    """

    entries: slice
    neighbours: Neighbours
    sigma: Sigma
    keep_outliers: bool = False
    rounding: float = 0.0
    least_noise: float = 0.0


@dataclass
class Findings:
    """What the reviews have found; fit for JSON. Lists have an entry for each experiment.

    Attributes:
        mesh_share: β, or None before the mesh's error was estimated.
        mesh_stale: That error is to be estimated again.
        variances: Where not 0, the variance of one datum in units of its σ², which replaces the
            evidence's.
        correlations: The factor by which correlation multiplies that.
        patterns: The correlation between neighbouring residuals, where it is not that of noise.
        independent: Correlated noise was tried as an explanation, and failed.
        uneven: The residual lies mostly in a few places.
        upheld: The experiments whose stated σ stands although the evidence rejected it.
    """

    variances: list[float]
    correlations: list[float]
    patterns: list[float]
    independent: list[bool]
    uneven: list[bool]
    upheld: list[int] = field(default_factory=list)
    reviews: int = 0
    mesh_share: float | None = None
    mesh_stale: bool = False
    retested: bool = False
    done: bool = False


@dataclass
class _Data:
    """Arrays over this rank's data.

    Attributes:
        patched: What must be added to the equation's data to give the measured ones.
        stuck: Which may be those of a saturated or dead sensor.
        dropped: 1 for an outlier.
        doubts: For an outlier, the variance of its prediction when it was dropped.
    """

    patched: Array
    stuck: Array
    dropped: Array = field(init=False)
    doubts: Array = field(init=False)
    mesh_error: Array = field(init=False)

    def __post_init__(self) -> None:
        self.dropped = 1.0 * ((self.patched != 0) | self.stuck)
        self.doubts, self.mesh_error = np.zeros((2, len(self.patched)))


class ReviewedStep(Step):
    """Every call is collective.

    Args:
        patched: Where wild values were replaced in the equation's data, what was taken from them.
        stuck: These are left out too, until a review finds them sound.
        mesh_error: The exact model's data less the mesh's, at a point.
        has_fields: Without any nothing can be overfitted, so the first search takes the data to
            be precise. From a far start it would else settle for calling the misfit noise.
    """

    def __init__(
        self,
        search: PosteriorStep,
        groups: Sequence[Group],
        weights: Array,
        patched: Array,
        stuck: Array,
        mesh_error: Callable[[Point], Array],
        has_fields: bool,
    ) -> None:
        self.search, self.groups, self._weights = search, groups, weights
        self._mesh_error, self.data = mesh_error, _Data(patched, stuck)
        count = len(groups)
        self.findings = Findings(
            [0.0] * count, [1.0] * count, [0.0] * count, [False] * count, [False] * count
        )
        self._correlations = [instruments.Correlations(group.neighbours) for group in groups]
        if not has_fields:
            self.findings.variances = [1.0 if g.sigma == Sigma.STATED else _PRECISE for g in groups]
        self._has_fields = has_fields
        self._stated = np.array([group.sigma == Sigma.STATED for group in groups])
        self._apply()

    @property
    def settled(self) -> bool:
        return self.findings.done and self.search.settled

    @property
    def shift(self) -> Array:
        """What is added to the equation's data before they are fitted."""
        return self.data.patched - (self.findings.mesh_share or 0.0) * self.data.mesh_error

    def mesh_error_of(self, group: Group) -> float:
        """The root mean square of its estimate, over the σ of the weights."""
        errors = self.data.mesh_error[group.entries]
        square = reduced(group.neighbours.comm, self._weights[group.entries] @ errors**2)
        return math.sqrt(square / group.neighbours.count)

    def misfit_of(self, index: int, point: Point) -> float:
        """The root mean square of one experiment's residuals without its outliers, likewise."""
        _, square, count = self._kept(index, self._residuals(point))
        return math.sqrt(square / count)

    def advance(self, equation: Equation, point: Point) -> PETSc.Vec | None:
        if self._suspected_correlation(point):
            self._apply()
        while (x := self.search.advance(equation, point)) is None:
            self.findings.reviews += 1
            if self.findings.reviews > _MOST_REVIEWS or not self._review(equation, point):
                if self.search.next_stage():
                    continue
                self.findings.done = True
                return None
            self._apply()
        return x

    def _residuals(self, point: Point) -> Array:
        return np.asarray((point.residual.array_r - self.shift) * np.sqrt(self._weights))

    def _factors(self) -> Array:
        """On each datum's weight."""
        variances = np.ones(len(self._weights))
        for index, group in enumerate(self.groups):
            if own := self.findings.variances[index]:
                variances[group.entries] = own * self.findings.correlations[index]
        return (1 - self.data.dropped) / variances

    def _apply(self) -> None:
        sigmas = [
            Sigma.FIXED if self.findings.variances[k] or k in self.findings.upheld else group.sigma
            for k, group in enumerate(self.groups)
        ]
        floors = [group.least_noise**2 for group in self.groups]
        self.search.least_noises = np.where(self.findings.variances, 0.0, floors)
        self.search.reweigh(self._factors(), self.shift, sigmas)

    def _review(self, equation: Equation, point: Point) -> bool:
        """Whether anything changed. A large error of the mesh would pass for outliers, and either
        for correlation, so each waits for the one before.
        """
        if self.findings.reviews == 1 and not self._has_fields:
            self.findings.variances = [0.0] * len(self.groups)
            return True
        if self._reviewed_mesh(equation, point):
            return True
        residuals = self._residuals(point)
        leverages = np.minimum(self.search.leverages(equation, point), _SURE_LEVERAGE)
        changes = [
            self._reviewed_outliers(group, residuals, leverages)
            or self._reviewed_noise(index, residuals, leverages)
            for index, group in enumerate(self.groups)
        ]
        return self._reviewed_sigmas() or any(changes) or self._reviewed_patterns(equation, point)

    def _reviewed_patterns(self, equation: Equation, point: Point) -> bool:
        """An excess with a pattern is no noise. If a slight change of the fields removes it, the
        prior had left it, and not the model; then the stated σ stands.
        """
        doubted = self._stated & (self.search.noise_factors > TOLERATED)
        doubted &= np.array(self.findings.patterns) > 0
        if not (self._has_fields and doubted.any()):
            return False
        if self.search.change_to_meet(equation, point, doubted) > _SLIGHT_CHANGE:
            return False
        self.findings.upheld += np.flatnonzero(doubted).tolist()
        self.search.doubt_priors()
        return True

    def _reviewed_sigmas(self) -> bool:
        """A stated σ that was found too small on the way is tested again at the mode."""
        largest = float(np.max(self.search.noise_factors**2 * self._stated))
        again = largest > _SETTLED_FACTOR and not self.findings.retested
        self.findings.retested |= again
        return again

    def _reviewed_mesh(self, equation: Equation, point: Point) -> bool:
        findings, before, known = self.findings, self.shift, self.data.mesh_error
        old, (mean, sd) = findings.mesh_share or 0.0, MESH_SHARE
        if again := findings.mesh_share is None or findings.mesh_stale:
            self.data.mesh_error, findings.mesh_share = self._mesh_error(point), old
        term = known if old else self.data.mesh_error
        effect = self.search.effect(equation, point, term)
        more, spread = effect.posterior(mean - old, sd)
        share = float(np.clip(old + more, 0, mean + sd))
        # A change of β matters if it is a good part of its spread.
        if not old or again or abs(share - old) >= spread:
            findings.mesh_share = share
        sizes = [group.neighbours.own for group in self.groups]
        weights = self._weights * self._factors() / np.repeat(self.search.noise_factors**2, sizes)
        squares = [weights @ (self.shift - before) ** 2, weights @ term**2]
        moved, whole = reduced(equation.codomain.comm, squares)
        # What the fields took of the error has made blotches. If those outweigh the noise's, they
        # have spoilt both the error's estimate and the choice of the prior.
        taken = moved * (1 - effect.information / whole) if whole else 0.0
        parameters = self.search.parameters(equation, point)
        findings.mesh_stale = self._has_fields and bool(taken > max(parameters, 1))
        if findings.mesh_stale:
            self.search.doubt_priors()
        if moved < _NOTABLE_SHIFT:
            findings.mesh_share, self.data.mesh_error = old, known if old else self.data.mesh_error
        return bool(moved >= _NOTABLE_SHIFT)

    def _reviewed_outliers(self, group: Group, residuals: Array, leverages: Array) -> bool:
        if group.keep_outliers:
            return False
        own, comm = group.entries, group.neighbours.comm
        dropped, share = self.data.dropped[own] > 0, leverages[own]
        doubts = np.where(dropped, self.data.doubts[own], share / (1 - share))
        freedom = float(reduced(comm, np.sum(~dropped) - share.sum()))
        errors = residuals[own] / (1 - share)
        mesh = np.sqrt(self._weights[own]) * self.data.mesh_error[own]
        stated, wild = group.sigma == Sigma.STATED, dropped & (self.data.patched[own] != 0)
        stuck = dropped & self.data.stuck[own]
        found = instruments.outliers(
            group.neighbours, errors, doubts, freedom, stated, mesh, wild, stuck
        )
        self.data.dropped[own], self.data.doubts[own] = found, doubts
        return bool(comm.allreduce(np.sum(found != dropped)))

    def _kept(self, index: int, residuals: Array) -> tuple[Array, float, float]:
        """One experiment's residuals with zeros for outliers, their sum of squares and count."""
        entries, comm = self.groups[index].entries, self.groups[index].neighbours.comm
        kept = 1 - self.data.dropped[entries]
        own = kept * residuals[entries]
        square, count = reduced(comm, [own @ own, kept.sum()])
        return own, float(square), float(count)

    def _suspected_correlation(self, point: Point) -> bool:
        findings, changed = self.findings, False
        for index, (group, test) in enumerate(zip(self.groups, self._correlations, strict=True)):
            if (
                findings.variances[index]
                or findings.independent[index]
                or group.neighbours.count < 2 * instruments.DENSE
            ):
                continue
            own, square, count = self._kept(index, self._residuals(point))
            expected = max(1, group.rounding**2) if group.sigma == Sigma.STATED else np.inf
            if (
                square > _NEAR_THE_NOISE**2 * count * expected
                or test.nearest(own) < _STRONG_CORRELATION
            ):
                continue
            if (factor := test.of(own, 0.0).factor) > 1:
                findings.variances[index], findings.correlations[index] = square / count, factor
                changed = True
        return changed

    def _reviewed_noise(self, index: int, residuals: Array, leverages: Array) -> bool:
        group, findings = self.groups[index], self.findings
        own, square, count = self._kept(index, residuals)
        taken = float(reduced(group.neighbours.comm, leverages[group.entries].sum()))
        standard = own / np.sqrt(1 - leverages[group.entries])
        findings.uneven[index] = instruments.is_uneven(group.neighbours, standard)
        found = self._correlations[index].of(own, taken / count)
        noise = float(self.search.noise_factors[index]) ** 2
        if group.sigma == Sigma.STATED:
            noise = min(noise, 1.0)
        # What a fit leaves that follows nearly every datum shows its prior, and not the noise.
        telling = square > (1 - _SURE_LEVERAGE) * count * noise
        variance, factor = square / max(count - found.factor * taken, count / 2), found.factor
        old, tried = (
            findings.variances[index] * findings.correlations[index],
            findings.correlations[index] > 1,
        )
        settled = 1 / _SETTLED_FACTOR < old / (variance * factor) < _SETTLED_FACTOR
        # While the allowance still grows, the fit may have taken what would show it to be noise.
        growing = variance * factor > old and not settled and findings.reviews < _MOST_REVIEWS - 2
        if (
            factor > _SETTLED_FACTOR
            and not findings.independent[index]
            and (found.level or growing)
        ):
            findings.patterns[index] = 0.0
            if not settled:
                findings.variances[index], findings.correlations[index] = variance, factor
            return not settled
        findings.independent[index] |= tried
        findings.patterns[index], findings.correlations[index] = found.nearest * telling, 1.0
        findings.variances[index] = 0.0
        return tried

    def save(self, snapshot: Snapshot) -> None:
        self.search.save(snapshot)
        snapshot.numbers["findings"] = asdict(self.findings)
        snapshot.codomain |= {name: getattr(self.data, name) for name in _SAVED}

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        self.findings = Findings(**snapshot.numbers["findings"])
        self._apply()
        self.search.load(snapshot, domain)
        for name in _SAVED:
            setattr(self.data, name, snapshot.codomain[name].copy())


_SAVED = "dropped", "doubts", "mesh_error"
