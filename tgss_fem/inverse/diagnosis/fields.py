"""Signs that a field is making up for a fault of the model, which a good fit does not exclude."""

import math
from collections.abc import Iterator
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from tgss_fem.inverse.conclusion import Conclusion
from tgss_fem.inverse.operator import DataLinearization
from tgss_fem.inverse.run import Run
from tgss_fem.linalg.neighbours import Neighbours
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.model import Model, Suspect
from tgss_fem.posterior.effects import Effect
from tgss_fem.posterior.instruments import DENSE
from tgss_fem.unknowns.shapes import FieldBlock

# A fault of the input is named if the data show it by this many standard deviations, which under
# the prior is chance once in a million times. It must also be large enough to matter.
SIGNIFICANT, _LEAST_FAULT = 5.0, 0.02
# Beforehand, such a fault is thought to be of about this size. With no field to imitate it, the
# data alone can speak, also for a wrong sign.
_FAULT_SD, _ANY_FAULT_SD = 0.5, 10.0
# A linear model of a fault is taken to leave at least this share of the residual's squares.
_LEAST_LEFT = 0.02
_MOST_EXPERIMENTS = 4
# A fault that is not there may seem to explain this share of the fields' energy under their prior,
# and of any pattern in the residual.
_FEIGNED = 0.3
# An estimate that is good to this factor.
_ROUGHLY = 2.0
# A layer at the boundary is as thin as this share of the body.
_LAYER = 0.1
# A source is local if it covers less than this share of the domain.
_LOCAL = 0.2
# Relative to its terms, a sum this small is zero.
_ROUNDING = 1e-11
# Beyond such a contrast, a region acts much like a perfect conductor or insulator.
_RUNAWAY = 100.0


def held_by_bounds(run: Run, at: DataLinearization) -> list[str]:
    """The bounds that some value has reached. A positive unknown never reaches 0."""
    held = []
    for block in run.model.unknowns:
        values = at.values[block.name][block.sought]
        for end in ("lower", "upper"):
            reached = np.isclose(values, bound := getattr(block, end), 1e-9, 0).any()
            if block.comm.allreduce(reached and not (block.logarithmic and bound == 0), MPI.LOR):
                held.append(f"{block.key}.{end} = {bound:g}")
    return held


def wrong_input(run: Run, found: Conclusion, at: DataLinearization) -> Iterator[str]:
    """The known value whose change would do most for the fit, if the evidence for one is firm."""
    # Only the data that the fields leave over can speak for anything else.
    pairs = enumerate(zip(run.data, found.summary.noises, strict=True))
    dense = [i for i, (d, n) in pairs if d.count >= max(DENSE, 2 * n.parameters) or not run.fields]
    signal = sum(each.parameters for each in found.summary.fields)
    signal += sum(n.pattern * data.count for n, data in zip(found.noises, run.data, strict=True))
    beforehand = _FAULT_SD if run.fields else _ANY_FAULT_SD
    least = math.sqrt(SIGNIFICANT**2 + _FEIGNED * signal)

    def evidence(index: int, suspect: Suspect, fresh: bool = False) -> tuple[float, float]:
        """By how many standard deviations the data show a fault that matters, and its size."""
        term, sensors = np.zeros(len(at.value.array_r)), at.operator.channels[index].sensors
        term[at.operator.parts[index]] = sensors.observe(suspect.change)
        effect = found.step.search.effect(run.fitting.equation, found.point, term, fresh)
        size, sd = _discounted(run, found, effect).posterior(0.0, beforehand)
        shown, noise = abs(size) / sd * (abs(size) > _LEAST_FAULT), found.summary.noises[index]
        if not run.fields and (noise.rejected or index in run.without_sigma):
            kept = 1 - found.step.data.dropped[found.step.groups[index].entries]
            shown = _studentised(shown, reduced(run.nodes.comm, kept.sum()) - noise.parameters)
        return shown, size

    best, accused = least, None
    for index in dense[:_MOST_EXPERIMENTS]:
        run.model.unknowns.assign(at.values)
        for suspect in run.model.suspects(index, at.states[index]):
            if (shown := evidence(index, suspect)[0]) > best:
                best, accused = shown, (index, suspect)
    if accused is None:
        return
    # With precise data, a kept J misses part of what the fields can imitate.
    (shown, size), suspect = evidence(*accused, fresh=True), accused[1]
    if shown > least:
        yield (
            f"The data would be explained much better if {suspect.key} "
            f"{suspect.fault.format(size * suspect.unit)} ({shown:.0f} standard deviations), so "
            "the result may be making up for a fault there. Check it, or have it estimated: "
            f"{suspect.remedy}."
        )


def _studentised(shown: float, freedom: Array | float) -> float:
    """A σ from the same residual holds the fault too, which can then show by √freedom at most.

    Against what is left without it, the fault follows Student's t. Returns the normal deviate that
    is as rare.
    """
    if freedom < 2 or not shown:
        return shown
    t = shown * math.sqrt((freedom - 1) / max(freedom - shown**2, _LEAST_LEFT * freedom))
    return min(t, float(-special.ndtri(special.stdtr(freedom - 1, -t))))


def _discounted(run: Run, found: Conclusion, effect: Effect) -> Effect:
    """Less what the linear model overrates.

    The data's response to a logarithmic field grows with the field. So a fault that lets it rise
    by δ costs about δ of the evidence's logarithm for each parameter, which the score leaves out.
    """
    cost = 0.0
    for block, summary in zip(run.fields, found.summary.fields, strict=True):
        if block.logarithmic:
            fall = effect.change[run.model.unknowns.entries[block.name]]
            total, measure = reduced(block.comm, [block.weights @ fall, block.weights.sum()])
            cost -= _ROUGHLY * summary.parameters * total / measure
    low, high = sorted([0.0, effect.score])
    return replace(effect, score=min(max(effect.score - cost, low), high))


def features(
    run: Run, block: FieldBlock, values: Array, sd: Array | None, coarse: bool
) -> Iterator[str]:
    """Where the field stands out: a wrong source or boundary condition shows right there.

    So does the error of a `coarse` mesh at the sources, which are then not blamed.
    """
    model, comm, mass = run.model, block.comm, block.weights
    grid = block.support.grid
    x = block.coordinates(np.where(block.sought, values, 1.0))
    highest = values if sd is None else values + 2 * sd
    size, negative, measure = reduced(
        comm, [mass @ np.abs(values), mass @ np.maximum(-highest, 0), mass.sum()]
    )
    if block.name == "c" and negative > 0.02 * size:
        yield (
            "c is clearly negative in places. If it cannot be, set lower = 0, and check sigma, "
            "the sources and the boundary conditions."
        )
    (background,) = Neighbours(comm, grid.positions, block.support.keys).quantiles(x, [0.5])
    departure = np.abs(x - background) * block.sought
    farthest = float(reduced(comm, departure.max(initial=0), MPI.MAX))
    if run.stops_early and block.logarithmic and farthest > math.log(_RUNAWAY):
        yield (
            f"{block.name} differs from its median by a factor of {math.exp(farthest):.2g} in "
            "places. Without a prior it can run away where the data hardly depend on it. If you "
            "expect no such contrast, give it bounds, or use the default method and prior."
        )
    # With no interval, only a departure as large as the field itself is surely no noise.
    firm = departure * (
        departure > (3 * sd if sd is not None else 1 if block.logarithmic else size / measure)
    )

    def greatest(where: Array | slice) -> float:
        return float(reduced(comm, firm[where].max(initial=0), MPI.MAX))

    if not (anywhere := greatest(slice(None))):
        return
    for key, load in () if coarse else model.known_loads():
        density = np.abs(load) / mass
        under = density >= 0.25 * reduced(comm, density.max(initial=0), MPI.MAX)
        if key.endswith(".flux") and greatest(density > 0) == anywhere:
            yield (
                f"{block.name} stands out most on a boundary with a given flux, {key}. A wrong "
                "flux has this effect, and still fits the data: check it, or make it unknown."
            )
            return
        if (
            not key.endswith(".flux")
            and reduced(comm, mass @ under) < _LOCAL * measure
            and greatest(under) > anywhere / 2
        ):
            yield (
                f"{block.name} stands out right at the source {key}. A wrong power has this "
                "effect, and still fits the data. Make the power unknown: declare [unknown.power] "
                'and write "power * (…)" there.'
            )
            return
    if sd is None or greatest(maybe_outer(model, block)) < anywhere:
        return
    if greatest(outer := block.support.on_boundary) < anywhere:
        return
    walls = KDTree(np.concatenate(comm.allgather(grid.positions[outer])))
    inner = np.isinf(
        walls.query(grid.positions, distance_upper_bound=_LAYER * grid.extent.min())[0]
    )
    low = float(reduced(comm, x[inner].min(initial=background), MPI.MIN))
    high = float(reduced(comm, x[inner].max(initial=background), MPI.MAX))
    # A feature's tail also ends at the boundary, but a layer outdoes all that is inside.
    if greatest(outer & (np.maximum(x - high, low - x) > high - low)) == anywhere:
        yield (
            f"{block.name} stands out in a layer at the boundary. A wrong boundary condition has "
            "this effect, and still fits the data: if you expect no feature there, check them."
        )


def maybe_outer(model: Model, block: FieldBlock) -> Array | slice:
    """Entries that include those on the boundary, found without the facets, which are dear.

    Inside a flat mesh, the Laplacian's matrix turns each coordinate into zero.
    """
    if block.support is not model.nodes:
        return slice(None)
    stiffness, grid = Sparse(model.laplacian(block).stiffness), model.nodes.grid
    flows = sum(np.abs(stiffness @ x) for x in grid.positions.T)
    return flows > _ROUNDING * grid.extent.max() * stiffness.mat.getDiagonal().array_r
