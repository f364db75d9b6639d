"""The sharp prior against total variation at its best weight, on synthetic data.

    python scripts/sharp_study.py [--seed N] [TRUTH...]

The equation is −div(D grad u) + cu = f on [−1, 1]², insulated, with 40 × 40 cells; the data come
from 160 × 160. Total variation is solved here with SciPy, and its weight is picked by looking
at the truth. The sharp prior sees only the data.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from tgss_fem import Experiment, Measurements, Problem, Unknown, invert

type Array = NDArray[np.float64]

CELLS = 40
# σ over the spread of u, and the number of sensors, where 0 stands for every node.
CONDITIONS = [(0.03, 0), (0.02, 300)]


class Truth(NamedTuple):
    """c with D = 1 and f = 1; or D with c = 1 and two sources that vary."""

    values: Callable[[Array, Array], Array]
    of_diffusion: bool = False

    @property
    def sources(self) -> list[Callable[[Array], Array]]:
        if self.of_diffusion:
            return [lambda x: 10 * x[0], lambda x: 10 * x[1]]
        return [lambda x: np.ones_like(x[0])]


def disc(x: Array, y: Array, centre: tuple[float, float], radius: float) -> Array:
    return 1.0 * (np.hypot(x - centre[0], y - centre[1]) < radius)


def square(x: Array, y: Array, centre: tuple[float, float], half: float) -> Array:
    return 1.0 * (np.maximum(abs(x - centre[0]), abs(y - centre[1])) < half)


# These served to choose the constants of the method.
TRUTHS = {
    "disc": Truth(lambda x, y: 1 + 4 * disc(x, y, (0.25, -0.2), 0.36)),
    "layers": Truth(lambda x, y: np.array([2.0, 8, 4])[np.digitize(y + 0.23 * x, [-0.37, 0.31])]),
    "squares": Truth(
        lambda x, y: 2 + 6 * square(x, y, (-0.4, 0.35), 0.27) + 3 * square(x, y, (0.4, -0.4), 0.33)
    ),
    "high-and-low": Truth(
        lambda x, y: 4 + 8 * disc(x, y, (-0.45, -0.3), 0.29) - 3 * disc(x, y, (0.4, 0.35), 0.38)
    ),
    "ring": Truth(lambda x, y: 2 + 5 * (disc(x, y, (0, 0.1), 0.67) - disc(x, y, (0, 0.1), 0.37))),
    "diffusion": Truth(
        lambda x, y: 1 + 3 * disc(x, y, (-0.3, 0.3), 0.37) - 0.7 * square(x, y, (0.45, -0.4), 0.27),
        of_diffusion=True,
    ),
    "no-jump": Truth(lambda x, y: 2 + 4 * np.exp(-((x - 0.2) ** 2 + (y + 0.1) ** 2) / 0.2)),
    "triangle": Truth(lambda x, y: 3 + 9.0 * ((y > -0.53) & (y + 1.7 * abs(x + 0.11) < 0.6))),
    "three-discs": Truth(
        lambda x, y: (
            2 + sum(8 * disc(x, y, at, 0.21) for at in [(-0.5, 0.4), (0.1, 0.5), (0.3, -0.5)])
        )
    ),
    "nested": Truth(
        lambda x, y: 1 + 2 * square(x, y, (0, 0), 0.62) + 6 * disc(x, y, (0.15, -0.1), 0.28)
    ),
    "hole": Truth(lambda x, y: 10 - 8 * disc(x / 1.6, y, (-0.4, 0.2), 0.33)),
    "fault": Truth(
        lambda x, y: 1 + 4.0 * (abs(y - 0.1 * x - 0.3 * np.sign(x - 0.13)) < 0.24),
        of_diffusion=True,
    ),
}
# These were added when the constants were fixed.
TRUTHS |= {
    "crescent": Truth(
        lambda x, y: 2 + 7 * disc(x, y, (-0.1, 0), 0.58) * (1 - disc(x, y, (0.2, 0.1), 0.43))
    ),
    "cross": Truth(
        lambda x, y: 6 - 4.5 * square(x, y, (0, 0), 0.68) * (np.minimum(abs(x), abs(y)) < 0.17)
    ),
}


class Grid:
    """Linear elements on right triangles, with lumped mass."""

    def __init__(self, cells: int) -> None:
        self.cells, self.area = cells, 2 / cells**2
        self.points = np.indices([cells + 1] * 2).reshape(2, -1) * 2 / cells - 1
        low, high = sparse.eye(cells, cells + 1), sparse.eye(cells, cells + 1, 1)
        a, b, c, d = (sparse.kron(i, j, "csr") for j in (low, high) for i in (low, high))
        self.slopes = [sparse.vstack(p) * cells / 2 for p in ([b - a, d - c], [d - b, c - a])]
        self.means = sparse.vstack([a + b + d, a + c + d]) / 3
        self.mass = self.means.T @ np.full(2 * cells**2, self.area)

    def stiffness(self, weights: Array) -> sparse.spmatrix:
        return sum(g.T @ sparse.diags(self.area * weights) @ g for g in self.slopes)

    def observer(self, places: Array) -> sparse.spmatrix:
        axis = np.linspace(-1, 1, self.cells + 1)
        hats = np.maximum(1 - abs(places[:, :, None] - axis) * self.cells / 2, 0)
        return sparse.vstack([sparse.csr_matrix(np.kron(x, y)) for x, y in hats], "csr")

    def solved(self, truth: Truth, p: Array) -> tuple[sparse.spmatrix, list[Array]]:
        d, c = (p, 1) if truth.of_diffusion else (np.ones_like(p), p)
        matrix = self.stiffness(self.means @ d) + sparse.diags(self.mass * c)
        solve = splu(matrix.tocsc()).solve
        return matrix, [solve(self.mass * source(self.points)) for source in truth.sources]

    def coupling(self, truth: Truth, p: Array, u: Array) -> sparse.spmatrix:
        """The derivative of the residual by log p."""
        if not truth.of_diffusion:
            return sparse.diags(self.mass * p * u)
        by_cell = sum(g.T @ sparse.diags(self.area * (g @ u)) for g in self.slopes)
        return by_cell @ self.means @ sparse.diags(p)

    def error(self, truth: Truth, p: Array) -> float:
        exact = truth.values(*self.points)
        return float(np.sqrt(self.mass @ (p - exact) ** 2 / (self.mass @ exact**2)))


class Data(NamedTuple):
    places: Array
    observer: sparse.spmatrix
    values: list[Array]
    sigma: float


def synthetic(truth: Truth, noise: float, sensors: int, seed: int) -> Data:
    random, fine = np.random.default_rng(seed), Grid(4 * CELLS)
    places = random.uniform(-1, 1, (sensors, 2)) if sensors else Grid(CELLS).points.T
    states, observer = fine.solved(truth, truth.values(*fine.points))[1], fine.observer(places)
    sigma = noise * float(np.std(states))
    values = [observer @ u + sigma * random.standard_normal(len(places)) for u in states]
    return Data(places, Grid(CELLS).observer(places), values, sigma)


def gauss_newton_goal(
    grid: Grid, truth: Truth, data: Data, m: Array
) -> Callable[[sparse.spmatrix], Array]:
    """For any matrix L, the log p of least misfit + (log p)ᵀL(log p), linearised at m.

    One sparse system holds log p, and each state's change and multiplier.
    """
    matrix, states = grid.solved(truth, np.exp(m))
    coupling = sparse.vstack([grid.coupling(truth, np.exp(m), u) for u in states])
    matrix = sparse.block_diag([matrix] * len(states))
    observer = sparse.block_diag([data.observer] * len(states)) / data.sigma
    rests = np.ravel(data.values) / data.sigma - observer @ np.ravel(states)
    load = np.concatenate([0 * m, observer.T @ rests, coupling @ m])

    def goal(penalty: sparse.spmatrix) -> Array:
        rows = [
            [penalty, None, coupling.T],
            [None, observer.T @ observer, matrix],
            [coupling, matrix, None],
        ]
        return splu(sparse.bmat(rows, "csc")).solve(load)[: len(m)]

    return goal


def total_variation(truth: Truth, data: Data) -> Iterator[float]:
    """The errors along a path of weights on ∫ |grad log p|, until they rise again."""
    grid, least = Grid(CELLS), np.inf
    m = np.full(len(grid.mass), np.log(truth.values(*grid.points).mean()))
    for weight in 2000 * 0.5 ** np.arange(12):
        for _ in range(2):
            goal_for, goal = gauss_newton_goal(grid, truth, data, m), m
            for _ in range(4):
                squares = sum((g @ goal) ** 2 for g in grid.slopes) + 0.03**2
                goal = goal_for(weight * grid.stiffness(squares**-0.5))
            m = m + (goal - m) / max(1, abs(goal - m).max())
        yield (error := grid.error(truth, np.exp(m)))
        if error > 1.02 * (least := min(least, error)):
            return


def inverted(truth: Truth, data: Data, prior: str) -> tuple[float, float]:
    """The error of the library's estimate, and the seconds that it took."""
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [CELLS, CELLS])
    experiments = [
        Experiment(Measurements(data.places, values), data.sigma, source=source)
        for values, source in zip(data.values, truth.sources, strict=True)
    ]
    unknown = Unknown(shape="field", lower=0, prior=prior, truth=lambda x: truth.values(*x[:2]))
    if truth.of_diffusion:
        problem = Problem(mesh, experiments, diffusion="D", c=1.0, unknowns={"D": unknown})
    else:
        problem = Problem(mesh, experiments, unknowns={"c": unknown})
    begun = time.process_time()
    error = invert(problem).relative_error
    assert error is not None
    return error, time.process_time() - begun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("truths", nargs="*", choices=TRUTHS)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print("truth         sensors  smooth   sharp  best TV  ratio  seconds")
    for name in arguments.truths or TRUTHS:
        for noise, sensors in CONDITIONS:
            truth = TRUTHS[name]
            data = synthetic(truth, noise, sensors, arguments.seed)
            smooth, (sharp, seconds) = (
                inverted(truth, data, "smooth")[0],
                inverted(truth, data, "sharp"),
            )
            best = min(total_variation(truth, data))
            print(
                f"{name:13} {sensors or 'all':>7} {smooth:7.3f} {sharp:7.3f} {best:8.3f} "
                f"{sharp / best:6.2f} {seconds:8.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
