"""Numbers that tell one problem from another, and do not depend on the partition."""

import dolfinx
import numpy as np

from tgss_fem.fem.inversion import Run
from tgss_fem.fem.nodes import Nodes
from tgss_fem.linalg.hashing import mix, standard_normal
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.parallel import Array, reduced


def node_keys(nodes: Nodes) -> Array:
    """A key for each owned node. The cells around it tell apart nodes that share a place."""
    # Few enough bits for their sums to be exact in floating point.
    short = nodes.function(nodes.keys >> np.uint64(32)).x.array
    of_cells = sum(short[corners] for corners in nodes.cells.T)
    around = dolfinx.fem.Function(nodes.space).x
    for corners in nodes.cells.T:
        around.array[:] += np.bincount(corners, of_cells, len(short))
    around.scatter_reverse(dolfinx.la.InsertMode.add)
    return mix(nodes.keys + around.array[: nodes.owned].astype(np.uint64))


def data_keys(run: Run) -> Array:
    """A key for each of this rank's entries of the data vector."""
    return np.concatenate([mix(each.keys) + np.uint64(i) for i, each in enumerate(run.data)])


def fingerprint(run: Run) -> dict[str, list[float]]:
    """For each part of the problem, the norm of its values and their sum with random weights."""
    nodes, problem = run.nodes, run.problem
    nodal = standard_normal(nodes.keys, 0)

    def digest(values: Array | float | None, weights: Array = nodal) -> list[float]:
        if values is None:
            return []
        if not isinstance(values, np.ndarray):
            return [float(values)]
        square, total = reduced(nodes.comm, [values @ values, values @ weights])
        return [float(np.sqrt(square)), float(total)]

    parts = {
        "the number of nodes": [float(nodes.count)],
        "the mesh": digest(nodes.mass.array_r),
        "the number of experiments": [float(len(run.data))],
        "model.ambient": digest(problem.ambient),
        "coefficient.initial": digest(run.initial),
        "coefficient.lower": digest(problem.lower),
        "coefficient.upper": digest(problem.upper),
        "coefficient.smoothing_length": digest(problem.smoothing_length),
    }
    for number, (loading, data) in enumerate(zip(run.model.loadings, run.data, strict=True), 1):
        key, weights = f"experiment[{number}]", standard_normal(data.keys, 0)
        system = loading.solver.system
        places = data.points @ np.arange(1.0, data.points.shape[1] + 1)
        parts |= {
            f"the diffusion or boundaries of {key}": digest(Sparse(system.stiffness) @ nodal),
            f"the sources of {key}": digest(system.masked(loading.load) + loading.fixed),
            f"the points of {key}": digest(places, weights),
            f"the data of {key}": digest(data.values, weights),
            f"{key}.sigma": digest(data.sigma, weights),
        }
    return parts
