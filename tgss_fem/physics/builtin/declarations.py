"""A problem with its texts read as formulas, and the unknowns that they use."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from tgss_fem.errors import InputError, collecting_faults
from tgss_fem.fem.nodes import Nodes
from tgss_fem.formulas import (
    MISPLACED_STATE,
    MISPLACED_TIME,
    STATE,
    WITH_STATE,
    WITH_TIME,
    Formula,
    name_fault,
)
from tgss_fem.physics.builtin.diffusion import diagonal, with_entries
from tgss_fem.physics.builtin.problem import Boundary, Problem
from tgss_fem.physics.points import PointSource, moves
from tgss_fem.physics.series import keyed, sensor_positions
from tgss_fem.physics.transient import formulas
from tgss_fem.physics.transient.clock import Clock
from tgss_fem.physics.transient.declarations import AMBIENT, STEADY, is_word
from tgss_fem.quoting import printable, quoted
from tgss_fem.unknowns.building import build
from tgss_fem.unknowns.declaration import Unknown, only_at_points_fault, shape_of, unused_fault
from tgss_fem.unknowns.shapes import Shaped
from tgss_fem.unknowns.vector import Unknowns

BOUNDARY_KINDS = ("flux", "value", "transfer")
KEYS_OF_C = ("initial", "lower", "upper", "smoothing_length", "truth", "prior")
_AT_SENSORS = ("gain", "bias", "rate")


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

    def points(entries: Any, prefix: str) -> list[PointSource]:
        return [
            replace(source, at=with_entries(source.at, change, f"{prefix}[{n}].at"))
            if moves(source)
            else source
            for n, source in enumerate(each(entries, prefix, "rate"), start=1)
        ]

    def own(experiment: Any, key: str) -> Any:
        named = is_word(experiment.initial, AMBIENT) or is_word(experiment.initial, STEADY)
        return changed(experiment, key, "source", "gain", "bias", *["initial"] * (not named))

    of_boundary = (*BOUNDARY_KINDS, "ambient")
    experiments = [
        replace(
            own(experiment, key),
            boundary=each(experiment.boundary, f"{key}.boundary", *of_boundary),
            points=points(experiment.points, f"{key}.point"),
        )
        for key, experiment in keyed(problem).items()
    ]
    return replace(
        problem,
        diffusion=with_entries(problem.diffusion, change),
        ambient=change(problem.ambient, "model.ambient"),
        experiments=experiments[: len(problem.experiments)],
        scenarios=experiments[len(problem.experiments) :],
        boundary=each(problem.boundary, "boundary", *of_boundary),
        c=None if problem.c is None else change(problem.c, "coefficient.value"),
        storage=None if problem.storage is None else change(problem.storage, "model.storage"),
    )


def read_formulas(problem: Problem, nodes: Nodes, clock: Clock) -> tuple[Problem, Unknowns[Shaped]]:
    declarations, used, positive = declared(problem), {"c"}, set()
    listed = [name for name, each in declarations.items() if each.shape == "sensors"]
    must_be_positive, blocks = diagonal(problem.diffusion), []
    with collecting_faults() as checked:

        def read(value: Any, key: str) -> Any:
            with checked():
                text, kind = (
                    value.text if isinstance(value, Formula) else value,
                    key.rpartition(".")[2].partition("[")[0],
                )
                formula = formulas.read(text, key, dict.fromkeys([*declarations, STATE]), clock)
                if isinstance(formula, Formula):
                    used.update(formula.unknowns)
                    if key in must_be_positive or kind in ("transfer", "storage"):
                        positive.add(formula.text.strip())
                    if formulas.uses_time(formula) and kind not in WITH_TIME:
                        raise InputError(f"{key} {MISPLACED_TIME}")
                    if STATE in formula.unknowns - declarations.keys() and kind not in WITH_STATE:
                        raise InputError(f"{key}: {quoted(formula.text)} {MISPLACED_STATE}")
                    for name in formula.unknowns.intersection(listed):
                        if kind not in _AT_SENSORS:
                            raise InputError(f"{key} {only_at_points_fault(name)}")
                return formula

        problem = with_values(problem, read)
        with checked():
            if "c" in listed:
                raise InputError(f"the equation {only_at_points_fault('c')}")
    with collecting_faults() as checked:
        for name, unknown in declarations.items():
            with checked():
                if name not in used:
                    raise InputError(f"{key_of(name)}: {unused_fault(name)}")
                if name in positive and unknown.lower is None:
                    unknown = replace(unknown, lower=0.0)
                # The paper's unknown is c itself, which a bound only clips.
                shape, key = "field" if name == "c" else "constant", key_of(name)
                plain = name == "c" and shape_of(vars(unknown), shape) == "field"
                uses = partial(_uses, name)
                places = partial(sensor_positions, nodes, keyed(problem), uses, key)
                blocks.append(build(nodes, name, key, unknown, shape, not plain, None, places))
    return problem, Unknowns(blocks)


def _uses(name: str, value: object) -> bool:
    return isinstance(value, Formula) and name in value.unknowns


def kind_of(entry: Boundary, key: str) -> str:
    given = [kind for kind in BOUNDARY_KINDS if getattr(entry, kind) is not None]
    if len(given) != 1:
        raise InputError(f"{key}: give exactly one of flux, value and transfer")
    if entry.ambient is not None and given != ["transfer"]:
        raise InputError(f"{key}.ambient applies only to a transfer; remove it")
    return given[0]
