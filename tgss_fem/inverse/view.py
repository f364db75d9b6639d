"""A run as its writers see it: they can read its state, and hand back a stored one."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

from tgss_fem.inverse import identity
from tgss_fem.inverse.first_format import first_fingerprint
from tgss_fem.inverse.report import reconstruction
from tgss_fem.inverse.result import Reconstruction
from tgss_fem.inverse.run import Run
from tgss_fem.iteration.loop import Record
from tgss_fem.iteration.noise import BoundedNoise
from tgss_fem.iteration.settings import Settings
from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.parallel import Array
from tgss_fem.physics.problems import AnyProblem
from tgss_fem.physics.transient.scheme import Accuracy
from tgss_fem.unknowns.declaration import ON_MESH


class RunView:
    """Iterating takes the run's steps. Every method is collective."""

    def __init__(
        self, problem: AnyProblem, settings: Settings, without_prior: bool = False
    ) -> None:
        self.run = Run(problem, settings, without_prior)
        self.nodes, self.comm = self.run.nodes, self.run.nodes.comm

    def __iter__(self) -> Iterator[Record]:
        return iter(self.run.loop)

    @property
    def history(self) -> Sequence[Record]:
        return self.run.loop.history

    @property
    def residual_range(self) -> tuple[float, float]:
        """The residual's norm now, and the one that the run aims at."""
        misfit, noise = self.run.loop.point.misfit, self.run.fitting.equation.noise
        return misfit.norm, noise.limit if isinstance(noise, BoundedNoise) else misfit.noise_norm

    def fields(self) -> dict[str, Array]:
        """The latest iterate at the owned nodes: c, other unknowns that vary, and the first u."""
        run = self.run
        _, at = run.point_at(run.loop.point.z)
        varying = [block for block in run.model.unknowns if block.shape in ON_MESH]
        arrays = {block.name: block.at_nodes(at.values[block.name]) for block in varying}
        if (c := run.model.c_at_nodes(at.values)) is not None:
            arrays = {"c": c} | arrays
        if "u" in arrays:  # as in fields.vtu
            arrays["unknown.u"] = arrays.pop("u")
        return arrays | {"u": run.model.dofs.at_nodes(at.states[0].u) + run.model.level}

    def result(self) -> Reconstruction:
        return reconstruction(self.run)

    def snapshot(self) -> Snapshot:
        snapshot = self.run.loop.snapshot()
        if self.run.fitting.operator.is_transient:
            snapshot.numbers["time"] = asdict(self.run.model.physics.solves.accuracy)
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        if "time" in snapshot.numbers:
            self.run.model.physics.solves.accuracy = Accuracy(**snapshot.numbers["time"])
        self.run.loop.restore(snapshot)

    @cached_property
    def keys(self) -> dict[str, Array]:
        """For each kind of a snapshot's arrays, a key of each entry that no partition changes."""
        return identity.entry_keys(self.run.model, self.run.data)

    @property
    def settings(self) -> dict[str, Any]:
        """Those that a resumed run must share."""
        named = replace(self.run.settings, max_iterations=None).named()
        # Earlier checkpoints lack this key.
        return {key: v for key, v in named.items() if key != "stopping" or v is not None}

    @cached_property
    def fingerprint(self) -> dict[str, identity.Digest]:
        return identity.fingerprint(self.run.model)

    def first_fingerprint(self) -> dict[str, identity.Digest]:
        """The one that a checkpoint of format 1 would have."""
        return first_fingerprint(self.run.model, self.run.data)
