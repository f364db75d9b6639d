"""Small quadratic programs with bounds, which every rank solves alike."""

import numpy as np
import scipy  # it loads its slow parts when they are first used
from scipy import linalg

from tgss_fem.parallel import Array


def minimum_in_box(matrix: Array, load: Array, low: Array, high: Array) -> Array:
    """The x with low ≤ x ≤ high that minimises xᵀ·matrix·x − 2 load·x. The two bounds may meet."""
    result, free = np.array(low, dtype=float), low < high
    if free.any():
        root = linalg.cholesky(matrix[np.ix_(free, free)])
        load = (load - matrix[:, ~free] @ low[~free])[free]
        target = linalg.solve_triangular(root, load, trans="T")
        found = linalg.solve_triangular(root, target)
        if np.any((found < low[free]) | (found > high[free])):
            found = scipy.optimize.lsq_linear(root, target, (low[free], high[free]), "bvls").x
        result[free] = found
    return result
