"""The terms whose sum is the residual R(u, p; v), which is zero for all v.

A term given as a UFL form is differentiated by UFL: ∂R/∂u is the matrix of the linearised equation
and, transposed, of the adjoint one; ∂R/∂p couples them to each unknown.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_type, has_type

from tgss_fem.fem.assembly import (
    MatrixAssembler,
    Subdomains,
    assemble_vector,
    bind,
    compile_time,
    owned_size,
    position,
)
from tgss_fem.fem.nodes import is_p1
from tgss_fem.linalg.sparse import Diagonal, LinearMap, Sparse
from tgss_fem.parallel import Array
from tgss_fem.physics.degrees import is_affine
from tgss_fem.physics.norms import rounded_at_zero
from tgss_fem.physics.raised import Raised
from tgss_fem.physics.symbolic import evaluated, is_arithmetic
from tgss_fem.physics.transient.rate import RATE
from tgss_fem.unknowns.blocks import Block
from tgss_fem.unknowns.shapes import Shaped

VERTEX_RULE = {"quadrature_rule": "vertex", "quadrature_degree": 1}


class Term:
    """A term at the values that its unknowns now have. None stands for zero. All is collective.

    Attributes:
        unknowns: The names of those that it depends on.
        in_matrix: Those that `matrix` depends on.
        linear: It is linear in u, with `matrix` + `shift` as its slope and `load` on the right.
        has_slope: It depends on u.
    """

    unknowns: frozenset[str] = frozenset()
    in_matrix: frozenset[str] = frozenset()
    linear = True
    has_slope = False

    def load(self) -> Array | None:
        """−R at u = 0."""
        return None

    def residual(self, u: Array) -> Array | None:
        load = self.load()
        return None if load is None else -load

    def matrix(self, u: Array | None) -> PETSc.Mat | None:
        """∂R/∂u, but for a diagonal part that `shift` gives. A linear term needs no u."""
        return None

    def shift(self) -> Array | None:
        return None

    def coupling(self, name: str, u: Array) -> LinearMap | None:
        """∂R/∂p for one of its unknowns."""
        return None

    def is_affine_in(self, names: Collection[str]) -> bool:
        """In u and these unknowns together."""
        return self.linear and self.unknowns.isdisjoint(names)

    def on(self, raised: Raised) -> "Term":
        """The same term for a state in the raised space, with no lumping."""
        raise NotImplementedError


def summed(terms: Iterable[Term], u: Array) -> Array:
    """R(u)."""
    return np.sum([part for term in terms if (part := term.residual(u)) is not None], axis=0)


def inflow(terms: Iterable[Term], size: int, u: Array | None = None) -> Array:
    """−R at u, or else at 0: what some terms put in at each of so many entries."""
    total = np.zeros(size)
    for term in terms:
        if u is not None and term.has_slope:
            total -= summed([term], u)
        elif (load := term.load()) is not None:
            total += load
    return total


@dataclass(eq=False)
class FixedLoad(Term):
    """R = −bᵀv."""

    vector: Array

    def load(self) -> Array:
        return self.vector


class LinearForm:
    """A known form b(v), assembled once. Its entries are kept without their zeros."""

    def __init__(self, form: ufl.Form, subdomains: Subdomains) -> None:
        self._form, self._subdomains = form, subdomains
        values = assemble_vector(bind(form, [_test_space(form)], subdomains))
        self.entries, self.values = np.flatnonzero(values), values[values != 0]

    def on(self, raised: Raised) -> "LinearForm":
        return LinearForm(raised.form(self._form), self._subdomains)


@dataclass(eq=False)
class KnownLoad(Term):
    """R = −Σ factor · b(v), for a state of which this rank has `size` entries."""

    parts: Sequence[tuple[float, LinearForm]]
    size: int

    def load(self) -> Array:
        total = np.zeros(self.size)
        for factor, form in self.parts:
            total[form.entries] += factor * form.values
        return total

    def on(self, raised: Raised) -> "KnownLoad":
        return KnownLoad([(factor, raised(b)) for factor, b in self.parts], raised.dofs.owned)


@dataclass(eq=False)
class LumpedTerm(Term):
    """R_i = p_i (m_i u_i + b_i) for a field p: a new p changes a diagonal, and nothing else."""

    block: Block
    m: Array
    b: Array | None
    form_term: "FormTerm | None" = None
    has_slope = True

    def __post_init__(self) -> None:
        self.unknowns = frozenset([self.block.name])

    def load(self) -> Array | None:
        return None if self.b is None else -self.block.values * self.b

    def residual(self, u: Array) -> Array:
        return self.coupling(self.block.name, u) @ self.block.values

    def shift(self) -> Array:
        return self.m * self.block.values

    def coupling(self, name: str, u: Array) -> Diagonal:
        return Diagonal(self.block.comm, self.m * u if self.b is None else self.m * u + self.b)

    def on(self, raised: Raised) -> Term:
        assert self.form_term is not None
        return self.form_term.on(raised)


@dataclass(frozen=True)
class _Traits:
    """What UFL's algebra shows of a form. Unknowns are told by their place in the term's list."""

    has_slope: bool
    linear: bool
    in_matrix: tuple[int, ...]
    lumped: bool


_traits: dict[Hashable, _Traits] = {}


class FormTerm(Term):
    """A term given by a form in the Function `state`, a test function and the unknowns.

    Args:
        mass: ∫ φ_i for a P1 state. It spares the assembly of what the form shows to be uniform.
    """

    def __init__(
        self,
        form: ufl.Form,
        state: dolfinx.fem.Function,
        unknowns: Iterable[Shaped],
        subdomains: Subdomains | None = None,
        mass: Array | None = None,
    ) -> None:
        self._form, self._state, self._subdomains, self._mass = form, state, subdomains, mass
        self._space, self._rows, terminals = (
            state.function_space,
            _test_space(form),
            _terminals(form),
        )
        self._blocks = {b.name: b for b in unknowns if position(b.coefficient, terminals) >= 0}
        self.unknowns = frozenset(self._blocks)
        coefficients = [state, *(block.coefficient for block in self._blocks.values())]
        self._roles = tuple(position(each, terminals) for each in coefficients)
        if (key := (form.signature(), self._roles)) not in _traits:
            with compile_time:
                _traits[key] = self._analysed()
        self._traits = traits = _traits[key]
        self.has_slope, self.linear = traits.has_slope, traits.linear
        self.in_matrix = frozenset(list(self._blocks)[index] for index in traits.in_matrix)
        self._bound: dict[Hashable, Any] = {}
        self._load: Array | None = None

    def fastest(self) -> Term:
        """This term, or the `LumpedTerm` that its form shows it to be."""
        if not self._traits.lumped or RATE in self.unknowns:
            return self
        (block,) = self._blocks.values()
        u, p = self._state, block.coefficient
        m, b = self._uniform({u: 1.0, p: 1.0}), self._uniform({u: 0.0, p: 1.0})
        if m is None or b is None or block.comm.allreduce(b.any()):
            m = self._vector("m", lambda: _along_one(_along_one(self._form, u), p))
            b = self._vector("b", lambda: _without(_along_one(self._form, p), u))
        else:
            b = None
        assert m is not None
        return LumpedTerm(block, m, b, self)

    def is_affine_in(self, names: Collection[str]) -> bool:
        if self.unknowns.isdisjoint(names):
            return self.linear
        own = [self._state, *(b.coefficient for n, b in self._blocks.items() if n in names)]
        return all(is_affine(each.integrand(), own) for each in self._form.integrals())

    def on(self, raised: Raised) -> "FormTerm":
        blocks = {name: raised.rate if name == RATE else b for name, b in self._blocks.items()}
        form = raised.form(self._form, self._state, self._blocks.get(RATE))
        return FormTerm(form, raised.u, blocks.values(), self._subdomains)

    @staticmethod
    def joined(terms: Sequence[Term]) -> list[Term]:
        """The same sum with some forms as one, so assembled once: those that cover the whole mesh,
        and one more, since the numbers of their subdomains may clash.
        """
        forms = [each for each in terms if isinstance(each, FormTerm)]
        whole = [each for each in forms if not each._subdomains]
        whole += [each for each in forms if each._subdomains][:1]
        if len(whole) < 2:
            return list(terms)
        form = ufl.Form([integral for each in whole for integral in each._form.integrals()])
        blocks = {name: block for each in whole for name, block in each._blocks.items()}
        rest = [each for each in terms if each not in whole]
        return [FormTerm(form, whole[0]._state, blocks.values(), whole[-1]._subdomains), *rest]

    def load(self) -> Array | None:
        if self._load is None or self.unknowns:
            if (uniform := self._uniform({self._state: 0.0})) is not None:
                self._load = -uniform
            else:
                self._load = self._vector("load", lambda: -_without(self._form, self._state))
        return self._load

    def residual(self, u: Array) -> Array | None:
        if not self.has_slope:
            return super().residual(u)
        self._set_state(u)
        return self._vector("residual", lambda: self._form)

    def matrix(self, u: Array | None) -> PETSc.Mat | None:
        if not self.has_slope:
            return None
        if u is not None:
            self._set_state(u)
        bound = self._bind("matrix", lambda: self._derivative(self._state), self._space)
        return bound and bound()

    def coupling(self, name: str, u: Array) -> LinearMap | None:
        block, label = self._blocks[name], ("coupling", list(self._blocks).index(name))
        p = block.coefficient
        self._set_state(u)
        if isinstance(p, dolfinx.fem.Constant):
            column = self._vector(label, lambda: _along_one(self._form, p))
            return None if column is None else Sparse.from_column(block.comm, column)
        bound = self._bind(label, lambda: self._derivative(p), p.function_space)
        return bound and Sparse(block.gathered(bound()))

    def _uniform(self, numbers: dict[Any, float]) -> Array | None:
        """R for these values of some Functions, if it is then a number times ∫ v dx."""
        (integral, *others), (v,) = self._form.integrals(), self._form.arguments()
        if self._mass is None or others or self._subdomains or integral.integral_type() != "cell":
            return None
        simplex = dolfinx.cpp.mesh.is_simplex(self._space.mesh.topology.cell_type)
        exact = not integral.metadata() or (simplex and integral.metadata() == VERTEX_RULE)
        if not (exact and is_arithmetic(integral.integrand(), [v, *numbers])):
            return None
        return evaluated(integral.integrand(), {v: 1.0, **numbers}) * self._mass

    def _derivative(self, by: dolfinx.fem.Function) -> ufl.Form:
        return ufl.derivative(rounded_at_zero(self._form), by)

    def _set_state(self, u: Array) -> None:
        self._state.x.array[: owned_size(self._space)] = u
        self._state.x.scatter_forward()

    def _bind(self, label: Hashable, derive: Callable[[], ufl.Form], *columns: Any) -> Any:
        if label not in self._bound:
            spaces, key = [self._rows, *columns], (label, self._roles)
            bound = bind(self._form, spaces, self._subdomains, derive, key)
            self._bound[label] = MatrixAssembler(bound) if bound and columns else bound
        return self._bound[label]

    def _vector(self, label: Hashable, derive: Callable[[], ufl.Form]) -> Array | None:
        bound = self._bind(label, derive)
        return bound and assemble_vector(bound)

    def _analysed(self) -> _Traits:
        slope = expand_derivatives(ufl.derivative(self._form, self._state))
        terminals = _terminals(slope)
        coefficients = [block.coefficient for block in self._blocks.values()]
        # A step in u has a slope of zero, and is not linear for all that.
        steps = any(
            position(self._state, extract_coefficients(condition)) >= 0
            for condition in extract_type(expand_derivatives(self._form), ufl.classes.Condition)
        )
        linear = position(self._state, terminals) < 0 and not steps
        in_matrix = tuple(i for i, p in enumerate(coefficients) if position(p, terminals) >= 0)
        lumped = linear and len(coefficients) == len(in_matrix) == 1
        return _Traits(
            steps or not slope.empty(), linear, in_matrix, lumped and self._is_lumped(*coefficients)
        )

    def _is_lumped(self, p: Any) -> bool:
        """Whether it takes values at the nodes alone, and is proportional to the nodal field p."""
        form = expand_derivatives(self._form)
        nodal = (
            isinstance(p, dolfinx.fem.Function)
            and is_p1(p.function_space)
            and is_p1(self._space)
            and self._rows == self._space
            and not has_type(form, ufl.classes.Derivative)
            and all(each.metadata() == VERTEX_RULE for each in form.integrals())
        )
        return (
            nodal and position(p, _terminals(_along_one(form, p))) < 0 and _without(form, p).empty()
        )


def _test_space(form: ufl.Form) -> dolfinx.fem.FunctionSpace:
    return form.arguments()[0].ufl_function_space()


def _terminals(form: ufl.Form) -> list[Any]:
    return [*form.coefficients(), *form.constants()]


def _along_one(form: ufl.Form, terminal: Any) -> ufl.Form:
    """The derivative for a change of a Function or a Constant by 1 everywhere."""
    domain = form.ufl_domain()
    step = ufl.variable(ufl.Constant(domain))
    moved = ufl.replace(form, {terminal: terminal + step})
    return _without(expand_derivatives(ufl.diff(moved, step)), step.ufl_operands[0])


def _without(form: ufl.Form, terminal: Any) -> ufl.Form:
    """The form with zero in place of a Function or a Constant."""
    plain = ufl.algorithms.map_integrands.map_integrands(ufl.algorithms.strip_variables, form)
    return expand_derivatives(ufl.replace(plain, {terminal: ufl.zero(terminal.ufl_shape)}))
