"""The arrays of fields.vtu."""

import dolfinx

from tgss_fem.fem.dofs import components_at_nodes
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.values import node_means
from tgss_fem.inverse.estimates import by_component
from tgss_fem.inverse.result import Reconstruction
from tgss_fem.io.results.stored import numbered
from tgss_fem.parallel import Array
from tgss_fem.unknowns.declaration import ON_MESH

_PARTS = {"": "value", "_low": "low", "_high": "high", "_true": "truth"}
_ENDINGS = (*_PARTS, "_error", *(f"{suffix}_cells" for suffix in _PARTS))


def renamed_unknowns(result: Reconstruction) -> dict[str, str]:
    """The array of each unknown whose own name stands for something else, such as u or c_low."""
    numbers = range(1, len(result.fits) + 1)
    taken = {"sensitivity", *(numbered(name, n) for name in ("u", "residual") for n in numbers)}
    taken |= set() if result.truth is None else {"c_true", "c_error"}
    renamed = {}
    # k comes before k_low, and keeps its arrays.
    for name, estimate in sorted(by_component(result.unknowns).items()):
        if estimate.shape not in ON_MESH:
            continue
        if name in taken:
            renamed[name] = f"unknown.{name}"
        else:
            taken |= {name + ending for ending in _ENDINGS}
    return renamed


def field_arrays(result: Reconstruction, nodes: Nodes) -> tuple[dict[str, Array], dict[str, Array]]:
    """The values at this rank's own nodes and cells, by name. Collective."""

    def owned(function: dolfinx.fem.Function) -> Array:
        return components_at_nodes(nodes, function)[0]

    points, cells = {} if result.c is None else {"c": owned(result.c)}, {}
    if result.truth is not None:
        points["c_true"] = owned(result.truth)
    renamed, with_truth = renamed_unknowns(result), ["c"] * (result.truth is not None)
    for key, estimate in by_component(result.unknowns).items():
        name = renamed.get(key, key)
        with_truth += [name] * (estimate.shape in ON_MESH and estimate.truth is not None)
        for suffix, part in _PARTS.items():
            if estimate.shape not in ON_MESH or (function := getattr(estimate, part)) is None:
                continue
            if estimate.shape == "zones":
                cells[f"{name}{suffix}_cells"] = values = function.x.array[nodes.cell_dofs]
                points[name + suffix] = node_means(nodes, values)[: nodes.owned]
            else:
                points[name + suffix] = owned(function)
    for name in with_truth:
        points[f"{name}_error"] = points[name] - points[f"{name}_true"]
    points["sensitivity"] = owned(result.sensitivity)
    for number, (u, fit) in enumerate(zip(result.u, result.fits, strict=True), start=1):
        name, parts = numbered("u", number), components_at_nodes(nodes, u)
        points |= {name + f"[{i}]" * (len(parts) > 1): a for i, a in enumerate(parts)}
        points[numbered("residual", number)] = owned(fit.residual)
    return points, cells
