"""A heated plate with flawed input: each flaw is allowed for, or named. The image is synthetic."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from mpi_cases.specimens import sample, scattered, synthetic, unit_mesh
from scipy.ndimage import uniform_filter

from tgss_fem import (
    Boundary,
    Experiment,
    InputError,
    Measurements,
    PointSource,
    Problem,
    Settings,
    SolveError,
    StopReason,
    Unknown,
    forward,
    invert,
)
from tgss_fem.benchmarks.robustness import random_problem
from tgss_fem.fem.meshes import box_mesh
from tgss_fem.fem.nodes import Nodes

SIDE, SIGMA = 60, 0.004
PIXELS = (np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5) / SIDE
NOISE = np.random.default_rng(0).normal(0, SIGMA, len(PIXELS))
HEATER = "100 * (abs(x - 0.3) < 0.1) * (abs(y - 0.4) < 0.1)"


def square(cells):
    return box_mesh(MPI.COMM_SELF, [[0, 0], [1, 1]], [cells] * 2)


def fan(x):
    return 4 + 12 * np.exp(-((x[0] - 0.7) ** 2 + (x[1] - 0.6) ** 2) / 0.03)


def exact(points=PIXELS, truth=fan, **keys):
    experiment = Experiment(**{"source": HEATER} | keys)
    return sample(forward(Problem(square(120), [experiment]), truth)[0], points)


def plate(values, points=PIXELS, cells=30, problem=(), **keys):
    keys = {"source": HEATER, "sigma": SIGMA} | keys
    experiment = Experiment(data=Measurements(points, values), **keys)
    return Problem(square(cells), [experiment], **{"lower": 0.0, "truth": fan} | dict(problem))


def said(result):
    return " ".join(result.notes)


def coverage(result):
    low, truth, high = (getattr(result.unknowns["c"], k).x.array for k in ("low", "truth", "high"))
    return np.mean((low <= truth) & (truth <= high))


@pytest.fixture(scope="module")
def image():
    return exact()


@pytest.fixture(scope="module")
def clean(image):
    return invert(plate(image + NOISE))


def test_clean_data_get_intervals_that_hold_and_no_note(clean):
    (fit,) = clean.fits
    assert clean.converged and not clean.notes and not fit.outliers
    assert clean.relative_error < 0.15 * clean.history[0].relative_error
    assert coverage(clean) > 0.9
    assert fit.sigma == pytest.approx(SIGMA)
    assert fit.sigma_from_data == pytest.approx(NOISE.std(), rel=0.02)
    assert fit.rms_misfit == pytest.approx(fit.sigma * fit.misfit_over_noise)


@pytest.mark.parametrize(("size", "sigma"), [(1e4, SIGMA), (12, SIGMA), (100, None)])
def test_wild_pixels_are_left_out_and_named(image, clean, size, sigma):
    wild = np.sort(np.random.default_rng(1).choice(len(image), len(image) // 200, replace=False))
    values = image + NOISE
    values[wild] += size * SIGMA * (-1) ** wild
    result = invert(plate(values, sigma=sigma))
    table = result.fits[0].sensors
    assert result.converged and result.relative_error < 1.15 * clean.relative_error
    assert sorted(table["index"][table["outlier"]]) == wild.tolist()
    assert f"{len(wild)} outliers were left out: point {wild[0]} at" in said(result)


def test_outliers_can_be_kept(image):
    result = invert(plate(image + NOISE + 0.1 * (np.arange(len(image)) == 77), outliers="keep"))
    assert result.fits[0].outliers == 0
    assert np.abs(result.fits[0].sensors["residual"]).max() > 0.08


def test_a_small_strong_feature_is_no_outlier():
    def spot(x):
        return 4 + 300.0 * (np.hypot(x[0] - 0.7, x[1] - 0.6) < 0.04)

    result = invert(plate(exact(truth=spot) + NOISE, problem={"truth": spot}))
    assert result.converged and result.fits[0].outliers == 0


@pytest.mark.parametrize(("factor", "word"), [(5, "large"), (0.2, "small")])
def test_a_wrong_sigma_is_named_and_replaced(image, clean, factor, word):
    result = invert(plate(image + NOISE, sigma=factor * SIGMA))
    (fit,) = result.fits
    assert f"sigma is too {word}" in said(result)
    assert result.stop_reason is (StopReason.DISCREPANCY if factor > 1 else StopReason.NOISE_FLOOR)
    assert (fit.sigma_stated, fit.sigma) == pytest.approx((factor * SIGMA, SIGMA), rel=0.03)
    assert result.relative_error < 1.2 * clean.relative_error


def test_smoothed_noise_is_found_and_allowed_for(image):
    noise = uniform_filter(NOISE.reshape(SIDE, SIDE), 3).ravel()
    result = invert(plate(image + noise * SIGMA / noise.std()))
    assert result.converged and "correlated" in said(result)
    assert result.fits[0].correlation_factor == pytest.approx(9, rel=0.4)
    assert coverage(result) > 0.85


def test_rounding_is_counted_as_noise(image):
    result = invert(plate(np.round(image + NOISE, 2), sigma=SIGMA))
    assert result.converged and "rounded to steps of 0.01" in said(result)
    assert coverage(result) > 0.85


def test_few_sensors_with_the_right_sigma_are_not_doubted():
    points = scattered(25)
    values = exact(points)
    for noise in NOISE[:100].reshape(4, 25):
        result = invert(plate(values + noise, points, cells=20))
        assert result.converged and "sigma" not in said(result)


def test_a_wrong_power_is_pointed_out_and_can_be_estimated(image, clean):
    wrong = invert(plate(image + NOISE, source=f"1.2 * {HEATER}"))
    assert "[unknown.power]" in said(wrong)
    unknowns = {"unknowns": {"power": Unknown(initial=1.0, sd=0.3)}}
    result = invert(plate(image + NOISE, source=f"power * 1.2 * {HEATER}", problem=unknowns))
    assert result.unknowns["power"].low < 1 / 1.2 < result.unknowns["power"].high
    assert result.relative_error < 1.5 * clean.relative_error < 0.5 * wrong.relative_error


@pytest.mark.parametrize(
    ("truly", "cause"),
    [
        ({"boundary": [Boundary("x > 0.999", value=0.0)]}, "boundary condition"),
        ({"boundary": [Boundary("x > 0.999", flux=3.0)]}, "the model lacks something"),
        ({"source": HEATER.replace("0.4", "0.7")}, "the model lacks something"),
    ],
)
def test_a_grossly_wrong_model_does_not_pass_in_silence(truly, cause):
    result = invert(plate(exact(**truly) + NOISE, cells=20))
    assert cause in said(result)
    assert result.stop_reason is not StopReason.MAX_ITERATIONS


def test_a_bound_that_holds_the_fit_back_is_named(image):
    result = invert(plate(image + NOISE, cells=20, problem={"upper": 5.0}))
    assert not result.converged and "loosen coefficient.upper = 5" in said(result)


def test_the_meshs_error_does_not_choose_the_prior():
    cells = 20
    points = (np.indices((120, 120)).reshape(2, -1).T + 0.5) / 120
    values = np.random.default_rng(0).normal(exact(points), SIGMA / 2)
    result = invert(plate(values, points, cells, sigma=SIGMA / 2))
    assert result.relative_error < 0.03 and result.unknowns["c"].prior["length"] > 1 / cells


def test_the_meshs_error_is_measured_and_corrected():
    values = exact(truth=7.0)
    own = sample(forward(Problem(square(20), [Experiment(source=HEATER)]), 7.0)[0], PIXELS)
    result = invert(plate(values + NOISE / 4, cells=20, sigma=SIGMA / 4, problem={"truth": 7.0}))
    assert result.fits[0].mesh_error == pytest.approx(np.std(own - values), rel=0.25)
    assert result.converged and result.fits[0].outliers == 0
    assert result.relative_error < 0.01 and "Refine the mesh" in said(result)
    assert "power" not in said(result)


def test_intervals_have_no_spikes_where_a_grid_overhangs_a_curved_wall():
    mesh = square(70)
    mesh.geometry.x[:, 1] *= 1 + 0.3 * np.sin(5 * mesh.geometry.x[:, 0])
    problem = Problem(mesh, [Experiment(source=HEATER)], lower=0.0, truth=fan)
    points = scattered(200) * [1, 0.7]
    data = Measurements(points, sample(forward(problem)[0], points) + NOISE[:200])
    c = invert(replace(problem, experiments=[Experiment(data, SIGMA, source=HEATER)])).unknowns["c"]
    widths = np.log(c.high.x.array / c.low.x.array)
    assert widths.max() < 1.3 * np.quantile(widths, 0.99)


def test_the_sensitivity_follows_the_columns_of_the_jacobian():
    points = scattered(40) * [0.5, 1]
    problem = plate(exact(points) + NOISE[:40], points, 6, {"prior": "none"})
    result, columns = invert(problem), []
    for node in range(49):
        changed = result.c.copy()
        changed.x.array[node] += 1e-3
        columns.append(sample(forward(problem, changed)[0], points) - sample(result.u[0], points))
    mass = Nodes(result.c.function_space).mass.array_r
    ratios = result.sensitivity.x.array / (np.linalg.norm(columns, axis=1) / mass)
    assert np.abs(ratios / np.median(ratios) - 1).max() < 0.4


def test_a_result_outlives_a_failure_of_its_intervals(image, monkeypatch):
    def failing(*arguments):
        raise SolveError("a matrix is singular")

    monkeypatch.setattr("tgss_fem.inverse.run.Posterior", failing)
    result = invert(plate(image + NOISE, cells=10, sigma=5 * SIGMA), Settings(max_iterations=2))
    assert result.unknowns["c"].low is None and "no intervals" in said(result)
    assert result.relative_error < result.history[0].relative_error


def test_priors_that_do_not_go_together_are_refused(image):
    unknowns = {"k": Unknown(shape="field", prior="smooth")}
    mixed = plate(image, problem={"prior": "none", "diffusion": "k", "unknowns": unknowns})
    with pytest.raises(InputError, match=r'coefficient\.prior is "none", but unknown\.k has'):
        invert(mixed)


@pytest.mark.parametrize(("prior", "method"), [("none", "adaptive"), (None, "tpg-nesterov")])
def test_a_run_that_regularises_by_stopping_promises_no_interval(image, prior, method):
    result = invert(
        plate(image + NOISE, cells=20, problem={"prior": prior}), Settings(method=method)
    )
    assert result.unknowns["c"].low is None and result.unknowns["c"].prior["kind"] == "none"


@pytest.mark.parametrize("sigma", [1e-4, 1e-6])
def test_a_fit_that_follows_every_precise_datum_does_not_blame_the_model(sigma):
    cube = unit_mesh("hexahedron", 6)
    result = invert(synthetic(cube, sigma=sigma, truth=lambda x: 5 + 10 * x[0] + 3 * x[1]))
    assert result.converged and not result.notes
    assert result.relative_error < 20 * sigma


def test_a_field_that_runs_away_without_a_prior_is_pointed_out():
    problem, _ = random_problem(MPI.COMM_SELF, 3019, diffusion=True)
    result = invert(replace(problem, unknowns={"k": replace(problem.unknowns["k"], prior="none")}))
    assert result.relative_error < 1 or "run away" in said(result)
    assert "run away" not in said(invert(problem))


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_a_saturated_hot_spot_is_left_out_and_named(image, clean, sigma):
    most = round(np.quantile(image, 0.99), 3)
    result = invert(plate(np.minimum(image, most), sigma=sigma))
    assert result.fits[0].outliers == np.sum(image >= most)
    assert f"exactly {most:g}" in said(result)
    assert result.converged and result.relative_error < 1.3 * clean.relative_error


def test_a_cluster_of_dead_pixels_is_left_out(image, clean):
    values = image.reshape(60, 60).copy()
    values[20:23, 30:34] = np.random.default_rng(0).normal(-50, 1, (3, 4))
    result = invert(plate(values.ravel(), sigma=None))
    assert result.converged and result.fits[0].outliers == 12
    assert result.relative_error < 1.15 * clean.relative_error


def test_exact_values_on_a_fixed_boundary_are_not_taken_for_a_dead_sensor():
    held = Experiment(source=10.0, boundary=[Boundary("x < 1e-9", value=0.0)])
    problem = synthetic(unit_mesh("triangle", 16), [held], sigma=1e-30)
    result = invert(replace(problem, experiments=[replace(problem.experiments[0], sigma=1e-3)]))
    assert result.converged and result.fits[0].outliers == 0


def test_a_well_with_the_wrong_sign_is_named_from_few_heads():
    def aquifer(rate, data=None):
        wells = [PointSource([0.3, 0.6], -2.0), PointSource([0.7, 0.3], rate)]
        river = [Boundary("x < 1e-9", value=5.0)]
        experiment = Experiment(data, source=1.0, boundary=river, points=wells)
        unknowns = {"T": Unknown(truth=1.0)}
        mesh = unit_mesh("triangle", 24)
        return Problem(mesh, [experiment], diffusion="T", c=0.0, unknowns=unknowns)

    points = scattered(25)
    heads = sample(forward(aquifer(-0.3))[0], points) + NOISE[:25]
    assert "point[2].rate" in said(invert(aquifer(0.3, Measurements(points, heads))))
    assert not invert(aquifer(-0.3, Measurements(points, heads))).notes
