"""A problem with its texts read as formulas, and the unknowns that they use."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from tgss_fem.errors import InputError, collecting_faults
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.values import parsed
from tgss_fem.formulas import Formula, name_fault
from tgss_fem.physics.builtin.problem import Boundary, Problem
from tgss_fem.quoting import printable
from tgss_fem.unknowns.building import build
from tgss_fem.unknowns.declaration import Unknown, shape_of, unused_fault
from tgss_fem.unknowns.shapes import Shaped
from tgss_fem.unknowns.vector import Unknowns

BOUNDARY_KINDS = ("flux", "value", "transfer")
KEYS_OF_C = ("initial", "lower", "upper", "smoothing_length", "truth", "prior")


def key_of(name: str) -> str:
    return "coefficient" if name == "c" else f"unknown.{printable(name)}"


def declared(problem: Problem) -> dict[str, Unknown]:
    """All unknowns, with c first if it is one."""
    unknowns = dict(problem.unknowns)
    for name, unknown in unknowns.items():
        if fault := name_fault(name):
            raise InputError(f"{key_of(name)}: {fault}")
        if not isinstance(unknown, Unknown):
            raise InputError(f"{key_of(name)} is {type(unknown).__name__}; give an Unknown")
        if unknown.of is not None:
            raise InputError(
                f"{key_of(name)} wraps a Function or a Constant, which is for a FormProblem; give "
                "it as `initial`"
            )
    given = {key: value for key in KEYS_OF_C if (value := getattr(problem, key)) is not None}
    if given["smoothing_length"] == 0:
        del given["smoothing_length"]
    if problem.c is None:
        return {"c": replace(unknowns.pop("c", Unknown()), **given), **unknowns}
    if given or "c" in unknowns:
        raise InputError(
            "coefficient.value makes c known, but c also has "
            f"{', '.join(given) or 'an entry in unknowns'}; remove one or the other"
        )
    return unknowns


def with_values(problem: Problem, change: Callable[[Any, str], Any]) -> Problem:
    """The problem with change(value, key) in every place where an unknown may stand."""

    def changed(entry: Any, prefix: str, *keys: str) -> Any:
        given = {key: value for key in keys if (value := getattr(entry, key)) is not None}
        return replace(entry, **{key: change(v, f"{prefix}.{key}") for key, v in given.items()})

    def each(entries: Any, prefix: str, *keys: str) -> list[Any]:
        return [changed(e, f"{prefix}[{n}]", *keys) for n, e in enumerate(entries, start=1)]

    experiments = [
        replace(
            experiment,
            boundary=each(experiment.boundary, f"experiment[{n}].boundary", *BOUNDARY_KINDS),
            points=each(experiment.points, f"experiment[{n}].point", "rate"),
        )
        for n, experiment in enumerate(each(problem.experiments, "experiment", "source", "bias"), 1)
    ]
    return replace(
        changed(problem, "model", "diffusion", "ambient"),
        experiments=experiments,
        boundary=each(problem.boundary, "boundary", *BOUNDARY_KINDS),
        c=None if problem.c is None else change(problem.c, "coefficient.value"),
    )


def read_formulas(problem: Problem, nodes: Nodes) -> tuple[Problem, Unknowns[Shaped]]:
    declarations, used, positive = declared(problem), {"c"}, set()
    blocks = []
    with collecting_faults() as checked:

        def read(value: Any, key: str) -> Any:
            with checked():
                text = value.text if isinstance(value, Formula) else value
                if isinstance(formula := parsed(text, key, declarations), Formula):
                    used.update(formula.unknowns)
                    if key.endswith((".diffusion", ".transfer")):
                        positive.add(formula.text.strip())
                return formula

        problem = with_values(problem, read)
    with collecting_faults() as checked:
        for name, unknown in declarations.items():
            with checked():
                if name not in used:
                    raise InputError(f"{key_of(name)}: {unused_fault(name)}")
                if name in positive and unknown.lower is None:
                    unknown = replace(unknown, lower=0.0)
                # The paper's unknown is c itself, which a bound only clips.
                shape = "field" if name == "c" else "constant"
                plain = name == "c" and shape_of(vars(unknown), shape) == "field"
                blocks.append(build(nodes, name, key_of(name), unknown, shape, not plain))
    return problem, Unknowns(blocks)


def kind_of(entry: Boundary, key: str) -> str:
    given = [kind for kind in BOUNDARY_KINDS if getattr(entry, kind) is not None]
    if len(given) != 1:
        raise InputError(f"{key}: give exactly one of flux, value and transfer")
    return given[0]
