"""Score the classes that examples/eit_tank.py wrote, as the Kuopio Tomography Challenge 2023 does.

    python scripts/tank_score.py FOLDER DIR... [--picture FILE]

Each DIR/NAME.npy is compared with FOLDER/truth/NAME.png. The picture shows the classes, with a row
for each DIR, and not the truth.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib import colors, figure, patches
from numpy.typing import NDArray
from PIL import Image

type Array = NDArray[np.float64]

# The challenge's window, in pixels, and the constants of its structural similarity.
WINDOW, REACH = 80, 160
OF_MEANS, OF_VARIANCES = 1e-4, 9e-4
COLOURS = {"water": "#e8eef2", "resistive": "#2166ac", "conductive": "#d6604d"}


def similarity(a: Array, b: Array) -> float:
    """The mean SSIM of two square images, with a Gaussian window normalised inside them."""
    offsets = np.subtract.outer(np.arange(len(a)), np.arange(len(a)))
    window = np.exp(-(offsets**2) / (2 * WINDOW**2)) * (abs(offsets) <= REACH)
    window /= window.sum(axis=1, keepdims=True)
    of_a, of_b, squares, product = (window @ x @ window.T for x in (a, b, a * a + b * b, a * b))
    means = (2 * of_a * of_b + OF_MEANS) / (of_a**2 + of_b**2 + OF_MEANS)
    variances = squares - of_a**2 - of_b**2
    return float(
        np.mean(means * (2 * (product - of_a * of_b) + OF_VARIANCES) / (variances + OF_VARIANCES))
    )


def score(classes: Array, truth: Array) -> float:
    return sum(similarity(1.0 * (classes == k), 1.0 * (truth == k)) for k in (1, 2)) / 2


def draw(rows: dict[str, dict[str, tuple[Array, float]]], path: Path) -> None:
    width = max(map(len, rows.values()))
    picture = figure.Figure((1.9 * width, 2 * len(rows) + 0.4), layout="constrained")
    grid, palette = picture.add_gridspec(len(rows), width), [*COLOURS.values()]
    for i, (label, row) in enumerate(rows.items()):
        for j, (name, (classes, value)) in enumerate(row.items()):
            axes = picture.add_subplot(grid[i, j])
            shown = axes.imshow(
                classes, colors.ListedColormap(palette), vmin=0, vmax=2, extent=(-1, 1, -1, 1)
            )
            shown.set_clip_path(patches.Circle((0, 0), 1, transform=axes.transData))
            axes.set_title(f"{name}, {label}: {value:.2f}", fontsize=9, parse_math=False)
            axes.set_axis_off()
    keys = [patches.Patch(color=colour, label=name) for name, colour in COLOURS.items()]
    picture.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    picture.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("results", type=Path, nargs="+")
    parser.add_argument("--picture", type=Path)
    arguments = parser.parse_args()
    rows: dict[str, dict[str, tuple[Array, float]]] = {}
    for results in arguments.results:
        row = rows[results.name] = {}
        for path in sorted(results.glob("*.npy")):
            if not (truth := arguments.folder / "truth" / f"{path.stem}.png").is_file():
                parser.error(f"{truth} is missing, so {path} cannot be scored")
            classes = np.load(path)
            row[path.stem] = classes, score(classes, np.asarray(Image.open(truth)))
        if not row:
            parser.error(f"{results} has no .npy file; give the --out of examples/eit_tank.py")
        each = "  ".join(f"{name} {value:.3f}" for name, (_, value) in row.items())
        print(f"{results}: {each}  mean {np.mean([value for _, value in row.values()]):.3f}")
    if arguments.picture:
        draw(rows, arguments.picture)


if __name__ == "__main__":
    main()
