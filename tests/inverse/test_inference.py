"""A prior and intervals for an operator that has only products with F′ and F′*."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tgss_fem import InputError, Space, Unknown, infer
from tgss_fem.bayes.priors.matern import Matern
from tgss_fem.linalg.sparse import vector

PLACES, SIGMA = np.linspace(0, 1, 40), 0.003


def truth(x):
    return 2 + np.sin(5 * x[0])


class Blur:
    """Means of x to a power over Gaussian windows, with weighted inner products on both sides."""

    def __init__(self, power=1):
        mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 60)
        self.start = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
        self.start.x.array[:], self.power = 2.0, power
        self.nodes = self.start.function_space.tabulate_dof_coordinates().T
        self.matrix = np.exp(-((PLACES[:, None] - self.nodes[0]) ** 2) / 0.01) / 10
        self.domain = Space(vector(mesh.comm, 1 + self.nodes[0]))
        self.codomain = Space(vector(mesh.comm, 3 + PLACES))
        exact = self.matrix @ truth(self.nodes) ** power
        self.data = self.codomain.vector(np.random.default_rng(0).normal(exact, SIGMA))

    def linearize(self, x):
        return BlurAt(self, x.array_r.copy())


class BlurAt:
    def __init__(self, blur, x):
        self.blur, self.value = blur, blur.codomain.vector(blur.matrix @ x**blur.power)
        self.matrix = blur.matrix * blur.power * x ** (blur.power - 1)

    def derivative(self, h):
        return self.blur.codomain.vector(self.matrix @ h.array_r)

    def adjoint(self, w):
        domain, weighted = self.blur.domain, w.array_r * self.blur.codomain.weights
        return domain.vector(weighted @ self.matrix / domain.weights)


def test_a_linear_operator_gets_the_dense_posterior():
    blur = Blur()
    found = infer(blur, blur.data, Unknown(blur.start, sd=0.8, smoothing_length=0.2), SIGMA)
    prior = found.posterior._posterior.state.hyperparameters.priors[0]
    assert isinstance(prior, Matern) and prior.length == 0.2
    covariance = 0.8**2 * prior.covariance(np.eye(61))
    total = blur.matrix @ covariance @ blur.matrix.T + SIGMA**2 * np.eye(40)
    gain = np.linalg.solve(total, blur.matrix @ covariance).T
    sd = np.sqrt(np.diag(covariance - gain @ blur.matrix @ covariance))
    mean = 2 + gain @ (blur.data.array_r - 2 * blur.matrix.sum(axis=1))
    assert found.converged and found.intervals == "reliable"
    assert np.abs((found.estimate.value.x.array - mean) / sd).max() < 0.1
    assert np.median(found.estimate.sd.x.array / sd) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_a_positive_field_behind_a_nonlinear_operator_is_recovered(sigma):
    blur = Blur(power=3)
    found = infer(blur, blur.data, Unknown(blur.start, lower=0, truth=truth), sigma)
    low, high = found.estimate.low.x.array, found.estimate.high.x.array
    assert found.converged and found.estimate.relative_error < 0.01
    assert np.mean((low < truth(blur.nodes)) & (truth(blur.nodes) < high)) > 0.8
    assert found.sigma == pytest.approx(SIGMA, rel=0.35) and found.estimate.prior["logarithmic"]
    draws = [each["x"].x.array for each in found.posterior.sample(400)]
    assert_allclose(np.quantile(draws, 0.975, axis=0), high, atol=(high - low).max() / 4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"unknown": Unknown()}, "no scalar Function"),
        ({"sigma": 0.0}, "not above 0"),
        ({"sigma": "0.1"}, "sigma is not valid"),
        ({"points": np.zeros((3, 1))}, "each of this rank's 40 data"),
    ],
)
def test_bad_input_is_named(change, message):
    blur = Blur()
    with pytest.raises(InputError, match=message):
        infer(blur, blur.data, **{"unknown": Unknown(blur.start), "sigma": SIGMA} | change)


def test_a_bound_that_holds_the_fit_back_is_named():
    blur = Blur()
    found = infer(blur, blur.data, Unknown(blur.start, upper=2.5), SIGMA, points=PLACES[:, None])
    assert not found.converged and "loosen unknown.upper = 2.5" in found.notes[0]
