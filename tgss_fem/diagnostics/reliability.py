"""Where Laplace's approximation fails, so that the intervals must not be quoted.

Each function yields reasons, with their remedies.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from tgss_fem.bayes.hyperprior import Hyperprior
from tgss_fem.bayes.objective import Objective
from tgss_fem.bayes.posterior import Posterior
from tgss_fem.bayes.priors.matern import Matern, MaternFamily
from tgss_fem.bayes.tolerances import NEGLIGIBLE, SIGNIFICANCE
from tgss_fem.diagnostics.wording import CHAIN, joined
from tgss_fem.parallel import Array, reduced
from tgss_fem.unknowns.scalars import Scalar

# An unknown is vague if its standard deviation is over this share of its size. Its interval then
# spans a factor of 7, across which F is far from linear.
_VAGUE = 0.5
# A field whose data could determine fewer parameters than this has its prior chosen from next to
# nothing. On random problems, its intervals then fail about half the time.
_FEW_PARAMETERS = 5.0
# The data hardly see a place where they leave this share of the prior's standard deviation.
_UNSEEN = 0.8


def of_scalars(posterior: Posterior, scalars: Sequence[Scalar]) -> Iterator[str]:
    """Constants and zones that are vague although no `sd` says so. They are tangled with other
    unknowns if knowing those would leave a negligible share of that.
    """
    if (index := posterior.state.unbounded) is not None and index >= len(scalars):
        yield (
            "the data set no limit to the level of the field "
            f"{posterior.model.coordinates.fields[index - len(scalars)].name}. Give it an `sd`, or "
            "add an experiment in which it has more effect."
        )
    coordinates, linear, scales = (
        posterior.model.coordinates,
        posterior.linear,
        posterior.scalar_scales,
    )
    tails = np.array([coordinates.of_scalars(tail) for tail in posterior.tails])
    scales = scales + tails.T @ tails
    sd, values = np.sqrt(np.diag(scales)), coordinates.of_scalars(posterior.centre)
    logarithmic = np.array([each.block.logarithmic for each in scalars], dtype=bool)
    # A linear unknown may well be zero, so its scale stands in for its size.
    sizes = np.where(logarithmic, 1.0, np.maximum(np.abs(values), coordinates.scalars.scale))
    vague = (sd > _VAGUE * sizes) & np.array(
        [each.block.sd is None for each in scalars], dtype=bool
    )
    unbounded = np.arange(len(scalars)) == posterior.state.unbounded
    if not (vague := vague | unbounded).any():
        return
    columns = linear.problem.columns[: len(scalars)] / coordinates.scalars.sd[:, None]
    tangled = reduced(coordinates.comm, columns**2 @ linear.weights) * (NEGLIGIBLE * sd) ** 2 > 1
    tangled |= unbounded
    linked = (scales**2 > NEGLIGIBLE * np.outer(sd, sd) ** 2) & np.outer(tangled, tangled)
    groups, alone = connected_components(linked)[1], []
    for group in dict.fromkeys(groups[vague]):
        labels = [each.label for each, own in zip(scalars, groups == group, strict=True) if own]
        if len(labels) == 1 and tangled[groups == group].all():
            labels += [f"the field {field.name}" for field in coordinates.fields]
        if len(labels) == 1:
            alone += labels
            continue
        yield (
            f"the data cannot tell {joined(labels)} apart, as a change of one is made up for by "
            "the rest. Make one of them known or give it an `sd`, or add an experiment that "
            f"separates them. {CHAIN}"
        )
    if alone:
        yield (
            f"the data say little about {joined(alone)}, so even the interval is rough. Give the "
            f"value or an `sd`, or measure where it has more effect. {CHAIN}"
        )


def contradicted_priors(posterior: Posterior, scalars: Sequence[Scalar]) -> list[str]:
    """A clause for each unknown whose stated `sd` the data reject."""
    return _contradicted_scalars(posterior, scalars) + _contradicted_fields(posterior)


def _contradicted_scalars(posterior: Posterior, scalars: Sequence[Scalar]) -> list[str]:
    """The constants and zones whose estimate is further from `initial` than their `sd` allows.

    Under the prior, the sum of the estimates' squared deviations is about χ², with as many degrees
    of freedom as the data determine.
    """
    blocks = [block for block in dict.fromkeys(each.block for each in scalars) if block.sd]
    found, variances = [], np.diag(posterior.linear.covariance)
    for block in blocks:
        own = [index for index, each in enumerate(scalars) if each.block is block]
        square = float(np.sum(posterior.state.position.scalars[own] ** 2))
        if square > special.chdtri(max(np.sum(1 - variances[own]), 1), SIGNIFICANCE / len(blocks)):
            mean = " in the mean" * (len(own) > 1)
            found.append(
                f"{block.name} lies {math.sqrt(square / len(own)):.2g} times its `sd` from its "
                f"`initial`{mean}"
            )
    return found


def _contradicted_fields(posterior: Posterior) -> list[str]:
    """The fields for which the marginal likelihood rejects the stated `sd` as far too small."""
    fields, state = posterior.model.coordinates.fields, posterior.state
    stated = [number for number, field in enumerate(fields) if field.sd and not field.sharp]
    if not stated:
        return []
    hyperprior = Hyperprior.of(state)
    high = hyperprior.high.copy()
    high[stated] = np.inf
    free = Objective(posterior.linear, replace(hyperprior, high=high)).minimised(finish=True)
    gain = Objective(posterior.linear, hyperprior).least - free.least
    ratios = np.sqrt(free.updated().variances / state.hyperparameters.variances)
    return [
        f"the data ask for {ratios[number]:.2g} times the `sd` that {fields[number].name} was given"
        for number in stated
        if gain > special.chdtri(len(stated), SIGNIFICANCE) and ratios[number] > 1 / _VAGUE
    ]


def _parameters(posterior: Posterior, variances: Array) -> float:
    """How many parameters of the fields the data would determine with these prior variances."""
    chosen = replace(posterior.state.hyperparameters, variances=variances)
    return float(posterior.linear.problem.solver.regression(chosen).counts[0].sum())


def of_confounded_fields(posterior: Posterior) -> Iterator[str]:
    """Two fields whose Jacobians span the same data. The marginal likelihood then gives all the
    variation to one of them, and is sure of it.

    Each gets the variance at which it alone would determine equally many parameters. If the two
    together then determine hardly more, they are confounded.
    """
    fields, variances = (
        posterior.model.coordinates.fields,
        posterior.state.hyperparameters.variances,
    )
    if len(fields) < 2:
        return
    wanted, alone, counts = max(posterior.linear.field_parameters.max(), _FEW_PARAMETERS), [], []
    for unit in np.eye(len(fields)):
        own = variances * np.maximum(unit, np.finfo(float).eps ** 2)
        for _ in range(4):  # the count grows about as the cube root of the variance
            own = own * np.clip(
                wanted / _parameters(posterior, own), NEGLIGIBLE, 1 / NEGLIGIBLE
            ) ** (3 * unit)
        alone.append(own)
        counts.append(_parameters(posterior, own))
    for a, b in permutations(range(len(fields)), 2):
        if a < b:
            more = _parameters(posterior, alone[a] + alone[b]) - max(counts[a], counts[b])
            if more < _VAGUE * min(counts[a], counts[b]):
                yield (
                    f"the data cannot tell the fields {fields[a].name} and {fields[b].name} apart, "
                    "as a change of one is made up for by the other. Add an experiment with "
                    "another source or boundary condition, or make one of them known or constant."
                )


def of_unseen_fields(posterior: Posterior) -> Iterator[str]:
    """Fields whose prior was chosen from a few parameters, and promises much where no sensor looks.

    A field that is truly uniform has few parameters too. So the test is what would be known of one
    that is vague beforehand.
    """
    state, linear = posterior.state, posterior.linear
    for number, support in enumerate(state.level.supports):
        field, parameters = support.field, linear.field_parameters[number]
        if parameters >= _FEW_PARAMETERS or field.sd or field.sharp:
            continue
        priors, variances = (
            list(state.hyperparameters.priors),
            state.hyperparameters.variances.copy(),
        )
        priors[number], variances[number] = MaternFamily(support)(), (_VAGUE * field.scale) ** 2
        chosen = replace(state.hyperparameters, priors=priors, variances=variances)
        left = linear.problem.solver.regression(chosen).variances()
        sds = state.level.prolonged(np.sqrt(np.maximum(left, 0)))[number]
        grid = field.laplacian.grid
        unseen = sds > np.maximum(
            _UNSEEN * _VAGUE * field.scale, posterior.half_widths[:, field.entries].mean(axis=0)
        )
        measure, whole = reduced(grid.comm, [grid.mass @ unseen, grid.mass.sum()])
        if measure > _VAGUE**2 * whole:
            yield (
                f"the data determine only about {parameters:.0f} parameters of how {field.name} "
                f"varies, and hardly see {measure / whole:.0%} of the domain. There its intervals "
                "are those of a prior that is a guess. Add sensors or experiments elsewhere, or "
                "give the field an `sd`."
            )


def of_rough_fields(posterior: Posterior, coarse: bool) -> Iterator[str]:
    """Fields that change from cell to cell. A true field seldom does; one that makes up for a wrong
    valley of L, or for errors of the data, has to. A `coarse` mesh is the likelier cause.
    """
    state, linear = posterior.state, posterior.linear
    jacobian, instruments = linear.problem.jacobian, state.likelihood.instruments
    # A diffusion has no phase to slip.
    waves = not jacobian.is_diffusive
    saturated = np.any(instruments @ (2 * linear.residual_freedom - linear.problem.counts) <= 0)
    for support, prior in zip(state.level.supports, state.hyperparameters.priors, strict=True):
        field, grid = support.field, support.field.laplacian.grid
        if not isinstance(prior, Matern) or field.length:
            continue
        mean = reduced(grid.comm, np.log(grid.mass).sum()) / grid.count
        cell = math.exp(mean / field.laplacian.dimension)
        rough = f"to fit the data, {field.name} has to change from cell to cell."
        if waves and saturated and not coarse and prior.length < cell:
            yield (
                f"{rough} A local minimum is a likely cause, above all with waves: try another "
                "`initial`, or fit a low frequency first and start from its result. If that ends "
                "alike, refine the mesh."
            )
        elif prior.correlation_range < cell:
            yield (
                f"{rough} Either it has features that the mesh cannot show, or it makes up for "
                "errors of the model or the data. Refine the mesh, or give a `smoothing_length`."
            )
