"""Fit real pumping tests through problem files, and print what docs/pumping.md reports.

    python scripts/pumping_tests.py FOLDER sites|horkheim [--out DIR]

FOLDER has SITE/drawdown.csv with the columns well, r_m, t_d and drawdown_m. For horkheim they are
pumped_well, well, t_s and drawdown_m, beside wells.csv (well, x_m, y_m) and tests.csv (pumped_well,
rate_m3_per_s). It runs under mpirun too.
"""

import argparse
import csv
from pathlib import Path
from typing import Any

from mpi4py import MPI

import meshio
import numpy as np
import tomli_w

from tgss_fem import Reconstruction, invert, load_problem
from tgss_fem.parallel import on_root

MESH = Path(__file__).resolve().parents[1] / "meshes" / "well_field.msh"
COMM = MPI.COMM_WORLD
# The rate in m³/day, whether the cover leaks, and T and S as fitted by least squares to the closed
# form of Hantush or of Theis.
SITES = {
    "texas-hill": (24_464, True, 3_423, 3.25e-3),
    "dalem": (761, True, 1_677, 1.76e-3),
    "gridley": (1_199.2, False, 123.0, 2.10e-5),
}


def rows_of(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def write_series(path: Path, rows: list[tuple[Any, ...]]) -> dict[str, str]:
    text = "x,y,t,s\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)
    on_root(COMM, lambda: path.write_text(text))
    return {"file": path.name, "field": "s", "time": "t"}


def solved(path: Path, tables: dict[str, Any]) -> Reconstruction:
    on_root(COMM, lambda: path.write_text(tomli_w.dumps(tables)))
    return invert(*load_problem(path))


def site(
    folder: Path, out: Path, name: str, correlation: str, pumped_well: bool = False
) -> Reconstruction:
    rate, leaks, *_ = SITES[name]
    rows = rows_of(folder / name / "drawdown.csv")
    rows = [row for row in rows if pumped_well or "pumped" not in row["well"]]
    stem = f"{name}-{correlation}{'-both' * pumped_well}"
    data = write_series(
        out / f"{stem}.csv", [(r["r_m"], 0, r["t_d"], r["drawdown_m"]) for r in rows]
    )
    point = [{"at": [0, 0], "rate": rate}]
    tables = {
        "mesh": {"file": str(MESH), "degree": 2},
        "model": {"diffusion": "T", "storage": "S"},
        "unknown": {"T": {}, "S": {}},
        "coefficient": {"shape": "constant", "lower": 0} if leaks else {"value": 0},
        "experiment": [{"data": data, "correlation": correlation, "point": point}],
    }
    return solved(out / f"{stem}.toml", tables)


def sites(folder: Path, out: Path) -> None:
    cases = [(name, each, False) for name in SITES for each in ("none", "estimate")]
    for name, correlation, both in [*cases, ("gridley", "estimate", True)]:
        result = site(folder, out, name, correlation, both)
        texts = [
            f"{key} = {each.value:.4g} ({each.low:.3g} to {each.high:.3g}), "
            f"{100 * (each.value / published - 1):+.2f} %"
            for key, published in zip("TS", SITES[name][2:], strict=True)
            for each in [result.unknowns[key]]
        ]
        say(
            f"{name}{', both wells' * both}, {correlation}: {'; '.join(texts)}; "
            f"{result.stop_reason}"
        )
        say(*(f"    {note}" for note in result.notes))


def write_grid(path: Path) -> None:
    """Cells of 2 m among the wells, which grow by half to a side of 4 km."""
    growth = np.cumsum(2 * 1.5 ** np.arange(1, 15))
    x, y = (
        np.concatenate([low - growth[::-1], np.arange(low, high + 1, 2), high + growth])
        for low, high in ((-16, 22), (-12, 6))
    )
    index = np.arange(len(x) * len(y)).reshape(len(x), len(y))
    a, b, c, d = (index[i:, j:][: len(x) - 1, : len(y) - 1].ravel() for i in (0, 1) for j in (0, 1))
    points = np.column_stack([np.repeat(x, len(y)), np.tile(y, len(x)), np.zeros(index.size)])
    meshio.write(
        path, meshio.Mesh(points, [("triangle", np.vstack([np.c_[a, c, d], np.c_[a, d, b]]))])
    )


def horkheim(folder: Path, out: Path) -> None:
    """Each test is predicted from the other three, without the pumped well's own readings."""
    folder = folder / "horkheim"
    wells = {r["well"]: [float(r["x_m"]), float(r["y_m"])] for r in rows_of(folder / "wells.csv")}
    rows, experiments = rows_of(folder / "drawdown.csv"), []
    for test in rows_of(folder / "tests.csv"):
        name = test["pumped_well"]
        own = [r for r in rows if r["pumped_well"] == name != r["well"]]
        data = write_series(
            out / f"{name}.csv", [(*wells[r["well"]], r["t_s"], r["drawdown_m"]) for r in own]
        )
        point = [{"at": wells[name], "rate": float(test["rate_m3_per_s"])}]
        experiments.append({"name": name, "data": data, "point": point})
    on_root(COMM, lambda: write_grid(out / "horkheim.vtu"))
    for shape in ("constant", "field"):
        scores = []
        for held, test in enumerate(experiments):
            tables = {
                "mesh": {"file": "horkheim.vtu"},
                "model": {"diffusion": "T", "storage": "S"},
                "unknown": {"T": {"shape": shape}, "S": {}},
                "coefficient": {"value": 0},
                "experiment": [each | {"holdout": each is test} for each in experiments],
            }
            result = solved(out / f"horkheim-{shape}-{test['name']}.toml", tables)
            scores.append([(fit := result.fits[held]).relative_error, fit.coverage])
            say(
                f"T is a {shape}, {test['name']} held out: error {fit.relative_error:.3f}, "
                f"coverage {fit.coverage:.0%}; {result.stop_reason}, {result.intervals}, "
                f"{result.seconds:.0f} s"
            )
        say("mean: error {:.3f}, coverage {:.0%}".format(*np.mean(np.array(scores), axis=0)))


def say(*lines: str) -> None:
    for line in lines if COMM.rank == 0 else ():
        print(line, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("study", choices=["sites", "horkheim"])
    parser.add_argument("--out", type=Path, default=Path("results", "pumping-tests"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    {"sites": sites, "horkheim": horkheim}[arguments.study](arguments.folder, arguments.out)
