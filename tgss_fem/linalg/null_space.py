"""Singular systems, whose solutions are unique only up to a few known vectors."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from tgss_fem.parallel import Array, Comm, reduced


@dataclass(frozen=True, eq=False)
class NullSpace:
    """The rows N with A Nᵀ = 0 and N A = 0, and rows M with M Nᵀ = I that say which solution is
    meant: the one with M x = 0.

    Tying a few values to zero by springs gives a regular matrix G. Where N b = 0 the springs carry
    nothing, so x = (I − NᵀM) G⁻¹ (I − MᵀN) b, whichever values are tied.
    """

    comm: Comm
    basis: Array
    duals: Array

    @classmethod
    def of(cls, comm: Comm, basis: Array, weights: Array) -> "NullSpace":
        """Solutions are orthogonal to the basis in the product with these weights."""
        gram = reduced(comm, (basis * weights) @ basis.T)
        return cls(comm, basis, np.linalg.solve(gram, basis * weights))

    def balanced(self, load: Array) -> Array:
        return load - reduced(self.comm, load @ self.basis.T) @ self.duals

    def centred(self, solution: Array) -> Array:
        return solution - reduced(self.comm, solution @ self.duals.T) @ self.basis

    def imbalance(self, load: Array) -> float:
        """The share of a load that nothing can take up, from 0 to 1."""
        # Where the null vectors are, the load may be nothing but the rounding error of its rest.
        sizes = np.abs(self.basis) + 1e-10 * np.abs(self.basis).max(axis=1, initial=0)[:, None]
        net, gross = reduced(self.comm, [self.basis @ load, sizes @ np.abs(load)])
        return float(np.max(np.abs(net) / np.where(gross > 0, gross, 1)))

    def ties(self) -> Array:
        """1 at as many values as there are null vectors, which together hold them all."""
        count, size = self.basis.shape
        own = linalg.qr(self.basis, pivoting=True)[2][:count] if size else np.zeros(0, dtype=int)
        offers = self.comm.allgather(self.basis[:, own])
        chosen = linalg.qr(np.hstack(offers), pivoting=True)[2][:count]
        chosen -= sum(offer.shape[1] for offer in offers[: self.comm.rank])
        ties = np.zeros(size)
        ties[own[chosen[(chosen >= 0) & (chosen < len(own))]]] = 1
        return ties
