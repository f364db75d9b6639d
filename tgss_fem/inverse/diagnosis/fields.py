"""Signs that a field is making up for a fault of the model, which a good fit does not exclude."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from tgss_fem.inverse.conclusion import Conclusion
from tgss_fem.inverse.operator import DataLinearization
from tgss_fem.inverse.run import Run
from tgss_fem.parallel import Array, reduced
from tgss_fem.posterior.instruments import DENSE
from tgss_fem.unknowns.shapes import FieldBlock

# A fault of the input is named if the data show it by this many standard deviations, which under
# the prior is chance once in a million times. It must also be large enough to matter.
SIGNIFICANT, _LEAST_FAULT = 5.0, 0.02
# Beforehand, such a fault is thought to be of about this size.
_FAULT_SD = 0.5
_MOST_EXPERIMENTS = 4
# A source is local if it covers less than this share of the domain.
_LOCAL = 0.2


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
    dense = [index for index, data in enumerate(run.data) if data.count >= DENSE or not run.fields]
    best, note = SIGNIFICANT, None
    for index in dense[:_MOST_EXPERIMENTS]:
        run.model.unknowns.assign(at.values)
        for suspect in run.model.suspects(index, at.states[index]):
            term = np.zeros(len(at.value.array_r))
            term[at.operator.parts[index]] = at.operator.channels[index].sensors.observe(
                suspect.change
            )
            effect = found.step.search.effect(run.fitting.equation, found.point, term)
            size, sd = effect.posterior(0.0, _FAULT_SD)
            if abs(size) > max(best * sd, _LEAST_FAULT):
                best = abs(size) / sd
                note = (
                    f"The data would be explained much better if {suspect.key} "
                    f"{suspect.fault.format(size * suspect.unit)} ({best:.0f} standard "
                    "deviations), so the result may be making up for a fault there. Check it, or "
                    f"have it estimated: {suspect.remedy}."
                )
    yield from filter(None, [note])


def features(run: Run, block: FieldBlock, values: Array, sd: Array | None) -> Iterator[str]:
    """Where the field stands out: a wrong source or boundary condition shows right there."""
    model, comm, mass = run.model, block.comm, block.weights
    x = block.coordinates(np.where(block.sought, values, 1.0))
    total, size, negative, measure = reduced(
        comm, [mass @ x, mass @ np.abs(values), mass @ np.maximum(-values, 0), mass.sum()]
    )
    if block.name == "c" and negative > 0.02 * size:
        yield (
            "c is clearly negative in places. If it cannot be, set lower = 0, and check sigma, "
            "the sources and the boundary conditions."
        )
    departure = np.abs(x - total / measure) * block.sought
    # With no interval, only a departure as large as the field itself is surely no noise.
    firm = departure * (
        departure > (3 * sd if sd is not None else 1 if block.logarithmic else size / measure)
    )

    def greatest(where: Array | slice) -> float:
        return float(reduced(comm, firm[where].max(initial=0), MPI.MAX))

    if not (anywhere := greatest(slice(None))):
        return
    for key, load in model.known_loads():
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
    if sd is not None and greatest(block.support.on_boundary) == anywhere:
        yield (
            f"{block.name} stands out most on the boundary. A wrong boundary condition has this "
            "effect, and still fits the data: if you expect no feature there, check them."
        )
