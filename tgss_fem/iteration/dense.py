"""Small dense algebra that every rank repeats."""

import numpy as np

from tgss_fem.parallel import Array


def orthonormal_combinations(gram: Array, tolerance: float = 1e-12) -> Array:
    """B with BᵀGB = I on the numerically positive part of a Gram matrix G; BBᵀ inverts G there."""
    lengths = np.sqrt(np.abs(np.diag(gram)))
    lengths[lengths == 0] = np.inf
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > tolerance
    return vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]
