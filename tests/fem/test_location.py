"""Points in meshes, and the values and measurements that rest on finding them."""

import dolfinx
import numpy as np
import pytest
from mpi_cases.specimens import (
    DIMENSIONS,
    annulus,
    from_root,
    lattice,
    sample,
    scattered,
    tube,
    unit_mesh,
    unstructured_square,
)
from numpy.testing import assert_allclose

from tgss_fem import InputError, Measurements
from tgss_fem.fem.meshes import nodes_of_cells
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import observations
from tgss_fem.fem.values import at_nodes, in_cells

every_cell = pytest.mark.parametrize("cell", DIMENSIONS)


def field(mesh, formula, element=("Lagrange", 1)):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    function.interpolate(formula)
    return function


def plane(x):
    return 1 + np.array([2, -3, 5])[: len(x)] @ x


def rough(mesh):
    """Unlike a plane, this field shows whether the right cell was found."""
    return field(mesh, lambda x: np.random.default_rng(0).normal(size=x.shape[1]))


def distorted(x):
    return x + 0.5 * x * (1 - x) * np.cos(5 * np.roll(x, 1, axis=0) + 4 * np.roll(x, 2, axis=0))


def graded(x):
    return x**4


def points_in_cells(function):
    """A random point of each cell and the function's value there, by DOLFINx's own map."""
    mesh = function.function_space.mesh
    dimension = mesh.topology.dim
    reference = np.random.default_rng(0).dirichlet(np.ones(dimension + 1), 3)[:, 1:].copy()
    cells = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    points, values = (
        np.array(function.function_space.element.basix_element.tabulate(0, reference)[0, :, :, 0])
        @ array[dofs]
        for array, dofs in [
            (mesh.geometry.x, nodes_of_cells(mesh)[cells]),
            (function.x.array[:, None], function.function_space.dofmap.list[cells]),
        ]
    )
    return points.reshape(-1, 3), values.ravel()


@every_cell
@pytest.mark.parametrize("warp", [None, distorted, graded])
def test_points_are_found_in_their_own_cells(cell, warp):
    function = rough(unit_mesh(cell, 6, warp=warp))
    points, values = points_in_cells(function)
    assert_allclose(sample(function, points), values, atol=1e-5)


@every_cell
@pytest.mark.parametrize("warp", [None, distorted, graded])
def test_vertices_edges_and_boundary_points_are_found(cell, warp):
    points = lattice(8, DIMENSIONS[cell])
    found = sample(field(unit_mesh(cell, 4, warp=warp), plane), points)
    assert_allclose(found, plane(points.T), atol=1e-6)


@every_cell
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e4, 0), (1, 1e6)])
def test_units_and_offsets_do_not_matter(cell, scale, shift):
    dimension, function = DIMENSIONS[cell], rough(unit_mesh(cell, 5))
    points = np.vstack([1.6 * scattered(200, dimension) - 0.3, lattice(2, dimension)])
    expected = sample(function, points)
    x = function.function_space.mesh.geometry.x[:, :dimension]
    x[:] = scale * x + shift
    assert np.isnan(expected).any()
    assert_allclose(sample(function, scale * points + shift), expected, atol=1e-7)


def circle(radius):
    angles = np.linspace(0, 2 * np.pi, 301)
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def test_a_curved_wall_is_inside_and_a_hole_is_not():
    function = field(annulus(4), plane)
    for radius in (1, 2):
        assert_allclose(sample(function, circle(radius)), plane(circle(radius).T), atol=0.06)
    for radius in (0, 0.9, 2.1):
        assert np.isnan(sample(function, circle(radius))).all()


def test_points_on_a_surface_and_off_it():
    function, heights = field(tube(12), plane), np.linspace(0, 1, 301)
    on, off = (np.column_stack([0.5 + circle(radius), heights]) for radius in (0.5, 0.45))
    assert_allclose(sample(function, on), plane(on.T), atol=0.02)
    assert np.isnan(sample(function, off)).all()


def test_a_point_just_outside_a_thin_cell_takes_the_nearest_value():
    corners = np.array([[0, 0], [1, 0], [0.1, 0.01]])
    mesh = from_root(unit_mesh("interval", 1).comm, "triangle", corners, np.array([[0, 1, 2]]))
    found = sample(field(mesh, lambda x: x[0]), np.array([[0.6, -0.004]]))
    assert_allclose(found, 0.6, atol=1e-6)


@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 0), ("DG", 1)])
@pytest.mark.parametrize("elsewhere", [False, True], ids=["this mesh", "another mesh"])
def test_functions_serve_as_values(element, elsewhere):
    nodes = Nodes.on(unstructured_square(20))
    function = field(unit_mesh("quadrilateral", 33) if elsewhere else nodes.mesh, plane, element)
    tolerance = 0.2 if element[1] == 0 else 1e-9
    assert_allclose(at_nodes(nodes, function, "f"), plane(nodes.coordinates.T), atol=tolerance)
    assert_allclose(in_cells(nodes, function, "f"), plane(nodes.midpoints().T), atol=tolerance)


def test_unfit_values_are_refused_by_name():
    nodes = Nodes.on(unit_mesh("triangle", 4))
    vectors = dolfinx.fem.functionspace(nodes.mesh, ("Lagrange", 1, (2,)))
    for value, cause in [
        (field(unit_mesh("triangle", 4, warp=lambda x: x / 2), plane), "does not reach"),
        (dolfinx.fem.Function(vectors), "scalar"),
        (lambda x: np.where(x[0] > 0.9, np.nan, 1), r"nan at \(1, "),
        (lambda x: x, "a number for each column"),
    ]:
        with pytest.raises(InputError, match=f"^source .*{cause}"):
            at_nodes(nodes, value, "source")


def test_measurements_outside_are_named_or_dropped_and_missing_ones_counted():
    nodes = Nodes.on(annulus(4))
    points, values = [[1.5, 0], [0, 1.2], [0.2, 0.1], [0, -2]], [1, np.nan, 3, 4]
    with pytest.raises(InputError, match=r"1 of 3 points .* point 2 at \(0.2, 0.1\)"):
        observations(nodes, Measurements(points, values), None, "experiment")
    data = Measurements(points, values, drop_outside=True)
    kept = observations(nodes, data, [0.1, 0.2, 0.3, 0.4], "experiment")
    assert (kept.count, kept.missing, kept.dropped) == (2, 1, 1)
    assert_allclose([kept.keys, kept.values, kept.sigma], [[0, 3], [1, 4], [0.1, 0.4]])


def test_points_in_other_units_get_a_hint():
    data = Measurements(1000 * scattered(20), np.ones(20))
    with pytest.raises(InputError, match=r"scale = 0\.001"):
        observations(Nodes.on(unit_mesh("triangle", 4)), data, None, "experiment")
