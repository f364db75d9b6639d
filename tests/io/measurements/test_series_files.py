"""Series in time: loggers' files, long tables and stacks, and their stamps on one axis of time."""

import datetime as dt
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import tifffile
from numpy.testing import assert_allclose
from support import in_empty_folder, outside_file  # noqa: F401

from tgss_fem.errors import InputError
from tgss_fem.io.measurements import read_measurements
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.measurements.timeline import Record, timeline

VALUES = [1.25, 1.5, 1.625]
EXTENT = [[0, 0], [3, 2]]


def record(text, axes=(), name="log.csv", **keys):
    if text is not None:
        Path(name).write_text(text, encoding="utf-8")
    data = DataFile(file=Path(name), **keys)
    return Record(data, read_measurements(data, None, axes))


def seconds(*records, start=None, unit="s"):
    return timeline(records, start, unit, "experiment[1]").times


def logged(*stamps, **keys):
    return record(
        "time,u\n" + "".join(f'"{each}",{i}.5\n' for i, each in enumerate(stamps)), **keys
    )


def fault(call, *arguments, **keys):
    with pytest.raises(InputError) as caught:
        call(*arguments, **keys)
    return str(caught.value)


# Each is read 0, 90 and 300 seconds after its first stamp.
LAYOUTS = {
    "TOA5": '"TOA5","Pit","CR300","4","OS","CPU:pit.CR300","71","Fast"\n'
    '"TIMESTAMP","RECORD","u(1)","u_TMn"\n"TS","RN","m",""\n"","","Avg","TMn"\n'
    '"2019-06-30 23:58:00",7,1.25,"2019-06-30 23:57:01"\n'
    '"2019-06-30 23:59:30",8,1.5,"2019-06-30 23:58:09"\n'
    '"2019-07-01 00:01:00",9,"NAN","2019-07-01 00:00:04"\n'
    '"2019-07-01 00:03:00",10,1.625,"2019-07-01 00:02:02"\n',
    "MON": "DATE : 02/07/2019\nTIME : 09:00:00\n[Channel 1]\n Identification =warmth\n"
    " Reference level =0.0 °C\n[Channel 2]\n Identification =u\n Reference level =0.0 "
    "m\n[Data]\n3\n2019/07/01 10:00:00.0   8.5   1.25\n2019/07/01 10:01:30.0   8.6   1.5\n"
    "2019/07/01 10:05:00.0   8.7   1.625\nEND OF DATA\n",
    "HOBO": '"Plot Title: pit"\n'
    '"#","Date Time, GMT+02:00","u, m (LGR S/N: 4)","Stopped (LGR S/N: 4)"\n'
    "1,07/01/19 11:58:00 PM,,Logged\n2,07/01/19 11:58:00 PM,1.25,\n3,07/01/19 11:59:30 PM,1.5,\n"
    "4,07/02/19 12:00:10 AM,,Logged\n5,07/02/19 12:03:00 AM,1.625,\n",
    "Levelogger": "Serial_number:\n44\nu\nUNIT: m\nDate,Time,ms,u,warmth\n"
    "7/1/2019,11:58:00 am,500,1.25,8.5\n7/1/2019,11:59:30 am,500,1.5,8.5\n"
    "7/1/2019,12:03:00 pm,500,1.625,8.5\n",
    "RDB": "# pit\nsite_no\tu_dt\tu_tm\tu_tz_cd\tu\n15s\t10d\t8d\t5s\t12s\n"
    "04\t2019-11-03\t01:58:00\tEDT\t1.25\n04\t2019-11-03\t01:59:30\tEDT\t1.5\n"
    "04\t2019-11-03\t01:03:00\tEST\t1.625\n",
    "German": "Datum;Uhrzeit;u\n01.07.2019;10:00:00;1,25\n;10:01:30;1,5\n;10:05:00;1,625\n",
    "spaces": "time u\n2019-07-01 10:00:00 1.25\n"
    "2019-07-01 10:01:30 1.5\n2019-07-01 10:05:00 1.625\n",
    "ISO": "u,when\n1.25,2019-07-01T10:00:00Z\n"
    "1.5,2019-07-01T12:01:30+02:00\n1.625,20190701T100500Z\n",
    "months": 'time,u\n1-Jul-19 10:00,1.25\n'
    '"July 1, 2019 10:01:30",1.5\nMon 1 Jul 2019 10:05,1.625\n',
    "clock": "time,u\n23:58:00,1.25\n23:59:30,1.5\n00:00:30,\n00:03:00,1.625\n",
    "minutes": "# t (min), u\n0, 1.25\n1.5, 1.5\n5, 1.625\n",
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_loggers_file_is_read_as_it_was_written(layout):
    found = record(LAYOUTS[layout], field="u")
    assert_allclose(seconds(found)[0], [0, 90, 300])
    assert found.samples.values.tolist() == VALUES


@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("campbell_toa5/Bench_Minute.dat", "TC_Avg(1)"),
        ("diver_mon/PB7.MON", "PRESSURE"),
        ("hobo_csv/bench.csv", "Temp"),
        ("solinst_levelogger_csv/well.csv", "LEVEL"),
        ("usgs_rdb/levels.txt", "lev_va"),
    ],
)
def test_the_layouts_of_five_makers(name, field):
    path = outside_file(f"loggers/{name}")
    found, expected = record(None, name=path, field=field), np.loadtxt(path.parent / "expected.txt")
    read = np.column_stack([*seconds(found), found.samples.values])
    assert_allclose(read, expected[~np.isnan(expected[:, 1])])


def test_a_workbook_an_archive_and_a_bare_table_are_series_too():
    book, first = openpyxl.Workbook(), dt.datetime(2019, 7, 1, 23, 58)
    book.active.append(["when", "u"])
    for later, value in zip((0, 90, 300), VALUES, strict=True):
        book.active.append([first + dt.timedelta(seconds=later), value])
    book.save("log.xlsx")
    np.savez("log.npz", t=[0, 90, 300], u=VALUES)
    Path("log.txt").write_text("0 1.25\n90 1.5\n300 1.625\n")
    for name in ("log.xlsx", "log.npz", "log.txt"):
        found = record(None, name=name)
        assert_allclose([*seconds(found), found.samples.values], [[0, 90, 300], VALUES])


def test_an_ambiguous_order_of_dates_is_asked_for_and_evidence_settles_it():
    daily = "01/02/2024 08:00", "01/03/2024 08:00", "01/04/2024 08:00"
    asked = fault(seconds, logged(*daily))
    assert "1 February 2024 or 2 January 2024" in asked and 'date_order = "MDY"' in asked
    for days, keys, start in (
        ([0, 1, 2], {"date_order": "MDY"}, None),
        ([0, 29, 60], {"date_order": "DMY"}, None),
        ([0, 29, 60], {}, dt.datetime(2024, 2, 1, 8)),
    ):
        assert_allclose(seconds(logged(*daily, **keys), start=start, unit="day")[0], days)
    assert_allclose(seconds(logged(*daily, "01/13/2024 08:00"), unit="day")[0], [0, 1, 2, 11])
    other = logged("2024-01-01 08:00", "2024-01-03 08:00", name="other.csv")
    assert_allclose(seconds(logged(*daily), other, unit="day")[0], [1, 2, 3])
    # Each file alone is of one day, but together they are a day or a month apart.
    pair = [logged(day, day[:-2] + "30", name=f"{i}.csv") for i, day in enumerate(daily[:2])]
    assert "ambiguous" in fault(seconds, *pair)
    assert 'no date in date_order = "DMY"' in fault(
        logged, "01/13/2024", "01/14/2024", date_order="DMY"
    )


def test_zones_put_files_and_the_start_on_one_clock():
    east = logged("2024-06-01 12:00+02:00", "2024-06-01 13:00+02:00", name="east.csv")
    west = logged("2024-06-01 06:30 EDT", "2024-06-01 07:30 EDT", name="west.csv")
    plain = "2024-06-01 11:15", "2024-06-01 12:15"
    assert_allclose(seconds(east, west, unit="h"), [[0, 1], [0.5, 1.5]])
    assert_allclose(
        seconds(east, logged(*plain, time_zone="Europe/London"), unit="h")[1], [0.25, 1.25]
    )
    assert_allclose(seconds(east, start=dt.datetime(2024, 6, 1, 11), unit="h"), [[1, 2]])
    assert_allclose(
        seconds(east, start=dt.datetime(2024, 6, 1, 11, tzinfo=dt.UTC), unit="h"), [[-1, 0]]
    )
    assert "log.csv states no time zone" in fault(seconds, east, logged(*plain))
    assert "start has no time zone" in fault(seconds, east, west, start=dt.datetime(2024, 6, 1))
    assert '"IST" is not known' in fault(seconds, logged(*(each + " IST" for each in plain)))


def test_times_that_run_backwards_get_their_cause():
    autumn = [
        f"2024-10-27 {clock}" for clock in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")
    ]
    said = fault(seconds, logged(*autumn))
    assert "log.csv, row 5: the time runs backwards" in said and "summer time" in said
    assert_allclose(
        seconds(logged(*autumn, time_zone="Europe/Berlin"), unit="h")[0], np.arange(6) / 2
    )
    noon = [f"2024-10-27 {clock}" for clock in ("11:00", "12:00", "01:00", "02:00")]
    assert "12 hours" in fault(seconds, logged(*noon))
    assert "newest row comes first" in fault(seconds, logged(3, 2, 1))
    assert "to 0 from 9 in row 3; a clock was reset" in fault(seconds, logged(8, 9, 0, 1))
    assert_allclose(seconds(logged(3, 1, 2, sort=True))[0], [3, 1, 2])


def test_what_cannot_be_a_time_is_refused():
    assert "set time_unit" in fault(seconds, logged("2024-06-01", "2024-06-02"), unit=None)
    unix = logged(1717236000, 1717236060)
    assert "set experiment[1].start" in fault(seconds, unix)
    assert_allclose(seconds(unix, start=1717235990.0)[0], [10, 70])
    assert "is a time stamp, but no file has" in fault(seconds, unix, start=dt.date(2024, 6, 1))
    stamps = [f"2024-02-{day} 10:00" for day in (27, 28, 29, 30)]
    assert 'row 5: "2024-02-30 10:00" is no time stamp' in fault(logged, *stamps)
    assert "row 4: the time is missing" in fault(logged, *stamps[:2], "", stamps[2])
    assert 'as time = "…"' in fault(record, "a,b,u\n1,2,3\n2,3,4\n", field="u")


def test_a_long_table_has_a_series_for_each_point_in_any_interleaving():
    rows = [(x, 0.5, t, 10 * x + t) for t in (1.0, 2.0, 4.0) for x in (1.0, 2.0)]
    for table in (rows, sorted(rows)):
        text = "x,y,t_min,s\n" + "".join(f"{x},{y},{t},{s}\n" for x, y, t, s in table)
        found = record(text, (0, 1), time="t_min")
        assert_allclose(
            found.samples.values, 10 * found.samples.points[:, 0] + seconds(found)[0] / 60
        )
    assert 'time = "…"' in fault(record, text, (0, 1), field="s")
    np.savez("long.npz", **dict(zip("xyts", np.transpose(rows), strict=True)))
    assert_allclose(seconds(record(None, (0, 1), "long.npz", time="t"))[0], np.array(rows)[:, 2])
    carried = record("x,t,s\n1,1,5\n2,,6\n1,3,7\n2,,8\n", (0,), time="t")
    assert_allclose(seconds(carried)[0], [1, 1, 3, 3])


def test_every_kind_of_stack_gives_each_pixel_its_frames_time():
    stack = np.arange(24.0).reshape(4, 2, 3) + 0.5
    stack[1, 0, 0] = np.nan
    np.save("a.npy", stack)
    tifffile.imwrite("a.tif", stack, photometric="minisblack")
    np.savez("a.npz", clock=[0, 2, 4, 6], x=[0.5, 1.5, 2.5], y=[1.5, 0.5], u=stack)
    blocks = ("".join(",".join(map(str, row)) + "\n" for row in frame) for frame in stack)
    Path("a.csv").write_text("".join(f"t = {2 * i} s\n{each}" for i, each in enumerate(blocks)))
    for name, keys in (
        ("a.npy", {"extent": EXTENT, "interval": 2}),
        ("a.tif", {"extent": EXTENT, "times": [0, 2000, 4000, 6000], "time_unit": "ms"}),
        ("a.npz", {"time": "clock"}),
        ("a.csv", {"extent": EXTENT, "time": "t"}),
    ):
        found = record(None, (0, 1), name, **keys)
        (x, y, _), (times,) = found.samples.points.T, seconds(found)
        assert_allclose(found.samples.values, 3 * times + 3 * (1.5 - y) + x)
        assert found.samples.missing == 1 and found.samples.place(6) == "pixel (1, 2) of frame 2"
    keys = {"axes": (0, 1), "name": "a.npy", "extent": EXTENT}
    assert "4 frames, but times has 2" in fault(record, None, times=[1, 2], **keys)
    assert "does not say when" in fault(record, None, time="t", **keys)
    assert "runs backwards" in fault(seconds, record(None, times=[1, 2, 4, 3], **keys))


def test_frames_that_are_columns_or_zones_have_their_own_times():
    comsol = "% x  T (K) @ t=0  T (K) @ t=2.5\n1  10  12.5\n2  20  22.5\n"
    zone = "ZONE I=2, SOLUTIONTIME={0}\n1 {1}\n2 {2}\n"
    tecplot = 'VARIABLES = "x" "T"\n' + zone.format(0, 10, 20) + zone.format(2.5, 12.5, 22.5)
    for text in (comsol, tecplot):
        for keys in ({"time": "t"}, {"interval": 2.5}):
            found = record(text, (0,), **keys)
            assert_allclose(
                found.samples.values, 10 * found.samples.points[:, 0] + seconds(found)[0]
            )
            assert len(found.samples.values) == 4
