"""`tgss invert` from files to files. Known answers come from closed-form solutions."""

import csv
from itertools import combinations
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from support import (
    ROOT,
    bump_problem,
    fields,
    in_empty_folder,  # noqa: F401
    invert,
    outside_file,
    simulated,
    summary,
    unit_block,
    write_mesh,
    write_problem,
    write_table,
)

from tgss_fem.fem.meshes import mesh_from_arrays
from tgss_fem.io.mesh_files import read_mesh

on_1_and_3_ranks = pytest.mark.parametrize(
    "ranks", [1, pytest.param(3, marks=[pytest.mark.slow, pytest.mark.alone])]
)
BLOCKS = {
    "line": [16],
    "triangle": [16, 3],
    "quad": [16, 3],
    "tetra": [16, 2, 2],
    "hexahedron": [16, 2, 2],
}
SQUARE = {"box": [[0, 0], [1, 1]], "cells": [8, 8]}


def fin(distance):
    """u for c = 4 along a body of length 1 with a unit flux into one end."""
    return np.cosh(2 * (1 - distance)) / (2 * np.sinh(2))


def from_inside(x, place):
    """The same with the flux into the section at this place."""
    return np.cosh(2 * np.minimum(x, place)) * fin(np.maximum(x, place))


def at(points, values, path="u.csv"):
    write_table(path, **dict(zip("xyz", points.T, strict=False)), u=values)


def heated(mesh, boundary, **keys):
    experiment = {"data": "u.csv", "sigma": 0.02, "boundary": [boundary | {"flux": 1}]}
    write_problem(mesh=mesh, experiment=[experiment | keys])


def uniform(mesh, **keys):
    """With u = 0.5 as data, c is 4 on any mesh."""
    write_problem(mesh=mesh, experiment=[{"source": 2, "data": "u.csv", "sigma": 0.01} | keys])


def assert_finds_four(ranks, measure=1.0, rtol=0.01):
    said = invert(ranks=ranks)
    assert_allclose(fields()["c"], 4, rtol=rtol)
    assert summary()["mesh"]["measure"] == pytest.approx(measure, rel=1e-6)
    return said


def real_rod(sigma):
    data = str(outside_file("rod/heat_conduction_data.csv"))
    boundary = [{"where": "x < 1e-9", "flux": 7.768}]
    write_problem(
        mesh={"box": [[0], [70]], "cells": [280]},
        model={"ambient": 21.29},
        experiment=[{"data": data, "sigma": sigma, "boundary": boundary}],
    )


@pytest.mark.parametrize(("ranks", "sigma"), [(1, 0.2604), (2, "std_T")])
def test_a_constant_explains_the_real_rod(ranks, sigma):
    real_rod(sigma)
    assert "already explains the data" in invert(ranks=ranks)
    assert np.median(fields()["c"]) == pytest.approx(3.39e-3, rel=0.03)
    assert fields()["c_low"].max() < 3.39e-3 < fields()["c_high"].min()


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_real_rod_misses_a_sigma_that_is_too_small(ranks):
    real_rod(0.01)
    assert "sigma is too small" in invert(ranks=ranks, status=3)
    assert not summary()["converged"]
    assert np.median(fields()["c"]) == pytest.approx(3.39e-3, rel=0.2)


@on_1_and_3_ranks
def test_other_projects_meshes_run_with_their_measure(ranks):
    with outside_file("meshes/SOURCES.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert len(rows) >= 19
    for row in rows:
        path = outside_file(f"meshes/{row['file']}")
        uniform({"file": str(path)})
        if "twoinstances" in path.name:
            assert "instances" in invert(ranks=ranks, status=2)
            continue
        points = read_mesh(path).points
        at(points, np.full(len(points), 0.5))
        assert_finds_four(ranks, float(row["measure_straight_sided"]))


def test_ranks_without_cells_give_the_serial_answer():
    mesh = {"file": str(outside_file("meshes/petsc_tets-q2.msh"))}
    truth = {"truth": "10 + 4 * x"}
    simulated(bump_problem(3, sigma=1e-3, sensors=20, mesh=mesh, coefficient=truth))
    invert(out="serial")
    invert("--save-every", 2, ranks=6)
    assert summary()["iterations"] == summary("serial")["iterations"] > 0
    assert_allclose(fields()["c"], fields("serial")["c"], rtol=1e-6)


def tagged_block(cell_type, path="m.vtu"):
    """The facets at x = 0 have tag 1, those at x = 0.5 tag 2, and both together tag 3."""
    points, cells = unit_block(cell_type, BLOCKS[cell_type])
    kind, corners = {
        "line": ("vertex", [[0], [1]]),
        "triangle": ("line", list(combinations(range(3), 2))),
        "quad": ("line", [[0, 3]]),
        "tetra": ("triangle", list(combinations(range(4), 3))),
        "hexahedron": ("quad", [[0, 3, 7, 4]]),
    }[cell_type]
    facets = np.unique(np.concatenate([cells[:, list(each)] for each in corners]), axis=0)
    end, middle = (facets[(points[facets, 0] == x).all(axis=1)] for x in (0, 0.5))
    marked = np.concatenate([end, middle, end, middle])
    tags = np.repeat([1, 2, 3, 3], [len(end), len(middle)] * 2)
    blocks = [(cell_type, cells), (kind, marked)]
    meshio.write(path, meshio.Mesh(points, blocks, cell_data={"id": [0 * cells[:, 0], tags]}))
    at(points, fin(points[:, 0]))
    return len(cells)


@on_1_and_3_ranks
@pytest.mark.parametrize("refine", [0, 2])
@pytest.mark.parametrize("cell_type", BLOCKS)
def test_tags_hold_on_each_cell_type_after_refinement(cell_type, refine, ranks):
    cells = tagged_block(cell_type)
    heated({"file": "m.vtu", "refine": refine}, {"tag": 1})
    assert_finds_four(ranks)
    assert summary()["mesh"]["cells"] == cells * 2 ** (refine * len(BLOCKS[cell_type]))


@on_1_and_3_ranks
@pytest.mark.parametrize("tag", [2, 3])
@pytest.mark.parametrize("cell_type", ["line", "tetra"])
def test_a_flux_may_lie_on_a_tag_inside_the_mesh(cell_type, tag, ranks):
    tagged_block(cell_type)
    x = unit_block(cell_type, BLOCKS[cell_type])[0]
    at(x, from_inside(x[:, 0], 0.5) + (tag == 3) * fin(x[:, 0]))
    heated({"file": "m.vtu", "refine": 1}, {"tag": tag})
    assert_finds_four(ranks)


@on_1_and_3_ranks
def test_a_misspelt_tag_gets_a_suggestion(ranks):
    write_table("u.csv", x=[0.1], u=[1])
    heated({"file": str(ROOT / "meshes/rod.msh")}, {"tag": "heatd"})
    assert 'did you mean "heated"' in invert(ranks=ranks, status=2)


PLACES = {
    "raised plane": ("triangle", lambda s, t: (s, t, 5 + 0 * s), "x < 1e-9", 1),
    "x-z plane": ("quad", lambda s, t: (t, 0 * s, s), "z < 1e-9", 1),
    "y-z plane": ("triangle", lambda s, t: (0 * s - 2, s, t), "y < 1e-9", 1),
    "line along y": ("line", lambda s, t: (t, s, t), "y < 1e-9", 1),
    "slanted line": ("line", lambda s, t: (0.6 * s, t, 0.8 * s), "x < 1e-9", 1),
    "folded sheet": ("triangle", lambda s, t: (s, t, np.abs(t - 1 / 3)), "x < 1e-9", 2**0.5),
    "folded quads": ("quad", lambda s, t: (s, t, np.abs(t - 1 / 3)), "x < 1e-9", 2**0.5),
}


@on_1_and_3_ranks
@pytest.mark.parametrize("place", PLACES)
def test_lines_and_surfaces_lie_anywhere(place, ranks):
    cell_type, move, where, measure = PLACES[place]
    flat, cells = unit_block(cell_type, BLOCKS[cell_type])
    points = np.column_stack(move(*flat.T[:2]))
    write_mesh("m.vtu", points, cell_type, cells)
    spanned = {"xyz"[k]: x for k, x in enumerate(points.T) if np.ptp(x)}
    write_table("u.csv", **spanned, u=fin(flat[:, 0]))
    heated({"file": "m.vtu", "refine": 1}, {"where": where})
    assert_finds_four(ranks, measure)
    assert_allclose(fields()["points"].min(axis=0), points.min(axis=0), atol=1e-12)


@on_1_and_3_ranks
@pytest.mark.parametrize("refine", [0, 1])
@pytest.mark.parametrize("cell_type", ["line", "triangle"])
def test_three_branches_share_their_heat(cell_type, refine, ranks):
    flat, cells = unit_block(cell_type, BLOCKS[cell_type])
    s, t = flat.T[:2]
    legs = [np.column_stack([dx * s, dy * s, t]) for dx, dy in ((-1, 0), (0.6, 0.8), (0.6, -0.8))]
    points, merged = np.unique(np.concatenate(legs) + 0.0, axis=0, return_inverse=True)
    cells = merged.ravel()[np.concatenate([cells + k * len(flat) for k in range(3)])]
    write_mesh("m.vtu", points, cell_type, cells)
    inlet = np.cosh(2) * np.cosh(2 * s) + 2 * np.sinh(2) * np.sinh(2 * s)
    values = np.concatenate([inlet, *[np.cosh(2 * (1 - s))] * 2]) / (3 * np.sinh(4))
    at(np.concatenate(legs), values)
    # The condition holds at the junction too, which is no boundary.
    heated({"file": "m.vtu", "refine": refine}, {"where": "x < -0.999 or near(x, 0)"})
    assert_finds_four(ranks, 3)


def dolfinx_xdmf(cell_type):
    """As `tagged_block`, in DOLFINx's own files; tag 3 is at x = 0.25 and x = 1."""
    points, cells = unit_block(cell_type, BLOCKS[cell_type])
    dimension = len(BLOCKS[cell_type])
    name = {"line": "interval", "quad": "quadrilateral", "tetra": "tetrahedron"}
    mesh = mesh_from_arrays(
        MPI.COMM_SELF, name.get(cell_type, cell_type), points[:, : max(dimension, 2)], cells
    )
    mesh.topology.create_connectivity(dimension - 1, dimension)
    tags = {
        facet: tag
        for x0, tag in ((0, 1), (0.5, 2), (0.25, 3), (1, 3))
        for facet in dolfinx.mesh.locate_entities(mesh, dimension - 1, lambda x, x0=x0: x[0] == x0)
    }
    facets, values = np.array(sorted(tags.items()), dtype=np.int32).T.copy()
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, "m.xdmf", "w") as file:
        file.write_mesh(mesh)
        marked = dolfinx.mesh.meshtags(mesh, dimension - 1, facets, values)
        file.write_meshtags(marked, mesh.geometry)
    at(points, fin(points[:, 0]))


@on_1_and_3_ranks
@pytest.mark.parametrize("cell_type", BLOCKS)
def test_xdmf_is_read_in_parallel_with_its_tags(cell_type, ranks):
    dolfinx_xdmf(cell_type)
    mesh = {"file": "m.xdmf", "parallel": True, "refine": 1}
    heated(mesh, {"tag": 1})
    assert_finds_four(ranks)
    x = unit_block(cell_type, BLOCKS[cell_type])[0]
    at(x, from_inside(x[:, 0], 0.25) + from_inside(x[:, 0], 1))
    heated(mesh, {"tag": 3})
    assert_finds_four(ranks)


def _rewrite(path, change):
    Path(path).write_bytes(change(Path(path).read_bytes()))


def _set_entry(dataset, value):
    import h5py

    with h5py.File("m.h5", "r+") as file:
        file[dataset][3, 1] = file[dataset][3, 0] if value is None else value


DAMAGE = {
    "no heavy file": lambda: Path("m.h5").unlink(),
    "cut heavy file": lambda: _rewrite("m.h5", lambda raw: raw[: len(raw) // 2]),
    "cut XML": lambda: _rewrite("m.xdmf", lambda raw: raw[:400]),
    "wrong size": lambda: _rewrite("m.xdmf", lambda raw: raw.replace(b'"96 3"', b'"99 3"')),
    "wrong type": lambda: _rewrite("m.xdmf", lambda raw: raw.replace(b"Triangle", b"Tetrahedron")),
    "no geometry": lambda: _rewrite("m.xdmf", lambda raw: raw.replace(b"Geometry", b"Shape")),
    "unknown node": lambda: _set_entry("Mesh/mesh/topology", 10**6),
    "negative node": lambda: _set_entry("Mesh/mesh/topology", -1),
    "unknown tagged node": lambda: _set_entry("MeshTags/mesh_tags/topology", 10**6),
    "flat cell": lambda: _set_entry("Mesh/mesh/topology", None),
    "NaN": lambda: _set_entry("Mesh/mesh/geometry", np.nan),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_xdmf_is_refused_in_parallel(damage):
    dolfinx_xdmf("triangle")
    DAMAGE[damage]()
    heated({"file": "m.xdmf", "parallel": True}, {"tag": 1})
    for ranks in (3, 1):
        assert "m.xdmf: " in invert(ranks=ranks, status=2)


def shuffled(points, cells):
    """The same mesh with its nodes and cells in another order, and an unused node first."""
    random = np.random.default_rng(0)
    order = random.permutation(len(points))
    cells = np.argsort(order)[random.permutation(cells)] + 1
    return np.vstack([[9, 9, 0], points[order]]), cells


@on_1_and_3_ranks
@pytest.mark.parametrize("home", ["same", "shuffled", "finer quads"])
def test_fields_come_from_point_and_cell_arrays(home, ranks):
    points, cells = unit_block("triangle", [8, 8])
    write_mesh("m.vtu", points, "triangle", cells)
    at(points, 0.5 + 0.1 * points[:, 0])
    cell_type = "quad" if home == "finer quads" else "triangle"
    if home != "same":
        points, cells = shuffled(*unit_block(cell_type, [16 if cell_type == "quad" else 8] * 2))
    x, y, _ = points[cells].mean(axis=1).T
    arrays = {
        "point_data": {"start": 3 + points[:, 0] + 2 * points[:, 1]},
        "cell_data": {"k": [1.0 + 4 * (x > 0.5)], "heat": [1.0 + (y > 0.25)]},
    }
    write_mesh("f.vtu", points, cell_type, cells, **arrays)
    formulas = {"start": "3 + x + 2*y", "k": "1 + 4*(x > 0.5)", "heat": "1 + (y > 0.25)"}
    files = {name: {"file": "f.vtu", "field": name} for name in formulas}
    for out, given in (("formulas", formulas), ("files", files)):
        write_problem(
            mesh={"file": "m.vtu"},
            model={"diffusion": given["k"]},
            coefficient={"initial": given["start"], "truth": given["k"]},
            experiment=[{"source": given["heat"], "data": "u.csv", "sigma": 1e-4}],
        )
        invert("--max-iterations", 0, out=out, ranks=ranks, status=3)
    found = fields("files")
    for name in ("c", "u"):
        assert_allclose(found[name], fields("formulas")[name], rtol=1e-8)
    x, y, _ = found["points"].T
    inner = (y > 0) & (y < 1)
    assert_allclose(found["c_true"][inner], 3 + 2 * np.sign(x[inner] - 0.5))


@on_1_and_3_ranks
@pytest.mark.parametrize(("name", "counts"), [("u.vtu", [16, 3]), ("u.xdmf", [7, 5])])
def test_data_come_from_point_arrays(name, counts, ranks):
    points, cells = unit_block("triangle", counts)
    arrays = {"T": fin(points[:, 0]), "spread": np.full(len(points), 0.005)}
    arrays["T"][5] = np.nan
    write_mesh(name, points, "triangle", cells, point_data=arrays)
    data = {"file": name, "field": "T"}
    heated(SQUARE | {"cells": [16, 3]}, {"where": "x < 1e-9"}, data=data, sigma="spread")
    assert f"{len(points) - 1} measurements, 1 missing" in assert_finds_four(ranks)


@pytest.mark.parametrize(
    ("name", "origin", "ranks"),
    [("u.npy", "upper", 1), ("u.tif", "upper", 3), ("u.csv", "upper", 1), ("u.npy", "lower", 3)],
)
def test_an_image_is_the_right_way_up(name, origin, ranks):
    x, y = np.meshgrid((np.arange(12) + 0.5) / 12, (np.arange(9) + 0.5) / 9)
    image = (fin(x) + 2 * fin(y))[:: -1 if origin == "upper" else 1]
    image[2, 3:5] = np.nan
    np.save("u.npy", image)
    np.savetxt("u.csv", image, delimiter=",")
    Image.fromarray(image.astype(np.float32)).save("u.tif")
    experiment = {
        "data": {"file": name, "extent": SQUARE["box"], "origin": origin},
        "sigma": 0.005,
        "boundary": [{"where": "x < 1e-9", "flux": 1}, {"where": "y < 1e-9", "flux": 2}],
    }
    write_problem(mesh=SQUARE | {"refine": 1}, experiment=[experiment])
    assert "106 measurements, 2 missing" in assert_finds_four(ranks)


@on_1_and_3_ranks
def test_sensors_in_a_hole_are_refused_by_row_and_those_on_its_wall_accepted(ranks):
    path = outside_file("meshes/skfem_annulus.msh")
    radii = np.linalg.norm(read_mesh(path).points, axis=1)
    angles = np.linspace(0, 6, 20)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    walls = np.concatenate([radii.min() * ring, radii.max() * ring])
    at(np.insert(walls, [2, 39], [[0, 0], [0.01, 0.02]], axis=0), np.full(42, 0.5))
    uniform({"file": str(path)})
    said = invert(ranks=ranks, status=2)
    assert "2 of 42 points are outside" in said
    assert "u.csv, row 4 at (0, 0); u.csv, row 42 at (0.01, 0.02)" in said
    uniform({"file": str(path)}, data={"file": "u.csv", "outside": "drop"})
    said = assert_finds_four(ranks, 0.735267103881)
    assert "40 measurements, 2 outside the mesh left out" in said


@on_1_and_3_ranks
def test_wrong_units_get_a_hint_that_works(ranks):
    points = np.random.default_rng(0).random((30, 2))
    at(1000 * points, np.full(30, 0.5))
    uniform(SQUARE)
    assert "With scale = 0.001" in invert(ranks=ranks, status=2)
    uniform(SQUARE, data={"file": "u.csv", "scale": 0.001})
    assert "check the units" not in assert_finds_four(ranks)
    at(points / 1000, np.full(30, 0.5))
    uniform(SQUARE)
    assert "With scale = 1000" in invert(ranks=ranks)


def test_heights_that_a_flat_mesh_ignores_are_reported():
    points = np.random.default_rng(0).random((30, 3))
    uniform(SQUARE)
    for heights, reported in ((points[:, 2], True), (np.full(30, 0.3), False)):
        at(np.column_stack([points[:, :2], heights]), np.full(30, 0.5))
        assert ("z varies" in invert()) == reported


@pytest.mark.parametrize("method", ["adaptive", "tgss-dbts"])
def test_units_change_neither_the_steps_nor_the_answer(method):
    simulated(bump_problem(sigma=1e-3))
    table = np.loadtxt("u.csv", delimiter=",", skiprows=1)

    def run(length=1.0, u=1.0, c=1.0, shift=0.0, ranks=1):
        at(table[:, :2] * length + shift, table[:, 2] * u, "scaled.csv")
        write_problem(
            mesh={"box": [[shift] * 2, [shift + length] * 2], "cells": [12, 12]},
            model={"diffusion": c * length**2},
            coefficient={"smoothing_length": 0.05 * length},
            experiment=[{"source": 10 * u * c, "data": "scaled.csv", "sigma": 1e-3 * u}],
        )
        invert("--method", method, ranks=ranks)
        return summary()["iterations"], fields()["c"] / c

    steps, expected = run()
    assert steps > 1
    changes = [{key: factor} for key in ("length", "u", "c") for factor in (1e-6, 1e6)]
    for change in [*changes, {"shift": 1e6}, {"shift": 1e6, "ranks": 3}]:
        found_steps, found = run(**change)
        assert found_steps == steps, change
        assert_allclose(found, expected, rtol=1e-4, err_msg=str(change))
