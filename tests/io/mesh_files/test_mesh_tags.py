"""Tags of cells, facets, edges and points on the distributed mesh."""

import meshio
import numpy as np
import pytest
from mpi_cases import tags
from mpi_cases.tags import built
from support import ROOT, outside_file, python

from tgss_fem.errors import InputError

TETRAHEDRON = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n4\n0 1 "well"\n1 1 "wire"\n2 3 "base"\n3 3 "clay"\n$EndPhysicalNames
$Nodes\n5\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0 0 1\n5 .1 .2 .3\n$EndNodes
$Elements\n4\n1 15 2 1 1 5\n2 1 2 1 1 1 4\n3 2 2 3 1 1 2 3\n4 4 2 3 1 1 2 3 4\n$EndElements
"""


@pytest.fixture
def tetrahedron(tmp_path):
    (tmp_path / "a.msh").write_text(TETRAHEDRON)
    return built(file=tmp_path / "a.msh", refine=1)


@pytest.mark.parametrize("cell_type", tags.CELL_TYPES)
def test_tags_of_every_dimension_survive_refinement(tmp_path, cell_type):
    tags.check_block(tmp_path, cell_type)


def test_a_tag_keeps_to_its_lip_of_a_slit_and_node_sets_keep_all_nodes(tmp_path):
    tags.check_slit(tmp_path)


def test_tags_do_not_depend_on_the_ranks(tmp_path):
    run = python(ROOT / "tests/mpi_cases/tags.py", tmp_path, "tetrahedron", ranks=3)
    assert run.returncode == 0, run.stderr


def test_gmsh_groups_by_name_and_by_number(tetrahedron):
    found = {tag: tetrahedron.entities(tag, "key") for tag in ("wire", "edge:1", 3, "clay")}
    counts = {tag: (dimension, len(entities)) for tag, (dimension, entities) in found.items()}
    assert counts == {"wire": (1, 2), "edge:1": (1, 2), 3: (2, 4), "clay": (3, 8)}
    assert len(tetrahedron.cells(3, "key")) == 8
    assert tetrahedron.points("well", "key").tolist() == [[0.1, 0.2, 0.3]]
    assert tetrahedron.notes == ()


@pytest.mark.parametrize(
    ("method", "tag", "message"),
    [
        ("cells", "Cley", '(did you mean "clay"?); its cell tags are "3", "clay"'),
        ("cells", "base", 'no cell tag "base" (that is a tag of facets)'),
        ("facets", "wire", 'no boundary tag "wire" (that is a tag of edges)'),
        ("points", "clay", 'its point tags are "1", "well"'),
        ("entities", "wir", '(did you mean "wire"?)'),
        ("entities", 1, 'write "edge:1" or "point:1"'),
        ("entities", "well", "a point at (0.1, 0.2, 0.3) that is no node of the mesh"),
    ],
)
def test_a_wrong_tag_is_explained(tetrahedron, method, tag, message):
    with pytest.raises(InputError, match=r"^key: ") as caught:
        getattr(tetrahedron, method)(tag, "key")
    assert message in str(caught.value)


@pytest.mark.parametrize("parallel", [False, True])
def test_tags_of_another_mesh_are_refused(tmp_path, parallel):
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], float)
    for name, points, cells in (
        ("m", square, [[0, 1, 2], [0, 2, 3]]),
        ("turned", square, [[0, 1, 3], [1, 2, 3]]),
        ("larger", 1.1 * square, [[0, 1, 2], [0, 2, 3]]),
    ):
        mesh = meshio.Mesh(points, [("triangle", cells)], cell_data={"f": [[1, 2]]})
        mesh.write(tmp_path / f"{name}.xdmf")
    keys = {"file": tmp_path / "m.xdmf", "parallel": parallel}
    for name in ("turned", "larger"):
        with pytest.raises(InputError, match=r"is no (cell|node) of the mesh"):
            built(**keys, cell_tags=tmp_path / f"{name}.xdmf").cells(1, "key")
    with pytest.raises(InputError, match=r"turned\.xdmf: .*tags"):
        built(**keys, facet_tags=tmp_path / "turned.xdmf")


def test_a_box_takes_no_file_of_tags(tmp_path):
    with pytest.raises(InputError, match=r"mesh\.cell_tags: applies only to a mesh from a file"):
        built(box=((0,), (1,)), cells=(2,), cell_tags=tmp_path / "a.xdmf")


def test_an_aquifer_in_map_coordinates():
    tagged = built(file=outside_file("cases/aquifer-zones/aquifer.msh"), refine=1)
    zones = np.concatenate([tagged.cells(zone, "key") for zone in ("clay", "window")])
    assert sorted(zones) == list(range(tagged.mesh.topology.index_map(2).size_local))
    assert tagged.points("well", "key").tolist() == [[502000, 5801400, 0]]
    canal = tags.corners(tagged.mesh, *tagged.entities("canal", "key"))
    length = np.linalg.norm(canal[:, 0] - canal[:, 1], axis=1).sum()
    assert length == pytest.approx(2 * np.pi * 400, rel=1e-2)
