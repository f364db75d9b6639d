"""Notes on the noise: what the likelihood allowed for, and why a residual is what it is."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tgss_fem.bayes.goodness_of_fit import Finding, NoiseSummary
from tgss_fem.bayes.likelihood.outliers import stuck_values
from tgss_fem.bayes.likelihood.readings import LEAST_OF_STATED, Sigma
from tgss_fem.bayes.posterior import Posterior
from tgss_fem.bayes.tolerances import DENSE, NEGLIGIBLE
from tgss_fem.diagnostics.wording import NAMED, of_experiments, spanned
from tgss_fem.parallel import Array, reduced

type Describe = Callable[[int, Array], list[str]]
"""What messages call the first few of some readings of an experiment. Collective."""


def _named(posterior: Posterior, indices: Iterable[int]) -> str:
    return of_experiments(posterior.state.likelihood.experiments[i].experiment for i in indices)


def of_outliers(posterior: Posterior, describe: Describe, level: float) -> Iterator[str]:
    """Readings are counted from `level`."""
    likelihood = posterior.state.likelihood
    comm, experiments = likelihood.covariance.comm, likelihood.experiments
    masks = [likelihood.covariance.outliers[each.entries] for each in experiments]
    counts = reduced(comm, [mask.sum() for mask in masks]).astype(int)
    if len(which := np.flatnonzero(counts)):
        places, stuck = [], set()
        for index in which[:NAMED]:
            each, mask = experiments[index], masks[index]
            places += describe(index, mask)
            stuck |= set(each.values[mask & stuck_values(each.neighbours, each.values)] + level)
        levels = " or ".join(f"{v:g}" for v in sorted(set().union(*comm.allgather(stuck))))
        cause = f"Many read exactly {levels}, as a saturated or dead sensor does. " * bool(levels)
        total = f"{counts.sum():,} outliers were" if counts.sum() > 1 else "1 outlier was"
        yield (
            f"{_named(posterior, which)}: {total} left out: {'; '.join(places[:NAMED])}"
            f"{', …' * bool(counts.sum() > NAMED)}. {cause}"
            'To fit every value, set outliers = "keep".'
        )


def of_dominant_readings(posterior: Posterior, describe: Describe) -> Iterator[str]:
    """A few readings whose σ lets them outweigh all others."""
    for index, each in enumerate(posterior.state.likelihood.experiments):
        (usual,) = each.neighbours.quantiles(each.sigmas, [0.5])
        # A small σ is natural where the reading is small too.
        (size,) = each.neighbours.quantiles(np.abs(each.values), [0.5])
        heavy = each.sigmas * size < NEGLIGIBLE**2 * usual * np.minimum(np.abs(each.values), size)
        if 0 < each.comm.allreduce(int(heavy.sum())) <= NAMED:
            yield (
                f"{_named(posterior, [index])}: the sigma of {'; '.join(describe(index, heavy))} "
                "is under a hundredth of the usual one, so that reading decides the result, and "
                "narrows its intervals. If it is not that precise, give its true sigma."
            )
            return


def of_correlation(posterior: Posterior, noises: Sequence[NoiseSummary]) -> Iterator[str]:
    likelihood = posterior.state.likelihood
    each = enumerate(
        likelihood.covariance.correlations[e.instrument] for e in likelihood.experiments
    )
    factors = {index: found.inflation for index, found in each if found}
    timed = {i: factors.pop(i) for i in list(factors) if likelihood.experiments[i].series}
    yield from _of_serial_correlation(timed, noises)
    if factors:
        yield (
            f"{_named(posterior, factors)}: the noise is correlated between neighbouring "
            "measurements, as after smoothing or coarse rounding: about "
            f"{spanned(factors.values(), 2)} of them are worth one independent one. That was "
            "allowed for."
        )


def _of_serial_correlation(
    factors: dict[int, float], noises: Sequence[NoiseSummary]
) -> Iterator[str]:
    """Where the run fails for a misfit, `of_misfit` speaks."""
    own = [n for n in noises if n.experiments[0] in factors and n.finding is not Finding.PATTERN]
    # A few white readings often seem slightly alike, which is not worth a note.
    if not (own := [each for each in own if factors[each.experiments[0]] > 2]):
        return
    which = of_experiments(index for each in own for index in each.experiments)
    worth = spanned((float(f"{factors[each.experiments[0]]:.2g}") for each in own), 6)
    effect = f"about {worth} readings are worth one independent one"
    shares = [
        n.shape.size / n.signal
        for n in own
        if n.shape and n.shape.lasts and n.sigma == Sigma.UNKNOWN
    ]
    if max(shares, default=0) > NEGLIGIBLE:
        yield (
            f"{which}: the model does not fit closely, as a slow residual of {max(shares):.0%} of "
            f"the data is left. It was taken for noise, of which {effect}. Compare each series "
            "with its fit: if the model lacks something, the values are only effective ones."
        )
    else:
        yield (
            f"{which}: the residuals are correlated, as when a sensor drifts or the model lacks a "
            f"little: {effect}. That was allowed for, and widens the intervals."
        )


def of_ignored_correlation(posterior: Posterior, noises: Sequence[NoiseSummary]) -> Iterator[str]:
    """A reason why the intervals are unreliable."""
    experiments = posterior.state.likelihood.experiments
    found = {
        index: each.shape.successive
        for each in noises
        for index in each.experiments
        if each.shape and each.shape.successive and experiments[index].independent
    }
    if found:
        yield (
            f"successive residuals correlate by {spanned(found.values(), 2)} "
            f"({of_experiments(found)}), which makes them too narrow. Remove "
            'correlation = "none" to have that allowed for.'
        )


def of_shared_errors(posterior: Posterior) -> Iterator[str]:
    """A reason why the intervals are unreliable: what all pixels of a frame share, beyond what the
    likelihood allows for, would more than double the error of a mean over them.
    """
    likelihood, found = posterior.state.likelihood, []
    if not any(each.series for each in likelihood.experiments):
        return
    parts = likelihood.covariance.whitened(likelihood.residual(posterior.state.point))
    for index, (each, own) in enumerate(zip(likelihood.experiments, parts, strict=True)):
        allowed = getattr(likelihood.covariance.correlations[each.instrument], "across", 1)
        if each.series and each.series.shared(own) > 2**2 * allowed:
            found.append(index)
    if found:
        yield (
            f"in {of_experiments(found)}, all sensors err alike at the same time. Check how the "
            "loads change in time. If a camera flickers, subtract the change of a spot of constant "
            "temperature from each frame."
        )


def of_misfit(
    posterior: Posterior, noises: Sequence[NoiseSummary], cause: str | None
) -> Iterator[str]:
    """One note for each finding. `cause` keeps the fit from the data, and has its remedy."""
    if any(each.finding is Finding.PATTERN for each in noises):
        # An excess in data that are too few to show a pattern most likely has the same cause.
        noises = [
            replace(n, finding=Finding.PATTERN)
            if n.finding is Finding.LARGER and n.count < DENSE
            else n
            for n in noises
        ]
    for finding in Finding:
        own = [each for each in noises if each.finding is finding]
        if own and finding is not Finding.NONE:
            experiments = [index for each in own for index in each.experiments]
            text = _explained(posterior, own, _sizes(posterior, own), cause)
            if finding is Finding.PATTERN and not cause:
                text += _local_minimum(own, noises)
            yield f"{_named(posterior, experiments)}: {text}"


def of_stated(keys: Sequence[str], noises: Sequence[NoiseSummary]) -> Iterator[str]:
    """Totals and direct observations that the result misses. Their σ is used as stated, so no
    interval allows for that. `keys` names each series.
    """
    for each in noises:
        if each.finding in (Finding.LARGER, Finding.PATTERN, Finding.DISCRETISATION):
            key = keys[each.experiments[0]]
            sign = " and its sign (a flow out of the body is positive)" * (".total[" in key)
            yield (
                f"{key} scatters about the result by {each.scatter:.2g} times its sigma, so it "
                f"disagrees with the other data or with the model. Check its units{sign}, and "
                "its sigma."
            )


def _sizes(posterior: Posterior, noises: Sequence[NoiseSummary]) -> str:
    experiments, ratios = posterior.state.likelihood.experiments, spanned(n.scatter for n in noises)
    sigmas, varied = [experiments[each.experiments[0]].typical_sigma for each in noises], 0
    for each, sigma in zip(noises, sigmas, strict=True):
        varied += sum(
            not np.allclose(experiments[i].sigmas, sigma, NEGLIGIBLE, 0) for i in each.experiments
        )
    if experiments[0].comm.allreduce(varied):
        return f"the data scatter by {ratios} times the given sigma of each reading"
    sizes = spanned(each.scatter * sigma for each, sigma in zip(noises, sigmas, strict=True))
    if any(each.sigma == Sigma.UNKNOWN for each in noises):
        return f"the data scatter by {sizes}"
    return f"the data scatter by {sizes}, {ratios} times the given sigma of {spanned(sigmas)}"


def _explained(
    posterior: Posterior, noises: Sequence[NoiseSummary], sizes: str, cause: str | None
) -> str:
    readings = [posterior.state.likelihood.experiments[each.experiments[0]] for each in noises]
    replaced = [each.rejected or each.sigma == Sigma.UNKNOWN for each in noises]
    used = "The data's own sigma was used" if any(replaced) else "The given one was kept"
    used += " for some of them" * (any(replaced) and not all(replaced))
    match noises[0].finding:
        case Finding.SMALLER if not any(replaced):
            return (
                f"sigma is too large: {sizes}. {used}; the true one would give narrower intervals."
            )
        case Finding.SMALLER if any(n.scatter < (1 - NEGLIGIBLE) * n.used for n in noises):
            return (
                f"sigma is too large: {sizes}. The sigma that was used is kept above the rounding "
                f"and above {LEAST_OF_STATED:g} times the given one, so the result shows less "
                "than the data hold. Correct sigma, or leave it out."
            )
        case Finding.SMALLER:
            return f"sigma is too large: {sizes}. {used}."
        case Finding.ROUNDING:
            steps = spanned(each.rounding for each in readings)
            return f"{sizes}, as they are rounded to steps of {steps}. That was allowed for."
        case Finding.DISCRETISATION:
            errors = spanned((each.mesh_error / each.scatter for each in noises), 2)
            return (
                f"{sizes}. The discretisation error is {errors} times that scatter, and can "
                f"explain it. {used}. Refine the mesh; if the excess stays, sigma is too small."
            )
        case Finding.LARGER if cause:
            return f"{sizes}. {cause}."
        case Finding.LARGER if all(each.count >= DENSE for each in noises):
            return (
                f"sigma is too small: {sizes}, with no pattern. {used}; correct sigma, or leave "
                "it out."
            )
        case Finding.LARGER:
            return (
                f"sigma is too small, or the model lacks something: {sizes}, and are too few to "
                f"tell which. {used}. Check the sources, their signs and the boundary conditions; "
                "if they are right, give that sigma, or leave it out."
            )
    if all(each.shape and each.shape.successive > 1 / 2 for each in noises):
        return _of_series(posterior, noises, sizes, cause)
    advice = cause or (
        "No small change of the unknowns removes it, so either the model lacks something, or the "
        "search ended in a local minimum. Check the sources, the boundary conditions (a flux is "
        "positive inwards), the units, the zones, and that the data are not mirrored (an image's "
        "`origin`). If they are right, try another `initial`"
    )
    pattern = spanned((each.pattern for each in noises if each.pattern), 2)
    return f"the residual has a pattern (neighbours correlate by {pattern}), and {sizes}. {advice}."


def _of_series(
    posterior: Posterior, noises: Sequence[NoiseSummary], sizes: str, cause: str | None
) -> str:
    experiments = posterior.state.likelihood.experiments
    jitter = spanned(
        n.shape.jitter * experiments[n.experiments[0]].typical_sigma for n in noises if n.shape
    )
    advice = cause or (
        "Compare each series with its fit. Check the time of t = 0, the initial state, the rates "
        "and their signs, the boundaries and each sensor's zero (`bias`). A sensor at a point "
        "source, such as a pumped well, also reads losses that the model lacks: leave it out"
    )
    if not cause and any(each.sigma != Sigma.UNKNOWN for each in noises):
        advice += ". If the model is right and the sensors drift that much, leave sigma out"
    return (
        f"the model does not fit. The residual has a pattern: {sizes}, but by {jitter} "
        f"from one reading to the next. {advice}."
    )


def _local_minimum(missed: Sequence[NoiseSummary], noises: Sequence[NoiseSummary]) -> str:
    """Experiments that were given up for the sake of others are a sign of one."""
    if all(each.excess > 1 for each in noises):
        return ""
    return (
        " Other experiments do fit, which makes a local minimum likely if the equation has waves: "
        "fit the missed ones alone first, and start from that result."
    )
