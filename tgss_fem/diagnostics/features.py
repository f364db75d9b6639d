"""Features of a field that may make up for a fault of the model, even in a good fit."""

import math
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from tgss_fem.bayes.laplace.solvers import ROUNDING
from tgss_fem.bayes.tolerances import NEGLIGIBLE
from tgss_fem.linalg.neighbours import Neighbours
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.model import Model
from tgss_fem.unknowns.shapes import FieldBlock

# A source is local if it covers less than this share of the domain, and a layer is half as thin.
_LOCAL = 0.2
# Beyond such a contrast, a region acts much like a perfect conductor or insulator.
_RUNAWAY = 100.0


def notes(
    model: Model, block: FieldBlock, values: Array, sd: Array | None, coarse: bool
) -> Iterator[str]:
    """Where the field stands out: a wrong source or boundary condition shows right there.

    So does the error of a `coarse` mesh at the sources, which are then not blamed.
    """
    comm, mass = block.comm, block.weights
    grid = block.support.grid
    x = block.coordinates(np.where(block.sought, values, 1.0))
    highest = values if sd is None else values + 2 * sd
    size, negative, measure = reduced(
        comm, [mass @ np.abs(values), mass @ np.maximum(-highest, 0), mass.sum()]
    )
    if block.name == "c" and negative > 0.02 * size:
        yield (
            "c is clearly negative in places. If it cannot be, set lower = 0, and check sigma, "
            "the sources and the boundary conditions."
        )
    (background,) = Neighbours(comm, grid.positions, block.support.keys).quantiles(x, [0.5])
    departure = np.abs(x - background) * block.sought
    farthest = float(reduced(comm, departure.max(initial=0), MPI.MAX))
    if block.prior == "none" and block.logarithmic and farthest > math.log(_RUNAWAY):
        yield (
            f"{block.name} differs from its median by a factor of {math.exp(farthest):.2g} in "
            "places. Without a prior it can run away where the data hardly depend on it. If you "
            "expect no such contrast, give it bounds, or use the default method and prior."
        )
    # With no interval, only a departure as large as the field itself is surely no noise.
    firm = departure * (
        departure > (3 * sd if sd is not None else 1 if block.logarithmic else size / measure)
    )

    def greatest(where: Array | slice) -> float:
        return float(reduced(comm, firm[where].max(initial=0), MPI.MAX))

    if not (anywhere := greatest(slice(None))):
        return
    loads = {} if coarse else {key: np.abs(load) / mass for key, load in model.known_loads()}
    fluxes = {key: loads.pop(key) for key in list(loads) if key.endswith(".flux")}
    for key, density in loads.items():
        under = density >= 0.25 * reduced(comm, density.max(initial=0), MPI.MAX)
        if reduced(comm, mass @ under) < _LOCAL * measure and greatest(under) > anywhere / 2:
            yield (
                f"{block.name} stands out right at the source {key}. A wrong power has this "
                "effect, and still fits the data. Make the power unknown: declare [unknown.power] "
                'and write "power * (…)" there.'
            )
            return
    if greatest(maybe_outer(model, block)) < anywhere:
        return
    if greatest(outer := block.support.on_boundary) < anywhere:
        return
    walls = KDTree(np.concatenate(comm.allgather(grid.positions[outer])))
    depths = walls.query(grid.positions, distance_upper_bound=_LOCAL / 2 * grid.extent.min())[0]
    low = float(reduced(comm, x[np.isinf(depths)].min(initial=background), MPI.MIN))
    high = float(reduced(comm, x[np.isinf(depths)].max(initial=background), MPI.MAX))
    # A feature's tail also ends at the boundary, but a layer outdoes all that is inside.
    beyond = np.maximum(x - high, low - x) / ((high - low) or math.ulp(1))
    for key, density in fluxes.items():
        if greatest((density > 0) & (beyond > _LOCAL)) == anywhere:
            yield (
                f"{block.name} stands out most on a boundary with a given flux, {key}. A wrong "
                "flux has this effect, and still fits the data: check it, or make it unknown."
            )
            return
    if sd is not None and greatest(outer & (beyond > 1)) == anywhere:
        yield (
            f"{block.name} stands out in a layer at the boundary. A wrong boundary condition has "
            "this effect, and still fits the data: if you expect no feature there, check them."
        )


def maybe_outer(model: Model, block: FieldBlock) -> Array | slice:
    """Entries that include those on the boundary, found without the facets, which cost more.

    Inside a flat mesh, the Laplacian's matrix turns each coordinate into zero.
    """
    if block.support is not model.nodes:
        return slice(None)
    stiffness, grid = Sparse(model.laplacian(block).stiffness), model.nodes.grid
    flows = sum(np.abs(stiffness @ x) for x in grid.positions.T)
    return (
        flows > ROUNDING / NEGLIGIBLE**2 * grid.extent.max() * stiffness.mat.getDiagonal().array_r
    )
