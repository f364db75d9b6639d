"""The sharp prior, against dense algebra and against total variation at its best weight."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from posterior_cases import Box, inclusion, layers
from scipy import sparse
from support import fields, invert, simulated, summary

from tgss_fem.bayes.jacobians.levels import Level
from tgss_fem.bayes.priors.edges import Edges
from tgss_fem.bayes.priors.sharp import Sharp
from tgss_fem.linalg.system import System


def prior_of(box, field, iterate, nodes=10**6):
    support = Level(box.comm, [field], nodes).supports[0]
    return Sharp(support, Edges(field.laplacian, field.keys), iterate)


def dense(mat):
    return sparse.csr_matrix(mat.getValuesCSR()[::-1]).toarray()


def total_variation_errors(box, equation, truth):
    """Along a path of weights, by lagged diffusivity on each cell's forward differences."""
    side = round(len(box.mass) ** (1 / box.dimension))
    low = sparse.eye(side - 1, side)
    slope = (sparse.eye(side - 1, side, 1) - low) * (side - 1)
    parts = [slope] if box.dimension == 1 else [sparse.kron(slope, low), sparse.kron(low, slope)]
    x = box.start()
    for weight in 1000 * 0.4 ** np.arange(8):
        for _ in range(10):
            jacobian = box.jacobian(x)[0]
            rest = (equation.data.array_r - box.observer @ box.states(x)[1][0]) / box.sigmas
            w = sparse.diags((sum((g @ x) ** 2 for g in parts) + 0.05**2) ** -0.5)
            penalty = sum(g.T @ w @ g for g in parts).toarray() * weight / w.shape[0]
            hessian = jacobian.T @ jacobian + penalty + 1e-9 * np.eye(len(x))
            change = np.linalg.solve(hessian, jacobian.T @ rest - penalty @ x)
            x = x + change / max(1, abs(change).max())
        yield np.sqrt(box.mass @ (x - truth(box.points)) ** 2)


def test_edges_give_back_the_laplacian_and_the_slope_of_a_plane():
    box = Box(6)
    edges = Edges(box.system, box.own)
    assert_allclose(dense(edges.matrix(edges.couplings)), box.stiffness.toarray(), atol=1e-12)
    slopes, mean = edges.slopes(box.points @ [3.0, 4.0])
    assert mean == pytest.approx(5)
    assert_allclose(np.unique(slopes.round(9)) ** 2, [(9 + 25) / 2, (16 + 25) / 2])


def test_couplings_of_the_wrong_sign_leave_the_precision_definite():
    box = Box(4)
    twice = box.stiffness @ box.stiffness
    field = replace(box.field(), laplacian=System(box.system.grid, box.mat(twice, box.own), 2))
    assert np.linalg.eigvalsh(dense(prior_of(box, field, inclusion(box.points)).precision))[0] > 0


@pytest.mark.parametrize(("cells", "nodes"), [(5, 36), (20, 100)])
def test_the_prior_is_consistent_on_the_mesh_and_on_a_grid(cells, nodes):
    box = Box(cells)
    prior = prior_of(box, box.field(), inclusion(box.points), nodes)
    precision = dense(prior.precision)
    identity, root = np.eye(len(precision)), np.linalg.cholesky(precision)
    assert (len(precision) < len(box.mass)) == (cells == 20)
    assert_allclose(prior.gram(root.T), identity, atol=1e-7)
    assert_allclose(prior.energy(identity), precision, atol=1e-12)
    assert prior.log_determinant == pytest.approx(np.linalg.slogdet(precision)[1])
    whitened = prior.draws(range(2000)) @ root
    assert_allclose(whitened.T @ whitened / 2000, identity, atol=0.13)


def test_the_prior_has_no_units_and_frees_the_iterates_jump():
    box = Box(10)
    field, iterate, grid = box.field(), inclusion(box.points), box.system.grid
    wide = replace(grid, positions=1e3 * grid.positions, mass=1e6 * grid.mass)
    other = replace(field, laplacian=replace(box.system, grid=wide))
    prior = prior_of(box, field, iterate)
    assert_allclose(
        dense(prior_of(box, other, 7 - 1e-4 * iterate).precision), dense(prior.precision)
    )
    pair = np.array([iterate, inclusion(1 - box.points)]) - box.mass @ iterate
    own, moved = np.diag(prior.energy(pair))
    assert own == pytest.approx(prior.spread, rel=0.01)
    assert moved > 100 * own


@pytest.mark.parametrize(
    ("options", "truth"),
    [
        ({"cells": 12, "sensors": 0}, inclusion),
        ({"cells": 80, "dimension": 1, "sensors": 0}, layers),
    ],
)
def test_the_error_is_near_that_of_total_variation_at_its_best(options, truth):
    box = Box(**options)
    equation = box.equation(truth, noise=0.005)
    error = box.error(box.solved(equation, sharp=True), truth)
    assert error < 1.2 * min(total_variation_errors(box, equation, truth))
    assert error < 0.9 * box.error(box.solved(equation), truth)


def test_a_wrong_sigma_is_corrected():
    box = Box(16, sensors=150)
    expected = box.error(box.solved(box.equation(inclusion), sharp=True), inclusion)
    found = box.solved(box.equation(inclusion, stated=0.2), sharp=True)
    assert found.state.hyperparameters.noises**0.5 == pytest.approx(5, rel=0.15)
    assert box.error(found, inclusion) < 1.2 * expected


def test_noise_makes_no_inclusion():
    box = Box(sensors=100)
    equation = box.equation(lambda points: np.full(len(points), 3.3))
    assert_allclose(box.solved(equation, sharp=True).centre, 3.3, atol=0.05)


def test_data_that_the_start_fits_exactly_leave_it():
    box = Box()
    equation = box.equation()
    equation.data.array_w[:] = box.observer @ box.states(box.start())[1][0]
    assert_allclose(box.solved(equation, sharp=True).centre, box.start())


@pytest.mark.slow
def test_bounds_hold_and_only_the_constant_has_an_interval():
    box = Box(16, sensors=100, power=True)
    equation = box.equation(inclusion, noise=0.005, power=1.2, upper=np.log(80))
    found, smooth = box.solved(equation, sharp=True), box.solved(equation)
    assert found.centre.max() <= np.log(80)
    assert np.isnan(found.half_widths[:, :-1]).all()
    assert found.centre[-1] == pytest.approx(smooth.centre[-1])
    assert np.all(found.half_widths[:, -1] >= 0.99 * smooth.half_widths[:, -1])


def test_wild_values_make_no_jumps():
    box = Box(16, sensors=150)
    equation = box.equation(inclusion, noise=0.005)
    clean = box.error(box.solved(equation, sharp=True), inclusion)
    equation.data.array_w[:] = equation.data.array_r + 25 * box.sigmas * (np.arange(150) < 2)
    found = box.solved(equation, sharp=True)
    assert np.flatnonzero(found.state.likelihood.covariance.outliers).tolist() == [0, 1]
    assert box.error(found, inclusion) < 1.3 * clean


def test_from_a_problem_file_with_a_constant_an_outlier_and_a_restart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    coefficient = {"lower": 0, "truth": "20 + 60 * ((x - 0.43)^2 + (y - 0.55)^2 < 0.22^2)"}
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [20, 20]},
        "coefficient": coefficient | {"prior": "sharp"},
        "unknown": {"offset": {"initial": 0.0, "truth": 0.05}},
        "experiment": [
            {"source": source, "bias": "offset", "data": f"{i}.csv", "sensors": 100, "sigma": 2e-3}
            for i, source in enumerate([20, "40 * x - 20"])
        ],
    }
    simulated(tables)
    lines = (tmp_path / "0.csv").read_text().splitlines()
    lines[-1] = lines[-1].rsplit(",", 1)[0] + ",3.0"
    (tmp_path / "0.csv").write_text("\n".join(lines))

    assert "c has no interval" in invert()
    found, arrays = summary(), fields()
    c, offset = found["unknowns"]["c"], found["unknowns"]["offset"]
    assert [each["outliers"] for each in found["experiments"]] == [1, 0]
    assert c["prior"]["kind"] == "sharp" and not {"c_low", "c_high"} & set(arrays)
    assert [arrays["c"].min(), arrays["c"].max()] == pytest.approx([20, 80], rel=0.1)
    assert offset["value"] == pytest.approx(0.05, abs=3 * offset["sd"]) and offset["sd"] < 0.005

    invert("--max-iterations", found["iterations"] - 4, out="parts", status=3)
    invert("--resume", "--max-iterations", 100, out="parts")
    assert_allclose(fields("parts")["c"], arrays["c"], rtol=1e-3)
