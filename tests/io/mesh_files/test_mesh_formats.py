"""MED, Nastran, Exodus, TetGen, Triangle and STL; formats that are not read; limits."""

import fcntl
import os
import re
import shutil
import sys

import h5py
import meshio
import numpy as np
import pytest
import pyvista
from mpi_cases.tags import built
from scipy.io import netcdf_file
from support import outside_file, python
from test_mesh_files import (
    CUBE,
    FIXTURES,
    HALVES,
    SQUARE,
    linear,
    measure,
    refusal,
    tagged,
    written,
)

from tgss_fem.errors import InputError
from tgss_fem.io.mesh_files import read_mesh, read_point_data, reading


def saved(folder, **files):
    """Writes a_b=text as the file a.b, and returns the first."""
    paths = [folder / name.replace("_", ".") for name in files]
    for path, text in zip(paths, files.values(), strict=True):
        path.write_text(text)
    return paths[0]


@pytest.mark.parametrize(
    ("name", "area", "vertices"),
    [
        *[(f"mesh_{name}", 12, 4) for name in ("exodus/m.e", "gmsh40/m.msh", "stl/m.stl")],
        *[(f"mesh_{name}", 12, 4) for name in ("nastran_bdf/m.bdf", "salome_med/m.med")],
        ("mesh_triangle_node/m.node", 12, 4),
        ("gmsh_parametric_nodes/m.msh", 2, 71),
        ("vtk_slit_welded/crack.pvd", 2, 7),
        ("xdmf_reference_order/order.xdmf", 1, 4),
        ("xdmf_reference_order/ref.xdmf", 1, 4),
    ],
)
def test_files_of_other_programs(name, area, vertices):
    mesh = read_mesh(outside_file(f"files/{name}"))
    assert (measure(mesh), len(mesh.points)) == (pytest.approx(area), vertices)


@pytest.mark.parametrize(
    ("name", "left", "plate"), [("gmsh.med", "left", "steel"), ("gmsh.bdf", "7", "9")]
)
def test_groups_that_gmsh_exports(name, left, plate):
    mesh = read_mesh(FIXTURES / name)
    assert measure(mesh) == pytest.approx(2)
    assert tagged(mesh, left, 0) == [0]
    assert len(mesh.cell_tags[plate]) == len(mesh.cells)


def test_binary_gmsh_4_0(tmp_path):
    mesh = meshio.Mesh(SQUARE, [("triangle", np.array(HALVES, np.int32))], {"u": linear(SQUARE)})
    meshio.gmsh.write(tmp_path / "a.msh", mesh, "4.0", binary=True)
    found = read_mesh(tmp_path / "a.msh")
    assert measure(found) == pytest.approx(1)
    np.testing.assert_equal(found.point_data["u"], linear(SQUARE))


def test_med_node_groups_and_fields(tmp_path):
    point_data = {"T": linear(SQUARE), "point_tags": np.array([1, 0, 0, 1])}
    cell_data = {"k": [np.array([2.5, 3.5])], "cell_tags": [np.array([-1, -2])]}
    mesh = meshio.Mesh(SQUARE, [("triangle", HALVES)], point_data, cell_data)
    mesh.point_tags, mesh.cell_tags = {1: ["west"]}, {-1: ["all", "sand"], -2: ["all"]}
    mesh.write(tmp_path / "a.med")
    found = read_mesh(tmp_path / "a.med")
    assert tagged(found, "west", 0) == [0]
    np.testing.assert_equal(found.cell_tags, {"all": [0, 1], "sand": [0]})
    np.testing.assert_equal(found.point_data, {"T": linear(SQUARE)})
    np.testing.assert_equal(found.cell_data, {"k": [2.5, 3.5]})


BULK = """SOL 153\nCEND\nTITLE = a plate, of one cell\nBEGIN BULK
$ A cylindrical system about (1, 0, 0)
CORD2C  5               1.      0.      0.      1.      0.      1.
        2.      0.      0.
include 'more.txt'
GRID    3       5       10.-1   90.
GRID*   4                               0.              1.D0            *A
*A      0.
CQUAD4\t1\t9\t1\t2\t3\t4\t30.\t.01
CBAR,2,7,1,4,0.,0.,1.
CONM2,3,1,,5.
ENDDATA
"""


def test_nastran_fields_includes_and_coordinate_systems(tmp_path):
    mesh = read_mesh(saved(tmp_path, a_bdf=BULK, more_txt="grid,1\nGRID,2,,.1+1,0.,0.\n"))
    assert mesh.points == pytest.approx(SQUARE)
    assert (tagged(mesh, "7", 0), mesh.cell_tags.keys()) == ([0], {"9"})
    assert mesh.notes == ["the cards CONM2 are left out"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("ENDDATA", "", "no ENDDATA"),
        ("CORD2C  5", "CORD2C  6", "coordinate system 5"),
        ("90.", "9o.", "a GRID card has the fields '3 5 10.-1 9O.'"),
        ("more.txt", "a.bdf", "includes itself"),
        ("CBAR,2,7,1,4", "CBAR,2,7,1,8", "refers to node 8"),
        ("CONM2", "SELOC,1,1,2,3,7,8,9\nCONM2", "SELOC card places a part"),
        ("CONM2", "SEBULK  2       MIRROR  1\nCONM2", "SEBULK card places a part"),
        ("CONM2", "BEGIN SUPER = 2\nGRID,1\nCONM2", "parts ('BEGIN SUPER = 2')"),
        ("CONM2", "begin bulk module=3\nGRID,9\nCONM2", "several superelements or parts"),
    ],
)
def test_nastran_faults_are_named(tmp_path, old, new, cause):
    path = saved(tmp_path, a_bdf=BULK.replace(old, new), more_txt="GRID,1\nGRID,2,,1.\n")
    assert cause in refusal(path)


PLATE = "GRID,1\nGRID,2,,1.\nGRID,3,,1.,1.\nGRID,4,,0.,1.\n{}\nENDDATA\n"


@pytest.mark.parametrize(
    ("cards", "tags"),
    [
        ("CTRIA3,5,,1,2,3\nCTRIA3,6,5,1,3,4", {"5": [0, 1]}),
        ("CTRIA3,5,,1,2,3\nCTRIA3,6,,1,3,4\nPSHELL,6,1,.1", {"6": [1]}),
        ("CTRIA3,5,,1,2,3\nCTRIA3,6,,1,3,4", {}),
        ("CBAR,1,,1,2\nCBAR,2,1,2,3\nBAROR,,8", {"8": [0], "1": [1]}),
    ],
)
def test_a_blank_nastran_property_has_its_default(tmp_path, cards, tags):
    np.testing.assert_equal(read_mesh(saved(tmp_path, a_bdf=PLATE.format(cards))).cell_tags, tags)


@pytest.mark.parametrize("end", ["1.,+C1,\n+C1", "1.,+1,,\n+1", "+1.,,\n", "+1.,\n+", "+C1\n+C1"])
def test_free_nastran_fields_may_end_in_a_mark_and_commas(tmp_path, end):
    # The system's x axis is the basic y axis.
    system = f"GRDSET,,2\nCORD2R,2,,0.,0.,-1.,0.,0.,{end},0.,1.,0.\nCQUAD4,1,1,1,2,3,4,"
    mesh = read_mesh(saved(tmp_path, a_bdf=PLATE.format(system)))
    assert mesh.points == pytest.approx(np.c_[-SQUARE[:, 1], SQUARE[:, 0], [-1] * 4])


def test_a_free_nastran_line_may_run_on(tmp_path):
    cards = "GRDSET,,2\nCORD2R,2,,0.,0.,0.,0.,0.,1.,-1.,,\nCQUAD4,1,1,1,2,3,4"
    assert read_mesh(saved(tmp_path, a_bdf=PLATE.format(cards))).points == pytest.approx(-SQUARE)


def test_a_nastran_model_may_be_one_superelement(tmp_path):
    cards = "BEGIN BULK\nSEBULK,1,PRIMARY\nBEGIN SUPER=1\n" + PLATE.format("CQUAD4,1,1,1,2,3,4")
    assert measure(read_mesh(saved(tmp_path, a_bdf=cards))) == pytest.approx(1)


def exodus(path, points, kind, cells, sides, hdf=False):
    """`sides` holds the elements and the sides of the side set 7, "wall"."""

    def names(*words):
        return np.array(words, "S33").view("S1").reshape(-1, 33)

    arrays = {
        **{f"coord{axis}": x for axis, x in zip("xyz", points.T, strict=False)},
        **{"connect2": np.add(cells, 1), "eb_prop1": [4, 5], "eb_names": names("void", "rock")},
        **{"ns_prop1": [8], "node_ns1": [1], "name_nod_var": names("T")},
        **{"ss_prop1": [7], "ss_names": names("wall"), "elem_ss1": sides[0], "side_ss1": sides[1]},
        "vals_nod_var1": [0 * linear(points), linear(points)],
    }
    with h5py.File(path, "w") if hdf else netcdf_file(path, "w", version=2) as file:
        for name, values in arrays.items():
            values = np.asarray(values, np.int32 if np.asarray(values).dtype.kind == "i" else None)
            if hdf:
                file.create_dataset(name, data=values).attrs["elem_type"] = kind
                continue
            axes = [f"{name}{axis}" for axis in range(values.ndim)]
            for axis, size in zip(axes, values.shape, strict=True):
                file.createDimension(axis, size)
            variable = file.createVariable(name, values.dtype, axes)
            variable[:], variable.elem_type = values, kind
    return path


@pytest.mark.parametrize("hdf", [False, True])
@pytest.mark.parametrize(
    ("points", "kind", "cells", "sides"),
    [
        (SQUARE[:, :2], "TRI3", HALVES, ([2], [3])),
        (SQUARE, "TRISHELL3", HALVES, ([2], [5])),
        (SQUARE, "TRI3", HALVES, ([2], [5])),
        (SQUARE, "TRI3", [[0, 1, 2], [3, 0, 2]], ([2], [1])),
        (SQUARE, "SHELL4", [range(4)], ([1], [6])),
        (SQUARE, "quad", [range(4)], ([1], [4])),
        (CUBE[[0, 1, 3, 4]], "TETRA", [range(4)], ([1], [3])),
        (CUBE, "HEX8", [range(8)], ([1], [4])),
    ],
)
def test_exodus_blocks_sets_and_last_step(tmp_path, points, kind, cells, sides, hdf):
    mesh = read_mesh(exodus(tmp_path / "a.e", points, kind, cells, sides, hdf))
    assert tagged(mesh, "wall", 0) == tagged(mesh, "7", 0) == [0]
    assert mesh.cell_tags.keys() == {"rock", "5"}
    assert mesh.point_tags["8"].tolist() == [[0, 0, 0]]
    np.testing.assert_equal(mesh.point_data["T"], linear(mesh.points))
    assert mesh.notes == ["there are 2 time steps; the last is used"]


def test_exodus_sides_that_could_be_either_of_two_edges_are_not_guessed(tmp_path):
    path = exodus(tmp_path / "a.e", SQUARE[:3], "TRI3", [range(3)], ([1], [3]))
    with pytest.raises(InputError, match=r'key: "wall" is a side set of triangles in space'):
        built(file=path).facets("wall", "key")


NODES = "# from 0\n4 2 1 1\n0 0 0 0 7\n1 1 0 1 0\n2 1 1 11 0 # a corner\n\n3 0 1 10 7\n"
TRIANGLES = "2 3 1\n0 0 1 2 5.0\n1 0 2 3 6\n"


def test_triangle_regions_attributes_and_markers(tmp_path):
    mesh = read_mesh(path := saved(tmp_path, a_ele=TRIANGLES, a_node=NODES))
    np.testing.assert_equal(mesh.cell_tags, {"5": [0], "6": [1]})
    np.testing.assert_equal(mesh.point_data["attribute1"], linear(SQUARE))
    assert tagged(mesh, "7", 0) == [0]
    saved(tmp_path, a_poly="0 2 0 1\n1 1\n0 1 2 8\n0\n")
    assert tagged(read_mesh(path), "8", 0) == [1]
    saved(tmp_path, a_edge="2 1\n0 0 1 9\n1 0 2 0\n")
    assert tagged(read_mesh(path), "9", 1) == [0]
    assert "2 whole rows" in refusal(saved(tmp_path, a_ele=TRIANGLES[:-4]))
    path.unlink()
    assert "a.ele is missing" in refusal(tmp_path / "a.node")


def test_tetgen_faces(tmp_path):
    path = written(tmp_path / "a.node", CUBE[[0, 1, 3, 4]], [("tetra", [range(4)])])
    saved(tmp_path, a_face="1 1\n0 0 2 3 -4 0 -1\n")
    mesh = read_mesh(path)
    assert (measure(mesh), tagged(mesh, "-4", 0)) == (pytest.approx(1 / 6), [0])


def test_stl_solids_are_zones_and_a_closed_surface_is_pointed_out(tmp_path):
    def solid(name, corners):
        vertices = "".join(f"VERTEX {x} {y} {z}\n" for x, y, z in SQUARE[corners])
        loop = f"OUTER LOOP\n{vertices}ENDLOOP\n"
        return f"SOLID {name}\nFACET NORMAL -nan -nan -nan\n{loop}ENDFACET\n\nENDSOLID {name}\n"

    mesh = read_mesh(saved(tmp_path, a_stl=solid("Low", HALVES[0]) + solid("high", HALVES[1])))
    assert (len(mesh.points), mesh.notes) == (4, [])
    np.testing.assert_equal(mesh.cell_tags, {"Low": [0], "high": [1]})
    pyvista.Cube().triangulate().save(tmp_path / "a.stl")
    mesh = read_mesh(tmp_path / "a.stl")
    assert measure(mesh) == pytest.approx(6)
    assert "closed surface" in mesh.notes[0]


@pytest.mark.parametrize(
    ("gap", "shift", "binary", "nodes"),
    [
        (3e-16, 0, True, 4),
        (1.2e-7, 0, True, 4),
        (1e-6, 0, False, 4),
        (1e-5, 0, False, 6),
        (0.1, 5e6, False, 6),
    ],
)
def test_an_stl_seam_is_closed_and_a_slit_is_not(tmp_path, gap, shift, binary, nodes):
    corners = np.concatenate([SQUARE[HALVES[0]], SQUARE[HALVES[1]] + [0, gap, gap]]) + shift
    meshio.Mesh(corners, [("triangle", [[0, 1, 2], [3, 4, 5]])]).write(
        tmp_path / "a.stl", binary=binary
    )
    mesh = read_mesh(tmp_path / "a.stl")
    assert (len(mesh.points), measure(mesh)) == (nodes, pytest.approx(1, rel=1e-5))
    (note,) = mesh.notes
    assert ("2 corner(s) differ" if nodes == 4 else "2 disconnected parts") in note


@pytest.mark.parametrize("name", ["gmsh.med", "gmsh.bdf", "a.e", "text.stl", "binary.stl"])
def test_a_cut_off_file_is_refused_in_silence(tmp_path, capfd, name):
    path = tmp_path / name
    if name == "a.e":
        exodus(path, SQUARE, "QUAD", [range(4)], ([1], [4]))
    elif name.endswith(".stl"):
        meshio.Mesh(SQUARE, [("triangle", HALVES)]).write(path, binary=name == "binary.stl")
    else:
        shutil.copy(FIXTURES / name, path)
    content = path.read_bytes()
    for length in range(7, len(content) - 4, len(content) // 20):
        path.write_bytes(content[:length])
        refusal(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("a.mphtxt", "0 1", "a COMSOL mesh, which is not read. In COMSOL, export"),
        ("a.unv", "-1", "gmsh OLD.unv -save"),
        ("a.msh", "$NOD\n4", "Gmsh format 1 is not supported. Convert"),
        ("a.msh", '(0 "Grid")', "this is a Fluent mesh"),
        ("a.e.4.0", "CDF", "Join the parts"),
        ("a.msh.gz", "x", "Unpack it"),
    ],
)
def test_formats_that_are_not_read_are_named(tmp_path, name, content, advice):
    (tmp_path / name).write_text(content)
    assert advice in refusal(tmp_path / name)


@pytest.mark.parametrize("suffix", [".xml", ".vol", ".avs", ".mdpa", ".obj", ".off", ".ply"])
def test_the_advised_conversion_works(tmp_path, monkeypatch, suffix):
    from meshio._cli import main

    monkeypatch.chdir(tmp_path)
    path = written(tmp_path / f"OLD{suffix}", SQUARE, [("triangle", np.array(HALVES, np.int32))])
    main(re.search(r": meshio (.*)", refusal(path))[1].split())
    assert measure(read_mesh(tmp_path / "NEW.vtu")) == pytest.approx(1)


@pytest.mark.parametrize("parallel", [False, True])
def test_hdf5_files_are_read_where_no_lock_can_be_had(tmp_path, parallel):
    path = written(tmp_path / "a.xdmf", SQUARE, [("triangle", HALVES)])
    with (tmp_path / "a.h5").open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert built(file=path, parallel=parallel).mesh.topology.index_map(2).size_global == 2


def test_a_lock_that_the_environment_demands_is_not_called_damage(tmp_path):
    path = written(tmp_path / "a.xdmf", SQUARE, [("triangle", HALVES)])
    code = "import sys; from tgss_fem.io.mesh_files import read_mesh; read_mesh(sys.argv[1])"
    with (tmp_path / "a.h5").open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        run = python("-c", code, path, env=os.environ | {"HDF5_USE_FILE_LOCKING": "TRUE"})
    assert run.stderr.endswith("Set HDF5_USE_FILE_LOCKING=FALSE.\n")


def test_what_cannot_fit_in_memory_is_refused_unread(tmp_path):
    side = "0 99999 0 99999 0 99999"
    image = f'<VTKFile type="ImageData"><ImageData WholeExtent="{side}"><Piece Extent="{side}"/>'
    legacy = "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS"
    saved(tmp_path, a_vti=image, a_vtk=legacy + " 100000" * 3, a_msh="$MeshFormat")
    os.truncate(tmp_path / "a.msh", 10**13)
    written(tmp_path / "a.xdmf", SQUARE, [("triangle", HALVES)])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data0", (10**14, 3), float, chunks=(1, 3))
    for suffix in ("vti", "vtk", "msh", "xdmf"):
        assert re.search(r"takes about [\d,]+ GB, but", refusal(tmp_path / f"a.{suffix}"))
    with pytest.raises(InputError, match="takes about"):
        built(file=tmp_path / "a.xdmf", parallel=True)


@pytest.mark.parametrize("reader", [read_mesh, read_point_data])
def test_a_lack_of_memory_is_not_blamed_on_the_file(monkeypatch, reader):
    monkeypatch.setitem(reading._READERS, ".msh", lambda path: np.empty(2**60, np.uint8))
    with pytest.raises(MemoryError):
        reader(FIXTURES / "v41.msh")


def test_a_long_file_is_read_in_batches_that_keep_count_of_lines(tmp_path):
    rows = "".join(f"{k} 1.D0 0\n" for k in range(40_000))
    start = f"MeshVersionFormatted 2 Dimension 2\nVertices 40000\n{rows}"
    mesh = read_mesh(saved(tmp_path, a_mesh=f"{start}Edges 1 1 40000 0 End"))
    assert mesh.points.tolist() == [[0, 1, 0], [39_999, 1, 0]]
    assert "line 40003 (Vertices) has '?'" in refusal(saved(tmp_path, a_mesh=f"{start}?"))
    assert "over 10,000 words" in refusal(saved(tmp_path, a_mesh=start + "word " * 10_000))


CAPPED = """
import resource, sys
from tgss_fem.io.mesh_files import read_mesh
for path in sys.argv[1:]:
    resource.setrlimit(resource.RLIMIT_AS, (resource.RLIM_INFINITY,) * 2)
    read_mesh(path.replace("large", "small"))
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 8 * 10**6, resource.RLIM_INFINITY))
    try:
        read_mesh(path)
    except MemoryError:
        print("short")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_readers_under_a_memory_cap_raise_memory_error_and_do_not_abort(tmp_path):
    for name, size in (("small", 2), ("large", 60)):
        pyvista.ImageData(dimensions=(size,) * 3).save(tmp_path / f"{name}.vti")
    written(tmp_path / "small.xdmf", SQUARE, [("triangle", HALVES)])
    written(tmp_path / "large.xdmf", np.zeros((300_000, 3)), [("triangle", HALVES)])
    run = python("-c", CAPPED, tmp_path / "large.vti", tmp_path / "large.xdmf")
    assert run.stdout.split() == ["short", "short"], run.stderr
