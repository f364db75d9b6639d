"""The known source or boundary value whose change would do most for the fit."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from tgss_fem.bayes.goodness_of_fit import NoiseSummary
from tgss_fem.bayes.likelihood.readings import Sigma
from tgss_fem.bayes.likelihood.series import SeriesNeighbours
from tgss_fem.bayes.posterior import Posterior
from tgss_fem.bayes.score_test import ScoreTest, score_test
from tgss_fem.bayes.tolerances import DENSE, NEGLIGIBLE, PRIOR_MISFIT
from tgss_fem.diagnostics.wording import NAMED
from tgss_fem.parallel import Array, bounding_box, reduced
from tgss_fem.physics.model import Model, Suspect
from tgss_fem.physics.operator import DataLinearization

# A fault is named if the data show it by this many standard deviations. That is far beyond chance,
# as a true field need not look like a draw from its prior.
_DEVIATIONS = 5.0


def notes(
    model: Model, at: DataLinearization, posterior: Posterior, noises: Sequence[NoiseSummary]
) -> Iterator[str]:
    """By a score test of each, for the first few experiments."""
    fields = posterior.model.coordinates.fields
    signal = posterior.linear.field_parameters.sum() + sum(n.pattern * n.count for n in noises)
    # A fault that is not there may seem to explain part of the fields' energy, and of any pattern.
    least = math.sqrt(_DEVIATIONS**2 + PRIOR_MISFIT * signal)

    def shown(
        posterior: Posterior, index: int, noise: NoiseSummary, suspect: Suspect
    ) -> tuple[float, float]:
        """By how many standard deviations the data show a fault that matters, and its size."""
        term, late = np.zeros(len(at.value.array_r)), isinstance(suspect, _LateStart)
        term[at.operator.parts[index]] = (
            suspect.change if late else at.sensors[index].observe(suspect.change)
        )
        test = _with_volume(posterior, score_test(posterior.model, posterior.state, term))
        # With no field to imitate a fault, the data alone can speak, also for a wrong sign.
        size, sd = test.estimate(0.0, 0.5 if fields else 1 / NEGLIGIBLE)
        deviations = abs(size) / sd * (abs(size) > 2 * NEGLIGIBLE**2)
        deviations /= 1 if noise.rejected else math.sqrt(noise.excess)
        if not fields and (noise.rejected or noise.sigma == Sigma.UNKNOWN):
            deviations = _studentised(deviations, noise.freedom)
        return deviations, size

    # Only the data that the fields leave over can speak for anything else.
    telling = [n for n in noises if not fields or (n.count >= DENSE and 2 * n.freedom >= n.count)]
    best, accused = least, None
    for index, noise in [(index, n) for n in telling for index in n.experiments][:NAMED]:
        model.unknowns.assign(at.values)
        series = posterior.state.likelihood.experiments[index].series
        values = at.value.array_r[at.operator.parts[index]]
        late = [_late_start(series, values, model.series[index].key)] if series else []
        for suspect in (*model.suspects(index, at.states[index]), *late):
            if (deviations := shown(posterior, index, noise, suspect)[0]) > best:
                best, accused = deviations, (index, noise, suspect)
    if accused is None:
        return
    if posterior.state.anchor is not None:
        # With precise data, an old J misses part of what the fields can imitate.
        posterior = Posterior(posterior.model, posterior.state.relinearised())
    (deviations, size), suspect = shown(posterior, *accused), accused[2]
    if deviations > least and isinstance(suspect, _LateStart):
        yield (
            f"The data would be explained much better if {suspect.key} began "
            f"{'later' if size > 0 else 'earlier'} than their t = 0, by roughly "
            f"{abs(size) * suspect.unit:.1g} ({deviations:.0f} standard deviations). "
            f"{suspect.remedy}."
        )
    elif deviations > least:
        yield (
            f"The data would be explained much better if {suspect.key} "
            f"{suspect.fault.format(size * suspect.unit)} ({deviations:.0f} standard deviations), "
            "so the result may be making up for a fault there. Check it, or have it estimated: "
            f"{suspect.remedy}."
        )


class _LateStart(Suspect):
    """Its `change` is that of the readings, and its `unit` a time."""


def _late_start(series: SeriesNeighbours, values: Array, key: str) -> _LateStart:
    """A delay changes the model's values by −du/dt, which successive ones show. Its unit is the
    time in which the steepest of them would cross their range.
    """
    # A response is nearly straight in log t where it is steepest in t.
    logs = np.log(np.where(series.times > 0, series.times, np.nan))
    run = np.nan_to_num(series.changes(logs))
    rise = np.nan_to_num(series.changes(values)) * (run > 0)
    for each in (rise, run):  # over the steps before and after
        each[series.order[:-1]] += each[series.order[1:]]
    slopes = np.divide(rise, run * series.times, np.zeros(len(run)), where=run > 0)
    low, high = bounding_box(series.comm, np.column_stack([values, np.abs(slopes)]))
    unit = (high[0] - low[0]) / (high[1] or 1)
    remedy = "Check its `start`, and the loggers' clocks and time zones"
    return _LateStart(key, -unit * slopes, "", remedy, float(unit))


def _studentised(deviations: float, freedom: float) -> float:
    """A σ from the same residual holds the fault too, which can then show by √freedom at most.

    Against what is left without it, the fault follows Student's t. Returns the normal deviate that
    is as rare.
    """
    if freedom < 2 or not deviations:
        return deviations
    left = max(freedom - deviations**2, 2 * NEGLIGIBLE**2 * freedom)
    t = deviations * math.sqrt((freedom - 1) / left)
    return min(t, float(-special.ndtri(special.stdtr(freedom - 1, -t))))


def _with_volume(posterior: Posterior, test: ScoreTest) -> ScoreTest:
    """Less the slope of log det K, which the score leaves out.

    The data's response to a logarithmic field grows with the field. So a fault that lets it rise
    by δ costs about δ for each parameter. Twice that is taken off, as it is only an estimate.
    """
    cost, fields = 0.0, posterior.model.coordinates.fields
    for field, parameters in zip(fields, posterior.linear.field_parameters, strict=True):
        if field.logarithmic:
            grid = field.laplacian.grid
            total, measure = reduced(
                grid.comm, [grid.mass @ test.change[field.entries], grid.mass.sum()]
            )
            cost -= 2 * parameters * total / measure
    low, high = sorted([0.0, test.score])
    return replace(test, score=min(max(test.score - cost, low), high))
