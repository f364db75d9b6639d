"""The forward operator and its solvers against calculus and plain UFL."""

from dataclasses import replace

import numpy as np
import pytest
from mpi_cases.specimens import (
    COOLED,
    DIMENSIONS,
    HEATED,
    HELD,
    bump,
    left,
    right,
    scattered,
    synthetic,
    tube,
    unit_mesh,
    unstructured_square,
)
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve

from tgss_fem import (
    Boundary,
    Experiment,
    InputError,
    Measurements,
    Problem,
    Settings,
    SolveError,
    forward,
    invert,
)
from tgss_fem.bayes.jacobians.assembled import AssembledJacobian
from tgss_fem.bayes.jacobians.levels import Level
from tgss_fem.diagnostics.features import maybe_outer
from tgss_fem.fem.nodes import Nodes
from tgss_fem.inverse.run import Run
from tgss_fem.inverse.statistics import fields_of
from tgss_fem.physics.builtin.statement import BuiltinStatement
from tgss_fem.physics.model import Model


def state_error(problem, c, exact):
    (u,) = forward(problem, c)
    nodes = Nodes(u.function_space)
    return np.sqrt(nodes.mass.array_r @ (u.x.array - exact(nodes.coordinates.T)) ** 2)


def varying_c(x):
    return 2 + x[0] + x[1] * x[2]


@pytest.mark.parametrize("cell", DIMENSIONS)
@pytest.mark.parametrize("kind", ["flux", "value", "transfer"])
def test_second_order_convergence(cell, kind):
    """u − ambient = exp(x) cos(πy) cos(πz) and D = 1 + x, so that h = 1 at x = 0."""
    ambient, dimension = 3.0, DIMENSIONS[cell]

    def rise(x):
        return np.exp(x[0]) * np.cos(np.pi * x[1]) * np.cos(np.pi * x[2])

    def source(x):
        return rise(x) * (varying_c(x) - 1 - (1 + x[0]) * (1 - (dimension - 1) * np.pi**2))

    def exact(x):
        return ambient + rise(x)

    at_left = {"flux": lambda x: -rise(x), "value": exact, "transfer": 1.0}[kind]
    boundary = [Boundary(left, **{kind: at_left}), Boundary(right, flux=lambda x: 2 * rise(x))]
    experiments = [Experiment(source=source, boundary=boundary)]
    coarse, fine = (
        state_error(
            Problem(unit_mesh(cell, n), experiments, diffusion=lambda x: 1 + x[0], ambient=ambient),
            varying_c,
            exact,
        )
        for n in ((8, 16) if dimension == 3 else (16, 32))
    )
    assert np.log2(coarse / fine) > 1.85


def test_second_order_convergence_on_a_surface():
    def exact(x):
        return (x[0] - 0.5) * np.cos(np.pi * x[2])

    experiments = [Experiment(source=lambda x: (4 + np.pi**2 + varying_c(x)) * exact(x))]
    coarse, fine = (state_error(Problem(tube(n), experiments), varying_c, exact) for n in (8, 16))
    assert np.log2(coarse / fine) > 1.9


def operator_of(problem):
    run = Run(replace(problem, initial=10.0), Settings())
    return run.fitting.operator, run.nodes.coordinates.T


@pytest.mark.parametrize("experiments", [[HEATED], [HELD, COOLED, HEATED]], ids=["one", "three"])
@pytest.mark.parametrize("points", [None, scattered(30)], ids=["nodes", "points"])
@pytest.mark.parametrize("length", [0.0, 0.2], ids=["L2", "H1"])
def test_adjoint_identity_and_taylor_rate(experiments, points, length):
    mesh, rng = unstructured_square(10), np.random.default_rng(0)
    operator, x = operator_of(synthetic(mesh, experiments, points=points, smoothing_length=length))
    domain, codomain = operator.domain, operator.codomain
    c, h = domain.vector(bump(x)), domain.vector(1 + rng.normal(size=domain.size))
    w, at_c = codomain.vector(rng.normal(size=codomain.size)), operator.linearize(c)
    slope = at_c.derivative(h)

    difference = codomain.inner(slope, w) - domain.inner(h, at_c.adjoint(w))
    assert abs(difference) < 1e-7 * codomain.norm(slope) * codomain.norm(w)
    remainders = [
        codomain.norm(operator.linearize(c + t * h).value - at_c.value - t * slope)
        for t in (0.4, 0.2, 0.1)
    ]
    assert (-np.diff(np.log2(remainders)) > 1.9).all()


def test_the_h1_product_is_the_stated_integral():
    operator, x = operator_of(
        synthetic(unit_mesh("triangle", 32), smoothing_length=0.5, prior="none")
    )
    ramp = operator.domain.vector(3 * x[0])
    assert operator.domain.inner(ramp, ramp) == pytest.approx(3 + 0.25 * 9, rel=1e-3)


@pytest.mark.parametrize("experiments", [[HEATED], [HELD, COOLED]], ids=["one", "two"])
def test_the_refresh_is_nearer_the_true_adjoint_than_the_stale_one(experiments):
    operator, x = operator_of(synthetic(unit_mesh("triangle", 12), experiments))
    domain = operator.domain
    before, now = (operator.linearize(domain.vector(c)) for c in (10.0, bump(x)))
    ws = np.array([np.tile(np.cos(k * np.pi * x[0]), len(experiments)) for k in range(4)])
    vectors = [operator.codomain.vector(w) for w in ws]
    stale, states = zip(*map(before.adjoint_with_state, vectors), strict=True)
    refreshed = now.refresh(ws, np.array(states)) / domain.weights
    for w, old, new in zip(vectors, stale, refreshed, strict=True):
        true = now.adjoint(w)
        assert domain.norm(domain.vector(new) - true) < 0.5 * domain.norm(old - true)


def test_experiments_share_a_solver_exactly_when_their_matrices_are_equal():
    mesh = unit_mesh("triangle", 6)
    experiments = [
        HEATED,
        Experiment(boundary=[Boundary(right, flux=1.0)]),
        HELD,
        Experiment(boundary=[Boundary(left, value=7.0)]),
        COOLED,
        Experiment(source=1.0, boundary=[Boundary(left, transfer=3.0)]),
    ]
    problem = Problem(mesh, experiments)
    solvers = [
        each.matrix for each in Model(BuiltinStatement(problem, Nodes.on(mesh))).physics.balances
    ]
    assert [solvers.index(solver) for solver in solvers] == [0, 0, 2, 2, 4, 5]
    for experiment, u in zip(experiments, forward(problem, bump), strict=True):
        assert_allclose(u.x.array, forward(Problem(mesh, [experiment]), bump)[0].x.array)


def test_iteration_counts_do_not_depend_on_the_mesh():
    counts = []
    for n, warp in [(32, None), (128, None), (48, lambda x: x**2)]:
        mesh = unit_mesh("triangle", n, warp=warp)
        experiment = replace(HEATED, data=forward(Problem(mesh, [HEATED]), bump)[0])
        problem = Problem(mesh, [experiment], initial=10.0, noise_norm=1e-3)
        result = Run(problem, Settings(method="tpg-nesterov")).loop.run()
        assert result.converged
        counts.append(result.iterations)
    assert max(counts) <= 1.1 * min(counts)


@pytest.mark.parametrize("n", [8, 104], ids=["direct", "multigrid"])
@pytest.mark.parametrize(
    "start",
    [0.0, 1e-14, -5.0, lambda x: np.where(x[0] < 0.3, -150, 100)],
    ids=["zero", "tiny", "negative", "indefinite"],
)
def test_a_start_without_a_stable_solution_is_refused(n, start):
    with pytest.raises(InputError, match=r"coefficient\.initial.*positive c"):
        invert(synthetic(unit_mesh("triangle", n), initial=start))


@pytest.mark.parametrize("start", [0.0, 1e-14, -0.5])
@pytest.mark.parametrize("experiment", [HELD, COOLED], ids=["held", "cooled"])
def test_a_start_of_zero_works_where_the_boundary_leaks(start, experiment):
    result = invert(synthetic(unit_mesh("triangle", 16), [experiment], initial=start))
    assert result.converged
    assert result.relative_error < 0.25


@pytest.fixture(scope="module")
def small():
    return synthetic(unit_mesh("triangle", 16))


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "preonly"},
        {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
        {"pc_factor_mat_solver_type": "mumps"},
        {"pc_type": "gamg"},
        {"ksp_initial_guess_nonzero": True},
        {"-pc_type": "jacobi"},
        {"ksp_type": "gmres", "pc_type": "ilu"},
    ],
    ids=lambda options: "+".join(map(str, options.values())),
)
def test_other_solvers_give_the_same_answer(small, options):
    result = invert(replace(small, petsc_options=options))
    assert result.converged
    assert not any("PETSc" in note for note in result.notes)
    assert_allclose(result.c.x.array, invert(small).c.x.array, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_max_it": 1, "pc_type": "jacobi"},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_type": "richardson", "pc_type": "jacobi", "ksp_norm_type": "none", "ksp_max_it": 3},
        {"ksp_convergence_test": "skip", "pc_type": "jacobi", "ksp_max_it": 3},
        {"ksp_atol": 1e3, "ksp_max_it": 0},
        {"pc_type": "gamgg"},
        {"ksp_type": "gc"},
        {"ksp_rtol": "tight"},
        {"ksp_rtol": 5},
        {"pc_type": "lu", "pc_factor_mat_solver_type": "mumbs"},
    ],
    ids=lambda options: "+".join(map(str, options.values())),
)
def test_a_solver_that_cannot_work_is_reported(small, options):
    with pytest.raises(InputError, match="petsc_options"):
        invert(replace(small, petsc_options=options))


def test_a_misspelt_option_is_noted_and_options_do_not_linger(small):
    assert "pc_typ" in " ".join(invert(replace(small, petsc_options={"pc_typ": "lu"})).notes)
    with pytest.raises(SolveError):
        forward(replace(small, petsc_options={"ksp_type": "preonly", "pc_type": "none"}), bump)
    assert invert(small).converged


def slanted(x):
    return np.array([x[0] - 1e-3 * x[1], x[0] + 1e-3 * x[1], x[2]])


def checkerboard(x):
    return np.where((np.floor(5.3 * x[0]) + np.floor(4.7 * x[1])) % 2, 1e5, 1.0)


LARGE = {
    "unstructured": lambda: Problem(unstructured_square(104), [HEATED]),
    "graded": lambda: Problem(unit_mesh("triangle", 104, warp=lambda x: x**4), [HEATED]),
    "thin": lambda: Problem(
        unit_mesh("quadrilateral", 104, warp=lambda x: x * [[1], [1e-2], [1]]), [COOLED]
    ),
    "thin and slanted": lambda: Problem(unit_mesh("triangle", 104, warp=slanted), [HEATED]),
    "fixed values": lambda: Problem(unstructured_square(104), [HELD]),
    "contrast": lambda: Problem(unit_mesh("triangle", 104), [COOLED], diffusion=checkerboard),
    "surface": lambda: Problem(tube(60), [HEATED]),
    "hexahedra": lambda: Problem(unit_mesh("hexahedron", 12, warp=lambda x: x**2), [HELD]),
}


@pytest.mark.parametrize("name", LARGE)
def test_multigrid_agrees_with_a_direct_solve(name):
    problem = LARGE[name]()
    nodes = Nodes.on(problem.mesh)
    physics = Model(BuiltinStatement(problem, nodes)).physics
    physics.solves.state_tolerance = 1e-10
    # The second c wears out the preconditioner of the first.
    for factor in (1, 1000):
        (state,) = physics.at({"c": factor * bump(nodes.coordinates.T)})
        (load, fixed), matrix = state.load(), state.matrix
        whole = csr_array(matrix.assembled().getValuesCSR()[::-1])
        expected = spsolve(whole, matrix.system.masked(load)) + fixed
        # Rounding in K alone moves u by 1e-5 on the thinnest cells.
        assert_allclose(state.u, expected, atol=1e-4 * np.abs(expected).max())
        assert state.balance.matrix.solver._ksp.getIterationNumber() < 100


COARSE_TO_FINE = {
    "plain": {},
    "fixed values": {"experiments": [HELD]},
    "few points": {"points": scattered(300)},
    "many points": {"points": scattered(20_000)},
    "two experiments": {"experiments": [HELD, COOLED]},
    "bounds": {"lower": 10.0, "upper": 30.0},
    "smoothing": {"smoothing_length": 0.1},
    "all at once": {
        "experiments": [HELD, COOLED],
        "points": scattered(9000),
        "lower": 10.0,
        "smoothing_length": 0.05,
    },
}


@pytest.fixture(scope="module")
def large_mesh():
    return unstructured_square(120)


@pytest.mark.parametrize("name", COARSE_TO_FINE)
@pytest.mark.slow
def test_coarse_to_fine_is_as_good_as_the_fine_mesh_alone(large_mesh, name, monkeypatch):
    problem = synthetic(large_mesh, prior="none", **COARSE_TO_FINE[name])
    result = invert(problem)
    monkeypatch.setattr("tgss_fem.inverse.fitting.coarse_levels", lambda operator: [])
    # Without coarse grids, the last case goes astray after ten steps and takes minutes to end.
    alone = Run(problem, Settings(max_iterations=16 if name == "all at once" else None)).loop.run()
    assert result.converged
    assert result.iterations < alone.iterations
    assert result.relative_error < 1.3 * alone.history[-1].relative_error
    assert (problem.lower or 0) <= result.c.x.array.min()
    assert result.c.x.array.max() <= (problem.upper or np.inf)


def test_many_loads_on_one_matrix_are_solved_together_and_alike():
    sources = [lambda x, k=k: np.cos(k * x[0] + x[1]) + 2 for k in range(0, 48, 4)]
    problem = Problem(unstructured_square(16), [replace(HELD, source=f) for f in sources])
    nodes = Nodes.on(problem.mesh)
    physics, c = Model(BuiltinStatement(problem, nodes)).physics, {"c": bump(nodes.coordinates.T)}
    together = physics.at(c)
    assert together[0].balance.matrix.solver._factor is not None
    for index, state in enumerate(together):
        assert_allclose(state.u, physics.at(c, [index])[0].u, rtol=1e-9, atol=1e-12)


def test_the_priors_laplacian_may_come_from_the_equation():
    problem = Problem(unit_mesh("triangle", 24), [Experiment(source=1.0)], diffusion=0.3)
    model = Model(BuiltinStatement(problem, nodes := Nodes.on(problem.mesh)))
    found = model.laplacian(model.unknowns["c"])
    assert found is not nodes.laplacian
    for ours, plain in zip(found.hierarchy(), nodes.laplacian.hierarchy(), strict=True):
        assert (ours.stiffness - plain.stiffness).norm() < 1e-12 * plain.stiffness.norm()


def test_experiments_share_the_solves_for_the_sensors_that_they_share():
    mesh, points = unit_mesh("triangle", 12), np.random.default_rng(0).uniform(0, 1, (21, 2))
    experiments = [
        Experiment(source=source, data=Measurements(own, np.full(20, 0.3)), sigma=0.1)
        for source, own in (("x", points[1:]), ("y", points[:-1]))
    ]
    run = Run(Problem(mesh, experiments, lower=0.0), Settings())
    level, solves = Level(mesh.comm, fields_of(run.model, {"c": 1.0}), 1000), []
    whitenings = run.method.step.state.likelihood.covariance.whitenings
    blocks = level.coarsened(run.fitting.at_start.blocks(), whitenings, [None])
    shared, plain = (AssembledJacobian(level, blocks, count) for count in (solves.append, int))
    shared.expect(100)
    changes = np.sin(np.arange(level.width))[None]
    assert_allclose(shared.apply(changes), plain.apply(changes), atol=1e-12)
    assert sum(solves) == len(points)


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_the_laplacian_shows_the_boundary_without_facets(cell):
    warp = (lambda x: x + 0.2 * x * (1 - x) * x[[1, 0, 0]]) if DIMENSIONS[cell] > 1 else None
    nodes = Nodes.on(mesh := unit_mesh(cell, 4, warp=warp))
    model = Model(BuiltinStatement(Problem(mesh, [Experiment(source=1.0)]), nodes))
    assert np.array_equal(maybe_outer(model, model.unknowns["c"]), nodes.on_boundary)
