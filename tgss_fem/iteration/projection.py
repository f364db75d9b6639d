"""Metric projections on intersections of stripes, worked out on their Gram matrix.

Stripe i is {x : |⟨u_i, x⟩ − α_i| ≤ ξ_i}. Each function takes gram = (⟨u_i, u_j⟩), the offsets
⟨u_i, z⟩ − α_i of the point z and the half-widths ξ_i, newest stripe first. It returns t such that
the projected point is z − Σ t_i u_i. No direction may be zero.
"""

import numpy as np

from tgss_fem.parallel import Array

# sin² of the angle below which two directions count as parallel.
_PARALLEL = 1e-12


def project_on_stripe(gram: Array, offsets: Array, widths: Array) -> Array:
    """Proposition 2.4: onto the nearer face of the first stripe, or nowhere from inside it."""
    t = np.zeros(len(offsets))
    t[0] = (offsets[0] - np.clip(offsets[0], -widths[0], widths[0])) / gram[0, 0]
    return t


def project_on_two(gram: Array, offsets: Array, widths: Array) -> Array:
    """Section 3.3: onto the newest stripe and, if that leaves the other, on to their common edge.

    With parallel directions the first projection stands (Proposition 3.8).
    """
    t = project_on_stripe(gram, offsets, widths)
    if t[0] == 0:
        return project_in_order(gram, offsets, widths)
    offset = offsets[1] - gram[1] @ t
    outside = offset - np.clip(offset, -widths[1], widths[1])
    across = gram[1, 1] - gram[0, 1] ** 2 / gram[0, 0]
    if across > _PARALLEL * gram[1, 1]:
        t += outside / across * np.array([-gram[0, 1] / gram[0, 0], 1.0])
    return t


def project_in_order(gram: Array, offsets: Array, widths: Array) -> Array:
    """Definition 2.5: onto the newest stripe, from there onto the newest two, and so on.

    It ends early at the first intersection that is empty.
    """
    t = project_on_stripe(gram, offsets, widths)
    for n in range(2, len(offsets) + 1):
        more = project_on_intersection(gram[:n, :n], (offsets - gram @ t)[:n], widths[:n])
        if more is None:
            break
        t[:n] += more
    return t


def project_on_intersection(gram: Array, offsets: Array, widths: Array) -> Array | None:
    """The exact projection on all the stripes, or None if they have no common point.

    In orthonormal coordinates this is min ‖d‖ subject to Ed ≥ f, which Lawson and Hanson reduce
    to non-negative least squares.
    """
    from scipy.optimize import nnls  # slow to import, and two directions do without it

    lengths = np.sqrt(np.diag(gram))
    gaps = np.concatenate([offsets - widths, -offsets - widths]) / np.tile(lengths, 2)
    if (scale := gaps.max()) <= 0:
        return np.zeros(len(offsets))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > _PARALLEL
    normals = (vectors[:, kept] * np.sqrt(values[kept])).T
    system = np.vstack([np.hstack([normals, -normals]), gaps / scale])
    multipliers, misfit = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(gaps))
    if misfit**2 <= _PARALLEL:
        return None
    upper, lower = np.split(multipliers, 2)
    return (upper - lower) * scale / misfit**2 / lengths
