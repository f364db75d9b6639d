"""What the user states of a field's prior, as the objects of `bayes`."""

from dataclasses import replace
from typing import Any

import numpy as np

from tgss_fem.bayes.forward import Field
from tgss_fem.bayes.priors.covariance import Covariance, Kernel
from tgss_fem.bayes.priors.penalty import Penalty
from tgss_fem.bayes.tolerances import NEGLIGIBLE
from tgss_fem.errors import InputError
from tgss_fem.fem.values import as_floats
from tgss_fem.formulas import Formula
from tgss_fem.inverse.penalties import penalty_matrix
from tgss_fem.linalg.hashing import standard_normal
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.linalg.system import System
from tgss_fem.parallel import Array, together
from tgss_fem.physics.scales import root_mean_square
from tgss_fem.unknowns.shapes import FieldBlock, Shaped


def field_of(block: FieldBlock, entries: slice, laplacian: System, scale: float) -> Field:
    """With the Matérn prior, as far as it is stated."""
    sd, factors, nodes = block.sd, None, 0
    if block.sds is not None:
        assert block.initial is not None
        sds = block.sds / block.initial if block.logarithmic else block.sds
        sd, nodes = root_mean_square(block, sds), laplacian.grid.count
        factors = sds / sd
    elif sd and block.logarithmic and block.initial is not None:
        sd /= root_mean_square(block, block.initial)
    if block.lengths is not None:
        # A grid has to resolve the shortest length, whatever the number of parameters is.
        grids = [each.grid for each in laplacian.hierarchy()]
        fine = [grid for grid in grids if np.all(grid.spacing <= block.lengths)]
        nodes = max(nodes, (fine or grids[:1])[-1].count)
    return Field(
        name=block.name,
        entries=entries,
        laplacian=laplacian,
        keys=block.support.distinct_keys,
        scale=scale,
        length=block.smoothing_length or None,
        sd=sd,
        logarithmic=block.logarithmic,
        sharp=block.prior == "sharp",
        smoothness=block.smoothness,
        stretch=1.0 if block.lengths is None else block.lengths / block.smoothing_length,
        sd_factors=factors,
        free_mean=not sd,
        least_nodes=nodes,
    )


def with_given_prior(block: FieldBlock, field: Field, number: int, notes: list[str]) -> Field:
    """With the block's `covariance` or `penalty`, if the run uses it. Collective."""
    if block.prior == "none" or (block.covariance is None and block.penalty is None):
        return field
    grid, free_mean = field.laplacian.grid, block.initial is None
    given: Covariance | Penalty
    key = f"{block.key}.{'covariance' if block.penalty is None else 'penalty'}"
    matrix = None if block.penalty is None else penalty_matrix(block)
    try:
        if matrix is None:
            given = Covariance(grid, field.keys, number, *_kernel(block))
        else:
            given = Penalty(System(grid, matrix, field.laplacian.dimension), field.keys, number)
            free_mean |= given.ignores_constants
    except InputError as fault:
        raise InputError(f"{key} {fault}") from None
    if isinstance(given, Covariance) and given.remainder > NEGLIGIBLE:
        notes.append(
            f"{key} has more fine detail than can be kept on so many nodes: {given.remainder:.0%} "
            "of its variance was taken as independent from node to node. Use a coarser mesh, or "
            "`smoothing_length` and `smoothness`, which have no such limit."
        )
    sd = None if block.estimates_sd else field.sd or given.sd
    field = replace(field, given=given, sd=sd, free_mean=free_mean or not sd)
    return replace(field, least_nodes=grid.count, has_sparse_precision=matrix is not None)


def _kernel(block: FieldBlock) -> tuple[Kernel, Array]:
    """The covariance as a function of two nodes' labels, and the labels of this rank's."""
    given, grid, nodes = block.covariance, block.support.grid, block.nodes
    if isinstance(given, np.ndarray):
        if given.shape != (grid.count,) * 2 or given.dtype.kind not in "fiu":
            raise InputError(
                f"is an array of {given.dtype} with the shape {given.shape}; give numbers, with a "
                f"row and a column for each of the field's {grid.count:,} values"
            )
        first = block.support.space.dofmap.index_map.local_range[0]
        return lambda a, b: 1.0 * given[a[:, 0], b[:, 0]], first + np.arange(block.size)[:, None]

    def kernel(a: Array, b: Array) -> Array:
        values = given((a - b).T) if isinstance(given, Formula) else given(a.T.copy(), b.T.copy())
        try:
            return np.array(np.broadcast_to(as_floats(values), len(a)))
        except (TypeError, ValueError):
            raise InputError(
                "does not give a number for each column of its two arguments, which have the "
                "shape (3, n)"
            ) from None

    points = np.tile(nodes.low, (block.size, 1))
    points[:, nodes.axes] += grid.positions
    return kernel, points


def stated_values(block: Shaped) -> dict[str, Array | float]:
    """Numbers that tell one statement of the optional keys from another. Collective."""
    found: dict[str, Any] = {"start": block.start, "sd_by_zone": block.sds}
    if isinstance(block, FieldBlock):
        found |= {"smoothness": block.smoothness, "estimates_sd": block.estimates_sd or None}
        if block.lengths is not None:
            found |= {f"smoothing_length[{i}]": float(x) for i, x in enumerate(block.lengths, 1)}
        keys, used = block.support.distinct_keys, block.prior != "none"
        if used and block.penalty is not None:
            found["penalty"] = Sparse(penalty_matrix(block)) @ standard_normal(keys, 1)
        if used and block.covariance is not None:
            kernel, labels = _kernel(block)
            firsts = block.comm.allgather([(keys[i], labels[i]) for i in np.argsort(keys)[:1]])
            _, label = min((each for own in firsts for each in own), key=lambda each: each[0])
            with together(block.comm):
                column = kernel(labels, np.tile(label, (len(labels), 1)))
                found["covariance"] = column + kernel(labels, labels)
    return {key: value for key, value in found.items() if value is not None}
