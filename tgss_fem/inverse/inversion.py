"""Recover the unknowns of a problem, in one call or step by step."""

from collections.abc import Iterator

import dolfinx

from tgss_fem.errors import InputError
from tgss_fem.inverse.report import reconstruction
from tgss_fem.inverse.result import Reconstruction
from tgss_fem.inverse.run import Run
from tgss_fem.inverse.starting import Start, with_start
from tgss_fem.inverse.view import RunView
from tgss_fem.iteration.loop import Record
from tgss_fem.iteration.settings import Settings
from tgss_fem.physics.problems import AnyProblem
from tgss_fem.quoting import listed, quoted


class Inversion:
    """An inversion step by step: iterating yields a `Record` of each iterate. Collective."""

    def __init__(
        self, problem: AnyProblem, settings: Settings | None = None, *, start: Start | None = None
    ) -> None:
        self._view = RunView(with_start(problem, start), settings or Settings())
        self._run = self._view.run

    def __iter__(self) -> Iterator[Record]:
        return iter(self._run.loop)

    def current(self, name: str | None = None) -> dolfinx.fem.Function:
        """A copy of one unknown of the latest iterate, at the nodes. Collective.

        Args:
            name: By default c, or the first unknown of a problem that has no c.
        """
        run = self._run
        _, at = run.point_at(run.loop.point.z)
        if name in (None, "c") and (c := run.model.c_at_nodes(at.values)) is not None:
            return run.nodes.function(c, "c")
        name = next(iter(at.values)) if name is None else name
        if name not in at.values:
            raise InputError(f"{quoted(name)} is not one of the unknowns, {listed(at.values)}")
        return run.nodes.function(run.model.unknowns[name].at_nodes(at.values[name]), name)

    def result(self) -> Reconstruction:
        """The result so far; a run that has not reached its end counts as interrupted."""
        return reconstruction(self._run)


def invert(
    problem: AnyProblem, settings: Settings | None = None, *, start: Start | None = None
) -> Reconstruction:
    """Recover the unknowns from the data, by default with the adaptive method. Collective.

    Args:
        start: An earlier result, on any mesh, or values by name. The unknowns of those names begin
            there, and their priors stay as they are.
    """
    run = Run(with_start(problem, start), settings or Settings())
    run.loop.run()
    return reconstruction(run)
