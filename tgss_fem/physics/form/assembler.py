"""The pieces of the user's forms as terms and vectors, for a state in one space."""

from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl

from tgss_fem.fem.assembly import Subdomains, assemble_vector, bind
from tgss_fem.fem.dofs import Dofs
from tgss_fem.parallel import Array
from tgss_fem.physics.form.components import in_forms
from tgss_fem.physics.form.pieces import Piece, Summands
from tgss_fem.physics.terms import FixedLoad, FormTerm, Term
from tgss_fem.unknowns.shapes import Shaped


class Assembler:
    """Its forms hold Functions of its own, so the user's stay as they are. Collective.

    Args:
        state: The user's.
        blocks: The blocks of each of the user's unknown Functions and Constants.
        raised: By how much the degree of `dofs` is above that of the user's state.
    """

    def __init__(
        self,
        dofs: Dofs,
        state: dolfinx.fem.Function,
        blocks: Mapping[Any, Sequence[Shaped]],
        raised: int = 0,
    ) -> None:
        self.dofs, self._state, self._raised = dofs, state, raised
        self._blocks = [block for parts in blocks.values() for block in parts]
        self._u, self._v = dolfinx.fem.Function(dofs.space), ufl.TestFunction(dofs.space)
        self._own = {
            of: in_forms(of, [b.coefficient for b in parts]) for of, parts in blocks.items()
        }
        self._terms: dict[Summands, FormTerm] = {}
        self._vectors: dict[Piece, tuple[Array, Array]] = {}

    def terms(self, residual: Summands) -> list[Term]:
        """Apart by whether they hold the state and an unknown, so that only what has changed is
        assembled again. Equal ones are the very same object.
        """
        groups: dict[tuple[bool, bool], Summands] = {}
        for factor, piece in residual:
            kind = piece.has(self._state), any(map(piece.has, self._own))
            groups[kind] = (*groups.get(kind, ()), (factor, piece))
        known = groups.pop((False, False), ())
        for group in groups.values():
            if group not in self._terms:
                form, subdomains = self._form(group, self._u)
                self._terms[group] = FormTerm(form, self._u, self._blocks, subdomains)
        terms: list[Term] = [self._terms[groups[kind]] for kind in sorted(groups)]
        return [*terms, FixedLoad(-self.vector(known))]

    def vector(self, summands: Summands) -> Array:
        """For a known load b(v), or a functional b(u), the entries b(φ_i)."""
        total = np.zeros(self.dofs.owned)
        for factor, piece in summands:
            if piece not in self._vectors:
                form, subdomains = self._form(((1.0, piece),), self._v)
                values = assemble_vector(bind(form, [self.dofs.space], subdomains))
                self._vectors[piece] = np.flatnonzero(values), values[values != 0]
            entries, values = self._vectors[piece]
            total[entries] += factor * values
        return total

    def _form(self, summands: Summands, state: Any) -> tuple[ufl.Form, Subdomains]:
        """Factors become Constants, and subdomains are numbered as they come, so that other
        values of either need no compiling.
        """
        integrals, subdomains = [], dict[Any, list[tuple[int, Array]]]()
        constants: dict[float, Any] = {1.0: 1, -1.0: -1}
        for factor, piece in summands:
            if factor not in constants:
                constants[factor] = dolfinx.fem.Constant(self.dofs.nodes.mesh, factor)
            replaced = self._own | {self._state: state} | dict.fromkeys(piece.arguments, self._v)
            integrand = constants[factor] * ufl.replace(piece.integral.integrand(), replaced)
            integral = piece.integral.reconstruct(integrand, metadata=self._quadrature(piece))
            if piece.entities is not None:
                alike = subdomains.setdefault(
                    dolfinx.fem.IntegralType[integral.integral_type()], []
                )
                alike.append((len(alike) + 1, piece.entities))
                integral = integral.reconstruct(subdomain_id=len(alike))
            integrals.append(integral)
        return ufl.Form(integrals), subdomains

    def _quadrature(self, piece: Piece) -> dict[str, Any]:
        """A rule that the user chose may be too weak for a raised degree."""
        given = piece.integral.metadata()
        if not self._raised:
            return dict(given)
        if given.get("quadrature_rule", "default") != "default" or "quadrature_degree" not in given:
            return {}
        return {"quadrature_degree": given["quadrature_degree"] + 2 * self._raised}
