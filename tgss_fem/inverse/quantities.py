"""A result's quantities, with their intervals if it has a posterior."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from tgss_fem.bayes.laplace.solvers import ROUNDING
from tgss_fem.bayes.posterior import Posterior
from tgss_fem.bayes.prediction import Prediction
from tgss_fem.bayes.quantities import Marginal, Quantities, Sampled
from tgss_fem.errors import SolveError
from tgss_fem.inverse.estimates import Estimate
from tgss_fem.inverse.statistics import discretisation_error
from tgss_fem.iteration.equation import Point
from tgss_fem.iteration.spaces import Space
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.model import Model
from tgss_fem.physics.operator import DataOperator
from tgss_fem.physics.quantities.compiling import Compiled, series_of
from tgss_fem.physics.series import Series


def operator_of(model: Model, domain: Space, series: Sequence[Series]) -> DataOperator:
    """x ↦ what the model gives for these series, unweighted."""
    channels = [each.channel(model.nodes, np.ones(len(each.data.keys))) for each in series]
    return DataOperator(domain, model.physics, channels)


def prediction_of(posterior: Posterior, operator: DataOperator) -> Prediction:
    return Prediction(posterior, operator, [part.stop - part.start for part in operator.parts])


class QuantityMap:
    """x ↦ some quantities, on all ranks. Collective."""

    def __init__(self, model: Model, domain: Space, quantities: Sequence[Compiled]) -> None:
        self.model, self.quantities = model, quantities
        self.series = series_of(model.statement, quantities)
        self.operator = operator_of(model, domain, self.series)
        self.reads_state = np.array([each.reads_state for each in quantities])
        own = np.concatenate([each.data.keys for each in self.series])
        self.sums = 1.0 * (np.arange(len(quantities))[:, None] == own)

    def summed(self, values: Array) -> Array:
        """From the operator's values."""
        # An undefined quantity must not spoil the others.
        return reduced(self.model.nodes.comm, np.where(self.sums, values, 0).sum(axis=1))

    def __call__(self, x: Array, wanted: Array | None = None) -> Array:
        """Within the bounds. Those that are not `wanted` may be left at 0, to save a solve."""
        unknowns = self.model.unknowns
        wanted = np.ones(len(self.quantities), dtype=bool) if wanted is None else wanted
        x = np.clip(x, *unknowns.bounds())
        if (wanted & self.reads_state).any():
            return self.summed(
                self.operator.linearize(self.operator.domain.vector(x)).value.array_r
            )
        unknowns.assign(unknowns.physical(x))
        nothing, values = np.zeros(self.model.dofs.owned), np.zeros(len(wanted))
        for index in np.flatnonzero(wanted).tolist():
            terms = self.quantities[index].terms
            values[index] = sum(sign * item.value(nothing) for _, sign, item in terms)
        return values


class QuantityPrediction:
    """Some quantities with their discretisation error, as the data have theirs. Collective.

    Attributes:
        values, at_anchor, gradients: As in `Quantities`.
    """

    def __init__(self, posterior: Posterior, of: QuantityMap) -> None:
        self.map, prediction = of, prediction_of(posterior, of.operator)
        self.gradients = gradients = prediction.gradients(of.sums)
        if of.reads_state.any():
            variances = np.diag(posterior.products(gradients, posterior.covariance(gradients)))
            sds = np.sqrt(np.where(variances > 0, variances, np.inf))[of.sums.argmax(axis=0)]
            prediction.estimate_error(partial(discretisation_error, of.model, of.series), sds)
            gradients.scalars[:, -1] = of.summed(prediction.error)
        self.values, self.at_anchor = of.summed(prediction.values), of.summed(prediction.at_anchor)
        self._plain = of.summed(prediction.point.linearization.value.array_r)

    def changes(self, x: Array, wanted: Array | None = None) -> Array:
        return self.map(x, wanted) - self._plain

    def at(self, x: Array, change_of_share: float) -> Array:
        return self.values + self.changes(x) + change_of_share * self.gradients.scalars[:, -1]


class QuantityPosterior(QuantityPrediction):
    """Their distribution under Laplace's approximation."""

    def __init__(self, posterior: Posterior, of: QuantityMap) -> None:
        super().__init__(posterior, of)
        # A bound that cuts a constant's interval is a kink in any formula of that constant.
        cut = _cut_by_bounds(posterior, of.model)
        smooth = np.array(
            [q.smooth and (q.reads_state or not q.unknowns & cut) for q in of.quantities]
        )
        self.distribution = Quantities(
            posterior,
            self.values,
            self.at_anchor,
            self.gradients,
            self.changes,
            smooth,
            smooth | of.reads_state,
        )

    def estimates(self) -> list[Estimate]:
        each = zip(self.map.quantities, self.values, self.distribution.marginals, strict=True)
        return [estimate_of(*parts) for parts in each]


def _cut_by_bounds(posterior: Posterior, model: Model) -> set[str]:
    (lower, upper), (below, above) = model.unknowns.bounds(), posterior.half_widths
    cut = (posterior.centre - below < lower) | (posterior.centre + above > upper)
    names = [block.name for block in model.unknowns if block.shape != "field"]
    return {n for n in names if model.nodes.comm.allreduce(cut[model.unknowns.entries[n]].sum())}


def values_of(model: Model, point: Point, domain: Space, notes: list[str]) -> dict[str, float]:
    """Those of the problem's quantities that have one. The `notes` name the others."""
    x, found = point.z.array_r, dict[str, float]()
    with suppress(SolveError):
        of = QuantityMap(model, domain, list(model.quantities.values()))
        if np.isfinite(values := of(x)).all():
            return dict(zip(model.quantities, values, strict=True))
    for name, each in model.quantities.items():
        try:
            if np.isfinite(value := QuantityMap(model, domain, [each])(x)[0]):
                found[name] = value
            else:
                notes.append(
                    f"{each.key} has no value, since its formula is undefined at the result."
                )
        except SolveError as error:
            notes.append(f"{each.key} has no value, since {error}.")
    return found


def estimate_of(quantity: Compiled, value: float, marginal: Marginal | None = None) -> Estimate:
    """An interval holds its own estimate, although most draws of an area may lie to one side."""
    limit, unit = quantity.declared.limit, quantity.declared.unit
    if marginal is None or np.isnan(marginal.ends).any():
        return Estimate(shape="constant", value=float(value), limit=limit, unit=unit)
    low, high = marginal.ends
    return Estimate(
        shape="constant",
        value=float(value),
        sd=marginal.sd * (marginal.sd > ROUNDING * abs(float(value))),
        low=float(min(low, value)),
        high=float(max(high, value)),
        limit=limit,
        probability=None if limit is None else marginal.probability(limit),
        samples=len(marginal.values) if isinstance(marginal, Sampled) else None,
        unit=unit,
    )
