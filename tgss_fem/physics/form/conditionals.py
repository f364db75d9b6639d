"""Unknowns that stand in the condition of a `ufl.conditional`, which no derivative sees."""

from collections.abc import Iterable, Mapping
from typing import Any

from ufl.classes import Condition

from tgss_fem.errors import InputError
from tgss_fem.physics.form.pieces import Piece

_SMOOTH = "write a smooth step with ufl.tanh"


def check_conditions(
    pieces: Iterable[Piece], unknowns: Mapping[str, Any], elsewhere: Iterable[str] = ()
) -> list[str]:
    """Refuse an unknown that stands only in conditions, and return a note for one that stands in
    some: the form may be continuous there.

    Args:
        unknowns: The Function or Constant of each, by its key.
        elsewhere: The keys of those that act outside the forms too.
    """
    seen: set[tuple[int, bool]] = set()
    pending = [(piece.integral.integrand(), False) for piece in dict.fromkeys(pieces)]
    while pending:
        node, inside = pending.pop()
        if (id(node), inside) not in seen:
            seen.add((id(node), inside))
            pending += [(each, inside or isinstance(node, Condition)) for each in node.ufl_operands]
    deciding = [key for key, of in unknowns.items() if (id(of), True) in seen]
    for key in deciding:
        if (id(unknowns[key]), False) not in seen and key not in elsewhere:
            raise InputError(
                f"{key} stands only in the condition of a ufl.conditional or in a sign, where "
                f"small changes of it have no effect; {_SMOOTH}"
            )
    return [
        f"{key} stands in the condition of a ufl.conditional or in a sign. If the form jumps "
        f"there, its derivative misses that and the result is wrong: {_SMOOTH}."
        for key in deciding
    ]
