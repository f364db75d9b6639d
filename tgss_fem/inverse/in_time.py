"""What a result says of time: its states at any times, and its error in time."""

from collections.abc import Iterator, Mapping
from numbers import Integral

from petsc4py import PETSc

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from tgss_fem.bayes.tolerances import NEGLIGIBLE
from tgss_fem.errors import InputError, SolveError
from tgss_fem.inverse.quantities import operator_of
from tgss_fem.inverse.result import Fit
from tgss_fem.inverse.run import Run
from tgss_fem.parallel import Array
from tgss_fem.physics import time_error
from tgss_fem.physics.model import Model
from tgss_fem.physics.operator import DataLinearization
from tgss_fem.physics.series import Series
from tgss_fem.physics.transient.declarations import finite_times
from tgss_fem.unknowns.vector import Values


def states(
    model: Model, values: Values, given: ArrayLike, index: int
) -> Iterator[dolfinx.fem.Function]:
    count = len(model.problem.experiments)
    if not (isinstance(index, Integral) and 0 <= int(index) < count):
        raise InputError(f"experiment is {index!r}; give a number from 0 to {count - 1}")
    wanted = finite_times(given, "times")
    (state,) = model.physics.at(values, [index], [wanted])
    return model.functions(state, wanted)


def errors(
    run: Run, x: PETSc.Vec, at: DataLinearization, fits: Mapping[Series, Fit], notes: list[str]
) -> dict[Series, time_error.TimeError]:
    """Those of the transient series. One that is not small is added to the `notes`."""
    model, found = run.model, {}
    groups = [(model.series, at)]
    try:
        if held := [
            each for each in model.measured if each.holdout and each.data.times is not None
        ]:
            groups.append((held, operator_of(model, at.operator.domain, held).linearize(x)))
        for series, point in groups:
            for index, each in enumerate(series):
                if each.data.times is not None:
                    found[each] = time_error.summary(point, index, _sigmas(each, fits[each]))
    except SolveError as error:
        notes.append(f"The error in time could not be estimated: {error}.")
    for each, own in found.items():
        if (own.over_sigma or 0) > NEGLIGIBLE:
            notes.append(
                f"{each.key}: with {own.count:,} {own.method}, the error in time is still "
                f"{own.over_sigma:.2g} σ, which the intervals do not allow for. "
                + (
                    "Give the result as `initial` and run again, as the scheme is chosen there."
                    if run.stops_early
                    else "Fit a shorter time, or state a larger sigma."
                )
            )
    return found


def _sigmas(series: Series, fit: Fit) -> Array | None:
    """As the run used them."""
    if not fit.sigma:
        return None
    if series.data.sigma is None or not fit.sigma_stated:
        return np.full(len(series.data.values), fit.sigma)
    return series.data.sigma * fit.sigma / fit.sigma_stated
