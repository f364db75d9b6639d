"""The iteration for fields that jump: from the smooth estimate, by reweighting."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.iteration.spaces import Space
from tgss_fem.parallel import Array, Comm, reduced
from tgss_fem.posterior.descent import Descent
from tgss_fem.posterior.engines import Hyperparameters
from tgss_fem.posterior.evidence import Candidate, Hyperprior, best_variances, candidate
from tgss_fem.posterior.fit import Fit, Linearised
from tgss_fem.posterior.matern import MaternFamily
from tgss_fem.posterior.model import Model
from tgss_fem.posterior.noise import Sigma
from tgss_fem.posterior.priors import Family, Prior, Shape, Support
from tgss_fem.posterior.resolution import Resolution
from tgss_fem.posterior.sharp_edges import Edges
from tgss_fem.posterior.sharp_prior import Sharp
from tgss_fem.posterior.sharp_risk import least_risk
from tgss_fem.posterior.step import _CONTINUATION, PosteriorStep
from tgss_fem.posterior.summary import Summary
from tgss_fem.posterior.tangent import Field, Scalars
from tgss_fem.posterior.weighted import Weighted

# Each reweighting narrows the jumps. After this many they are as narrow as the data can place them.
REWEIGHTINGS = 9
_LATER_HALF = REWEIGHTINGS // 2
# For the later half of them, a grid that stands in for a large mesh has at least so many nodes.
FINE_NODES = 10_000
# They start with so many stripes for each parameter, twice what a smooth field needs.
_SPARE = 4.0
# The variance of least risk is about this share of the one that the evidence would choose.
_USUAL_SHARE = 1 / 3

type Guides = dict[int, tuple[Edges, Array]]


def _family(guides: Guides, support: Support) -> Family:
    """Matérn's priors until the field has a guide."""
    smooth = MaternFamily(support)

    def prior(shape: Shape | None) -> Prior:
        return (
            Sharp(support, *guides[support.number]) if support.number in guides else smooth(shape)
        )

    return prior


class SharpStep(PosteriorStep):
    """Its first stage has smooth priors, since a jump that flawed data put in a wrong place stays
    there. In the second, each sharp field becomes the guide of its own next prior, `REWEIGHTINGS`
    times. The last priors are kept until the mode is reached.

    Args:
        sharp: The names of the fields that may jump.
    """

    def __init__(
        self,
        comm: Comm,
        fields: Sequence[Field],
        scalars: Scalars,
        start: Array,
        sigmas: Sequence[Sigma],
        sharp: Collection[str],
    ) -> None:
        self._edges = {
            i: Edges(f.laplacian, f.keys) for i, f in enumerate(fields) if f.name in sharp
        }
        self._guides: Guides = {}
        self._begun, self._left, self._again = False, 0, _LATER_HALF
        self._parameters = 0.0
        families = [partial(_family, self._guides)] * len(fields)
        super().__init__(comm, fields, scalars, start, sigmas, families)

    def next_stage(self) -> bool:
        if self._begun:
            return False
        self._begun, self._left, self._progress.settled = True, REWEIGHTINGS, False
        return True

    def advance(self, equation: Equation, point: Point) -> PETSc.Vec | None:
        while True:
            left = self._left
            x = super().advance(equation, point)
            if left > _LATER_HALF >= self._left:
                self._refine()
            if x is not None or not left:
                return x

    def _refine(self) -> None:
        """Narrow jumps need more nodes than a smooth field, and have far fewer parameters."""
        old = self._model.resolution
        stripes = max(Resolution(old.nodes).stripes or 0, math.ceil(_SPARE * self._parameters))
        resolution = Resolution(max(old.nodes, FINE_NODES), min(stripes, old.stripes or stripes))
        self._model = self._model.resolved(resolution)

    def _tuned(self, model: Model, data: Weighted) -> tuple[Candidate, Descent, Resolution]:
        if not self._left:
            return super()._tuned(model, data)
        problem, chosen = self._linearised(model, data, model.free(data)), model.chosen
        for number, guide in enumerate(model.level.prolonged(model.position.fields)):
            if number in self._edges:
                chosen = self._guided(problem, chosen, number, guide)
        self._left -= 1
        # The mode has moved, so the steps so far are no sign of being stuck.
        self._progress.idle, self._progress.late_steps, self._progress.least_misfit = False, 0, None
        self._model = model = replace(model, chosen=chosen)
        best = best_variances(candidate(problem, chosen, self._hyperprior(data, _CONTINUATION)))
        self._parameters = best.fit.parameters
        if not self._left:
            # What a smooth field could not fit may have passed for noise, so σ is tested again.
            self._progress.believed = self._progress.noises = None
        return best, Descent(model, data, best.fit), model.resolution.needed(best.fit)

    def _guided(
        self, problem: Linearised, chosen: Hyperparameters, number: int, guide: Array
    ) -> Hyperparameters:
        """The hyperparameters with one field's prior made anew from this guide."""
        edges = self._edges[number]
        if not reduced(edges.comm, edges.differences(guide).any(), MPI.MAX):
            return chosen
        priors, variances = list(chosen.priors), chosen.variances.copy()
        priors[number] = prior = Sharp(problem.jacobian.level.supports[number], edges, guide)
        if number not in self._guides:
            parameters = max(Fit(problem, chosen).expected[number], 1)
            variances[number] = _USUAL_SHARE * prior.spread / parameters
        self._guides[number] = edges, guide
        return least_risk(problem, Hyperparameters(priors, variances, chosen.noises), number)

    def _hyperprior(self, data: Weighted, floor: float, free: bool = False) -> Hyperprior:
        """The evidence leaves the variances of sharp priors alone."""
        usual, sds = super()._hyperprior(data, floor, free), np.sqrt(self._model.chosen.variances)
        fields = [
            replace(field, sd=float(sds[number])) if number in self._guides else field
            for number, field in enumerate(usual.fields)
        ]
        return replace(usual, fields=fields)

    def reweigh(
        self,
        factors: Array | float = 1.0,
        shift: Array | float = 0.0,
        sigmas: Sequence[Sigma] | None = None,
    ) -> None:
        """The jumps adapt in further reweightings, half as many each time, lest they overfit."""
        super().reweigh(factors, shift, sigmas)
        if self._begun:
            self._left, self._again = max(self._left, self._again), self._again // 2

    def summary(self, equation: Equation, point: Point) -> Summary:
        """A sharp field's `sd` is NaN: the Gaussian takes the places of the jumps for known."""
        found = super().summary(equation, point)
        fields = tuple(
            replace(field, sd=np.full_like(field.sd, np.nan)) if number in self._edges else field
            for number, field in enumerate(found.fields)
        )
        return replace(found, fields=fields)

    def save(self, snapshot: Snapshot) -> None:
        super().save(snapshot)
        coordinates = self._model.coordinates
        guides = snapshot.domain["guides"] = np.zeros(len(coordinates.start))
        for number, (_, guide) in self._guides.items():
            guides[coordinates.fields[number].entries] = guide
        state = {"begun": self._begun, "left": self._left, "again": self._again}
        snapshot.numbers["sharpening"] = state | {"guided": list(self._guides)}

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        state, fields = snapshot.numbers["sharpening"], self._model.coordinates.fields
        self._begun, self._left, self._again = state["begun"], state["left"], state["again"]
        self._guides.clear()
        for number in state["guided"]:
            guide = snapshot.domain["guides"][fields[number].entries]
            self._guides[number] = self._edges[number], guide
        super().load(snapshot, domain)
