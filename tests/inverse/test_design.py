"""New sensors, against a search of all candidates by dense algebra."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from linear_cases import SD, SIGMA, SOURCES, rows, three_sources
from numpy.testing import assert_allclose

from tgss_fem import (
    Experiment,
    InputError,
    Measurements,
    Problem,
    Quantity,
    Unknown,
    design,
    invert,
)
from tgss_fem.benchmarks.forecasts import with_questions
from tgss_fem.fem.meshes import box_mesh

PLACE = [0.9, 0.1]
FORECAST = Quantity(value="u", at=PLACE, experiment="later")
CANDIDATES = np.random.default_rng(1).random((200, 2))


def searched(covariance, gradient, readings, sigma, count):
    """The best candidates in turn, with the standard deviation after each. `readings` is by
    candidate, reading and unknown.
    """
    precision, chosen, sds = np.linalg.inv(covariance), [], []
    for _ in range(count):
        after = precision + readings.swapaxes(1, 2) @ readings / sigma**2
        variances = np.linalg.inv(after) @ gradient @ gradient
        variances[chosen] = np.inf
        chosen.append(best := variances.argmin())
        precision = after[best]
        sds.append(np.sqrt(variances[best]))
    return chosen, sds


@pytest.mark.parametrize("names", [["now"], ["now", "later"]])
def test_the_choice_is_that_of_a_search(names):
    problem, _, covariance = three_sources(quantities={"forecast": FORECAST})
    (gradient,) = rows(problem, [PLACE], SOURCES["later"])
    readings = np.stack([rows(problem, CANDIDATES, SOURCES[name]) for name in names], axis=1)
    found = design(invert(problem), "forecast", 3, candidates=CANDIDATES, experiment=names)
    chosen, sds = searched(covariance, gradient, readings, SIGMA, 3)
    assert_allclose(found.points, CANDIDATES[chosen])
    assert_allclose(
        [found.sd, *found.sds], [np.sqrt(gradient @ covariance @ gradient), *sds], rtol=0.01
    )
    first = np.linalg.inv(np.linalg.inv(covariance) + readings.swapaxes(1, 2) @ readings / SIGMA**2)
    worth = 1 - first @ gradient @ gradient / (gradient @ covariance @ gradient)
    assert_allclose(
        found.worth,
        worth[[np.abs(CANDIDATES - p).sum(1).argmin() for p in found.candidates]],
        rtol=0.03,
        atol=0.01,
    )


@pytest.mark.parametrize("planned", [False, True])
def test_it_works_before_there_are_data(planned):
    problem, _, covariance = three_sources()
    (experiment,) = problem.experiments
    data = Measurements(experiment.data.points) if planned else None
    found = design(
        replace(problem, experiments=[replace(experiment, data=data)]),
        FORECAST,
        2,
        candidates=CANDIDATES,
    )
    (gradient,), before = (
        rows(problem, [PLACE], SOURCES["later"]),
        covariance if planned else SD**2 * np.eye(3),
    )
    chosen, sds = searched(before, gradient, rows(problem, CANDIDATES)[:, None], SIGMA, 2)
    assert_allclose(found.points, CANDIDATES[chosen])
    assert_allclose(found.sds, sds, rtol=0.01)
    assert not found.notes


def test_a_field_gets_the_narrower_intervals_that_were_promised():
    problem, _ = with_questions(MPI.COMM_SELF, 13)
    unknown = Unknown(shape="field", lower=0.0, initial=30.0, sd=10.0, smoothing_length=0.1)
    first = replace(problem.experiments[0], data=None, sigma=1e-4)
    problem = Problem(problem.mesh, [first], unknowns={"c": unknown})
    found = design(problem, count=4)
    assert found.goal == "log c" and found.sd == pytest.approx(1 / 3, rel=0.1)
    assert found.map.x.array.max() == pytest.approx(1 - (found.sds[0] / found.sd) ** 2)
    placed = replace(problem, experiments=[replace(first, data=Measurements(found.points))])
    assert design(placed).sd == pytest.approx(found.sds[-1], rel=0.2)
    assert found.sds[-1] < 0.7 * found.sd


def test_a_logger_is_worth_its_whole_series():
    times = np.linspace(0.05, 2, 40)
    experiment = Experiment(sigma=0.01, source=1.0, times=times)
    unknowns = {"S": Unknown(initial=3.0, sd=0.3)}
    mesh = box_mesh(MPI.COMM_SELF, [[0], [1]], [4])
    found = design(Problem(mesh, [experiment], c=2.0, storage="S", unknowns=unknowns), "S")
    # A uniform body warms as u = (1 − exp(−2t/S))/2.
    slopes = times / 9 * np.exp(-2 * times / 3)
    assert found.sds[0] == pytest.approx((0.3**-2 + slopes @ slopes / 0.01**2) ** -0.5, rel=0.05)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"quantity": "e"}, 'there is no quantity "e"'),
        ({"candidates": [[0.5, 3]]}, "candidates: 1 of 1 points are outside the mesh"),
        ({"candidates": CANDIDATES[:2], "count": 3}, "only 2 candidates"),
        ({"experiment": "soon"}, 'no experiment or scenario "soon"'),
        ({"sigma": 0}, "give a number > 0"),
        ({"quantity": Quantity(integral="x")}, "does not depend on the unknowns"),
    ],
)
def test_bad_input_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        design(three_sources()[0], **keys)
