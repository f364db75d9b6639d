"""The flow out of the body through some of its facets, as a functional of the state."""

from collections.abc import Sequence

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.dofs import Dofs
from tgss_fem.fem.facets import Facets
from tgss_fem.parallel import Array
from tgss_fem.physics.builtin.boundaries import Locator
from tgss_fem.physics.builtin.loadings import Loading
from tgss_fem.physics.builtin.problem import Boundary, Total
from tgss_fem.physics.functionals import Tested
from tgss_fem.physics.terms import Term


def outflow(
    dofs: Dofs, locator: Locator, loading: Loading, terms: Sequence[Term], total: Total, key: str
) -> Tested:
    """What the fluxes and transfers there take out, plus what it takes to hold the fixed values
    there: −R, summed over their rows. `terms` are all those of the equation. Collective.
    """
    facets = _facets(dofs, locator, total, key)
    parts: list[tuple[Term, Array | float]] = []
    for each in (*loading.fluxes, *loading.transfers) if facets else ():
        if facets and not (shared := each.facets & facets).is_empty():
            parts.append((each.term if shared.equals(each.facets) else each.over(shared), 1.0))
    if loading.fixed is not None:
        shares = _shares(dofs, locator, loading, facets, total, key)
        weights = -(shares if dofs.are_nodes else dofs.from_nodes @ shares) * loading.fixed.held
        if dofs.comm.allreduce(np.count_nonzero(weights)):
            parts += [(term, weights) for term in terms]
    if not parts:
        raise InputError(
            f"{key}: nothing flows there, as no flux, transfer or fixed value of this experiment "
            "acts on it; give the `tag` or the `where` of a boundary entry"
        )
    return Tested(dofs, parts)


def _facets(dofs: Dofs, locator: Locator, entry: Boundary | Total, key: str) -> Facets | None:
    """None if it names other entities."""
    dimension, entities = locator.entities(entry, key)
    return Facets.of(dofs.nodes, entities) if dimension == dofs.nodes.dimension - 1 else None


def _shares(
    dofs: Dofs, locator: Locator, loading: Loading, facets: Facets | None, total: Total, key: str
) -> Array:
    """The part of each owned node's flow that is the total's. Where that ends, the fixed facets
    around a node share its flow by their measure. So the flows of adjoining parts add up.
    """
    of_entries = (_facets(dofs, locator, entry, name) for name, (entry, _) in loading.held.items())
    fixed = [each for each in of_entries if each is not None]
    on_total = 1.0 * locator.held(total, key)
    if not fixed or facets is None:
        return on_total
    every = Facets(dofs.nodes, np.any([each.marked for each in fixed], axis=0))
    whole = every.around_nodes()
    return np.divide((every & facets).around_nodes(), whole, out=on_total, where=whole > 0)
