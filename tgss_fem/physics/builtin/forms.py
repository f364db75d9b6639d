"""The terms of the residual R(u; v), whose sum is zero for every test function v.

These forms are the only statement of the equation. UFL derives the rest from them.
"""

from typing import Any

import ufl


def diffusion(u: Any, v: Any, coefficient: Any, dx: ufl.Measure) -> ufl.Form:
    """The coefficient is a scalar or a symmetric matrix."""
    if coefficient.ufl_shape:
        return ufl.inner(coefficient * ufl.grad(u), ufl.grad(v)) * dx
    return coefficient * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx


def reaction(u: Any, v: Any, c: Any, ambient: Any, dx: ufl.Measure) -> ufl.Form:
    """For first-order elements dx samples the nodes alone, so the term's matrix is diagonal."""
    return c * (u - ambient) * v * dx


def storage(rate: Any, v: Any, capacity: Any, dx: ufl.Measure) -> ufl.Form:
    """`rate` stands for du/dt."""
    return capacity * rate * v * dx


def inflow(v: Any, density: Any, measure: ufl.Measure) -> ufl.Form:
    """A source in the cells, or a flux through some facets."""
    return -density * v * measure


def transfer(u: Any, v: Any, h: Any, ambient: Any, ds: ufl.Measure) -> ufl.Form:
    return h * (u - ambient) * v * ds
