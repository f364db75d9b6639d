"""A problem whose data are yet to be taken, and the posterior that they would give."""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from tgss_fem.bayes.posterior import Posterior
from tgss_fem.bayes.step import FitStep
from tgss_fem.errors import InputError
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import Measurements
from tgss_fem.inverse.run import Run
from tgss_fem.iteration.settings import Settings
from tgss_fem.physics.builtin.declarations import KEYS_OF_C, declared, key_of
from tgss_fem.physics.builtin.problem import Problem
from tgss_fem.physics.form.measuring import copied
from tgss_fem.physics.problems import AnyProblem, predict
from tgss_fem.unknowns.declaration import Unknown

# An experiment with no sensors gets one whose noise is this many times its reading.
_BLIND = 1e12


def has_no_data(problem: AnyProblem) -> bool:
    totals = [total for each in problem.experiments for total in vars(each).get("totals", ())]
    return all(getattr(total, "value", None) is None for total in totals) and all(
        each.data is None or (hasattr(each.data, "values") and each.data.values is None)
        for each in problem.experiments
    )


def planned(problem: Any, sigma: float | None) -> tuple[Run, Posterior, list[str]]:
    """At the unknowns' start, with the variances that a fit would begin from, and with notes on
    what was assumed. The planned sensors count as if they had read just what the start predicts.
    """
    problem = _at_start(problem)
    blind = [each.data is None for each in problem.experiments]
    problem = replace(problem, experiments=[_with_sensors(problem, e) for e in problem.experiments])
    starts = (
        {}
        if not isinstance(problem, Problem)
        else {n: u.initial for n, u in problem.unknowns.items()}
    )
    experiments = [
        _with_values(
            problem.mesh.comm, each, values, sigma, f"experiment[{index + 1}]", blind[index]
        )
        for index, (each, values) in enumerate(
            zip(problem.experiments, predict(problem, starts), strict=True)
        )
    ]
    run = Run(replace(problem, experiments=experiments), Settings())
    if not isinstance(step := run.method.step, FitStep) or any(
        f.prior != "smooth" for f in run.fields
    ):
        raise InputError("a design needs the smooth prior on every field; remove `prior`")
    chosen = replace(step.state.hyperparameters, noises=np.ones(len(run.data)))
    state = replace(step.state, hyperparameters=chosen)
    notes = [
        f"{block.key} has no `sd`, so "
        + (
            "it was taken to vary by half its size"
            if block in run.fields
            else "nothing was taken to be known of it"
        )
        + ". The expected standard deviations depend on that: give one."
        for block in run.model.unknowns
        if block.sd is None
    ]
    return run, Posterior(step.model, state), notes


def _at_start(problem: AnyProblem) -> AnyProblem:
    """A `Problem`'s unknown with no `initial` starts at its `truth`."""
    if not isinstance(problem, Problem):
        unknowns = {
            n: replace(u, truth=None) if isinstance(u, Unknown) else u
            for n, u in problem.unknowns.items()
        }
        return replace(problem, unknowns=unknowns)
    found = {}
    for name, each in declared(problem).items():
        if (initial := each.truth if each.initial is None else each.initial) is None:
            raise InputError(
                f"{key_of(name)}.initial is missing; with no data to estimate it from, give your "
                "best guess, and an `sd`"
            )
        found[name] = replace(each, initial=initial)
    plain: dict[str, Any] = {key: getattr(Unknown(), key) for key in KEYS_OF_C}
    return replace(problem, unknowns=found, **plain)


def _with_sensors(problem: AnyProblem, experiment: Any) -> Any:
    if experiment.data is not None:
        return experiment
    nodes = Nodes.on(problem.mesh)
    own = nodes.midpoints()
    point = min(
        nodes.comm.allgather(min(map(tuple, own[np.argsort(own[:, 0])[:1]]), default=(np.inf,)))
    )
    times = None if experiment.times is None else np.ravel(experiment.times)
    points = np.tile(point, (1 if times is None else len(times), 1))
    return copied(experiment, data=Measurements(points, times=times))


def _with_values(
    comm: MPI.Intracomm, experiment: Any, values: Any, sigma: float | None, key: str, blind: bool
) -> Any:
    data, totals, keys = experiment.data, vars(experiment).get("totals", ()), dict[str, Any]()
    if totals:
        sizes = [np.size(each.time) for each in totals]
        values, *flows = np.split(values, len(values) - np.cumsum(sizes[::-1])[::-1])
        pairs = zip(totals, flows, strict=True)
        keys["totals"] = [
            replace(each, value=flow.reshape(np.shape(each.time))[()]) for each, flow in pairs
        ]
    if getattr(data, "distributed", False):
        count = len(data.points)
        values = values[(start := comm.exscan(count) or 0) : start + count]
    if blind:
        keys |= {"sigma": _BLIND * (np.abs(values).max() or 1.0), "relative_sigma": None}
    elif experiment.sigma is None and experiment.relative_sigma is None:
        if sigma is None:
            raise InputError(f"{key}.sigma is missing; with no data to estimate it from, give it")
        keys["sigma"] = sigma
    plain = {"outliers": "keep", "sigma_fixed": True, "correlation": "none"}
    return copied(experiment, data=replace(data, values=values), **keys, **plain)
