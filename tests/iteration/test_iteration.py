"""The methods against the paper's formulas and theorems, on a linear operator."""

import json
from dataclasses import dataclass, replace
from itertools import islice, pairwise

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tgss_fem import METHODS, InputError, Iteration, Settings, SolveError, Space, StopReason, solve
from tgss_fem.linalg.sparse import vector

SIZE = 40
GRID = (np.arange(SIZE) + 0.5) / SIZE
TRUTH = 1 + np.sin(2 * np.pi * GRID) + GRID
# Unequal weights expose any inner product that is taken as Euclidean.
X_WEIGHTS, Y_WEIGHTS = (0.5 + GRID) / SIZE, (3 - 2 * GRID) / SIZE
BLUR = 5 * np.exp(-np.abs(GRID[:, None] - GRID) / 0.1) / SIZE
C_F = np.linalg.norm(np.sqrt(Y_WEIGHTS)[:, None] * BLUR / np.sqrt(X_WEIGHTS), 2)
ETA, TAU, MU, ALPHA = 0.1, 2.8, 1.01, 3.0
PSI = (1 - ETA) - (1 + ETA) / TAU
DELTA = 1e-3

every_method = pytest.mark.parametrize("method", METHODS)


def inner(a, b):
    return X_WEIGHTS @ (a * b)


def x_norm(x):
    return np.sqrt(inner(x, x))


def y_norm(y):
    return np.sqrt(Y_WEIGHTS @ y**2)


def adjoint(w, matrix=BLUR):
    return matrix.T @ (Y_WEIGHTS * w) / X_WEIGHTS


class Linear:
    def __init__(self, matrix=BLUR):
        self.matrix = matrix
        self.domain = Space(vector(MPI.COMM_SELF, X_WEIGHTS))
        self.codomain = Space(vector(MPI.COMM_SELF, Y_WEIGHTS))

    def linearize(self, x):
        return LinearAt(self, self.codomain.vector(self.matrix @ x.array_r))


@dataclass
class LinearAt:
    operator: Linear
    value: object

    def derivative(self, h):
        return self.operator.codomain.vector(self.operator.matrix @ h.array_r)

    def adjoint(self, w):
        return self.operator.domain.vector(adjoint(w.array_r, self.operator.matrix))


def noisy_data(delta=DELTA, seed=0):
    noise = np.random.default_rng(seed).normal(size=SIZE)
    return BLUR @ TRUTH + delta * noise / y_norm(noise)


def arguments(*, operator=None, data=None, start=1.0, delta=DELTA, **settings):
    operator = operator or Linear()
    data = operator.codomain.vector(noisy_data(delta) if data is None else data)
    return operator, data, operator.domain.vector(start), delta, Settings(**settings)


def trace(**options):
    """The x_k, z_k and λ_k of a run, with x_k worked out from z_k = x_k + λ_k (x_k − x_{k−1})."""
    iteration = Iteration(*arguments(**options))
    zs, weights = zip(
        *((iteration.current().array.copy(), r.momentum) for r in iteration), strict=True
    )
    xs = [zs[0]]
    for z, weight in zip(zs[1:], weights[1:], strict=True):
        xs.append((z + weight * xs[-1]) / (1 + weight))
    return xs, zs, weights


def stripe_at(z, data, delta=DELTA):
    """(3.9)."""
    residual = BLUR @ z - data
    direction, norm = adjoint(residual), y_norm(residual)
    return direction, inner(direction, z) - norm**2, (delta + ETA * (norm + delta)) * norm


def outside(x, stripe):
    direction, level, width = stripe
    return max(abs(inner(direction, x) - level) - width, 0) / x_norm(direction)


def rule_4_9(k, distance, c_f):
    return min(
        np.sqrt((PSI * TAU * DELTA / c_f / distance) ** 2 / MU + 0.25) - 0.5, k / (k + ALPHA)
    )


@pytest.mark.parametrize("rule", ["constant", "steepest-descent", "minimal-error"])
def test_gradient_steps_follow_1_3(rule):
    xs, _, _ = trace(method="landweber", step=rule, step_size=0.3, max_iterations=8)
    assert len(xs) == 9
    for x, following in pairwise(xs):
        residual = BLUR @ x - noisy_data()
        u = adjoint(residual)
        size = {
            "constant": 0.3,
            "steepest-descent": (x_norm(u) / y_norm(BLUR @ u)) ** 2,
            "minimal-error": (y_norm(residual) / x_norm(u)) ** 2,
        }[rule]
        assert_allclose(following, x - size * u, atol=1e-12)


def test_nesterov_follows_1_4():
    _, zs, _ = trace(method="tpg-nesterov", alpha=np.float64(5), step_size=0.3, max_iterations=12)
    assert len(zs) == 13
    x = previous = np.ones(SIZE)
    for k, found in enumerate(zs):
        z = x + (k - 1) / (k + 5 - 1) * (x - previous)
        assert_allclose(found, z, atol=1e-12)
        previous, x = x, z - 0.3 * adjoint(BLUR @ z - noisy_data())


def test_the_coupling_rule_follows_4_9():
    xs, _, weights = trace(method="landweber", momentum="coupling", c_f=C_F)
    expected = [rule_4_9(k, x_norm(xs[k] - xs[k - 1]), C_F) for k in range(1, len(xs))]
    assert_allclose(weights[1:], expected, rtol=1e-6)


@pytest.mark.parametrize("j_max", [1, 2, 5])
def test_dbts_follows_algorithm_4_1(j_max):
    xs, _, weights = trace(method="tpg-dbts", c_f=C_F, q=0.5, i0=1, j_max=j_max)
    index, outcomes = 1, set()
    for k in range(1, len(xs)):
        move = xs[k] - xs[k - 1]
        for j in range(1, j_max + 1):
            weight = min(0.5 / (index + j) ** 1.1 / x_norm(move), k / (k + ALPHA))
            norm = y_norm(BLUR @ (xs[k] + weight * move) - noisy_data())
            coupled = weight * (weight + 1) * inner(move, move) <= (PSI * norm / C_F) ** 2 / MU
            if norm <= TAU * DELTA or coupled:
                outcomes.add("accepted")
                break
        else:
            weight = rule_4_9(k, x_norm(move), C_F)
            outcomes.add("fell back")
        index += j
        assert weights[k] == pytest.approx(weight, rel=1e-6)
    assert outcomes == {"accepted", "fell back"}


@pytest.mark.parametrize("method", ["sesop", "tgss-dbts", "tgss-nesterov"])
@pytest.mark.parametrize("directions", [1, 2, 5])
def test_steps_end_in_stripes_that_hold_the_solution_and_descend(method, directions):
    xs, zs, _ = trace(method=method, directions=directions, c_f=C_F)
    stripes = [stripe_at(z, noisy_data()) for z in zs[:-1]]
    assert len(stripes) > directions
    for k, (stripe, z, x) in enumerate(zip(stripes, zs, xs[1:], strict=False)):
        kept = stripes[max(k + 1 - directions, 0) : k + 1]
        assert outside(TRUTH, stripe) == 0
        assert max(outside(x, each) for each in kept) < 1e-9
        gain = outside(z, stripe) ** 2  # (3.18)
        if directions == len(kept) == 2:  # (3.20)
            u, older = stripe[0] / x_norm(stripe[0]), kept[0][0] / x_norm(kept[0][0])
            between = z - outside(z, stripe) * u
            gain += outside(between, kept[0]) ** 2 / (1 - inner(u, older) ** 2)
        assert x_norm(x - TRUTH) ** 2 <= x_norm(z - TRUTH) ** 2 - gain + 1e-12


@pytest.mark.parametrize("momentum", ["none", "coupling", "dbts"])
@pytest.mark.parametrize("seed", range(3))
def test_the_coupling_condition_holds_and_the_error_falls(momentum, seed):
    data = noisy_data(seed=seed)
    xs, zs, weights = trace(method="sesop", momentum=momentum, c_f=C_F, j_max=3, data=data)
    for k in range(1, len(xs) - 1):
        allowed = (PSI * y_norm(BLUR @ zs[k] - data) / C_F) ** 2 / MU
        assert weights[k] * (weights[k] + 1) * x_norm(xs[k] - xs[k - 1]) ** 2 <= allowed
    assert (np.diff([x_norm(x - TRUTH) for x in xs]) < 0).all()
    assert any(weights) == (momentum != "none")


def test_the_adaptive_error_falls_at_every_step():
    xs, _, _ = trace(method="adaptive")
    assert len(xs) > 3
    assert (np.diff([x_norm(x - TRUTH) for x in xs]) < 0).all()


@every_method
def test_the_error_falls_with_the_noise(method):
    errors = []
    for delta in (3e-2, 3e-3, 3e-4):
        result = solve(*arguments(method=method, delta=delta))
        norms = [record.residual_norm for record in result.history]
        assert result.converged
        assert (
            norms[-1] <= (1.02 if method in ("adaptive", "tgss") else TAU) * delta < min(norms[:-1])
        )
        errors.append(x_norm(result.x.array - TRUTH))
    assert errors[2] < errors[1] / 2 < errors[0] / 4


def test_default_constants_come_from_the_operator():
    settings = solve(*arguments(method="tpg-dbts")).settings
    assert settings.c_f == pytest.approx(C_F, rel=0.02)
    assert settings.step_size == pytest.approx(C_F**-2, rel=0.04)


@every_method
def test_units_do_not_matter(method):
    plain = solve(*arguments(method=method, max_iterations=10))
    # Powers of two leave the rounding as it is.
    x_unit, y_unit = 2.0**-20, 2.0**20
    scaled = solve(
        *arguments(
            operator=Linear(BLUR * y_unit / x_unit),
            data=noisy_data() * y_unit,
            start=x_unit,
            delta=DELTA * y_unit,
            method=method,
            max_iterations=10,
        )
    )
    assert_allclose(scaled.x.array / x_unit, plain.x.array, atol=1e-7)


@every_method
def test_a_start_of_zero(method):
    result = solve(*arguments(method=method, start=0.0))
    assert result.converged
    assert x_norm(result.x.array - TRUTH) < 0.05 * x_norm(TRUTH)


@every_method
def test_a_start_that_fits_takes_no_step(method):
    result = solve(*arguments(method=method, start=TRUTH))
    assert (result.stop_reason, result.iterations) == (StopReason.DISCREPANCY, 0)
    assert_array_equal(result.x.array, TRUTH)


@every_method
def test_a_zero_gradient_stalls(method):
    result = solve(*arguments(method=method, operator=Linear(0 * BLUR)))
    assert (result.stop_reason, result.iterations) == (StopReason.STALLED, 0)


@every_method
def test_the_iteration_limit_is_a_failure_only_with_noise(method):
    for delta, reason in [(DELTA, StopReason.MAX_ITERATIONS), (0.0, StopReason.STEPS_DONE)]:
        result = solve(*arguments(method=method, delta=delta, max_iterations=2))
        assert (result.stop_reason, result.iterations, result.converged) == (reason, 2, False)


def test_divergence_returns_the_best_iterate():
    result = solve(*arguments(method="landweber", step_size=50 / C_F**2))
    assert (result.stop_reason, result.best_iteration) == (StopReason.DIVERGED, 0)
    assert_array_equal(result.x.array, 1.0)


@pytest.mark.parametrize("method", ["landweber", "tgss-nesterov", "adaptive"])
def test_data_out_of_range_stall_and_do_not_blow_up(method):
    blind = BLUR * (np.arange(SIZE) % 4 > 0)[:, None]
    result = solve(*arguments(method=method, operator=Linear(blind)))
    assert result.stop_reason in (StopReason.STALLED, StopReason.DIVERGED)
    assert x_norm(result.x.array - TRUTH) <= x_norm(1 - TRUTH)


class Fenced(Linear):
    """Defined only below a value that the truth stays under."""

    def linearize(self, x):
        if x.max()[1] > 1.01 * TRUTH.max():
            raise SolveError("over the fence")
        return super().linearize(x)


def test_an_undefined_point_ends_a_plain_run_with_its_message():
    result = solve(*arguments(method="landweber", step_size=50.0, operator=Fenced()))
    assert (result.stop_reason, result.failure) == (StopReason.DIVERGED, "over the fence")


def test_the_adaptive_method_steps_back_from_undefined_points():
    assert solve(*arguments(operator=Fenced())).converged


@every_method
def test_step_by_step_equals_one_call(method):
    whole = solve(*arguments(method=method, delta=0.01))
    iteration = Iteration(*arguments(method=method, delta=0.01))
    records = list(islice(iteration, 2))
    early, latest = iteration.result(), iteration.current()
    copies = early.x.array.copy(), latest.array.copy()
    iteration.current().set(np.nan)
    records += iteration

    assert early.stop_reason is StopReason.INTERRUPTED
    assert_array_equal((early.x.array, latest.array), copies)
    assert_array_equal(iteration.result().x.array, whole.x.array)
    assert [replace(r, seconds=0) for r in records] == [
        replace(r, seconds=0) for r in whole.history
    ]


def test_changing_an_early_result_does_not_change_the_run():
    iteration = Iteration(*arguments())
    next(iter(iteration))
    iteration.result().x.set(5.0)
    list(iteration)
    assert_array_equal(iteration.result().x.array, solve(*arguments()).x.array)


@every_method
def test_arguments_stay_unchanged_and_the_settings_repeat_the_run(method):
    operator, data, start, delta, settings = arguments(method=method, delta=0.01)
    first = solve(operator, data, start, delta, settings)
    assert_array_equal(start.array, 1.0)
    assert_array_equal(data.array, noisy_data(0.01))
    assert_array_equal(solve(operator, data, start, delta, first.settings).x.array, first.x.array)


@every_method
@pytest.mark.parametrize("records", [1, 4])
@pytest.mark.parametrize("lower", [None, 0.72])
def test_a_restored_run_ends_like_the_uninterrupted_one(method, records, lower):
    whole, broken, resumed = (
        Iteration(*arguments(method=method, max_iterations=30), lower=lower)._loop for _ in range(3)
    )
    list(islice(broken, records))
    snapshot = broken.snapshot()
    broken.run()
    resumed.restore(replace(snapshot, numbers=json.loads(json.dumps(snapshot.numbers))))
    expected, found = whole.run(), resumed.run()
    assert found.stop_reason is expected.stop_reason
    assert [r.solves for r in found.history] == [r.solves for r in expected.history]
    assert_array_equal(found.x.array, expected.x.array)


@every_method
def test_bounds_hold_at_every_iterate(method):
    truth = np.clip(TRUTH, 1.0, 2.0)
    data = noisy_data() + BLUR @ (truth - TRUTH)
    iteration = Iteration(*arguments(method=method, data=data, start=0.0), lower=1.0, upper=2.0)
    iterates = np.array([iteration.current().array.copy() for _ in iteration])
    assert (iterates.min(), iterates.max()) == (1.0, 2.0)
    assert iteration.result().converged
    assert x_norm(iterates[-1] - truth) < 0.05


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("method", "newton"),
        ("max_iterations", -1),
        ("max_iterations", 2.5),
        ("eta", 1.0),
        ("eta", float("nan")),
        ("tau", 1.0),
        ("mu", 1.0),
        ("c_f", 0),
        ("alpha", 2.9),
        ("q", "4"),
        ("i0", -1),
        ("j_max", 0),
        ("directions", True),
        ("step", "exact"),
        ("step_size", float("inf")),
        ("momentum", "heavy-ball"),
        ("method", None),
    ],
)
def test_a_bad_setting_is_named(key, value):
    with pytest.raises(InputError, match=f"^{key}: "):
        Settings(**{key: value})


def test_bad_noise_and_bounds_are_refused():
    with pytest.raises(InputError, match="noise_norm"):
        solve(*arguments(delta=-1.0))
    with pytest.raises(InputError, match="lower"):
        solve(*arguments(), lower=2.0, upper=1.0)


@pytest.mark.parametrize(("position", "name"), [(1, "data"), (2, "start")])
@pytest.mark.parametrize("values", [np.ones(3), np.full(SIZE, np.nan)], ids=["short", "nan"])
def test_unfit_vectors_are_refused(position, name, values):
    given = list(arguments())
    given[position] = vector(MPI.COMM_SELF, values)
    with pytest.raises(InputError, match=name):
        solve(*given)
