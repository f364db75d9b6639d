"""A prior of one's own, against dense algebra."""

from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from numpy.testing import assert_allclose
from scipy import stats
from support import bump_problem, command, in_empty_folder, simulated, summary  # noqa: F401

from tgss_fem import (
    Experiment,
    FormExperiment,
    FormProblem,
    InputError,
    Inversion,
    Measurements,
    Problem,
    Settings,
    Unknown,
    forward,
    invert,
    load_checkpoint,
    save_checkpoint,
)
from tgss_fem.bayes.laplace import resolution
from tgss_fem.bayes.priors import covariance as nystrom
from tgss_fem.benchmarks.own_priors import KINDS, drawn_problem, stated_prior
from tgss_fem.benchmarks.robustness import attempt

SIGMA, MEAN = 0.05, 20.0


class Denoising:
    """u = m, measured at nodes: the posterior is a Gaussian that dense algebra gives."""

    def __init__(self, count=50, cells=12, element=("Lagrange", 1)):
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
        self.space = dolfinx.fem.functionspace(mesh, element)
        self.points = self.space.tabulate_dof_coordinates()
        random = np.random.default_rng(0)
        self.seen = random.permutation(len(self.points))[:count]
        x, y, _ = self.points[self.seen].T
        self.values = random.normal(MEAN + np.sin(4 * x) * y, SIGMA)

    def problem(self, **keys):
        u, m = dolfinx.fem.Function(self.space), dolfinx.fem.Function(self.space)
        data, residual = (
            Measurements(self.points[self.seen], self.values),
            (u - m) * ufl.TestFunction(self.space) * ufl.dx,
        )
        experiment = FormExperiment(
            residual, data, SIGMA, sigma_fixed=True, correlation="none", outliers="keep"
        )
        return FormProblem(
            u, {"m": Unknown(m, **{"initial": MEAN, "shape": "field"} | keys)}, [experiment]
        )

    def exact(self, prior):
        """The mean, the covariance and the log evidence."""
        of_data = prior[np.ix_(self.seen, self.seen)] + SIGMA**2 * np.eye(len(self.seen))
        gain = np.linalg.solve(of_data, prior[self.seen]).T
        evidence = stats.multivariate_normal.logpdf(self.values - MEAN, cov=of_data)
        return MEAN + gain @ (self.values - MEAN), prior - gain @ prior[self.seen], evidence


def physical(kind, space):
    """The study's prior, for a field that is not sought through its logarithm."""
    keys, prior = stated_prior(kind, space, 0.5, 0.3)
    return keys, prior * (MEAN**2 if "sd" in keys else 1)


def assert_same_posterior(case, result, prior, close=1e-2):
    (mean, covariance, evidence), found = case.exact(prior), result.unknowns["m"]
    sds = np.sqrt(np.diag(covariance))
    covariance += 1e-6 * np.diag(np.diag(prior))  # a smooth one is singular to rounding
    off = found.value.x.array - mean
    # The fit ends within a tenth of a standard deviation, in the mean over its parameters.
    assert result.converged and off @ np.linalg.solve(covariance, off) < 0.01 * len(case.seen)
    assert np.abs(np.log(found.sd.x.array / sds)).mean() < 0.07 + close
    assert result.log_evidence == pytest.approx(evidence, abs=close * len(case.seen))
    return mean, covariance


@pytest.mark.parametrize("kind", KINDS)
def test_the_posterior_is_that_of_dense_algebra(kind):
    case = Denoising()
    keys, prior = physical(kind, case.space)
    result = invert(case.problem(**keys))
    # A Matérn prior's variance is normalised by the modes of a box, not by those of the mesh.
    close = 0.08 if "sd" in keys else 1e-3
    mean, covariance = assert_same_posterior(case, result, prior, close)

    draws = [each["m"] for each in result.posterior.sample(300, seed=1)]
    deviations = np.array([each.x.array for each in draws]) - mean
    squares = np.sum(deviations * np.linalg.solve(covariance, deviations.T).T, axis=1)
    assert squares.mean() / len(mean) == pytest.approx(1, abs=0.03 + 2 * close)
    densities = np.array([result.posterior.log_density({"m": each}) for each in draws[:3]])
    assert_allclose(
        densities - result.posterior.log_density({}), -squares[:3] / 2, 0.01 + 2 * close
    )


@pytest.mark.parametrize("kind", ["penalty", "covariance", "zones"])
def test_precise_dense_data_take_the_sparse_solver_where_there_is_a_precision(kind, monkeypatch):
    monkeypatch.setattr(resolution, "_CHEAP_RANK", 10)
    case = Denoising(count=289, cells=16)
    keys, prior = physical(kind, case.space)
    inversion = Inversion(case.problem(**keys))
    list(inversion)
    assert (inversion._view.snapshot().numbers["fit"]["rank"] is None) == (kind != "covariance")
    assert_same_posterior(case, inversion.result(), prior, 0.08 if "sd" in keys else 0.01)


def test_each_way_to_state_a_prior_gives_the_same_result():
    case = Denoising()
    a, b = ufl.TrialFunction(case.space), ufl.TestFunction(case.space)
    _, prior = physical("penalty", case.space)
    bilinear = (a * b / 0.3**2 + ufl.inner(ufl.grad(a), ufl.grad(b))) / (2 * 0.5**2) * ufl.dx
    for each in ({"penalty": bilinear}, {"covariance": prior}):
        assert_same_posterior(case, invert(case.problem(**each)), prior)

    def smooth(p, q):
        return (1 + p[0]) * (1 + q[0]) * np.exp(-np.sum((p - q) ** 2, axis=0) / 0.2)

    prior = np.array([smooth(point[:, None], case.points.T) for point in case.points])
    assert_same_posterior(case, invert(case.problem(covariance=smooth)), prior)


def test_a_penalty_on_the_gradient_alone_leaves_the_mean_free():
    case = Denoising()
    a, b = ufl.TrialFunction(case.space), ufl.TestFunction(case.space)
    form = dolfinx.fem.form(50 * ufl.inner(ufl.grad(a), ufl.grad(b)) * ufl.dx)
    hessian, load = dolfinx.fem.assemble_matrix(form).to_dense(), np.zeros(len(case.points))
    hessian[case.seen, case.seen] += SIGMA**-2
    load[case.seen] = case.values / SIGMA**2
    problem = case.problem(initial=5.0, penalty=lambda h: 25 * ufl.grad(h) ** 2 * ufl.dx)
    assert_allclose(
        invert(problem).unknowns["m"].value.x.array, np.linalg.solve(hessian, load), atol=2e-3
    )


def test_a_penalty_on_jumps_serves_a_discontinuous_field():
    case = Denoising(cells=6, element=("DG", 0))
    a, b = ufl.TrialFunction(case.space), ufl.TestFunction(case.space)
    form = 4 * a * b * ufl.dx + 30 * ufl.jump(a) * ufl.jump(b) * ufl.dS
    prior = np.linalg.inv(dolfinx.fem.assemble_matrix(dolfinx.fem.form(form)).to_dense())
    assert_same_posterior(case, invert(case.problem(penalty=form)), prior)


def test_the_size_is_as_stated_or_as_sd_says_or_estimated():
    case, found = Denoising(), {}
    for factor in (1, 100):
        text = f"{factor} * 0.09 * exp(-hypot(x, y)^2 / 0.3)"
        for sd in (None, 0.7, "estimate"):
            found[factor, sd] = (
                invert(case.problem(covariance=text, sd=sd)).unknowns["m"].prior["sd"]
            )
    assert [found[1, None], found[100, None], found[100, 0.7]] == pytest.approx([0.3, 3, 0.7])
    assert found[1, "estimate"] == pytest.approx(found[100, "estimate"], rel=1e-3)
    assert invert(case.problem(covariance="1e-5 * exp(-hypot(x, y))")).intervals == "unreliable"


def test_on_a_large_mesh_a_covariance_keeps_its_variances_and_says_what_it_loses(monkeypatch):
    monkeypatch.setattr(nystrom, "MOST_NODES", 80)
    case = Denoising()
    squares = np.sum((case.points[:, None] - case.points) ** 2, axis=2)
    result = invert(case.problem(covariance="exp(-(x^2 + y^2) / 0.3)"))
    assert_same_posterior(case, result, np.exp(-squares / 0.3))
    assert not any("fine detail" in note for note in result.notes)
    result = invert(case.problem(covariance="exp(-hypot(x, y) / 0.1)"))
    assert any("fine detail" in note for note in result.notes)
    assert result.unknowns["m"].sd.x.array.max() == pytest.approx(1, abs=0.2)


def test_a_stated_smoothness_stays():
    for smoothness in (1, 3):
        prior = invert(Denoising().problem(smoothness=smoothness)).unknowns["m"].prior
        assert prior["smoothness"] == smoothness


def test_each_zone_has_its_own_sd():
    """A zone that the data do not feel keeps the sd of its prior."""
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 40)
    zones, sds = {"a": "x < 0.3", "b": "x < 0.6", "c": "true"}, {"b": 0.002, "a": 0.03}
    (u,) = forward(Problem(mesh, [Experiment(source=1.0)]), 2.0)
    c = Unknown(zones=zones, fixed={"c": 2.0}, initial=2.0, sd=sds, lower=0)
    experiment = Experiment(u, 10.0, source=1.0, sigma_fixed=True)
    found = invert(Problem(mesh, [experiment], unknowns={"c": c})).unknowns["c"].zones
    assert {name: found[name].sd for name in sds} == pytest.approx(sds, rel=1e-3)


@pytest.mark.slow
def test_intervals_hold_when_the_truth_is_drawn_from_the_stated_prior():
    problems = [drawn_problem(kind, seed, 14) for kind in KINDS for seed in range(6)]
    assert 0.92 < np.mean([attempt(each, Settings()).coverage for each in problems]) < 0.98


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_resumes_with_the_same_prior_and_no_other(kind):
    problem = drawn_problem(kind, 0, 8)
    whole, resumed = Inversion(problem), Inversion(problem)
    for record in whole:
        if record.iteration == 1:
            save_checkpoint(whole, "state.npz")
    load_checkpoint(resumed, "state.npz")
    list(resumed)
    assert_allclose(resumed.result().c.x.array, whole.result().c.x.array, rtol=1e-6)
    c = problem.unknowns["c"]
    keys = stated_prior(kind, c.truth.function_space, 0.3, 0.2)[0]
    with pytest.raises(InputError, match="belongs to another problem"):
        load_checkpoint(
            Inversion(replace(problem, unknowns={"c": replace(c, **keys)})), "state.npz"
        )


def test_a_method_without_a_prior_names_what_it_ignores():
    result = invert(
        Denoising().problem(covariance="exp(-hypot(x, y))", sd=1.0), Settings(method="tgss")
    )
    assert result.notes[0].startswith('unknowns["m"].covariance and unknowns["m"].sd were not used')


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"covariance": "1 * (hypot(x, y) < 0.3)"}, "covariance is not positive definite"),
        ({"covariance": "exp(-x)"}, "covariance changes when its two points are swapped"),
        ({"covariance": "hypot(x, y)"}, "covariance is not above 0 for each point with itself"),
        ({"covariance": "sqrt(0.5 - abs(x))"}, "covariance is not finite"),
        ({"covariance": np.eye(3)}, "for each of the field's 169 values"),
        ({"covariance": lambda a, b: a}, "does not give a number for each column"),
        ({"covariance": 1.0}, "covariance is float"),
        ({"covariance": "1", "smoothness": 1}, "smoothness: does not go with covariance"),
        ({"covariance": "1", "prior": "sharp"}, "belongs to the smooth prior"),
        ({"penalty": lambda h: h**4 * ufl.dx}, "is not quadratic"),
        ({"penalty": lambda h: (h - 1) ** 2 * ufl.dx}, "is not least at h = 0"),
        ({"penalty": lambda h: h**2}, "does not return an integral"),
        ({"penalty": lambda h: h.dx(0) ** 2 * ufl.dx}, "is 0 or negative for some change"),
        ({"penalty": lambda h: h**2 * ufl.ds}, "is 0 or negative for some change"),
        ({"penalty": lambda h: (ufl.grad(h) ** 2 - 15 * h**2) * ufl.dx}, "is 0 or negative"),
        ({"penalty": "h^2"}, "penalty is str"),
        ({"smoothness": 2}, "in 2-D give 1 or 3"),
        ({"smoothing_length": [1, 2, 3]}, r"one for each axis .*\(x, y\)"),
        ({"smoothing_length": [1, 0]}, "give finite numbers > 0"),
        ({"sd": "estimate"}, "for a covariance or a penalty"),
        ({"sd": {"a": 1.0}}, "there are no zones"),
        ({"sd": {"a": 1.0}, "zones": {"a": "x < 0.5", "b": "true"}}, 'has no value for "b"'),
        ({"sd": {"a": 0.0}, "zones": {"a": "true"}}, "is not above 0"),
    ],
)
def test_a_faulty_prior_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        invert(Denoising().problem(**keys))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"covariance": "0.1 * exp(-hypot(x, y) / 0.4)"}, {"kind": "covariance", "sd": 0.1**0.5}),
        (
            {"smoothing_length": [0.4, 0.1], "smoothness": 1},
            {"lengths": [0.4, 0.1], "smoothness": 1},
        ),
        (
            {"shape": "field", "zones": {"a": "x < 0.5", "b": "true"}, "sd": {"a": 6, "b": 6.0}},
            {"sd": 0.5},
        ),
    ],
)
def test_a_problem_file_states_them(keys, expected):
    tables = bump_problem(sigma=2e-3)
    tables["coefficient"] |= {"lower": 0, "initial": 12} | keys
    simulated(tables)
    command("invert", "p.toml", "--out", "out", "--no-plots")
    found = summary()
    assert found["relative_error"] < 0.1 and found["intervals"] == "reliable"
    for key, value in expected.items():
        assert found["unknowns"]["c"]["prior"][key] == pytest.approx(value)
