"""The state's space with its degree raised by one, and the equations restated in it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import basix.ufl
import dolfinx
import ufl

from tgss_fem.fem.dofs import Dofs, leaves
from tgss_fem.parallel import Array
from tgss_fem.physics.transient.rate import Rate


class Raisable(Protocol):
    def on(self, raised: "Raised") -> Any:
        """The same for a state in the raised space."""


class Raised:
    """Collective.

    Args:
        lumping: Factors that only a lumped form needs.

    Attributes:
        u: What stands for the state in the restated forms.
    """

    def __init__(self, coarse: Dofs, lumping: Sequence[Any] = ()) -> None:
        element = _of_next_degree(coarse.space.ufl_element())
        space = dolfinx.fem.functionspace(coarse.nodes.mesh, element)
        self.coarse, self.dofs = coarse, Dofs(coarse.nodes, space, "state")
        self.u, self._ones = dolfinx.fem.Function(space), dict.fromkeys(lumping, 1.0)
        self._restated: dict[Raisable, Any] = {}

    def __call__(self, part: Raisable) -> Any:
        """What experiments share, they share here too."""
        if part not in self._restated:
            self._restated[part] = part.on(self)
        return self._restated[part]

    @cached_property
    def rate(self) -> Rate:
        return Rate.of(self.dofs)

    def lifted(self, values: Array) -> Array:
        """The entries here of a state in the coarse space."""
        given, result = self.coarse.function(values), dolfinx.fem.Function(self.dofs.space)
        for source, target in zip(leaves(given), leaves(result), strict=True):
            target.interpolate(source)
        return result.x.array[: self.dofs.owned].copy()

    def form(
        self, form: ufl.Form, state: dolfinx.fem.Function | None = None, rate: Any = None
    ) -> ufl.Form:
        """With no lumping, and with any other chosen rule made strong enough."""
        replaced = self._ones | ({} if state is None else {state: self.u})
        replaced |= {} if rate is None else {rate.coefficient: self.rate.coefficient}
        for test in form.arguments():
            if test.ufl_function_space() == self.coarse.space:
                replaced[test] = ufl.TestFunction(self.dofs.space)
        integrals = ufl.replace(form, replaced).integrals()
        return ufl.Form([each.reconstruct(metadata=_rule(each.metadata())) for each in integrals])


def _rule(given: dict[str, Any]) -> dict[str, Any]:
    if given.get("quadrature_rule", "default") != "default" or "quadrature_degree" not in given:
        return {}
    return {"quadrature_degree": given["quadrature_degree"] + 2}


def _of_next_degree(element: Any) -> Any:
    if element.is_mixed:
        return basix.ufl.mixed_element([_of_next_degree(each) for each in element.sub_elements])
    shape, symmetry = element.reference_value_shape, None
    if element.is_symmetric:
        shape, symmetry = element._block_shape, True
    return basix.ufl.element(
        "Lagrange", element.cell_type, element.degree + 1, shape=shape or None, symmetry=symmetry
    )
