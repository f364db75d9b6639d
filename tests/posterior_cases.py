"""−Δu + cu = power·f on the unit interval or square by SciPy, as an `Assembled` operator.

Every rank solves the whole equation and keeps its share, so nothing here needs DOLFINx. The
unknowns are log c and perhaps the power.
"""

import json
from itertools import islice
from types import SimpleNamespace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tgss_fem.bayes.coordinates import Coordinates
from tgss_fem.bayes.fit import fit
from tgss_fem.bayes.forward import Blocks, Field, Scalars
from tgss_fem.bayes.likelihood.gaussian import Likelihood
from tgss_fem.bayes.likelihood.readings import Readings, Sigma
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.posterior import Posterior
from tgss_fem.bayes.state import Phase
from tgss_fem.bayes.step import FitStep
from tgss_fem.iteration.equation import Equation
from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.iteration.spaces import Space
from tgss_fem.linalg.garbage import lasting_comm
from tgss_fem.linalg.grids import Grid
from tgss_fem.linalg.neighbours import Neighbours
from tgss_fem.linalg.sparse import Sparse, vector
from tgss_fem.linalg.system import Matrix, System


def bump(points):
    return np.log(20 + 30 * np.exp(-np.sum((points - 0.4) ** 2, axis=1) / 0.03))


def inclusion(points):
    return np.log(20 + 60 * (np.linalg.norm(points - 0.43, axis=1) < 0.22))


def layers(points):
    depths = points @ [1, 0.2][: points.shape[1]]
    return np.log([20.0, 70.0, 35.0])[np.digitize(depths, [0.33, 0.71])]


class Box:
    """The operator. With more than two ranks, the last has no nodes and the first no sensors."""

    def __init__(self, cells=12, dimension=2, sensors=40, experiments=1, power=False, comm=None):
        self.comm = comm = lasting_comm(comm or MPI.COMM_SELF)
        ones, self.has_power, self.dimension = np.ones(cells), power, dimension
        mass = np.r_[0.5, ones[1:], 0.5] / cells
        stiffness = sparse.diags([-ones, 2 * cells * mass, -ones], [-1, 0, 1]) * cells
        if dimension == 2:
            lumped = sparse.diags(mass)
            stiffness = sparse.kron(stiffness, lumped) + sparse.kron(lumped, stiffness)
            mass = np.kron(mass, mass)
        self.stiffness, self.mass = sparse.csr_matrix(stiffness), mass
        self.points = np.indices([cells + 1] * dimension).reshape(dimension, -1).T / cells
        self.places, self.observer = self.points, sparse.eye(len(mass), format="csr")
        if sensors:
            self.places = np.random.default_rng(1).random((sensors, dimension))
            hats = np.maximum(1 - cells * np.abs(self.places[:, None] - self.points), 0)
            self.observer = sparse.csr_matrix(hats.prod(axis=2))
        waves = [np.cos(np.pi * k * self.points[:, k % dimension]) for k in range(experiments)]
        self.sources = [mass * (20 + 15 * wave) for wave in waves]
        self.own = self._share(len(mass), comm.size - 1)
        self.rows = self._share(len(self.places), 0) if sensors else self.own
        self.sensors = Sparse(self.mat(self.observer, self.rows)) if sensors else None
        self.sigmas = np.ones(experiments)
        spacing, extent = np.full(dimension, 1 / cells), np.ones(dimension)
        grid = Grid(comm, self.points[self.own], spacing, extent, mass[self.own], len(mass))
        self.system = System(grid, self.mat(self.stiffness, self.own), dimension)
        self.extra = int(power and comm.rank == 0)
        self.domain = Space(vector(comm, np.ones(len(self.own) + self.extra)))

    def _share(self, count, idle):
        working = [rank for rank in range(self.comm.size) if self.comm.size < 3 or rank != idle]
        parts = dict(zip(working, np.array_split(np.arange(count), len(working)), strict=True))
        return parts.get(self.comm.rank, np.arange(0))

    def mat(self, whole, rows):
        own = sparse.csr_matrix(whole)[rows]
        sizes = (len(rows), PETSc.DECIDE), (len(self.own), PETSc.DECIDE)
        csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.comm)

    @property
    def codomain(self):
        return Space(vector(self.comm, np.repeat(self.sigmas**-2.0, len(self.rows))))

    def whole(self, own):
        """A field on all nodes, from this rank's entries of it or of x."""
        return np.concatenate(self.comm.allgather(own[: len(self.own)]))

    def states(self, log_c, power=1.0):
        solve = splu((self.stiffness + sparse.diags(self.mass * np.exp(log_c))).tocsc()).solve
        return solve, [power * solve(source) for source in self.sources]

    def linearize(self, x):
        power = self.comm.bcast(x.array_r[-1] if self.extra else 1.0)
        return Linearization(self, self.whole(x.array_r), power)

    def jacobian(self, log_c, power=1.0):
        """Dense, in units of σ: by log c, and by the power."""
        solve, states = self.states(log_c, power)
        greens = solve(self.observer.T.toarray()).T
        pairs = list(zip(states, self.sigmas, strict=True))
        by_field = [-greens * self.mass * np.exp(log_c) * u / sigma for u, sigma in pairs]
        return np.vstack(by_field), np.hstack([self.observer @ u / power / s for u, s in pairs])

    def equation(self, truth=bump, noise=0.01, stated=1.0, seed=0, power=1.0, **bounds):
        """Synthetic data with σ = noise · their mean, which is stated `stated` times too large."""
        exact = np.array([self.observer @ u for u in self.states(truth(self.points), power)[1]])
        sigmas = noise * exact.mean(axis=1)
        data = exact + sigmas[:, None] * np.random.default_rng(seed).standard_normal(exact.shape)
        self.sigmas = sigmas * stated
        codomain = self.codomain
        return Equation(
            self, codomain.vector(data[:, self.rows].ravel()), Plain(codomain), **bounds
        )

    def start(self, level=3.0):
        return np.append(np.full(len(self.own), level), [1.0] * self.extra)

    def field(self, **prior):
        return Field("c", slice(0, len(self.own)), self.system, self.own, 1.0, **prior)

    def step(self, equation, sigma=Sigma.STATED, level=3.0, power_sd=0.3, error=None, **keys):
        """`keys` are those of the field and of the readings."""
        of_field = {k: keys.pop(k) for k in ("length", "sd", "sharp") if k in keys}
        of_field["free_mean"] = "sd" not in of_field
        some, count = np.ones(int(self.has_power)), len(self.rows)
        scalars = Scalars(len(self.own) + np.arange(self.extra), some, power_sd * some, some)
        coordinates = Coordinates(self.comm, [self.field(**of_field)], scalars, self.start(level))
        near = Neighbours(self.comm, self.places[self.rows], self.rows.astype(np.uint64))
        readings = [
            Readings.examined(
                own := slice(i * count, (i + 1) * count),
                equation.data.array_r[own].copy(),
                np.full(count, stated),
                near,
                sigma,
                True,
                **{"instrument": i} | keys,
            )
            for i, stated in enumerate(self.sigmas)
        ]
        self.solves = []
        model = Model(equation, coordinates, error, self.solves.append)
        start = equation.evaluate(equation.domain.vector(self.start(level)))
        return FitStep(model, Likelihood.of(readings), start)

    def states_of_fit(self, equation, **options):
        """The model, and every state from the first to the last."""
        step = self.step(equation, **options)
        return step.model, [step.state, *islice(fit(step.model, step.state), 200)]

    def solved(self, equation, **options):
        model, states = self.states_of_fit(equation, **options)
        assert states[-1].phase is Phase.AT_MODE
        return Posterior(model, states[-1])

    def error(self, posterior, truth=bump):
        difference = self.whole(posterior.centre) - truth(self.points)
        return float(np.sqrt(self.mass @ difference**2))


class Linearization:
    def __init__(self, box, log_c, power):
        self._box, self._reaction, self._power = box, box.mass * np.exp(log_c), power
        self._solve, self._states = box.states(log_c, power)
        self._values = [(box.observer @ u)[box.rows] for u in self._states]
        self.value = vector(box.comm, np.concatenate(self._values))

    def derivative(self, h):
        box = self._box
        change, more = box.whole(h.array_r), box.comm.bcast(h.array_r[-1] if box.extra else 0.0)
        states = [
            more / self._power * u - self._solve(self._reaction * change * u) for u in self._states
        ]
        return vector(box.comm, np.concatenate([(box.observer @ u)[box.rows] for u in states]))

    def blocks(self):
        box = self._box
        matrix = Matrix(box.system, self._reaction[box.own])
        return [
            Blocks(
                matrix,
                lambda load, _: self._solve(box.whole(load))[box.own],
                [box.mat(sparse.diags(self._reaction * u), box.own)],
                [None],
                box.sensors,
                values[None][: int(box.has_power)] / self._power,
                box.places[box.rows],
            )
            for u, values in zip(self._states, self._values, strict=True)
        ]


class Plain:
    """A noise model that only measures the residual."""

    def __init__(self, codomain):
        self._codomain = codomain

    def assess(self, residual):
        return SimpleNamespace(norm=self._codomain.norm(self._codomain.vector(residual)))


def run(step, limit=60):
    """Step until there is none to take, or the limit is reached; returns the last x."""
    for _ in range(limit):
        if step.advance(step.model.equation, step.state.point) is None:
            break
    return step.state.point.z.array_r


def saved(step):
    """Its snapshot, as it comes back from a checkpoint."""
    step.save(snapshot := Snapshot(domain={"z": step.state.point.z.array_r.copy()}))
    snapshot.numbers = json.loads(json.dumps(snapshot.numbers))
    return snapshot
