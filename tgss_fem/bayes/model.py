"""What stays the same throughout a fit: the forward map and the unknowns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tgss_fem.bayes.coordinates import Coordinates
from tgss_fem.bayes.jacobians.base import Counter
from tgss_fem.bayes.priors.edges import Edges
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.parallel import Array


@dataclass(frozen=True, eq=False)
class Model:
    """The forward map with its unknowns.

    Attributes:
        equation: It evaluates F within the bounds of x.
        discretisation_error: Estimates the exact model's data less those of F at a point, given the
            standard deviation of each reading. None if F is exact.
        count: Is told of the solves that F does not count itself.
        refine: Given the same as the estimate, and whether the point is a mode, makes F itself more
            accurate if that is needed and can be done, and returns whether it was.
    """

    equation: Equation
    coordinates: Coordinates
    discretisation_error: Callable[[Point, Array], Array] | None = None
    count: Counter = lambda solves: None
    refine: Callable[[Point, Array, bool], bool] = lambda point, sds, at_mode: False

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The bounds of the scalars."""
        return self.coordinates.limits(self.equation.lower, self.equation.upper)

    @cached_property
    def profiled(self) -> Array:
        """The scalars that a field could make up for, so that they are estimated with the fields
        integrated out: the constants and zones, and the fields' means if there are several.
        """
        fields, count = len(self.coordinates.fields), self.coordinates.count
        wanted = np.arange(count + fields if fields > 1 else count * fields)
        return wanted[self.coordinates.sds[wanted] > 0]

    @cached_property
    def integrated(self) -> Array:
        """All other scalars, which are integrated out with the fields."""
        return np.setdiff1d(np.arange(len(self.coordinates.sds)), self.profiled)

    @cached_property
    def profiled_scales(self) -> Array:
        """A change of each profiled scalar that would be large."""
        return self.coordinates.scales[self.profiled] / self.coordinates.sds[self.profiled]

    @cached_property
    def edges(self) -> dict[int, Edges]:
        """Those of each sharp field's mesh, by the field's number."""
        fields = enumerate(self.coordinates.fields)
        return {number: Edges(f.laplacian, f.keys) for number, f in fields if f.sharp}
