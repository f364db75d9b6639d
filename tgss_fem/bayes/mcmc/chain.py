"""Four Markov chains that start at the estimate, warm up together and then take turns."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.mcmc.moves import Hamiltonian, VarianceWalk
from tgss_fem.bayes.mcmc.target import ChainState, Target
from tgss_fem.bayes.posterior import Posterior, stacked
from tgss_fem.bayes.tolerances import Stream

# R-hat needs several, and so many are usual.
CHAINS = 4
# The scalars' distribution is fitted anew after each of these shares of the warm-up, from the
# states since the last. The rest of it tunes the step to that.
_WINDOWS = (0.1, 0.3, 0.8)


class Chains:
    """Collective.

    Attributes:
        warm_up: So many states come before the `states` that count, and are thrown away.
        acceptance: The share of the Hamiltonian proposals that were taken since.
    """

    def __init__(self, posterior: Posterior, states: int, seed: int) -> None:
        self._posterior, self.states, self.warm_up = posterior, states, states // 3
        self._random = np.random.default_rng([Stream.CHAIN, seed])
        self._numbers, target = count(((seed + 1) << 32) + (1 << 30)), Target(posterior)
        self._hamiltonian = Hamiltonian(target, self._random)
        self._walk = VarianceWalk(target, self._random)
        position = posterior.state.position
        start = ChainState(target, target.first, position.scalars, 0 * position.fields)
        start = replace(start, deviation=position.fields - start.position.fields)
        self._chains, self.acceptance = [start] * CHAINS, 0.0

    def _advance(self, index: int, tune: bool) -> ChainState:
        state = self._chains[index % CHAINS]
        for move in (self._walk, self._hamiltonian)[not self._walk.free.any() :]:
            proposal, chance = move(state, next(self._numbers))
            state = proposal if (taken := self._random.random() < chance) else state
            if tune:
                move.step.tune(chance)
        self.acceptance += 0 if tune else taken / self.states
        self._chains[index % CHAINS] = state
        return state

    def __iter__(self) -> Iterator[Position | None]:
        """None for each state of the warm-up, and then each state as a block of one position.

        The chains keep the share β of the discretisation error fixed. So each state gets its own
        draw of that, as the last scalar, with the move of the unknowns that goes with it.
        """
        ends, seen = {round(share * self.warm_up) for share in _WINDOWS}, []
        for index in range(self.warm_up):
            state = self._advance(index, tune=True)
            seen.append((state.scalars, state.gradient.scalars))
            if index in ends:
                self._hamiltonian.adapt(*zip(*seen, strict=True))
                seen = []
            yield None
        for index in range(self.states):
            position = stacked([self._advance(index, tune=False).position])
            yield position.plus(self._posterior.error_deviation, self._random.standard_normal())
