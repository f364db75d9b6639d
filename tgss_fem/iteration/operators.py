"""What the iteration asks of a forward operator F. Every call is collective."""

from typing import Protocol, runtime_checkable

from petsc4py import PETSc

from tgss_fem.iteration.spaces import Space
from tgss_fem.parallel import Array


class Linearization(Protocol):
    """F and its derivative at one point x. Results are new vectors; arguments stay unchanged."""

    @property
    def value(self) -> PETSc.Vec:
        """F(x)."""

    def derivative(self, h: PETSc.Vec, /) -> PETSc.Vec:
        """F′(x)h."""

    def adjoint(self, w: PETSc.Vec, /) -> PETSc.Vec:
        """F′(x)*w, the adjoint in the inner products of the two spaces."""


class Operator(Protocol):
    """A differentiable map F from `domain` to `codomain`."""

    @property
    def domain(self) -> Space: ...

    @property
    def codomain(self) -> Space: ...

    def linearize(self, x: PETSc.Vec, /) -> Linearization:
        """F and F′ at x. Raises `SolveError` on every rank where F is not defined."""


@runtime_checkable
class Refreshable(Protocol):
    """Optional for a linearization: bring earlier adjoints up to date without solving again."""

    def adjoint_with_state(self, w: PETSc.Vec, /) -> tuple[PETSc.Vec, Array]:
        """F′(x)*w, and what `refresh` needs of it: an array of the same shape for every w."""

    def refresh(self, ws: Array, states: Array, /) -> Array:
        """Estimates of domain.to_dual(F′(x)*w) for the rows w of `ws`, as rows.

        states[i] is what a linearization at some earlier point returned for ws[i].
        """
