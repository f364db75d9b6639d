import pickle
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError
from support import ROOT

from tgss_fem.errors import InputError
from tgss_fem.formulas import Formula
from tgss_fem.io.problem import schema as problem_schema
from tgss_fem.io.problem.reading import FieldFile, read_problem_file
from tgss_fem.iteration.settings import Settings

BOX = "[mesh]\nbox = [[0, 0], [2, 1]]\ncells = [8, 4]\n"
EXPERIMENT = '[[experiment]]\nsource = 1\ndata = "u.csv"\n'
MINIMAL = BOX + EXPERIMENT
BOUNDARY = MINIMAL + "[[experiment.boundary]]\n"
DOCS = ROOT / "docs"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("problem")
    (folder / "sub").mkdir()
    for name in ("u.csv", "plate.msh", "k.vtu", "probes.csv", "image.tif", "sub/wärme.csv"):
        (folder / name).touch()

    def read(text, simulate=False, encoding="utf-8"):
        (folder / "problem.toml").write_bytes(text.encode(encoding))
        return read_problem_file(folder / "problem.toml", simulate)

    return read


def fault_of(read, text, **options):
    with pytest.raises(InputError) as fault:
        read(text, **options)
    assert "problem.toml" in str(fault.value)
    return str(fault.value)


def test_defaults(read):
    problem = read(MINIMAL)
    assert (problem.mesh.box, problem.mesh.cells) == (((0, 0), (2, 1)), (8, 4))
    assert (problem.model.diffusion, problem.model.ambient, problem.simulate.refine) == (1, 0, 1)
    assert Settings(**problem.solver.settings()) == Settings()
    (experiment,) = problem.experiment
    assert type(experiment.source) is float
    assert experiment.data.file == problem.path.parent / "u.csv"
    assert (experiment.sigma, experiment.boundary) == (None, [])


def test_the_documented_example_is_read_frozen_and_picklable(read):
    example = re.search(r"```toml\n(.*?)```", (DOCS / "problem-file.md").read_text("utf-8"), re.S)
    problem = read(example[1])
    assert problem.model.diffusion == FieldFile(file=problem.path.parent / "k.vtu", field="k")
    assert problem.experiment[0].boundary[0].tag == "inlet"
    assert problem.experiment[1].boundary[0].where == Formula("near(x, 0)", condition=True)
    assert pickle.loads(pickle.dumps(problem)) == problem
    with pytest.raises(ValidationError, match="frozen"):
        problem.mesh.refine = 2


def test_every_key_is_documented():
    pages = "".join(
        (DOCS / n).read_text("utf-8")
        for n in ("problem-file.md", "measurements.md", "forecasts.md")
    )
    tables = set(problem_schema.Table.__subclasses__()) - {problem_schema.ProblemTables}
    assert [key for table in tables for key in table.model_fields if f"`{key}`" not in pages] == []


def test_single_brackets_and_bare_1d_boxes_are_accepted(read):
    problem = read(
        '[mesh]\nbox = [0, 70]\ncells = 280\n[experiment]\ndata = "u.csv"\n'
        '[experiment.boundary]\nwhere = "x < 1e-9"\nflux = 7'
    )
    assert (problem.mesh.box, problem.mesh.cells) == (((0,), (70,)), (280,))
    assert problem.experiment[0].boundary[0].flux == 7


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_line_ends_and_windows_paths(read, encoding, line_end):
    text = MINIMAL.replace('"u.csv"', r"'sub\wärme.csv'  # °C").replace("\n", line_end)
    problem = read(text, encoding=encoding)
    assert problem.experiment[0].data.file == problem.path.parent / "sub" / "wärme.csv"


def test_all_faults_come_together_in_the_order_of_the_file(read):
    message = fault_of(
        read,
        '[mesh]\nfile = "plat.msh"\n[model]\ndifusion = 2\n[coefficient]\nlower = 2\nupper = 1\n'
        + EXPERIMENT * 2
        + '[[experiment.boundary]]\nflux = true\n[solver]\nmethod = "tgss_dbts"\neta = 0.9',
    )
    assert [line.split(":")[0].strip() for line in message.splitlines()[1:]] == [
        "mesh.file",
        "model.difusion",
        "coefficient.lower",
        "experiment[2].boundary[1].flux",
        "experiment[2].boundary[1]",
        "solver.method",
        "solver.tau",
    ]
    for meant in ("plate.msh", "diffusion", "tgss-dbts"):
        assert f'did you mean "{meant}"' in message


def with_data(keys):
    return MINIMAL.replace('"u.csv"', f'{{ file = "u.csv", {keys} }}')


FAULTS = [
    (EXPERIMENT, "mesh: is missing"),
    (BOX, "experiment: is missing"),
    ("experiment = []\n" + BOX, "give at least one"),
    ('mesh = "plate.msh"\n' + EXPERIMENT, "under [mesh]"),
    (MINIMAL.replace("[mesh]", "[Mesh]"), 'did you mean "mesh"'),
    (MINIMAL.replace("source", "sorce"), 'did you mean "source"'),
    (MINIMAL + "ambient = 20", "experiment[1].ambient: does not belong here; move it under [mod"),
    (MINIMAL + 'field = "u"', "inside an experiment's data"),
    (MINIMAL + "[model]\nconductivity = 2", 'did you mean "diffusion"'),
    (BOX + 'file = "plate.msh"\n' + EXPERIMENT, "has file and box"),
    (MINIMAL.replace("cells = [8, 4]", ""), "mesh.cells: is missing"),
    (MINIMAL.replace("[8, 4]", "[8]"), "2-D box"),
    (MINIMAL.replace("[8, 4]", "[8, 0]"), "mesh.cells: [8, 0]"),
    (MINIMAL.replace("[8, 4]", "[100000, 100000]"), "limit of 2,000,000,000"),
    (BOX + "refine = 20\n" + EXPERIMENT, "after 20 refinement(s)"),
    (BOX + "parallel = 1\n" + EXPERIMENT, "true or false"),
    (MINIMAL.replace("[2, 1]", "[0, 1]"), "lowest corner"),
    (MINIMAL + "[model]\ndiffusion = 0", "model.diffusion: 0 is not valid; give a finite number >"),
    (MINIMAL + '[model]\ndiffusion = "-1"', "> 0"),
    (MINIMAL + "[model]\nambient = nan", "model.ambient: nan"),
    (MINIMAL + "[model]\nambient = true", "model.ambient: true"),
    (MINIMAL + '[model]\ndiffusion = { file = "no.vtu" }', "model.diffusion.file"),
    (MINIMAL + '[model]\ndiffusion = { fil = "k.vtu" }', 'did you mean "file"'),
    (MINIMAL + "[coefficient]\nlower = 0\ninitial = -1", "coefficient.initial: -1 is outside"),
    (MINIMAL + '[coefficient]\ntruth = "coss(x)"', 'coefficient.truth: the formula "coss(x)"'),
    (MINIMAL + "sigma = -1", "experiment[1].sigma: -1"),
    (MINIMAL + 'sigma = "0.1"', "without quotes"),
    (MINIMAL + "sensors = 5\npixels = [2, 2]", "has sensors and pixels"),
    (MINIMAL.replace('data = "u.csv"', ""), "experiment[1].data: is missing"),
    (MINIMAL.replace("u.csv", "sub"), "is a folder"),
    (MINIMAL.replace("u.csv", "u" * 5000), "there is no file"),
    (with_data('outside = "dorp"'), 'did you mean "drop"'),
    (with_data('encoding = "ansi-ish"'), "name of an encoding"),
    (with_data('origin = "lower"'), "add extent"),
    (with_data("scale = 0"), "data.scale: 0"),
    (MINIMAL.replace("source = 1", ""), "nothing drives it"),
    (BOUNDARY.replace("source = 1", "") + 'where = "x < 1"\ntransfer = 1', "nothing drives it"),
    (BOUNDARY.replace("source = 1", "") + 'where = "x < 1"\nvalue = 0.0', "nothing drives it"),
    (BOUNDARY + 'where = "x"\nflux = 1', "not a condition"),
    (BOUNDARY + "tag = 1\nflux = 1", "a box has no tags"),
    (BOUNDARY + 'where = "x < 1"\nflux = 1\nvalue = 2', "has flux and value"),
    (BOUNDARY + 'where = "x < 1"\ntransfer = -1', "boundary[1].transfer: -1"),
    (MINIMAL + "[solver]\nmax_iterations = true", "solver.max_iterations: true"),
    (MINIMAL + "[solver]\npetsc_options = { ksp_type = [] }", "petsc_options.ksp_type"),
    (MINIMAL.replace("u.csv", r"C:\Users\u.csv"), "write the path with /"),
    (MINIMAL.replace("u.csv", r"sub\temp.csv"), "write the path with /"),
    (MINIMAL.replace('"u.csv"', "“u.csv”"), "typographic quotes"),
    (MINIMAL.replace('"u.csv"', "u.csv"), "in quotes"),
    (MINIMAL + "sigma = 0,5", "decimals with a point"),
    (MINIMAL + "source = 2", "line 7"),
    ("a = " + "[" * 5000, "nested too deep"),
]


@pytest.mark.parametrize(("text", "words"), FAULTS, ids=[words for _, words in FAULTS])
def test_one_slip_is_one_fault_with_its_remedy(read, text, words):
    message = fault_of(read, text)
    assert words in message
    assert " faults\n" not in message


def test_simulate_needs_a_truth_but_no_data(read):
    text = MINIMAL.replace("u.csv", "new.csv") + 'sensors = "probes.csv"\nsigma = 0\n'
    assert "coefficient.truth: is missing" in fault_of(read, text, simulate=True)
    problem = read(text + "[coefficient]\ntruth = 2", simulate=True)
    assert problem.experiment[0].sensors == problem.path.parent / "probes.csv"
    assert problem.experiment[0].sigma == 0


def test_a_missing_problem_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml: cannot be read"):
        read_problem_file(tmp_path / "absent.toml")


def test_a_flood_of_faults_is_cut_short(read):
    message = fault_of(read, MINIMAL + "".join(f"key{i} = 1\n" for i in range(80)))
    assert message.endswith("and 30 more")


PLACES = {
    "": problem_schema.ProblemTables,
    "mesh.": problem_schema.MeshTable,
    "model.": problem_schema.ModelTable,
    "coefficient.": problem_schema.CoefficientTable,
    "experiment.": problem_schema.Experiment,
    "experiment.data.": problem_schema.DataFile,
    "experiment.boundary.": problem_schema.Boundary,
    "solver.": problem_schema.SolverTable,
}
KEYS = [place + key for place, table in PLACES.items() for key in table.model_fields]
ODD_VALUES = ["true", "-1", "inf", "9" * 400, '""', '"x"', '"\\u0000"', "2020-01-01", "[]", "{}"]
ODD_VALUES += ["[1, 2]", "[[1], []]", "[{}]", "{ file = 1 }", "{ a = { b = 1 } }"]


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.dictionaries(st.sampled_from(KEYS), st.sampled_from(ODD_VALUES), max_size=5))
def test_odd_values_give_a_message_and_no_other_exception(read, entries):
    text = "".join(f"{key} = {value}\n" for key, value in entries.items())
    assert len(fault_of(read, text)) < 3000
