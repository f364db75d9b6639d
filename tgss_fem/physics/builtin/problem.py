"""The description of an inverse problem: S du/dt − div(D grad u) + c (u − ambient) = source."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import dolfinx
from numpy.typing import ArrayLike

from tgss_fem.fem.observations import Measurements
from tgss_fem.fem.values import Value
from tgss_fem.parallel import Array
from tgss_fem.physics.points import PointSource
from tgss_fem.physics.quantities.declaration import Quantity
from tgss_fem.physics.transient.series import TimeSeries
from tgss_fem.unknowns.declaration import Unknown

type Load = Value | TimeSeries
"""In a transient experiment it may be a formula in t, or a measured series."""


@dataclass(frozen=True, eq=False)
class Boundary:
    """A condition on part of the boundary, or on an inner line or surface. Give one of `flux`,
    `value` and `transfer`.

    Attributes:
        where: A test on coordinates of shape (3, n), or a formula's condition, that all corners of
            a facet must pass; or this rank's facet indices, as from `MeshTags.find`.
        flux: D ∂u/∂n, the inflow.
        value: A fixed u.
        transfer: h in D ∂u/∂n = −h (u − ambient).
        ambient: For a transfer, its own in the place of the problem's.
        dimension: For a value: `where` chooses among all entities of this dimension, such as 0
            for vertices.
    """

    where: Callable[[Array], ArrayLike] | str | Array
    _: KW_ONLY
    flux: Load | None = None
    value: Load | None = None
    transfer: Load | None = None
    ambient: Load | None = None
    dimension: int | None = None


@dataclass(frozen=True, eq=False)
class Total:
    """One measured flow out of the body, such as a river's gain or the heat that a cooler takes.

    Attributes:
        where, dimension: As in `Boundary`. All fluxes, transfers and fixed values there count.
        sigma, relative_sigma: Its noise, which is used as stated.
        time: When it was measured, in a transient experiment. For several times, give a `value`
            for each.
    """

    where: Callable[[Array], ArrayLike] | str | Array
    value: Any = None
    sigma: float | None = None
    _: KW_ONLY
    relative_sigma: float | None = None
    dimension: int | None = None
    time: float | ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Experiment:
    """One loading of the body and what was measured under it. It is transient if its data have
    times, and else steady.

    Attributes:
        data: Measurements at points, or a Function whose value at every node is one.
        sigma: The noise's standard deviation: a number, or one for each of the `Measurements`.
            0 means exact data, and None has it estimated.
        boundary: The boundary is insulated wherever neither these nor the problem's apply.
        gain, bias: Each sensor reads gain · u + bias.
        totals: Measured flows.
        name: A label.
        outliers: "drop" to have them found and left out, or "keep".
        relative_sigma: The noise as a share of each reading, added in quadrature to `sigma`.
        noise: The instrument's name. Experiments that give the same one share one noise model.
        sigma_fixed: Use σ as stated, whatever the data show.
        correlation: "estimate" to allow for correlated noise where the data show it, or "none".
        initial: u at t = 0: "ambient", "steady" for the state under the loads just before, or a
            value.
        times: They make an experiment transient that has no data.
        holdout: Its data are predicted and scored, and not fitted.
    """

    data: "Measurements | dolfinx.fem.Function | None" = None
    sigma: float | ArrayLike | None = None
    _: KW_ONLY
    source: Load = 0.0
    boundary: Sequence[Boundary] = ()
    points: Sequence[PointSource] = ()
    bias: Value = 0.0
    outliers: str = "drop"
    relative_sigma: float | None = None
    noise: str | None = None
    sigma_fixed: bool = False
    correlation: str = "estimate"
    gain: Value = 1.0
    totals: Sequence[Total] = ()
    name: str | None = None
    initial: Value = "ambient"
    times: ArrayLike | None = None
    holdout: bool = False


@dataclass(frozen=True, eq=False)
class Problem:
    """Experiments on one mesh that share their unknowns. By default the only one is the field c.

    Attributes:
        diffusion: A value, a list of one for each axis, or a symmetric matrix as a list of rows.
        unknowns: Further ones, by the names that formulas use for them. The one named "c" says
            more of c than the following keys can.
        c: Its value, if it is known.
        initial, lower, upper, smoothing_length, truth, prior: Those of c, as in `Unknown`.
        boundary: Entries that hold in every experiment.
        noise_norm: The paper's δ, a bound on the L² norm of the noise. It replaces `sigma`, and
            needs Functions as data.
        petsc_options: Options for the KSP, such as {"pc_type": "gamg"}.
        notes: Remarks on the input, which the result repeats.
        degree: That of the elements of u, 1 or 2.
        title: A label, which heads the report.
        storage: S, which transient experiments need.
        scenarios: Experiments without data, each with a name, for quantities to be taken in.
        quantities: What is to be estimated from the result, by name.
        length_unit, state_unit: Labels for the coordinates and for u, which are never converted.
    """

    mesh: dolfinx.mesh.Mesh
    experiments: Sequence[Experiment]
    _: KW_ONLY
    diffusion: Value | Sequence[Value] | Sequence[Sequence[Value]] = 1.0
    ambient: Load = 0.0
    unknowns: Mapping[str, Unknown] = field(default_factory=dict)
    c: Value | None = None
    boundary: Sequence[Boundary] = ()
    initial: Value | Mapping[str, float] | None = None
    lower: float | None = None
    upper: float | None = None
    smoothing_length: float = 0.0
    truth: Value | Mapping[str, float] | None = None
    prior: str | None = None
    noise_norm: float | None = None
    petsc_options: Mapping[str, object] = field(default_factory=dict)
    notes: Sequence[str] = ()
    degree: int = 1
    title: str | None = None
    storage: Value | None = None
    scenarios: Sequence[Experiment] = ()
    quantities: Mapping[str, Quantity] = field(default_factory=dict)
    length_unit: str | None = None
    state_unit: str | None = None
