"""What is easily misread: Abaqus's sets, VTK's pieces and hidden parts, XDMF's references."""

import meshio
import numpy as np
import pytest
import pyvista
from mpi_cases.tags import built
from test_mesh_files import HALVES, SQUARE, linear, measure, refusal, tagged, written
from test_mesh_formats import saved

from tgss_fem.errors import InputError
from tgss_fem.io.mesh_files import read_mesh, read_point_data

# Abaqus

STRIP = """*NODE\n1,0,0\n2,1,0\n3,2,0\n4,0,1\n5,1,1\n6,2,1
*ELEMENT,TYPE={},ELSET=all\n1,1,2,5,4\n2,2,3,6,5
*SURFACE,NAME=low\nall,E1\n*SURFACE,NAME=west\n1,E1\n1,E4\n"""


def edges(mesh, tag):
    """By the numbers of their nodes in `STRIP`, as 12 for the edge from 1 to 2."""
    return sorted(np.sort(mesh.facet_tags[tag] + 1) @ [10, 1])


@pytest.mark.parametrize(
    ("kind", "before", "after", "expected"),
    [
        ("CPS4", "", "*SURFACE,NAME=u,COMBINE=UNION\nlow,West", [12, 14, 23]),
        ("CPS4", "*SURFACE,NAME=u,COMBINE=INTERSECTION\nlow,west\n", "", [12]),
        ("CPS4", "", "*SURFACE,NAME=u,COMBINE=DIFFERENCE\nlow,west", [23]),
        ("CPS4", "", "*SURFACE,NAME=u\n,", [12, 14, 23, 36, 45, 56]),
        ("CPS4", "", "*SURFACE,NAME=u\nall,S3", [45, 56]),
        ("S4R", "", "*SURFACE,NAME=u\nall,S3", [12, 23]),
        ("S4R", "", "*SURFACE,NAME=u\nall,E3", [45, 56]),
        ("CPS4", "", "*NSET,NSET=a\n1,2\n*NSET,NSET=u\na,b\n*NSET,NSET=b\n3", [12, 23]),
        ("CPS4", "", "*NSET,NSET=a\n1,2\n*NSET,NSET=u\na\n*NSET,NSET=a\n3", [12]),
        ("CPS4", "*NSET,NSET=u,GENERATE\n1,3\n", "", [12, 23]),
        ("CPS4", "*NSET,NSET=u,ELSET=e\n", "*ELSET,ELSET=e\n1", [12, 14, 45]),
    ],
)
def test_abaqus_sets_and_surfaces_keep_their_members(tmp_path, kind, before, after, expected):
    assert (
        edges(read_mesh(saved(tmp_path, a_inp=before + STRIP.format(kind) + after)), "u")
        == expected
    )


@pytest.mark.parametrize(
    ("kind", "cards", "cause"),
    [
        ("CPS4", "*NSET,NSET=u\n1,2,gone", "refers to 'gone', which the file does not define"),
        ("CPS4", "*NSET,NSET=u\n1,v\n*NSET,NSET=v\nu", "by way of itself"),
        ("CPS4", "*SURFACE,NAME=u\nall,S5", "names no facet of a CPS4"),
        ("CPS4", "*SURFACE,NAME=u,CROP\nlow\n0,0,0,1,1,1", "cropped"),
        ("S4", "*SURFACE,NAME=u\nall,S1", "in CalculiX is a face"),
    ],
)
def test_an_abaqus_set_in_doubt_is_refused_only_when_used(tmp_path, kind, cards, cause):
    mesh = built(file=saved(tmp_path, a_inp=STRIP.format(kind) + cards))
    assert len(mesh.facets("low", "key")) == 2
    with pytest.raises(InputError, match=f'^key: "u" .*{cause}'):
        mesh.entities("u", "key")


def test_abaqus_sets_of_part_and_assembly_stay_apart(tmp_path):
    text = f"""*PART,NAME=P\n{STRIP.format("S4")}*NSET,NSET=Set-1\n1,2\n*END PART
*ASSEMBLY\n*INSTANCE,NAME=P-1,PART=P\n*END INSTANCE\n*NSET,NSET=Set-1,INSTANCE=P-1\n5,6
*NSET,NSET=both\nSet-1,P-1.Set-1\n*SURFACE,NAME=face\nP-1.2,SPOS\n*END ASSEMBLY"""
    mesh = read_mesh(saved(tmp_path, a_inp=text))
    assert [edges(mesh, tag) for tag in ("P-1.Set-1", "Set-1", "both")] == [[12], [56], [12, 56]]
    np.testing.assert_equal(mesh.cell_tags, {"all": [0, 1], "face": [1]})


# VTK


@pytest.mark.parametrize("suffix", [".vti", ".vts", ".vtr", ".vtu"])
@pytest.mark.parametrize("on_cells", [False, True])
def test_hidden_points_are_missing_and_hidden_cells_are_no_part_of_the_mesh(
    tmp_path, suffix, on_cells
):
    grid = pyvista.ImageData(dimensions=(3, 3, 1))
    kind = {".vts": "structured", ".vtr": "rectilinear", ".vtu": "unstructured"}.get(suffix)
    grid = getattr(grid, f"cast_to_{kind}_grid")() if kind else grid
    grid.point_data["T"] = np.arange(9)
    flags = np.zeros(4 if on_cells else 9, np.uint8)
    flags[0] = 32 if on_cells else 2
    (grid.cell_data if on_cells else grid.point_data)["vtkGhostType"] = flags
    grid.save(path := tmp_path / f"a{suffix}")
    np.testing.assert_equal(read_point_data(path)[1], {"T": [np.nan, *range(1, 9)]})
    assert measure(read_mesh(path)) == pytest.approx(3)


def slit_plate():
    """4 x 2 squares, slit along y = 1 from x = 0 to 3: 15 nodes, and 3 more on the upper lip."""
    points = np.array([[x, y, 0.0] for y in range(3) for x in range(5)])
    cells = np.array([5 * y + x + np.array([0, 1, 6, 5]) for y in range(2) for x in range(4)])
    cells[4:] += 10 * np.isin(cells[4:], [5, 6, 7])
    return np.vstack([points, points[5:8]]), cells


def pieces(owners, ids=None, flags=False, ghosts=False):
    points, cells = slit_plate()
    node_owners = np.array([owners[(cells == node).any(axis=1)].min() for node in range(18)])
    for rank in np.unique(owners):
        own = owners == rank
        held = np.isin(cells, cells[own]).any(axis=1) if ghosts else own
        nodes, local = np.unique(cells[held], return_inverse=True)
        piece = pyvista.UnstructuredGrid({9: local.reshape(-1, 4)}, points[nodes])
        piece.point_data["node"] = nodes.astype(float)
        if ids:
            piece.point_data["vtkOriginalPointIds"] = (
                nodes if ids == "global" else range(len(nodes))
            )
        if flags or ghosts:
            is_copy = node_owners[nodes] != rank if flags else ~np.isin(nodes, cells[own])
            piece.point_data["vtkGhostType"] = is_copy.astype(np.uint8)
            piece.cell_data["vtkGhostType"] = (~own[held]).astype(np.uint8)
        yield piece


def partitioned(folder, grids):
    def declared(arrays):
        kinds = {"f": "Float64", "i": "Int64", "u": "UInt8"}
        return "".join(
            f'<PDataArray type="{kinds[x.dtype.kind]}" Name="{name}"/>'
            for name, x in arrays.items()
        )

    for rank, grid in enumerate(grids):
        grid.save(folder / f"{rank}.vtu")
    sources = "".join(f'<Piece Source="{rank}.vtu"/>' for rank in range(len(grids)))
    text = f"""<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>
      <PPointData>{declared(grids[0].point_data)}</PPointData>
      <PCellData>{declared(grids[0].cell_data)}</PCellData>
      <PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>
      {sources}</PUnstructuredGrid></VTKFile>"""
    return saved(folder, a_pvtu=text)


ACROSS, ALONG = np.array([0, 1, 2, 2] * 2), np.repeat([0, 1], 4)


@pytest.mark.parametrize(
    ("owners", "options", "as_one_file"),
    [
        (0 * ACROSS, {}, False),
        (0 * ACROSS, {"flags": True}, True),
        (ACROSS, {}, False),
        *[(ACROSS, {"flags": True}, merged) for merged in (False, True)],
        *[(ACROSS, {"ghosts": True}, merged) for merged in (False, True)],
        (ACROSS, {"flags": True, "ghosts": True}, False),
        (ACROSS, {"flags": True, "ids": "local"}, False),
        *[(ALONG, {"flags": True}, merged) for merged in (False, True)],
        (ALONG, {"flags": True, "ids": "global"}, False),
    ],
)
def test_borders_between_pieces_close_and_a_slit_stays_open(tmp_path, owners, options, as_one_file):
    grids = list(pieces(owners, **options))
    if as_one_file:
        # Under its own name, VTK would act on the array while it appends.
        for grid in grids:
            for arrays in (grid.point_data, grid.cell_data):
                arrays["flags"] = arrays.pop("vtkGhostType")
        whole = pyvista.merge(grids, merge_points=False)
        for arrays in (whole.point_data, whole.cell_data):
            arrays["vtkGhostType"] = arrays.pop("flags")
        whole.save(path := tmp_path / "a.vtu")
    else:
        path = partitioned(tmp_path, grids)
    mesh = read_mesh(path)
    assert len(mesh.points) == len(read_point_data(path)[0]) == 18
    assert sorted(mesh.point_data["node"][mesh.cells].tolist()) == sorted(slit_plate()[1].tolist())


# XDMF

POINTS = '<DataItem Name="P" Dimensions="4 2">0 0 1 0 1 1 0 1</DataItem>'
CELLS = '<Topology Type="Triangle"><DataItem Dimensions="2 3">0 1 2 0 2 3</DataItem></Topology>'
GEOMETRY = f'<Geometry Type="XY">{POINTS}</Geometry>'


def xdmf(body):
    return f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{body}</Domain></Xdmf>'


@pytest.mark.parametrize(
    "body",
    [
        f"""{POINTS}<Grid>{CELLS}<Geometry Type="XY">
        <DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="P"]</DataItem></Geometry></Grid>""",
        f"""{GEOMETRY.replace("1 1", "7 7")}{GEOMETRY}
        <Grid>{CELLS}<Geometry Reference="/Xdmf/Domain/Geometry[2]"/></Grid>""",
        f'{GEOMETRY}<Grid>{CELLS}<xi:include xpointer="element(/1/1/1)"/></Grid>',
        f'<Grid>{CELLS}<xi:include href="b.xdmf" xpointer="xpointer(//Geometry)"/></Grid>',
        f"""<Grid>{GEOMETRY}<Topology Type="Quadrilateral" Order="0 1 3 2" BaseOffset="1">
        <DataItem Dimensions="1 4">1 2 4 3</DataItem></Topology></Grid>""",
        f"""<Grid>{CELLS}<Geometry Type="XY"><DataItem ItemType="HyperSlab" Dimensions="4 2">
        <DataItem Dimensions="3 2">0 1 1 1 4 2</DataItem>
        <DataItem Dimensions="4 3">9 0 0 9 1 0 9 1 1 9 0 1</DataItem></DataItem>
        </Geometry></Grid>""",
        f"""<Grid>{CELLS}<Geometry Type="XY"><DataItem ItemType="Function" Function="JOIN($1, $0)">
        <DataItem>0 0 1 1</DataItem><DataItem>0 1 1 0</DataItem></DataItem></Geometry></Grid>""",
    ],
)
def test_xdmf_references_orders_and_slabs(tmp_path, body):
    mesh = read_mesh(saved(tmp_path, a_xdmf=xdmf(body), b_xdmf=xdmf(GEOMETRY)))
    np.testing.assert_equal(mesh.points, SQUARE)
    assert measure(mesh) == pytest.approx(1)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ('<DataItem Reference="/Xdmf/Domain/Gone"/>', "which is not in the file"),
        ('<DataItem Reference="//DataItem[2]"/><DataItem Reference="//DataItem[1]"/>', "a circle"),
        ('<xi:include href="a.xdmf"/>', "includes itself"),
    ],
)
def test_xdmf_references_that_lead_nowhere(tmp_path, body, cause):
    assert cause in refusal(saved(tmp_path, a_xdmf=xdmf(body)))


@pytest.mark.parametrize("parallel", [False, True])
def test_a_file_of_tags_needs_no_geometry_of_its_own(tmp_path, parallel):
    from mpi4py import MPI

    import dolfinx

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 3)
    left = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 0.1)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "m.xdmf", "w") as file:
        file.write_mesh(mesh)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "f.xdmf", "w") as file:
        file.write_meshtags(dolfinx.mesh.meshtags(mesh, 1, left, 7), mesh.geometry)
    found = built(file=tmp_path / "m.xdmf", facet_tags=tmp_path / "f.xdmf", parallel=parallel)
    centres = dolfinx.mesh.compute_midpoints(found.mesh, 1, found.facets(7, "key"))
    assert centres[:, 0].tolist() == [0, 0, 0]
    with pytest.raises(InputError, match=r"name it as mesh\.facet_tags"):
        built(file=tmp_path / "m.xdmf", parallel=parallel).facets(7, "key")


def test_a_second_file_may_have_another_format_and_real_numbers(tmp_path):
    path = written(tmp_path / "m.stl", SQUARE, [("triangle", HALVES)])
    lines = meshio.Mesh(SQUARE[[2, 1, 3]], [("line", [[0, 1]])], cell_data={"f": [[4.0]]})
    lines.write(tmp_path / "f.vtu")
    assert tagged(read_mesh(path, facet_tags=tmp_path / "f.vtu"), "4", 0) == [1]
    lines.cells[0].data[0] = 1, 2
    lines.write(tmp_path / "f.vtu")
    with pytest.raises(InputError, match=r"f\.vtu: its interval near \(0.5, 0.5, 0\) is no facet"):
        read_mesh(path, facet_tags=tmp_path / "f.vtu")


def test_the_pieces_of_one_vtu_file_are_joined(tmp_path):
    texts = []
    for half in HALVES:
        piece = meshio.Mesh(SQUARE[half], [("triangle", [range(3)])], {"u": linear(SQUARE[half])})
        piece.write(tmp_path / "a.vtu", binary=False)
        texts.append((tmp_path / "a.vtu").read_text())
    both = texts[0].partition("</Unstr")[0] + texts[1].partition("<UnstructuredGrid>")[2]
    mesh = read_mesh(saved(tmp_path, a_vtu=both))
    assert (len(mesh.points), mesh.notes) == (4, [])
