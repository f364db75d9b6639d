"""The step of SESOP (1.6) and TGSS (1.7): project z_k on the stripes of the last few steps."""

from dataclasses import dataclass, field

from petsc4py import PETSc

import numpy as np

from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.projection import project_in_order, project_on_two
from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.iteration.spaces import Space
from tgss_fem.iteration.steps import Step


@dataclass(frozen=True)
class Stripe:
    """{x : |⟨direction, x⟩ − level| ≤ half_width}, the paper's H(u, α, ξ)."""

    direction: PETSc.Vec
    level: float
    half_width: float


@dataclass
class StripeStep(Step):
    """Each step adds the stripe u = F′(z)*r, α = ⟨u, z⟩ − ‖r‖², ξ = (δ + η(‖r‖ + δ))‖r‖.

    Under the tangential cone condition it holds every solution.
    """

    eta: float
    directions: int
    stripes: list[Stripe] = field(default_factory=list)

    def half_width(self, point: Point) -> float:
        """ξ."""
        norm, delta = point.misfit.norm, point.misfit.noise_norm
        return (delta + self.eta * (norm + delta)) * norm

    def advance(self, equation: Equation, point: Point) -> PETSc.Vec | None:
        older = self.stripes[: self.directions - 1]
        directions = [equation.gradient(point), *(stripe.direction for stripe in older)]
        products = equation.domain.gram(*directions, point.z)
        gram, heights = products[:-1, :-1], products[:-1, -1]
        if gram[0, 0] == 0:
            return None
        level = heights[0] - point.misfit.norm**2
        self.stripes = [Stripe(directions[0], level, self.half_width(point)), *older]

        offsets = heights - [stripe.level for stripe in self.stripes]
        widths = np.array([stripe.half_width for stripe in self.stripes])
        project = project_on_two if self.directions == len(offsets) == 2 else project_in_order
        x = point.z.copy()
        x.maxpy(-project(gram, offsets, widths), directions)
        return x

    def save(self, snapshot: Snapshot) -> None:
        snapshot.numbers["stripes"] = [
            {"level": s.level, "half_width": s.half_width} for s in self.stripes
        ]
        if self.stripes:
            snapshot.domain["stripe_directions"] = np.array(
                [s.direction.array_r for s in self.stripes]
            )

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        self.stripes = [
            Stripe(domain.vector(snapshot.domain["stripe_directions"][i]), **numbers)
            for i, numbers in enumerate(snapshot.numbers["stripes"])
        ]
