"""The pieces of the user's forms as terms of the one model."""

from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx
import ufl

from tgss_fem.fem.assembly import Subdomains
from tgss_fem.fem.dofs import Dofs
from tgss_fem.parallel import Array
from tgss_fem.physics.form.components import in_forms
from tgss_fem.physics.form.pieces import Piece, Summands
from tgss_fem.physics.form.timing import Timing
from tgss_fem.physics.terms import FormTerm, KnownLoad, LinearForm, Term
from tgss_fem.unknowns.shapes import Shaped


class Assembler:
    """Its forms hold Functions of its own, so the user's stay as they are. Collective.

    Args:
        state: The user's.
        blocks: The blocks of each of the user's unknown Functions and Constants.
        timing: It has put its own constants and du/dt into the pieces.

    Attributes:
        own: What stands for each of those.
    """

    def __init__(
        self,
        dofs: Dofs,
        state: dolfinx.fem.Function,
        blocks: Mapping[Any, Sequence[Shaped]],
        timing: Timing,
    ) -> None:
        self._dofs, self._state, self._timing = dofs, state, timing
        self._blocks = [block for parts in blocks.values() for block in parts]
        self._u, self._v = dolfinx.fem.Function(dofs.space), ufl.TestFunction(dofs.space)
        self.own = {
            of: in_forms(of, [b.coefficient for b in parts]) for of, parts in blocks.items()
        }
        self._terms: dict[Summands, FormTerm] = {}
        self._fastest: dict[Summands, Term] = {}
        self._linear: dict[Piece, LinearForm] = {}

    @property
    def _of_time(self) -> list[Shaped]:
        return [self._timing.rate, *self._timing.clock.blocks.values()]

    def changes(self, piece: Piece) -> bool:
        """Whether it holds an unknown, du/dt or the time."""
        return any(map(piece.has, [*self.own, *(each.coefficient for each in self._of_time)]))

    def terms(self, residual: Summands) -> list[Term]:
        """Apart by whether they hold the state, an unknown, du/dt and the time, so that only what
        has changed is assembled again. Equal ones are the very same object. The known load comes
        last.
        """
        groups: dict[tuple[bool, ...], Summands] = {}
        for factor, piece in residual:
            rate, *clock = (piece.has(each.coefficient) for each in self._of_time)
            kind = piece.has(self._state), any(map(piece.has, self.own)), rate, any(clock)
            groups[kind] = (*groups.get(kind, ()), (factor, piece))
        known = tuple((-factor, piece) for factor, piece in groups.pop((False,) * 4, ()))
        # A lumped term gives only a diagonal, so another must give the matrix.
        may_lump = (True, False, False, False) in groups
        terms = [self._term(groups[kind], may_lump) for kind in sorted(groups)]
        return [*terms, self.load(known)]

    def _term(self, group: Summands, may_lump: bool) -> Term:
        if group not in self._terms:
            self._terms[group] = self._form_term(group)
        if may_lump and group not in self._fastest:
            self._fastest[group] = self._terms[group].fastest()
        return self._fastest[group] if may_lump else self._terms[group]

    def load(self, summands: Summands) -> KnownLoad:
        """For a known load b(v), or a linear functional b(u), the one with the entries b(φ_i)."""
        for _, piece in summands:
            if piece not in self._linear:
                self._linear[piece] = LinearForm(*self._form(((1.0, piece),), self._v))
        return KnownLoad([(f, self._linear[piece]) for f, piece in summands], self._dofs.owned)

    def by_cell(self, summands: Summands) -> FormTerm:
        """A functional as the term whose entries are each cell's part of it."""
        return self._form_term(summands, ufl.TestFunction(self._dofs.nodes.cell_space))

    def _form_term(self, summands: Summands, weight: Any = None) -> FormTerm:
        form, subdomains = self._form(summands, self._u, weight)
        return FormTerm(form, self._u, [*self._blocks, *self._of_time], subdomains)

    def _form(
        self, summands: Summands, state: Any, weight: Any = None
    ) -> tuple[ufl.Form, Subdomains]:
        """Factors become Constants, and subdomains are numbered as they come, so that other
        values of either need no compiling.
        """
        integrals, subdomains = [], dict[Any, list[tuple[int, Array]]]()
        constants: dict[float, Any] = {1.0: 1, -1.0: -1}
        for factor, piece in summands:
            if factor not in constants:
                constants[factor] = dolfinx.fem.Constant(self._dofs.nodes.mesh, factor)
            replaced = self.own | {self._state: state} | dict.fromkeys(piece.arguments, self._v)
            integrand = constants[factor] * ufl.replace(piece.integral.integrand(), replaced)
            kind = piece.integral.integral_type()
            if weight is not None:
                integrand *= ufl.avg(weight) if kind == "interior_facet" else weight
            integral = piece.integral.reconstruct(integrand)
            if piece.entities is not None:
                alike = subdomains.setdefault(dolfinx.fem.IntegralType[kind], [])
                alike.append((len(alike) + 1, piece.entities))
                integral = integral.reconstruct(subdomain_id=len(alike))
            integrals.append(integral)
        return ufl.Form(integrals), subdomains
