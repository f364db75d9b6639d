"""A_k V_k = b_k + M_k Σ_l c_kl V_l over earlier l, and its transpose, for blocks of loads.

None stands for a load that is zero. A V that no load reaches is neither solved for nor yielded.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from tgss_fem.linalg.blocks import times, transposed_times
from tgss_fem.linalg.sparse import Diagonal, LinearMap
from tgss_fem.parallel import Array

type Loads = Callable[[int], Array | None]


@dataclass(frozen=True, eq=False)
class Link:
    """Attributes:
    solve: (loads, transposed) ↦ A⁻¹ or A⁻ᵀ times each row.
    mass, past: M, and c by l.
    """

    solve: Callable[[Array, bool], Array]
    mass: LinearMap
    past: Mapping[int, float]

    def stored(self, rows: Array, transposed: bool = False) -> Array:
        if isinstance(self.mass, Diagonal):
            return self.mass @ rows
        return (transposed_times if transposed else times)(self.mass.mat, rows)


def ancestors(pasts: Sequence[Iterable[int]], wanted: Iterable[int]) -> list[int]:
    """The wanted ones and all that they follow from, in order."""
    found = set(wanted)
    for k in reversed(range(len(pasts))):
        found.update(pasts[k] if k in found else ())
    return sorted(found)


def swept(links: Mapping[int, Link], loads: Loads) -> Iterator[tuple[int, Array]]:
    """Each k and V_k. Only those are held that are still to be used."""
    last_use = {number: k for k, link in links.items() for number in link.past}
    held: dict[int, Array] = {}
    for k, link in links.items():
        load = loads(k)
        if earlier := [c * held[number] for number, c in link.past.items() if number in held]:
            stored = link.stored(sum(earlier[1:], earlier[0]))
            load = stored if load is None else load + stored
        if load is not None:
            held[k] = link.solve(load, False)
            yield k, held[k]
        held = {number: rows for number, rows in held.items() if last_use.get(number, k) > k}


def swept_back(links: Mapping[int, Link], loads: Loads) -> Iterator[tuple[int, Array]]:
    """Each k and the adjoint state P_k = A_k⁻ᵀ(b_k + Σ_m c_mk M_mᵀ P_m), from the last one on."""
    pending: dict[int, Array] = {}
    for k, link in reversed(list(links.items())):
        if parts := [part for part in (loads(k), pending.pop(k, None)) if part is not None]:
            yield k, (adjoint := link.solve(sum(parts[1:], parts[0]), True))
            if earlier := [number for number in link.past if number in links]:
                stored = link.stored(adjoint, True)
            for number in earlier:
                pending[number] = pending.get(number, 0.0) + link.past[number] * stored
