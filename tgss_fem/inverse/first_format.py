"""The fingerprint of checkpoint format 1, which sampled sources and diffusion at cell midpoints."""

from dataclasses import replace
from numbers import Real
from typing import Any

from tgss_fem.fem.observations import Observations
from tgss_fem.fem.values import at_nodes, cell_function, in_cells
from tgss_fem.inverse.identity import Digest, data_digests, digest, equation_digests
from tgss_fem.physics.builtin.declarations import declared
from tgss_fem.physics.builtin.diffusion import is_listed
from tgss_fem.physics.builtin.problem import Problem
from tgss_fem.physics.builtin.statement import BuiltinStatement
from tgss_fem.physics.model import Model
from tgss_fem.physics.pointwise import is_unknown


def first_fingerprint(model: Model, data: list[Observations]) -> dict[str, Digest]:
    """It has a key of its own for what format 1 could not describe, so none then matches."""
    nodes, problem = model.nodes, model.problem
    if not isinstance(problem, Problem) or not _is_of_format_1(model):
        return {"a prior, other unknowns, point sources or biases": "new"}

    def nodal(values: Any) -> Digest:
        return digest(nodes.comm, values, nodes.keys)

    c = declared(problem)["c"]
    parts: dict[str, Digest] = {
        "the number of nodes": [float(nodes.count)],
        "the mesh": nodal(nodes.mass.array_r),
        "the number of experiments": [float(len(data))],
        "model.ambient": [model.level],
        "coefficient.initial": nodal(None if c.initial is None else at_nodes(nodes, c.initial, "")),
        **{
            f"coefficient.{key}": nodal(getattr(c, key))
            for key in ("lower", "upper", "smoothing_length")
        },
    }
    equations = equation_digests(Model(BuiltinStatement(_at_midpoints(model), nodes)))
    for number, (equation, each) in enumerate(zip(equations, data, strict=True), start=1):
        key, measured = f"experiment[{number}]", data_digests(nodes.comm, each)
        parts |= {
            f"the diffusion or boundaries of {key}": equation["matrix"],
            f"the sources of {key}": equation["load"],
            f"the points of {key}": measured["points"],
            f"the data of {key}": measured["data"],
            f"{key}.sigma": measured["sigma"],
        }
    return parts


def _is_of_format_1(model: Model) -> bool:
    (block, *others), problem = model.unknowns, model.problem
    plain = (
        (block.name, block.shape, block.sd) == ("c", "field", None)
        and block.known is None
        and getattr(block, "prior", "") == "none"
    )
    values = [problem.diffusion, *(each.source for each in problem.experiments)]
    return (
        plain
        and not others
        and len(model.series) == len(problem.experiments)
        and problem.degree == 1
        and not is_listed(problem.diffusion)
        and isinstance(problem.ambient, Real)
        and not any(map(is_unknown, values))
        and not any(each.points or each.bias != 0 or each.gain != 1 for each in problem.experiments)
    )


def _at_midpoints(model: Model) -> Problem:
    def sampled(value: Any) -> Any:
        if isinstance(value, Real):
            return value
        return cell_function(model.nodes, in_cells(model.nodes, value, ""))

    problem = model.problem
    experiments = [replace(each, source=sampled(each.source)) for each in problem.experiments]
    return replace(problem, diffusion=sampled(problem.diffusion), experiments=experiments)
