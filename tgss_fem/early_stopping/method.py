"""A method that regularises by stopping, in an inner product that suits the problem's unknowns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tgss_fem.bayes.forward import Field, Scalars
from tgss_fem.early_stopping.coarse import CoarseLevel
from tgss_fem.early_stopping.levenberg_marquardt import LevenbergMarquardt
from tgss_fem.early_stopping.remedies import FIRST_LENGTH
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.methods import Method, compose
from tgss_fem.iteration.multilevel import CoarseToFine
from tgss_fem.iteration.relay import Relay
from tgss_fem.iteration.settings import Settings
from tgss_fem.iteration.spaces import Space
from tgss_fem.iteration.steps import Step
from tgss_fem.iteration.stopping import AtNoiseLevel
from tgss_fem.iteration.tgss import Remedies
from tgss_fem.linalg.sparse import vector
from tgss_fem.parallel import reduced
from tgss_fem.physics.operator import DataLinearization
from tgss_fem.physics.scales import response
from tgss_fem.unknowns.shapes import FieldBlock, Shaped
from tgss_fem.unknowns.spaces import ProductSpace, SobolevSpace

# An iteration that regularises by stopping has no prior, so it keeps within this many sd.
_SD_AS_BOUND = 3.0
# Many stripes can fit the scalars before a field imitates them; gradient steps would only slow.
_SCALARS_LEAD = 10.0
# A scalar that the data barely feel is still given no more than this many scales.
_MOST_FREEDOM = 10.0


def own_space(block: Shaped, stops_early: bool, smooth: bool = False) -> Space:
    """With a prior, `smoothing_length` is the prior's. With `smooth`, it has a default."""
    if stops_early and isinstance(block, FieldBlock) and (block.smoothing_length or smooth):
        length = block.smoothing_length or FIRST_LENGTH * float(block.support.grid.extent.max())
        return SobolevSpace(block.laplacian, length)
    return Space(vector(block.comm, block.weights))


def joined_space(spaces: Sequence[Space]) -> Space:
    return spaces[0] if len(spaces) == 1 else ProductSpace(spaces, [1.0] * len(spaces))


def balanced(
    equation: Equation,
    at: DataLinearization,
    scales: Mapping[str, float],
    spaces: Mapping[str, Space],
    prior: Scalars,
    settings: Settings,
) -> Equation:
    """The equation for several unknowns. A field's norm is its root mean square over its scale. A
    scalar weighs so little that the data feel it as much as any field, or more, so that an
    iteration fits it early. Beside a field, its `sd` becomes a bound.
    """
    blocks = list(at.operator.physics.unknowns)
    felt = {b.name: response(at, b)[0] * scales[b.name] for b in blocks}
    fields = [felt[block.name] for block in blocks if block.shape == "field"]
    most, factors = max(fields or felt.values()), []
    lead = _SCALARS_LEAD if settings.method == "adaptive" else 1.0
    for block in blocks:
        share = 1.0 if block.shape == "field" or not most else felt[block.name] / most
        share /= 1.0 if block.shape == "field" else lead
        measure = float(reduced(block.comm, block.weights.sum()))
        factors.append((max(share, 1 / _MOST_FREEDOM) / scales[block.name]) ** 2 / measure)
    lower, upper = at.operator.physics.unknowns.bounds()
    if fields:
        own = slice(len(prior.entries))
        reach = _SD_AS_BOUND * prior.sd[own]
        lower[prior.entries] = np.maximum(lower[prior.entries], prior.mean[own] - reach)
        upper[prior.entries] = np.minimum(upper[prior.entries], prior.mean[own] + reach)
    domain = ProductSpace([spaces[block.name] for block in blocks], factors)
    return Equation(
        replace(at.operator, domain=domain), equation.data, equation.noise, lower, upper
    )


def stopping_method(
    settings: Settings,
    equation: Equation,
    start: Point,
    size: float,
    levels: Sequence[CoarseLevel],
    fields: Callable[[], Sequence[Field]] | None,
    count: Callable[[int], None],
    remedies: Remedies,
) -> Method:
    """The method of the settings. The adaptive one starts on the coarse `levels`, and where it is
    slow, Levenberg-Marquardt steps in the `fields` take over. With a user's own part it does
    neither.
    """
    method, relief = compose(settings, equation, start, size, remedies), None
    if settings.method != "adaptive" or settings.own:
        return method
    assert isinstance(method.step, Step)
    if fields is not None:
        assert isinstance(method.stopping, AtNoiseLevel)
        relief = LevenbergMarquardt(fields, start.z.array_r, method.stopping, count)
    if levels:
        method.step = CoarseToFine(levels, method.step, settings, size, relief)
    if relief is not None:
        method.step = Relay(method.step, relief)
    return method
