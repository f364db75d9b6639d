"""What a user says of a quantity."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

KINDS = ("value", "integral", "mean", "flow")


@dataclass(frozen=True, eq=False, kw_only=True)
class Quantity:
    """A number to be estimated from the result. Give one of `value`, `integral`, `mean` and `flow`.

    Their formulas may use u, the unknowns and the coordinates, also in comparisons.

    Attributes:
        value: A formula, taken at the point `at`. One of constants alone needs no point.
        integral, mean: A formula, over the mesh or over `where`. In a `FormProblem`, an integral
            may be any form in the state and the unknowns with no test function.
        flow: What leaves the body there, given like the `where` of a `Total`. In a `FormProblem`,
            one of the experiment's `bcs`.
        where: A condition on the coordinates, or this rank's indices of mesh entities.
        dimension: That of those entities. By default they are cells, and facets for a flow.
        experiment: The name of an experiment or a scenario, or an experiment's number from 1.
        minus: Another, in which the same quantity is taken and subtracted.
        time: When it is taken in a transient experiment; by default at its last time.
        limit: Has the probability of exceeding it reported.
        component: Which of a `FormProblem`'s state a formula's u stands for.
        unit: A label.
    """

    value: str | None = None
    at: ArrayLike | None = None
    integral: Any = None
    mean: str | None = None
    flow: Any = None
    where: Any = None
    dimension: int | None = None
    experiment: str | int = 1
    minus: str | int | None = None
    time: float | None = None
    limit: float | None = None
    component: int | None = None
    unit: str | None = None


def kind_faults(given: set[str]) -> list[tuple[str | None, str]]:
    """The key, or None for the whole quantity, and the message for each of the `given` keys that do
    not go together.
    """
    kinds = [kind for kind in KINDS if kind in given]
    if len(kinds) > 1:
        return [(None, f"has {' and '.join(kinds)}; keep only one of them")]
    if not kinds:
        return [(None, f"needs one of {', '.join(KINDS)}; add it")]
    applies = {"at": ["value"], "where": ["integral", "mean"], "tag": ["integral", "mean"]}
    return [
        (key, f"applies only to {' and '.join(own)}, and not to {kinds[0]}; remove it")
        for key, own in applies.items()
        if key in given and kinds[0] not in own
    ]
