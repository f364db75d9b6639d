"""The long memory of the adaptive step: orthonormal residuals and their adjoints."""

import numpy as np

from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.operators import Refreshable
from tgss_fem.iteration.snapshot import Part, Snapshot
from tgss_fem.iteration.spaces import Space
from tgss_fem.parallel import Array, reduced


class StripeMemory(Part):
    """Orthonormal w_i that span the recent residuals, oldest first, and g_i ≈ F′(z)*w_i.

    The adjoint is applied to the new part of each residual only. Adjoints of whole residuals are
    nearly parallel, and their differences would show the change of z and little else.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._rows: dict[str, Array] = {}

    def __len__(self) -> int:
        return len(self._rows.get("residuals", ()))

    @property
    def residuals(self) -> Array:
        """This rank's entries of the w_i, as rows."""
        return self._rows["residuals"]

    def keep_newest(self, count: int) -> None:
        self._rows = {name: rows[-count:] for name, rows in self._rows.items()} if count else {}

    def extend(self, equation: Equation, point: Point) -> None:
        """Make the span hold the residual at this point, for one application of F′*."""
        self.keep_newest(self._capacity - 1)
        domain, linearization = equation.domain, point.linearization
        new = {"residuals": self._new_direction(equation.codomain, point)}
        w = equation.codomain.vector(new["residuals"])
        equation.applications += 1
        if isinstance(linearization, Refreshable):
            gradient, new["states"] = linearization.adjoint_with_state(w)
        else:
            gradient = linearization.adjoint(w)
            new["covectors"] = domain.to_dual(gradient.array_r)
        if not domain.diagonal:
            new["directions"] = _feasible(equation, point, gradient.array_r)
        self._rows = {
            name: np.concatenate([self._rows[name], row[None]]) if self._rows else row[None]
            for name, row in new.items()
        }

    def _new_direction(self, codomain: Space, point: Point) -> Array:
        whole = point.residual.array_r / point.misfit.norm
        if len(self):
            rest = whole
            for _ in range(2):  # the second pass removes what rounding left
                dual = codomain.to_dual(rest)
                products = reduced(codomain.comm, np.append(self.residuals @ dual, rest @ dual))
                rest = rest - products[:-1] @ self.residuals
            if (square := products[-1] - products[:-1] @ products[:-1]) > 1e-14:
                return rest / np.sqrt(square)
            # The span already holds the residual, as it soon does with few data: begin anew.
            self.keep_newest(0)
        return whole

    def adjoints(self, domain: Space, point: Point) -> tuple[Array, Array]:
        """The g_i in dual form, as fresh as the operator can make them, and search directions.

        The directions are the g_i themselves, or the stored ones where a Riesz map costs a solve.
        """
        if isinstance(point.linearization, Refreshable):
            covectors = point.linearization.refresh(self.residuals, self._rows["states"])
        else:
            covectors = self._rows["covectors"]
        directions = covectors / domain.weights if domain.diagonal else self._rows["directions"]
        return covectors, directions

    def save(self, snapshot: Snapshot) -> None:
        homes = {"residuals": snapshot.codomain, "states": snapshot.state}
        for name, rows in self._rows.items():
            homes.get(name, snapshot.domain)[f"memory_{name}"] = rows

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        self._rows = {
            name.removeprefix("memory_"): rows
            for name, rows in (snapshot.domain | snapshot.codomain | snapshot.state).items()
            if name.startswith("memory_")
        }


def _feasible(equation: Equation, point: Point, gradient: Array) -> Array:
    """The gradient without the pull of the entries that press against a bound."""
    if not equation.bounded:
        return np.array(gradient)
    z, pull = point.z.array_r, equation.domain.to_dual(gradient)
    blocked = ((z <= equation.lower) & (pull > 0)) | ((z >= equation.upper) & (pull < 0))
    return equation.domain.to_primal(np.where(blocked, 0.0, pull))
