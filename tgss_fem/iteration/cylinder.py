"""The projection on all stripes of a subspace of the data at once.

For orthonormal w_i let b_i = ⟨w_i, r⟩ and g_i = F′(z)*w_i. The stripes
|⟨w, r⟩ + ⟨F′(z)*w, d⟩| ≤ ρ‖w‖ of all w in their span meet in the cylinder |b + (⟨g_i, d⟩)| ≤ ρ.
"""

import numpy as np

from tgss_fem.iteration.dense import orthonormal_combinations
from tgss_fem.parallel import Array

_SHARES = np.linspace(0, 1, 65)


def project_on_cylinder(
    gram: Array, effect: Array, offsets: Array, width: float, radius: float
) -> Array:
    """The shortest d = Σ a_j v_j with |offsets + effect·a| ≤ width; returns a.

    Here gram = (⟨v_i, v_j⟩) and effect = (⟨g_i, v_j⟩). If that d is longer than `radius`, or there
    is none, the result is the d within the radius that comes nearest to the cylinder. Both lie on
    the Tikhonov path, so one scalar is searched.
    """
    basis = orthonormal_combinations(gram)
    left, singular, right = np.linalg.svd(effect @ basis, full_matrices=False)
    if not singular.any():
        return np.zeros(len(gram))
    along = left.T @ offsets
    out_of_reach = offsets @ offsets - along @ along

    # Residual and length are monotone in the penalty, so a grid is narrowed to where both hold.
    low, high = -18.0, 12.0
    for _ in range(7):
        exponents = low + (high - low) * _SHARES
        penalties = singular[0] ** 2 * 10 ** exponents[:, None]
        shares = along / (singular**2 + penalties)
        allowed = np.sum((penalties * shares) ** 2, axis=1) + out_of_reach >= width**2
        allowed &= np.sum((singular * shares) ** 2, axis=1) <= radius**2
        first = int(np.argmax(allowed)) if allowed.any() else -1
        if first <= 0:
            break
        low, high = exponents[first - 1], exponents[first]
    return -basis @ (right.T @ (singular * shares[first]))
