"""The kinds of problem, and the model of each."""

from tgss_fem.fem.observations import Observations
from tgss_fem.physics.builtin import model as builtin
from tgss_fem.physics.builtin.problem import Problem
from tgss_fem.physics.model import Model

type AnyProblem = Problem


def measured_model(problem: AnyProblem) -> tuple[Model, list[Observations]]:
    """The checked equations, and each experiment's data. Collective."""
    return builtin.measured_model(problem)
