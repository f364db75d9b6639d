"""Tables as other programs write them, the choice of their columns, and their times."""

import bz2
import datetime
import gzip
import io
import lzma
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import pyvista
import scipy.io
from measuring import EXTENT, IMAGE, PIXELS, assert_holds, fault_of, lines, read, written
from support import in_empty_folder  # noqa: F401

from tgss_fem.io.measurements import read_points
from tgss_fem.io.measurements.options import misplaced_keys

TABLE = np.array([[500234.26, 0.5, 30.125], [1.5, 2.5, 31.7], [3.5, 1.0, 32.4], [2.0, 1.5, 31.2]])
X, Y, T = TABLE.T
CSV, SPACED = "x,y,T\n" + lines(TABLE), lines(TABLE, "   ")
NUMBERED = [[number, *row] for number, row in zip((44, 2, 3, 7), TABLE.tolist(), strict=True)]


def workbook(*merged, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
        for area in merged:
            sheet.merge_cells(area)
    return written(book.save)


def profile(rows):
    fields = zip(("x", "y", "temperature"), rows.T, strict=True)
    return f"((wall point {len(rows)})\n" + "".join(f"({n}\n{lines(zip(v))})\n" for n, v in fields)


EXPORTS = {
    **{packer.__name__: packer.compress(CSV.encode()) for packer in (gzip, bz2, lzma)},
    "workbook": workbook(About=[["Heads"]], Wells=[["Survey"], [], ["No", *"xyT"], *NUMBERED]),
    "COMSOL": "% Model: a.mph\n% x        y        T (degC) @ t=900, k=2\n" + SPACED,
    "COMSOL, crowded": "% X Y comp1.T (degC) @ t=900\n" + SPACED,
    "COMSOL, described": "% x        y        Temperature at the top (K)\n" + SPACED,
    "COMSOL, by section": "% Nodes: 4\n% Coordinates\n"
    + lines(TABLE[:, :2], " ")
    + "% Elements (triangles)\n1 2 3\n% Data (T (K))\n"
    + lines(zip(T)),
    "Fluent": "nodenumber,  x-coordinate,  y-coordinate,  temperature\n" + lines(NUMBERED, ",  "),
    "Fluent, spaces": "cellnumber x-coordinate y-coordinate temperature\n" + lines(NUMBERED, " "),
    "Fluent, profile": profile(TABLE[:1]) + ")\n" + profile(TABLE[1:]) + ")\n",
    "CFD-Post": "[Name]\nPlane 1\n\n[Data]\nX [ m ], Y [ m ], T [ K ]\n" + lines(TABLE, ", "),
    "Tecplot": 'TITLE = "a"\nVARIABLES = "X", "Y", "T (K)"\nZONE I=2, J=2, F=POINT\n' + SPACED,
    "Tecplot, bare": "# by hand\nvariables = x y T\n" + SPACED,
    "Tecplot, blocks": 'VARIABLES = "X"\n"Y"\n"T"\nZONE T="I=9"\n Nodes=4, Elements=1, '
    "ZONETYPE=FEQuadrilateral\n DATAPACKING=BLOCK\n DT=(DOUBLE DOUBLE DOUBLE)\n"
    + lines(TABLE.T.reshape(2, 6), " ")
    + "1 2 3 4\n",
    "Tecplot, zones": "VARIABLES=X,Y,T\n" + "".join(f"ZONE I=1\n{lines([r])}" for r in TABLE),
    "Tecplot, auxiliary": 'DATASETAUXDATA K="5"\nVARIABLES=X,Y,T\nVARAUXDATA 3 F="BLOCK"\n'
    'ZONE I=4 AUXDATA N = "7"\nAUXDATA Common.I="a \\"zone\\" J=2"\n' + SPACED,
    "Tecplot, drawings": 'VARIABLES=X,Y,T\nTEXT X=1, Y=2,\n F=HELV, T="zone I=7"\n'
    "GEOMETRY T=LINE, F=BLOCK\n1\n2\n0 1\n0 1\nZONE I=1\n"
    + lines(TABLE[:1])
    + 'CUSTOMLABELS "a",\n"b"\ngeometry T=CIRCLE\n0.5\nTEXT T="b" ZONE I=3\n'
    + lines(TABLE[1:])
    + "GEOMETRY T=RECTANGLE 1 2\n",
    "savetxt with an index": written(np.savetxt, NUMBERED, header="id, x, y, T"),
    "numbered wells": "Well,Easting,Northing,Head (m)\n" + lines(NUMBERED),
    "N before E": "N,E,head\n" + lines(np.c_[Y, X, T]),
    "declared gap": "# missing_value = -1\n" + CSV + "9,9,-1\n",
    "COMSOL, csv": "% Length unit,mm\n% X,Y,T (K) @ t=0, k=2\n" + lines(TABLE),
    "Tecplot, one line": 'TITLE="a" VARIABLES="X" "Y" "T" ZONE I=4\n' + SPACED + 'TEXT T="a"\n',
    "repeated coordinates": "x,y,T,x,y\n" + lines(np.c_[TABLE, X, Y]),
    "pixels by their unit": "x_px,y_px,x_mm,y_mm,T\n" + lines(np.c_[X / 7, Y / 7, TABLE]),
    "lengths and pixels": "X,Y,T,x,y\n" + lines(np.c_[TABLE, range(4), range(4)]),
    "mat, lengths and pixels": written(
        scipy.io.savemat, {"X": X, "Y": Y, "T": T, "x": np.arange(4), "y": np.arange(4)}
    ),
    "UTM": "UTM_E,UTM_N,head\n" + lines(TABLE),
    "local and map": "x,y,T,Easting,Northing\n" + lines([*row, 5e5, 6e6] for row in TABLE),
    "units in cells": "x;y;T\n" + "".join(f"{x} m;{y} m;{t} °C\n" for x, y, t in TABLE),
    "units between spaces": "x y T\n" + "".join(f"{x} m {y} m {t} °C\n" for x, y, t in TABLE),
    "a column of units": "x y T unit\n" + lines(([*row, "°C"] for row in TABLE), " "),
    "npz": written(np.savez, x=X, y=Y, T=T),
    "npz of points": written(np.savez, points=TABLE[:, :2], values=T),
    "records": written(np.save, np.rec.fromarrays(TABLE.T, names="x,y,T")),
    "mat": written(scipy.io.savemat, {"x": X, "y": Y, "T": T}),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_give_their_numbers(name):
    assert_holds(read(EXPORTS[name]), TABLE)


def test_sensor_positions_come_from_the_same_formats():
    for name in ("gzip", "workbook", "Tecplot"):
        Path("sensors").write_bytes(c.encode() if isinstance(c := EXPORTS[name], str) else c)
        np.testing.assert_array_equal(read_points("sensors", (0, 1)).points[:, :2], TABLE[:, :2])


def test_an_array_with_named_columns_is_a_table():
    assert "columns = […]" in fault_of(written(np.save, TABLE))
    assert_holds(read(written(np.save, TABLE), columns=["x", "y", "u"]), TABLE)


def test_a_fluent_plot_places_values_on_a_line_only():
    content = '(title "T")\n(labels "Position" "T")\n\n((xy/key/label "axis")\n0\t5\n1\t6\n)\n'
    assert read(content, axes=(0,)).values.tolist() == [5, 6]
    assert "one coordinate" in fault_of(content)


def test_tecplot_repeats_values():
    samples = read("VARIABLES=X,Y,T\nZONE I=2, F=BLOCK\n1 2 2*0.5 7 8\n")
    assert_holds(samples, [[1, 0.5, 7], [2, 0.5, 8]])


def test_sheets():
    content = workbook(Wells=["xyT", *TABLE, [9, 9, "#N/A"]], Image=IMAGE)
    assert '"Wells", "Image"' in fault_of(content)
    assert 'did you mean "Wells"' in fault_of(content, sheet="wels")
    samples = read(content, sheet="Wells", decimal=",")
    assert_holds(samples, TABLE)
    assert (samples.missing, samples.place(0)) == (1, "row 2")
    assert_holds(read(content, sheet="Image", extent=EXTENT), PIXELS)
    assert "remove sheet" in fault_of(CSV, sheet="Wells")
    assert '"#DIV/0!"' in fault_of(workbook(A=["xyT", [1, 2, 3], [2, 2, "#DIV/0!"]]))


def log(header, stamp, order=range(3)):
    """The sensors at three times, 3 warmer each time."""
    rows = ([stamp(k, i), x, y, t + 3 * k] for k in order for i, (x, y, t) in enumerate(TABLE))
    return workbook(Log=[[*header], *rows]) if header == "txyT" else header + "\n" + lines(rows)


LOGS = {
    "clock": log("Time,x,y,T", lambda k, i: f"10:{k}0:00"),
    "seconds": log("Time (s),x,y,T", lambda k, i: 50 * k),
    "newest first": log("when,x,y,T", lambda k, i: f"2024-01-0{k + 1}", order=[2, 1, 0]),
    "scanned": log("Time,x,y,T", lambda k, i: f"10:{k}0:0{i}"),
    "workbook": log("txyT", lambda k, i: datetime.datetime(2024, 1, k + 1)),
    "times given once": log("Time,x,y,T", lambda k, i: "" if i else f"10:{k}0"),
    "merged times": workbook(
        *("A2:A5", "A6:A9", "A10:A13"),
        Log=[["Time", *"xyT"], *([k, x, y, t + 3 * k] for k in range(3) for x, y, t in TABLE)],
    ),
    "merged places and headings": workbook(
        *("A1:A2", "B1:C1", "D1:D2"),
        *(f"{column}{top}:{column}{top + 2}" for column in "BC" for top in (3, 6, 9, 12)),
        Log=[
            ["Time", "Place", None, "T"],
            [None, "x", "y"],
            *([k, x, y, t + 3 * k] for x, y, t in TABLE for k in range(3)),
        ],
    ),
    "COMSOL": "% x  y  T (K) @ t=0  T (K) @ t=50  T (K) @ t=100\n"
    + lines(np.c_[TABLE, T + 3, T + 6], "  "),
    "Tecplot": "VARIABLES=X,Y,T\n"
    + "".join(f"ZONE I=4, SOLUTIONTIME={k}\n" + lines(np.c_[X, Y, T + 3 * k]) for k in range(3)),
}


@pytest.mark.parametrize("name", LOGS)
def test_the_user_picks_a_time_or_the_mean(name):
    message = fault_of(LOGS[name])
    assert "each point occurs 3 times" in message or "3 frames" in message
    for frame, change in ((1, 0), (2, 3), ("last", 6), ("mean", 3)):
        assert_holds(read(LOGS[name], frame=frame), np.c_[X, Y, T + change])


def test_rows_above_the_first_time_are_in_no_frame():
    centred = log("Time,x,y,T", lambda k, i: f"10:{k}0" if i == 1 else "")
    assert "row 2: the time is missing" in fault_of(centred, frame=2)


def test_a_merged_value_is_one_measurement():
    rows = [["x", "y", "T", "note"], [None, None, "K"], [1, 2, 3, "a"], [1, 2, 3, "b"], [4, 5, 6]]
    content = workbook("A1:A2", "B1:B2", "A3:A4", "B3:B4", "C3:C4", A=rows)
    assert_holds(read(content), [[1, 2, 3], [4, 5, 6]])


def with_results(rows, results, is_due=True):
    """A workbook whose formulas were saved with these results in turn; None stands for none."""
    source, target = zipfile.ZipFile(io.BytesIO(workbook(A=rows))), io.BytesIO()
    remaining = iter(results)

    def cell(match):
        result = next(remaining)
        kind = ' t="str"' * (result == "")
        return f"{match[1]}{kind}>{match[2]}<v>{'' if result is None else result}</v></c>"

    with zipfile.ZipFile(target, "w") as archive:
        for name in source.namelist():
            xml = re.sub(r'(<c r="\w+")>(<f>.*?</f>).*?</c>', cell, source.read(name).decode())
            archive.writestr(name, xml if is_due else xml.replace('fullCalcOnLoad="1"', ""))
    return target.getvalue()


FORMULAS = [["x", "y", "raw", "T"], [0, 0, 8, "=C2-7"], [1, 0, 7, "=C3-7"]]


@pytest.mark.parametrize(("results", "row"), [([0, 0], 2), ([None, None], 2), ([1, None], 3)])
def test_a_formula_without_a_result_is_refused_where_it_is_used(results, row):
    content = with_results(FORMULAS, results)
    assert f"row {row}, column 4: its formula has not" in fault_of(content, field="T")
    assert read(content, field="raw").values.tolist() == [8, 7]
    matrix = with_results([["=1+2", "=2+2"]], results)
    assert f"row 1, column {row - 1}: its formula" in fault_of(matrix, extent=EXTENT, sheet="A")


def test_results_that_are_zero_or_empty_are_results():
    assert read(with_results(FORMULAS, [0, 0], is_due=False), field="T").values.tolist() == [0, 0]
    assert read(with_results(FORMULAS, [1, ""]), field="T").missing == 1
    samples = read(with_results(FORMULAS, [1, 0]), field="T")
    assert samples.values.tolist() == [1, 0] and "row 3 is saved as 0" in samples.notes[1]
    assert_holds(read(with_results(["xyT", *TABLE, ["Total", None, "=SUM(C2:C5)"]], [0])), TABLE)


def test_times_by_name_or_all_of_them():
    for name, frame in (("clock", datetime.time(10, 10)), ("seconds", "5e1"), ("COMSOL", 50.0)):
        assert_holds(read(LOGS[name], frame=frame), np.c_[X, Y, T + 3])
    assert_holds(read(LOGS["COMSOL"], field="T (K) @ t=0"), TABLE)
    assert "its name in quotes" in fault_of(LOGS["seconds"], frame=50)
    assert len(read(LOGS["clock"], frame="all").values) == 12


def test_repeated_measurements_are_all_fitted_and_their_mean_has_a_smaller_sigma():
    content = "x,y,u,s\n0,0,1,3\n1,0,5,1\n0,0,2,4\n0,0,,\n"
    samples = read(content, sigma="s")
    assert samples.values.tolist() == [1, 5, 2] and "up to 3 times" in samples.notes[0]
    mean = read(content, sigma="s", frame="mean")
    assert (mean.values.tolist(), mean.sigma.tolist()) == ([1.5, 5], [2.5, 1])
    survey = "time,x,y,u\n" + lines([f"10:0{i}", i % 5, 0, i] for i in range(6))
    assert len(read(survey).values) == 6


def test_overloads_are_missing_and_other_markers_are_pointed_out():
    samples = read(CSV + "9,9,+9.900000E+37\n")
    assert samples.missing == 1 and "9.9e+37" in samples.notes[0]
    assert read("x,y,n_e\n0,0,1e28\n1,0,3e30\n").missing == 0
    assert "missing = -9999" in read(CSV + "9,9,-9999\n").notes[0]
    assert not read("x,y,p\n0,0,-9999\n1,0,-9000\n2,0,0\n").notes


FLAGS = [
    ("sigma", "0.004", "-1"),
    ("Sigma", "0.004", "−1.000"),
    ("isValid", "1", "0"),
    ("T_valid", "True", "False"),
    ("CHC", "2", "-3"),
    ("rejected", "no", "yes"),
    ("Status", "OK", "Invalid"),
]


@pytest.mark.parametrize(("name", "good", "bad"), FLAGS)
def test_rows_that_are_marked_invalid_are_left_out(name, good, bad):
    rows = [[0, 0, 0, bad], *([*row, good] for row in TABLE), [0, 0, 0, bad], ["", "", 0, bad]]
    samples = read(f"x,y,T,{name}\n" + lines(rows))
    assert_holds(samples, TABLE)
    assert samples.missing == 3
    assert samples.notes[1:] == [f'3 points where "{name}" is "{bad}" are left out as invalid']


def test_a_lost_point_needs_no_sigma():
    content = "x,y,T,sigma\n1,2,3,0.5\n0,0,0,-1\n"
    assert read(content, sigma="sigma").sigma.tolist() == [0.5]
    assert read(content, field="sigma").values.tolist() == [0.5, -1]
    assert "marks every point" in fault_of(content.replace("0.5", "-1"))


def test_arrays_are_flagged_as_rows_are():
    valid = np.array([True, False, True, True])
    cloud = pyvista.PolyData(np.c_[X, Y, 0 * X]).cast_to_unstructured_grid()
    cloud.point_data.update({"T": T, "valid": valid * 1})
    cloud.save("u.vtu")
    assert_holds(read(Path("u.vtu").read_bytes(), "u.vtu"), TABLE[valid])
    for content in (
        written(np.savez, x=X, y=Y, T=T, valid=valid),
        written(np.save, np.rec.fromarrays([X, Y, T, ~valid], names="x,y,T,bad")),
        written(scipy.io.savemat, {"x": X, "y": Y, "T": T, "valid": valid}),
        written(scipy.io.savemat, {"x": X, "y": Y, "T": T, "sigma": np.where(valid, 0.1, -1)}),
    ):
        assert_holds(read(content), TABLE[valid])
    stack = written(np.savez, T=[IMAGE - 1, IMAGE], valid=IMAGE > 21)
    assert_holds(read(stack, extent=EXTENT, frame=2), PIXELS[PIXELS[:, 2] > 21])


@pytest.mark.parametrize(
    ("name", "cells", "is_doubted"),
    [
        ("flag", [0, 1, 0, 0], True),
        ("rejected", [0, 1, 7, 0], True),
        ("p_status", ["ok", "bad", "ok", "ok"], True),
        ("flag", [1, 1, 1, 1], False),
        ("quality", [0.9, 0, 0.5, 1], False),
        ("sigma", [-1, -2.5, 3, 0], False),
    ],
)
def test_a_column_that_may_mean_something_else_drops_no_row(name, cells, is_doubted):
    samples = read(f"x,y,T,{name}\n" + lines(zip(X, Y, T, cells, strict=True)), field="T")
    assert_holds(samples, TABLE)
    assert ["is ignored" in note for note in samples.notes] == [True] * is_doubted


def test_rival_coordinates_are_named_or_asked_for():
    for name in ("lengths and pixels", "mat, lengths and pixels"):
        assert 'positions are taken from "X", "Y"' in read(EXPORTS[name]).notes
    table = "x,y,X,Y,T\n" + lines(np.c_[X + 0.25, Y, TABLE])
    for content in (table, written(np.savez, x=X + 0.25, y=Y, X=X, Y=Y, T=T)):
        message = fault_of(content)
        assert '"x", "X" both look like x' in message and "coordinates = […]" in message
        assert_holds(read(content, coordinates=["X", "Y"]), TABLE)
        assert_holds(read(content, coordinates=["x", "y"]), TABLE + np.array([0.25, 0, 0]))
        for wrong in (["X"], ["X", "X"], ["X", "T"]):
            assert "for each of x, y" in fault_of(content, coordinates=wrong, field="T")
    content = "x,y,a,b,T\n" + lines(np.c_[Y, Y, TABLE])
    assert_holds(read(content, coordinates=["a", "b"]), TABLE)


def test_a_repeated_coordinate_must_agree_in_every_row():
    rows = [[i, 0, 1, i + (i == 1500)] for i in range(3000)]
    message = fault_of("x,y,T,x\n" + lines(rows))
    assert "row 1502:" in message and "columns = […]" in message


def test_a_chosen_column_is_named():
    assert read("x,y,z,T\n0,0,5,1\n1,0,6,2\n").notes == ['values are taken from the column "T"']
    assert read("x,y,time\n0,0,1\n").notes == ['values are taken from the column "time"']


HINTS = {
    'in "Z", "Year"; name one in data, as field = "Z"': (
        "X,Y,Z,Year\n0,0,3.5,2001\n1,0,4,2002\n",
        {},
    ),
    'as field = "T" or field = "p"': ("k,x,y,T,p\n1,0,0,3.5,7\n2,1,0,4,8\n", {}),
    'columns = ["label", "x", "y", "u"]': ("Well,A,B,h\nP1,0.5,1,3\nP2,2,1,4\n", {}),
    'all 4 columns in data, as columns = […] with "x", "y"': ("7.5,0.5,1,3\n8,2,1,4\n", {}),
    "longitudes": ("lon,lat,h\n5.1,52.2,3\n", {}),
    "give 4 names in their order": ("1,0.5,1,3\n2,2,1,4\n", {"columns": ["x", "y", "u"]}),
    '"80 °F" is not in °C': ("x,y,T\n0,0,20 °C\n1,0,21 °C\n2,0,80 °F\n", {}),
    "are in K, not in °F": ("x,y,T [°F]\n0,0,290 K\n", {}),
    "to one unit": ("x,y,T\n1 mm,1 m,20\n", {}),
    "should have 5 × 3 values": ("VARIABLES=X,Y,T\nZONE I=5\n" + SPACED, {}),
    "cell-centred": ("VARIABLES=X,Y,T\nZONE I=4, VARLOCATION=([3]=CELLCENTERED)\n" + SPACED, {}),
    "of the first variables": (f"VARIABLES=X,Y,T\n{SPACED}VARIABLES=Y,X,T\nZONE\n{SPACED}", {}),
    "profile is cut off": (profile(TABLE), {}),
    "holds only one": (CSV, {"frame": 2}),
}


@pytest.mark.parametrize("words", HINTS)
def test_faults_name_their_cause_and_no_wrong_remedy(words):
    assert words in fault_of(HINTS[words][0], **HINTS[words][1])


@pytest.mark.parametrize("line", ["Gain high\n", "# 1 2 3\n", "offset, x, set\n"])
@pytest.mark.parametrize("options", [{}, {"columns": ["x", "y", "u"]}])
def test_a_title_over_the_limit_is_refused_as_such(line, options):
    content = lines(TABLE) if options else CSV
    assert_holds(read(line * 1000 + content, **options), TABLE)
    for title in (line * 1001, line.replace("\n", " " * 500 + "\n") * 500):
        assert "limit of 1,000 lines and 200,000" in fault_of(title + content, **options)


def test_the_limit_of_a_title_is_named_whatever_follows_it():
    assert "row 1,002, but a title has a limit" in fault_of("Gain,1,2\n" * 1001 + CSV)
    assert "limit" not in fault_of("a,b,c\n" + lines(TABLE) * 300)
    assert "limit of 1,000 lines" in fault_of("Gain high\n" * 1001 + lines(IMAGE), extent=EXTENT)
    assert_holds(read("Gain high\n" * 1000 + lines(IMAGE), extent=EXTENT), PIXELS)


def test_keys_that_suit_only_a_grid_or_only_a_table():
    keys = dict.fromkeys(["columns", "origin", "empty"])
    assert dict(misplaced_keys(keys, has_extent=True)).keys() == {"columns"}
    assert dict(misplaced_keys(keys, has_extent=False)).keys() == {"origin", "empty"}
    assert not dict(misplaced_keys({"labels": "both", "empty": "pixels"}, has_extent=False))
