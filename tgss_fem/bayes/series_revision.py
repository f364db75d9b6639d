"""The noise along each instrument's series, estimated at a state of the fit.

A long series is cut into blocks. What is correlated within them is a first stage, which the fit
cannot have taken up. The blocks' means then show the slow noise, which is the second. A single
stage would follow the many quick changes, and miss a slight drift that matters far more.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.laplace.linear import LinearPosterior
from tgss_fem.bayes.likelihood.correlation import correlated_noise, is_about_1
from tgss_fem.bayes.likelihood.gaussian import Covariance
from tgss_fem.bayes.likelihood.readings import Readings, Sigma
from tgss_fem.bayes.likelihood.series import SerialCorrelation, Stage
from tgss_fem.bayes.likelihood.stages import Estimate, Sample, StageLikelihood
from tgss_fem.bayes.linearisation import linearised
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.score_test import exact_response
from tgss_fem.bayes.state import State
from tgss_fem.bayes.tolerances import DENSE, NEGLIGIBLE, SIGNIFICANCE, TRIALS
from tgss_fem.linalg.hashing import uniform
from tgss_fem.parallel import Array, reduced

# A series has at least so many blocks, and at most so many changes of the unknowns are followed.
_BLOCKS = DENSE // 4
# The quick stage is estimated on pieces of so many blocks, whose means hold the slow noise.
_PIECE = TRIALS
# A stage is estimated from about so many values, which gives a correlation to 0.01.
_SAMPLE = round(NEGLIGIBLE**-4)


def serial_correlations(
    model: Model, state: State, residual: Array, numbers: Sequence[int], at_mode: bool
) -> list[SerialCorrelation | None]:
    """For the instruments with these numbers; None where the noise is white. Collective."""
    likelihood = state.likelihood
    instruments = [
        _Instrument(likelihood.covariance, np.flatnonzero(likelihood.instruments[n]), residual)
        for n in numbers
    ]
    changes, others = _changes(model, state, instruments)
    rows: list[list[Array]] = [[] for _ in instruments]
    for response in (*(exact_response(model, state, change) for change in changes), residual):
        for own, instrument in zip(rows, instruments, strict=True):
            own.append(instrument.means(response))
    model.count(len(changes))
    slow = [
        StageLikelihood(each.sample(np.array(own)), (1 if each.block > 1 else 1 / 3, None))
        for each, own in zip(instruments, rows, strict=True)
    ]
    # Each is estimated twice, as it counts in the estimates of the others.
    found: dict[int, Estimate] = {}
    for number in [*range(len(slow))] * min(len(slow), 2):
        grams = (each.gram for other, each in found.items() if other != number)
        found[number] = slow[number].estimate(sum(grams, others))
    assert state.linear is not None
    parameters, fields = state.linear.parameters, bool(model.coordinates.fields)
    estimates = (
        each.correlation(found[n], parameters, fields) for n, each in enumerate(instruments)
    )
    return [
        _kept(likelihood.covariance.correlations[number], new and replace(new, at_mode=at_mode))
        for number, new in zip(numbers, estimates, strict=True)
    ]


def least_squares_shift(model: Model, state: State) -> list[Position]:
    """How far the estimate of a few numbers is from that of ordinary least squares, if the noise
    along a series is correlated.

    Such noise makes the fit trust the shapes of the series more than their levels. But much of it
    may be a fault of the model, which spoils the shapes too. So the interval must allow for both.
    A field takes up such faults itself.
    """
    likelihood = state.likelihood
    found = likelihood.covariance.correlations
    white = [None if isinstance(each, SerialCorrelation) else each for each in found]
    if model.coordinates.fields or state.linear is None or white == list(found):
        return []
    covariance = replace(likelihood.covariance, correlations=white)
    plain = state.with_likelihood(replace(likelihood, covariance=covariance))
    other = LinearPosterior(linearised(model, plain), state.hyperparameters)
    return [other.mean.plus(state.linear.mean, -1)]


def _kept(old: object, new: SerialCorrelation | None) -> SerialCorrelation | None:
    """An estimate from a mode gives way only to one that widens the intervals. Two that are about
    equally likely could else take turns for ever.
    """
    if not (isinstance(old, SerialCorrelation) and old.at_mode):
        return new
    return new if new and new.variance * new.inflation > old.variance * old.inflation else old


@dataclass(frozen=True, eq=False)
class _Blocks:
    """One experiment's readings that are in a sample, and the block of each."""

    readings: Array
    block: Array
    counts: Array

    def means(self, values: Array) -> Array:
        return np.bincount(self.block, values[self.readings], len(self.counts)) / self.counts


class _Instrument:
    """Its series, with the quick stage estimated and a sample of blocks chosen. Collective.

    Attributes:
        block: The number of readings in one.
        share: That of the sensors which are in the sample.
    """

    def __init__(self, covariance: Covariance, members: Array, residual: Array) -> None:
        self.members, self._comm = members.tolist(), covariance.comm
        self._readings: list[Readings] = [covariance.experiments[i] for i in members]
        self._series = [each.series for each in self._readings if each.series]
        self._plain = [covariance.averaged[i][0] for i in members]
        self._residual, self._whitenings = residual, self._plain
        count = sum(each.count for each in self._series)
        self._length = count / sum(each.sensors.count for each in self._series)
        self.block = max(int(self._length) // _BLOCKS, 1) if self._length > DENSE else 1
        self._quick: list[Stage] = []
        if self.block > 1:
            self._choose(_SAMPLE / count, 1, _PIECE * self.block)
            sample = replace(self.sample(self.means(residual)[None]), levelled=True)
            stage = StageLikelihood(sample, (1 / 3, self.block)).estimate(np.zeros((1, 1))).stage
            self._quick = [stage] if stage else []
            pairs = zip(self._series, self._plain, strict=True)
            self._whitenings = [each.whitening(plain, self._quick, 1) for each, plain in pairs]
        self.share = self._choose(_SAMPLE * self.block / count, self.block, count)

    def _choose(self, share: float, block: int, piece: int) -> float:
        """Cut the series into pieces, and about this share of those into blocks; returns the share.
        A piece is in the sample by the key of its first reading.
        """
        draws = [
            uniform(series.keys[series.order[series.place[series.order] % piece == 0]], number)
            for number, series in enumerate(self._series)
        ]
        every = np.sort(np.concatenate(self._comm.allgather(np.concatenate(draws))))
        last = every[: math.ceil(share * len(every))][-1]
        self._blocks, self._layout = [], []
        for series, plain, drawn in zip(self._series, self._plain, draws, strict=True):
            pieces = np.cumsum(series.place[series.order] % piece == 0) - 1
            chosen = (drawn[pieces] <= last) & (plain.roots[series.order] > 0)
            readings, pieces = series.order[chosen], pieces[chosen]
            firsts = np.diff(pieces, prepend=-1) != 0
            starts = firsts | (np.diff(series.place[readings] // block, prepend=-1) != 0)
            numbers = np.cumsum(starts) - 1
            self._blocks.append(own := _Blocks(readings, numbers, np.bincount(numbers)))
            clocks = own.means(series.place), own.means(series.times)
            self._layout.append([drawn[pieces[starts]], firsts[starts], *clocks, own.counts])
        return float(np.mean(every <= last))

    def _whitened(self, values: Array) -> Iterator[tuple[_Blocks, Array]]:
        for each, blocks, whitening in zip(
            self._readings, self._blocks, self._whitenings, strict=True
        ):
            yield blocks, whitening(values[None, each.entries])[0]

    def means(self, values: Array) -> Array:
        """Those of this rank's blocks, from a value for each of its readings."""
        return np.concatenate([blocks.means(own) for blocks, own in self._whitened(values)])

    def sample(self, rows: Array) -> Sample:
        """The whole sample on every rank, in an order that no partition changes."""
        table = np.hstack(self._comm.allgather(np.vstack([np.hstack(self._layout), rows])))
        table = table[:, np.argsort(table[0], kind="stable")]
        within = sum(
            np.sum((own[blocks.readings] - blocks.means(own)[blocks.block]) ** 2)
            for blocks, own in self._whitened(self._residual)
        )
        _, firsts, places, times, counts = table[:5]
        return Sample(
            table[5:], firsts > 0, places, times, counts, reduced(self._comm, within).item()
        )

    def correlation(
        self, slow: Estimate, parameters: float, fields: bool
    ) -> SerialCorrelation | None:
        stages = [*self._quick, *filter(None, [slow.stage])]
        across = self._across(stages, parameters, fields)
        steps = np.concatenate(self._comm.allgather(self._time_steps()))
        step = np.median(steps) if len(steps) else 1.0
        decays = [math.exp(-(1 if counted else step) / length) for _, length, counted in stages]
        variance, of_mean = _variances([each.ratio for each in stages], decays, self._length)
        inflation = across * of_mean / variance
        if is_about_1(inflation):
            return None
        white, variance, first = slow.white, slow.white * variance, self._readings[0]
        # A variance is known no better than its independent values say, and a length likewise.
        of_size = 2 * of_mean / (variance / white) / sum(each.count for each in self._series)
        doubt = slow.variance if slow.stage else 2 * of_size
        doubt += 2 / self._length * (across > 1 and not stages)
        if first.sigma != Sigma.UNKNOWN:
            spread = math.sqrt(doubt + of_size)
            room = max(-special.ndtri(SIGNIFICANCE / 2) * spread, 2 * math.log1p(2 * NEGLIGIBLE))
            if abs(math.log(variance)) < room:
                variance = 1.0
            elif first.sigma == Sigma.FIXED:
                white, variance = white / variance, 1.0
        # Data that are exact leave a residual that is smooth, and far too small to be noise.
        least = max(each.least_factor * (each.sigma == Sigma.UNKNOWN) for each in self._readings)
        if variance < (NEGLIGIBLE**2 if first.sigma != Sigma.UNKNOWN else least):
            return None
        white = max(white, least, *(each.rounding_factor for each in self._readings))
        freedom = max(2 / doubt, 3)  # the fewest that leave the posterior a finite variance
        return SerialCorrelation(variance, inflation, white, across, freedom, stages)

    def _time_steps(self) -> Array:
        """From each reading of the sample to the next."""
        return np.concatenate(
            [
                (np.diff(times) / np.maximum(np.diff(places), 1))[~firsts[1:]]
                for _, firsts, places, times, _ in self._layout
            ]
        )

    def _across(self, stages: Sequence[Stage], parameters: float, fields: bool) -> float:
        """Neighbouring pixels may share their noise, and all sensors that of the moment, as when
        the air pressure changes. White noise with the same power at coarse scales stands in for
        that.

        What all pixels share hardly hides a field, which that would. So it is left to a note.
        """
        each = zip(self._readings, self._series, self._plain, strict=True)
        whitened = [
            (series, series.whitening(plain, stages, 1)(self._residual[None, own.entries])[0])
            for own, series, plain in each
        ]
        dense = any(series.sensors.count >= DENSE for series in self._series)
        factor = 1.0 if dense and fields else float(np.mean([s.shared(own) for s, own in whitened]))
        sums = [series.sums(own) for series, own in whitened]
        found = correlated_noise([own.across for own in self._readings], sums, parameters)
        return max(found.inflation if found else 1.0, factor)


def _variances(
    ratios: Sequence[float], decays: Sequence[float], count: float
) -> tuple[float, float]:
    """That of one reading, and `count` times that of the mean of so many, for stages in a row.

    The stages' spectra multiply, and so their autocovariances are convolved.
    """
    variance = math.prod(1 + ratio for ratio in ratios)
    if len(ratios) > 1:
        variance += 2 * math.prod(ratios) * math.prod(decays) / (1 - math.prod(decays))
    lags = np.arange(1, max(round(count), 1))
    sums = [1 + 2 * (1 - lags / count) @ decay**lags for decay in decays]
    return variance, math.prod(1 + ratio * each for ratio, each in zip(ratios, sums, strict=True))


def _changes(model: Model, state: State, instruments: Sequence[_Instrument]) -> tuple[Array, Array]:
    """Changes of x that span what the sample could have fitted, and the Gram matrix of the prior
    and of all other data for them.

    They are the fits to white noise, and the estimated fields themselves, which may hold noise.
    """
    linear, coordinates = state.linear, model.coordinates
    assert linear is not None
    jacobian, fields = linear.problem.jacobian, len(coordinates.fields)
    # With fields, a few more than they have parameters catch most of their range.
    wanted = max(each.share for each in instruments) * (linear.parameters + TRIALS * fields)
    draws = jacobian.white_noise(range(min(round(wanted), _BLOCKS))) / np.sqrt(linear.weights)
    positions = [linear.mode(draw)[0] for draw in draws]
    if positions and fields:
        positions.append(Position(linear.mean.fields, 0 * linear.mean.scalars))
    if not positions:
        return np.zeros((0, 0)), np.zeros((1, 1))
    on_level, scalars = (
        np.array([getattr(each, name) for each in (*positions, linear.mean)])
        for name in ("fields", "scalars")
    )
    gram, chosen = scalars @ scalars.T, linear.hyperparameters
    for prior, variance, part in zip(
        chosen.priors, chosen.variances, state.level.slices, strict=True
    ):
        gram += prior.energy(on_level[:, part]) / variance
    # Orthonormal in the prior's norm, without those that only repeat others.
    norms = np.sqrt(np.maximum(np.diag(gram)[:-1], math.ulp(0)))
    sizes, axes = np.linalg.eigh(gram[:-1, :-1] / np.outer(norms, norms))
    kept = sizes > math.sqrt(np.finfo(float).eps) * sizes[-1]
    mix = linalg.block_diag((axes[:, kept] / np.sqrt(sizes[kept])).T / norms, 1)
    weights = linear.weights.copy()
    for index in (index for each in instruments for index in each.members):
        weights[jacobian.parts[index]] = 0
    if reduced(jacobian.comm, weights.sum()):
        rows = np.array([*map(linear.problem.predicted, positions), -linear.residual])
        gram += reduced(jacobian.comm, (rows * weights) @ rows.T)
    changes = [coordinates.change(state.level, each) for each in positions]
    return mix[:-1, :-1] @ changes, mix @ gram @ mix.T
