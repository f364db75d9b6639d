import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tgss_fem.errors import InputError
from tgss_fem.formulas import MAX_CHAIN, MAX_LENGTH, MAX_NESTING, Formula

POINTS = np.array([[0.0, 0.25, 0.5, 1.0], [1.0, 0.5, -0.5, 2.0], [3.0, 0.0, 1.0, -1.0]])
X, Y, Z = POINTS


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2", 2),
        ("1 + cos(pi*x) - y/4 + e*z", 1 + np.cos(np.pi * X) - Y / 4 + np.e * Z),
        ("1 + 2*x^2", 1 + 2 * X**2),
        ("-x^2", -(X**2)),
        ("2^3^2", 512),
        ("2**-1 + 1/2", 1),
        ("y % 0.75", Y % 0.75),
        ("(x < 0.4) + (y < 1) - (z > 0)", [0, 2, 0, 0]),
        ("5*(0 < x <= 0.5)", [0, 5, 5, 0]),
        ("where(x > 0, 1/x, 7)", [7, 4, 2, 1]),
        ("min(x, y, z) + max(x, 0.3)", POINTS.min(axis=0) + np.maximum(X, 0.3)),
        ("hypot(x, y, z) + atan2(y, x)", np.linalg.norm(POINTS, axis=0) + np.arctan2(Y, X)),
        ("abs(y) * sign(y) + floor(x) + ceil(x)", Y + np.array([0, 1, 1, 2])),
        ("  1 +\n\tx  ", 1 + X),
        ("2 × π − x²", 2 * np.pi - X**2),
    ],
)
def test_values(text, expected):
    values = Formula(text)(POINTS)
    assert (values.shape, values.dtype) == ((4,), np.float64)
    np.testing.assert_allclose(values, expected)


@pytest.mark.parametrize(
    "name",
    ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "log10"],
)
def test_functions_agree_with_the_standard_library(name):
    assert Formula(f"{name}(sqrt(x))")(POINTS)[1] == pytest.approx(getattr(math, name)(0.5))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x > 0 & y > 0", [0, 1, 0, 1]),
        ("x > 0 && y > 0", [0, 1, 0, 1]),
        ("x == 0 | x > 0.4 & y > 0", [1, 0, 0, 1]),
        ("~x > 0 or not y != 2", [1, 0, 0, 1]),
        ("near(x + 0.1 + 0.2, 0.3)", [1, 0, 0, 0]),
        ("near(x, 0.4, 0.2)", [0, 1, 1, 0]),
        ("near(1/x, 1)", [0, 0, 0, 1]),
        ("true", [1, 1, 1, 1]),
    ],
)
def test_conditions(text, expected):
    selected = Formula(text, condition=True)(POINTS)
    assert selected.dtype == bool
    assert selected.tolist() == expected


@pytest.mark.parametrize("text", ["x", "1", "x - 1", "(x < 1) + 1", "x and y"])
def test_a_number_is_not_a_condition(text):
    with pytest.raises(InputError, match="condition"):
        Formula(text, condition=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["9**9**9", "1/0", "log(x - 5)", "(-8)**0.5", "1 % 0"])
def test_overflow_gives_no_finite_number_and_no_warning(text):
    assert not np.isfinite(Formula(text)(POINTS)).any()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sine(x)", 'did you mean "sin"'),
        ("X + 1", 'did you mean "x"'),
        ("ln(x)", "write log"),
        ("2x", "write * for every product"),
        ("x(1 - x)", "write * for every product"),
        ("np.sin(x)", "without a prefix"),
        ("x[0]", "write x, y, z"),
        ("x = 0", "near(x, 0)"),
        ("0,5*x", "decimals with a point"),
        ("1 if x > 0 else 2", "where(condition, a, b)"),
        ("sin(x", "unbalanced"),
        ("sin", "without brackets"),
        ("sin(x, y)", "it takes 1"),
        ("near(x, 0, tol=1)", "without names"),
        ("x # + y", '"#"'),
        ("x\0", r"\x00"),
        (" ", "empty"),
        ("1e999", "too large"),
        ("9" * 400, "too large"),
        ("1j", "not arithmetic"),
        ("x.real", "not arithmetic"),
        ("lambda: 1", "not arithmetic"),
        ("x in y", "not arithmetic"),
        ("max(*x, 1)", "not arithmetic"),
        ("print(1)", "unknown function"),
    ],
)
def test_faults_name_the_remedy(text, words):
    with pytest.raises(InputError) as fault:
        Formula(text)
    assert words in str(fault.value)


@pytest.mark.parametrize(
    "text",
    [
        "1" * (MAX_LENGTH + 1),
        "(" * (MAX_NESTING + 1) + "x" + ")" * (MAX_NESTING + 1),
        "x" + "+x" * (MAX_CHAIN + 1),
        "x" + "+x" * 49_000,
        "-" * 90_000 + "x",
        "x" + "^x" * 40_000,
    ],
    ids=["length", "brackets", "sum", "huge sum", "signs", "powers"],
)
def test_limits_are_stated(text):
    with pytest.raises(InputError, match="over the limit of") as fault:
        Formula(text)
    assert len(str(fault.value)) < 300


def test_formulas_at_the_limits_work():
    nested = "abs(" * MAX_NESTING + "y" + ")" * MAX_NESTING
    np.testing.assert_array_equal(Formula(nested)(POINTS), np.abs(Y))
    np.testing.assert_array_equal(Formula("x" + "+x" * MAX_CHAIN)(POINTS), (MAX_CHAIN + 1) * X)


def test_a_sum_of_many_gaussians_survives_pickling():
    centres = np.linspace(0, 1, 900)
    text = " + ".join(f"exp(-((x - {c})^2 + y^2)/0.5)" for c in centres)
    formula = pickle.loads(pickle.dumps(Formula(text)))
    assert formula == Formula(text)
    expected = np.exp(-((X - centres[:, None]) ** 2 + Y**2) / 0.5).sum(axis=0)
    np.testing.assert_allclose(formula(POINTS), expected)


def test_the_result_is_a_new_array_even_for_no_points():
    assert not np.shares_memory(Formula("x")(POINTS), POINTS)
    assert Formula("1")(np.empty((3, 0))).shape == (0,)


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.lists(st.sampled_from([*"xy12.e+-*/^%<=&|~(),[]: é", "sin(", "where(", "not "])))
def test_any_text_is_evaluated_or_refused(pieces):
    try:
        assert Formula("".join(pieces))(POINTS).shape == (4,)
    except InputError as fault:
        assert str(fault).startswith("the formula")
