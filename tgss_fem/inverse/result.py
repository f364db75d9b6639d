"""What an inversion found."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import dolfinx
from numpy.typing import ArrayLike

from tgss_fem.bayes.mcmc.mixing import Mixing
from tgss_fem.inverse.estimates import Estimate, by_component
from tgss_fem.inverse.named_posterior import NamedPosterior
from tgss_fem.inverse.summary import summary
from tgss_fem.iteration.loop import Record
from tgss_fem.iteration.messages import excess, stop_message
from tgss_fem.iteration.settings import Settings
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import Array
from tgss_fem.physics.problems import AnyProblem
from tgss_fem.physics.time_error import TimeError


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """How well one experiment is fitted.

    Attributes:
        measurements, missing, dropped: How many were used, had no value and lay outside the mesh.
        rms_misfit: The root mean square of model − measurement.
        sigma: The root mean square of the noise's standard deviation, as it was used.
        misfit_over_noise: The root mean square of (model − measurement)/σ; about 1 for a good fit.
        residual: model − measurement, averaged around each node; 0 where nothing was measured.
        sensors: This rank's point measurements as a record array with the fields index (in the
            input), x, y, z, measured, model, residual, sigma, outlier and quantity (the column of
            the values, where they have several), and time in a series; None if the data were a
            Function on the mesh.
        outliers: How many of the measurements were left out of the fit and of these figures.
        sigma_stated, sigma_from_data: The σ that was given, and the one that the data show.
        correlation_factor: How many neighbouring measurements are worth one independent one.
        rounding: The step to which the data are rounded, or 0.
        mesh_error: The root mean square of the discretisation error in the data, as estimated.
        total_inflow: What the sources, points and given fluxes put in.
        source: The source, as its mean around each node, if there is one.
        points: The positions (n, 3) of each point source, at the result.
        name: The experiment's, if it has one.
        holdout: It was not fitted, and the model's values are a prediction.
        relative_error: If so, the prediction's, with the data counted from a uniform ambient value.
        coverage: And the share of the data within their 95 % predictive intervals, if there are
            any.
    """

    measurements: int
    missing: int
    dropped: int
    rms_misfit: float
    sigma: float | None
    sigma_estimated: bool
    misfit_over_noise: float | None
    residual: dolfinx.fem.Function = field(repr=False)
    sensors: Array | None = field(repr=False)
    total_inflow: float | None = None
    outliers: int = 0
    sigma_stated: float | None = None
    sigma_from_data: float | None = None
    correlation_factor: float = 1.0
    rounding: float = 0.0
    mesh_error: float | None = None
    source: "dolfinx.fem.Function | None" = field(default=None, repr=False)
    points: tuple[Array, ...] = field(default=(), repr=False)
    name: str | None = None
    holdout: bool = False
    relative_error: float | None = None
    coverage: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Reconstruction:
    """The result of an inversion. docs/results.md describes the quantities.

    Attributes:
        unknowns: The estimate of each, from the iterate that met the stopping rule, or else the
            best one.
        c: c at the nodes, whatever its shape, and also where it was known. None for a
            `FormProblem` with no unknown of that name.
        u: The state of each experiment, at its last time if it is transient.
        times, time_errors: For each, its readings' distinct times and their error in time; None
            if it is steady.
        sensitivity: How strongly the data respond to the first unknown field at each node, from 0
            to 1; zero if there is no field.
        fits: One for each experiment.
        other_fits: One for each total and each unknown's `observed`, by keys such as
            "experiment[1].total[1]".
        constant: The constant that fits best, if that was the start.
        constant_fits: That constant already explains the data.
        notes: What the user should know before trusting c.
        intervals: "reliable", "unreliable" or "none". If they are unreliable, a note says why.
        posterior: What the intervals come from, or None if there are none.
        quantities: The estimate of each of the problem's.
        log_evidence: The logarithm of the data's marginal likelihood; None without a smooth prior
            on every field.
        mcmc: How well the Markov chain has mixed, if the intervals are from one.
    """

    c: dolfinx.fem.Function
    u: tuple[dolfinx.fem.Function, ...]
    sensitivity: dolfinx.fem.Function
    truth: "dolfinx.fem.Function | None"
    fits: tuple[Fit, ...]
    stop_reason: StopReason
    iterations: int
    best_iteration: int
    pde_solves: int
    report_solves: int
    seconds: float
    residual_norm: float
    noise_norm: float
    relative_error: float | None
    constant: float | None
    constant_fits: bool
    notes: tuple[str, ...]
    history: tuple[Record, ...] = field(repr=False)
    problem: AnyProblem = field(repr=False)
    settings: Settings
    unknowns: Mapping[str, Estimate] = field(default_factory=dict)
    intervals: str = "none"
    other_fits: Mapping[str, Fit] = field(default_factory=dict)
    posterior: NamedPosterior | None = field(default=None, repr=False)
    quantities: Mapping[str, Estimate] = field(default_factory=dict)
    log_evidence: float | None = None
    mcmc: Mixing | None = None

    times: tuple[Array | None, ...] = field(default=(), repr=False)
    time_errors: tuple[TimeError | None, ...] = ()
    _u_at: Callable[[ArrayLike, int], Iterator[dolfinx.fem.Function]] | None = field(
        default=None, repr=False
    )

    def u_at(self, times: ArrayLike, experiment: int = 0) -> Iterator[dolfinx.fem.Function]:
        """The state of one experiment, counted from 0, at each of some times. Collective."""
        assert self._u_at is not None
        return self._u_at(times, experiment)

    @property
    def converged(self) -> bool:
        return self.stop_reason is StopReason.DISCREPANCY

    @property
    def excess(self) -> float | None:
        """The misfit over the noise, if a run that regularises by stopping ended well above 1."""
        priors = [(each.prior or {}).get("kind") for each in by_component(self.unknowns).values()]
        count = sum(fit.measurements for fit in self.fits)
        return excess(self.residual_norm, self.noise_norm, count) if "none" in priors else None

    @property
    def message(self) -> str:
        """How the run ended and, unless all is well, what to do about it."""
        return stop_message(self.stop_reason, self.settings, self.excess)

    def __repr__(self) -> str:
        heading = (
            f"Reconstruction by {self.settings.method}: {self.iterations} iterations, "
            f"{self.pde_solves} PDE solves, {self.seconds:.2f} s"
        )
        return summary(
            heading,
            self.message,
            [*self.unknowns.items(), *self.quantities.items()],
            self.intervals,
            self.notes,
        )
