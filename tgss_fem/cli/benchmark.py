"""`tgss benchmark`."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from tgss_fem.benchmarks import comparison
from tgss_fem.benchmarks.problems import CASES, Benchmark
from tgss_fem.benchmarks.tables import TABLES, Outcome, Tables
from tgss_fem.cli.progress import say
from tgss_fem.cli.running import asked_to_stop, clear_folder, draw, drive, exit_status
from tgss_fem.errors import InputError, collecting_faults
from tgss_fem.inverse.result import Reconstruction
from tgss_fem.inverse.run import Checked
from tgss_fem.inverse.view import RunView
from tgss_fem.io.problem.loading import load_problem, naming
from tgss_fem.io.results.recording import Recorder
from tgss_fem.io.text import read_text
from tgss_fem.iteration.settings import METHODS, Settings
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import Comm, from_root, on_root

_OF_SYNTHETIC_DATA = ("noise", "sigma", "estimate_sigma", "seed", "cells")


def run(comm: Comm, arguments: Namespace) -> int:
    if isinstance(arguments.case, Path):
        return _on_problem_file(comm, arguments)
    return _on_papers_problem(comm, arguments)


def _on_problem_file(comm: Comm, arguments: Namespace) -> int:
    path, folder = arguments.case, arguments.out
    for key in _OF_SYNTHETIC_DATA:
        if (given := getattr(arguments, key)) is not None and given is not False:
            raise InputError(
                f"--{key.replace('_', '-')} is for the paper's problems, and {path} has its own "
                "mesh and data; leave it out, and make other data with tgss simulate"
            )
    problem, stated = load_problem(path, comm)
    if arguments.max_iterations is not None:
        stated = replace(stated, max_iterations=arguments.max_iterations)
    runs: dict[str, Settings] = {}
    # No method may turn out to be refused after the others have run.
    with naming(path), collecting_faults() as checked:
        for method in arguments.method or METHODS:
            with checked():
                runs[method] = Checked(problem, replace(stated, method=method)).settings
    origin = {"problem": from_root(comm, lambda: read_text(path))}

    def prepared(name: str) -> tuple[RunView, Mapping[str, Any]]:
        with naming(path):
            return RunView(problem, runs[name]), origin

    results = dict(_results(comm, arguments, list(runs), prepared, comparison.FILES))
    found = comparison.Comparison(results)
    on_root(comm, lambda: comparison.write_files(found, folder))
    if not (arguments.no_plots or asked_to_stop(comm)):
        draw(comm, [folder], comparison.DRAWING)
    reasons = {name: result.stop_reason for name, result in results.items()}
    return _finish(comm, arguments, str(found), reasons, len(runs))


def _on_papers_problem(comm: Comm, arguments: Namespace) -> int:
    case, sigma = CASES[arguments.case], arguments.sigma
    if arguments.estimate_sigma and sigma is None:
        raise InputError("--estimate-sigma needs --sigma, the size of the noise to add")
    kind = "noise" if sigma is None else "sigma"
    levels = [sigma] if sigma is not None else arguments.noise or case.deltas[:1]
    runs = {
        f"{method}_{kind}-{level:.12g}_seed-{seed}": (level, method, seed)
        for level, method, seed in product(
            levels, arguments.method or METHODS, arguments.seed or [0]
        )
    }
    clear_folder(comm, arguments.out, ())
    benchmark = Benchmark(case, case.mesh(comm, arguments.cells))

    def prepared(name: str) -> tuple[RunView, Mapping[str, Any]]:
        level, method, seed = runs[name]
        settings = case.settings(method, arguments.max_iterations, paper_units=sigma is None)
        problem = benchmark.problem(seed, level, sigma, told=not arguments.estimate_sigma)
        drawn = {"case": arguments.case, "cells": arguments.cells or case.cells}
        return RunView(problem, settings), {"benchmark": drawn | {kind: level, "seed": seed}}

    outcomes = {
        name: Outcome.of(runs[name][0], result, result.settings.method)
        for name, result in _results(comm, arguments, list(runs), prepared, TABLES)
    }
    tables = Tables(list(outcomes.values()), arguments.case, kind)
    on_root(comm, lambda: tables.write(arguments.out))
    reasons = {name: outcome.stop_reason for name, outcome in outcomes.items()}
    return _finish(comm, arguments, tables.text(), reasons, len(runs))


def _results(
    comm: Comm,
    arguments: Namespace,
    names: list[str],
    prepared: Callable[[str], tuple[RunView, Mapping[str, Any]]],
    files: tuple[str, ...],
) -> Iterator[tuple[str, Reconstruction]]:
    """Each run in a folder of its name, until one is interrupted."""
    for name in names:
        (inversion, origin), folder = prepared(name), arguments.out / name
        if name == names[0]:  # earlier results move only once the flags are known to be sound
            clear_folder(comm, arguments.out, (*files, *names))
        clear_folder(comm, folder)
        origin = {"command": ["tgss", *arguments.words], **origin}
        recorder = Recorder(inversion, folder, arguments.save_every)
        result = drive(inversion, recorder, folder, name, origin)
        trouble = f". {result.message}" if exit_status([result.stop_reason]) else ""
        say(comm, f"{name}: k = {result.iterations}, {result.seconds:.2f} s{trouble}")
        for note in inversion.run.notes:
            say(comm, f"  Note: {note}")
        yield name, result
        if asked_to_stop(comm):
            return


def _finish(
    comm: Comm, arguments: Namespace, table: str, reasons: Mapping[str, StopReason], planned: int
) -> int:
    folder: Path = arguments.out
    say(comm, "", table, f"Results are in {folder}; open a fields.vtu in ParaView.")
    if not (arguments.no_plots or asked_to_stop(comm)):
        draw(comm, [folder / name for name in reasons])
    return exit_status([*reasons.values()] + [StopReason.INTERRUPTED] * (len(reasons) < planned))
