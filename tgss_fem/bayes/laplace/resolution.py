"""How finely the linear problem is solved: on which grids, and by which solver.

The numbers here set the cost. The result hardly depends on them, as long as it can be afforded.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from tgss_fem.bayes.forward import Field
from tgss_fem.bayes.jacobians.assembled import AssembledJacobian
from tgss_fem.bayes.jacobians.base import Jacobian
from tgss_fem.bayes.jacobians.levels import LEAST_NODES
from tgss_fem.bayes.laplace.kkt_system import KktSystem
from tgss_fem.bayes.laplace.linear import LinearPosterior
from tgss_fem.bayes.laplace.low_rank import LowRank
from tgss_fem.bayes.laplace.solvers import GaussianSolver, Hyperparameters
from tgss_fem.bayes.laplace.sparse_kkt import SparseKkt
from tgss_fem.parallel import Array

# A grid serves while it has this many nodes for each effective parameter: in a plane, five cells
# for the shortest wave that the data resolve.
_NODES_PER_PARAMETER = 6
# A rank serves while it is this many times the effective parameters. Those that it misses are then
# under a twentieth of them, by the tests against dense algebra.
_OVERSAMPLING = 1.7
# A lower rank saves no time beside the fixed costs of a step.
FIRST_RANK = 48
# Up to this rank, dense algebra costs no more than setting up a sparse system.
_CHEAP_RANK = 300
# The largest dense block, of a low rank or within sparse factors, which takes a second to
# factorise; and the most entries of G, of which a few copies of 640 MB are held.
_LARGEST_BLOCK, _MOST_ENTRIES = 2_500, 80_000_000


@dataclass(frozen=True)
class Resolution:
    """The coarsest grids that have at least `nodes` nodes, and the rank of the low-rank solver; or
    with `rank` None, the sparse solver.
    """

    nodes: int
    rank: int | None = FIRST_RANK

    @classmethod
    def first(cls, fields: Sequence[Field]) -> "Resolution":
        return cls(max(LEAST_NODES, *(f.least_nodes for f in fields))) if fields else cls(0, 0)

    def solver(self, jacobian: Jacobian, columns: Array, guess: Hyperparameters) -> GaussianSolver:
        if self.rank is None:
            assert isinstance(jacobian, AssembledJacobian)
            return SparseKkt(jacobian)
        return LowRank(jacobian, columns, self.rank, guess)

    def is_served_by(self, solver: GaussianSolver, guess: Hyperparameters) -> bool:
        """Whether `solver` would make this one again for the same J."""
        if isinstance(solver, LowRank):
            return self.rank is not None and solver.is_as_for(self.rank, guess)
        return self.rank is None

    def with_nodes(self, nodes: int, parameters: float) -> "Resolution":
        """With at least so many nodes, and no more rank than twice what these parameters need."""
        rank = max(FIRST_RANK, math.ceil(2 * _OVERSAMPLING * parameters))
        nodes = max(self.nodes, nodes)
        return Resolution(nodes, min(rank, self.rank or _LARGEST_BLOCK, _MOST_ENTRIES // nodes))

    def falls_short(self, posterior: LinearPosterior) -> bool:
        return self._lacks_rank(posterior) or _lacks_nodes(posterior)

    def _lacks_rank(self, posterior: LinearPosterior) -> bool:
        solver = posterior.problem.solver
        if self.rank is None or (isinstance(solver, LowRank) and solver.complete):
            return False
        return bool(_OVERSAMPLING * posterior.field_parameters.sum() > self.rank)

    def is_outgrown(self, posterior: LinearPosterior) -> bool:
        """Whether the data resolve so much that this grid's J is far off, and there is a finer."""
        return _lacks_nodes(posterior, 2) and _growth(posterior.problem.jacobian) > 1

    def needed(self, posterior: LinearPosterior, misled: bool = False) -> "Resolution":
        """What a posterior at this resolution asks for, as far as that can be afforded.

        Args:
            misled: Its J was found to be wrong.
        """
        jacobian, lacks_rank = posterior.problem.jacobian, self._lacks_rank(posterior)
        growth = _growth(jacobian) if misled or _lacks_nodes(posterior) else 1.0
        if not lacks_rank and growth == 1:
            return self
        nodes = self.nodes if growth == 1 else round(growth * jacobian.level.count)
        # Half as much again, since a rank that is too low hides some of the parameters.
        rank = math.ceil(1.5 * _OVERSAMPLING * posterior.field_parameters.sum())
        rank = rank if lacks_rank or self.rank is None else self.rank
        if isinstance(jacobian, AssembledJacobian) and KktSystem.suit(jacobian):
            # Sparse factors cost about as much as a rank that equals their largest block.
            block = _block(jacobian, growth)
            if block <= _LARGEST_BLOCK and min(rank, jacobian.size) > max(block, _CHEAP_RANK):
                return Resolution(nodes, None)
        count, rank = jacobian.level.count, min(rank, _LARGEST_BLOCK)
        if min(rank, jacobian.size) * growth * count <= _MOST_ENTRIES:
            return Resolution(nodes, rank)
        # Where neither can be afforded on a finer grid, this one has to do.
        if self.rank is None:
            return self
        return Resolution(self.nodes, max(self.rank, min(rank, _MOST_ENTRIES // count)))


def is_affordable(jacobian: AssembledJacobian, states_alone: bool) -> bool:
    """Whether the factors of the sparse system are, or those of A alone."""
    level = jacobian.level
    block = _across(level.count, level.dimension) if states_alone else _block(jacobian, 1)
    return block <= _LARGEST_BLOCK


def _lacks_nodes(posterior: LinearPosterior, factor: float = 1) -> bool:
    level, wanted = posterior.problem.jacobian.level, posterior.field_parameters.sum()
    return not level.is_finest and bool(_NODES_PER_PARAMETER * wanted > factor * level.count)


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


def _block(jacobian: AssembledJacobian, growth: float) -> float:
    """The largest block of the sparse system: a cut is two nodes wide in each field and state."""
    level = jacobian.level
    counts = [support.laplacian.grid.count for support in level.supports]
    counts += [each.matrix.system.grid.count for each in jacobian.blocks]
    return 2 * sum(_across(growth * count, level.dimension) for count in counts)
