"""The matrix of a user's quadratic penalty."""

from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from tgss_fem.bayes.laplace.solvers import ROUNDING
from tgss_fem.bayes.tolerances import NEGLIGIBLE
from tgss_fem.errors import InputError
from tgss_fem.fem.assembly import MatrixAssembler, assemble_vector, compile_time, position
from tgss_fem.physics.form.pieces import Cutter
from tgss_fem.unknowns.shapes import FieldBlock

_EXAMPLE = "lambda h: (h**2 + ufl.inner(ufl.grad(h), ufl.grad(h))) * ufl.dx"


def penalty_matrix(block: FieldBlock) -> PETSc.Mat:
    """Q, for a penalty that is ½hᵀQh. Collective."""
    key, given, space = f"{block.key}.penalty", block.penalty, block.support.space
    if isinstance(given, ufl.Form):
        if len(given.arguments()) != 2:
            raise InputError(
                f"{key} is a form, but not a bilinear one; give a function of the field's "
                f"departure h from `initial`, such as {_EXAMPLE}"
            )
        if any(each.ufl_element() != space.ufl_element() for each in given.arguments()):
            raise InputError(
                f"{key} has a trial or test function of another space than the field's"
            )
        form = given
    else:
        form = _hessian(block, key)
    matrix = MatrixAssembler(_bound(block, form, key))()
    skew = matrix - matrix.transpose(PETSc.Mat())
    if not skew.norm() <= ROUNDING / NEGLIGIBLE**2 * matrix.norm():
        raise InputError(f"{key} is not symmetric, or not finite; make it both")
    return matrix


def _hessian(block: FieldBlock, key: str) -> ufl.Form:
    h = dolfinx.fem.Function(block.support.space)
    energy = block.penalty(h)
    if not isinstance(energy, ufl.Form) or energy.arguments() or not _holds(energy, h):
        raise InputError(
            f"{key} does not return an integral of its argument; write as in {_EXAMPLE}"
        )
    slope = expand_derivatives(ufl.derivative(energy, h))
    hessian = expand_derivatives(ufl.derivative(slope, h))
    if hessian.empty() or _holds(hessian, h):
        raise InputError(
            f'{key} is not quadratic; make it so, or for total variation give prior = "sharp"'
        )
    if block.comm.allreduce(bool(np.any(assemble_vector(_bound(block, slope, key))))):
        raise InputError(
            f"{key} is not least at h = 0; h is the departure from `initial`, so give the centre "
            "there and leave it out here"
        )
    return hessian


def _holds(form: ufl.Form, function: dolfinx.fem.Function) -> bool:
    return position(function, form.coefficients()) >= 0


def _bound(block: FieldBlock, form: ufl.Form, key: str) -> dolfinx.fem.Form:
    """Ready to assemble, with the checks that a residual gets."""
    Cutter(block.nodes)(form, key)
    for known in form.coefficients():
        known.x.scatter_forward()
    with compile_time:
        return dolfinx.fem.form(form)
