"""Series that are linear in the unknowns, as an `Operator`: sensors see a·log(1 + t/τ) + b·t/(t +
τ).
"""

from itertools import islice
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
from posterior_cases import Plain
from scipy.signal import lfilter

from tgss_fem.bayes.coordinates import Coordinates
from tgss_fem.bayes.fit import fit
from tgss_fem.bayes.forward import Scalars
from tgss_fem.bayes.likelihood.gaussian import Likelihood
from tgss_fem.bayes.likelihood.readings import Readings, Sigma
from tgss_fem.bayes.likelihood.series import SeriesNeighbours
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.posterior import Posterior
from tgss_fem.bayes.step import FitStep
from tgss_fem.iteration.equation import Equation
from tgss_fem.iteration.spaces import Space
from tgss_fem.linalg.garbage import lasting_comm
from tgss_fem.linalg.sparse import vector

TRUTH, SIGMA = np.array([1.0, 2.0]), 0.02


def autoregressive(random, shape, correlation):
    """Stationary, with the variance 1, along the last axis."""
    draws = random.standard_normal(shape)
    draws[..., 1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], draws)


class Curves:
    """The readings stand time by time, as those of a stack do."""

    def __init__(self, sensors, times):
        self.comm = comm = lasting_comm(MPI.COMM_SELF)
        self.times, self.sensor = np.repeat(times, sensors), np.tile(range(sensors), len(times))
        scaled = self.times / np.geomspace(0.01, 0.1, sensors)[self.sensor]
        self.matrix = np.column_stack([np.log1p(scaled), scaled / (1 + scaled)])
        self.domain = Space(vector(comm, np.ones(2)))
        self.codomain = Space(vector(comm, np.full(len(scaled), SIGMA**-2)))

    def linearize(self, x):
        def derivative(h):
            return vector(self.comm, self.matrix @ h.array_r)

        def adjoint(w):
            return vector(self.comm, w.array_r @ self.matrix / SIGMA**2)

        return SimpleNamespace(value=derivative(x), derivative=derivative, adjoint=adjoint)

    def step(self, noise, sigma=Sigma.UNKNOWN, **keys):
        """`noise` has a row for each sensor, in units of SIGMA."""
        values, count = self.matrix @ TRUTH + SIGMA * noise.T.ravel(), noise.size
        equation = Equation(self, self.codomain.vector(values), Plain(self.codomain))
        scalars = Scalars(np.arange(2), np.ones(2), np.full(2, 10.0), np.ones(2))
        near = SeriesNeighbours(
            self.comm,
            1.0 * self.sensor[:, None],
            np.arange(count, dtype=np.uint64),
            self.sensor,
            self.times,
        )
        sigmas = np.full(count, SIGMA)
        readings = Readings.examined(slice(0, count), values, sigmas, near, sigma, False, **keys)
        model = Model(equation, Coordinates(self.comm, [], scalars, np.ones(2)))
        start = equation.evaluate(self.domain.vector(np.ones(2)))
        return FitStep(model, Likelihood.of([readings]), start)

    def solved(self, noise, *arguments, **keys):
        step = self.step(noise, *arguments, **keys)
        *_, state = islice(fit(step.model, step.state), 200)
        return Posterior(step.model, state)
