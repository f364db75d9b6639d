"""Whether a matrix is regular, and which of some vectors it takes to zero."""

import dolfinx
import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.dofs import Dofs
from tgss_fem.linalg.hashing import standard_normal
from tgss_fem.linalg.null_space import NullSpace
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.linalg.stacking import from_own_rows, own_rows
from tgss_fem.linalg.system import Matrix, System
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.matrices import SharedMatrix

# A vector is null if the entries of its image cancel to this share, which leaves room for rounding.
_CANCELLED = 1e-11
# A regular matrix gives a vector back from its image far better than this.
_LOST = 1e-3


def null_vectors(dofs: Dofs, given: object) -> Array:
    """The user's, as orthonormal rows."""
    if isinstance(given, str) and given == "constants":
        parts = [part for part in dofs.parts if part.is_nodal]
        rows = [1.0 * (dofs.component == part.component) for part in parts]
    elif isinstance(given, list | tuple) and all(
        isinstance(each, dolfinx.fem.Function) and each.function_space == dofs.space
        for each in given
    ):
        rows = [each.x.array[: dofs.owned] for each in given]
    else:
        raise InputError(
            'null_space: give "constants", or a list of Functions in the state\'s space'
        )
    basis = np.reshape(rows, (len(rows), dofs.owned))
    basis = (
        basis / np.maximum(np.sqrt(reduced(dofs.comm, np.sum(basis**2, axis=1))), 1e-300)[:, None]
    )
    sizes, turns = _singular(dofs, basis)
    if not (sizes > 1e-9).all():
        raise InputError(
            "null_space holds a Function that is zero, or a combination of the others; remove it"
        )
    return (turns / sizes[:, None]) @ basis


def _singular(dofs: Dofs, rows: Array) -> tuple[Array, Array]:
    """The singular values of distributed rows, and the combinations of rows that have them."""
    count = len(rows)
    own = np.linalg.qr(np.vstack([rows.T, np.zeros((count, count))]), mode="r")
    _, sizes, turns = np.linalg.svd(np.nan_to_num(np.vstack(dofs.comm.allgather(own))))
    return sizes, turns


def null_space(dofs: Dofs, candidates: Array, matrix: Matrix, key: str) -> NullSpace | None:
    """The part of their span that this matrix takes to zero."""
    if not len(candidates):
        return None
    whole = Sparse(matrix.assembled())
    sums = abs(own_rows(whole.mat)).sum(axis=1)
    sums = np.where(sums > 0, sums, 1)
    sizes, turns = _singular(dofs, np.array([whole @ row for row in candidates]) / sums)
    basis = turns[sizes < _CANCELLED] @ candidates
    if not len(basis):
        return None
    if _singular(dofs, whole.transposed(basis) / sums)[0].max() > 100 * _CANCELLED:
        raise InputError(
            f"{key}: null_space is not that of the adjoint equation too, as happens with "
            "advection; remove it, and fix the state at a point with a Dirichlet condition"
        )
    return NullSpace.of(dofs.comm, basis, dofs.weights(1))


def is_regular(dofs: Dofs, matrix: Matrix, shared: SharedMatrix) -> bool:
    """Whether a solve gives a vector back from its image. Raises SolveError if that fails."""
    null, system = matrix.null, matrix.system
    # A mean and a slope give it a share in the usual null vectors, however fine the mesh.
    slope = np.sum(dofs.grid.positions / dofs.grid.extent, axis=1) * np.cos(dofs.component)
    shape = system.masked(1 + slope + standard_normal(dofs.keys, 0))

    def comes_back(units: Array | float) -> bool:
        probe = null.centred(units * shape) if null else units * shape
        image = Sparse(system.stiffness) @ probe + shared.shift() * probe
        found = shared.solver.solve(matrix, image, 1e-10)
        error, size = reduced(dofs.comm, np.sum(([found - probe, probe] / np.array(units)) ** 2, 1))
        return bool(error <= _LOST**2 * size)

    return comes_back(1.0) or (dofs.components > 1 and comes_back(_units(dofs, system)))


def _units(dofs: Dofs, system: System) -> Array:
    """A size for each component at which all have a like share in the image. In SI units the
    pressure in a glacier would otherwise be lost beside its velocity.
    """
    free = system.masked(np.ones(dofs.owned))

    def means(values: Array) -> Array:
        sums = [
            np.bincount(dofs.component, each, dofs.components) for each in (values * free, free)
        ]
        total, count = reduced(dofs.comm, sums)
        return (total / np.maximum(count, 1))[dofs.component]

    diagonal = means(np.abs(system.stiffness.getDiagonal().array_r))
    # A constraint has no diagonal, so that of its Schur complement stands in.
    squares = Sparse(from_own_rows(dofs.comm, own_rows(system.stiffness).power(2), dofs.owned))
    schur = means(squares @ (free / np.where(diagonal > 0, diagonal, np.inf)))
    return np.select([diagonal > 0, schur > 0], [diagonal, schur], 1.0) ** -0.5
