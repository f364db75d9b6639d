"""A_k V_k = b_k + M_k Σ_l c_kl V_l over earlier l, and its transpose, for blocks of loads.

None stands for a load that is zero. A V that no load reaches is neither solved for nor yielded.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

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
    return ((k, rows) for _, k, rows in swept_together([(links, loads)]))


def swept_together(
    sweeps: Sequence[tuple[Mapping[int, Link], Loads]],
) -> Iterator[tuple[int, int, Array]]:
    """The same for several recurrences, each with its index. Those that share an A_k are solved for
    in one block, which costs little more than one load.
    """
    last_uses = [{n: k for k, link in links.items() for n in link.past} for links, _ in sweeps]
    helds: list[dict[int, Array]] = [{} for _ in sweeps]
    for k in sorted({k for links, _ in sweeps for k in links}):
        sharing: dict[Callable[[Array, bool], Array], dict[int, Array]] = {}
        for index, ((links, loads), held) in enumerate(zip(sweeps, helds, strict=True)):
            if k in links and (load := _load(links[k], loads(k), held)) is not None:
                sharing.setdefault(links[k].solve, {})[index] = load
        for solve, own in sharing.items():
            solved = solve(np.concatenate(list(own.values())), False)
            ends = np.cumsum([len(load) for load in own.values()])
            for index, rows in zip(own, np.split(solved, ends[:-1]), strict=True):
                helds[index][k] = rows
                yield index, k, rows
        helds = [
            {number: rows for number, rows in held.items() if last_use.get(number, k) > k}
            for held, last_use in zip(helds, last_uses, strict=True)
        ]


def _load(link: Link, given: Array | None, held: Mapping[int, Array]) -> Array | None:
    if earlier := [c * held[number] for number, c in link.past.items() if number in held]:
        stored = link.stored(sum(earlier[1:], earlier[0]))
        return stored if given is None else given + stored
    return given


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
