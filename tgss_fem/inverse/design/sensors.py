"""The next sensors for a quantity or for an unknown."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from numbers import Integral
from typing import Any

import dolfinx
import numpy as np

from tgss_fem.activity import activity
from tgss_fem.bayes.design import Goal, Greedy, OfEntries, OfQuantity
from tgss_fem.bayes.posterior import ERROR_OF_ERROR, Posterior, quantile
from tgss_fem.errors import InputError
from tgss_fem.inverse.design.candidates import Instrument, located
from tgss_fem.inverse.design.planning import has_no_data, planned
from tgss_fem.inverse.identity import entry_keys
from tgss_fem.inverse.named_posterior import check_counts
from tgss_fem.inverse.quantities import QuantityMap, QuantityPosterior, operator_of, prediction_of
from tgss_fem.inverse.report import reconstruction
from tgss_fem.inverse.result import Fit, Reconstruction
from tgss_fem.inverse.run import Run
from tgss_fem.inverse.statistics import discretisation_error
from tgss_fem.iteration.settings import Settings
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.model import Model
from tgss_fem.physics.problems import AnyProblem
from tgss_fem.physics.quantities.compiling import (
    Compiled,
    Compiler,
    equation_index,
    no_such_quantity,
)
from tgss_fem.physics.quantities.declaration import Quantity
from tgss_fem.unknowns.building import check_number
from tgss_fem.unknowns.shapes import Shaped

_NEEDS_PRIOR = "a design needs the default method, with the smooth prior on every field"
_AS_CALIBRATED = (
    "A new sensor is taken to be calibrated, although the experiment's gain or bias is unknown. If "
    "it shares that error, it will help less than is expected here."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """The next sensors, in the order in which they were chosen.

    Attributes:
        goal: What they are for, in words.
        points: Shape (count, d), on all ranks.
        sd: The goal's standard deviation now. For an unknown on the mesh it is the root mean square
            over the body, of the logarithm if the unknown is positive.
        sds: That which is expected after each new sensor.
        candidates: This rank's points.
        worth: For each, the share of the goal's variance that a first sensor there would remove.
        map: That as a Function, if the candidates are the nodes.
        notes: What the user should know before trusting it.
    """

    goal: str
    points: Array
    sd: float
    sds: Array
    candidates: Array = field(repr=False)
    worth: Array = field(repr=False)
    map: "dolfinx.fem.Function | None" = field(repr=False)
    notes: tuple[str, ...] = ()


def design(
    subject: Reconstruction | AnyProblem,
    quantity: Any = None,
    count: int = 1,
    *,
    candidates: Any = None,
    experiment: str | int | Sequence[str | int] = 1,
    sigma: float | None = None,
) -> Design:
    """Choose new sensors of u, one after another, each to narrow an interval most. Collective.

    Args:
        subject: A result; or a problem, which is inverted first. If its `Measurements` have no
            values yet, or it has none, the design is for the unknowns' `initial` and `sd`.
        quantity: A `Quantity`, a form, or the name of one of the problem's quantities or unknowns.
            By default the first field, or else the first unknown.
        candidates: Points (n, d), the same on all ranks. By default the nodes of the mesh.
        experiment: The experiment or scenario in which a new sensor is read, or a list of them.
        sigma: The noise of a new sensor. By default that of the experiment.
    """
    return Designer(subject, quantity, count, candidates, experiment, sigma).design()


class Designer:
    """It checks all input before it inverts.

    Attributes:
        result: That of the data so far, once it is known; None if there are no data.
    """

    def __init__(
        self,
        subject: Reconstruction | AnyProblem,
        quantity: Any,
        count: int,
        candidates: Any,
        experiment: Any,
        sigma: float | None,
        settings: Settings | None = None,
    ) -> None:
        check_counts(1, count=count)
        if sigma is not None:
            check_number("sigma", sigma)
            if sigma <= 0:
                raise InputError(f"sigma is {sigma!r}; give a number > 0")
        self.result, self._run, self._notes = None, None, list[str]()
        if isinstance(subject, Reconstruction):
            self._posterior, self.model = _posterior_of(subject)
            self.result = subject
        elif hasattr(subject, "experiments") and has_no_data(subject):
            run, self._posterior, self._notes = planned(subject, sigma)
            self.model = run.model
        else:
            self._run = Run(subject, settings or Settings())
            if self._run.stops_early or any(each.prior != "smooth" for each in self._run.fields):
                raise InputError(_NEEDS_PRIOR)
            self.model = self._run.model
        self._problem = subject.problem if isinstance(subject, Reconstruction) else subject
        self._count, self._sigma, self._data = int(count), sigma, located(self.model, candidates)
        self._name, self._wanted = _wanted(self.model, quantity)
        listed = (
            [experiment] if isinstance(experiment, str | Integral) else list(experiment) or [None]
        )
        self._equations = [equation_index(self.model.problem, e, "experiment") for e in listed]
        if self._count > self._data.count:
            raise InputError(
                f"count is {count:,}, but there are only {self._data.count:,} candidates"
            )

    @activity("choosing sensors")
    def design(self) -> Design:
        if self._run is not None:
            self._run.loop.run()
            self.result = reconstruction(self._run)
            self._posterior = _posterior_of(self.result)[0]
        if self.result is not None and not (
            self.result.converged and self.result.intervals == "reliable"
        ):
            self._notes.append(
                "The intervals from the data so far cannot be trusted, and so neither can the "
                "expected ones. The notes of the inversion say why."
            )
        if self.result is not None and self.result.mcmc is not None:
            self._notes.append(
                "A design rests on Laplace's approximation, and not on the chain. Where their "
                "intervals differ, the expected ones are rough."
            )
        model, data, (goal, sd) = self.model, self._data, self._goal()
        if not goal.variance > 0:
            raise InputError(f"{self._name} does not depend on the unknowns, so no sensor can help")
        choices = list(
            islice(Greedy(self._posterior, goal, *self._readings(), data.keys), self._count)
        )
        comm = model.nodes.comm
        points = [
            comm.bcast(data.points[c.index] if c.rank == comm.rank else None, c.rank)
            for c in choices
        ]
        worth = choices[0].worth
        return Design(
            goal=self._name,
            points=np.array(points),
            sd=sd,
            sds=sd * np.sqrt([each.left for each in choices]),
            candidates=data.points,
            worth=worth,
            map=model.nodes.function(worth, "worth") if data.located is None else None,
            notes=tuple(self._notes),
        )

    def _goal(self) -> tuple[Goal, float]:
        """With its standard deviation, as a result gives it."""
        posterior, model, wanted = self._posterior, self.model, self._wanted
        if isinstance(wanted, Compiled):
            of = QuantityMap(model, posterior.model.equation.domain, [wanted])
            found = QuantityPosterior(posterior, of).distribution
            return OfQuantity(found.covariances, float(found.variances[0])), found.marginals[0].sd
        weights = np.zeros(len(posterior.centre))
        weights[model.unknowns.entries[wanted.name]] = wanted.weights * wanted.sought
        weights /= reduced(wanted.comm, weights.sum())
        sds = posterior.half_widths.mean(axis=0) / quantile(posterior.noise_freedom)
        keys = entry_keys(model, [each.data for each in model.series])["domain"]
        return OfEntries(posterior, weights, keys), math.sqrt(
            reduced(wanted.comm, weights @ sds**2)
        )

    def _readings(self) -> tuple[Any, Array]:
        """What the candidates would read, and the variances of its noise. Beside a point source,
        the discretisation error adds to those.
        """
        model, series, noises = self.model, [], []
        for index in self._equations:
            instrument = Instrument.like(model, self._problem, index, self._sigma, self._fit(index))
            if not instrument.is_calibrated and _AS_CALIBRATED not in self._notes:
                self._notes.append(_AS_CALIBRATED)
            series += (own := instrument.series(model, self._data))
            noises += [(instrument.sigma, instrument.share)] * len(own)
        operator = operator_of(model, self._posterior.model.equation.domain, series)
        prediction, shape = (
            prediction_of(self._posterior, operator),
            (len(series), len(self._data.keys)),
        )
        sigmas, shares = np.transpose(noises)[:, :, None]
        sds = np.hypot(sigmas, shares * (prediction.values.reshape(shape) + model.level))
        prediction.estimate_error(partial(discretisation_error, model, series), sds.ravel())
        return prediction, sds**2 + (ERROR_OF_ERROR * prediction.error.reshape(shape)) ** 2

    def _fit(self, index: int) -> Fit | None:
        fits = self.result.fits if self.result else [None]
        return fits[index if index < len(fits) else 0]


def _posterior_of(result: Reconstruction) -> tuple[Posterior, Model]:
    if result.posterior is None or not result.posterior.is_joint:
        raise InputError(_NEEDS_PRIOR)
    posterior, *_, model, _ = result.posterior.parts()
    return posterior, model


def _wanted(model: Model, given: Any) -> tuple[str, Compiled | Shaped]:
    """What to call the goal, and the goal."""
    unknowns = model.unknowns
    if given is None:
        block = min(unknowns, key=lambda each: each.shape != "field")
    elif not isinstance(given, str):
        return "the quantity", Compiler(model.statement)(given, "quantity")
    elif given in model.quantities:
        return given, model.quantities[given]
    elif given in unknowns:
        block = unknowns[given]
    else:
        raise InputError(no_such_quantity(given, [*model.quantities, *unknowns.entries]))
    if block.shape == "constant":
        return block.name, Compiler(model.statement)(Quantity(value=block.name), block.key)
    return "log " * block.logarithmic + block.name, block
