"""Mesh files: every format gives the mesh that was written, or one message naming the cause."""

import csv
import itertools
import shutil

import meshio
import numpy as np
import pytest
import pyvista
from support import ROOT, outside_file

from tgss_fem.errors import InputError
from tgss_fem.io.mesh_files import read_mesh, read_point_data

FIXTURES = ROOT / "tests" / "fixtures" / "meshes"
GMSH_FILES = sorted(path.name for path in FIXTURES.glob("*.msh"))
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], float)
CUBE = np.vstack([SQUARE, SQUARE + np.array([0, 0, 1])])
HALVES = [[0, 1, 2], [0, 2, 3]]


def measure(mesh):
    """Length, area or volume, by VTK, which also vouches for the corner order."""
    code = {"interval": 3, "triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}
    grid = pyvista.UnstructuredGrid({code[mesh.cell_type]: mesh.cells}, mesh.points)
    sizes = grid.compute_cell_sizes()
    return sum(np.abs(sizes[name]).sum() for name in ("Length", "Area", "Volume"))


def tagged(mesh, tag, axis):
    """The distinct values of one coordinate on a tag's facets."""
    return np.unique(mesh.points[mesh.facet_tags[tag], axis].round(9)).tolist()


def linear(points):
    return points[:, 0] + 10 * points[:, 1]


def written(path, points, cells, **arrays):
    meshio.write(path, meshio.Mesh(points, cells, **arrays))
    return path


def edited(folder, name, old, new):
    text = (FIXTURES / name).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new, 1))
    return folder / name


def refusal(path, reader=read_mesh):
    with pytest.raises(InputError) as caught:
        reader(path)
    assert str(caught.value).startswith(f"{path}: ")
    return str(caught.value)


# Other projects' files and our examples


@pytest.mark.parametrize("suffix", [".msh", ".xdmf", ".vtu", ".vtk", ".inp", ".mesh"])
def test_third_party_files_have_their_listed_measure(suffix):
    with outside_file("meshes/SOURCES.tsv").open() as table:
        rows = [
            row for row in csv.DictReader(table, delimiter="\t") if row["file"].endswith(suffix)
        ]
    assert rows
    for row in rows:
        path = outside_file(f"meshes/{row['file']}")
        if row["file"] == "ferrite_twoinstances.inp":
            assert "2 meshed instances" in refusal(path)
            continue
        mesh = read_mesh(path)
        assert measure(mesh) == pytest.approx(float(row["measure_straight_sided"]), rel=1e-9), path
        assert mesh.points.shape == (int(row["n_vertices"]), 3)
        assert (mesh.points.dtype, mesh.cells.dtype) == (np.float64, np.int64)


def test_example_meshes_have_their_tags():
    plate, block, rod = (
        read_mesh(ROOT / "meshes" / f"{name}.msh")
        for name in ("plate_with_hole", "tissue_block", "rod")
    )
    assert measure(plate) == pytest.approx(0.02 - np.pi * 0.02**2, rel=1e-3)
    assert tagged(plate, "left", 0) + tagged(plate, "right", 0) == [0, 0.2]
    assert tagged(plate, "bottom", 1) + tagged(plate, "top", 1) == [0, 0.1]
    rim = plate.points[plate.facet_tags["hole"]] - [0.06, 0.05, 0]
    assert np.linalg.norm(rim, axis=2) == pytest.approx(0.02)
    assert measure(block) == pytest.approx(0.04 * 0.04 * 0.02)
    assert tagged(block, "core", 2) + tagged(block, "skin", 2) == [0, 0.02]
    assert tagged(rod, "heated", 0) + tagged(rod, "tip", 0) == [0, 0.7]
    assert plate.notes + block.notes + rod.notes == []


# Gmsh


@pytest.mark.parametrize("name", GMSH_FILES)
def test_gmsh_groups_overlap_and_node_data_follow_their_numbers(name):
    mesh = read_mesh(FIXTURES / name)
    assert measure(mesh) == pytest.approx(2)
    assert mesh.facet_tags.keys() == {"left", "7", "ends", "8"}
    assert tagged(mesh, "left", 0) == tagged(mesh, "7", 0) == [0]
    assert tagged(mesh, "ends", 0) == [0, 2]
    assert mesh.point_data["u"] == pytest.approx(linear(mesh.points))


def test_second_order_nodes_carry_data_but_are_not_vertices():
    mesh = read_mesh(FIXTURES / "v41_second_order.msh")
    points, arrays = read_point_data(FIXTURES / "v41_second_order.msh")
    assert len(points) > len(mesh.points) == len(read_mesh(FIXTURES / "v41.msh").points)
    assert arrays["u"] == pytest.approx(linear(points))
    assert "straight sides" in mesh.notes[0]


def gmsh_square(folder, elements, names="", tail=""):
    nodes = "".join(f"{k + 1} {x} {y} {z}\n" for k, (x, y, z) in enumerate(SQUARE))
    rows = "".join(f"{k + 1} {row}\n" for k, row in enumerate(elements))
    (folder / "square.msh").write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n{names}\n$EndPhysicalNames\n"
        f"$Nodes\n4\n{nodes}$EndNodes\n$Elements\n{len(elements)}\n{rows}$EndElements\n{tail}"
    )
    return folder / "square.msh"


def test_gmsh_views_give_their_last_step_with_nan_in_the_gaps(tmp_path):
    def view(kind, step, rows):
        return (
            f'${kind}\n1\n"T"\n1\n0.5\n3\n{step}\n1\n{len(rows)}\n{"\n".join(rows)}\n$End{kind}\n'
        )

    views = [("NodeData", 0, ["1 9"]), ("NodeData", 1, ["4 7", "2 5"]), ("ElementData", 0, ["2 3"])]
    tail = "".join(itertools.starmap(view, views))
    path, notes = gmsh_square(tmp_path, ["2 0 1 2 3", "2 0 1 3 4"], tail=tail), []
    np.testing.assert_equal(read_point_data(path, notes)[1]["T"], [np.nan, 5, np.nan, 7])
    np.testing.assert_equal(read_mesh(path).cell_data["T"], [np.nan, 3])
    assert "2 time steps" in notes[0]


def test_a_cell_twice_in_one_group_is_a_duplicate(tmp_path):
    path = gmsh_square(tmp_path, ["2 2 1 1 1 2 3", "2 2 2 1 1 2 3", "2 2 1 1 3 1 2"])
    assert "triangle 3 near (0.666666667, 0.333333333, 0) is a duplicate" in refusal(path)


def test_a_name_that_is_another_groups_number_wins(tmp_path):
    path = gmsh_square(tmp_path, ["1 2 1 1 1 4", "1 2 2 2 2 3", "3 0 1 2 3 4"], '1 1 "2"')
    assert tagged(read_mesh(path), "2", 0) == [0]


def test_tagged_lines_that_are_no_facets_are_reported(tmp_path):
    mesh = read_mesh(gmsh_square(tmp_path, ["1 2 5 1 1 3", "3 0 1 2 3 4"]))
    assert mesh.facet_tags == {}
    assert "tagged '5' that are not facets" in mesh.notes[0]


def test_a_domain_left_out_of_the_physical_groups_is_pointed_out(tmp_path):
    text = (FIXTURES / "v41.msh").read_text().partition("$Elements")[0]
    (tmp_path / "a.msh").write_text(f"{text}$Elements\n1 1 1 1\n1 4 1 1\n1 497 494\n$EndElements\n")
    assert "geometry is 2-D but the file holds only 1-D" in read_mesh(tmp_path / "a.msh").notes[0]


# Abaqus and Medit


def test_abaqus_instance_is_placed_and_its_sets_and_surfaces_are_tags():
    mesh = read_mesh(FIXTURES / "cae.inp")
    assert measure(mesh) == pytest.approx(2)
    assert [*mesh.points.min(axis=0), *mesh.points.max(axis=0)] == pytest.approx(
        [9, 0, 0, 10, 2, 1]
    )
    counts = {name: len(facets) for name, facets in mesh.facet_tags.items()}
    assert counts == {"Base": 2, "Lid": 2, "Hot end": 1, "Tip": 1, "Skin": 10}
    assert tagged(mesh, "Hot end", 1) + tagged(mesh, "Tip", 1) == [0, 2]
    assert tagged(mesh, "Base", 2) + tagged(mesh, "Lid", 2) == [0, 1]


@pytest.mark.parametrize(
    ("name", "nodes", "cell_type"),
    [
        *[(name, "1, 2, 4", "triangle") for name in ("CPE3", "DC2D3", "cps3", "S3R", "DCAX3")],
        *[(name, "1, 2, 3, 4", "quadrilateral") for name in ("CPS4R", "CPEG4HT", "S4R5", "DS4")],
        ("C3D10MT", "1, 2, 4, 5, 3, 3, 3, 3, 3, 3", "tetrahedron"),
        ("C3D8RH", "1, 2, 3, 4, 5, 6, 7, 8", "hexahedron"),
        ("DC1D3", "1, 9, 2", "interval"),
        ("B32", "1, 2, 9", "interval"),
    ],
)
def test_abaqus_element_names_with_included_nodes(tmp_path, name, nodes, cell_type):
    rows = "".join(f"{k + 1}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(CUBE))
    (tmp_path / "nodes.txt").write_text(rows + "9, 5.D-1,,\n")
    (tmp_path / "a.inp").write_text(
        f"*NODE\n*INCLUDE, INPUT=nodes.txt\n*ELEMENT,\n TYPE={name}\n** a remark\n1, {nodes}\n"
    )
    mesh = read_mesh(tmp_path / "a.inp")
    assert mesh.cell_type == cell_type
    assert measure(mesh) == pytest.approx(
        {"triangle": 1 / 2, "tetrahedron": 1 / 6}.get(cell_type, 1)
    )


@pytest.mark.parametrize(("name", "tag"), [("gmsh.inp", "ends"), ("gmsh.vtk", "8")])
def test_gmsh_exports_keep_their_tags(name, tag):
    mesh = read_mesh(FIXTURES / name)
    assert measure(mesh) == pytest.approx(2)
    assert tagged(mesh, tag, 0)[-1] == 2


def test_medit_references_are_tags():
    mesh = read_mesh(FIXTURES / "gmsh.mesh")
    assert measure(mesh) == pytest.approx(2)
    assert tagged(mesh, "7", 0) == [0]


def test_medit_vertex_references_tag_a_line_mesh(tmp_path):
    (tmp_path / "a.mesh").write_text(
        "MeshVersionFormatted 2 Dimension 2 # flat\nVertices 2\n0 0 0\n3 0 4\nEdges 1\n1 2 0\nEnd"
    )
    assert read_mesh(tmp_path / "a.mesh").facet_tags["4"].tolist() == [[1]]


def test_medit_second_order_quadrilaterals_under_the_plain_keyword(tmp_path):
    corners = SQUARE[:, :2]
    nodes = np.vstack([corners, (corners + np.roll(corners, -1, axis=0)) / 2])
    rows = "".join(f"{x} {y} 0\n" for x, y in nodes)
    (tmp_path / "a.mesh").write_text(
        f"MeshVersionFormatted 2\nDimension 2\nVertices 8\n{rows}"
        "Quadrilaterals 1\n1 2 3 4 5 6 7 8 0"
    )
    assert read_mesh(tmp_path / "a.mesh").cells.tolist() == [[0, 1, 2, 3]]


# XDMF and VTK


@pytest.mark.parametrize("suffix", [".xdmf", ".vtu", ".vtk", ".mesh", ".meshb"])
def test_meshio_files_with_an_unused_node_and_an_upper_case_suffix(tmp_path, suffix):
    points = np.vstack([[np.nan, 7, 7], SQUARE])
    cells = [("line", [[1, 4], [2, 3]]), ("triangle", np.add(HALVES, 1))]
    arrays = {"point_data": {"u": linear(points)}, "cell_data": {"marks": [[3, 4], [5, 6]]}}
    path = written(tmp_path / f"a{suffix}", points, cells, **arrays)
    mesh = read_mesh(path.rename(path.with_suffix(suffix.upper())))
    np.testing.assert_equal(mesh.points, SQUARE)
    assert tagged(mesh, "3", 0) + tagged(mesh, "4", 0) == [0, 1]
    assert [values.tolist() for values in mesh.cell_data.values()] == [[5, 6]]
    assert mesh.notes == ["1 node(s) that belong to no cell are left out"]
    if "mesh" not in suffix:
        np.testing.assert_equal(mesh.point_data["u"], linear(SQUARE))


def test_several_integer_arrays_give_tags_that_name_their_array(tmp_path):
    arrays = {"side": [[1], [0, 0]], "wall": [[2], [0, 0]]}
    cells = [("line", [[0, 3]]), ("triangle", HALVES)]
    mesh = read_mesh(written(tmp_path / "a.vtu", SQUARE, cells, cell_data=arrays))
    assert mesh.facet_tags.keys() == {"side=1", "wall=2"}


@pytest.mark.parametrize("cell_type", ["interval", "quadrilateral", "tetrahedron", "hexahedron"])
def test_dolfinx_output_with_functions_and_tags(tmp_path, cell_type):
    from mpi4py import MPI

    from dolfinx import fem, io
    from dolfinx import mesh as meshes

    comm, kind = MPI.COMM_SELF, meshes.CellType[cell_type]
    if cell_type == "interval":
        domain = meshes.create_unit_interval(comm, 3)
    elif cell_type == "quadrilateral":
        domain = meshes.create_unit_square(comm, 3, 2, kind)
    else:
        domain = meshes.create_unit_cube(comm, 3, 2, 1, kind)
    dimension = domain.topology.dim
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="u")
    with io.XDMFFile(comm, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(domain)
        for name, of, limit in (("facets", dimension - 1, 0.01), ("region", dimension, 0.4)):
            chosen = meshes.locate_entities(domain, of, lambda x, limit=limit: x[0] < limit)
            domain.topology.create_connectivity(of, dimension)
            tags = meshes.meshtags(domain, of, chosen, np.full(len(chosen), 5, np.int32))
            tags.name = name
            file.write_meshtags(tags, domain.geometry)
        for time in (0, 1):
            u.interpolate(lambda x, time=time: time * linear(x.T))
            file.write_function(u, time)
    with io.VTKFile(comm, tmp_path / "a.pvd", "w") as file:
        file.write_function(u, 0)

    xdmf, pvd = read_mesh(tmp_path / "a.xdmf"), read_mesh(tmp_path / "a.pvd")
    for mesh in (xdmf, pvd):
        assert (mesh.cell_type, measure(mesh)) == (cell_type, pytest.approx(1))
        assert mesh.point_data.keys() == {"u"}
        assert mesh.point_data["u"] == pytest.approx(linear(mesh.points))
    assert tagged(xdmf, "5", 0) == [0]
    is_left = xdmf.points[xdmf.cells, 0].max(axis=1) < 0.4
    np.testing.assert_equal(xdmf.cell_data["region"], np.where(is_left, 5, np.nan))
    assert xdmf.notes == ["'u' has 2 time steps; the last is used"]


def test_legacy_checkpoint_values_go_from_dof_order_to_node_order(tmp_path):
    (tmp_path / "a.xdmf").write_text("""<Xdmf><Domain><Grid>
      <Topology TopologyType="Triangle"><DataItem Dimensions="2 3">0 1 2 0 2 3</DataItem></Topology>
      <Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0 1 0 1 1 0 1</DataItem></Geometry>
      <Attribute ItemType="FiniteElementFunction" ElementFamily="CG" ElementDegree="1" Name="u">
        <DataItem Dimensions="6 1" NumberType="UInt">3 0 1 3 1 2</DataItem>
        <DataItem Dimensions="4 1">1 11 10 0</DataItem>
      </Attribute></Grid></Domain></Xdmf>""")
    points, arrays = read_point_data(tmp_path / "a.xdmf")
    np.testing.assert_equal(arrays["u"], linear(points))


def test_a_missing_or_cut_off_h5_file_is_named(tmp_path):
    path = written(tmp_path / "a.xdmf", SQUARE, [("triangle", HALVES)])
    arrays = tmp_path / "a.h5"
    arrays.write_bytes(arrays.read_bytes()[:900])
    assert "a.h5 cannot be read" in refusal(path)
    arrays.unlink()
    assert "a.h5, which is missing" in refusal(path)


def test_pieces_of_a_parallel_file_are_joined(tmp_path):
    for k, half in enumerate(HALVES):
        piece = pyvista.UnstructuredGrid({5: np.array([[0, 1, 2]])}, SQUARE[half] + k * 3e-16)
        piece.point_data["u"] = linear(piece.points)
        piece.save(tmp_path / f"{k}.vtu")
    (tmp_path / "a.pvtu").write_text("""<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>
      <PPointData><PDataArray type="Float64" Name="u"/></PPointData>
      <PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>
      <Piece Source="0.vtu"/><Piece Source="1.vtu"/></PUnstructuredGrid></VTKFile>""")
    mesh = read_mesh(tmp_path / "a.pvtu")
    assert (len(mesh.points), measure(mesh), mesh.notes) == (4, pytest.approx(1), [])
    np.testing.assert_equal(mesh.point_data["u"], linear(mesh.points))
    (tmp_path / "1.vtu").unlink()
    assert "1.vtu" in refusal(tmp_path / "a.pvtu")


@pytest.mark.parametrize("layers", [1, 3])
def test_images_are_meshes(tmp_path, layers):
    pyvista.ImageData(dimensions=(4, 3, layers), spacing=(1, 1, 0.5)).save(tmp_path / "a.vti")
    assert measure(read_mesh(tmp_path / "a.vti")) == pytest.approx(6)


def test_a_point_cloud_is_data_but_no_mesh(tmp_path):
    cloud = pyvista.PolyData()
    cloud.points = SQUARE
    cloud.point_data.update({"T": np.array([1.0, 2, 0, 4]), "vtkValidPointMask": [1, 1, 0, 1]})
    cloud.save(tmp_path / "a.vtp")
    points, arrays = read_point_data(tmp_path / "a.vtp")
    np.testing.assert_equal((points, arrays), (SQUARE, {"T": [1, 2, np.nan, 4]}))
    assert "4 nodes but no cells" in refusal(tmp_path / "a.vtp")


def test_cell_arrays_are_not_taken_for_point_data(tmp_path):
    path = written(tmp_path / "a.vtu", SQUARE, [("triangle", HALVES)], cell_data={"T": [[1.0, 2]]})
    assert "cell arrays (T)" in refusal(path, read_point_data)


# Cells


def test_mixed_cells_are_split_through_a_reflex_corner_and_keep_their_data(tmp_path):
    points = [[0, 0, 0], [1, 5, 0], [0, 4, 0], [-1, 5, 0], [1, 0, 0]]
    cells = [("quad", [[0, 1, 2, 3]]), ("triangle", [[0, 4, 1]])]
    mesh = read_mesh(written(tmp_path / "a.vtu", points, cells, cell_data={"k": [[7], [8]]}))
    assert (mesh.cell_type, measure(mesh)) == ("triangle", pytest.approx(6.5))
    assert mesh.cell_data["k"].tolist() == [8, 7, 7]


@pytest.mark.parametrize("turn", range(4))
def test_a_collapsed_quadrilateral_is_a_triangle(tmp_path, turn):
    mesh = read_mesh(written(tmp_path / "a.vtu", SQUARE, [("quad", [np.roll([0, 1, 2, 2], turn)])]))
    assert np.sort(mesh.cells).tolist() == [[0, 1, 2]]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([("wedge", [[0, 1, 2, 4, 5, 6]])], "1 wedge cells"),
        ([("pyramid", [[0, 1, 2, 3, 4]])], "1 pyramid cells"),
        ([("tetra", [[0, 1, 2, 4]]), ("hexahedron", [range(8)])], "1 tetrahedron and 1 hexahedron"),
        ([("line", [[0, 1], [2, 2]])], "interval 1 near (1, 1, 0) is degenerate"),
        ([("quad", [[0, 1, 3, 2]])], "is tangled"),
        ([("quad", [[0, 1, 3, 2]]), ("triangle", [[4, 5, 6]])], "is tangled"),
        ([("hexahedron", [[0, 1, 3, 2, 4, 5, 7, 6]])], "is tangled"),
        ([("hexahedron", [[0, 1, 2, 2, 4, 5, 6, 6]])], "uses a node twice"),
        ([("tetra", [[0, 1, 2, 4], [4, 2, 0, 1]])], "duplicate of tetrahedron 0"),
        ([("triangle", [[0, 1, 8]])], "refers to node 8"),
    ],
)
def test_unusable_cells_are_refused(tmp_path, cells, cause):
    assert cause in refusal(written(tmp_path / "a.vtu", CUBE, cells))


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e6), (0.01, 1e6)])
@pytest.mark.parametrize(("kind", "corners"), [("triangle", 3), ("tetra", 4)])
def test_flat_cells_are_told_from_thin_ones_in_any_unit(tmp_path, scale, shift, kind, corners):
    def file_with(height):
        base = np.array([[0.1, 0.2, 0.3], [1.3, 0.9, 0.7], [0.3, 1.7, 0.1]])[: corners - 1]
        points = np.vstack([base, base.mean(axis=0) + np.array([0, 0, height])])
        return written(tmp_path / "a.vtu", points * scale + shift, [(kind, [range(corners)])])

    assert len(read_mesh(file_with(1e-5)).cells) == 1
    assert "is degenerate" in refusal(file_with(0))


def test_unmerged_nodes_and_separate_parts_are_pointed_out(tmp_path):
    points = SQUARE[np.ravel(HALVES)]
    parts, twins = read_mesh(
        written(tmp_path / "a.vtu", points, [("triangle", [[0, 1, 2], [3, 4, 5]])])
    ).notes
    assert "2 disconnected parts" in parts
    assert twins.startswith("2 node(s) coincide")


# Damaged and re-saved files


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("v22.msh", "\n1 0 0 0", "\n1 nan 0 0", "node 1 is at (nan, 0, 0)"),
        ("v22.msh", "\n1 0 0 0", "\n1 0,5 0 0", "line 13 ($Nodes) has '0,5'"),
        ("v22.msh", "\n1 0 0 0", "\n2 0 0 0", "node 2 is defined twice"),
        ("v22.msh", "\n1 0 0 0", "\n99 0 0 0", "refers to node 1,"),
        ("v41.msh", "4.1 0 8", "3 0 8", "format 3 is not supported"),
        ("v41.msh", "$MeshFormat", "(0 Fluent)", "not a Gmsh mesh"),
        ("gmsh.mesh", "MeshVersionFormatted 2", "MFEM mesh v1.0", "not a Medit mesh"),
        ("cae.inp", "DC3D8", "COH3D8", "line 17 has the element type 'COH3D8'"),
        ("cae.inp", "DC3D8", "DC2D8R\n3, 11, 12\n13, 14, 15, 16, 21, 22", "does not list 8 nodes"),
        ("cae.inp", "DC3D8", "DC1D2", "does not list 2 nodes"),
        ("cae.inp", "12, 1., 0.", "12, l., 0.", "line 6 (*NODE) has 'l.'"),
        ("cae.inp", "*Node", "*Node, system=C", "transforms nodes"),
        ("cae.inp", "*Node", "*Node, input=gone.txt", "gone.txt, which is missing"),
        ("cae.inp", "*Node", "*Include, input=cae.inp", "includes itself"),
        ("cae.inp", "*End Assembly", "", "has no *END ASSEMBLY"),
        (
            "cae.inp",
            "*Instance",
            "*Instance, name=B, part=Bar\n*End Instance\n*Instance",
            "2 meshed",
        ),
    ],
)
def test_faults_are_named(tmp_path, name, old, new, cause):
    assert cause in refusal(edited(tmp_path, name, old, new))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.msh", None, "No such file"),
        ("a.vtu", "", "is empty"),
        ("a.step", "ISO-10303-21;", "mesh it first"),
        ("a.doc", "text", "Use one of .msh"),
        ("a.msh", "version https://git-lfs.github.com/spec/v1", "git lfs pull"),
    ],
)
def test_files_that_hold_no_mesh(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_text(content)
    assert cause in refusal(tmp_path / name)


def sample(folder, name):
    """A copy of a fixture, or else a square in that format."""
    if (FIXTURES / name).exists():
        return shutil.copy(FIXTURES / name, folder / name)
    if name.endswith(".vtkhdf"):
        pyvista.UnstructuredGrid({5: np.array(HALVES)}, SQUARE).save(folder / name)
        return folder / name
    options = {"text.vtu": {"binary": False}, "text.xdmf": {"data_format": "XML"}}.get(name, {})
    meshio.write(folder / name, meshio.Mesh(SQUARE, [("triangle", HALVES)]), **options)
    return folder / name


TEXT_SAMPLES = ["v22.msh", "v41.msh", "cae.inp", "gmsh.mesh", "gmsh.vtk", "text.vtu", "text.xdmf"]
BINARY_SAMPLES = ["v22_binary.msh", "v41_binary.msh", "a.vtu", "a.vtk", "a.meshb", "a.vtkhdf"]


@pytest.mark.parametrize("name", TEXT_SAMPLES + BINARY_SAMPLES)
def test_a_cut_off_file_is_refused_or_whole_and_nothing_is_printed(tmp_path, capfd, caplog, name):
    path = sample(tmp_path, name)
    whole, content = read_mesh(path), path.read_bytes()
    capfd.readouterr()
    for length in range(1, len(content), len(content) // 40):
        path.write_bytes(content[:length])
        try:
            mesh = read_mesh(path)
        except InputError:
            continue
        assert (mesh.cell_type, mesh.cells.shape) == (whole.cell_type, whole.cells.shape), length
        np.testing.assert_equal(mesh.points, whole.points)
    assert capfd.readouterr() == ("", "")
    assert caplog.text == ""


def test_legacy_vtk_that_ends_inside_an_array_is_refused(tmp_path):
    cloud = pyvista.PolyData(SQUARE)
    cloud.point_data["u"] = linear(SQUARE)
    cloud.save(path := tmp_path / "a.vtk", binary=False)
    np.testing.assert_equal(read_point_data(path)[1], {"u": linear(SQUARE)})
    path.write_text(path.read_text().rpartition(" 11 ")[0])
    assert "cut off" in refusal(path, read_point_data)


@pytest.mark.parametrize("name", TEXT_SAMPLES)
def test_encodings_and_line_ends_change_nothing(tmp_path, name):
    path = sample(tmp_path, name)
    clean, text = read_mesh(path), path.read_text()
    for encoding, line_end in itertools.product(
        ("utf-8", "utf-8-sig", "utf-16", "utf-16-be"), ("\n", "\r\n", "\r", " \n")
    ):
        path.write_bytes(text.replace("\n", line_end).encode(encoding))
        np.testing.assert_equal(vars(read_mesh(path)), vars(clean), f"{encoding} {line_end!r}")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_tag_names_may_have_accents(tmp_path, encoding):
    text = (FIXTURES / "v41.msh").read_text().replace('"left"', '"Kühl fläche"')
    (tmp_path / "a.msh").write_text(text, encoding)
    assert tagged(read_mesh(tmp_path / "a.msh"), "Kühl fläche", 0) == [0]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_array_names_may_have_accents(tmp_path, suffix, encoding):
    mesh = meshio.Mesh(SQUARE, [("triangle", HALVES)], {"name": linear(SQUARE)})
    mesh.write(path := tmp_path / f"a{suffix}", binary=False)
    path.write_text(path.read_text().replace("name", "T_°C"), encoding)
    np.testing.assert_equal(read_point_data(path)[1], {"T_°C": linear(SQUARE)})
