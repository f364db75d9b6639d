"""What an inversion found, and how far it can be trusted."""

from dataclasses import dataclass, field

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np

from tgss_fem.fem.fitting import Fitting
from tgss_fem.fem.model import Model
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import Observations
from tgss_fem.fem.problem import Problem
from tgss_fem.fem.reaction import ReactionLinearization
from tgss_fem.iteration.loop import Record
from tgss_fem.iteration.settings import Settings
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.linalg.hashing import standard_normal
from tgss_fem.parallel import Array, reduced

_PROBES = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """How well one experiment is fitted.

    Attributes:
        measurements, missing, dropped: How many were used, had no value and lay outside the mesh.
        rms_misfit: The root mean square of model − measurement.
        sigma: The root mean square of the noise's standard deviation, if known or estimated.
        misfit_over_noise: The root mean square of (model − measurement)/σ; about 1 for a good fit.
        residual: model − measurement, averaged around each node; 0 where nothing was measured.
        sensors: This rank's point measurements as a record array with the fields index (in the
            input), x, y, z, measured, model, residual and sigma; None if the data were a Function
            on the mesh.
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Reconstruction:
    """The result of an inversion. docs/results.md describes the quantities.

    Attributes:
        c: The iterate that met the stopping rule, or else the best one.
        u: The state of each experiment for that c.
        sensitivity: How strongly the data respond to c at each node, from 0 to 1.
        fits: One for each experiment.
        constant: The constant that fits best, if that was the start.
        constant_fits: That constant already explains the data.
        notes: What the user should know before trusting c.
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
    problem: Problem = field(repr=False)
    settings: Settings

    @property
    def converged(self) -> bool:
        return self.stop_reason is StopReason.DISCREPANCY


def fit_of(nodes: Nodes, data: Observations, residual: Array, estimate: float | None) -> Fit:
    sigma = data.sigma if estimate is None else np.full(len(residual), estimate)
    known = sigma if sigma is not None else np.zeros(len(residual))
    relative = np.divide(residual, known, out=np.zeros(len(residual)), where=known > 0)
    squares = reduced(nodes.comm, [part @ part for part in (residual, known, relative)])
    misfit, noise, ratio = map(float, np.sqrt(squares / data.count))
    nodal, table = residual, None
    if data.matrix is not None:
        cover = data.matrix.transposed(np.ones(len(residual)))
        nodal = data.matrix.transposed(residual) / np.where(cover > 0, cover, 1)
        points = np.tile(nodes.low, (len(residual), 1))
        points[:, nodes.axes] = data.points
        measured = data.values
        columns = data.keys.astype(int), *points.T, measured, measured + residual, residual, known
        table = np.rec.fromarrays(columns, names="index,x,y,z,measured,model,residual,sigma")
    return Fit(
        measurements=data.count,
        missing=data.missing,
        dropped=data.dropped,
        rms_misfit=misfit,
        sigma=None if sigma is None else noise,
        sigma_estimated=estimate is not None,
        misfit_over_noise=ratio if noise else None,
        residual=nodes.function(nodal, "residual"),
        sensors=table,
    )


def sensitivity(fitting: Fitting, c: PETSc.Vec, at_c: ReactionLinearization) -> Array:
    """‖F′(c)δ_x‖ over its greatest value, for a unit change δ_x of c at x.

    Its square is the mean of (F′(c)*w)(x)² over white noise w, here from a few draws.
    """
    operator = fitting.operator
    if fitting.levels:
        operator, c, _ = fitting.levels[0].operator_at(c, at_c)
        at_c = operator.linearize(c)
    squares = np.zeros(len(c.array_r))
    for probe in range(_PROBES):
        signs = [
            np.sign(standard_normal(sensors.keys, probe, index)) / np.sqrt(sensors.weights)
            for index, sensors in enumerate(operator.sensors)
        ]
        squares += at_c.density(operator.codomain.vector(np.concatenate(signs))) ** 2
    values = fitting.levels[0].prolong(np.sqrt(squares)) if fitting.levels else np.sqrt(squares)
    return values / (max(operator.domain.comm.allgather(values.max(initial=0))) or 1)


def doubts(model: Model, c: Array, fits: list[Fit]) -> list[str]:
    """Signs of a wrong σ or a wrong model that the stopping rule does not test."""
    notes = [
        f"experiment[{number}]: the misfit is only {fit.misfit_over_noise:.2g} times sigma. "
        "If sigma is too large, c shows less than the data hold."
        for number, fit in enumerate(fits, start=1)
        if fit.misfit_over_noise is not None
        and fit.misfit_over_noise < 0.5
        and fit.measurements >= 30
    ]
    nodes, mass = model.nodes, model.nodes.mass.array_r
    negative, whole = reduced(nodes.comm, [mass @ np.maximum(-c, 0), mass @ np.abs(c)])
    if negative > 0.02 * whole:
        notes.append(
            "c is clearly negative in places. If it cannot be, set lower = 0, and check sigma, "
            "the sources and the boundary conditions."
        )
    typical = whole / nodes.measure
    contrasts = [np.abs(part - typical).max(initial=0) for part in (c[model.under_flux], c)]
    at_flux, anywhere = reduced(nodes.comm, contrasts, MPI.MAX)
    if at_flux == anywhere > typical:
        notes.append(
            "c stands out most on a boundary with a given flux. A wrong flux has this effect, "
            "and still fits the data: check its value."
        )
    return notes
