"""The mesh's own error in the user's equations, from one Newton step with the degree raised."""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import dolfinx
import numpy as np

from tgss_fem.fem.dofs import Dofs, leaves
from tgss_fem.linalg.hashing import standard_normal
from tgss_fem.linalg.null_space import NullSpace
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.parallel import Array
from tgss_fem.physics.form.assembler import Assembler
from tgss_fem.physics.form.pieces import Summands
from tgss_fem.physics.matrices import SharedMatrix
from tgss_fem.physics.states import Balance, Physics, Solves, State, solve_each
from tgss_fem.unknowns.vector import Values

# By dimension, the largest state whose raised equations are factorised: that takes gigabytes.
_MOST_FACTORISED = {1: np.inf, 2: 200_000, 3: 15_000}
# An estimate of an error need not be exact, but a reference takes the difference of two.
_TOLERANCE = 1e-4


def obstacle(dofs: Dofs, definite: bool) -> str | None:
    """Why the error cannot be estimated, if so. The penalty or the stability of other elements
    depends on their degree.
    """
    if not all(part.is_continuous_lagrange for part in dofs.parts):
        return "the state is not in continuous Lagrange spaces"
    if not definite and dofs.count > _MOST_FACTORISED[dofs.nodes.dimension]:
        return "that would need too large a factorisation"
    return None


def raised(dofs: Dofs) -> Dofs:
    def of(element: Any) -> Any:
        if element.is_mixed:
            return basix.ufl.mixed_element([of(each) for each in element.sub_elements])
        shape, symmetry = element.reference_value_shape, None
        if element.is_symmetric:
            shape, symmetry = element._block_shape, True
        return basix.ufl.element(
            "Lagrange",
            element.cell_type,
            element.degree + 1,
            shape=shape or None,
            symmetry=symmetry,
        )

    space = dolfinx.fem.functionspace(dofs.nodes.mesh, of(dofs.space.ufl_element()))
    return Dofs(dofs.nodes, space, "state")


def interpolated(values: Array, old: Dofs, new: Dofs) -> Array:
    given, result = old.function(values), dolfinx.fem.Function(new.space)
    for source, target in zip(leaves(given), leaves(result), strict=True):
        target.interpolate(source)
    return result.x.array[: new.owned].copy()


class FinerForms:
    """The equations of `coarse` in the assembler's space. Collective."""

    def __init__(
        self, coarse: Dofs, assembler: Assembler, physics: Physics, residuals: Sequence[Summands]
    ) -> None:
        self._coarse, self._dofs, self._solves = coarse, assembler.dofs, physics.solves
        self._matrices: dict[SharedMatrix, SharedMatrix] = {}
        self._balances = {}
        for balance, residual in zip(physics.balances, residuals, strict=True):
            terms = assembler.terms(residual)
            if balance.matrix not in self._matrices:
                self._matrices[balance.matrix] = self._matrix(balance.matrix, terms)
            self._balances[balance] = Balance(balance.key, terms, self._matrices[balance.matrix])
        self._physics = Physics(physics.unknowns, [], Solves(derivative_tolerance=_TOLERANCE))

    def _lifted(self, values: Array) -> Array:
        return interpolated(values, self._coarse, self._dofs)

    def _matrix(self, coarse: SharedMatrix, terms: Sequence[Any]) -> SharedMatrix:
        dofs, held, null = self._dofs, None, None
        if coarse.held is not None:
            # An entry is fixed if no free entry of the coarse space has a share in it.
            free = ~coarse.held * (2 + np.tanh(standard_normal(self._coarse.keys, 0)))
            held = np.abs(self._lifted(free)) < 1e-12
        if coarse.null:
            basis = np.array([self._lifted(row) for row in coarse.null.basis])
            null = NullSpace.of(dofs.comm, basis, dofs.weights(1))
        sloped = [term for term in terms if term.has_slope]
        return SharedMatrix(
            sloped, dofs.grid, dofs.nodes.dimension, held, null, scalar=coarse.scalar
        )

    def errors(self, values: Values, states: Sequence[State]) -> list[Array]:
        """For each of these states, the exact one less it."""
        self._physics.unknowns.assign(values)
        sharing: dict[SharedMatrix, list[State]] = {}
        for state in states:
            sharing.setdefault(state.balance.matrix, []).append(state)
        found: dict[State, Array] = {}
        for matrix, group in sharing.items():
            found |= dict(
                zip(group, self._steps(self._matrices[matrix], values, group), strict=True)
            )
        self._solves.count += self._physics.solves.count
        self._physics.solves.count = 0
        return [found[state] for state in states]

    def _steps(self, shared: SharedMatrix, values: Values, group: Sequence[State]) -> list[Array]:
        """Only linear equations share a matrix."""
        lifted = [self._lifted(state.u) for state in group]
        matrix, stiffness = shared.at(values, lifted[0])
        whole = stiffness.whole or Sparse(matrix.system.stiffness)
        balances, loads = [self._balances[state.balance] for state in group], []
        for balance, u in zip(balances, lifted, strict=True):
            loads.append(
                balance.load(len(u)) - whole @ u if shared.linear else -balance.residual(u)
            )
        return solve_each(
            [State(self._physics, b, values, matrix, stiffness) for b in balances], loads
        )
