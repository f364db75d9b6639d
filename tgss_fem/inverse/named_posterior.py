"""The posterior in the user's terms: by the unknowns' names, and in their own units."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from tgss_fem.bayes.posterior import Posterior
from tgss_fem.bayes.prediction import BLOCK
from tgss_fem.errors import InputError
from tgss_fem.inverse.estimates import Estimate
from tgss_fem.inverse.quantities import QuantityMap, QuantityPosterior, estimate_of
from tgss_fem.parallel import Array, chunks
from tgss_fem.physics.model import Model
from tgss_fem.physics.quantities.compiling import Compiled, Compiler, no_such_quantity
from tgss_fem.physics.statement import Vector
from tgss_fem.quoting import listed, quoted
from tgss_fem.unknowns.shapes import Shaped, ZonesBlock
from tgss_fem.unknowns.vector import Unknowns, Values


def check_counts(least: int = 0, **given: Any) -> None:
    for key, value in given.items():
        if not (isinstance(value, Integral) and least <= int(value) < 2**30):
            raise InputError(f"{key} is {value!r}; give a whole number from {least} to {2**30 - 1}")


def _in_blocks(count: int) -> list[range]:
    return [range(count)[part] for part in chunks(count, BLOCK) if count]


@dataclass(frozen=True)
class SampleTable:
    """Samples as files hold them.

    Attributes:
        at_nodes, in_cells: This rank's values of each sample of the fields and of the zones.
        numbers: All samples of each constant, zone, sensor and quantity, on all ranks.
    """

    at_nodes: dict[str, Array]
    in_cells: dict[str, Array]
    numbers: dict[str, Array]


class NamedPosterior:
    """The distribution that a result's intervals come from. Every call is collective."""

    def __init__(
        self,
        posterior: Posterior,
        unknowns: Unknowns[Shaped],
        covered: Collection[str],
        vectors: Iterable[Vector] = (),
        model: Model | None = None,
        quantities: Collection[str] = (),
    ) -> None:
        self._posterior, self._unknowns, self._model = posterior, unknowns, model
        self._covered, self._vectors = covered, list(vectors)
        self._log_evidence = posterior.log_evidence
        self._bounds = unknowns.bounds()
        self._compiled = (
            {} if model is None else {name: model.quantities[name] for name in quantities}
        )

    def parts(self) -> tuple[Any, ...]:
        """What it was made from."""
        return (
            self._posterior,
            self._unknowns,
            self._covered,
            self._vectors,
            self._model,
            self._compiled,
        )

    @property
    def is_joint(self) -> bool:
        """Whether all unknowns have intervals, as those of quantities need."""
        return len(self._covered) == len(self._unknowns)

    @property
    def log_evidence(self) -> float:
        """The logarithm of the marginal likelihood of the data, at the chosen hyperparameters."""
        return self._log_evidence

    def sample(self, count: int, seed: int = 0) -> list[dict[str, Any]]:
        """Joint draws of all unknowns that have an interval, each a number or a Function.

        The same seed gives the same draws on any number of ranks.
        """
        check_counts(count=count, seed=seed)
        return [self._presented(values) for values in self._values(int(count), int(seed))]

    def _values(self, count: int, seed: int) -> Iterator[Values]:
        for row in self._rows(count, seed):
            yield self._unknowns.physical(np.clip(row, *self._bounds))

    def _rows(self, count: int, seed: int) -> Iterator[Array]:
        for numbers in _in_blocks(count):
            yield from self._posterior.sample(numbers, seed)

    def quantity(self, quantity: Any) -> Estimate:
        """The estimate of a `Quantity`, or in a `FormProblem` of a form with no test function.

        Where a field has no intervals, it has a value alone.
        """
        of = self._map([self._compile(quantity)])
        if not self.is_joint:
            return estimate_of(of.quantities[0], of(self._posterior.centre)[0])
        return self._estimates(of)[0]

    def _compile(self, quantity: Any) -> Compiled:
        """A quantity, or the problem's of this name, in terms of the model."""
        if self._model is None:
            raise InputError("quantities need a problem; for an operator, evaluate the samples")
        if not isinstance(quantity, str):
            return Compiler(self._model.statement)(quantity, "quantity")
        if quantity not in self._model.quantities:
            raise InputError(no_such_quantity(quantity, self._model.quantities))
        return self._model.quantities[quantity]

    def _map(self, quantities: Iterable[Compiled]) -> QuantityMap:
        assert self._model is not None
        return QuantityMap(self._model, self._posterior.model.equation.domain, list(quantities))

    def _estimates(self, of: QuantityMap) -> list[Estimate]:
        return QuantityPosterior(self._posterior, of).estimates()

    @cached_property
    def _own(self) -> QuantityPosterior:
        return QuantityPosterior(self._posterior, self._map(self._compiled.values()))

    @property
    def quantities(self) -> dict[str, Estimate]:
        """Those of the problem that have a value."""
        return dict(zip(self._compiled, self._own.estimates(), strict=True))

    def _quantity_rows(self, count: int) -> Array:
        return np.vstack([self._own.distribution.sample(each, 0) for each in _in_blocks(count)])

    def table(self, count: int) -> SampleTable:
        """The samples of seed 0, with the problem's quantities at each."""
        check_counts(samples=count)
        blocks = [self._unknowns[name] for name in self._covered]
        table = SampleTable({}, {}, {})
        scalars: dict[Shaped, list[Array]] = {b: [] for b in blocks if b.shape != "field"}
        for index, values in enumerate(self._values(count, 0)):
            self._add_arrays(table, index, values)
            for block, own in scalars.items():
                own.append(values[block.name])
        self._add_numbers(
            table, scalars, self._quantity_rows(count) if self._compiled and self.is_joint else None
        )
        return table

    def _add_arrays(self, table: SampleTable, index: int, values: Values) -> None:
        for name in self._covered:
            if isinstance(block := self._unknowns[name], ZonesBlock):
                table.in_cells[f"{name}_{index}"] = block.comm.bcast(values[name])[block.zone_of]
            elif block.shape == "field":
                table.at_nodes[f"{name}_{index}"] = block.at_nodes(values[name])

    def _add_numbers(
        self, table: SampleTable, scalars: Mapping[Shaped, Any], quantities: Array | None
    ) -> None:
        for block, rows in scalars.items():
            for index, column in enumerate(np.transpose(block.comm.bcast(rows))):
                part = block.names[index] if isinstance(block, ZonesBlock) else index + 1
                table.numbers[block.name + f".{part}" * (block.shape != "constant")] = column
        for name, column in zip(
            self._compiled, () if quantities is None else quantities.T, strict=False
        ):
            # A spreadsheet would take a heading that begins with = or − for a formula.
            plain = name not in table.numbers and name[:1].isalpha()
            table.numbers[name if plain else f"quantity.{name}"] = column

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
