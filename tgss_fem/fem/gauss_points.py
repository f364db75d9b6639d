"""Gauss points in some cells or facets, for integrals that need no compiled form."""

from dataclasses import replace

import basix
import numpy as np

from tgss_fem.fem.facets import Facets
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.places import Places
from tgss_fem.parallel import Array


def in_cells(nodes: Nodes, cells: Array, degree: int) -> tuple[Places, Array]:
    """The points of the rule of this degree, cell after cell, and their weights."""
    return _placed(nodes, [(cells, nodes.dimension, 0, 1.0)], degree)


def on_facets(facets: Facets, degree: int) -> tuple[Places, Array]:
    """The same on facets. An inner one is taken from each side, so a jump counts by its mean."""
    nodes, groups = facets.nodes, []
    count = len(basix.topology(nodes.space.element.basix_element.cell_type)[nodes.dimension - 1])
    for sides, pairs in facets.sides.items():
        cells, numbers = pairs.reshape(-1, 2).T
        groups += [(cells[numbers == k], nodes.dimension - 1, k, 1 / sides) for k in range(count)]
    return _placed(nodes, groups, degree)


def _placed(
    nodes: Nodes, groups: list[tuple[Array, int, int, float]], degree: int
) -> tuple[Places, Array]:
    """Each group holds cells, the dimension and the number of one entity of them, and a factor."""
    element, holders, shapes, weights = nodes.space.element.basix_element, [], [], []
    for cells, dimension, number, factor in groups:
        points, rule, tangents = _rule(element.cell_type, dimension, number, degree)
        table = element.tabulate(1, points)[..., 0]
        corners = nodes.coordinates[nodes.cells[cells]]
        # On a simplex the Jacobian is the same at all points.
        slopes = table[1:, :1] if element.dim == nodes.dimension + 1 else table[1:]
        edges = np.einsum(
            "md,dqk,ckx->cqmx", tangents, slopes, corners - corners[:, :1], optimize=True
        )
        stretch = np.sqrt(np.linalg.det(edges @ edges.swapaxes(2, 3)))
        holders.append(np.repeat(cells, len(rule)))
        shapes.append(np.tile(table[0], (len(cells), 1)))
        weights.append((factor * stretch * rule).ravel())
    every = np.concatenate(holders)
    places = replace(Places.in_cells(nodes, every, np.vstack(shapes)), cells=every)
    return places, np.concatenate(weights)


def _rule(
    cell: basix.CellType, dimension: int, number: int, degree: int
) -> tuple[Array, Array, Array]:
    """The points in the reference cell, their weights, and the entity's edges there."""
    corners = basix.geometry(cell)[basix.topology(cell)[dimension][number]]
    if not dimension:
        return corners, np.ones(1), corners[:0]
    kind = basix.cell.sub_entity_type(cell, dimension, number)
    simplex = len(corners) == dimension + 1
    tangents = corners[[k + 1 if simplex else 2**k for k in range(dimension)]] - corners[0]
    points, weights = basix.make_quadrature(kind, degree)
    return corners[0] + points @ tangents, weights, tangents
