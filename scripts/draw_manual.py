"""Run the manual's worked examples and redraw docs/images from their results.

    python scripts/draw_manual.py [PAGE...]

It draws the pictures of the named pages, or of all. scripts/tank_score.py draws the tank's.
"""

import re
import runpy
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from PIL import Image

from tgss_fem import save_result
from tgss_fem.cli import main
from tgss_fem.io.pictures.canvas import write_sheet
from tgss_fem.io.pictures.gallery import Gallery
from tgss_fem.io.pictures.unknowns import Picture
from tgss_fem.io.results.stored import Stored

DOCS = Path(__file__).resolve().parents[1] / "docs"


def tgss(line: str) -> None:
    if status := main(line.split()):
        raise SystemExit(status)


def block(page: str, opening: str) -> str:
    """The page's first block of code that opens so."""
    text = (DOCS / f"{page}.md").read_text(encoding="utf-8")
    return re.findall(rf"^```{re.escape(opening)}\n(.*?)^```", text, re.M | re.S)[0]


def keep(path: str, name: str) -> None:
    Image.open(path).save(DOCS / "images" / f"{name}.png", optimize=True)


def keep_row(pictures: list[Picture], name: str) -> None:
    write_sheet(Path("row.png"), [each.image for each in pictures])
    keep("row.png", name)


def gallery(folder: str | Path) -> Gallery:
    return Gallery(Stored(Path(folder)), None)


def keep_field(folder: str, name: str) -> None:
    keep_row(gallery(folder).fields[0].pictures[:3], name)


def inverted(example: str) -> str:
    tgss(f"example {example}")
    tgss(f"invert {example}/problem.toml --out {example} --no-plots")
    return example


def tutorial() -> None:
    for example, name in (("plate", "result"), ("rod", "rod"), ("tissue", "tissue")):
        keep_field(inverted(example), name)


def thermal_image() -> None:
    problem = block("thermal-image", 'toml title="sheet.toml"')
    Path("sheet.toml").write_text(problem, encoding="utf-8")
    tgss("simulate sheet.toml")
    tgss("invert sheet.toml --out sheet --no-plots")
    keep_field("sheet", "sheet")
    Path("image.csv").write_text("\n".join(Path("image.csv").read_text().splitlines()[::-1]))
    tgss("check sheet.toml --out flipped")
    keep("flipped/check.png", "flipped")


def aquifer() -> None:
    tgss("example aquifer")
    tgss("check aquifer/problem.toml --out aquifer")
    keep("aquifer/check.png", "aquifer")
    tgss("design aquifer/problem.toml --quantity drawdown --count 2 --out aquifer")
    keep("aquifer/design.png", "design")


def pumping() -> None:
    keep_row(gallery(inverted("pumping")).fits[0].pictures[:2], "pumping")


def heating() -> None:
    drawn = gallery(inverted("heating"))
    series, _, frame, *_ = drawn.fits[0].pictures
    keep_row([series, frame, drawn.fields[0].pictures[0]], "heating")


def tomography() -> None:
    problem = block("tomography", 'toml title="light.toml"')
    Path("light.toml").write_text(problem, encoding="utf-8")
    subprocess.run(["bash", "-ec", block("tomography", "sh")], check=True)
    keep_field("results/light", "tomography")


def own_pde() -> None:
    subprocess.run([sys.executable, "-c", block("own-pde", "python")], check=True)
    keep_field("results/own", "own-pde")
    save_result(runpy.run_path(str(DOCS.parent / "examples/wetting.py"))["result"], "wetting")
    drawn = gallery("wetting")
    keep_row([drawn.fits[0].pictures[0], drawn.fields[0].pictures[0]], "wetting")


def paper() -> None:
    tgss("benchmark 2d --noise 0.01 --method tgss-nesterov --out paper --no-plots")
    (summary,) = Path("paper").rglob("summary.json")
    drawn = gallery(summary.parent)
    keep_row([drawn.fields[0].pictures[0], drawn.others[-1], drawn.history[-1]], "paper")


PAGES = {
    draw.__name__.replace("_", "-"): draw
    for draw in (tutorial, thermal_image, aquifer, pumping, heating, tomography, own_pde, paper)
}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(PAGES):
        raise SystemExit(f"The pages with pictures are {', '.join(PAGES)}.")
    for page in sys.argv[1:] or PAGES:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            PAGES[page]()
