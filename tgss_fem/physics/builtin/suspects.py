"""Parts of the input that may be wrong, each as the change of u if it were."""

from collections.abc import Iterator

import numpy as np

from tgss_fem.fem.nodes import Nodes
from tgss_fem.parallel import reduced
from tgss_fem.physics.builtin.loadings import Loading
from tgss_fem.physics.model import IN_PERCENT, Suspect
from tgss_fem.physics.pointwise import is_unknown
from tgss_fem.physics.states import State


def suspects(nodes: Nodes, loading: Loading, bias: object, state: State) -> Iterator[Suspect]:
    """Those of one experiment, for a solve each."""
    mass, key = nodes.mass.array_r, state.balance.key
    mean, square = reduced(nodes.comm, [mass @ state.u, mass @ state.u**2]) / nodes.measure
    spread = float(np.sqrt(max(square - mean**2, 0)))
    for name, term in loading.keyed.items():
        if not term.unknowns and (residual := term.residual(state.u)) is not None:
            kind = name.rpartition(".")[2]
            remedy = f'declare [unknown.power] and write {kind} = "power * (…)"'
            yield Suspect(name, -state.solve(residual), IN_PERCENT, remedy)
    for name, held in loading.held.items():
        remedy = 'declare [unknown.level] and write value = "level"'
        yield Suspect(name, state.lifted(spread * held), "were changed by {:+.2g}", remedy, spread)
    if not is_unknown(bias):
        remedy = 'declare [unknown.offset] and write bias = "offset"'
        yield Suspect(
            f"{key}.bias", np.full(nodes.owned, spread), "were changed by {:+.2g}", remedy, spread
        )
