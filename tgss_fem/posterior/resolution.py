"""How finely the linear problem is solved: on which level, and by which engine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from tgss_fem.parallel import Array
from tgss_fem.posterior.engines import Engine, Hyperparameters
from tgss_fem.posterior.fit import Fit
from tgss_fem.posterior.jacobian import Jacobian
from tgss_fem.posterior.saddle import Saddle
from tgss_fem.posterior.sparse_systems import Constraints
from tgss_fem.posterior.stripes import Stripes
from tgss_fem.posterior.tangent import Field

# A field starts on a grid with so many nodes, or with up to four times as many if the mesh has
# the second number times that.
_LEAST_NODES, _FREE_SHARE = 1_000, 60
# A grid serves while it has this many nodes for each parameter that the data determine.
_NODES_PER_PARAMETER = 6
# Stripes serve while there are this many for each such parameter.
_STRIPES_PER_PARAMETER = 1.7
_FIRST_STRIPES = 48
# Up to so many stripes cost no more than the overhead of a sparse system.
_CHEAP_STRIPES = 300
# The largest dense block that is afforded: of stripes, or within a sparse factorisation.
_LARGEST_BLOCK = 2_500
# The most entries of G, of which a few copies are held.
_MOST_ENTRIES = 80_000_000


@dataclass(frozen=True)
class Resolution:
    """The coarsest grids that have at least `nodes` nodes, and so many stripes; or with `stripes`
    None, one sparse system.
    """

    nodes: int
    stripes: int | None = _FIRST_STRIPES

    @classmethod
    def first(cls, fields: Sequence[Field]) -> "Resolution":
        if not fields:
            return cls(0, 0)
        # Beside the solves on a large mesh, a better grid costs nothing.
        free = max(field.laplacian.grid.count for field in fields) // _FREE_SHARE
        return cls(min(max(free, _LEAST_NODES), 4 * _LEAST_NODES))

    def engine(self, jacobian: Jacobian, columns: Array, guess: Hyperparameters) -> Engine:
        if self.stripes is None:
            return Saddle(jacobian)
        return Stripes(jacobian, columns, self.stripes, guess)

    def is_served_by(self, engine: Engine, guess: Hyperparameters) -> bool:
        """Whether `engine` would make this one again for the same J."""
        if isinstance(engine, Stripes):
            return self.stripes is not None and engine.is_as_for(self.stripes, guess)
        return self.stripes is None

    @property
    def products(self) -> int:
        """About how many products with J and Jᵀ the engine takes."""
        return 2 * (self.stripes or 0)

    def falls_short(self, fit: Fit) -> bool:
        return self._lacks_stripes(fit) or _lacks_nodes(fit)

    def _lacks_stripes(self, fit: Fit) -> bool:
        engine = fit.problem.engine
        if self.stripes is None or (isinstance(engine, Stripes) and engine.complete):
            return False
        return _STRIPES_PER_PARAMETER * _parameters(fit) > self.stripes

    def is_outgrown(self, fit: Fit) -> bool:
        """Whether the data resolve so much that this grid's J is far off, and there is a finer."""
        jacobian = fit.problem.jacobian
        return _lacks_nodes(fit, 2) and _growth(jacobian) > 1

    def is_saturated(self, fit: Fit) -> bool:
        """Whether the data resolve so much that the fit says little about the prior."""
        many = self._lacks_stripes(fit) and _parameters(fit) > 0.8 * (self.stripes or 0)
        return (many or self.is_outgrown(fit)) and self.needed(fit) != self

    def is_leap(self, other: "Resolution") -> bool:
        """Whether trying a prior costs several times as much with the other."""
        return other.nodes != self.nodes or (other.stripes is None) != (self.stripes is None)

    def needed(self, fit: Fit, misled: bool = False) -> "Resolution":
        """What a fit at this resolution asks for, as far as that can be afforded.

        Args:
            misled: Its J was found to be wrong.
        """
        jacobian = fit.problem.jacobian
        growth = _growth(jacobian) if misled or _lacks_nodes(fit) else 1.0
        if not self._lacks_stripes(fit) and growth == 1:
            return self
        nodes = self.nodes if growth == 1 else round(growth * jacobian.level.count)
        stripes = math.ceil(1.5 * _STRIPES_PER_PARAMETER * _parameters(fit))
        if self.stripes is not None and not self._lacks_stripes(fit):
            stripes = self.stripes
        # Sparse factors cost about as much as stripes that are as many as their largest block.
        block = _block(jacobian, growth)
        sparse = block <= _LARGEST_BLOCK and Constraints.suit(jacobian)
        if sparse and min(stripes, jacobian.size) > max(block, _CHEAP_STRIPES):
            return Resolution(nodes, None)
        count, stripes = jacobian.level.count, min(stripes, _LARGEST_BLOCK)
        if min(stripes, jacobian.size) * growth * count <= _MOST_ENTRIES:
            return Resolution(nodes, stripes)
        # Where neither can be afforded on a finer grid, this one has to do.
        if self.stripes is None:
            return self
        return Resolution(self.nodes, max(self.stripes, min(stripes, _MOST_ENTRIES // count)))


def is_affordable(jacobian: Jacobian, states_alone: bool) -> bool:
    """Whether the factors of the sparse system are, or those of A alone."""
    level = jacobian.level
    block = _across(level.count, level.dimension) if states_alone else _block(jacobian, 1)
    return block <= _LARGEST_BLOCK


def _parameters(fit: Fit) -> float:
    """How many of the fields the data determine."""
    return float(fit.expected[: len(fit.hyperparameters.priors)].sum())


def _lacks_nodes(fit: Fit, factor: float = 1) -> bool:
    level = fit.problem.jacobian.level
    return not level.is_finest and _NODES_PER_PARAMETER * _parameters(fit) > factor * level.count


def _across(count: float, dimension: int) -> float:
    """The nodes on a cut through a grid, which make the largest block of its factors."""
    return float(count ** (1 - 1 / dimension))


def _growth(jacobian: Jacobian) -> float:
    """The next level's nodes over this one's; 1 if there is none that can be afforded."""
    level = jacobian.level
    fields = [each.field for each in level.supports if each.prolongation is not None]
    counts = [system.grid.count for field in fields for system in field.laplacian.hierarchy()]
    finer = min((count for count in counts if count > level.count), default=None)
    if finer is None or _across(finer, level.dimension) > _LARGEST_BLOCK:
        return 1.0
    return finer / level.count


def _block(jacobian: Jacobian, growth: float) -> float:
    """The largest block of the sparse system: a cut is two nodes wide in each field and state."""
    level = jacobian.level
    counts = [support.laplacian.grid.count for support in level.supports]
    counts += [response.matrix.system.grid.count for response in jacobian.responses]
    return 2 * sum(_across(growth * count, level.dimension) for count in counts)
