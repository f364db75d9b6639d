"""The arrays of fields.vtu."""

import dolfinx

from tgss_fem.fem.dofs import components_at_nodes
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.values import node_means
from tgss_fem.inverse.estimates import by_component
from tgss_fem.inverse.result import Reconstruction
from tgss_fem.parallel import Array

_PARTS = {"": "value", "_low": "low", "_high": "high", "_true": "truth"}


def field_arrays(result: Reconstruction, nodes: Nodes) -> tuple[dict[str, Array], dict[str, Array]]:
    """The values at this rank's own nodes and cells, by name. Collective."""

    def owned(function: dolfinx.fem.Function) -> Array:
        return components_at_nodes(nodes, function)[0]

    points, cells = {} if result.c is None else {"c": owned(result.c)}, {}
    if result.truth is not None:
        points["c_true"] = owned(result.truth)
    unknowns = by_component(result.unknowns)
    for name, estimate in unknowns.items():
        for suffix, part in _PARTS.items():
            if estimate.shape == "constant" or (function := getattr(estimate, part)) is None:
                continue
            if estimate.shape == "zones":
                cells[f"{name}{suffix}_cells"] = values = function.x.array[nodes.cell_dofs]
                points[name + suffix] = node_means(nodes, values)[: nodes.owned]
            else:
                points[name + suffix] = owned(function)
    for name in {"c": None} | unknowns:
        if f"{name}_true" in points:
            points[f"{name}_error"] = points[name] - points[f"{name}_true"]
    points["sensitivity"] = owned(result.sensitivity)
    for number, (u, fit) in enumerate(zip(result.u, result.fits, strict=True), start=1):
        suffix = f"_{number}" if number > 1 else ""
        parts = components_at_nodes(nodes, u)
        points |= {f"u{suffix}" + f"[{i}]" * (len(parts) > 1): a for i, a in enumerate(parts)}
        points[f"residual{suffix}"] = owned(fit.residual)
    return points, cells
