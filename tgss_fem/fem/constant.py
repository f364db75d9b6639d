"""The constant c that fits the data best."""

from collections.abc import Sequence

from tgss_fem.errors import InputError, SolveError
from tgss_fem.fem.coarse import CoarseLevel
from tgss_fem.iteration.equation import Equation, Point


def best_constant(
    equation: Equation, levels: Sequence[CoarseLevel], guess: float, least: float
) -> tuple[float, Point]:
    """The constant ≥ `least` with the smallest residual, and F there; found on a coarse grid if
    there is one.
    """
    if equation.upper <= 0:
        raise InputError("upper ≤ 0 leaves no positive c to start from; give coefficient.initial")
    value = min(max(guess, equation.lower), equation.upper)
    if levels:
        coarse = levels[0](equation, _at(equation, value)).equation
        value, point = _gauss_newton(coarse, value, least)
        # The grid's error matters only if this constant may be the whole answer.
        if not point.misfit.plausible:
            return value, _at(equation, value)
    return _gauss_newton(equation, value, least)


def _at(equation: Equation, value: float) -> Point:
    return equation.evaluate(equation.domain.vector(value))


def _gauss_newton(equation: Equation, value: float, least: float) -> tuple[float, Point]:
    """Steps are taken in 1/c, in which u is nearly linear, and halved until the residual falls."""
    point = _at(equation, value)
    first = value, point
    for _ in range(40):
        slope = equation.derivative(point, point.z)
        square, product = equation.codomain.gram(slope, point.residual)[0]
        step = max(product / square, -0.9) if square > 0 else 0.0
        while True:
            new = min(max(value / (1 + step), least, equation.lower), equation.upper)
            # Go on for as long as the change matters, either to c or beside the noise.
            change = abs(new / value - 1)
            if change < 1e-9 or (
                change < 1e-3 and change**2 * square < 1e-8 * point.misfit.norm**2
            ):
                return value, point
            try:
                trial = _at(equation, new)
            except SolveError:
                return value, point
            if trial.misfit.norm < point.misfit.norm:
                break
            step = min(step, 10) / 4
        if new > 1e8 * first[0]:
            # No constant fits, as when a source has the wrong sign, and a huge one is no start.
            return first
        value, point = new, trial
    return value, point
