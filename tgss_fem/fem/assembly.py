"""Compile UFL forms once for each structure, and assemble them into arrays and PETSc matrices."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from tgss_fem.fem.jit import compile_form
from tgss_fem.iteration.loop import Stopwatch
from tgss_fem.linalg.garbage import lasting_comm
from tgss_fem.linalg.sparse import from_csr, global_numbers
from tgss_fem.parallel import Array, Comm

type Subdomains = Mapping[dolfinx.fem.IntegralType, list[tuple[int, Array]]]

# Compiling happens once on a machine, so the time of an inversion leaves it out.
compile_time = Stopwatch()
# The most components for which DOLFINx's Python interface assembles into its own matrices.
_LARGEST_BLOCK = 9


@dataclass(frozen=True)
class _Kernel:
    """Compiled code without its UFL, which would keep a mesh alive.

    Attributes:
        coefficients, constants: Their positions in the form that it was derived from.
    """

    module: Any
    code: Any
    coefficients: tuple[int, ...]
    constants: tuple[int, ...]

    @classmethod
    def of(cls, comm: Comm, derived: ufl.Form, form: ufl.Form) -> "_Kernel":
        compiled = compile_form(comm, derived)
        code, coefficients = compiled.ufcx_form, derived.coefficients()
        used = [code.original_coefficient_positions[i] for i in range(code.num_coefficients)]
        return cls(
            compiled.module,
            code,
            tuple(position(coefficients[i], form.coefficients()) for i in used),
            tuple(position(each, form.constants()) for each in derived.constants()),
        )

    def bound(self, form: ufl.Form, spaces: Sequence[Any], subdomains: Subdomains) -> Any:
        coefficients, constants, ffi = form.coefficients(), form.constants(), self.module.ffi
        created = dolfinx.fem.forms.form_cpp_creator(np.float64)(
            ffi.cast("uintptr_t", ffi.addressof(self.code)),
            [space._cpp_object for space in spaces],
            {f"w{i}": coefficients[k]._cpp_object for i, k in enumerate(self.coefficients)},
            {f"c{i}": constants[k]._cpp_object for i, k in enumerate(self.constants)},
            dict(subdomains),
            [],
            spaces[0].mesh._cpp_object,
        )
        return dolfinx.fem.Form(created, self.code, None, self.module)


_kernels: dict[Hashable, _Kernel | None] = {}


def bind(
    form: ufl.Form,
    spaces: Sequence[dolfinx.fem.FunctionSpace],
    subdomains: Subdomains | None = None,
    derive: Callable[[], ufl.Form] | None = None,
    label: Hashable = None,
) -> Any:
    """The form, or the one that `derive` makes of it, ready to assemble; None if that is zero.

    UFL's algebra takes longer than a small inversion. So forms with the same signature and `label`
    are taken to derive the same, and only the first does. Collective.
    """
    comm, key = spaces[0].mesh.comm, (form.signature(), label)
    with compile_time:
        # Ranks of another communicator may have compiled more or less than this one.
        if not comm.allreduce(key in _kernels, MPI.LAND):
            derived = expand_derivatives(derive()) if derive else form
            _kernels[key] = None if derived.empty() else _Kernel.of(comm, derived, form)
    kernel = _kernels[key]
    return kernel and kernel.bound(form, spaces, subdomains or {})


def position(terminal: object, terminals: Sequence[object]) -> int:
    """Its index, or −1. On UFL objects == builds an equation, so `index` cannot serve."""
    return next((index for index, each in enumerate(terminals) if each is terminal), -1)


def owned_size(space: Any) -> int:
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def assemble_vector(bound: "dolfinx.fem.Form") -> Array:
    """This rank's entries. Collective."""
    vector = dolfinx.fem.assemble_vector(bound)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return vector.array[: owned_size(bound.function_spaces[0])].copy()


class MatrixAssembler:
    """Assembles a bilinear form. From the second time on it keeps the sparsity pattern, which
    takes longer than the entries.
    """

    def __init__(self, bound: Any) -> None:
        self._bound, self._used = bound, False
        self._kept: Any = None

    def __call__(self) -> PETSc.Mat:
        sizes = {space.dofmap.index_map_bs for space in self._bound.function_spaces}
        if len(sizes) > 1 or max(sizes) > _LARGEST_BLOCK:
            return self._through_petsc()
        # Assembling straight into PETSc gains little from more ranks.
        matrix = self._kept or dolfinx.fem.create_matrix(self._bound)
        self._kept, self._used = matrix if self._used else None, True
        matrix.data[:] = 0
        dolfinx.fem.assemble_matrix(matrix, self._bound)
        matrix.scatter_reverse()
        return _to_petsc(matrix, lasting_comm(self._bound.mesh.comm))

    def _through_petsc(self) -> PETSc.Mat:
        """DOLFINx's own matrices have only small and square blocks."""
        from dolfinx.fem.petsc import assemble_matrix

        blocked = assemble_matrix(self._bound)
        blocked.assemble()
        sizes, csr = blocked.sizes, blocked.getValuesCSR()
        blocked.destroy()
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=lasting_comm(self._bound.mesh.comm))


def integrals(space: dolfinx.fem.FunctionSpace, density: Any = 1.0) -> Array:
    """∫ density φ_i for this rank's basis functions."""
    return assemble_vector(bind(density * ufl.TestFunction(space) * ufl.dx, [space]))


def _to_petsc(matrix: dolfinx.la.MatrixCSR, comm: Comm) -> PETSc.Mat:
    """The owned rows without their zeros, which are half the entries on a box of tetrahedra."""
    (height, width), rows = matrix.block_size, matrix.index_map(0).size_local
    starts = matrix.indptr[: rows + 1]
    values = matrix.data[: starts[-1] * height * width]
    columns = global_numbers(matrix.index_map(1)).astype(PETSc.IntType)
    if height * width > 1:
        from scipy.sparse import bsr_array

        blocks = values.reshape(-1, height, width), matrix.indices[: starts[-1]], starts
        plain = bsr_array(blocks, shape=(rows * height, len(columns) * width)).tocsr()
        values, local, starts = plain.data, plain.indices, plain.indptr
        columns = (columns[:, None] * width + np.arange(width, dtype=columns.dtype)).ravel()
    else:
        local = matrix.indices[: starts[-1]]
    kept = values != 0
    before = np.zeros(len(kept) + 1, dtype=PETSc.IntType)
    np.cumsum(kept, dtype=before.dtype, out=before[1:])
    csr = before[starts], columns.take(local[kept]), values[kept]
    return from_csr(comm, *csr, matrix.index_map(1).size_local * width)
