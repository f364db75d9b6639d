"""The command line's grammar. It needs the standard library alone."""

import argparse
import io
import math
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from tgss_fem import __version__
from tgss_fem.cli.terminal import show
from tgss_fem.iteration.settings import METHODS

_CASES = ("1d", "2d", "3d")
_EXIT_STATUS = (
    "Each command runs alone or under mpirun. Exit status: 0 the stopping rule was met; 2 bad "
    "input, or output that cannot be written; 3 the rule was missed; the best result is written."
)


def parse(words: Sequence[str], speaks: bool) -> argparse.Namespace:
    """Help and faults are printed only where `speaks` is true, so once under mpirun."""
    output, errors = io.StringIO(), io.StringIO()
    try:
        with redirect_stdout(output), redirect_stderr(errors):
            arguments = _parser().parse_args(words)
    finally:
        for said, stream in ((output, sys.stdout), (errors, sys.stderr)):
            if speaks and said.getvalue():
                show(said.getvalue().rstrip("\n"), stream)
    arguments.out = arguments.out or _default_folder(arguments)
    return arguments


def _default_folder(arguments: argparse.Namespace) -> Path | None:
    match arguments.command:
        case "simulate":
            return None
        case "example":
            return None if arguments.name is None else Path(arguments.name)
        case "benchmark":
            own = isinstance(case := arguments.case, Path)
            return Path("results", f"{case.stem}-benchmark" if own else case)
    return Path("results", arguments.problem.stem)


def _at_least[T: (int, float)](kind: type[T], least: int, example: str) -> Callable[[str], T]:
    def convert(text: str) -> T:
        try:
            if math.isfinite(value := kind(text)) and value >= least:
                return value
        except (ValueError, OverflowError):
            pass
        what = "a whole number" if kind is int else "a number"
        raise argparse.ArgumentTypeError(
            f"{text!r} is not valid; give {what} ≥ {least}, such as {example}"
        )

    return convert


def _case(text: str) -> str | Path:
    if text in _CASES:
        return text
    if not Path(text).suffix:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not valid; give {', '.join(_CASES)} or a problem file"
        )
    return Path(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tgss",
        description="Find the coefficients of a PDE from noisy measurements, with error bars. "
        "To begin: tgss example",
        epilog=_EXIT_STATUS,
    )
    parser.add_argument("--version", action="version", version=f"tgss-fem {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=summary, epilog=_EXIT_STATUS, allow_abbrev=False
        )

    seed, methods = _at_least(int, 0, "7"), ", ".join(METHODS)

    example = command("example", "list the examples, or write one with its synthetic data")
    example.add_argument("name", nargs="?", metavar="NAME")
    example.add_argument("out", nargs="?", type=Path, metavar="DIR", help="default: NAME")

    check = command("check", "say and draw what a problem file describes, and solve nothing")
    check.add_argument("problem", type=Path, metavar="PROBLEM.toml")
    check.add_argument(
        "--out", type=Path, metavar="DIR", help="folder for check.png; default: results/PROBLEM"
    )

    invert = command("invert", "recover the unknowns from the data that a problem file names")
    invert.add_argument("problem", type=Path, metavar="PROBLEM.toml")
    invert.add_argument(
        "--method",
        choices=METHODS,
        metavar="M",
        help=f"one of {methods}; default: the file's, or adaptive",
    )
    _add_run_options(invert, "results/PROBLEM")
    invert.add_argument(
        "--start", type=Path, metavar="DIR", help="begin at the estimates of the result in DIR"
    )
    invert.add_argument("--resume", action="store_true", help="go on from the checkpoint in DIR")
    invert.add_argument(
        "--checkpoint-every",
        type=_at_least(float, 0, "600"),
        metavar="SECONDS",
        help="default: 5, or more where writing would take over 2 %% of the time",
    )

    invert.add_argument(
        "--samples",
        type=_at_least(int, 1, "100"),
        metavar="N",
        help="also write N samples of the posterior, to samples.vtu and samples.csv",
    )

    invert.add_argument(
        "--mcmc",
        type=_at_least(int, 100, "2000"),
        metavar="N",
        help="take all intervals, and the samples, from N ≥ 100 states of a Markov chain",
    )

    design = command("design", "choose where to put the next sensors, with or without data so far")
    design.add_argument("problem", type=Path, metavar="PROBLEM.toml")
    design.add_argument(
        "--quantity", metavar="NAME", help="a quantity or an unknown; default: the first field"
    )
    design.add_argument(
        "--count", type=_at_least(int, 1, "2"), default=1, metavar="N", help="default: 1"
    )
    design.add_argument(
        "--candidates", type=Path, metavar="FILE", help="a table of points; default: the nodes"
    )
    design.add_argument(
        "--experiment",
        action="append",
        metavar="NAME",
        help="the experiment or scenario in which they are read; may be repeated; default: 1",
    )
    design.add_argument(
        "--sigma",
        type=_at_least(float, 0, "0.01"),
        metavar="S",
        help="their noise; default: the experiment's",
    )
    design.add_argument("--out", type=Path, metavar="DIR", help="default: results/PROBLEM")
    design.add_argument("--no-plots", action="store_true", help="write no picture")

    report = command("report", "draw the pictures and the report of a result folder")
    report.add_argument("out", type=Path, metavar="DIR")

    simulate = command("simulate", "make synthetic data from a problem file's truth")
    simulate.add_argument("problem", type=Path, metavar="PROBLEM.toml")
    simulate.add_argument("--seed", type=seed, default=0, metavar="N", help="default: 0")
    simulate.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="folder for the data and a problem.toml that inverts them; default: the data files "
        "that the problem names, or else results/PROBLEM-synthetic",
    )

    benchmark = command("benchmark", "compare the methods on your problem, or on the paper's")
    benchmark.add_argument(
        "case", type=_case, metavar="CASE", help="a problem file, or one of " + ", ".join(_CASES)
    )
    benchmark.add_argument(
        "--method",
        action="append",
        choices=METHODS,
        metavar="M",
        help=f"one of {methods}; may be repeated; default: all",
    )
    noise = benchmark.add_mutually_exclusive_group()
    noise.add_argument(
        "--noise",
        action="append",
        type=_at_least(float, 0, "0.02"),
        metavar="DELTA",
        help="the paper's δ as a fraction, 0 for exact data; may be repeated; default: its largest",
    )
    noise.add_argument(
        "--sigma",
        type=_at_least(float, 0, "0.01"),
        metavar="S",
        help="independent noise of this standard deviation at each node",
    )
    benchmark.add_argument(
        "--estimate-sigma",
        action="store_true",
        help="with --sigma, do not tell the methods its value",
    )
    benchmark.add_argument(
        "--seed", action="append", type=seed, metavar="N", help="may be repeated; default: 0"
    )
    benchmark.add_argument(
        "--cells",
        type=_at_least(int, 1, "128"),
        metavar="N",
        help="along each side; default: 256, 64 or 32",
    )
    _add_run_options(benchmark, "results/CASE, or results/PROBLEM-benchmark")
    return parser


def _add_run_options(command: argparse.ArgumentParser, default_folder: str) -> None:
    command.add_argument(
        "--max-iterations",
        type=_at_least(int, 0, "500"),
        metavar="K",
        help="default: 100 or 500 for adaptive, 10,000 for tgss, 50,000 for the paper's methods, "
        "150 on exact data",
    )
    command.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help=f"default: {default_folder}; an earlier result there moves to DIR/earlier-N",
    )
    command.add_argument("--no-plots", action="store_true", help="write no pictures and no report")
    command.add_argument(
        "--save-every",
        type=_at_least(int, 1, "10"),
        metavar="N",
        help="write every N-th iterate, as a series for ParaView",
    )
