"""Noise that is correlated between neighbours: its estimate from residuals, and its whitening.

Two readings at the distance d have the covariance

    variance · (1 − nugget) · exp(−(d/length)^power),

which is fitted to the residuals' correlogram, as in geostatistics. Maximum likelihood would be
ruled by the finest scales, where blurred noise has next to no power and the kernel's form is a
guess. What limits an inversion is the power at the coarse scales, and that is the correlogram's
integral.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # it loads its slow parts when they are first used
from scipy import special

from tgss_fem.bayes.likelihood.whitening import Whitening
from tgss_fem.bayes.tolerances import DENSE, NEGLIGIBLE, SIGNIFICANCE, Stream
from tgss_fem.linalg.hashing import uniform
from tgss_fem.linalg.neighbours import Neighbours
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.parallel import Array, chunks, reduced

# Pairs are taken around so many readings, which gives a correlation to 0.03.
_ANCHORS = 1_000
# Each reading is conditioned on those of so many neighbours that come before it.
_CONDITIONED = 24
# Noise is told from signal by its scale. If a fit with k parameters leaves signal, that correlates
# over about 0.7 n/k of the n readings; noise must do so over less than this many times n/k.
_SCALE_SEPARATION = 0.5


@dataclass(frozen=True)
class Correlation:
    """The covariance above, with the variance in units of σ².

    Attributes:
        inflation: The variance of a mean of many readings, over that for independent ones.
    """

    variance: float
    nugget: float
    length: float
    power: float
    inflation: float

    def at(self, distances: Array) -> Array:
        """The correlation of two different readings."""
        return (1 - self.nugget) * np.exp(-((distances / self.length) ** self.power))

    def is_like(self, other: "Correlation") -> bool:
        """Whether the σ of a reading, and that of a mean of many, differ by a negligible share."""
        ratio = self.variance / other.variance
        return all(map(is_about_1, (ratio, ratio * self.inflation / other.inflation)))

    def spares(self, variance: float) -> bool:
        """Whether its independent part alone has this variance. If that is the stated one, the rest
        is no noise of the instrument's.
        """
        return is_about_1(self.nugget * self.variance / variance) and self.variance > variance


def is_about_1(variance: float) -> bool:
    """Whether this factor on a variance changes σ by a negligible share."""
    return abs(math.log(variance)) < 2 * math.log1p(NEGLIGIBLE)


class Correlogram:
    """Pairs of neighbours around a fixed sample of one experiment's sensors. Collective."""

    def __init__(self, neighbours: Neighbours) -> None:
        self.neighbours, self._anchors = neighbours, neighbours.sample(_ANCHORS)

    @cached_property
    def _near(self) -> Callable[[Array], Array]:
        return self.neighbours.around(self._anchors, 2)

    @cached_property
    def _far(self) -> tuple[Callable[[Array], Array], Array]:
        """The neighbours of each anchor, up to a tenth of all sensors, and their distances."""
        near = self.neighbours
        around = near.around(self._anchors, min(2 * DENSE, near.count // 10))
        squares = sum((around(x) - x[self._anchors, None]) ** 2 for x in near.positions.T)
        return around, np.sqrt(squares)

    def nearest(self, residuals: Array, rate: float = SIGNIFICANCE) -> float:
        """The correlation of nearest neighbours; 0 unless it is significant and matters."""
        own = residuals[self._anchors]
        products = own * self._near(residuals).sum(axis=1) / 2
        sums = [products.sum(), products @ products, own @ own]
        total, spread, square = reduced(self.neighbours.comm, sums)
        # Neighbours are mostly mutual, so each product may come twice.
        significant = total > -special.ndtri(rate) * math.sqrt(2 * spread)
        return float(total / square) if significant and total > NEGLIGIBLE * square else 0.0

    def reach(self) -> float:
        """The distance up to which the pairs are about complete."""
        return float(np.median(np.concatenate(self.neighbours.comm.allgather(self._far[1][:, -1]))))

    def sums(self, residuals: Array, edges: Array) -> Array:
        """For each bin of distance: its pairs, their distances and their squared differences,
        each summed and divided by the number of anchors.
        """
        around, distances = self._far
        squares = (around(residuals) - residuals[self._anchors, None]) ** 2
        bins, count = np.searchsorted(edges, distances.ravel()), len(edges)
        rows = [np.bincount(bins, w, count + 1)[:count] for w in (None, distances.ravel())]
        rows.append(np.bincount(bins, squares.ravel(), count + 1)[:count])
        comm = self.neighbours.comm
        return reduced(comm, rows) / comm.allreduce(len(self._anchors))


def correlated_noise(
    correlograms: Sequence[Correlogram], residuals: Sequence[Array], parameters: float
) -> Correlation | None:
    """The correlation of one instrument's noise, from its residuals in units of σ.

    None if they are independent, or if their pattern is not that of noise. Noise is alike in all
    places, its correlation fades without changing sign, and it does so well within the distance
    that the fit, with its effective number of `parameters`, resolves.
    """
    pairs = [p for p in zip(correlograms, residuals, strict=True) if p[0].neighbours.count >= DENSE]
    if not pairs or not (nearest := np.mean([each.nearest(r) for each, r in pairs])):
        return None
    # Signs are blind to a misfit that is large in a few places. For Gaussian noise, the mean of
    # their products is 2/π times the arcsine of the correlation.
    of_signs = np.mean([np.sin(np.pi / 2 * each.nearest(np.sign(r), 1)) for each, r in pairs])
    if of_signs < nearest / 2:
        return None
    resolved = sum(each.neighbours.count for each in correlograms) / max(parameters, 1)
    edges = np.linspace(0, min(each.reach() for each, _ in pairs), 41)[1:]
    sums = np.mean([each.sums(r, edges) for each, r in pairs], axis=0)
    counts, distances, squares = sums[:, sums[0] > 0]
    if len(counts) < 4:  # the parameters of the variogram
        return None
    distances, variogram = distances / counts, squares / (2 * counts)
    sill, share, length, power = _fitted_variogram(distances, variogram, counts)
    volume = float(counts @ np.exp(-((distances / length) ** power)))
    # The fit has removed the share volume/resolved of the correlated part's variance.
    square = np.mean([reduced(e.neighbours.comm, r @ r) / e.neighbours.count for e, r in pairs])
    surplus = (square - sill) / (share * sill) + volume / resolved
    fades = length * math.log(1 / NEGLIGIBLE) ** (1 / power) < edges[-1] / 2
    separate = volume < _SCALE_SEPARATION * resolved and abs(surplus) < _SCALE_SEPARATION
    if not (fades and separate and share * volume > 2 * NEGLIGIBLE):
        return None
    # Some nugget keeps the whitening from amplifying what the model gets wrong within a cell.
    share = min(share, 1 - NEGLIGIBLE / 2)
    return Correlation(sill, 1 - share, length, power, 1 + share * volume)


def _fitted_variogram(distances: Array, values: Array, counts: Array) -> list[float]:
    """Sill, share, length and power of sill·(1 − share·exp(−(d/length)^power)), by least squares.

    It is fitted again within three lengths, as a smooth misfit does not change it there.
    """
    unit, far = values.max(), distances[-1]

    def errors(p: Array, near: Array) -> Array:
        model = p[0] * (1 - p[1] * np.exp(-((distances / (far * p[2])) ** p[3])))
        return np.asarray((model - values / unit) * np.sqrt(counts / distances) * near)

    rise = distances[np.argmax(values >= (values.min() + unit) / 2)] / far
    found, near = np.array([1, 0.5, rise, 1.5]), np.ones(len(values), dtype=bool)
    bounds = [0, 1e-6, distances[0] / far / 4, 1], [np.inf, 1, 2, 2]
    for _ in range(2):
        found = scipy.optimize.least_squares(errors, found, bounds=bounds, args=(near,)).x
        near = distances <= max(3 * far * found[2], distances[3])
    return (found * [unit, 1, far, 1]).tolist()


def vecchia(
    correlation: Correlation, sensors: Neighbours, places: Array, kept: Array, keys: Array
) -> Whitening:
    """The whitening of values with variance 1, by Vecchia's approximation: in a random order, each
    is replaced by its error of prediction from the nearest earlier ones.

    Args:
        places: Those of the sensors among this rank's rows.
        kept, keys: For each of those rows, whether it is a datum, and its key.
    """
    comm, first = sensors.comm, sensors.comm.exscan(len(kept)) or 0
    order = np.where(kept[places], uniform(sensors.keys, Stream.ORDERING), np.inf)
    columns = np.repeat(first + np.arange(len(kept))[:, None], _CONDITIONED + 1, axis=1)
    weights, roots = np.zeros(columns.shape), np.zeros(len(kept))
    weights[:, 0], end = kept, 1.0
    # The later half of the sensors seeks neighbours among all, and so on among the earlier half.
    while end > 0:
        members = np.flatnonzero(order < end)
        among = Neighbours(comm, sensors.positions[members], sensors.keys[members])
        end = end / 2 if among.count > _CONDITIONED else 0
        later = np.flatnonzero(order[members] >= end)
        for part in chunks(max(comm.allgather(len(later)))):
            own, rows = later[part], places[members[later[part]]]
            around = among.around(own, _CONDITIONED)
            offsets = np.stack([around(x) - x[own, None] for x in among.positions.T], axis=-1)
            earlier = around(order[members]) < order[members[own], None]
            coefficients, variances = _kriging(correlation, offsets, earlier)
            used = slice(1, 1 + earlier.shape[1])
            columns[rows, used] = around(first + places[members])
            weights[rows, used], roots[rows] = -coefficients, variances**-0.5
    return Whitening.of(Sparse.from_rows(comm, columns, weights, len(kept)).mat, roots, keys)


def _kriging(correlation: Correlation, offsets: Array, used: Array) -> tuple[Array, Array]:
    """For each point, the best weights on the neighbours that are `used`, and the variance left."""
    squares = np.sum(offsets**2, axis=2)
    between = squares[:, None] + squares[:, :, None] - 2 * offsets @ offsets.transpose(0, 2, 1)
    matrices = correlation.at(np.sqrt(np.abs(between))) * (used[:, None] & used[:, :, None])
    matrices[:, *np.diag_indices(used.shape[1])] = 1
    loads = correlation.at(np.sqrt(squares)) * used
    coefficients = np.linalg.solve(matrices, loads[..., None])[..., 0]
    return coefficients, 1 - np.sum(coefficients * loads, axis=1)
