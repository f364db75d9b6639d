"""A `Problem`'s statement at given values of its unknowns."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from tgss_fem.errors import InputError
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.values import cell_function, in_cells
from tgss_fem.physics.builtin.declarations import declared, key_of
from tgss_fem.physics.builtin.problem import Problem
from tgss_fem.physics.builtin.statement import BuiltinStatement
from tgss_fem.quoting import listed, quoted
from tgss_fem.unknowns.declaration import shape_of
from tgss_fem.unknowns.shapes import Shaped, ZonesBlock
from tgss_fem.unknowns.vector import Unknowns, Values


def at_values(problem: Problem, values: Mapping[str, Any]) -> BuiltinStatement:
    """Its forms see these values, which are its `stand_in`."""
    given = dict(values)
    if problem.c is not None and "c" in given:
        problem = replace(problem, c=given.pop("c"))
    declarations, keys = declared(problem), {name: name for name in given}
    if strangers := sorted(given.keys() - declarations.keys()):
        raise InputError(
            f"{quoted(strangers[0])} is not one of the unknowns, {listed(declarations)}"
        )
    for name, unknown in declarations.items():
        for key in ("truth", "initial"):
            if name not in given and (value := getattr(unknown, key)) is not None:
                given[name], keys[name] = value, f"{key_of(name)}.{key}"
        if name not in given:
            raise InputError(f"{key_of(name)} has no value to solve for; give its truth")
        unknown = replace(unknown, initial=None, truth=None, sd=None, prior=None)
        # A value that varies is taken as it is, whatever shape an inversion would give it.
        constant = shape_of(vars(unknown), "field" if name == "c" else "constant") == "constant"
        if constant and not isinstance(given[name], Real | Mapping):
            unknown = replace(unknown, shape="zones", zones={"all": "true"})
        declarations[name] = unknown
    nodes = Nodes.on(problem.mesh, *given.values())

    def stand_in(unknowns: Unknowns[Shaped]) -> Values:
        found = {b.name: b.filled(b.entries_of(given[b.name], keys[b.name])) for b in unknowns}
        uniform = (block for block in unknowns if isinstance(given[block.name], Real))
        return found | {block.name: block.with_known(found[block.name]) for block in uniform}

    plain = replace(problem, unknowns=declarations, initial=None, truth=None)
    statement = BuiltinStatement(plain, nodes, stand_in)
    for block in statement.unknowns:
        if isinstance(block, ZonesBlock) and not isinstance(given[block.name], Real | Mapping):
            exact = in_cells(nodes, given[block.name], keys[block.name])
            block.coefficient.x.array[:] = cell_function(nodes, exact).x.array
    return statement
