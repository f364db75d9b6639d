"""Find plastic and metal objects in a water tank from voltages on its wall.

    python examples/eit_tank.py FOLDER NAME... [--level L] --out DIR

The measurements are those of the Kuopio Tomography Challenge 2023, doi:10.5281/zenodo.10986692.
None are shipped; docs/tank.md says how to lay them out in FOLDER. For each FOLDER/voltages/NAME.csv
this writes DIR/NAME.npy: 256 × 256 classes, 0 for water, 1 for resistive and 2 for conductive.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import interpolate, ndimage, spatial

from tgss_fem import (
    FormExperiment,
    FormProblem,
    Functionals,
    Reconstruction,
    Settings,
    Unknown,
    invert,
    predict,
)

Array = np.ndarray
PIXELS = 256
CHALLENGE_RADIUS = 0.115  # in m, for an electrodes.csv that gives only angles
NOISE, RELATIVE_NOISE = 1e-3, 0.01  # in V, and of the empty tank's voltage
METAL = 1e3  # an electrode conducts along the wall like a layer of water so many radii thick
STEPS = 30  # about 20 are usual, and later ones hardly move the objects
BLUR = 8  # in pixels, about a cell of the mesh
FAINT, SPECK = 0.1, 300  # a lower contrast, or fewer pixels, are the instrument's errors
HEART = 0.25  # a region is blurred by this share of the width that it has to lose


def table(path: Path) -> Array:
    """The columns of a CSV file by name. An empty cell is NaN."""
    return np.genfromtxt(path, delimiter=",", names=True, encoding="utf-8-sig")


def radius_of(electrodes: Array) -> float:
    if not {"x_m", "y_m"} <= set(electrodes.dtype.names):
        return CHALLENGE_RADIUS
    radii = np.hypot(electrodes["x_m"], electrodes["y_m"])
    if not np.ptp(radii) < 0.01 * radii.mean():
        raise ValueError("electrodes.csv: x_m and y_m are not on one circle about the origin")
    return float(radii.mean())


def disc(wall_nodes: int, spacing: float, radius: float = CHALLENGE_RADIUS) -> mesh.Mesh:
    """Rings of nodes, which are closest at the wall, where the current crowds."""
    points, step = [[0.0, 0.0]], 2 * np.pi * radius / wall_nodes
    while radius > step / 2:
        angles = np.linspace(0, 2 * np.pi, round(2 * np.pi * radius / step), endpoint=False)
        points += list(radius * np.column_stack([np.cos(angles), np.sin(angles)]))
        radius, step = radius - 0.9 * step, min(1.4 * step, spacing)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    cells = spatial.Delaunay(points).simplices.astype(np.int64)
    return mesh.create_mesh(MPI.COMM_SELF, cells, element, np.array(points))


def measured(folder: Path, name: str, level: int) -> tuple[Array, Array]:
    """One file's currents, with a column for each electrode, and voltages, with one for each pair
    of neighbours. Both have a row for each pattern. What is missing or withheld is NaN.
    """
    patterns, channels = table(folder / "patterns.csv"), table(folder / "channels.csv")
    allowed = set(channels[channels["last_level"] >= level][["pattern", "plus", "minus"]].tolist())
    count = len(table(folder / "electrodes.csv"))
    named = [patterns["source"], patterns["sink"], channels["plus"], channels["minus"]]
    if len(strange := np.setdiff1d(np.concatenate(named), np.arange(1, count + 1))):
        raise ValueError(f"electrode {strange[0]:g} is used, but electrodes.csv has {count} rows")
    if np.any(channels["minus"] != channels["plus"] % count + 1):
        raise ValueError("channels.csv: each minus must be the electrode that follows its plus")
    currents = np.zeros((len(patterns), count))
    voltages = np.full((len(patterns), int(channels["plus"].max())), np.nan)
    for pattern, source, sink, current in patterns:
        currents[int(pattern) - 1, [int(source) - 1, int(sink) - 1]] = current, -current
    for pattern, plus, minus, voltage in table(folder / "voltages" / f"{name}.csv"):
        if (pattern, plus, minus) in allowed:
            voltages[int(pattern) - 1, int(plus) - 1] = voltage
    return currents, voltages


def condensed(currents: Array, voltages: Array, empty: Array) -> tuple[Array, ...]:
    """The patterns repeat each other, so by least squares they become one for each driven
    electrode: 1 mA into it, and out of all driven ones alike. Returns those, their voltages with
    and without the objects, and σ, which is larger for a pair whose repeats disagree.
    """
    known = np.isfinite(voltages - empty)
    if not known.any():
        raise ValueError("no voltage is left at this level; check the files in voltages/")
    driven = currents[known.any(axis=1)].any(axis=0)
    loads = np.eye(len(driven))[driven] - driven / driven.sum()
    result, scatter = np.full((2, len(loads), len(known.T)), np.nan), np.zeros(len(known.T))
    for pair, rows in enumerate(known.T):
        inverse, both = (
            np.linalg.pinv(currents[rows], 1e-9),
            np.c_[voltages[rows, pair], empty[rows, pair]],
        )
        if np.allclose(loads @ inverse @ currents[rows], loads):
            result[:, :, pair] = (loads @ inverse @ both).T
            scatter[pair] = np.diff(both - currents[rows] @ inverse @ both).std()
    relative = RELATIVE_NOISE * np.nan_to_num(result[1])
    return loads, *result, np.sqrt(NOISE**2 + relative**2 + scatter**2)


class Tank:
    """−div(water · exp(m) grad u) = 0, with a current through each electrode."""

    def __init__(self, electrodes: Array, domain: mesh.Mesh) -> None:
        space = fem.functionspace(domain, ("Lagrange", 1))
        self.u, self.m, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
        self.water = fem.Constant(domain, 1.0)

        wall = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
        x, y, _ = mesh.compute_midpoints(domain, 1, wall).T
        centres = np.exp(1j * np.radians(electrodes["centre_deg"]))
        covered = (
            abs(np.angle(np.outer(x + 1j * y, 1 / centres), True)) < electrodes["width_deg"] / 2
        )
        if covered.sum(axis=1).max() > 1:
            raise ValueError("electrodes.csv: some electrodes overlap; check width_deg")
        numbers, radius = np.arange(1, len(electrodes) + 1), radius_of(electrodes)
        tags = mesh.meshtags(domain, 1, wall, np.int32(covered @ numbers))
        ds = ufl.Measure("ds", domain, subdomain_data=tags)
        widths = (covered.sum(axis=0) * 2 * radius * np.sin(np.pi / len(wall))).tolist()
        self.means, self.feeds = (
            [each / width * ds(k) for k, width in enumerate(widths, 1)] for each in (self.u, v)
        )

        du, dv, along = ufl.grad(self.u), ufl.grad(v), ufl.perp(ufl.FacetNormal(domain))
        self.flow = self.water * ufl.exp(self.m) * ufl.dot(du, dv) * ufl.dx
        self.flow += (
            METAL * radius * ufl.dot(du, along) * ufl.dot(dv, along) * ds((*numbers.tolist(),))
        )

    def problem(self, currents: Array, voltages: Array, empty: Array, sigmas: Array) -> FormProblem:
        each = np.eye(len(self.means))
        neighbours = (each - np.roll(each, 1, axis=1))[: voltages.shape[1]]
        experiments = [
            FormExperiment(
                self.flow - sum(i * feed for i, feed in zip(load, self.feeds, strict=True) if i),
                Functionals(self.means, voltages[number], weights=neighbours),
                sigmas[number],
                reference=empty[number],
                outliers="keep",
            )
            for number, load in enumerate(currents.tolist())
        ]
        unknowns = {"m": Unknown(self.m, prior="sharp")}
        return FormProblem(self.u, unknowns, experiments, null_space="constants")

    def reconstruct(self, currents: Array, voltages: Array, empty: Array) -> Reconstruction:
        loads, voltages, empty, sigmas = condensed(currents, voltages, empty)
        # All voltages are inversely proportional to the water's conductivity.
        (model,) = predict(self.problem(loads[:1], empty, empty, sigmas))
        self.water.value *= np.nanmedian(model / empty[0])
        return invert(self.problem(loads, voltages, empty, sigmas), Settings(max_iterations=STEPS))


def image(m: fem.Function) -> Array:
    """A Function at the pixels, with the first row at the top and NaN outside the tank."""
    nodes = m.function_space.tabulate_dof_coordinates()[:, :2]
    axis = np.hypot(*nodes.T).max() * ((2 * np.arange(PIXELS) + 1) / PIXELS - 1)
    return interpolate.griddata(nodes, m.x.array, tuple(np.meshgrid(axis, -axis)))


def classes(m: Array) -> Array:
    """A small disc changes the voltages in proportion to its area times its contrast, tanh(m/2).
    Plastic and metal have the contrasts −1 and 1, so a faint region stands for a smaller object,
    whose area is the sum of the region's contrasts. That is placed at the region's heart.
    """
    inside = np.isfinite(m)
    contrast = ndimage.gaussian_filter(np.nan_to_num(np.tanh((m - np.nanmedian(m)) / 2)), BLUR)
    result = np.zeros(m.shape, np.uint8)
    for label, strength in ((1, -contrast), (2, contrast)):
        regions, count = ndimage.label(inside & (strength > FAINT))
        for region in (regions == number + 1 for number in range(count)):
            if (area := round(strength[region].sum())) >= SPECK:
                width = HEART * (np.sqrt(region.sum()) - np.sqrt(area))
                heart = ndimage.gaussian_filter(strength * region, width, mode="constant")
                result[region & (heart >= np.sort(heart[region])[-area])] = label
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--level", type=int, choices=range(1, 8), default=1)
    parser.add_argument("--out", type=Path, required=True)
    given = parser.parse_args()
    try:
        currents, empty = measured(given.folder, "empty", given.level)
        targets = {name: measured(given.folder, name, given.level)[1] for name in given.names}
        radius = radius_of(electrodes := table(given.folder / "electrodes.csv"))
        if not (narrowest := electrodes["width_deg"].min()) > 0:
            raise ValueError("electrodes.csv: give each electrode a width_deg above 0")
        wall_nodes = max(256, round(4 * 360 / narrowest))  # four cells under each electrode
        tank = Tank(electrodes, disc(wall_nodes, radius / 17, radius))
        given.out.mkdir(parents=True, exist_ok=True)
        for name, voltages in targets.items():
            result = tank.reconstruct(currents, voltages, empty)
            np.save(given.out / f"{name}.npy", classes(image(result.unknowns["m"].value)))
            print(f"{name}: {result.iterations} steps, {result.seconds:.0f} s")
    except (OSError, ValueError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
