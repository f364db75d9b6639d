"""Images, arrays and matrices: what they say of themselves, and what in them is no pixel."""

import gzip
import shlex
import struct
import subprocess
import sys
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from measuring import (
    EXTENT,
    IMAGE,
    PIXELS,
    X,
    Y,
    assert_holds,
    entries,
    fault_of,
    lines,
    read,
    tiff,
    written,
)
from PIL import Image, ImageOps
from support import in_empty_folder  # noqa: F401

PLACED = (33550, [1.0, 1.0, 0.0]), (33922, [0.0, 0.0, 0.0, 0.0, 3.0, 0.0])
AS_POINTS = (34735, [1, 1, 0, 1, 1025, 0, 1, 2])
COUNTS = (IMAGE * 100).astype(np.uint16)
SCALED = (
    42112,
    '<GDALMetadata><Item name="SCALE" sample="0" role="scale">0.01</Item>'
    '<Item name="OFFSET" sample="0" role="offset">5</Item></GDALMetadata>',
)


def png(array, **options):
    return written(Image.fromarray(array).save, format="PNG", **options)


def mat(**arrays):
    return written(scipy.io.savemat, arrays, do_compression=True)


def hdf5_mat(file, **arrays):
    with h5py.File(file, "w", userblock_size=512) as root:
        for name, array in arrays.items():
            root[name] = np.atleast_2d(array).T
            root[name].attrs["MATLAB_class"] = np.bytes_("double")
    file.seek(0)
    file.write(b"MATLAB 7.0 MAT-file")  # as the first releases with HDF5 began it


def matlab_object():
    """A variable of class 17, which has three names where others have a shape and one name."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    names = b"".join(element(1, name) for name in (b"when", b"MCOS", b"datetime"))
    contents = written(scipy.io.savemat, {"a": np.uint32([1, 2])})[128:]
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + contents)


def esri(corner="xllcorner 0\nyllcorner 0", body=None):
    return f"ncols 4\nnrows 3\n{corner}\ncellsize 1\n" + (body or lines(IMAGE, " "))


def comsol(delimiter="   ", **blocks):
    data = "".join(f"% Data\n% {n}\n" + lines(a[::-1], delimiter) for n, a in blocks.items())
    return "% Model: plate.mph\n% Grid\n" + lines([X, Y[::-1]], delimiter) + data


@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "f2", "f4", "f8"])
def test_tiffs_give_their_stored_numbers(kind):
    limits = np.finfo("f2") if kind[0] == "f" else np.iinfo(kind)
    stored = np.array([[limits.min, 1, 2], [3, 100, limits.max]], kind)
    for order in "<>":
        for options in ({}, {"compression": "lzw"}, {"photometric": "miniswhite"}):
            samples = read(tiff(stored, byteorder=order, **options), extent=EXTENT)
            np.testing.assert_array_equal(samples.values, stored.ravel().astype(float))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_as_a_viewer_turns_it(orientation):
    picture = Image.fromarray(COUNTS)
    picture.getexif()[274] = orientation
    upright = np.array(ImageOps.exif_transpose(picture))
    for compression in (None, "zlib"):
        samples = read(tiff(COUNTS, (274, orientation), compression=compression), extent=EXTENT)
        np.testing.assert_array_equal(samples.values.reshape(samples.grid_shape), upright)


GRID_X, GRID_Y = np.meshgrid(X, Y)
SELF_PLACED = {
    "GeoTIFF": tiff(IMAGE, *PLACED),
    "tied elsewhere": tiff(IMAGE, PLACED[0], (33922, [2.0, 1.0, 0.0, 2.0, 2.0, 0.0])),
    "pixel is point": tiff(IMAGE, PLACED[0], (33922, [0.0, 0.0, 0.0, 0.5, 2.5, 0.0]), AS_POINTS),
    "south up": tiff(IMAGE[::-1], (34264, np.eye(4).ravel().tolist())),
    "scaled": tiff(COUNTS - 500, *PLACED, SCALED),
    "ESRI": esri(),
    "ESRI centres": esri("XLLCENTER 0.5\nYLLCENTER 0.5").replace("\n", "\r\n"),
    "ESRI wrapped": esri(body=lines(IMAGE.reshape(2, 6), " ")),
    "ESRI decimal commas": esri().replace(".", ","),
    "ESRI packed": gzip.compress(esri().encode()),
    "COMSOL": comsol(T=IMAGE),
    "COMSOL csv": comsol(",", T=IMAGE),
    "npz with axes": written(np.savez, x=X, y=Y, T=IMAGE),
    "npz indexed [x, y]": written(np.savez_compressed, x=X, y=Y, T=IMAGE.T),
    "mat with axes": mat(x=X, y=Y, T=IMAGE, emissivity=0.9, camera="A"),
    "mat with an object": mat(x=X, y=Y) + matlab_object() + mat(T=IMAGE)[128:],
    "mat 7.3": written(hdf5_mat, x=X, y=Y, T=IMAGE),
    "a whole workspace": mat(x=X, y=Y, X=GRID_X, Y=GRID_Y, T=IMAGE),
    "surf": mat(X=GRID_X, Y=GRID_Y, Z=IMAGE),
}


@pytest.mark.parametrize("name", SELF_PLACED)
def test_a_grid_that_knows_its_place_needs_no_extent(name):
    assert_holds(read(SELF_PLACED[name]), PIXELS)
    agreeing = read(SELF_PLACED[name], extent=EXTENT)
    assert_holds(agreeing, PIXELS)
    assert "extent" not in " ".join(agreeing.notes)
    moved = read(SELF_PLACED[name], extent=[[1, 0], [5, 3]])
    assert_holds(moved, PIXELS + np.array([1, 0, 0]))
    assert "up to 1 pixel widths" in " ".join(moved.notes)


def test_a_rotated_image():
    # Columns run north and rows run east, from the corner (10, 20).
    matrix = [0.0, 2, 0, 10, 1, 0, 0, 20, *[0] * 7, 1]
    expected = [[11 + 2 * i, 20.5 + j, value] for (i, j), value in np.ndenumerate(IMAGE)]
    assert_holds(read(tiff(IMAGE, (34264, matrix))), expected)
    Path("u.tfw").write_text("0\n1\n2\n0\n11\n20.5\n")
    assert_holds(read(tiff(IMAGE), "u.tif"), expected)
    Path("u.png.aux.xml").write_text(
        "<PAMDataset><GeoTransform>10, 0, 2, 20, 1, 0</GeoTransform><PAMRasterBand band='1'>"
        "<Scale>0.01</Scale><NoDataValue>2150</NoDataValue></PAMRasterBand></PAMDataset>"
    )
    assert_holds(read(png(COUNTS), "u.png"), expected[1:])


def with_gap(marker, image=IMAGE):
    image = image.copy()
    image[0, 0] = marker
    return image


def with_mask(file):
    with tifffile.TiffWriter(file) as writer:
        writer.write(IMAGE)
        writer.write(IMAGE[::2, ::2], subfiletype=1)
        writer.write(with_gap(0) > 0, subfiletype=4, photometric="mask")


HOLED = imagecodecs.lerc_encode(IMAGE, masks=with_gap(0) > 0)
GAPS = {
    "no-data tag": (tiff(with_gap(-999.9).astype("f4"), (42113, "-999.9")), {}),
    "no-data is stored": (tiff(with_gap(0, COUNTS - 500), SCALED, (42113, "0")), {}),
    "mask": (written(with_mask), {}),
    "LERC": (tiff(iter([HOLED]), shape=(3, 4), dtype="f8", compression="lerc"), {}),
    "alpha": (tiff(np.dstack([IMAGE, with_gap(0)]), extrasamples=[2], planarconfig="contig"), {}),
    "PNG": (png(with_gap(7, COUNTS), transparency=7), {"gain": 0.01}),
    "ESRI": (esri(body="NODATA_value -1\n" + lines(with_gap(-1), " ")), {}),
    "ESRI's default": (esri(body=lines(with_gap(-9999), " ")), {}),
    "declared in the title": ("NoData: -1\n" + lines(with_gap(-1)), {}),
    "lowest float": (tiff(with_gap(-3.4e38)), {}),
}


@pytest.mark.parametrize("name", GAPS)
def test_gaps_are_no_measurements(name):
    samples = read(GAPS[name][0], extent=EXTENT, **GAPS[name][1])
    assert_holds(samples, PIXELS[1:])
    assert samples.missing == 1


@pytest.mark.parametrize(("kind", "gap"), [("i2", "32767"), ("f4", "-3.4028234663852886e38")])
def test_omitted_tiles_are_gaps_if_the_file_has_a_no_data_value(kind, gap):
    def sparse(*tags):
        tiles = iter([np.full((16, 16), 5, kind), None, None, np.full((16, 16), 5, kind)])
        return tiff(tiles, *PLACED, *tags, shape=(20, 18), dtype=kind, tile=(16, 16))

    samples = read(sparse((42113, gap)))
    present = [(row, x) for row, x in np.ndindex(20, 18) if (row < 16) == (x < 16)]
    assert_holds(samples, [[x + 0.5, 2.5 - row, 5] for row, x in present])
    zeros = read(sparse())
    assert np.sum(zeros.values == 0) == samples.missing == 20 * 18 - len(present)
    assert "missing = 0" in zeros.notes[0]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("u.tif", tiff(COUNTS)),
        ("u.png", png(COUNTS)),
        ("u.asc", esri(body=lines(COUNTS, " "))),
        ("u.asc.gz", gzip.compress(esri(body=lines(COUNTS, " ")).encode())),
    ],
    ids=["tif", "png", "asc", "gz"],
)
def test_side_files_scale_and_mask_every_kind_of_image(name, content):
    stem = name.removesuffix(".gz")
    Path(f"{stem}.aux.xml").write_text(
        "<PAMDataset><PAMRasterBand band='1'><Scale>0.01</Scale><Offset>2</Offset>"
        "<NoDataValue>2100</NoDataValue></PAMRasterBand></PAMDataset>"
    )
    Path(f"{stem}.msk").write_bytes(tiff(with_gap(0).astype("u1")))
    assert_holds(read(content, name, extent=EXTENT), PIXELS[1:-1] + np.array([0, 0, 2]))
    Path(f"{stem}.msk").write_bytes(tiff(np.ones((2, 2), "u1")))
    assert f"{stem}.msk (its mask has 2 × 2 pixels" in fault_of(content, name, extent=EXTENT)


def test_a_side_file_may_mask_each_band_in_its_own_way():
    Path("u.tif.msk").write_bytes(tiff(np.uint8([IMAGE, with_gap(0)]), planarconfig="separate"))
    content = tiff(np.dstack([IMAGE, IMAGE]), *PLACED, planarconfig="contig")
    assert_holds(read(content, "u.tif", frame=1), PIXELS)
    assert_holds(read(content, "u.tif", frame=2), PIXELS[1:])


def pages(*described):
    """A TIFF of (array, tags…) for each page. An array of booleans is a mask."""
    Path("pages").unlink(missing_ok=True)
    for array, *tags in described:
        kind = {"subfiletype": 4, "photometric": "mask"} if array.dtype == bool else {}
        tifffile.imwrite("pages", array, append=True, extratags=entries(tags), **kind)
    return Path("pages").read_bytes()


def test_each_page_has_its_own_place_scale_and_gaps():
    moved = PLACED[0], (33922, [0.0, 0.0, 0.0, 10.0, 3.0, 0.0])
    content = pages(
        (COUNTS - 500, *PLACED, SCALED, (42113, "2025")),
        (COUNTS, *moved, (42113, "2100")),
        (with_gap(0) > 0,),
        (COUNTS,),
    )
    assert_holds(read(content, frame=1), PIXELS)
    assert_holds(read(content, frame=2), (PIXELS * [1, 1, 100] + [10, 0, 0])[1:-1])
    bare = read(content, frame=3)
    assert_holds(bare, np.delete(PIXELS, 1, axis=0) + np.array([0, 0, 5]))
    assert "those of page 1" in bare.notes[1]
    assert "different places" in fault_of(content, frame="mean")


def test_the_slices_of_a_volume_keep_their_own_scales():
    content = pages((COUNTS - 500, SCALED), (COUNTS, (42113, "0")))
    volume = read(content, extent=[[0, 0, 0], [4, 3, 2]], axes=(0, 1, 2))
    np.testing.assert_allclose(volume.values, np.ravel([IMAGE, COUNTS]))


def test_a_side_file_describes_each_page_by_its_number():
    band = "<PAMRasterBand band='1'><Offset>{}</Offset></PAMRasterBand>".format
    Path("u.tif.aux.xml").write_text(
        f"<PAMDataset>{band(1)}<Subdataset name='GTIFF_DIR:3:u.tif'>"
        f"<PAMDataset>{band(3)}</PAMDataset></Subdataset></PAMDataset>"
    )
    content = pages(*[(IMAGE, *PLACED)] * 3)
    firsts = [read(content, "u.tif", frame=frame).values[0] for frame in (1, 2, 3)]
    assert firsts == [22.5, 21.5, 24.5]


def test_gain_and_offset_replace_the_files_own():
    content = tiff(COUNTS, *PLACED, SCALED)
    for options, first in (({}, 26.5), ({"gain": 0.1}, 220), ({"offset": -1}, 20.5)):
        assert read(content, **options).values[0] == pytest.approx(first)
    imagej = tiff(COUNTS, imagej=True, metadata={"cf": 0, "c0": -32768.0, "c1": 1.0})
    assert read(imagej, extent=EXTENT).values[0] == 2150 - 32768


def page_by_page(file):
    with tifffile.TiffWriter(file) as writer:
        for frame in FRAMES:
            writer.write(frame, compression="zlib")


FRAMES = np.stack([IMAGE - 2, IMAGE, IMAGE + 8])
MATRICES = [lines(frame) for frame in FRAMES]
STACKS = {
    "pages": written(page_by_page),
    "bands": tiff(np.moveaxis(FRAMES, 0, -1), planarconfig="contig"),
    "planes": tiff(FRAMES, planarconfig="separate"),
    "ImageJ": tiff(FRAMES.astype("f4"), imagej=True, truncate=True, byteorder=">"),
    "npy": written(np.save, FRAMES),
    "mat": mat(T=np.moveaxis(FRAMES, 0, -1)),
    "COMSOL": comsol(**{f"T (K) @ t={t}": frame for t, frame in enumerate(FRAMES)}),
    "empty lines": "\n".join(MATRICES),
    "comments": "".join(f"# t = {t}\n{rows}" for t, rows in enumerate(MATRICES)),
    "headings": "".join(f"Frame {t}\n{rows}" for t, rows in enumerate(MATRICES)),
    "titles": "".join(f"Camera,A\nTaken,10:0{t}\n{rows}" for t, rows in enumerate(MATRICES)),
    "FLIR": "".join(f"Frame {t}" + lines(["", *r] for r in f) for t, f in enumerate(FRAMES)),
    "data frames": "".join(
        ",0,1,2,3\n" + lines([i, *row] for i, row in enumerate(frame)) for frame in FRAMES
    ),
}


@pytest.mark.parametrize("name", STACKS)
def test_the_user_picks_a_frame_or_the_mean(name):
    message = fault_of(STACKS[name], extent=EXTENT)
    assert "frame = 1" in message and ("3 frames" in message or "3 blocks" in message)
    for frame, change in ((1, -2), (2, 0), ("last", 8), ("mean", 2)):
        samples = read(STACKS[name], extent=EXTENT, frame=frame)
        assert_holds(samples, PIXELS + np.array([0, 0, change]))
    assert "from 1 to 3" in fault_of(STACKS[name], extent=EXTENT, frame=4)


def test_frames_by_name_as_slices_or_as_one_image():
    assert_holds(read(STACKS["COMSOL"], frame="t=1"), PIXELS)
    assert_holds(read(written(np.savez, x=X, y=Y, t=[0, 60, 90], T=FRAMES), frame="60"), PIXELS)
    assert_holds(read(STACKS["FLIR"], extent=EXTENT, frame="Frame 1"), PIXELS)
    for name in ("pages", "empty lines"):
        volume = read(STACKS[name], extent=[[0, 0, 0], [4, 3, 3]], axes=(0, 1, 2))
        np.testing.assert_array_equal(volume.values, FRAMES.ravel())
    assert read(STACKS["empty lines"], extent=EXTENT, frame="all").grid_shape == (9, 4)
    assert "3 frames of square pixels" in read("".join(MATRICES), extent=EXTENT).notes[0]


def test_the_mean_passes_over_gaps():
    content = written(np.save, [with_gap(-1), IMAGE + 2])
    samples = read(content, extent=EXTENT, frame="mean", missing=-1)
    assert samples.values[:2].tolist() == [23.5, 21.25]


@pytest.mark.parametrize("corner", [0, "", "y\\x", 4])
@pytest.mark.parametrize("level", [0, -22])
def test_positions_around_a_matrix_are_no_pixels(corner, level):
    content = lines([[corner, *X], *np.column_stack([Y, IMAGE + level])])
    assert 'labels = "both"' in fault_of(content, extent=EXTENT)
    for options in ({"extent": EXTENT}, {}):
        assert_holds(read(content, labels="both", **options), PIXELS + np.array([0, 0, level]))
    assert "origin" in read(content, labels="both", extent=EXTENT, origin="lower").notes[-1]


@pytest.mark.parametrize(
    "size", ["4,3", "3 4", "4,3,,", "A,,,\n,,,\n4,3,,", "4\n3", "Camera A\n4;3;1\n"]
)
def test_a_size_above_a_matrix_is_a_title(size):
    samples = read(f"{size}\n{lines(IMAGE)}End\n", extent=EXTENT)
    assert_holds(samples, PIXELS)
    assert "taken as a title" in samples.notes[0]


def test_a_size_must_be_that_of_the_matrix():
    assert_holds(read("4,3,3\n" + STACKS["empty lines"], extent=EXTENT, frame=2), PIXELS)
    assert_holds(read("4,3\n" + lines([[0, *X], *np.c_[Y, IMAGE]]), labels="both"), PIXELS)
    assert_holds(read("4,3\n" + lines(IMAGE), extent=EXTENT, labels="row"), PIXELS)
    parted = f"4,3\n{lines(IMAGE[:1])}\n{lines(IMAGE[1:])}"
    assert_holds(read(parted, extent=EXTENT, frame="all"), PIXELS)
    assert "the 2 rows below do not" in fault_of("4,3\n" + lines(IMAGE[:2]), extent=EXTENT)
    assert read("2,3\n" + lines(IMAGE[:, :2]), extent=EXTENT).grid_shape == (3, 2)
    assert read("2,3\n9,5\n1,7\n4,4\n", extent=EXTENT).grid_shape == (4, 2)
    assert read("3\n2.5\n2.1\n1.9\n", extent=[[0], [1]], axes=(0,)).values[0] == 3


def test_a_row_of_labels_may_lack_its_corner():
    assert_holds(read(lines([X, *np.c_[Y, IMAGE]], " "), labels="both"), PIXELS)


def test_uneven_positions_along_one_edge_are_doubted_and_a_ramp_is_not():
    image = 300 + np.add.outer(np.arange(6.0), 0.5 * np.arange(6))
    assert read(lines(image), extent=EXTENT).grid_shape == (6, 6)
    layer = np.outer(np.exp(-3 * np.arange(6)), 1 + np.arange(6))
    assert read(lines(layer), extent=EXTENT).grid_shape == (6, 6)
    edge = [0.1, 0.2, 0.4, 0.8, 1.6, 3.2]
    assert 'labels = "row"' in fault_of(lines([edge, *image]), extent=EXTENT)
    assert 'labels = "column"' in fault_of(lines(np.c_[edge, image]), extent=EXTENT)


@pytest.mark.parametrize(
    ("unit", "delimiter"),
    [("℃", ","), (" °C", ";"), (" K", " "), ("C", "\t"), (" deg C", ","), (" W/m2", ",")],
)
def test_a_unit_in_every_pixel(unit, delimiter):
    content = lines(([f"{value}{unit}" for value in row] for row in IMAGE), delimiter)
    samples = read(content, extent=EXTENT)
    assert_holds(samples, PIXELS)
    assert f"values in {unit.strip()}" in samples.notes[0]
    assert "row 2" in fault_of(content.replace(f"26.5{unit}", "80°F"), extent=EXTENT)


def unequal_pages(file):
    with tifffile.TiffWriter(file) as writer:
        writer.write(IMAGE)
        writer.write(IMAGE.T)


LERC = imagecodecs.lerc_encode(FRAMES[:2], masks=FRAMES[:2] > 20, planar=True)
FAULTS = {
    "holds colours": png(np.zeros((2, 2, 3), np.uint8)),
    "cannot be read as a PNG": png(COUNTS)[:-30],
    "page 2 differs": written(unequal_pages),
    "cannot be read as a TIFF": STACKS["pages"][: len(STACKS["pages"]) // 2],
    "bands differ in their gaps": tiff(
        iter([LERC]), shape=(3, 4, 2), dtype="f8", compression="lerc", planarconfig="contig"
    ),
    "should have 3 × 4 values, but has 11": esri()[:-6],
    'row 7: "2b.5" is not a number': esri().replace("26.5", "2b.5"),
    'cellsize is "0"': esri().replace("cellsize 1", "cellsize 0"),
    'field = "T" or field = "p"': comsol(T=IMAGE, p=IMAGE),
    'field = "a" or field = "b"': written(np.savez, a=IMAGE, b=IMAGE),
    "do not fit their coordinates": written(np.savez, x=X, y=Y[:2], T=IMAGE),
    "-struct": mat(s={"T": IMAGE}),
    "real numbers": mat(T=IMAGE * 1j),
    "cut off or damaged": gzip.compress(esri().encode())[:-9],
    "this frame has 2 × 4": "Frame 1\n" + MATRICES[0] + "Frame 2\n" + lines(IMAGE[:2]),
    'row 4, value 2: "hot"': "".join(STACKS["FLIR"].splitlines(True)[:6]).replace("20.25", "hot"),
    "look like positions": lines(PIXELS),
    'labels = "row"': lines([X, *IMAGE]),
    'labels = "column"': lines(np.c_[Y, IMAGE]),
    "labels the columns": lines([X, *np.c_[Y, IMAGE]]),
    "is NetCDF": b"CDF\x01" + bytes(30),
    "is NIfTI": gzip.compress(bytes(344) + b"n+1\0"),
    "is DICOM": b"II*\0" + bytes(124) + b"DICM",
    "is a Surfer grid": "DSAA\n4 3\n0 4\n0 3\n20 27\n" + lines(IMAGE, " "),
    "is a JPEG picture": b"\xff\xd8\xff\xe1",
}


@pytest.mark.parametrize("words", FAULTS)
def test_faults_name_their_cause(words, capfd):
    assert words in fault_of(FAULTS[words], extent=EXTENT, frame="last")
    assert capfd.readouterr() == ("", "")


def test_the_conversion_of_hdf5_works_as_printed():
    with h5py.File("made.h5", "w") as root:
        root.update({"x": X, "y": Y, "run/T": with_gap(7, COUNTS - 500), "by": "me"})
        root["run/T"].attrs.update(scale_factor=0.01, add_offset=5, _FillValue=7)
    message = fault_of(Path("made.h5").read_bytes(), "it's {a} file.h5")
    _, *arguments = shlex.split(message.partition("convert it with: ")[2])
    subprocess.run([sys.executable, *arguments], check=True)
    assert_holds(read(Path(arguments[-1]).read_bytes()), PIXELS[1:])


def test_damaged_files_are_read_or_refused():
    random = np.random.default_rng(0)
    for content in (*SELF_PLACED.values(), *STACKS.values()):
        content = content.encode() if isinstance(content, str) else content
        for length in random.integers(len(content), size=4):
            try:
                assert np.isfinite(read(content[:length], extent=EXTENT, frame=1).values).all()
            except ValueError as fault:
                assert str(fault).startswith("u.dat")
