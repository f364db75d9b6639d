"""Tags of every dimension against their measures. Runs on any number of ranks, in one folder."""

import itertools
import math
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np

from tgss_fem.io.problem.meshing import build_mesh
from tgss_fem.io.problem.reading import MeshTable
from tgss_fem.parallel import on_root

COMM = MPI.COMM_WORLD
CELL_TYPES = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def built(**keys):
    return build_mesh(COMM, MeshTable.model_construct(**keys))


def corners(mesh, dimension, entities):
    """Of the owned ones among the entities, from all ranks."""
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    mesh.topology.create_connectivity(mesh.topology.dim, dimension)
    owned = entities[entities < mesh.topology.index_map(dimension).size_local]
    own = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dimension, owned)]
    return np.array([x for share in COMM.allgather(own) for x in share])


def region(dimension, top):
    """For cells x <= 1/2, and else the inner plane, line or point through the centre."""
    if dimension == top:
        return lambda x: x[0] < 0.51
    return lambda x: (np.abs(x[: top - dimension] - 0.5) < 0.01).all(axis=0)


def write_block(folder, cell_type):
    """All tags in m.xdmf; and in second files, with the nodes in another order."""
    kind = dolfinx.mesh.CellType[cell_type]
    if cell_type == "interval":
        mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)
    elif cell_type in ("triangle", "quadrilateral"):
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2, kind)
    else:
        mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, kind)
    top = mesh.topology.dim
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, folder / "m.xdmf", "w") as file:
        file.write_mesh(mesh)
        for dimension in range(top + 1):
            chosen = dolfinx.mesh.locate_entities(mesh, dimension, region(dimension, top))
            mesh.topology.create_connectivity(dimension, top)
            tags = dolfinx.mesh.meshtags(mesh, dimension, chosen, 10 + dimension)
            tags.name = f"tags{dimension}"
            file.write_meshtags(tags, mesh.geometry)
            nodes = dolfinx.mesh.entities_to_geometry(mesh, dimension, chosen)
            name = {1: "vertex", 2: "line", 3: "triangle", 8: "hexahedron"}.get(nodes.shape[1])
            name = name or ("tetra" if cell_type == "tetrahedron" else "quad")
            if name in ("quad", "hexahedron"):
                nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][: nodes.shape[1]]]
            points = mesh.geometry.x[::-1].astype(np.float32)
            cells, values = [(name, len(points) - 1 - nodes)], [np.full(len(nodes), 20 + dimension)]
            meshio.Mesh(points, cells, cell_data={"f": values}).write(folder / f"{dimension}.xdmf")


def check_block(folder, cell_type):
    on_root(COMM, lambda: write_block(folder, cell_type))
    top = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(cell_type, 3)
    second = {"facet_tags": folder / f"{top - 1}.xdmf", "cell_tags": folder / f"{top}.xdmf"}
    for parallel, files in itertools.product((False, True), ({}, second)):
        coarse = built(file=folder / "m.xdmf", parallel=parallel, **files)
        for times, tagged in ((0, coarse), (2, coarse.refined(1).refined(1))):
            mesh, across = tagged.mesh, 2 * 2**times
            for dimension in range(top + 1):
                tag = dimension + (20 if files and dimension >= top - 1 else 10)
                of, entities = tagged.entities(tag, "key")
                x = corners(mesh, of, entities)
                simplices = math.factorial(of) if x.shape[1] == of + 1 else 1
                assert of == dimension
                assert len(x) == simplices * across**of // (2 if of == top else 1)
                assert region(of, top)(x.reshape(-1, 3).T).all()
            assert tagged.cells(tag, "key").tolist() == entities.tolist()
            centre = tagged.points(20 if files and top == 1 else 10, "key")
            assert centre.tolist() == [[0.5] * top + [0] * (3 - top)]
            inner = tagged.entities(tag - 1, "key")[1]
            assert tagged.facets(tag - 1, "key").tolist() == inner.tolist()


SLIT = """*NODE
1,0,0\n2,1,0\n3,1,1\n4,0,1\n5,1,0\n6,2,0\n7,2,1
*ELEMENT,TYPE=CPS4,ELSET=west\n1,1,2,3,4
*ELEMENT,TYPE=CPS3,ELSET=east\n2,5,6,7\n3,5,7,3
*SURFACE,NAME=lip\n1,S2
*NSET,NSET=edge and corner\n1,4,7
*NSET,NSET=diagonal\n5,7
"""


def check_slit(folder):
    on_root(COMM, lambda: (folder / "slit.inp").write_text(SLIT))
    tagged = built(file=folder / "slit.inp", refine=2)
    mesh, lip = tagged.mesh, tagged.facets("lip", "key")
    beside = dolfinx.mesh.compute_incident_entities(mesh.topology, lip, 1, 2)
    assert COMM.allreduce(len(lip)) == 4
    assert set(beside) <= set(west := tagged.cells("west", "key"))
    assert COMM.allreduce(len(west)) == 32
    x = corners(mesh, *tagged.entities("edge and corner", "key"))[:, 0, :2]
    assert sorted(x.tolist()) == [*([0, k / 4] for k in range(5)), [2, 1]]
    x = corners(mesh, *tagged.entities("diagonal", "key"))
    assert x.shape == (4, 2, 3) and (x[..., 0] - x[..., 1] == 1).all()


def check_star(folder):
    """Three rods that meet in a point, which are refined on one rank."""
    points, lines = np.vstack([np.zeros(3), np.eye(3)]), [("line", [[0, 1], [0, 2], [0, 3]])]
    star = meshio.Mesh(points, lines, cell_data={"rod": [[0, 1, 2]]})
    on_root(COMM, lambda: star.write(folder / "star.vtu"))
    tagged = built(file=folder / "star.vtu", refine=2)
    for axis in range(3):
        x = corners(tagged.mesh, 1, tagged.cells(axis, "key")).mean(axis=1)
        assert sorted(8 * x[:, axis]) == [1, 3, 5, 7]


if __name__ == "__main__":
    for name in sys.argv[2:]:
        check_block(Path(sys.argv[1]), name)
    check_slit(Path(sys.argv[1]))
    check_star(Path(sys.argv[1]))
