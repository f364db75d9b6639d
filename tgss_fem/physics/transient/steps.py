"""Time steps by Alexander's diagonally implicit Runge-Kutta method of order 2.

It is L-stable and ends each step on its last stage, so it suits jumps of the loads and equations
with constraints. The grid does not follow the readings, which are interpolated. It depends on no
unknown, so the derivative of the discrete equations is exact.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, sparse

from tgss_fem.errors import InputError
from tgss_fem.parallel import Array
from tgss_fem.physics.transient.schedules import SAME_TIME, corners
from tgss_fem.physics.transient.scheme import Accuracy, Scheme, Stage, Timeline

GAMMA = 1 - math.sqrt(1 / 2)
# Within a span, a schedule departs from a straight line by at most this share of its range.
_BEND = 0.1
# Readings are interpolated between so many steps, which errs far less than the steps do.
_STENCIL = 4
# A projection on more modes costs more than it saves.
_MOST_MODES = 100
# Every stage is kept for the adjoint.
MOST_STEPS = 20_000


def spans(timeline: Timeline) -> list[Array]:
    """For the time from each jump to the next, the ends of spans that get equally many steps.

    After a jump u changes on the scale of the time since, so spans double from a quarter of the
    first reading's. They are also cut where a schedule bends.
    """
    end, bends = timeline.end, [np.zeros(0)]
    for schedule in timeline.schedules.values():
        knots, values = schedule.polyline(end, _BEND**2)
        bends.append(knots[corners(knots, values, _BEND * np.ptp(values) + math.ulp(0))])
    (last, lags), cuts, result = timeline.lags(), np.unique(np.concatenate(bends)), []
    for number, (start, stop) in enumerate(pairwise([*timeline.jumps, end])):
        length = lags[last == number].min(initial=stop - start) / 4
        # Cuts within the first span only mark the jump itself.
        inner = cuts[(cuts > start + 4 * SAME_TIME * end) & (cuts < stop - 4 * SAME_TIME * end)]
        ends = [start]
        for cut in [*inner, stop]:
            while cut - ends[-1] > 1.5 * length:
                ends.append(ends[-1] + length)
                length = min(2 * length, ends[-1] - start)
            length = min(2 * max(cut - ends[-1], length / 2), cut - start)
            ends.append(cut)
        result.append(np.array(ends))
    return result


class Steps(Scheme):
    """With `count` equal steps in each span, which so share a matrix if the equation is linear."""

    method = "steps"

    def __init__(self, timeline: Timeline, count: int) -> None:
        super().__init__(timeline)
        grid = spans(timeline)
        starts = np.concatenate([ends[:-1] for ends in grid])
        if 2 * len(starts) > MOST_STEPS:
            raise InputError(
                f"{next(iter(timeline.schedules.values())).key} or another load changes so often "
                f"that it would take over {MOST_STEPS:,} time steps; smooth it, or fit a shorter "
                "time"
            )
        count = min(count, MOST_STEPS // len(starts))
        lengths = np.repeat(np.concatenate([np.diff(ends) for ends in grid]) / count, count)
        begins = np.repeat(starts, count) + np.tile(np.arange(count), len(starts)) * lengths
        self.count, self._ends = len(begins), np.append(0.0, begins + lengths)
        self._firsts = count * np.cumsum([0, *(len(ends) - 1 for ends in grid)])
        times = np.column_stack([begins + GAMMA * lengths, begins + lengths]).ravel()
        before, *values = timeline.at(timeline.before_jumps(np.append(0.0, times)))
        stages, ratio = [Stage(0.0, before)], (1 - GAMMA) / GAMMA
        for k, (time, schedules) in enumerate(zip(times, values, strict=True)):
            past = {k - 1: 1 - ratio, k: ratio} if k % 2 else {k: 1.0}
            stages.append(Stage(1 / (GAMMA * lengths[k // 2]), schedules, past, time))
        self.stages = stages

    def weights(self, times: Array) -> Any:
        """Lagrange's, among the nearest steps that ended since the last jump."""
        times = self.timeline.before_jumps(times)
        part = np.searchsorted(self.timeline.jumps, times).clip(1) - 1
        low, high = self._firsts[part] + 1, self._firsts[part + 1] + 1 - _STENCIL
        first = np.clip(np.searchsorted(self._ends, times) - _STENCIL // 2, low, high)
        steps = first[:, None] + np.arange(_STENCIL)
        nodes, weights = self._ends[steps], np.ones(steps.shape)
        for i, j in zip(*np.nonzero(~np.eye(_STENCIL, dtype=bool)), strict=True):
            weights[:, i] *= (times - nodes[:, j]) / (nodes[:, i] - nodes[:, j])
        steps[times <= 0], weights[times <= 0] = 0, 1 / _STENCIL
        rows = np.repeat(np.arange(len(times)), _STENCIL)
        shape = len(times), len(self.stages)
        return sparse.csr_array((weights.ravel(), (rows, 2 * steps.ravel())), shape)

    def rate_weights(self, times: Array) -> Any:
        """The stages' own du/dt, interpolated like u."""
        rates = sparse.lil_array((len(self.stages), len(self.stages)))
        for k, stage in enumerate(self.stages):
            for number, share in {**stage.past, k: -1.0}.items():
                rates[k, number] = -stage.shift * share
        return self.weights(times) @ rates.tocsr()

    def modes(self, times: Array) -> Iterator[Array]:
        """The interpolants between the steps of ever finer grids, up to this one."""
        count = Accuracy().steps
        while (coarse := Steps(self.timeline, count)).count <= min(_MOST_MODES, self.count):
            yield linalg.orth(coarse.weights(times)[:, ::2].toarray())
            count *= 2
