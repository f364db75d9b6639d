"""The runs behind the paper's four figures, which go on past the discrepancy principle."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

from tgss_fem.benchmarks.problems import CASES, Benchmark
from tgss_fem.inverse.run import Run
from tgss_fem.io.files import write_text
from tgss_fem.io.results.vtu import write_vtu
from tgss_fem.iteration.noise import BoundedNoise
from tgss_fem.iteration.settings import PUBLISHED
from tgss_fem.parallel import Array, Comm, on_root

_STEPS = {"1d": 150, "2d": 100}
_ERROR_FIELD_STEP = 50


def write_figure_data(comm: Comm, folder: Path, seed: int) -> None:
    """For 1d and 2d: CASE.json with the error curves, and CASE.vtu with the fields."""
    for name, steps in _STEPS.items():
        case = CASES[name]
        benchmark = Benchmark(case, case.mesh(comm))
        fields: dict[str, Array] = {}
        curves: dict[str, dict[str, list[float | None]]] = {}
        for delta in (0.0, case.deltas[0]):
            for method in PUBLISHED:
                run = Run(benchmark.problem(seed, delta), case.settings(method, steps))
                equation, truth = run.fitting.equation, run.model.unknowns["c"].truth
                assert isinstance(equation.noise, BoundedNoise) and truth is not None
                equation.noise = replace(equation.noise, limit=0.0)
                for record in run.loop:
                    c = run.loop.point.z.array_r
                    if delta == 0:
                        fields |= {"c_true": truth, method: c}
                    elif record.iteration <= _ERROR_FIELD_STEP:
                        fields[f"error {method}"] = truth - c
                errors = [record.relative_error for record in run.loop.history]
                curves.setdefault(f"δ = {delta:.1%}" if delta else "exact data", {})[method] = (
                    errors
                )
        write_vtu(folder / f"{name}.vtu", run.nodes, fields)
        on_root(comm, partial(write_text, folder / f"{name}.json", json.dumps(curves)))
