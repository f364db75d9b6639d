"""Quantities with a kink, a bound or no value, and designs for unusual instruments."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tgss_fem import (
    Boundary,
    Experiment,
    InputError,
    Measurements,
    Problem,
    Quantity,
    Unknown,
    design,
    invert,
    mcmc,
    predict,
)
from tgss_fem.fem.meshes import box_mesh
from tgss_fem.inverse import chain

POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (12, 2))
HEAD, LEFT = Quantity(value="u", at=[0.5, 0.5]), [Boundary("x < 1e-9", value=0.0)]


def slab(sigma=0.01, k=None, cells=6, keys=None, **quantities):
    """−k u″ + u = 5 with k = 2, u(0) = 0 and u′(1) = 0."""
    mesh = box_mesh(MPI.COMM_SELF, [[0, 0], [1, 1]], [cells, cells])
    plan = Experiment(Measurements(POINTS), sigma, source=5.0, boundary=LEFT, **keys or {})
    unknowns = {"k": k or Unknown(initial=2.0, sd=0.5)}
    problem = Problem(mesh, [plan], diffusion="k", c=1.0, unknowns=unknowns, degree=2)
    values = predict(problem, {"k": 2.0})[0] + sigma * np.random.default_rng(1).normal(size=12)
    measured = replace(plan, data=Measurements(POINTS, values))
    return replace(problem, experiments=[measured], quantities={"head": HEAD} | quantities)


@pytest.fixture(scope="module")
def plain():
    return invert(slab())


def ends(estimate):
    return estimate.low, estimate.high


def test_a_quantity_with_no_value_leaves_the_others_alone(plain):
    k = plain.unknowns["k"]
    never = Quantity(value="log(u - 5)", at=[0.2, 0.2])
    result = invert(slab(never=never, often=Quantity(value=f"sqrt(abs(k) - {k.value - k.sd})")))
    assert_allclose(ends(result.quantities["head"]), ends(plain.quantities["head"]), rtol=1e-9)
    assert np.isnan(result.quantities["never"].value)
    assert 0.75 < result.quantities["often"].samples / 192 < 0.92
    named = [note.split()[0] for note in result.notes if "has no value" in note]
    assert named == ["quantity.never", "quantity.often"]
    assert list(result.posterior.table(2).numbers) == ["k", "head", "often"]


def test_a_hinge_is_not_certain(plain):
    k = plain.unknowns["k"]
    hinge = Quantity(value=f"max(k - {k.value + 1.4 * k.sd}, 0)", limit=0.0)
    assert plain.posterior.quantity(hinge).probability == pytest.approx(0.08, abs=0.05)


def test_a_formula_of_a_constant_keeps_to_its_bound():
    k = Unknown(initial=1.8, sd=0.5, lower=0.0, upper=2.0)
    own = invert(slab(k=k, own=Quantity(value="k", limit=2 + 1e-9))).quantities["own"]
    assert own.low < own.high <= 2 + 1e-9
    assert own.probability == 0


def test_an_area_whose_edge_runs_along_the_mesh_has_its_closed_form(plain):
    for level in 0.5, 0.7, 0.9:
        area = plain.posterior.quantity(Quantity(integral=f"u > {level}"))
        exact = 2**0.5 * np.arccosh((1 - level / 5) * np.cosh(2**-0.5))
        assert area.sd > 0
        assert abs(area.value - exact) < 3 * area.sd


@pytest.mark.parametrize("where", ["x > 0.4", lambda x: x[0] > 0.4])
def test_a_formula_need_not_be_defined_outside_its_region(plain, where):
    found = plain.posterior.quantity(Quantity(integral="sqrt(x - 0.4)", where=where))
    assert found.value == pytest.approx(2 / 3 * 0.6**1.5, rel=2e-3)


def test_runs_are_compared_at_one_time():
    runs = [Experiment(source=5.0, boundary=LEFT, name=str(end), times=[end]) for end in (1, 3)]
    gap, problem = (
        replace(HEAD, experiment="1", minus="3"),
        replace(slab(), scenarios=runs, storage=1.0),
    )
    for time, message in (None, "end at 1 and 3"), (-1, "is -1"):
        with pytest.raises(InputError, match=message):
            invert(replace(problem, quantities={"gap": replace(gap, time=time)}))


def test_the_arrays_of_a_long_chain_bear_the_numbers_of_their_rows(monkeypatch):
    monkeypatch.setattr(chain, "MOST_KEPT", 30)
    zones = Unknown(zones={"left": "x < 0.5", "right": "x > 0.5"}, initial=2.0, sd=0.5)
    table = mcmc(invert(slab(k=zones, cells=2)), 100).posterior.table(100)
    assert 25 <= len(table.in_cells) <= 30
    for name, cells in table.in_cells.items():
        assert table.numbers["k.left"][int(name[2:])] in cells


def test_a_gain_changes_no_design(plain):
    amplified = design(invert(slab(10.0, keys={"gain": 1000.0})), "head", experiment=np.int64(1))
    assert_allclose(amplified.sds, design(plain, "head").sds, rtol=1e-3)


def test_a_plan_counts_no_experiment_that_is_held_out():
    problem = slab()
    plan = replace(problem.experiments[0], data=Measurements(POINTS))
    sds = [
        design(replace(problem, experiments=experiments), "head").sd
        for experiments in ([plan], [plan, replace(plan, holdout=True)])
    ]
    assert sds[0] == pytest.approx(sds[1])
