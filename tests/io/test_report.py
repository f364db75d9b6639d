"""report.html, as a browser shows it."""

import html
import json
import re
import shutil
import subprocess
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from PIL import Image, ImageColor
from support import (
    ROOT,
    bump_problem,
    command,
    in_empty_folder,  # noqa: F401
    invert,
    simulated,
    summary,
    write_problem,
    write_table,
)

import tgss_fem
from tgss_fem import FormExperiment, FormProblem, Measurements, StopReason
from tgss_fem.cli.description import described
from tgss_fem.cli.running import exit_status
from tgss_fem.io.pictures.overlays import by_kind
from tgss_fem.io.report.page import write_report
from tgss_fem.io.report.verdict import verdict_of
from tgss_fem.io.results.stored import Stored
from tgss_fem.io.results.wording import with_ends

MARKUP = r"<img src=x>$\a{{7*7}}$"
RED = (179, 38, 30)
# The report allows no script, so a page around it does the measuring.
FRAMES = """
<iframe src="report.html" width="360"></iframe><iframe src="report.html" width="1280"></iframe>
<script>
onload = () => document.body.textContent = JSON.stringify([0, 1].map(i => {
  const page = frames[i].document, root = page.documentElement;
  return {
    overflow: root.scrollWidth - root.clientWidth,
    loaded: [...page.images].map(image => image.naturalWidth > 0),
    columns: new Set([...page.images].map(image => image.x)).size,
    links: [...page.querySelectorAll("[src], [href]")].map(
      each => (each.getAttribute("src") ?? each.getAttribute("href")).slice(0, 5)),
    text: page.querySelector("main").innerText,
  };
}));
</script>
"""


def red_share(path):
    return np.mean(np.all(np.asarray(Image.open(path)) == RED, axis=2))


@pytest.fixture(scope="module")
def zoned(tmp_path_factory):
    """Two zones, one with markup for a name, from data with one wild value."""
    zones = {MARKUP: "x < 0.5", "east": "true"}
    coefficient = {"zones": zones, "truth": {MARKUP: 20, "east": 10}}
    with chdir(folder := tmp_path_factory.mktemp("zoned")):
        simulated(bump_problem(cells=8, sigma=1e-2, sensors=60, coefficient=coefficient))
        data = np.genfromtxt("u.csv", delimiter=",", names=True)
        data["u"][17] += 1
        write_table("u.csv", **{name: data[name] for name in data.dtype.names})
        assert "tgss report out" in invert()
        command("report", "out")
    return folder / "out"


def test_a_browser_shows_it_offline_on_a_phone_and_a_desktop(zoned):
    if not (browser := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    shutil.copy(zoned / "report.html", ".")
    Path("frames.html").write_text(FRAMES)
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage"]
    flags += ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += ["--allow-file-access-from-files", f"--user-data-dir={Path.cwd() / 'profile'}"]
    words = [browser, *flags, "--dump-dom", Path("frames.html").resolve().as_uri()]
    shown = subprocess.run(words, capture_output=True, text=True, timeout=120, check=True).stdout
    phone, desktop = json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown, re.S)[1]))
    assert (phone["columns"], desktop["columns"]) == (1, 2)
    zone = summary(zoned)["unknowns"]["c"]["zones"][MARKUP]
    for page in (phone, desktop):
        assert page["overflow"] == 0 and len(page["loaded"]) > 5 and all(page["loaded"])
        assert all(link.startswith(("#", "data:")) for link in page["links"])
        assert page["text"].startswith("The run converged, but read its notes")
        row = re.search(rf"c in {re.escape(MARKUP)}\s+(\S+)\s+(\S+) to (\S+)", page["text"])
        expected = [zone[key] for key in ("value", "low", "high")]
        assert list(map(float, row.groups())) == pytest.approx(expected, rel=1e-3)
        assert "1 as outliers" in page["text"] and "tgss invert p.toml" in page["text"]


def test_an_outlier_is_ringed_and_a_good_run_has_no_stamp(zoned):
    (readings,) = Stored(zoned).readings(1)
    assert np.flatnonzero(readings.outlier).tolist() == [17]
    assert red_share(zoned / "fit.png") > 0 == red_share(zoned / "c.png")


@pytest.mark.parametrize("prior", ["smooth", "none"])
def test_a_failed_run_says_so_on_the_page_and_on_each_picture(prior):
    simulated(tables := bump_problem(dimension=1, sensors=40))
    tables["coefficient"]["prior"] = prior
    write_problem(**tables)
    invert("--max-iterations", 1, status=3)
    write_report(Path("out"))
    page = Path("out/report.html").read_text()
    assert "<h1>The run is not finished" in page and "--resume" in page
    assert ("gives it no interval" in page) == (prior == "none")
    assert min(map(red_share, Path("out").glob("*.png"))) > 0.03


@pytest.mark.parametrize("reason", StopReason)
def test_the_verdict_agrees_with_the_exit_status(reason):
    verdict = verdict_of({"stop_reason": reason.value, "experiments": [], "notes": []})
    assert (verdict.level == "failed") == bool(verdict.warning) == bool(exit_status([reason]))
    assert verdict.steps and "tgss" not in "".join(verdict.steps)  # a program has no problem file


@pytest.mark.parametrize("reason", StopReason)
def test_unreliable_intervals_are_in_every_headline(reason):
    found = {"stop_reason": reason.value, "experiments": [], "notes": [], "intervals": "unreliable"}
    verdict = verdict_of(found)
    assert verdict.level == ("failed" if exit_status([reason]) else "caution")
    assert "intervals are unreliable: do not quote them" in verdict.headline


def test_unreliable_intervals_are_marked_wherever_they_stand():
    tables = bump_problem(cells=8, unknown={"power": {"initial": 10, "sd": 0.1}})
    tables["experiment"][0]["source"] = "power"
    simulated(tables)
    notes = ("experiments 1, 2 and 5: a remark.", f"The intervals are unreliable: {MARKUP}")
    result = tgss_fem.invert(*tgss_fem.load_problem("p.toml"))
    result = replace(result, intervals="unreliable", notes=notes)
    said = described(result)
    assert said[-2:] == [f"Note: {note}" for note in notes[::-1]] and "do not quote" in said[-3]
    assert re.search(r"power = .*\(unreliable 95 % credible interval: ", "\n".join(said))

    tgss_fem.save_result(result, "out", report=True)
    assert (summary()["intervals"], summary()["format"]) == ("unreliable", 1)
    page = re.sub(r'src="data:.*?"', "", Path("out/report.html").read_text())
    assert 'id="verdict" class="caution"' in page and "<h1>The intervals are unreliable" in page
    assert html.unescape(re.search("<li>(.*)</li>", page)[1]) == notes[1] and MARKUP not in page
    marked = page.lower().count("unreliable 95 % credible interval")
    assert page.count("95 % credible interval") == marked >= 5
    assert "(unreliable)" in page and not re.search("clearly|probably", page, re.I)

    earlier = {key: value for key, value in summary().items() if key != "intervals"}
    Path("out/summary.json").write_text(json.dumps(earlier | {"notes": []}))
    write_report(Path("out"))
    page = Path("out/report.html").read_text()
    assert "c is clearly" in page and "unreliable" not in page.partition("<main>")[2]


def test_an_equation_of_ones_own_gets_a_picture_for_each_component():
    """−u″ + ku = (1, 2) with insulated ends has u = (1, 2) / k."""
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    space, k = fem.functionspace(line, ("Lagrange", 1, (2,))), fem.Constant(line, 3.0)
    u, v = fem.Function(space), ufl.TestFunction(space)
    weak = ufl.inner(u.dx(0), v.dx(0)) + ufl.inner(k * u - ufl.as_vector([1, 2]), v)
    data = Measurements([[0.2], [0.5], [0.9]], [[0.24, 0.5], [0.25, 0.51], [0.26, 0.49]])
    problem = FormProblem(u, {"k": k}, [FormExperiment(weak * ufl.dx, data, 0.01)])
    tgss_fem.save_result(tgss_fem.invert(problem), "out", report=True)
    means = [each.measured.mean() for each in Stored(Path("out")).readings(1)]
    assert means == pytest.approx([0.25, 0.5])
    page = Path("out/report.html").read_text()
    assert float(re.search(r"<th>k</th><td>(.*?)<", page)[1]) == pytest.approx(4, rel=0.01)
    assert all(f'alt="{title}"' in page for title in ("State u[1]", "Measured, component 1"))
    assert "A Python program made this result" in page


def test_the_aquifer_has_its_title_units_river_and_wells():
    command("example", "aquifer")
    invert(problem="aquifer/problem.toml")
    write_report(Path("out"))
    text = re.sub(r"<.*?>", " ", Path("out/report.html").read_text().partition("<main>")[2])
    assert re.match(
        r"Drawdown from a new well .* probability drawdown 0\.\d+ m 0\.\d+ to 0\.\d+ m "
        r"\d+ % that it exceeds 0\.2 m The model explains the data",
        " ".join(text.split()),
    )
    stored = Stored(Path("out"))
    assert stored.summary["length_unit"] == stored.summary["experiments"][0]["unit"] == "m"
    groups = by_kind(stored.marks, stored.tags)
    assert {"river (fixed value)", "well (point source)"} < set(groups)
    assert groups["new-well (scenario)"][1][0].points == [[414400, 5804300, 0]]
    assert groups["drawdown (quantity)"][1][0].points == [[413500, 5803600, 0]]
    pixels = np.asarray(Image.open("out/c.png"))
    for colour, _ in groups.values():
        assert np.all(pixels == ImageColor.getrgb(colour), axis=2).sum() > 100


def test_data_have_the_unit_of_the_state_only_without_a_gain():
    tables = bump_problem(dimension=1, sensors=20, model={"state_unit": "K"})
    tables["experiment"].append(tables["experiment"][0] | {"gain": 2, "data": "volts.csv"})
    simulated(tables)
    invert()
    assert [each.get("unit") for each in summary()["experiments"]] == ["K", None]
    problem, settings = tgss_fem.load_problem("p.toml")
    with pytest.raises(tgss_fem.InputError, match="length_unit is 1; give a text"):
        tgss_fem.invert(replace(problem, length_unit=1), settings)


def test_notes_on_how_a_file_was_read_leave_the_verdict_alone():
    simulated(bump_problem(dimension=1, sensors=40, sigma=2e-3))
    data = np.genfromtxt("u.csv", delimiter=",", names=True)
    write_table("u.csv", x=data["x"], y=np.arange(40), u=data["u"])
    invert()
    note = next(each for each in summary()["notes"] if "is ignored" in each)
    write_report(Path("out"))
    top, rest = Path("out/report.html").read_text().split("How the files were read")
    assert 'id="verdict" class="good"' in top and "u.csv: " not in top
    assert note.startswith("u.csv: ") and note in html.unescape(rest)
    assert verdict_of(summary() | {"notes": [note, "A doubt."]}).level == "caution"


@pytest.mark.parametrize(("excess", "level"), [(1.7, "caution"), (10, "failed")])
def test_only_a_large_excess_in_one_experiment_of_many_fails_the_run(excess, level):
    tables = bump_problem(dimension=1, sensors=100, sigma=2e-3)
    (first,) = tables["experiment"]
    tables["experiment"] = [first | {"source": 10 + i, "data": f"u{i}.csv"} for i in range(6)]
    simulated(tables)
    tables["experiment"][2]["sigma"] /= excess
    write_problem(**tables)
    invert(status=3 * (level == "failed"))
    verdict = verdict_of(summary())
    assert (verdict.level, bool(verdict.warning)) == (level, level == "failed")


@pytest.mark.parametrize("folder", ["format-1/adaptive", "format-2/adaptive"])
def test_a_folder_of_an_earlier_release_is_drawn(folder):
    write_report(Path(shutil.copytree(ROOT / "tests/fixtures" / folder, "out")))
    assert 'alt="c: estimate' in Path("out/report.html").read_text()


def test_only_very_large_numbers_get_an_exponent():
    assert with_ends(20283.0, 15981.0, 2.572e9) == ("20280", "15980", "2.572e+09")


def test_a_folder_without_a_result_is_refused():
    assert "has no summary.json" in command("report", ".", status=2)
