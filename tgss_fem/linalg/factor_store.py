"""The factors of the last few sets of matrices. Those of an older set are made anew if needed."""

from collections.abc import Callable, Hashable

from tgss_fem.linalg.factor import Factor

# So many sets are kept, as for an iterate, its trial and the point of its Jacobian, while they have
# no more than so many rows together. The set in use is kept in any case.
_SETS, _ROWS = 3, 300_000


class FactorStore:
    """It forgets by the order of the calls alone, which all ranks share."""

    def __init__(self) -> None:
        self._sets: dict[Hashable, dict[Hashable, tuple[Factor, int]]] = {}

    def get(self, group: Hashable, key: Hashable, rows: int, make: Callable[[], Factor]) -> Factor:
        own = self._sets[group] = self._sets.pop(group, {})
        if key not in own:
            # Forgetting comes first, as new factors can take over the pattern of old ones.
            while len(self._sets) > 1 and (len(self._sets) > _SETS or self._rows() > _ROWS):
                del self._sets[next(iter(self._sets))]
            own[key] = make(), rows
        return own[key][0]

    def _rows(self) -> int:
        return sum(rows for own in self._sets.values() for _, rows in own.values())
