"""A result whose intervals are from a Markov chain, and not from Laplace's approximation."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.mcmc.chain import CHAINS, Chains
from tgss_fem.bayes.mcmc.mixing import LEAST_ESS, Mixing
from tgss_fem.bayes.mcmc.quantiles import RunningEnds
from tgss_fem.bayes.posterior import unstacked
from tgss_fem.bayes.quantities import Sampled
from tgss_fem.diagnostics.chain import with_chain
from tgss_fem.errors import InputError, SolveError
from tgss_fem.inverse.estimates import Estimate, by_component, estimate_from, with_vectors
from tgss_fem.inverse.named_posterior import NamedPosterior, SampleTable, check_counts
from tgss_fem.inverse.quantities import QuantityMap, QuantityPrediction, estimate_of
from tgss_fem.inverse.result import Reconstruction
from tgss_fem.parallel import Array
from tgss_fem.unknowns.shapes import Shaped

# Fewer states leave no warm-up, and nothing to judge the chains by.
LEAST_STATES = 100
# Of the fields, at most so many states are kept, evenly spaced. The numbers are kept of all.
MOST_KEPT = 1000
# The mixing of a field is judged at so many of its nodes.
_WATCHED = 16


def mcmc(result: Reconstruction, states: int, seed: int = 0) -> Reconstruction:
    """The result with its intervals and its samples from so many states of a Markov chain. Each
    state costs up to 66 solves of each experiment, and as many adjoint ones. Collective.
    """
    run = ChainRun(result, states, seed)
    for _ in run:
        pass
    return run.result()


class ChainRun(NamedPosterior):
    """Iterating runs the chains, and yields the share that is done. It is then their posterior."""

    def __init__(self, result: Reconstruction, states: int, seed: int = 0) -> None:
        check_counts(LEAST_STATES, states=states)
        check_counts(seed=seed)
        if (laplace := result.posterior) is None or not laplace.is_joint:
            raise InputError(
                "a Markov chain needs the default method, with the smooth prior on every field"
            )
        super().__init__(*laplace.parts())
        self._result, self._chains = result, Chains(self._posterior, int(states), int(seed))
        self._stride, self._kept = math.ceil(states / MOST_KEPT), list[Position]()
        self._scalars: list[Array] = []
        self._watched: list[Array] = []
        self._quantities: list[Array] = []

    def __iter__(self) -> Iterator[float]:
        chains, coordinates = self._chains, self._posterior.model.coordinates
        quantities = (
            QuantityPrediction(self._posterior, self._map(self._compiled.values()))
            if self._compiled
            else None
        )
        watched = self._watched_entries()
        for index, position in enumerate(chains):
            if position is not None:
                x, number = self._x(position), index - chains.warm_up
                if number // CHAINS % self._stride == 0:
                    self._kept.append(position)
                self._scalars.append(coordinates.comm.bcast(x[self._numbers()]))
                self._watched.append(np.concatenate(coordinates.comm.allgather(x[watched])))
                if quantities is not None:
                    self._quantities.append(self._evaluated(quantities, position))
            yield (index + 1) / (chains.warm_up + chains.states)

    def _numbers(self) -> Array:
        """This rank's entries of x that are no field's."""
        entries = np.arange(len(self._posterior.centre))
        own = (self._unknowns.entries[b.name] for b in self._unknowns if b.shape != "field")
        return np.concatenate([entries[:0], *(entries[part] for part in own)])

    def _watched_entries(self) -> Array:
        """Those of each field with the least keys, which are hashes and so spread over it."""
        coordinates, found = self._posterior.model.coordinates, [np.zeros(0, dtype=int)]
        for field in coordinates.fields:
            least = np.concatenate(coordinates.comm.allgather(np.sort(field.keys)[:_WATCHED]))
            found.append(
                field.entries.start + np.flatnonzero(field.keys <= np.sort(least)[:_WATCHED][-1])
            )
        return np.concatenate(found)

    def _x(self, position: Position) -> Array:
        (own,) = unstacked(position)
        x = self._posterior.model.coordinates.values(self._posterior.state.level, own)
        return np.clip(x, *self._bounds)

    def _evaluated(self, quantities: QuantityPrediction, position: Position) -> Array:
        with suppress(SolveError):
            return quantities.at(self._x(position), position.scalars[0, -1])
        return np.full(len(quantities.values), np.nan)

    def _chosen(self, count: int, among: int) -> Array:
        if count > among:
            raise InputError(
                f"{count:,} samples are asked for, but the chain keeps {among:,}; ask for no more"
            )
        return np.arange(count) * among // max(count, 1)

    def _rows(self, count: int, seed: int) -> Iterator[Array]:
        """Evenly spaced states; the seed picks the first."""
        for index in self._chosen(count, len(self._kept)):
            yield self._x(self._kept[(index + seed) % len(self._kept)])

    def _estimates(self, of: QuantityMap) -> list[Estimate]:
        quantities = QuantityPrediction(self._posterior, of)
        return _of_samples(quantities, [self._evaluated(quantities, each) for each in self._kept])

    @property
    def quantities(self) -> dict[str, Estimate]:
        if not self._compiled:
            return {}
        own = QuantityPrediction(self._posterior, self._map(self._compiled.values()))
        return dict(zip(self._compiled, _of_samples(own, self._quantities), strict=True))

    def table(self, count: int) -> SampleTable:
        """If more are asked for than are kept of the fields, the numbers are of all states."""
        every, table = np.arange(self._chains.states), SampleTable({}, {}, {})
        drawn = min(count, len(self._kept))
        kept = every[every // CHAINS % self._stride == 0][self._chosen(drawn, len(self._kept))]
        states = kept if drawn == count else every
        # An array bears the number of its state's row.
        for row, values in zip(np.searchsorted(states, kept), self._values(drawn, 0), strict=True):
            self._add_arrays(table, int(row), values)
        rows = self._posterior.centre.copy()
        scalars: dict[Shaped, list[Array]] = {
            block: [] for block in self._unknowns if block.shape != "field"
        }
        for state in states:
            rows[self._numbers()] = self._scalars[state][: len(self._numbers())]
            for block, own in scalars.items():
                own.append(block.physical(rows[self._unknowns.entries[block.name]].copy()))
        self._add_numbers(
            table, scalars, np.array(self._quantities)[states] if self._compiled else None
        )
        return table

    def result(self) -> Reconstruction:
        chains, result = self._chains, self._result
        columns = np.hstack(
            [each for each in (self._scalars, self._watched, self._quantities) if each]
        )
        whole = columns[: len(columns) // CHAINS * CHAINS].reshape(-1, CHAINS, columns.shape[1])
        mixing = Mixing.of(whole.T, chains.acceptance)
        enough = math.ceil(chains.states * max(2 * LEAST_ESS / max(mixing.ess, 1), 2))
        reliable, notes = with_chain(result.notes, mixing, enough)
        return replace(
            result,
            unknowns=self._unknown_estimates(),
            quantities={**result.quantities, **self.quantities},
            intervals="reliable" if reliable else "unreliable",
            notes=tuple(notes),
            posterior=self,
            mcmc=mixing,
        )

    def _unknown_estimates(self) -> dict[str, Estimate]:
        unknowns, centre = self._unknowns, self._posterior.centre
        running = RunningEnds(len(self._kept), centre)
        for position in self._kept:
            running.add(self._x(position))
        (low, high), sds, medians, own = (
            running.ends(),
            running.sds(),
            centre.copy(),
            self._numbers(),
        )
        if len(own):
            scalars = np.array(self._scalars)
            low[own], medians[own], high[own] = np.quantile(scalars, [0.025, 0.5, 0.975], axis=0)
            sds[own] = scalars.std(axis=0)
        values, before, found = unknowns.physical(centre), by_component(self._result.unknowns), {}
        for block in unknowns:
            part = unknowns.entries[block.name]
            arrays = {"low": block.physical(low[part]), "high": block.physical(high[part])}
            arrays["sd"] = (
                sds[part] * block.sought * (values[block.name] if block.logarithmic else 1)
            )
            if block.shape != "field":
                arrays["median"] = block.physical(medians[part])
            found[block.name] = replace(
                estimate_from(block, {"value": values[block.name]} | arrays),
                prior=before[block.name].prior,
                samples=len(self._kept) if block.shape == "field" else len(self._scalars),
            )
        return with_vectors(found, self._vectors, values)


def _of_samples(quantities: QuantityPrediction, rows: list[Array]) -> list[Estimate]:
    each = zip(quantities.map.quantities, quantities.values, np.transpose(rows), strict=True)
    return [
        replace(
            estimate_of(quantity, value, Sampled.of(column)), median=float(np.nanmedian(column))
        )
        if np.isfinite(column).any()
        else estimate_of(quantity, value)
        for quantity, value, column in each
    ]
