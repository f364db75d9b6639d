"""Numbers that tell one problem from another, and do not depend on the partition."""

import numpy as np

from tgss_fem.fem.hashing import mix, standard_normal
from tgss_fem.fem.inversion import Run
from tgss_fem.fem.sparse import Sparse
from tgss_fem.parallel import Array, reduced


def data_keys(run: Run) -> Array:
    """A key for each of this rank's entries of the data vector."""
    return np.concatenate([mix(each.keys) + np.uint64(i) for i, each in enumerate(run.data)])


def fingerprint(run: Run) -> dict[str, list[float]]:
    """For each part of the problem, the norm of its values and their sum with random weights."""
    nodes, problem = run.nodes, run.problem
    nodal = standard_normal(nodes.keys, 0)

    def digest(values: Array | float | None, weights: Array = nodal) -> list[float]:
        if values is None:
            return [0.0]
        values = np.broadcast_to(values, len(weights))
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
