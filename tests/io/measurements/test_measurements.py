import io
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from support import outside_file

from tgss_fem.errors import InputError
from tgss_fem.io.measurements import read_measurements, read_points
from tgss_fem.io.measurements.options import DataFile

TABLE = np.array([[0.125, -0.5, 1020.25], [1.25, 0.25, 21.5], [2.0, 0.0, -3.125]])
ROWS = "0.125,-0.5,1020.25\n1.25,0.25,21.5\n2,0,-3.125\n"
CLEAN = "x,y,u\n" + ROWS
IMAGE = np.array([[20.5, 21.25, 22.0], [23.5, 27.0, 25.75]])
MATRIX = "20.5,21.25,22\n23.5,27,25.75\n"
EXTENT = [[0, 0], [3, 2]]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("measurements")


@pytest.fixture(scope="module")
def read(folder):
    def read(content, name="u.csv", sigma=None, axes=(0, 1), **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_measurements(DataFile(file=folder / name, **options), sigma, axes)

    return read


def fault_of(read, content, name="u.csv", **options):
    with pytest.raises(InputError) as fault:
        read(content, name, **options)
    assert name in str(fault.value)
    return str(fault.value)


def as_table(samples):
    return np.column_stack([samples.points[:, :2], samples.values])


def each_row(pattern, rows=ROWS):
    return "".join(pattern.format(i=i, row=row) + "\n" for i, row in enumerate(rows.splitlines()))


def european(text, delimiter=";"):
    return text.replace(",", delimiter).replace(".", ",")


def written(write, *arguments, **options):
    buffer = io.BytesIO()
    write(buffer, *arguments, **options)
    return buffer.getvalue()


def tiff(array, **options):
    return written(Image.fromarray(array).save, format="TIFF", **options)


SPELLINGS = {
    "clean": CLEAN,
    **{
        name: ("x,y,T (°C)\n" + ROWS).replace("\n", "\r\n").encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "old Mac": CLEAN.replace("\n", "\r"),
    "semicolons": european(CLEAN),
    "semicolons with points": CLEAN.replace(",", ";"),
    "sep line": "sep=;\n" + european(CLEAN),
    "tabs with decimal commas": european(CLEAN, "\t"),
    "spaces with decimal commas": european(CLEAN, " "),
    "aligned": each_row("  {row} ", CLEAN.replace(",", "    ")),
    "aligned with tabs": "x\ty\tu\n" + ROWS.replace(",", "\t\t"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "quoted": each_row('"{row}"', CLEAN.replace(",", '" , "')),
    "quoted decimal commas": each_row('"{row}"', european(CLEAN, '"|"').replace("|", ",")),
    "thousands": CLEAN.replace("1020.25", '"1,020.25"'),
    "European thousands": european(CLEAN).replace("1020", "1.020"),
    "minus signs": CLEAN.replace("-", "−"),
    "Fortran": CLEAN.replace("21.5", "0.215D+02"),
    **{
        header: f"{header}\n{ROWS}"
        for header in (
            "X,Y,U",
            "Easting,Northing,Head",
            "easting_m,northing_m,head_m",
            "X_UTM,Y_UTM,h",
            "UTM Easting (m),UTM Northing (m),h",
            "x [mm],y [mm],T (°C)",
            "x_mm,y_mm,T_C",
            "x/mm,y / mm,T/K",
            "x in µm,y (um),T",
            "X Position (m),pos_y,Temperature",
            "% X,Y,T (K)",
            "# x y u",
        )
    },
    "units between spaces": "x [mm]  y [mm]  T (deg C)\n" + ROWS.replace(",", " "),
    "row of units": "x,y,T\nmm,mm,°C\n" + ROWS,
    "row of no units": "x,y,T\n-,-,-\n" + ROWS,
    "title": "Run 7: T along x, y\nDate,2024-01-05\nRate,10,Hz\n,,\n" + CLEAN,
    "comments": "# x and y in mm\nx,y,u\n# x y\n" + ROWS + "#3,3,3\n",
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "trailing delimiters": each_row("{row},", CLEAN),
    "remark beside the table": each_row("{row},,", CLEAN).replace("21.5,,", "21.5,,checked"),
    "optional remarks": "x,y,u,note\n" + ROWS.replace("21.5", '21.5,"loose,\nglued again"'),
    "unnamed index": ",x,y,u\n" + each_row("{i},{row}"),
    "named index": "Sensor ID,x,y,u\n" + each_row("{i},{row}"),
    "# index": "#,x,y,u\n" + each_row("{i},{row}"),
    "# labels": "probe,x,y,u\n" + each_row("#{i},{row}"),
    "labels and times": "tc,time,x,y,u\n" + each_row("TC{i},2024-01-05 10:0{i},{row}"),
    "R": '"x" "y" "u"\n' + each_row('"{i}" {row}', ROWS.replace(",", " ")),
    "printed data frame": "      x    y    u\n" + each_row("{i}  {row}", ROWS.replace(",", " ")),
    "Markdown": "|x|y|u|\n|---|---|---|\n" + each_row("|{row}|", ROWS.replace(",", "|")),
    "savetxt": written(np.savetxt, TABLE, header="Synthetic\nx y u"),
    "joined files": CLEAN.replace("21.5\n", "21.5\n\ufeffx,y,u\n"),
    "footer": "name,x,y,u\n" + each_row("A{i},{row}") + "Total,3,0,1038\n\nEnd of data\n",
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_tables_as_people_save_them(read, content):
    samples = read(content)
    np.testing.assert_array_equal(as_table(samples), TABLE)
    assert np.isnan(samples.points[:, 2]).all()
    assert (samples.missing, samples.sigma) == (0, None)


def test_the_measured_rod():
    data = DataFile(file=outside_file("rod/heat_conduction_data.csv"))
    for sigma in ("std_T", 0.2604):
        samples = read_measurements(data, sigma, (0,))
        np.testing.assert_array_equal(samples.points[:, 0], np.arange(10, 67, 4))
        assert samples.values[0] == 96.14
        assert samples.sigma.tolist() == [0.2604] * 15


def test_paraview_points_outside_its_mask_are_missing(read):
    samples = read(
        '"T","vtkValidPointMask","arc_length","Points:0","Points:1","Points:2"\n'
        "5,1,0,1,2,3\n0,0,1,4,5,6\n"
    )
    assert (samples.points.tolist(), samples.missing) == ([[1, 2, 3]], 1)


def test_missing_values_are_counted_and_rows_keep_their_line_numbers(read):
    marks = ["", "NaN", "NA", "#N/A", "-9999"]
    content = "Title\n\nu,x,y,s\n" + "".join(f"{m},0,0,\n" for m in marks) + "\n7,1,2,0.5\n"
    samples = pickle.loads(pickle.dumps(read(content, sigma="S", missing=-9999)))
    assert (samples.values.tolist(), samples.sigma.tolist()) == ([7], [0.5])
    assert (samples.missing, samples.place(0)) == (5, "row 10")


def test_units_are_reported_and_only_scale_converts(read):
    content = "x [mm],y [mm],T (°C)\n" + ROWS
    notes = " ".join(read(content).notes)
    assert "coordinates in mm" in notes and "values in °C" in notes
    np.testing.assert_allclose(as_table(read(content, scale=1e-3)), TABLE * [1e-3, 1e-3, 1])


def test_field_tells_letter_case_apart_and_finds_its_code_page(read):
    assert read("x,y,t,T [K]\n0,0,1,2\n", field="T").values.tolist() == [2]
    content = "x;y;Время;Температура\n0;0;1;2\n".encode("cp1251")
    assert read(content, field="температура").values.tolist() == [2]


def test_a_spare_coordinate_holds_the_values_only_if_it_varies(read):
    samples = read("x,y\n0,5\n1,6\n", axes=(0,))
    assert samples.values.tolist() == [5, 6]
    assert samples.notes == ['values are taken from the column "y"']
    assert "measured values" in fault_of(read, "x,y,z\n0,5,0\n1,6,0\n")


@pytest.mark.parametrize("above", ["", "A title\n", "a,b,c\n", "# 1 2 3\n"])
def test_columns_can_be_named(read, above):
    for content in (above + ROWS, european(above + ROWS), above + ROWS.replace(",", " ")):
        np.testing.assert_array_equal(as_table(read(content, columns=["x", "y", "u"])), TABLE)


def test_decimal_settles_what_may_be_a_thousand(read):
    content = "x\ty\tu\n1\t2\t1,234\n"
    assert "may mean 1.234 or 1234" in fault_of(read, content)
    assert read(content, decimal=",").values.tolist() == [1.234]
    assert read(content, decimal=".").values.tolist() == [1234]


TABLE_FAULTS = [
    ("", {}, "empty"),
    ("x,y,u\n", {}, "no rows"),
    (ROWS, {}, 'columns = ["x", "y", "u"]'),
    (b"PK\x03\x04", {}, "save the sheet as CSV"),
    (CLEAN.encode("utf-16")[:-1], {}, "cut off"),
    ("x,u\n1,2\n", {}, "extends along y"),
    ("x,y,u,v\n1,2,3,4\n", {}, 'could be in "u", "v"'),
    ("x,y,u,v\n1,2,3 K,4\n", {}, 'could be in "u", "v"'),
    ("x,X,y,u\n1,2,3,4\n", {}, "both look like x"),
    ("x,y,u,u\n1,2,3,4\n", {"field": "u"}, "rename one"),
    ("x,y,temp\n1,2,3\n", {"field": "tmp"}, 'did you mean "temp"'),
    (CLEAN, {"field": "x"}, "names the coordinate"),
    ("x [mm],y [m],u\n" + ROWS, {}, "one unit"),
    ("x,y,T [K],s [%]\n1,2,3,4\n", {"sigma": "s"}, "convert sigma"),
    (CLEAN + "1,2,2l.5\n", {}, 'row 5, column "u": "2l.5" is not a number'),
    (CLEAN + "1,2,1_0\n", {}, '"1_0"'),
    (CLEAN + "#DIV/0!,2,3\n", {}, '"#DIV/0!"'),
    (CLEAN + "1,2,\x1b" + "a" * 500, {}, '"\\x1baaa'),
    ("x,y,u\noops,2,3\n" + ROWS, {}, "row 2"),
    ("oops,2,3\n" + ROWS, {"columns": ["x", "y", "u"]}, "row 1"),
    (CLEAN + "1,2,inf\n", {}, "row 5: the value is inf"),
    (CLEAN + "1,,3\n", {}, "row 5: y is missing"),
    ("x,y,u\n0,5,1,5,20,5\n", {}, "if commas are decimal marks"),
    ("x,y,u,\n0,1,20,5,\n", {}, "has 4 cells"),
    ("x y u s\n1 2 3 4\n1 2 4\n", {"field": "u"}, "row 3"),
    ("x,y,u,s\n1,2,3,4\n1,2,3,4\n1,3,4\n", {"field": "u"}, "row 4"),
    ("x;y;u\n0,5;1,5;1.234\n", {}, "may mean"),
    ('x,y,u,note\n1,2,3,"\n4,5,6,"\n', {}, "quote"),
    ("x,y,u\n1,2,\n", {}, "every value is missing"),
    ("x,y,u,s\n1,2,3,0\n", {"sigma": "s"}, "row 2: sigma is 0"),
    ("x,y,u,s\n1,2,3,\n", {"sigma": "s"}, "row 2: sigma is missing"),
]


@pytest.mark.parametrize(
    ("content", "options", "words"), TABLE_FAULTS, ids=[case[2] for case in TABLE_FAULTS]
)
def test_table_faults_name_their_cause(read, content, options, words):
    message = fault_of(read, content, **options)
    assert words in message
    assert len(message) < 500 and message.isprintable()


def test_a_long_table_keeps_its_order_and_line_numbers(read):
    content = "x,y,u\n" + "".join(f"{i},0.5,{i}.5\n" for i in range(20_000))
    np.testing.assert_array_equal(read(content).values, np.arange(20_000) + 0.5)
    assert "row 12347," in fault_of(read, content.replace(",12345.5", ",oops"))


@pytest.mark.parametrize("content", ["name,x,y\nA,1,2\nB,3,4\n", "1 2\n3 4\n", "1,2,0\n3,4,0\n"])
def test_sensor_positions(folder, content):
    (folder / "sensors.csv").write_text(content)
    assert read_points(folder / "sensors.csv", (0, 1)).points[:, :2].tolist() == [[1, 2], [3, 4]]


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 3), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), (" ", ".")]),
)
def test_any_numbers_come_back_exactly(read, rows, marks):
    delimiter, decimal = marks
    lines = [delimiter.join(map(str, row)).replace(".", decimal) for row in ["xyu", *rows]]
    np.testing.assert_array_equal(as_table(read("\n".join(lines))), rows)


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(
    st.sampled_from(["", "x,y,u\n", "x y u\n", MATRIX]),
    st.text('12.,,;\t "\n\n#x-', max_size=30),
    st.sampled_from([{}, {"extent": EXTENT}, {"columns": ["x", "y", "u"]}]),
)
def test_any_text_is_read_or_refused(read, start, rest, options):
    try:
        assert np.isfinite(as_table(read(start + rest, **options))).all()
    except InputError as fault:
        assert "u.csv" in str(fault)


GRIDS = {
    "c.npy": written(np.save, IMAGE),
    "fortran.npy": written(np.save, np.asfortranarray(IMAGE.astype(">f4"))),
    "one-frame.npy": written(np.save, IMAGE[None]),
    "float.TIF": tiff(IMAGE.astype(np.float32)),
    "upside-down.tif": tiff(IMAGE[::-1].astype(np.float32), tiffinfo={274: 4}),
    "bare.csv": MATRIX,
    "european.csv": european(MATRIX).encode("utf-16"),
    "spaces.txt": european(MATRIX, " "),
    "savetxt.txt": written(np.savetxt, IMAGE, header="a synthetic image"),
    "trailing.csv": each_row("{row},", MATRIX),
    "camera.csv": "File:,plate.seq\nEmissivity,0.95\n\n" + MATRIX,
    "frame.csv": "Frame 1" + each_row(",{row}", MATRIX),
    "data-frame.csv": ",0,1,2\n" + each_row("{i},{row}", MATRIX),
}


@pytest.mark.parametrize("name", GRIDS)
def test_the_first_row_of_a_grid_is_the_top(read, name):
    samples = read(GRIDS[name], name, extent=EXTENT)
    np.testing.assert_array_equal(samples.values, IMAGE.ravel())
    assert samples.points[:, :2].tolist() == [[x, y] for y in (1.5, 0.5) for x in (0.5, 1.5, 2.5)]
    assert samples.place(3) == "pixel (2, 1)"


def test_origin_scale_and_missing_pixels(read):
    samples = read(MATRIX.replace("20.5", ""), extent=EXTENT, origin="lower", scale=2, sigma=0.1)
    assert as_table(samples)[0].tolist() == [3, 1, 21.25]
    assert (samples.missing, samples.place(0), samples.sigma[0]) == (1, "pixel (1, 2)", 0.1)


def test_camera_counts_become_temperatures(read):
    counts = tiff(np.array([[29315, 0], [40000, 65535]], np.uint16))
    assert "gain and offset" in read(counts, "u.tif", extent=EXTENT).notes[0]
    samples = read(counts, "u.tif", extent=EXTENT, gain=0.01, offset=-273.15, missing=0)
    np.testing.assert_allclose(samples.values, [20, 126.85, 382.2])


def test_grids_in_one_and_three_dimensions(read):
    for content, name in ((written(np.save, [5.5, 6.0]), "u.npy"), ("5,5\n6,0\n", "u.csv")):
        line = read(content, name, extent=[[0], [4]], axes=(0,), decimal=",")
        assert (line.points[:, 0].tolist(), line.values.tolist()) == ([1, 3], [5.5, 6])
    z, y, x = np.mgrid[:4, :3, :2] + 0.5
    block = read(
        written(np.save, x + 10 * y + 100 * z),
        "u.npy",
        extent=[[0, 0, 0], [2, 3, 4]],
        origin="lower",
        axes=(0, 1, 2),
    )
    np.testing.assert_allclose(block.values, block.points @ [1, 10, 100])


def test_an_image_on_a_face_or_in_another_plane(read):
    face = read(MATRIX, extent=[[0, 7, 0], [3, 7, 2]], axes=(0, 1, 2))
    assert face.points[0].tolist() == [0.5, 7, 1.5]
    np.testing.assert_array_equal(
        read(MATRIX, extent=EXTENT, axes=(0, 2)).points[0], [0.5, np.nan, 1.5]
    )


def test_doubtful_rows_of_a_matrix_are_settled_by_a_key(read):
    numbered, gapped = "0,1,2\n" + MATRIX, MATRIX.replace("22\n", "22\n,,\n")
    assert 'labels = "row"' in fault_of(read, numbered, extent=EXTENT)
    assert len(read(numbered, extent=EXTENT, labels="row").values) == 6
    assert len(read(numbered, extent=EXTENT, labels="none").values) == 9
    assert 'empty = "pixels"' in fault_of(read, gapped, extent=EXTENT)
    assert read(gapped, extent=EXTENT, empty="pixels").missing == 3
    assert read(gapped, extent=EXTENT, empty="padding").missing == 0
    assert "at the edge" in fault_of(read, "1.5,2,\n3,4.5,\n", extent=EXTENT)


GRID_FAULTS = [
    ("u.npy", GRIDS["c.npy"], {"extent": None}, "extent = [[x0, y0], [x1, y1]]"),
    ("u.npy", GRIDS["c.npy"], {"sigma": "s"}, "sigma as a number"),
    ("u.npy", GRIDS["c.npy"], {"axes": (0, 1, 2)}, "give each corner 3"),
    ("u.npy", GRIDS["c.npy"][:-8], {}, "numpy.save"),
    ("u.npy", written(np.save, np.array([[{}, 1]])), {}, "array of numbers"),
    ("u.npy", written(np.save, IMAGE * 1j), {}, "real numbers"),
    ("u.npy", written(np.save, np.ones((2, 3, 4))), {}, "2 × 3 × 4"),
    ("u.tif", tiff(np.zeros((2, 2, 3), np.uint8)), {}, "holds colours"),
    ("u.tif", GRIDS["float.TIF"][:-10], {}, "cannot be read as a TIFF"),
    ("u.csv", CLEAN, {}, "remove extent"),
    ("u.csv", MATRIX + "1,2\n", {}, "row 3"),
    ("u.csv", "1.5,2\n" + MATRIX, {}, "row 1"),
    ("u.csv", MATRIX.replace("20.5", "hot"), {}, 'row 1, value 1: "hot"'),
    ("u.csv", MATRIX.replace("27", "inf"), {}, "pixel (2, 2)"),
]


@pytest.mark.parametrize(
    ("name", "content", "options", "words"), GRID_FAULTS, ids=[case[3] for case in GRID_FAULTS]
)
def test_grid_faults_name_their_cause(read, name, content, options, words):
    assert words in fault_of(read, content, name, **{"extent": EXTENT, **options})


def test_point_arrays_of_a_mesh_file(read):
    content = (
        "# vtk DataFile Version 2.0\nsynthetic\nASCII\nDATASET UNSTRUCTURED_GRID\n"
        "POINTS 3 double\n0 0 0 1 0 0 0 1 0\nCELLS 1 4\n3 0 1 2\nCELL_TYPES 1\n5\n"
        "POINT_DATA 3\nFIELD FieldData 3\nT 1 3 double\nnan 5 6\ns 1 3 double\n1 2 3\n"
        "flow 3 3 double\n1 1 1 1 1 1 1 1 1\n"
    )
    samples = read(content, "u.vtk", sigma="s")
    assert as_table(samples).tolist() == [[1, 0, 5], [0, 1, 6]]
    assert (samples.sigma.tolist(), samples.missing, samples.place(0)) == ([2, 3], 1, "node 1")
    assert '"T", "s"' in fault_of(read, content, "u.vtk")
    assert "is a vector" in fault_of(read, content, "u.vtk", field="flow")
