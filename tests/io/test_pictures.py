"""Pictures show the right value at the right place."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from numpy.testing import assert_allclose
from support import in_empty_folder, unit_block, write_mesh  # noqa: F401

from tgss_fem.io.pictures.body import Body, named
from tgss_fem.io.pictures.canvas import Canvas, windows
from tgss_fem.io.pictures.departures import CLASSES, Departures
from tgss_fem.io.pictures.maps import draw_map
from tgss_fem.io.pictures.raster import Raster
from tgss_fem.io.pictures.readings import Sensors
from tgss_fem.io.pictures.scales import Scale, around_zero, spanning

YELLOW = (253, 231, 37)  # the top of the colour scale
SLOPES = np.array([1.0, 20.0, 300.0])


def body_of(cell_type, counts, sides=(1, 1, 1), **functions):
    points, cells = unit_block(cell_type, counts)
    points *= sides
    arrays = {name: 1.0 * function(points) for name, function in functions.items()}
    write_mesh("body.vtu", points, cell_type, cells, point_data=arrays)
    return Body(Path("body.vtu"))


def brightest(image):
    """The (row, column) of each such pixel above the colour bar."""
    return np.argwhere(np.abs(np.asarray(image, dtype=int)[:-70] - YELLOW).sum(axis=2) < 10)


@pytest.mark.parametrize(
    ("cell_type", "counts"),
    [("triangle", [5, 4]), ("quad", [5, 4]), ("tetra", [3] * 3), ("hexahedron", [3] * 3)],
)
def test_each_pixel_has_the_value_at_its_coordinates(cell_type, counts):
    body = body_of(cell_type, counts, (3, 2, 1), u=lambda x: x @ SLOPES)
    body.look_among(np.array([len(body.points) // 3]))
    for view in body.views:
        image, window = view.image(named("u")), view.window
        rows, columns = np.nonzero(view.inside)
        shares = (np.column_stack([columns, rows]) + 0.5) / image.shape[::-1]
        places = window.low + shares * (window.high - window.low)
        level = float(view.title.partition("=")[2] or 0)
        expected = places @ SLOPES[list(window.axes)] + level * SLOPES[window.normal]
        rounding = 5e-4 * SLOPES[window.normal] if view.title else 1e-9
        assert_allclose(image[rows, columns], expected, atol=rounding)
        assert view.inside.mean() == pytest.approx(1 / 1.05**2, abs=0.01)  # all but the margin
        for along in (0, 1):
            x, values = view.curve(named("u"), np.ones(3) / 2, along)
            assert_allclose(
                np.nanmean(np.diff(values) / np.diff(x)), SLOPES[window.axes[along]], 1e-4
            )


@pytest.mark.parametrize("side", [1, -1])
def test_the_nearer_of_two_triangles_is_seen(side):
    x, y = np.array([[0, 0], [9, 9], [0, 0.0]]), np.array([[0, 0], [0, 0], [9, 9.0]])
    raster = Raster(x, y, (10, 10), np.tile([0, side], (3, 1)))
    assert raster.triangles.tolist() == [int(side > 0)] * 55


def test_a_thin_strip_is_drawn_to_its_end():
    body = body_of("triangle", [20, 1], (1, 0.002, 1), c=lambda x: x[:, 0] > 0.949)
    rows, columns = brightest(draw_map(body, "c", named("c"), Scale(0, 1))).T
    assert np.ptp(rows) > 100 and columns.min() > 600


@pytest.mark.parametrize("count", [6, 40], ids=["dots", "image"])
def test_data_are_drawn_with_x_to_the_right_and_y_up(count):
    points, _ = unit_block("quad", [count] * 2)
    body, corner = body_of("quad", [2, 2]), (points[:, 0] < 0.2) & (points[:, 1] > 0.8)
    (window,) = windows(body.low, body.high, body.axes)
    rows, columns = brightest(Sensors(body, points).draw("", 1.0 * corner, Scale(0, 1))).T
    assert rows.max() < window.top + window.height / 4
    assert columns.max() < window.left + window.width / 4


def test_no_sensor_on_a_surface_hides_another():
    points, _ = unit_block("hexahedron", [2] * 3)
    centres = points[np.sum(points == 0.5, axis=1) == 2]
    sensors = Sensors(body_of("tetra", [1] * 3), centres)
    rows, columns = brightest(sensors.draw("", np.ones(6), Scale(0, 1))).T
    assert [np.sum(np.diff(np.unique(each)) > 100) + 1 for each in (rows, columns)] == [3, 2]


def test_only_repeated_points_are_drawn_in_their_order():
    body, (points, _) = body_of("quad", [2, 2]), unit_block("quad", [3, 3])
    assert Sensors(body, np.tile(points, (2, 1))).hide_each_other
    assert not Sensors(body, points).hide_each_other


def test_the_scale_is_logarithmic_only_where_values_span_decades():
    assert spanning(np.logspace(-5, 0, 50)).logarithmic
    assert not spanning(np.linspace(0, 100, 50)).logarithmic
    assert not spanning(np.append(np.linspace(10, 50, 99), 1e-6)).logarithmic


@pytest.mark.parametrize("spike", [25.0, 1e6, -1e6])
def test_one_extreme_node_leaves_a_third_of_the_scale_to_the_others(spike):
    def value(x):
        return np.where(np.abs(x[:, :2] - 0.5).max(axis=1) < 1e-9, spike, 1 + x[:, 0])

    body = body_of("triangle", [40, 40], c=value)
    for scale in (make(body("c"), shown=body.shown("c")) for make in (spanning, around_zero)):
        assert scale.low <= 1 and 2 <= scale.high < 9 and spike in scale.cut_off(body("c"))
    assert np.ptp(spanning(body("c"), shown=body.shown("c")).norm([1.0, 2.0])) > 0.3


def test_a_small_feature_keeps_its_peak_on_the_scale():
    """It is above half its height in 2 % of the domain."""
    body = body_of(
        "triangle", [40, 40], c=lambda x: 1 + np.exp(-np.sum((x - 0.5)[:, :2] ** 2, 1) / 0.01)
    )
    assert spanning(body("c"), shown=body.shown("c")) == spanning(body("c"))


@pytest.mark.parametrize(
    ("values", "unit", "label"),
    [
        ([0, 1, np.nan], None, ""),
        ([0, 1], "m", "m"),
        ([0, 250], "m", "m (scale cut off; max. 250)"),
        ([-3, 250], None, "scale cut off; min. −3, max. 250"),
    ],
)
def test_the_colour_bar_gives_the_unit_and_what_is_cut_off(values, unit, label):
    canvas = Canvas("", "km")
    axes = canvas.map(*windows(np.zeros(3), np.ones(3), [0, 2]))
    canvas.key(Scale(0, 1, unit=unit), np.array(values))
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x (km)", "z (km)")
    assert axes.figure.axes[-1].get_xlabel() == label


@pytest.mark.parametrize(
    ("ends", "kind"),
    [((5799990, 5803010), "linear"), ((-2e-9, 3e-9), "linear"), ((100, 8000), "log")],
)
def test_tick_labels_give_the_whole_number_and_do_not_touch(ends, kind):
    canvas = Canvas("")
    axes = canvas.chart(xlim=ends, ylim=ends, xscale=kind, yscale=kind)
    canvas.image()
    renderer = FigureCanvasAgg(axes.figure).get_renderer()
    for axis in (axes.xaxis, axes.yaxis):
        labels = axis.get_ticklabels()
        read = [float(each.get_text().replace("\u202f", "").replace("−", "-")) for each in labels]
        assert len(read) > 1
        assert_allclose(read, axis.get_ticklocs(), atol=1e-9 * ends[1])
        boxes = [each.get_window_extent(renderer) for each in labels]
        assert not any(a.overlaps(b) for a, b in pairwise(boxes))


def test_departures_are_from_the_common_level_even_beside_a_broad_feature():
    def value(x):
        return 10 + 20 * np.clip(x[:, 0] - 0.4, 0, None)

    def reach(x):
        return np.where(x[:, 0] < 0.1, 19.0, 0.29)

    ends = {"c_low": lambda x: value(x) - reach(x), "c_high": lambda x: value(x) + reach(x)}
    body = body_of("line", [100], c=value, **ends)
    departures = Departures(body, "c", {"sd": 10.0})
    assert departures.background == 10
    found = [list(CLASSES)[int(i)] for i in departures(body)[[5, 30, 42, 80]]]
    assert found == ["the data say little", "no departure", "probably above", "clearly above"]
    doubted = Departures(body, "c", {"sd": 10.0}, unreliable=True)
    assert {list(doubted.classes)[int(i)] for i in doubted(body)[[42, 80]]} == {"possibly above"}


def test_the_data_say_much_of_a_positive_field_that_they_hold_near_zero():
    """The peak is 1000. Beside it the upper end is 200, and farther off 300."""

    def value(x):
        return np.where(x[:, 0] > 0.9, 1000, 0.1)

    def factor(x):
        return np.select([x[:, 0] > 0.9, x[:, 0] > 0.2], [1.1, 2000], 3000)

    ends = {"q_low": lambda x: value(x) / factor(x), "q_high": lambda x: value(x) * factor(x)}
    body = body_of("line", [100], q=value, **ends)
    departures = Departures(body, "q", {"sd": 4.0, "logarithmic": True})
    found = [list(CLASSES)[int(i)] for i in departures(body)[[10, 50, 95]]]
    assert found == ["the data say little", "no departure", "clearly above"]
