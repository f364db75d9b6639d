"""The public test of derivatives, for a problem or for the user's own operator."""

from petsc4py import PETSc

import numpy as np

from tgss_fem.early_stopping.method import joined_space, own_space
from tgss_fem.errors import InputError
from tgss_fem.inverse.identity import entry_keys
from tgss_fem.iteration.checking import DerivativeCheck, checked
from tgss_fem.iteration.driver import check_vector
from tgss_fem.iteration.operators import Operator
from tgss_fem.linalg.hashing import standard_normal
from tgss_fem.parallel import Array, guard_parallel_run, reduced
from tgss_fem.physics.builtin.problem import Problem
from tgss_fem.physics.form.problem import FormProblem
from tgss_fem.physics.operator import DataOperator
from tgss_fem.physics.problems import AnyProblem, measured_model
from tgss_fem.physics.scales import scales

_SOLVER_TOLERANCE = 1e-12
# How far a start at which the state is 0 is moved; any change well above rounding serves.
_ASIDE = 0.1


def check_derivatives(
    subject: AnyProblem | Operator, x: PETSc.Vec | None = None
) -> DerivativeCheck:
    """Test F′ against differences of F, and F′* against F′. Collective.

    Args:
        subject: A problem, which is tested at its start for each unknown in turn; or an operator.
        x: Where an operator is tested.
    """
    guard_parallel_run()
    if isinstance(subject, Problem | FormProblem):
        if x is not None:
            raise InputError("a problem is tested at the start of its unknowns; leave x out")
        return _of_problem(subject)
    if not hasattr(subject, "linearize"):
        raise InputError(
            f"check_derivatives takes a problem or an operator, not {type(subject).__name__}; put "
            "a form into a FormProblem"
        )
    domain = subject.domain
    check_vector("x", x, domain)
    assert x is not None
    keys = np.arange(*x.owner_range, dtype=np.uint64)
    size = float(np.sqrt(reduced(domain.comm, x.array_r @ x.array_r) / domain.size)) or 1.0
    return checked(subject, x, [domain.vector(size * each) for each in _directions(keys)])


def _directions(keys: Array) -> list[Array]:
    """A smoothing operator feels little of noise, and some feel nothing of a constant."""
    return [1 + standard_normal(keys, 0), standard_normal(keys, 1)]


def _of_problem(problem: AnyProblem) -> DerivativeCheck:
    model, data = measured_model(problem)
    unknowns, solves = model.unknowns, model.physics.solves
    solves.state_tolerance = solves.derivative_tolerance = _SOLVER_TOLERANCE
    channels = [each.channel(model.nodes, np.ones(len(each.data.keys))) for each in model.series]
    domain = joined_space([own_space(block, False) for block in unknowns])
    operator = DataOperator(domain, model.physics, channels)
    x = domain.vector(unknowns.start(dict.fromkeys(unknowns.entries, 1.0)))
    at, keys = operator.linearize(x), entry_keys(model, data)["domain"]
    if not operator.codomain.norm(at.value):
        # With no load at the start, F feels no coefficient, and differences show only rounding.
        x = domain.vector(x.array_r + _ASIDE * _directions(keys)[0])
        at = operator.linearize(x)
    sizes = scales(at, operator.codomain.norm(at.value), {})
    directions = []
    for name, entries in unknowns.entries.items():
        for draw in _directions(keys[entries]):
            directions.append(domain.vector())
            directions[-1].array_w[entries] = sizes[name] * draw
    return checked(operator, x, directions)
