"""What an inversion found."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import dolfinx
import numpy as np

from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import Observations
from tgss_fem.inverse.estimates import Estimate
from tgss_fem.iteration.loop import Record
from tgss_fem.iteration.settings import Settings
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.builtin.problem import Problem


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
        total_inflow: What the sources, points and given fluxes put in.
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Reconstruction:
    """The result of an inversion. docs/results.md describes the quantities.

    Attributes:
        unknowns: The estimate of each, from the iterate that met the stopping rule, or else the
            best one.
        c: c at the nodes, whatever its shape, and also where it was known.
        u: The state of each experiment.
        sensitivity: How strongly the data respond to the first unknown field at each node, from 0
            to 1; zero if there is no field.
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
    unknowns: Mapping[str, Estimate] = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        return self.stop_reason is StopReason.DISCREPANCY


def fit_of(
    nodes: Nodes, data: Observations, residual: Array, estimate: float | None, inflow: float
) -> Fit:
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
        total_inflow=inflow,
    )
