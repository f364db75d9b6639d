"""Named unknowns, zones, points and intervals through the Python API."""

from dataclasses import replace

import numpy as np
import pytest
from mpi_cases.specimens import bump, left, right, sample, scattered, unit_mesh
from numpy.testing import assert_allclose
from scipy import special, stats

from tgss_fem import (
    METHODS,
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
from tgss_fem.fem.meshes import box_mesh
from tgss_fem.fem.nodes import Nodes

ZONES = {"window": "x > 0.5 and y > 0.5", "sand": "x > 0.5", "clay": "true"}
TRUTH = {"window": 12.0, "sand": 5.0, "clay": 2.0}
WELL = Experiment(points=[PointSource([0.4, 0.45], -3.0)], boundary=[Boundary(left, value=1.0)])


def measured(problem, sigma=1e-3, seed=0, count=30, told=True, states=None):
    """The problem with synthetic data from its own mesh."""
    points, random = scattered(count, problem.mesh.geometry.dim), np.random.default_rng(seed)
    experiments = [
        replace(
            each,
            data=Measurements(points, sample(u, points) + random.normal(0, sigma, count)),
            sigma=sigma if told else None,
        )
        for each, u in zip(problem.experiments, states or forward(problem), strict=True)
    ]
    return replace(problem, experiments=experiments)


def zoned(cells=8, **keys):
    c = Unknown(**{"zones": ZONES, "lower": 0.0, "truth": TRUTH} | keys)
    unknowns = {"c": c, "T": Unknown(truth=0.7)}
    return Problem(unit_mesh("triangle", cells), [WELL], diffusion="T", unknowns=unknowns)


def numbers(result):
    return [result.unknowns["T"], *result.unknowns["c"].zones.values()]


@pytest.mark.parametrize("told", [True, False], ids=["given", "estimated"])
@pytest.mark.slow
def test_95_of_100_intervals_hold_the_truth(told):
    problem = zoned(4)
    states, draws = forward(problem), 200 if told else 100
    results = [invert(measured(problem, 5e-3, seed, 10, told, states)) for seed in range(draws)]
    held = [[each.low < each.truth < each.high for each in numbers(result)] for result in results]
    assert 0.92 <= np.mean(held) <= 0.98
    assert np.mean([result.converged for result in results]) >= 0.99


def test_a_linear_model_gives_the_textbook_regression():
    """u = a + b x between two fixed values."""
    x, random = np.linspace(0.05, 0.95, 12), np.random.default_rng(1)
    data = 3 - 2 * x + random.normal(0, 0.1, len(x))
    ends = [Boundary(left, value="a"), Boundary(right, value="a + b")]
    experiment = Experiment(Measurements(x, data), boundary=ends)
    unknowns = {"a": Unknown(), "b": Unknown()}
    result = invert(Problem(unit_mesh("interval", 5), [experiment], c=0.0, unknowns=unknowns))
    line, (a, b) = stats.linregress(x, data), result.unknowns.values()
    assert_allclose([a.value, b.value], [line.intercept, line.slope], atol=1e-3)
    assert_allclose([a.sd, b.sd], [line.intercept_stderr, line.stderr], rtol=0.02)
    assert b.high - b.value == pytest.approx(stats.t.ppf(0.975, 10) * line.stderr, rel=0.02)


def test_what_is_known_beforehand_is_weighed_with_the_data():
    """u = source/4 everywhere, so four data of σ = 0.5 weigh as much as sd = 1."""
    experiment = Experiment(Measurements(scattered(4), np.full(4, 3.0)), 0.5, source="s")
    unknowns = {"s": Unknown(initial=10.0, sd=1.0)}
    problem = Problem(unit_mesh("triangle", 2), [experiment], c=4.0, unknowns=unknowns)
    found = invert(problem).unknowns["s"]
    assert (found.value, found.sd) == pytest.approx((11, 0.5**0.5), rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_ends_at_the_optimum(method):
    problem = measured(zoned(), sigma=1e-2)
    result, expected = invert(problem, Settings(method=method)), invert(problem)
    assert result.converged and not result.notes
    for found, best in zip(numbers(result), numbers(expected), strict=True):
        assert abs(found.value - best.value) < 0.05 * best.sd


@pytest.mark.parametrize("start", [1e-3, 1e3])
def test_a_far_start_ends_at_the_same_optimum(start):
    problem = measured(zoned())
    far = replace(
        problem, unknowns=problem.unknowns | {"T": Unknown(initial=start)}, initial=1 / start
    )
    for found, best in zip(numbers(invert(far)), numbers(invert(problem)), strict=True):
        assert abs(found.value - best.value) < 0.05 * best.sd


@pytest.mark.parametrize(("length", "u", "rate"), [(1e-5, 1, 1), (1e4, 1e-6, 1e5), (1, 1e6, 1e-7)])
def test_units_do_not_matter(length, u, rate):
    plain = measured(zoned())
    (experiment,) = plain.experiments
    scaled = Experiment(
        Measurements(length * experiment.data.points, u * experiment.data.values),
        u * experiment.sigma,
        points=[PointSource(length * np.array([0.4, 0.45]), -3.0 * u * rate)],
        boundary=[Boundary(lambda x: left(x / length), value=u)],
    )
    zones = {name: text.replace("0.5", repr(0.5 * length)) for name, text in ZONES.items()}
    unknowns = {"c": Unknown(zones=zones, lower=0.0), "T": Unknown()}
    mesh = unit_mesh("triangle", 8, warp=lambda x: length * x)
    found = numbers(invert(Problem(mesh, [scaled], diffusion="T", unknowns=unknowns)))
    for each, best, unit in zip(
        found, numbers(invert(plain)), [rate, *[rate / length**2] * 3], strict=True
    ):
        assert (each.value, each.sd) == pytest.approx((unit * best.value, unit * best.sd), rel=1e-4)


def test_a_fixed_zone_keeps_its_value_and_narrows_the_others():
    free, held = (invert(measured(zoned(**keys))) for keys in ({}, {"fixed": {"clay": 2.0}}))
    clay = held.unknowns["c"].zones["clay"]
    assert (clay.value, clay.sd, clay.low, clay.high) == (2, 0, 2, 2)
    assert held.unknowns["c"].zones["sand"].sd < free.unknowns["c"].zones["sand"].sd


def test_bounds_hold_the_value_and_its_interval():
    result = invert(measured(zoned(upper=10.0)))
    window = result.unknowns["c"].zones["window"]
    assert window.low < window.value == pytest.approx(10) == window.high
    assert any("c in window" in note and "bound" in note for note in result.notes)


def test_a_positive_unknown_stays_positive_where_the_data_want_less():
    truth = TRUTH | {"sand": -0.2}
    result = invert(measured(zoned(truth=truth), sigma=0.02))
    sand = result.unknowns["c"].zones["sand"]
    assert 0 <= sand.low < sand.value < 0.5
    assert any("say little about c in sand" in note for note in result.notes)


def test_unknowns_that_the_data_cannot_tell_apart_are_named():
    heated = Experiment(source="power * (1 + x)", bias="offset")
    unknowns = {
        "power": Unknown(truth=2.0, lower=0.0),
        "k": Unknown(truth=0.1),
        "offset": Unknown(truth=0.0),
    }
    unknowns["c"] = Unknown(shape="constant", truth=3.0, lower=0.0)
    problem = measured(
        Problem(unit_mesh("interval", 20), [heated], diffusion="k", unknowns=unknowns)
    )
    (note,) = invert(problem).notes
    assert "cannot tell c, power and k apart" in note
    known = unknowns | {"k": Unknown(initial=0.1, sd=0.001)}
    assert not invert(replace(problem, unknowns=known)).notes


def test_a_sigma_that_is_too_small_is_no_success_and_widens_the_intervals():
    problem = measured(zoned())
    wrong = invert(replace(problem, experiments=[replace(problem.experiments[0], sigma=2e-4)]))
    assert wrong.stop_reason is StopReason.NOISE_FLOOR
    assert wrong.unknowns["T"].sd == pytest.approx(invert(problem).unknowns["T"].sd, rel=0.3)


def test_each_experiment_gets_its_own_sigma():
    problem = replace(zoned(), experiments=[WELL, Experiment(source=4.0)])
    parts = [
        measured(problem, s, count=200, told=False).experiments[i]
        for i, s in enumerate([1e-3, 3e-2])
    ]
    fits = invert(replace(problem, experiments=parts)).fits
    assert_allclose([fit.sigma for fit in fits], [1e-3, 3e-2], rtol=0.15)
    assert_allclose([fit.total_inflow for fit in fits], [-3, 4])


@pytest.mark.parametrize("method", METHODS)
def test_a_field_is_found_together_with_a_constant(method):
    heated = Experiment(source="power * 40 * (x < 0.3)")
    unknowns = {"power": Unknown(initial=1.1, truth=1.0)}
    problem = Problem(
        unit_mesh("triangle", 12),
        [heated],
        unknowns=unknowns,
        truth=bump,
        lower=0.0,
        smoothing_length=0.1,
    )
    result = invert(measured(problem, sigma=2e-3, count=150), Settings(method=method))
    assert result.converged
    assert result.relative_error < 0.7 * result.history[0].relative_error


@pytest.mark.parametrize("method", ["adaptive", "tgss-dbts"])
def test_the_diffusion_as_a_field_stays_positive_and_keeps_its_fixed_part(method):
    held = [Boundary("true", value=0.0)]
    truth = "1 + 3 * exp(-((x - 0.6)^2 + (y - 0.5)^2) / 0.03) * (x > 0.25)"
    k = Unknown(
        shape="field",
        truth=truth,
        smoothing_length=0.1,
        zones={"rim": "x < 0.25"},
        fixed={"rim": 1.0},
    )
    experiments = [Experiment(source=source, boundary=held) for source in (10.0, "40 * (y - x)")]
    problem = Problem(
        unit_mesh("triangle", 12), experiments, diffusion="k", c=0.0, unknowns={"k": k}
    )
    result = invert(measured(problem, count=150), Settings(method=method))
    found = result.unknowns["k"].value
    assert result.converged and found.x.array.min() > 0
    assert result.relative_error < 0.5 * result.history[0].relative_error
    assert_allclose(found.x.array[Nodes(found.function_space).positions[:, 0] < 0.26], 1)


def test_a_point_source_gives_the_bessel_function():
    mesh = unit_mesh("triangle", 60, warp=lambda x: 6 * (2 * x - 1) ** 3 * [[1], [1], [0]])
    (u,) = forward(
        Problem(mesh, [Experiment(points=[PointSource([0, 0], 5.0)])], diffusion=2.0), 3.0
    )
    r = np.array([0.05, 0.3, 1.0])
    expected = 5 / (4 * np.pi) * special.k0(r * 1.5**0.5)
    assert_allclose(sample(u, np.outer(r, [0.8, 0.6])), expected, rtol=0.02)


@pytest.mark.parametrize(
    "entry", [{"where": "near(x, 0.5)"}, {"where": "near(x, 0.5)", "dimension": 0}]
)
def test_a_value_holds_on_an_inner_line_and_shared_entries_in_every_experiment(entry):
    experiments = [Experiment(boundary=[Boundary(right, flux=flux)]) for flux in (2.0, -4.0)]
    problem = Problem(
        unit_mesh("triangle", 4), experiments, c=0.0, boundary=[Boundary(value=3.0, **entry)]
    )
    for u, slope in zip(forward(problem), (2, -4), strict=True):
        x = Nodes(u.function_space).positions[:, 0]
        assert_allclose(u.x.array, 3 + slope * np.maximum(x - 0.5, 0), atol=1e-9)


def test_u_follows_an_ambient_that_varies():
    """u = ambient solves the equation if the boundary passes on its gradient."""
    boundary = [
        Boundary(left, flux=-2.0),
        Boundary(right, flux=2.0),
        Boundary("true", transfer=5.0),
    ]
    (u,) = forward(
        Problem(unit_mesh("triangle", 5), [Experiment(boundary=boundary)], ambient="7 + 2*x"), bump
    )
    assert_allclose(u.x.array, 7 + 2 * Nodes(u.function_space).positions[:, 0])


@pytest.fixture(scope="module")
def insulated():
    dipole = Experiment(points=[PointSource([0.1], 2.0), PointSource([0.9], -2.0)], bias="level")
    unknowns = {"k": Unknown(truth=0.5), "level": Unknown(truth=0.0)}
    mesh = box_mesh(unit_mesh("interval", 1).comm, [[0], [1]], [10])
    return Problem(mesh, [dipole], diffusion="k", c=0.0, unknowns=unknowns)


def test_a_pure_neumann_problem_works_with_an_unknown_level(insulated):
    x = np.linspace(0, 1, 9)
    data = Measurements(x, 20 - 4 * (np.clip(x, 0.1, 0.9) - 0.5))
    found = invert(
        replace(insulated, experiments=[replace(insulated.experiments[0], data=data, sigma=0.01)])
    )
    assert_allclose([each.value for each in found.unknowns.values()], [0.5, 20], rtol=1e-4)


def test_a_pure_neumann_problem_says_what_is_missing(insulated):
    (dipole,) = measured(insulated).experiments
    with pytest.raises(InputError, match=r"nothing sets the level of u.*bias = "):
        invert(
            replace(insulated, experiments=[replace(dipole, bias=0.0)], unknowns={"k": Unknown()})
        )
    with pytest.raises(SolveError, match="net inflow of 3 and no way out"):
        forward(replace(insulated, experiments=[replace(dipole, source=3.0)]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"diffusion": "K"}, r'model.diffusion: .*unknown name "K".*\[unknown.K\]'),
        ({"diffusion": 1.0}, "unknown.T: stands in no formula"),
        ({"diffusion": "1 + (x > T)"}, "in a comparison"),
        ({"diffusion": "T - 2"}, r"model.diffusion is -1 at \("),
        ({"unknowns": {"T": Unknown(), "pi": Unknown()}}, "unknown.pi: has a meaning"),
        ({"unknowns": {"T": Unknown(sd=1.0)}}, "unknown.T.sd: .*initial"),
        ({"unknowns": {"T": Unknown(initial=0.0)}}, "unknown.T.initial reaches 0"),
        ({"unknowns": {"T": Unknown(shape="zone")}}, "unknown.T.shape"),
        (
            {"unknowns": {"T": Unknown(zones={"a": "x > 2", "b": "true"})}},
            '"a" has no cells: a cond',
        ),
        (
            {"unknowns": {"T": Unknown(zones={"a": "true", "b": "x > 0"})}},
            '"b" has no cells: earlier',
        ),
        (
            {"unknowns": {"T": Unknown(zones={"a": "x > 0.5"})}},
            r"64 cells are in no zone, as at \(0.04",
        ),
        ({"unknowns": {"T": Unknown(zones=ZONES, fixed={"cly": 1})}}, 'did you mean "clay"'),
        ({"c": 1.0}, "makes c known"),
        ({"c": 1.0, "diffusion": 1.0, "unknowns": {}}, "nothing else is unknown"),
    ],
)
def test_a_bad_unknown_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        invert(replace(measured(zoned()), **changes))


def test_a_point_outside_the_mesh_is_refused():
    with pytest.raises(InputError, match=r"point\[1\].at: \(2, 0.5\) is outside"):
        forward(replace(zoned(), experiments=[Experiment(points=[PointSource([2, 0.5], 1.0)])]))
