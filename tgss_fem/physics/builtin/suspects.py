"""Parts of the input that may be wrong, each as the change of u if it were."""

from collections.abc import Iterator
from dataclasses import dataclass

import dolfinx
import numpy as np

from tgss_fem.fem.meshes import outer_facets
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.builtin.model import Model
from tgss_fem.physics.pointwise import is_unknown
from tgss_fem.physics.states import State


@dataclass(frozen=True)
class Suspect:
    """Attributes:
    key: The entry of the problem.
    change: That of u at the owned nodes, for a unit of the fault: 100 % more, or the spread of u.
    fault, remedy: In words. The fault has a place for its size in percent, or in units of u.
    """

    key: str
    change: Array
    fault: str
    remedy: str
    unit: float = 100.0


_FACTOR = "were changed by {:+.2g} %"


def suspects(model: Model, index: int, state: State) -> Iterator[Suspect]:
    """Those of one experiment, for a solve each."""
    nodes, loading, key = model.nodes, model.loadings[index], f"experiment[{index + 1}]"
    mass = nodes.mass.array_r
    mean, square = reduced(nodes.comm, [mass @ state.u, mass @ state.u**2]) / nodes.measure
    spread = float(np.sqrt(max(square - mean**2, 0)))
    for name, term in loading.keyed.items():
        if not term.unknowns and (residual := term.residual(state.u)) is not None:
            kind = name.rpartition(".")[2]
            remedy = f'declare [unknown.power] and write {kind} = "power * (…)"'
            yield Suspect(name, -state.solve(residual), _FACTOR, remedy)
    for name, held in loading.held.items():
        remedy = 'declare [unknown.level] and write value = "level"'
        yield Suspect(name, state.lifted(spread * held), "were changed by {:+.2g}", remedy, spread)
    if not is_unknown(model.problem.experiments[index].bias):
        remedy = 'declare [unknown.offset] and write bias = "offset"'
        yield Suspect(
            f"{key}.bias", np.full(nodes.owned, spread), "were changed by {:+.2g}", remedy, spread
        )


def on_boundary(model: Model) -> Array:
    """Which owned nodes lie on the outer boundary."""
    nodes = model.nodes
    marks = dolfinx.fem.Function(nodes.space).x
    marks.array[:] = np.isin(nodes.geometry_nodes, outer_facets(nodes.mesh)[1])
    marks.scatter_reverse(dolfinx.la.InsertMode.add)
    return np.asarray(marks.array[: nodes.owned] > 0)
