"""The description of an inverse problem for any equation R(u, du/dt, unknowns, t; v) = 0."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.corealg.traversal import traverse_unique_terminals

from tgss_fem.fem.observations import Measurements
from tgss_fem.physics.points import PointSource
from tgss_fem.physics.quantities.declaration import Quantity
from tgss_fem.physics.transient.series import TimeSeries
from tgss_fem.unknowns.declaration import Unknown


@dataclass(frozen=True, eq=False)
class Functionals:
    """Measurements of integrals, flows and differences. Every rank passes the same.

    Attributes:
        of: Each is a form in the state and the unknowns with no test function, such as
            k * u * ds(1); or a point's coordinates; or one of the experiment's `bcs`, for what
            flows out where it holds.
        values: Shape (n,). NaN marks a missing measurement.
        weights: Shape (n, len(of)): each measurement is a row times the items of `of`, as for a
            difference of two. By default each item is one measurement.
        times: They make the experiment transient. All n are measured at each, so the values have
            the shape (len(times), n), or (len(times),) for n = 1.
    """

    of: Sequence[ufl.Form | ArrayLike | dolfinx.fem.DirichletBC]
    values: ArrayLike | None = None
    _: KW_ONLY
    weights: ArrayLike | None = None
    times: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class FormExperiment:
    """One equation for the state, and what was measured of its solution. It is transient if its
    data have times. Otherwise it is steady, and du/dt is 0.

    Attributes:
        residual: A form in the state and a test function, which is zero at the solution.
        data: `Measurements` at points, `Functionals`, or a Function, each of whose entries is one
            measurement.
        sigma: The noise's standard deviation: a number, or an array or a Function like the values.
            0 means exact data, and None has it estimated.
        bcs: Dirichlet conditions, from `dolfinx.fem.dirichletbc`. Their value may be an unknown.
        component: Which of the state's components the points or the Function measure: one, or one
            for each column of the values. By default all.
        reference: The same measurements, taken where the unknowns were at their start. Only the
            change from them is then fitted, so an error that repeats drops out.
        outliers: "drop" to have them found and left out, or "keep".
        relative_sigma: The noise as a share of each reading, added in quadrature to `sigma`.
        noise: The instrument's name. Experiments that give the same one share one noise model.
        sigma_fixed: Use σ as stated, whatever the data show.
        correlation: "estimate" to allow for correlated noise where the data show it, or "none".
        points: Point sources. Each adds −rate · v(at) to the residual.
        gain, bias: Each sensor reads gain · u + bias. These, a rate and a coordinate may each be an
            unknown, an expression in unknowns, or a formula in their names.
        name: A label.
        holdout: Its data are predicted and scored, and not fitted.
        initial: u at t = 0: a Function, a Constant or a value, which may be an unknown; or "steady"
            for the state under the loads just before. By default the values of `state`.
        times: They make an experiment transient that has no data.
    """

    residual: ufl.Form
    data: "Measurements | Functionals | dolfinx.fem.Function | None" = None
    sigma: "float | ArrayLike | dolfinx.fem.Function | None" = None
    _: KW_ONLY
    bcs: Sequence[dolfinx.fem.DirichletBC] = ()
    component: int | Sequence[int] | None = None
    reference: "ArrayLike | dolfinx.fem.Function | None" = None
    outliers: str = "drop"
    relative_sigma: float | None = None
    noise: str | None = None
    sigma_fixed: bool = False
    correlation: str = "estimate"
    points: Sequence[PointSource] = ()
    gain: Any = 1.0
    bias: Any = 0.0
    name: str | None = None
    holdout: bool = False
    initial: Any = None
    times: ArrayLike | None = None
    _seen: list[tuple[Any, int]] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        # Forms refer to their Functions and Constants. A loop that changes one of them between
        # experiments would give them all its last value, which these checksums expose.
        form, bcs = self.residual, self.bcs if isinstance(self.bcs, Sequence) else ()
        known = [*form.coefficients(), *form.constants()] if isinstance(form, ufl.Form) else []
        sources = self.points if isinstance(self.points, Sequence) else ()
        rates = [getattr(each, "rate", None) for each in sources]
        for value in (self.gain, self.bias, self.initial, *rates):
            known += (
                traverse_unique_terminals(value) if isinstance(value, ufl.core.expr.Expr) else []
            )
        known = [each._cpp_object for each in known if hasattr(each, "_cpp_object")]
        known += [bc.g for bc in bcs if isinstance(bc, dolfinx.fem.DirichletBC)]
        object.__setattr__(self, "_seen", [(each, _checksum(each)) for each in known])


def _checksum(known: Any) -> int:
    return zlib.crc32(np.ascontiguousarray(known.x.array if hasattr(known, "x") else known.value))


@dataclass(frozen=True, eq=False)
class FormProblem:
    """Experiments that share their unknowns. Neither the state nor the unknowns are changed.

    Attributes:
        state: The Function that the residuals are solved for. Newton's method starts from it.
        unknowns: By name, each a Function or a Constant that holds its start, or an `Unknown` that
            wraps one.
        null_space: The changes of the state that the equations cannot tell: "constants", or a list
            of Functions, such as rigid motions. The state is taken orthogonal to them.
        petsc_options: Options for the KSP and the SNES, such as {"pc_type": "gamg"}.
        title: A label, which heads the report.
        scenarios: Experiments without data, each with a name, for quantities to be taken in.
        quantities: What is to be estimated from the result, by name.
        rate, time: The Function that stands for du/dt in the residuals, and the Constant for t.
        schedules: Scalar Constants in the residuals or the bcs, each with the formula in t or the
            `TimeSeries` that it follows.
    """

    state: dolfinx.fem.Function
    unknowns: Mapping[str, "dolfinx.fem.Function | dolfinx.fem.Constant | Unknown"]
    experiments: Sequence[FormExperiment]
    _: KW_ONLY
    null_space: str | Sequence[dolfinx.fem.Function] = ()
    petsc_options: Mapping[str, object] = field(default_factory=dict)
    title: str | None = None
    scenarios: Sequence[FormExperiment] = ()
    quantities: Mapping[str, Quantity | ufl.Form] = field(default_factory=dict)
    rate: dolfinx.fem.Function | None = None
    time: dolfinx.fem.Constant | None = None
    schedules: Mapping[dolfinx.fem.Constant, str | TimeSeries] = field(default_factory=dict)
    noise_norm: ClassVar[None] = None
    notes: ClassVar[Sequence[str]] = ()

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        return self.state.function_space.mesh
