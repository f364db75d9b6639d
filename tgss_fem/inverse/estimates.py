"""The value of each unknown with its 95 % interval."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tgss_fem.bayes.posterior import Posterior, quantile
from tgss_fem.bayes.priors.matern import Matern
from tgss_fem.bayes.priors.scaled import unscaled
from tgss_fem.parallel import Array, bounding_box, reduced
from tgss_fem.physics.statement import Vector
from tgss_fem.quoting import printable
from tgss_fem.unknowns.sensors import SensorsBlock
from tgss_fem.unknowns.shapes import Shaped, ZonesBlock
from tgss_fem.unknowns.vector import Unknowns, Values


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """What was found for one unknown, or for a quantity.

    For a constant or a single zone, `value`, `sd`, `low` and `high` are numbers, or arrays if it is
    a vector. For a field and for zones as a whole they are Functions, and for sensors arrays. All
    but `value` are None where there is no interval.

    Attributes:
        shape: "constant", "zones", "field" or "sensors".
        value: The most probable one; with no prior, that of the iterate at which the run stopped.
        sd: The standard deviation.
        low, high: The ends of the 95 % credible interval. For a positive unknown it is taken in
            the logarithm, and `sd` is `value` times the logarithm's standard deviation.
        zones: The estimate of each zone; that of a fixed one has sd = 0.
        truth: The exact value, if it was given.
        relative_error: Against the truth, in L².
        prior: For a field, its `kind` and what the data chose of it; see docs/results.md.
        components: For a vector b, the estimates of "b_0", "b_1" and so on, which hold `zones` and
            `prior`.
        positions: For the shape "sensors", the coordinates that go with each value.
        unit: The label that the problem gives it.
        limit, probability: For a quantity with a limit, that and the probability of exceeding it.
        median: That of a Markov chain's states, if the interval is from those.
        samples: How many the interval comes from; None if it is from a linearisation.
        range: The least and the greatest value, if there are several.
    """

    shape: str
    value: Any
    sd: Any = None
    low: Any = None
    high: Any = None
    zones: Mapping[str, "Estimate"] = field(default_factory=dict)
    truth: Any = field(default=None, repr=False)
    relative_error: float | None = None
    prior: Mapping[str, Any] | None = None
    components: Mapping[str, "Estimate"] = field(default_factory=dict, repr=False)
    positions: Array | None = field(default=None, repr=False)
    unit: str | None = None
    limit: float | None = None
    probability: float | None = None
    median: Any = None
    samples: int | None = None
    range: tuple[float, float] | None = None

    @property
    def text(self) -> str:
        """It in one line. Unlike its Functions, that is the same on all ranks."""
        unit = f" {printable(self.unit, 30)}" if self.unit else ""
        if self.components:
            return "; ".join(f"{name}: {each.text}" for name, each in self.components.items())
        if self.range is not None:
            text = f"{self.shape} from {self.range[0]:.4g} to {self.range[1]:.4g}{unit}"
            text += ", with intervals" if self.low is not None else ", with no intervals"
        elif not self.sd:
            text = f"{self.value:.4g}{unit}, {'fixed' if self.sd == 0 else 'with no interval'}"
        else:
            digits = int(np.clip(2 + np.log10(abs(self.value) / self.sd + 1), 4, 12))
            value, low, high = (f"{x:.{digits}g}" for x in (self.value, self.low, self.high))
            text = f"{value} ± {self.sd:.2g}{unit} (95 %: {low} to {high})"
        if self.limit is not None and self.probability is not None:
            text += f"; above {self.limit:g} with a probability of {self.probability:.2g}"
        error = self.relative_error
        return text if error is None else f"{text}; relative error {error:.3g}"

    def __repr__(self) -> str:
        return f"Estimate({self.text})"


def relative_error(block: Shaped, values: Array) -> float | None:
    """‖p − truth‖/‖truth‖, or the plain distance if the truth is zero."""
    return _joint_error([block], {block.name: values})


def _joint_error(blocks: Sequence[Shaped], values: Values) -> float | None:
    squares = np.zeros(2)
    for block in blocks:
        if block.truth is None:
            return None
        for index, part in enumerate((values[block.name] - block.truth, block.truth)):
            squares[index] += np.einsum("i,i,i", part, part, block.weights)
    error, size = reduced(blocks[0].comm, squares)
    return math.sqrt(error / (size or 1.0))


def estimates(
    unknowns: Unknowns[Shaped], values: Values, posterior: Posterior | None, wanted: Collection[str]
) -> dict[str, Estimate]:
    """Those of the `wanted` unknowns have an interval."""
    found = {}
    for block in unknowns:
        half_widths, deviations = None, 1.0
        if posterior is not None and block.name in wanted:
            half_widths = posterior.half_widths[:, unknowns.entries[block.name]] * block.sought
            deviations = quantile(posterior.noise_freedom)
        found[block.name] = _estimate(block, values[block.name], half_widths, deviations)
    return found


def _estimate(
    block: Shaped, values: Array, half_widths: Array | None, deviations: float
) -> Estimate:
    arrays = {"value": values}
    if half_widths is not None:
        sds, moves = half_widths.mean(axis=0) / deviations, half_widths * [[-1], [1]]
        with np.errstate(over="ignore"):
            ends = values * np.exp(moves) if block.logarithmic else values + moves
        low, high = (block.with_known(np.clip(end, block.lower, block.upper)) for end in ends)
        arrays |= {"sd": sds * (values if block.logarithmic else 1), "low": low, "high": high}
    return estimate_from(block, arrays)


def estimate_from(block: Shaped, arrays: dict[str, Array]) -> Estimate:
    """From this rank's entries of some of an estimate's attributes, by their names."""
    values = arrays["value"]
    if block.truth is not None:
        arrays["truth"] = block.truth
    suffixes = {"value": "", "truth": "_true"}
    parts = {
        key: block.presented(a, block.name + suffixes.get(key, f"_{key}"))
        for key, a in arrays.items()
    }
    estimate = Estimate(shape=block.shape, relative_error=relative_error(block, values), **parts)
    estimate = replace(estimate, unit=block.unit)
    if block.shape != "constant":
        (least,), (most,) = bounding_box(block.comm, values[:, None])
        estimate = replace(estimate, range=(float(least), float(most)))
    if isinstance(block, SensorsBlock):
        return replace(estimate, positions=block.positions[:, list(block.nodes.axes)])
    if not isinstance(block, ZonesBlock):
        return estimate
    whole: dict[str, Any] = block.comm.bcast(arrays)
    zones = {
        name: Estimate(
            shape="constant", unit=block.unit, **{key: a[i].item() for key, a in whole.items()}
        )
        for i, name in enumerate(block.names)
    }
    return replace(estimate, zones=zones)


def with_vectors(
    found: Mapping[str, Estimate], vectors: Iterable[Vector], values: Values
) -> dict[str, Estimate]:
    """The estimates with those of each vector's components joined into one."""
    result = dict(found)
    for vector in vectors:
        parts = {block.name: result.pop(block.name) for block in vector.components}
        fields = {
            key: vector.joined(own)
            for key in ("value", "sd", "low", "high", "truth")
            if (own := [getattr(part, key) for part in parts.values()])[0] is not None
        }
        shape, error = vector.components[0].shape, _joint_error(vector.components, values)
        result[vector.name] = Estimate(
            shape=shape,
            relative_error=error,
            components=parts,
            unit=vector.components[0].unit,
            **fields,
        )
    return result


def by_component(found: Mapping[str, Estimate]) -> dict[str, Estimate]:
    """The estimates with each vector's components in its place."""
    return {
        name: part
        for key, each in found.items()
        for name, part in (each.components or {key: each}).items()
    }


def prior_summary(posterior: Posterior, number: int) -> dict[str, Any]:
    """What the data chose of one field's prior."""
    field, chosen = posterior.model.coordinates.fields[number], posterior.state.hyperparameters
    grid, prior = field.laplacian.grid, unscaled(chosen.priors[number])
    total, measure = reduced(
        grid.comm, [grid.mass @ posterior.centre[field.entries], grid.mass.sum()]
    )
    found: dict[str, Any] = {
        "background": math.exp(total / measure) if field.logarithmic else float(total / measure),
        "parameters": float(posterior.linear.field_parameters[number]),
    }
    if not field.sharp:
        found |= {"logarithmic": field.logarithmic, "sd": math.sqrt(chosen.variances[number])}
    if field.given:
        found["kind"] = "penalty" if field.has_sparse_precision else "covariance"
    elif isinstance(prior, Matern) and not field.sharp:
        found |= {"length": prior.length, "smoothness": prior.smoothness}
        if np.ndim(field.stretch):
            found["lengths"] = np.multiply(field.stretch, prior.length).tolist()
    return found
