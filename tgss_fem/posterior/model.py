"""The statistical model as it stands between two steps, and its linearisation at any point."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace

from mpi4py import MPI

import numpy as np

from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.parallel import Array
from tgss_fem.posterior.coordinates import Coordinates, Position
from tgss_fem.posterior.engines import Engine, Hyperparameters
from tgss_fem.posterior.fit import Linearised
from tgss_fem.posterior.jacobian import Jacobian
from tgss_fem.posterior.levels import Level
from tgss_fem.posterior.priors import Family, Shape, Support
from tgss_fem.posterior.resolution import Resolution
from tgss_fem.posterior.weighted import Weighted

type FamilyMaker = Callable[[Support], Family]


@dataclass(frozen=True, eq=False)
class Model:
    """The unknowns on a level, with their priors.

    Attributes:
        makers: For each field, what gives its family of priors on any support.
        chosen: The hyperparameters, from which the next search starts.
    """

    coordinates: Coordinates
    makers: Sequence[FamilyMaker]
    resolution: Resolution
    level: Level
    chosen: Hyperparameters
    position: Position

    @classmethod
    def first(cls, coordinates: Coordinates, makers: Sequence[FamilyMaker], count: int) -> "Model":
        """The model for `count` experiments, at the prior's mean."""
        fields = coordinates.fields
        resolution = Resolution.first(fields)
        level = Level(coordinates.comm, fields, resolution.nodes)
        variances = np.array([(field.sd or field.scale / 2) ** 2 for field in fields])
        chosen = _chosen(makers, level, [None] * len(fields), variances, np.ones(count))
        position = Position(np.zeros(level.width), np.zeros(len(coordinates.sds)))
        return cls(coordinates, makers, resolution, level, chosen, position)

    def at(self, data: Weighted) -> "Model":
        """The model at the data's point. If its own position leads there, that is kept: the point
        does not show what lies beyond a bound.
        """
        x, equation = data.point.z.array_r, data.equation
        own = np.clip(self._values(), equation.lower, equation.upper)
        if self.level.comm.allreduce(
            np.allclose(own, x, 1e-9, 1e-12 * np.abs(x).max(initial=0)), MPI.LAND
        ):
            return self
        return replace(self, position=self.coordinates.position(self.level, x))

    def _values(self) -> Array:
        return self.coordinates.values(self.level, self.position)

    def resolved(self, resolution: Resolution) -> "Model":
        """The same model at a finer resolution."""
        if resolution.nodes == self.resolution.nodes:
            return replace(self, resolution=resolution)
        level, old = Level(self.level.comm, self.coordinates.fields, resolution.nodes), self.chosen
        shapes = [prior.shape for prior in old.priors]
        chosen = _chosen(self.makers, level, shapes, old.variances, old.noises)
        fields = level.from_coarser(self.level, self.position.fields)
        position = Position(fields, self.position.scalars)
        return Model(self.coordinates, self.makers, resolution, level, chosen, position)

    def free(self, data: Weighted) -> list[Array | None]:
        """Which values of each field are within the bounds; None where all are."""
        equation = data.equation
        if not equation.bounded:
            return [None] * len(self.makers)
        return self.coordinates.free(self._values(), equation.lower, equation.upper)

    def linearised(
        self, data: Weighted, jacobian: Jacobian, engine: Engine, columns: Array
    ) -> Linearised:
        """The linear problem whose residual at this position is the true one."""
        position = self.position
        residual = data.pooled(jacobian, data.point)
        pooled = [each.pool.means is not None for each in jacobian.responses]
        scatter = np.maximum(data.squares - jacobian.by_experiment(residual**2), 0) * pooled
        problem = Linearised(jacobian, engine, columns, -residual, data.counts, scatter)
        return replace(
            problem, data=problem.predicted(position.fields, position.scalars) - residual
        )

    def save(self, snapshot: Snapshot) -> None:
        snapshot.numbers["posterior_model"] = {
            "resolution": asdict(self.resolution),
            "shapes": [list(prior.shape) for prior in self.chosen.priors],
            "variances": self.chosen.variances.tolist(),
            "noises": self.chosen.noises.tolist(),
            "scalars": self.position.scalars.tolist(),
        }
        self.level.save(self.position.fields, snapshot, len(self.coordinates.start))

    def loaded(self, snapshot: Snapshot) -> "Model":
        saved = snapshot.numbers["posterior_model"]
        resolution = Resolution(**saved["resolution"])
        level = Level(self.level.comm, self.coordinates.fields, resolution.nodes)
        variances, noises = np.array(saved["variances"]), np.array(saved["noises"])
        chosen = _chosen(self.makers, level, list(map(tuple, saved["shapes"])), variances, noises)
        position = Position(level.load(snapshot), np.array(saved["scalars"]))
        return Model(self.coordinates, self.makers, resolution, level, chosen, position)


def _chosen(
    makers: Sequence[FamilyMaker],
    level: Level,
    shapes: Sequence[Shape | None],
    variances: Array,
    noises: Array,
) -> Hyperparameters:
    each = zip(makers, level.supports, shapes, strict=True)
    return Hyperparameters([make(nodes)(shape) for make, nodes, shape in each], variances, noises)
