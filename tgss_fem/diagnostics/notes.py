"""All notes on a finished run, and whether its intervals can be relied on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from tgss_fem.bayes.fit import MOST_REVISIONS
from tgss_fem.bayes.goodness_of_fit import FAILING_RATIO, GROSS_ERROR, Finding, NoiseSummary
from tgss_fem.bayes.posterior import ERROR_OF_ERROR, Posterior
from tgss_fem.bayes.state import Phase
from tgss_fem.diagnostics import features, noise, reliability, wrong_input
from tgss_fem.diagnostics.wording import CHAIN, NAMED, UNRELIABLE, joined
from tgss_fem.fem.observations import Observations
from tgss_fem.iteration.loop import Result
from tgss_fem.iteration.settings import PUBLISHED
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.model import Model
from tgss_fem.physics.operator import DataLinearization
from tgss_fem.unknowns.scalars import Scalar, listed_scalars
from tgss_fem.unknowns.shapes import FieldBlock, Shaped
from tgss_fem.unknowns.vector import Unknowns, Values

_REFINE = "Refine the mesh (twice the cells, or refine = 1 in a problem file)"


@dataclass(frozen=True, eq=False)
class Finished:
    """A run at its result.

    Attributes:
        posterior: None if there is none.
        noises: Empty unless the result is the posterior's own mode.
    """

    model: Model
    data: Sequence[Observations]
    at: DataLinearization
    result: Result
    posterior: Posterior | None
    noises: Sequence[NoiseSummary]


def diagnosis(run: Finished) -> tuple[bool, list[str]]:
    """Whether the intervals are reliable, and the notes. Collective."""
    model, posterior, scalars = run.model, run.posterior, listed_scalars(run.model.unknowns)
    notes: list[str] = []
    reasons: list[str] = []
    coarse = False
    if posterior is not None and run.noises:
        notes, reasons, coarse = _of_fit(run, posterior, scalars)
    elif posterior is not None:
        reasons += reliability.of_scalars(posterior, scalars)
    notes += _bounded_scalars(run, scalars)
    for block in model.unknowns:
        if isinstance(block, FieldBlock):
            sd = None
            if posterior is not None and block.prior == "smooth":
                sd = posterior.scales[model.unknowns.entries[block.name]]
            model.unknowns.assign(run.at.values)
            notes += features.notes(model, block, run.at.values[block.name], sd, coarse)
    notes += of_failure(run.result)
    options = [balance.matrix.solver.options for balance in model.physics.balances]
    if unused := [key for key in options[0].given if not any(key in each.used for each in options)]:
        notes.append(f"PETSc did not use these petsc_options: {', '.join(unused)}.")
    has_intervals = any(getattr(b, "prior", "smooth") == "smooth" for b in model.unknowns)
    start = UNRELIABLE if has_intervals else "The result is doubtful: "
    return not reasons, [*notes, *(start + reason for reason in reasons)]


def _of_fit(
    run: Finished, posterior: Posterior, scalars: Sequence[Scalar]
) -> tuple[list[str], list[str], bool]:
    """The notes and the reasons, and whether the mesh is too coarse."""

    def describe(index: int, which: Array) -> list[str]:
        return run.data[index].described(run.model.nodes, which, NAMED)

    held, notes = (
        held_by_bounds(run.model.unknowns, run.at.values),
        [*noise.of_outliers(posterior, describe, run.model.level)],
    )
    contradicted = reliability.contradicted_priors(posterior, scalars)
    # Beside a tiny σ every error is large, and neither the mesh nor the model is to blame.
    dominant = list(noise.of_dominant_readings(posterior, describe))
    noises = [replace(each, finding=Finding.NONE) if dominant else each for each in run.noises]
    own = [each for each in noises if run.model.series[each.experiments[0]].is_data]
    of_fit, reasons = of_posterior(posterior, own, run.result, scalars, held, contradicted)
    reasons += noise.of_stated([each.key for each in run.model.series], noises[len(own) :])
    of_mesh, gross = ([], []) if dominant else _of_discretisation(posterior, noises)
    notes += dominant + of_fit + of_mesh
    # The score test needs a free mode, a marginal likelihood and a prior that the data accept.
    free = posterior.state.phase is Phase.AT_MODE and not (held or posterior.model.edges)
    # It cannot follow log det K along a ridge of constants and fields, which feigns faults.
    ridge = len(posterior.model.profiled) and run.result.converged
    if free and not (ridge or contradicted or dominant):
        notes += wrong_input.notes(run.model, run.at, posterior, run.noises)
    return notes, reasons + gross, bool(dominant or of_mesh or gross)


def of_posterior(
    posterior: Posterior,
    noises: Sequence[NoiseSummary],
    result: Result,
    scalars: Sequence[Scalar],
    held: Sequence[str],
    contradicted: Sequence[str],
) -> tuple[list[str], list[str]]:
    """The notes that need no PDE, and the reasons why the intervals are unreliable.

    Args:
        held: The bounds that some unknown has reached.
        contradicted: How the data contradict each stated `sd` that they reject.
    """
    state, reasons, notes = posterior.state, [], list(noise.of_correlation(posterior, noises))
    unresolved = state.resolution.falls_short(posterior.linear)
    if state.phase in (Phase.AT_MODE, Phase.STUCK):
        cause = _cause(posterior, held, bool(contradicted), unresolved)
        notes += noise.of_misfit(posterior, noises, cause)
    if state.phase is Phase.STUCK:
        reasons.append(
            "the search got stuck short of the most probable result. Give a better `initial`, or "
            "none."
        )
    elif state.phase is not Phase.AT_MODE:
        return notes, ["the run is not finished."]
    elif result.stop_reason is StopReason.STALLED or (
        # A larger σ makes honest intervals of an excess, but not if a bound or a fixed σ stays.
        not result.converged and any(n.excess > 1 and (held or not n.rejected) for n in noises)
    ):
        reasons.append("they assume that the model explains the data, and it does not.")
    reasons += noise.of_ignored_correlation(posterior, noises)
    if result.converged:
        reasons += noise.of_shared_errors(posterior)
    if contradicted:
        reasons.append(
            f"the data contradict what was stated: {joined(contradicted)}. Check those values, and "
            "the model; if they were guesses, widen the `sd`."
        )
    if contradicted and not state.level.supports:
        notes.append(
            f"Where an `sd` pulls against the data, the posterior may be far from normal. {CHAIN}"
        )
    if unresolved:
        notes.append(
            "The data show finer detail than the solver can afford to follow, so the result is "
            "smoother than they allow, and its intervals may be too narrow at fine features."
        )
    if state.revisions >= MOST_REVISIONS:
        reasons.append(
            "the outliers, the correlation and the discretisation error did not settle. Look at "
            'the residuals, and try outliers = "keep" or correlation = "none".'
        )
    reasons += reliability.of_scalars(posterior, scalars)
    reasons += reliability.of_confounded_fields(posterior)
    if result.converged:
        reasons += reliability.of_unseen_fields(posterior)
    if not (held or contradicted):
        coarse = any(each.finding is Finding.DISCRETISATION for each in noises)
        reasons += reliability.of_rough_fields(posterior, coarse)
    return notes, reasons


def of_failure(result: Result) -> list[str]:
    """An unguarded step may fail anywhere, so a solver's advice on the equation does not apply."""
    if not (failure := result.failure):
        return []
    unguarded = result.settings.method in PUBLISHED
    return [f"The last step failed: {failure.partition('; ')[0] if unguarded else failure}."]


def _cause(
    posterior: Posterior, held: Sequence[str], contradicted: bool, unresolved: bool
) -> str | None:
    """What the run shows to keep a fit from its data, if anything."""
    if held:
        return f"A bound holds the fit back: loosen {' or '.join(held)}, or else check the model"
    if contradicted:
        return "A stated `sd` holds the fit back: widen it, or else check the model"
    if unresolved:
        return "The solver left that much unfitted"
    if posterior.state.level.supports and posterior.linear.parameters < 1:
        return (
            "The data hardly depend on the unknowns at their present values, so the search got "
            "stuck: give a better `initial` or none, or else check the model"
        )
    return None


def _of_discretisation(
    posterior: Posterior, noises: Sequence[NoiseSummary]
) -> tuple[list[str], list[str]]:
    """A note if the result leans on the correction, or a reason if it cannot be trusted to."""
    state, scales = posterior.state, posterior.scales
    if state.phase not in (Phase.AT_MODE, Phase.STUCK):
        return [], []
    share = state.likelihood.error_share or 0.0
    left = any(
        each.finding is Finding.DISCRETISATION and each.scatter > FAILING_RATIO for each in noises
    )
    size = max(share, left) * max(each.mesh_error / each.used for each in noises)
    moves = (share * posterior.discretisation.change[scales > 0] / scales[scales > 0]) ** 2
    total, count = reduced(state.level.comm, [moves.sum(), len(moves)])
    effect, telling = math.sqrt(total / max(count, 1)), 1 / (2 * ERROR_OF_ERROR)
    if shares := [n.share * n.mesh_error / n.signal for n in noises if n.is_unresolved]:
        return [], [
            f"the discretisation error is up to {max(shares):.0%} of the data, which is too much "
            f"to correct. {_REFINE}."
        ]
    if size > GROSS_ERROR and (left or effect > telling):
        return [], [
            f"the discretisation error is {size:.0f} times sigma, and its correction is at best "
            f"good to {ERROR_OF_ERROR:.0%}. {_REFINE}."
        ]
    # What is left of an error above σ roughens the prior, and then hides in wider intervals.
    if effect > (1 if size > 1 else telling):
        return [
            f"The discretisation error is {size:.2g} times sigma. It was corrected, which moved "
            f"the result by {effect:.2g} standard deviations. {_REFINE} for a result that does not "
            "lean on that correction."
        ], []
    return [], []


def _reached(block: Shaped, values: Array) -> Iterator[tuple[str, Array]]:
    """Each bound as the user would write it, and which of the values that are sought lie on it. A
    positive unknown never reaches 0.
    """
    for end in ("lower", "upper"):
        if np.isfinite(block.coordinates(bound := getattr(block, end))):
            yield (
                f"{block.key}.{end} = {bound:g}",
                np.isclose(values, bound, 1e-9, 0) & block.sought,
            )


def held_by_bounds(unknowns: Unknowns[Shaped], values: Values) -> list[str]:
    """The bounds that some value has reached."""
    return [
        bound
        for block in unknowns
        for bound, which in _reached(block, values[block.name])
        if block.comm.allreduce(bool(which.any()), MPI.LOR)
    ]


def _bounded_scalars(run: Finished, scalars: Sequence[Scalar]) -> Iterator[str]:
    blocks = dict.fromkeys(each.block for each in scalars)
    reached = run.model.nodes.comm.bcast(
        {block.name: list(_reached(block, run.at.values[block.name])) for block in blocks}
    )
    for each in scalars:
        for bound, which in reached[each.block.name]:
            if which[each.index]:
                yield (
                    f"{each.label} is held by its bound {bound}. The data ask for more room, and "
                    "other unknowns may be making up for it."
                )
