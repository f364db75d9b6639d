"""`tgss benchmark`."""

from argparse import Namespace
from itertools import product
from pathlib import Path

from tgss_fem.benchmarks.comparison import TABLES, Comparison, Outcome
from tgss_fem.benchmarks.problems import CASES, Benchmark
from tgss_fem.cli.progress import say
from tgss_fem.cli.running import asked_to_stop, clear_folder, draw, drive, exit_status
from tgss_fem.errors import InputError
from tgss_fem.inverse.view import RunView
from tgss_fem.io.results.recording import Recorder
from tgss_fem.iteration.settings import METHODS
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import Comm, on_root


def run(comm: Comm, arguments: Namespace) -> int:
    case, sigma = CASES[arguments.case], arguments.sigma
    if arguments.estimate_sigma and sigma is None:
        raise InputError("--estimate-sigma needs --sigma, the size of the noise to add")
    folder: Path = arguments.out
    kind = "noise" if sigma is None else "sigma"
    levels = [sigma] if sigma is not None else arguments.noise or case.deltas[:1]
    runs = {
        f"{method}_{kind}-{level:.12g}_seed-{seed}": (level, method, seed)
        for level, method, seed in product(
            levels, arguments.method or METHODS, arguments.seed or [0]
        )
    }
    clear_folder(comm, folder, ())
    benchmark = Benchmark(case, case.mesh(comm, arguments.cells))

    outcomes: list[Outcome] = []
    folders = []
    for name, (level, method, seed) in runs.items():
        settings = case.settings(method, arguments.max_iterations, paper_units=sigma is None)
        problem = benchmark.problem(seed, level, sigma, told=not arguments.estimate_sigma)
        inversion = RunView(problem, settings)
        if not outcomes:  # earlier results move only once the flags are known to be sound
            clear_folder(comm, folder, (*TABLES, *runs))
        clear_folder(comm, folder / name)
        origin = {
            "command": ["tgss", *arguments.words],
            "benchmark": {
                "case": arguments.case,
                "cells": arguments.cells or case.cells,
                kind: level,
                "seed": seed,
            },
        }
        recorder = Recorder(inversion, folder / name, arguments.save_every)
        result = drive(inversion, recorder, folder / name, name, origin)
        outcomes.append(Outcome.of(level, result))
        folders.append(folder / name)
        trouble = f". {result.stop_reason.message}" if exit_status([result.stop_reason]) else ""
        say(comm, f"{name}: k = {result.iterations}, {result.seconds:.2f} s{trouble}")
        if interrupted := asked_to_stop(comm):
            break

    comparison = Comparison(arguments.case, kind, outcomes)
    on_root(comm, lambda: comparison.write(folder))
    say(comm, "", comparison.text(), f"Results are in {folder}; open a fields.vtu in ParaView.")
    if not (interrupted or arguments.no_plots):
        draw(comm, folders)
    reasons = [outcome.stop_reason for outcome in outcomes]
    return exit_status(reasons + [StopReason.INTERRUPTED] * (len(outcomes) < len(runs)))
