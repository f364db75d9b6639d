"""Files past the limits are refused before they fill the memory."""

import gzip
import io
import json
import struct
import sys
import zipfile
import zlib
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from measuring import tiff
from support import in_empty_folder, python  # noqa: F401

# Reads each file with 600 MB of address space to spare.
UNDER_A_CAP = """
import json, resource, sys
from pathlib import Path
import imagecodecs, openpyxl, tifffile
from tgss_fem.errors import InputError
from tgss_fem.io.measurements import point_arrays, read_measurements
from tgss_fem.io.measurements.options import DataFile

used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 600_000_000,) * 2)
messages = {}
for name in sys.argv[1:]:
    try:
        read_measurements(DataFile(file=Path(name), extent=[[0, 0], [1, 1]]), 0.1, (0, 1))
    except InputError as fault:
        messages[name] = str(fault)
print(json.dumps(messages))
"""


def blank_tiff(side):
    strips = iter([zlib.compress(bytes(100 * side))] * (side // 100))
    return tiff(strips, shape=(side, side), dtype="u1", compression="zlib", rowsperstrip=100)


def blank_png(side):
    header = b"IHDR" + struct.pack(">IIBBBBB", side, side, 16, 0, 0, 0, 0)
    chunks = (header, b"IDAT", b"IEND")
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks
    )


def write_oversized():
    Path("image.tif").write_bytes(blank_tiff(9000))
    Path("allowed.tif").write_bytes(blank_tiff(5000))
    Path("image.png").write_bytes(blank_png(9000))
    np.lib.format.open_memmap("image.npy", "w+", "u1", (9000, 9000)).flush()
    Path("grid.asc").write_text("ncols 9000\nnrows 9000\nxllcorner 0\nyllcorner 0\ncellsize 1\n1\n")
    Path("line.csv.gz").write_bytes(gzip.compress(b"1.5," * 250_000) * 60)
    Path("lines.csv.gz").write_bytes(gzip.compress(b"12\n" * 1_000_000) * 30)
    Path("cells.csv.gz").write_bytes(gzip.compress((b"1," * 8999 + b"1\n") * 100) * 30)
    Path("bomb.csv.gz").write_bytes(gzip.compress(bytes(10**7)) * 1000)
    header = io.BytesIO()
    declared = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
    np.lib.format.write_array_header_1_0(header, declared)
    with zipfile.ZipFile("bomb.npz", "w") as archive:
        archive.writestr("u.npy", header.getvalue())
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.active["XFD2"] = 1
    book.save("stray.xlsx")


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is set through /proc")
def test_limits_under_a_memory_cap():
    write_oversized()
    causes = {
        **dict.fromkeys(
            ["image.tif", "image.png", "image.npy", "grid.asc"], "9,000 × 9,000 values"
        ),
        "line.csv.gz": "row 1: is longer than the limit of 1,000,000 characters",
        "lines.csv.gz": "30,000,000 lines, more than the limit of 25,000,000",
        "cells.csv.gz": "more than the limit of 25,000,000",
        "bomb.csv.gz": "limit of 500 MB",
        "bomb.npz": "unpacks to 80,000 MB",
        "stray.xlsx": "16,384 cells",
        "allowed.tif": "not enough memory",
    }
    run = python("-c", UNDER_A_CAP, *causes)
    assert run.returncode == 0 and not run.stderr, run.stderr
    messages = json.loads(run.stdout)
    for name, cause in causes.items():
        assert messages[name].startswith(name) and cause in messages[name]
