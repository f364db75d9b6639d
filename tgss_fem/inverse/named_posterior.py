"""The posterior in the user's terms: by the unknowns' names, and in their own units."""

from collections.abc import Collection, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from tgss_fem.bayes.posterior import Posterior
from tgss_fem.errors import InputError
from tgss_fem.physics.statement import Vector
from tgss_fem.quoting import listed, quoted
from tgss_fem.unknowns.shapes import Shaped
from tgss_fem.unknowns.vector import Unknowns


class NamedPosterior:
    """The distribution that a result's intervals come from. Every call is collective."""

    def __init__(
        self,
        posterior: Posterior,
        unknowns: Unknowns[Shaped],
        covered: Collection[str],
        vectors: Iterable[Vector] = (),
    ) -> None:
        self._posterior, self._unknowns = posterior, unknowns
        self._covered, self._vectors = covered, list(vectors)
        self._log_evidence = posterior.log_evidence

    @property
    def log_evidence(self) -> float:
        """The logarithm of the marginal likelihood of the data, at the chosen hyperparameters."""
        return self._log_evidence

    def sample(self, count: int, seed: int = 0) -> list[dict[str, Any]]:
        """Joint draws of all unknowns that have an interval, each a number or a Function.

        The same seed gives the same draws on any number of ranks.
        """
        for key, value in (("count", count), ("seed", seed)):
            if not (isinstance(value, Integral) and 0 <= int(value) < 2**30):
                raise InputError(f"{key} is {value!r}; give a whole number from 0 to {2**30 - 1}")
        lower, upper = self._unknowns.bounds()
        rows = np.clip(self._posterior.sample(int(count), int(seed)), lower, upper)
        return [self._presented(self._unknowns.physical(row)) for row in rows]

    def _presented(self, values: Mapping[str, Any]) -> dict[str, Any]:
        found = {n: self._unknowns[n].presented(values[n], n) for n in self._covered}
        for vector in self._vectors:
            if all(block.name in found for block in vector.components):
                found[vector.name] = vector.joined([found.pop(b.name) for b in vector.components])
        return found

    def log_density(self, values: Mapping[str, Any]) -> float:
        """The log posterior at these values, up to a constant, for one solve of each experiment.

        It is the density of the logarithms of positive unknowns, by the nonlinear model and at the
        chosen hyperparameters. An unknown that is left out keeps its estimate. A vector's
        components go by their own names, such as "b_0".
        """
        x, unknowns = self._posterior.centre.copy(), self._unknowns
        for name, value in values.items():
            if name not in unknowns:
                names = listed(unknowns.entries)
                raise InputError(f"{quoted(name)} is not one of the unknowns, {names}")
            block, own = unknowns[name], unknowns.entries[name]
            x[own] = np.where(
                block.sought, block.coordinates(block.entries_of(value, name)), x[own]
            )
        lower, upper = unknowns.bounds()
        inside = np.all(np.isfinite(x) & (lower <= x) & (x <= upper))
        if self._posterior.state.level.comm.allreduce(not inside):
            return -np.inf
        return float(self._posterior.log_density(x))
