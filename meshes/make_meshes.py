"""Makes the meshes in this folder. Needs Gmsh's Python API: pip install gmsh."""

import math
from collections.abc import Callable
from pathlib import Path

import gmsh

FOLDER = Path(__file__).parent


def tag(dimension: int, entities: list[int], name: str) -> None:
    gmsh.model.addPhysicalGroup(dimension, entities, name=name)


def centred_at(dimension: int, axis: int, position: float) -> list[int]:
    """The entities whose centre has this coordinate."""
    return [
        entity
        for _, entity in gmsh.model.getEntities(dimension)
        if abs(gmsh.model.occ.getCenterOfMass(dimension, entity)[axis] - position) < 1e-9
    ]


def set_size(size: float) -> None:
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)


def plate_with_hole() -> None:
    occ = gmsh.model.occ
    plate, hole = occ.addRectangle(0, 0, 0, 0.2, 0.1), occ.addDisk(0.06, 0.05, 0, 0.02, 0.02)
    ((_, plate),), _ = occ.cut([(2, plate)], [(2, hole)])
    occ.synchronize()
    tag(1, centred_at(1, 0, 0), "left")
    tag(1, centred_at(1, 0, 0.2), "right")
    tag(1, centred_at(1, 1, 0.1), "top")
    tag(1, centred_at(1, 1, 0), "bottom")
    tag(1, centred_at(1, 0, 0.06), "hole")
    tag(2, [plate], "plate")
    set_size(0.004)


def tissue_block() -> None:
    block = gmsh.model.occ.addBox(0, 0, 0, 0.04, 0.04, 0.02)
    gmsh.model.occ.synchronize()
    tag(2, centred_at(2, 2, 0.02), "skin")
    tag(2, centred_at(2, 2, 0), "core")
    tag(2, centred_at(2, 2, 0.01), "sides")
    tag(3, [block], "tissue")
    set_size(0.0026)


def rod() -> None:
    occ = gmsh.model.occ
    heated, tip = occ.addPoint(0, 0, 0), occ.addPoint(0.7, 0, 0)
    line = occ.addLine(heated, tip)
    occ.synchronize()
    tag(0, [heated], "heated")
    tag(0, [tip], "tip")
    tag(1, [line], "rod")
    gmsh.model.mesh.setTransfiniteCurve(line, 141)


def aquifer() -> None:
    """An invented valley, in metres of easting and northing."""
    occ, east, north = gmsh.model.occ, 412_000, 5_801_000

    def points(*places: tuple[int, int]) -> list[int]:
        return [occ.addPoint(east + x, north + y, 0) for x, y in places]

    rim = points(
        (0, 600), (1500, 0), (4300, 0), (6000, 700), (6000, 3300), (4700, 4000), (900, 4000),
        (0, 2900),
    )  # fmt: skip
    sides = [occ.addLine(a, b) for a, b in zip(rim, [*rim[1:], rim[0]], strict=True)]
    valley = occ.addPlaneSurface([occ.addCurveLoop(sides)])
    river = occ.addSpline([rim[2], *points((4650, 900), (4250, 1900), (4400, 3000)), rim[5]])
    window = occ.addDisk(east + 1500, north + 2600, 0, 700, 450)
    (well,) = points((2600, 1700))
    _, parts = occ.fragment([(2, valley)], [(2, window), (1, river), (0, well)])
    occ.synchronize()
    whole, windows, rivers, wells = ([entity for _, entity in part] for part in parts)
    tag(0, wells, "well")
    tag(1, rivers, "river")
    tag(2, [entity for entity in whole if entity not in windows], "clay")
    tag(2, windows, "sand")
    x, y = east + 2600, north + 1700
    gmsh.model.mesh.setSizeCallback(
        lambda _, __, a, b, *___: min(20 + 0.12 * math.hypot(a - x, b - y), 140)
    )


def well_field() -> None:
    """A disc so wide that it passes for an endless aquifer. Cells grow in proportion to their
    distance from the well, so that it is equally fine at every scale.
    """
    occ = gmsh.model.occ
    disc, well = occ.addDisk(0, 0, 0, 20_000, 20_000), occ.addPoint(0, 0, 0)
    _, (discs, wells) = occ.fragment([(2, disc)], [(0, well)])
    occ.synchronize()
    tag(0, [entity for _, entity in wells], "well")
    tag(1, [entity for _, entity in gmsh.model.getEntities(1)], "rim")
    tag(2, [entity for _, entity in discs], "aquifer")
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.setSizeCallback(lambda _, __, x, y, *___: 0.1 + 0.35 * math.hypot(x, y))


def write(build: Callable[[], None]) -> None:
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Verbosity", 2)
        gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
        build()
        gmsh.model.mesh.generate(gmsh.model.getDimension())
        gmsh.write(str(FOLDER / f"{build.__name__}.msh"))
    finally:
        gmsh.finalize()


if __name__ == "__main__":
    for build in (plate_with_hole, tissue_block, rod, aquifer, well_field):
        write(build)
