"""The fit as a `Step` of the one loop, and its state in a snapshot.

docs/checkpoints.md describes each key.
"""

from dataclasses import asdict
from typing import Any

from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.fit import fit
from tgss_fem.bayes.jacobians.levels import Level
from tgss_fem.bayes.laplace.resolution import Resolution
from tgss_fem.bayes.laplace.solvers import Hyperparameters
from tgss_fem.bayes.likelihood.gaussian import Covariance, Likelihood, restored
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.priors.base import Prior
from tgss_fem.bayes.priors.choice import prior_on
from tgss_fem.bayes.priors.sharp import Sharp
from tgss_fem.bayes.state import Damping, Phase, State
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.iteration.spaces import Space
from tgss_fem.iteration.steps import Step

_TAILS = "lower_tail", "upper_tail"


class FitStep(Step):
    """Each `advance` runs the fit until it has moved the unknowns, or has taken an exit."""

    def __init__(self, model: Model, likelihood: Likelihood, start: Point) -> None:
        self.model, self._first = model, likelihood
        self.state = State.first(model, likelihood, start)

    @property
    def settled(self) -> bool:
        return self.state.phase is Phase.AT_MODE

    def advance(self, equation: Equation, point: Point) -> PETSc.Vec | None:
        before = self.state.point
        for self.state in fit(self.model, self.state):  # noqa: B020
            if self.state.point is not before:
                equation.keep(self.state.point)
                return self.state.point.z
        return None

    def save(self, snapshot: Snapshot) -> None:
        state, likelihood, chosen = self.state, self.state.likelihood, self.state.hyperparameters
        iterates = np.zeros(len(self.model.coordinates.start))
        for field, prior in zip(self.model.coordinates.fields, chosen.priors, strict=True):
            if isinstance(prior, Sharp):
                iterates[field.entries] = prior.iterate
        snapshot.numbers["fit"] = {
            "phase": state.phase.value,
            "grid_nodes": state.resolution.nodes,
            "rank": state.resolution.rank,
            "scalars": state.position.scalars.tolist(),
            "prior_shapes": [list(prior.shape) for prior in chosen.priors],
            "prior_variances": chosen.variances.tolist(),
            "noise_factors": chosen.noises.tolist(),
            "step_radius": state.radius,
            "step_curved": state.curved,
            "variance_damping": asdict(state.variance_damping),
            "scalar_damping": asdict(state.scalar_damping),
            "parameters_at_selection": state.parameters_at_selection,
            "slope": _listed(state.slope),
            "unbounded": state.unbounded,
            "revisions": state.revisions,
            "reselections": state.reselections,
            "sharpenings": state.sharpenings,
            "reweightings": state.reweightings,
            "constants_covariance": _listed(state.constants_covariance),
            "error_share": likelihood.error_share,
            "error_is_stale": likelihood.error_is_stale,
            "correlations": [each and asdict(each) for each in likelihood.covariance.correlations],
            "uncorrelated": list(likelihood.uncorrelated),
            "rejected": _listed(likelihood.rejected),
        }
        state.level.save(state.position.fields, snapshot, len(iterates))
        if state.sharpenings:
            snapshot.domain["sharp_iterates"] = iterates
        if state.tails is not None:
            snapshot.domain |= dict(zip(_TAILS, state.tails, strict=True))
        if state.anchor is not None:
            snapshot.domain["anchor"] = state.anchor
        snapshot.codomain |= {
            "outliers": 1.0 * likelihood.covariance.outliers,
            "left_out_variances": likelihood.left_out_variances,
            "discretisation_error": likelihood.error,
        }

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        """Without a stored fit, as in an earlier format, a new one starts from the iterate."""
        model, saved = self.model, snapshot.numbers["fit"]
        point = model.equation.evaluate(domain.vector(snapshot.domain["z"]))
        if saved is None:
            self.state = State.first(model, self._first, point)
            return
        level = Level(domain.comm, model.coordinates.fields, saved["grid_nodes"])
        priors: list[Prior] = [
            prior_on(support, tuple(shape))
            if shape
            else Sharp(
                support,
                model.edges[support.number],
                snapshot.domain["sharp_iterates"][support.field.entries],
            )
            for support, shape in zip(level.supports, saved["prior_shapes"], strict=True)
        ]
        variances, noises = np.array(saved["prior_variances"]), np.array(saved["noise_factors"])
        covariance = _array(saved["constants_covariance"])
        self.state = State(
            phase=Phase(saved["phase"]),
            point=point,
            position=Position(level.load(snapshot), np.array(saved["scalars"])),
            level=level,
            resolution=Resolution(saved["grid_nodes"], saved["rank"]),
            hyperparameters=Hyperparameters(priors, variances, noises),
            likelihood=self._likelihood(saved, snapshot),
            radius=saved["step_radius"],
            curved=saved["step_curved"],
            variance_damping=Damping(**saved["variance_damping"]),
            scalar_damping=Damping(**saved["scalar_damping"]),
            parameters_at_selection=saved["parameters_at_selection"],
            slope=_array(saved["slope"]),
            unbounded=saved["unbounded"],
            revisions=saved["revisions"],
            reselections=saved["reselections"],
            sharpenings=saved["sharpenings"],
            reweightings=saved["reweightings"],
            constants_covariance=None
            if covariance is None
            else covariance.reshape(2 * covariance.shape[:1]),
            tails=np.array([snapshot.domain[key] for key in _TAILS])
            if _TAILS[0] in snapshot.domain
            else None,
            anchor=snapshot.domain.get("anchor"),
        )

    def _likelihood(self, saved: dict[str, Any], snapshot: Snapshot) -> Likelihood:
        arrays = snapshot.codomain
        correlations = [each and restored(each) for each in saved["correlations"]]
        return Likelihood(
            covariance=Covariance(self._first.experiments, arrays["outliers"] > 0, correlations),
            error=arrays["discretisation_error"],
            left_out_variances=arrays["left_out_variances"],
            error_share=saved["error_share"],
            error_is_stale=saved["error_is_stale"],
            uncorrelated=tuple(saved["uncorrelated"]),
            rejected=_array(saved["rejected"]),
        )


def _listed(values: np.ndarray | None) -> list[Any] | None:
    return None if values is None else values.tolist()


def _array(values: list[Any] | None) -> np.ndarray | None:
    return None if values is None else np.array(values)
