"""The figures in Tables 1 and 2 of Gao, Han and Tong, "A fast two-point gradient algorithm based
on sequential subspace optimization method for nonlinear ill-posed problems".
"""

from tgss_fem.iteration.settings import PUBLISHED

# For each case and δ: k, seconds and relative error of the methods, in that order.
_TABLES = {
    ("1d", 1e-3): (
        (2169, 182, 105, 37, 14, 10),
        (2.003, 0.180, 0.101, 0.143, 0.039, 0.025),
        (5.25e-3, 2.33e-3, 2.46e-3, 4.24e-3, 3.04e-3, 5.38e-4),
    ),
    ("1d", 1e-4): (
        (5756, 233, 336, 87, 24, 18),
        (5.349, 0.231, 0.316, 0.370, 0.068, 0.051),
        (6.97e-4, 7.66e-4, 5.16e-4, 5.33e-4, 4.03e-4, 1.34e-4),
    ),
    ("1d", 1e-5): (
        (16960, 624, 732, 342, 122, 103),
        (15.763, 0.611, 0.685, 1.134, 0.276, 0.177),
        (1.17e-4, 5.35e-5, 5.44e-5, 1.12e-4, 1.08e-4, 1.14e-5),
    ),
    ("2d", 0.02): (
        (2451, 257, 205, 64, 40, 40),
        (199.289, 21.003, 16.679, 15.091, 7.397, 6.138),
        (4.46e-2, 4.48e-2, 4.47e-2, 4.14e-2, 3.88e-2, 3.82e-2),
    ),
    ("2d", 0.01): (
        (4607, 376, 274, 103, 68, 63),
        (377.001, 30.845, 22.400, 24.243, 12.106, 9.22),
        (2.82e-2, 2.84e-2, 2.87e-2, 2.61e-2, 2.76e-2, 2.86e-2),
    ),
    ("2d", 0.005): (
        (7293, 469, 337, 164, 98, 97),
        (595.095, 38.010, 27.969, 39.141, 17.235, 14.534),
        (2.08e-2, 2.12e-2, 2.15e-2, 2.01e-2, 2.05e-2, 2.06e-2),
    ),
}


def published(case: str, delta: float, method: str) -> dict[str, float]:
    """The paper's figures for a run, if it has any, with its rates against Landweber."""
    if (case, delta) not in _TABLES or method not in PUBLISHED:
        return {}
    index = PUBLISHED.index(method)
    k, seconds, error = _TABLES[case, delta]
    return {
        "iterations": k[index],
        "seconds": seconds[index],
        "relative_error": error[index],
        "rate_k": k[index] / k[0],
        "rate_t": seconds[index] / seconds[0],
    }
