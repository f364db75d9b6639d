"""Recover the unknowns of a PDE, such as c in −Δu + cu = f, from noisy measurements of u.

The names in `__all__` are the public API. They load on first use, so that the command line can
print its help, and set up threads and MPI, before DOLFINx is imported.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tgss_fem.benchmarks.comparison import Comparison
    from tgss_fem.benchmarks.own_problems import compare
    from tgss_fem.errors import InputError, OutputError, SolveError, TgssError
    from tgss_fem.fem.observations import Measurements
    from tgss_fem.inverse.chain import mcmc
    from tgss_fem.inverse.checking import check_derivatives
    from tgss_fem.inverse.design.sensors import Design, design
    from tgss_fem.inverse.estimates import Estimate
    from tgss_fem.inverse.inference import Inference, infer
    from tgss_fem.inverse.inversion import Inversion, invert
    from tgss_fem.inverse.operators import ProblemOperator
    from tgss_fem.inverse.result import Fit, Reconstruction
    from tgss_fem.io.checkpoints.api import load_checkpoint, save_checkpoint
    from tgss_fem.io.problem.loading import load_problem
    from tgss_fem.io.results.estimates import load_estimates
    from tgss_fem.io.results.folder import save_result
    from tgss_fem.iteration.checking import DerivativeCheck
    from tgss_fem.iteration.driver import Iteration, solve
    from tgss_fem.iteration.equation import Equation, Point
    from tgss_fem.iteration.loop import Record, Result
    from tgss_fem.iteration.operators import Linearization, Operator, Refreshable
    from tgss_fem.iteration.protocols import Momentum, Move, Step, StoppingRule
    from tgss_fem.iteration.settings import METHODS, Settings
    from tgss_fem.iteration.spaces import Space
    from tgss_fem.iteration.stopping import StopReason
    from tgss_fem.physics.builtin.problem import Boundary, Experiment, Problem, Total
    from tgss_fem.physics.form.problem import FormExperiment, FormProblem, Functionals
    from tgss_fem.physics.points import PointSource
    from tgss_fem.physics.problems import forward, predict
    from tgss_fem.physics.quantities.declaration import Quantity
    from tgss_fem.physics.transient.series import TimeSeries
    from tgss_fem.unknowns.declaration import Observed, Unknown

__version__ = "0.3.0"

_MODULES = {
    "errors": ("InputError", "OutputError", "SolveError", "TgssError"),
    "inverse.inversion": ("Inversion", "invert"),
    "inverse.inference": ("Inference", "infer"),
    "physics.problems": ("forward", "predict"),
    "physics.transient.series": ("TimeSeries",),
    "physics.quantities.declaration": ("Quantity",),
    "physics.points": ("PointSource",),
    "physics.form.problem": ("FormExperiment", "FormProblem", "Functionals"),
    "inverse.chain": ("mcmc",),
    "inverse.design.sensors": ("Design", "design"),
    "inverse.checking": ("check_derivatives",),
    "iteration.checking": ("DerivativeCheck",),
    "io.checkpoints.api": ("load_checkpoint", "save_checkpoint"),
    "physics.builtin.problem": ("Boundary", "Experiment", "Problem", "Total"),
    "fem.observations": ("Measurements",),
    "inverse.estimates": ("Estimate",),
    "unknowns.declaration": ("Observed", "Unknown"),
    "inverse.result": ("Fit", "Reconstruction"),
    "io.problem.loading": ("load_problem",),
    "io.results.folder": ("save_result",),
    "iteration.driver": ("Iteration", "solve"),
    "iteration.loop": ("Record", "Result"),
    "iteration.operators": ("Linearization", "Operator", "Refreshable"),
    "iteration.settings": ("METHODS", "Settings"),
    "iteration.spaces": ("Space",),
    "iteration.stopping": ("StopReason",),
    "iteration.equation": ("Equation", "Point"),
    "iteration.protocols": ("Momentum", "Move", "Step", "StoppingRule"),
    "inverse.operators": ("ProblemOperator",),
    "io.results.estimates": ("load_estimates",),
    "benchmarks.comparison": ("Comparison",),
    "benchmarks.own_problems": ("compare",),
}

__all__ = [
    "METHODS", "Boundary", "Comparison", "DerivativeCheck", "Design", "Equation", "Estimate",
    "Experiment", "Fit", "FormExperiment", "FormProblem", "Functionals", "Inference", "InputError",
    "Inversion", "Iteration", "Linearization", "Measurements", "Momentum", "Move", "Observed",
    "Operator", "OutputError", "Point", "PointSource", "Problem", "ProblemOperator", "Quantity",
    "Reconstruction", "Record", "Refreshable", "Result", "Settings", "SolveError", "Space", "Step",
    "StopReason", "StoppingRule", "TgssError", "TimeSeries", "Total", "Unknown",
    "check_derivatives", "compare", "design", "forward", "infer", "invert", "load_checkpoint",
    "load_estimates", "load_problem", "mcmc", "predict", "save_checkpoint", "save_result", "solve",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            if module.partition(".")[0] not in ("errors", "iteration"):
                import_module(f"{__name__}.builds").load_dolfinx()
            elif module not in ("errors", "iteration.settings"):
                import_module("mpi4py.MPI")  # it must start MPI before PETSc loads
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
