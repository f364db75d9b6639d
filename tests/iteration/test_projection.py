"""The projections against solvers that try every set of active faces."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from tgss_fem.iteration.cylinder import project_on_cylinder
from tgss_fem.iteration.projection import (
    project_in_order,
    project_on_intersection,
    project_on_stripe,
    project_on_two,
)

generators = st.integers(0, 2**32).map(np.random.default_rng)


def random_stripes(rng, count, dimension):
    """Unit normals, levels and half-widths of stripes that share a point, and a z to project."""
    normals = rng.normal(size=(count, dimension))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    widths = rng.uniform(0.01, 1, count)
    levels = normals @ rng.normal(size=dimension) + widths * rng.uniform(-1, 1, count)
    return normals, levels, widths, 3 * rng.normal(size=dimension)


def projected(project, normals, levels, widths, z, lengths=1.0):
    """`lengths` scales each stripe's description and leaves the stripe as it is."""
    directions = (normals.T * lengths).T
    t = project(directions @ directions.T, lengths * (normals @ z - levels), lengths * widths)
    return None if t is None else z - t @ directions


def brute_force(normals, levels, widths, z):
    inside = []
    for faces in map(np.array, product((-1, 0, 1), repeat=len(levels))):
        gaps = (levels + faces * widths - normals @ z)[faces != 0]
        x = z + np.linalg.lstsq(normals[faces != 0], gaps)[0]
        if (np.abs(normals @ x - levels) <= widths + 1e-10).all():
            inside.append(x)
    return min(inside, key=lambda x: np.linalg.norm(x - z), default=None)


def brute_force_in_order(normals, levels, widths, z):
    for n in range(1, len(levels) + 1):
        z = brute_force(normals[:n], levels[:n], widths[:n], z)
    return z


@given(generators, st.integers(1, 4))
def test_one_stripe(rng, dimension):
    stripes = random_stripes(rng, 1, dimension)
    assert_allclose(projected(project_on_stripe, *stripes, 7.0), brute_force(*stripes), atol=1e-9)


@given(generators, st.integers(1, 4), st.integers(1, 5))
def test_exact_intersection_with_directions_of_any_length(rng, count, dimension):
    stripes = random_stripes(rng, count, dimension)
    x = projected(project_on_intersection, *stripes, 10 ** rng.uniform(-8, 8, count))
    assert_allclose(x, brute_force(*stripes), atol=1e-7)


@given(generators, st.integers(1, 4), st.integers(1, 5))
def test_order_of_definition_2_5(rng, count, dimension):
    stripes = random_stripes(rng, count, dimension)
    x = projected(project_in_order, *stripes, 10 ** rng.uniform(-8, 8, count))
    assert_allclose(x, brute_force_in_order(*stripes), atol=1e-7)


@given(generators, st.integers(2, 4))
def test_two_directions_follow_section_3_3(rng, dimension):
    normals, levels, widths, z = stripes = random_stripes(rng, 2, dimension)
    expected = brute_force(normals[:1], levels[:1], widths[:1], z)
    if np.array_equal(expected, z):
        expected = brute_force(*stripes)
    else:
        face = np.array([normals[0] @ expected, levels[1]])
        expected = brute_force(normals, face, widths * [0, 1], expected)
    assert_allclose(projected(project_on_two, *stripes), expected, atol=1e-7)


@given(generators, st.integers(2, 4))
def test_two_directions_are_exact_from_inside_the_older_stripe(rng, dimension):
    normals, levels, widths, z = random_stripes(rng, 2, dimension)
    stripes = normals, levels, widths, brute_force(normals[1:], levels[1:], widths[1:], z)
    assert_allclose(projected(project_on_two, *stripes), brute_force(*stripes), atol=1e-7)


@pytest.mark.parametrize("project", [project_on_two, project_in_order, project_on_intersection])
@pytest.mark.parametrize("factor", [2.0, -0.3])
def test_parallel_directions_need_only_the_first_projection(project, factor):
    normals = np.outer([1, factor], [0.6, 0.8])
    widths = np.array([1, 9 * abs(factor)])
    x = projected(project, normals, np.zeros(2), widths, 5 * normals[0])
    assert_allclose(x, normals[0])


@given(generators, st.integers(1, 3))
def test_an_empty_intersection_is_recognised(rng, dimension):
    normals, levels, widths, z = random_stripes(rng, dimension + 1, dimension)
    stripes = normals, levels + 2 * rng.normal(size=len(levels)), widths, z
    x, expected = projected(project_on_intersection, *stripes), brute_force(*stripes)
    assert (x is None) == (expected is None)


@pytest.mark.parametrize("project", [project_on_two, project_in_order])
def test_the_newest_stripe_wins_where_the_stripes_do_not_meet(project):
    x = projected(project, np.ones((2, 1)), np.array([0.0, 9.0]), np.ones(2), np.array([4.0]))
    assert_allclose(x, [1.0])


def tikhonov(gradients, offsets, log_penalty):
    left, singular, right = np.linalg.svd(gradients, full_matrices=False)
    return -(singular / (singular**2 + np.exp(log_penalty)) * (offsets @ left)) @ right


def cylinder_step(gradients, offsets, width, radius):
    gram = gradients @ gradients.T
    return project_on_cylinder(gram, gram, offsets, width, radius) @ gradients


@given(generators, st.integers(1, 5), st.floats(0.05, 0.95))
def test_the_cylinder_step_meets_the_optimality_conditions(rng, count, share):
    gradients, offsets = rng.normal(size=(count, 7)), rng.normal(size=count)
    width = share * np.linalg.norm(offsets)
    step = cylinder_step(gradients, offsets, width, np.inf)
    left = offsets + gradients @ step
    assert np.linalg.norm(left) == pytest.approx(width, rel=1e-7)
    normal = left @ gradients
    assert_allclose(step / np.linalg.norm(step), -normal / np.linalg.norm(normal), atol=1e-7)


@given(generators, st.integers(1, 5), st.floats(0.05, 0.95))
def test_a_radius_short_of_the_cylinder_gives_the_trust_region_step(rng, count, share):
    gradients, offsets = rng.normal(size=(count, 7)), rng.normal(size=count)
    width = 0.1 * np.linalg.norm(offsets)
    radius = share * np.linalg.norm(cylinder_step(gradients, offsets, width, np.inf))
    root = brentq(lambda s: np.linalg.norm(tikhonov(gradients, offsets, s)) - radius, -40, 40)
    step = cylinder_step(gradients, offsets, width, radius)
    assert_allclose(step, tikhonov(gradients, offsets, root), atol=1e-7)


@given(generators)
def test_a_cylinder_out_of_reach_gives_the_least_squares_step(rng):
    gradients, offsets = rng.normal(size=(5, 2)), rng.normal(size=5)
    step = cylinder_step(gradients, offsets, 0.0, np.inf)
    assert_allclose(step, -np.linalg.lstsq(gradients, offsets)[0], atol=1e-7)


def test_no_step_from_inside_the_cylinder_or_without_a_gradient():
    assert_allclose(cylinder_step(np.eye(2), np.ones(2), 2.0, np.inf), 0, atol=1e-10)
    assert not cylinder_step(np.zeros((2, 3)), np.ones(2), 0.5, np.inf).any()
