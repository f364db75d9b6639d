"""The UFL forms of the state, linearised and adjoint equations, and their assembly.

With u counted from the ambient value, all three equations have the matrix
A(c) = K + diag(m·c). K comes from the part of the form without c, and m_i = ∫ φ_i lumps the
reaction term, so a new c changes only the diagonal and nothing is assembled again.
"""

from functools import cache
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import dolfinx
import numpy as np
import ufl

from tgss_fem.fem.jit import compile_form
from tgss_fem.iteration.loop import Stopwatch
from tgss_fem.linalg.garbage import lasting_comm
from tgss_fem.linalg.sparse import global_numbers
from tgss_fem.parallel import Array, Comm

# Compiling happens once on a machine, so the time of an inversion leaves it out.
compile_time = Stopwatch()
_compiled: dict[tuple[Any, ...], Any] = {}


def state_equation(u: Any, v: Any, c: Any, diffusion: Any, source: Any) -> ufl.Form:
    """R(u, c; v) = ∫ D grad u · grad v + c u v − f v, which is zero for all v."""
    return (diffusion * ufl.inner(ufl.grad(u), ufl.grad(v)) + c * u * v - source * v) * ufl.dx


def linearised_equation(state: ufl.Form, u: Any, c: Any, h: Any) -> tuple[ufl.Form, ufl.Form]:
    """The two sides of ∂R/∂u [w] = −∂R/∂c [h], whose solution is w = u′(c)h."""
    return ufl.derivative(state, u), -ufl.derivative(state, c, h)


def adjoint_operator(state: ufl.Form, u: Any) -> ufl.Form:
    """(∂R/∂u)*. With p its solution for the load w, u′(c)*w = −u p."""
    return ufl.adjoint(ufl.derivative(state, u))


class _Forms:
    """The pieces of the equations on one kind of cell, tied to no mesh."""

    def __init__(self, coordinate_element: Any) -> None:
        domain, cell = ufl.Mesh(coordinate_element), coordinate_element.cell_type
        nodal = ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", cell, 1))
        cellwise = ufl.FunctionSpace(domain, basix.ufl.element("DG", cell, 0))
        u, v, trial = ufl.Coefficient(nodal), ufl.TestFunction(nodal), ufl.TrialFunction(nodal)
        on_cells, on_facets = ufl.Coefficient(cellwise), ufl.Coefficient(nodal)
        c, h = ufl.Coefficient(nodal), ufl.Coefficient(nodal)
        _, reaction_load = linearised_equation(state_equation(u, v, c, 1, 0), u, c, h)
        chosen = ufl.ds(1, domain=domain)
        self.by_name = {
            # K is symmetric, so it serves the linearised and the adjoint equation alike.
            "unit stiffness": adjoint_operator(state_equation(u, v, 0, 1, 0), u),
            "stiffness": adjoint_operator(state_equation(u, v, 0, on_cells, 0), u),
            "mass": -ufl.replace(reaction_load, {u: 1.0, h: 1.0}),
            "source": on_cells * v * ufl.dx,
            "flux": on_facets * v * chosen,
            "transfer": on_facets * trial * v * chosen,
        }


_forms_on = cache(_Forms)


def assemble(
    name: str,
    space: dolfinx.fem.FunctionSpace,
    coefficient: "dolfinx.fem.Function | None" = None,
    facets: Array | None = None,
) -> Any:
    """The named matrix, or this rank's entries of the named vector. Collective."""
    mesh = space.mesh
    element = mesh.ufl_domain().ufl_coordinate_element()
    form = _forms_on(element).by_name[name]
    with compile_time:
        # Ranks of another communicator may have compiled more or less than this one.
        if not mesh.comm.allreduce((element, name) in _compiled, MPI.LAND):
            _compiled[element, name] = compile_form(mesh.comm, form)
    subdomains = {}
    if facets is not None:
        kind = dolfinx.fem.IntegralType.exterior_facet
        entities = dolfinx.fem.compute_integration_domains(kind, mesh.topology, facets)
        subdomains[kind] = [(1, entities)]
    spaces = [space] * len(form.arguments())
    coefficients = dict.fromkeys(form.coefficients(), coefficient)
    bound = dolfinx.fem.create_form(
        _compiled[element, name], spaces, mesh, subdomains, coefficients, {}
    )
    if len(spaces) == 2:
        # Assembling straight into PETSc gains little from more ranks.
        matrix = dolfinx.fem.assemble_matrix(bound)
        matrix.scatter_reverse()
        return _to_petsc(matrix, lasting_comm(mesh.comm))
    vector = dolfinx.fem.assemble_vector(bound)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return np.array(vector.array[: space.dofmap.index_map.size_local])


def _to_petsc(matrix: dolfinx.la.MatrixCSR, comm: Comm) -> PETSc.Mat:
    """The owned rows without their zeros, which are half the entries on a box of tetrahedra."""
    rows = matrix.index_map(0).size_local
    starts = matrix.indptr[: rows + 1]
    values, local = matrix.data[: starts[-1]], matrix.indices[: starts[-1]]
    numbers = global_numbers(matrix.index_map(1))
    kept = np.flatnonzero(values)
    csr = (
        np.searchsorted(kept, starts).astype(PETSc.IntType),
        numbers.astype(PETSc.IntType)[local[kept]],
        values[kept],
    )
    return PETSc.Mat().createAIJ([(rows, PETSc.DECIDE)] * 2, csr=csr, comm=comm)
