"""Whether some chains have explored the same distribution, by ArviZ's rank-normalised measures."""

from dataclasses import dataclass

import numpy as np

from tgss_fem.parallel import Array

# Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) trust the two measures from 100 effective
# states for each of four chains. The tail's 2.5 % quantile is then good to 0.13 standard
# deviations.
LEAST_ESS, MOST_R_HAT = 400, 1.05


@dataclass(frozen=True)
class Mixing:
    """The worst figures of all that was watched.

    Attributes:
        states: Their number in all chains together.
        ess: The effective sample size, in the bulk or at either end of a 95 % interval.
        r_hat: The split R-hat, which is near 1 if the chains agree.
        acceptance: The share of the proposals that were taken.
    """

    states: int
    ess: float
    r_hat: float
    acceptance: float

    @classmethod
    def of(cls, traces: Array, acceptance: float) -> "Mixing":
        """From an array by number watched, chain and state."""
        from arviz_stats.base import array_stats  # it takes a second to load

        count, varying = traces[0].size, traces[np.ptp(traces, axis=(1, 2)) > 0]
        if not (len(varying) and acceptance):
            return cls(count, 0.0, np.inf, acceptance)
        with np.errstate(all="ignore"):
            sizes = (
                array_stats.ess(varying),
                array_stats.ess(varying, method="tail", prob=(0.025, 0.975)),
            )
            r_hat = array_stats.rhat(varying)
        return cls(count, float(np.nanmin(sizes)), float(np.nanmax(r_hat)), acceptance)

    @property
    def has_mixed(self) -> bool:
        return self.ess >= LEAST_ESS and self.r_hat <= MOST_R_HAT
