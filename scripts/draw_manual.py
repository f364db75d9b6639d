"""Run the examples and redraw docs/images from their results."""

import re
import tempfile
from contextlib import chdir
from pathlib import Path

from PIL import Image

from tgss_fem.cli import main
from tgss_fem.io.pictures.canvas import write_sheet
from tgss_fem.io.pictures.gallery import Gallery
from tgss_fem.io.results.stored import Stored

DOCS = Path(__file__).resolve().parents[1] / "docs"


def tgss(line: str) -> None:
    if status := main(line.split()):
        raise SystemExit(status)


def keep(path: str, name: str) -> None:
    Image.open(path).save(DOCS / "images" / f"{name}.png", optimize=True)


def draw() -> None:
    for example, name in (("plate", "result"), ("rod", "rod"), ("tissue", "tissue")):
        tgss(f"example {example}")
        tgss(f"invert {example}/problem.toml --out {example} --no-plots")
        (field,) = Gallery(Stored(Path(example)), None).fields
        write_sheet(Path("row.png"), [each.image for each in field.pictures[:3]])
        keep("row.png", name)
    tgss("example aquifer")
    tgss("check aquifer/problem.toml --out aquifer")
    keep("aquifer/check.png", "aquifer")
    tgss("design aquifer/problem.toml --quantity drawdown --count 2 --out aquifer")
    keep("aquifer/design.png", "design")

    for example, chosen in (("pumping", (0, 1)), ("heating", (0, 2))):
        tgss(f"example {example}")
        tgss(f"invert {example}/problem.toml --out {example} --no-plots")
        gallery = Gallery(Stored(Path(example)), None)
        pictures = [gallery.fits[0].pictures[i] for i in chosen]
        pictures += [field.pictures[0] for field in gallery.fields]
        write_sheet(Path("row.png"), [each.image for each in pictures])
        keep("row.png", example)

    tutorial = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    (problem,) = re.findall(r'title="sheet.toml"\n(.*?)```', tutorial, re.S)
    Path("sheet.toml").write_text(problem, encoding="utf-8")
    tgss("simulate sheet.toml")
    Path("image.csv").write_text("\n".join(Path("image.csv").read_text().splitlines()[::-1]))
    tgss("check sheet.toml --out sheet")
    keep("sheet/check.png", "flipped")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        draw()
