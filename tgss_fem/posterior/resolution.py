"""How finely the linear problem is solved: on which level, and by which engine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from tgss_fem.parallel import Array
from tgss_fem.posterior.engines import Engine, Hyperparameters
from tgss_fem.posterior.fit import Fit
from tgss_fem.posterior.jacobian import Jacobian
from tgss_fem.posterior.stripes import Stripes
from tgss_fem.posterior.tangent import Field

# By dimension, the nodes of the coarsest grid that shows a PDE's response well enough, and the
# most for which a factorisation can be afforded.
_LEAST_NODES = {1: 500, 2: 1_000, 3: 4_000}
_MOST_NODES = {1: math.inf, 2: 400_000, 3: 80_000}
# A grid serves while it has this many nodes for each parameter that the data determine.
_NODES_PER_PARAMETER = 8
# Stripes serve while there are this many for each such parameter.
_STRIPES_PER_PARAMETER = 2.0
_FIRST_STRIPES, _MOST_STRIPES = 48, 2_500


@dataclass(frozen=True)
class Resolution:
    """The coarsest grids that have at least `nodes` nodes, and so many stripes."""

    nodes: int
    stripes: int = _FIRST_STRIPES

    @classmethod
    def first(cls, fields: Sequence[Field]) -> "Resolution":
        nodes = 0
        for field in fields:
            least = _LEAST_NODES[field.laplacian.dimension]
            # Beside the solves on a large mesh, a better grid costs nothing.
            nodes = max(nodes, least, min(field.laplacian.grid.count // 20, 4 * least, 4_000))
        return cls(nodes)

    def engine(self, jacobian: Jacobian, columns: Array, guess: Hyperparameters) -> Engine:
        return Stripes(jacobian, columns, self.stripes if guess.priors else 0, guess)

    @property
    def products(self) -> int:
        """About how many products with J and Jᵀ the engine takes."""
        return 2 * self.stripes

    def needed(self, fit: Fit, misled: bool = False) -> "Resolution":
        """What a fit at this resolution asks for, as far as that can be afforded.

        Args:
            misled: Its J was found to be wrong.
        """
        result = self._with_more_stripes(fit) if self._lacks_stripes(fit) else self
        return result._with_more_nodes(fit) if misled or self._lacks_nodes(fit) else result

    def falls_short(self, fit: Fit) -> bool:
        return self._lacks_stripes(fit) or self._lacks_nodes(fit)

    def is_leap(self, other: "Resolution") -> bool:
        """Whether the other costs several times as much."""
        return other.nodes != self.nodes

    def _lacks_stripes(self, fit: Fit) -> bool:
        engine = fit.problem.engine
        needed = _STRIPES_PER_PARAMETER * _field_parameters(fit)
        return isinstance(engine, Stripes) and not engine.complete and needed > self.stripes

    def _lacks_nodes(self, fit: Fit) -> bool:
        level = fit.problem.jacobian.level
        return not level.is_finest and _NODES_PER_PARAMETER * _field_parameters(fit) > level.count

    def _with_more_stripes(self, fit: Fit) -> "Resolution":
        wanted = math.ceil(1.5 * _STRIPES_PER_PARAMETER * _field_parameters(fit))
        return replace(self, stripes=min(wanted, _MOST_STRIPES))

    def _with_more_nodes(self, fit: Fit) -> "Resolution":
        """The next finer level, or this one if that is the mesh or too large."""
        level = fit.problem.jacobian.level
        for support in level.supports:
            if support.prolongation is not None:
                count = support.laplacian.grid.count
                counts = (each.grid.count for each in support.field.laplacian.hierarchy())
                finer = min(each for each in counts if each > count)
                if finer <= _MOST_NODES[support.laplacian.dimension]:
                    return replace(self, nodes=finer)
        return self


def _field_parameters(fit: Fit) -> float:
    return float(fit.expected[: len(fit.hyperparameters.priors)].sum())
