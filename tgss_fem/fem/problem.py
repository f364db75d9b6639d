"""The description of an inverse problem: −div(D grad u) + c (u − ambient) = source."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import dolfinx
from numpy.typing import ArrayLike

from tgss_fem.parallel import Array

type Value = float | Callable[[Array], ArrayLike] | dolfinx.fem.Function
"""A number, a function of coordinates x with shape (3, n), or a Function on any mesh."""


@dataclass(frozen=True, eq=False)
class Boundary:
    """A condition on part of the boundary. Give one of `flux`, `value` and `transfer`.

    Attributes:
        where: A test on coordinates of shape (3, n) that all corners of a facet must pass, or this
            rank's facet indices, as from `MeshTags.find`.
        flux: D ∂u/∂n, the inflow.
        value: A fixed u.
        transfer: h in D ∂u/∂n = −h (u − ambient).
    """

    where: Callable[[Array], ArrayLike] | Array
    _: KW_ONLY
    flux: Value | None = None
    value: Value | None = None
    transfer: Value | None = None


@dataclass(frozen=True, eq=False)
class Measurements:
    """Values of u at points of the domain or its boundary.

    Attributes:
        points: Shape (n, d).
        values: Shape (n,). NaN marks a missing measurement.
        drop_outside: Leave out points that are not in the mesh, instead of refusing them.
        distributed: Each rank passes its own share, which may be empty and may lie anywhere in the
            mesh. Otherwise every rank passes all measurements.
    """

    points: ArrayLike
    values: ArrayLike
    _: KW_ONLY
    drop_outside: bool = False
    distributed: bool = False

    def _describe(self, index: int) -> str:
        """What messages call measurement `index`, counted through the ranks' shares."""
        return f"point {index}"


@dataclass(frozen=True, eq=False)
class Experiment:
    """One loading of the body and what was measured under it.

    Attributes:
        data: Measurements at points, or a Function whose value at every node is one.
        sigma: The noise's standard deviation: a number, or one for each of the `Measurements`.
            0 means exact data, and None has it estimated.
        boundary: The boundary is insulated wherever none of these applies.
    """

    data: "Measurements | dolfinx.fem.Function | None" = None
    sigma: float | ArrayLike | None = None
    _: KW_ONLY
    source: Value = 0.0
    boundary: Sequence[Boundary] = ()


@dataclass(frozen=True, eq=False)
class Problem:
    """Experiments on one mesh that share the unknown c.

    Attributes:
        initial: The start; by default the constant that fits the data best.
        lower, upper: Bounds on c.
        smoothing_length: ℓ in the inner product ∫ ab + ℓ² grad a · grad b for c.
        truth: The exact c, for the error.
        noise_norm: The paper's δ, a bound on the L² norm of the noise. It replaces `sigma`, and
            needs Functions as data.
        petsc_options: Options for the KSP, such as {"pc_type": "gamg"}.
        notes: Remarks on the input, which the result repeats.
    """

    mesh: dolfinx.mesh.Mesh
    experiments: Sequence[Experiment]
    _: KW_ONLY
    diffusion: Value = 1.0
    ambient: float = 0.0
    initial: Value | None = None
    lower: float | None = None
    upper: float | None = None
    smoothing_length: float = 0.0
    truth: Value | None = None
    noise_norm: float | None = None
    petsc_options: Mapping[str, object] = field(default_factory=dict)
    notes: Sequence[str] = ()
