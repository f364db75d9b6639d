"""What a user's problem is compiled to: UFL residuals, point terms and fixed values in one space.

`builtin` compiles a `Problem` to it, and `form` a `FormProblem`. Neither solves anything: the one
`Model` does that.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tgss_fem.fem.dofs import Dofs
from tgss_fem.parallel import Array
from tgss_fem.physics.points import MovingSource, PointSources
from tgss_fem.physics.pointwise import FixedValues
from tgss_fem.physics.states import NO_WAY_OUT, Physics
from tgss_fem.physics.terms import Term
from tgss_fem.physics.transient.evolution import Evolution
from tgss_fem.unknowns.shapes import Shaped
from tgss_fem.unknowns.vector import Unknowns, Values


@dataclass(frozen=True, eq=False)
class Input:
    """A known part of an equation that may be wrong.

    Attributes:
        part: A term, which may be off by a factor; or the mask of some fixed values, or None for
            the sensors, which may be off by an offset.
        remedy: How to have that estimated.
    """

    key: str
    part: Term | Array | None
    remedy: str


@dataclass(frozen=True)
class MatrixKind:
    """What is known of ∂R/∂u beforehand.

    Attributes:
        definite: It is symmetric, and positive at a stable state.
        floating: It takes the constants to zero.
    """

    definite: bool
    floating: bool


@dataclass(eq=False)
class StateEquation:
    """One experiment's equation: the sum of its terms is zero, except where u is fixed.

    Attributes:
        kind: None if the matrix is to be examined at the start.
        check: Raises SolveError for a solution that makes no sense.
        points, source: Those among the terms.
        inflows: The terms that put something in, if that can be told.
        evolution: None for a steady experiment.
    """

    key: str
    terms: Sequence[Term]
    fixed: FixedValues | None = None
    kind: MatrixKind | None = None
    check: Callable[[Array], None] | None = None
    inputs: Sequence[Input] = ()
    points: Sequence[PointSources | MovingSource] = ()
    source: Term | None = None
    inflows: Sequence[Term] | None = None
    evolution: Evolution | None = None


@dataclass(frozen=True)
class Vector:
    """An unknown of the user's that has several components.

    Attributes:
        joined: From the numbers or the Functions of the components to one array or Function.
    """

    name: str
    components: Sequence[Shaped]
    joined: Callable[[Sequence[Any]], Any]


class Statement(ABC):
    """A problem's equations, checked and put together once. All is collective.

    Attributes:
        problem: It has `experiments`, `noise_norm`, `petsc_options` and `notes`.
        dofs: The state's space. The unknowns may live in others.
        level: What u is counted from.
        start, guess: The unknowns and the state at which matrices of no known kind are examined.
        null_space: The changes of the state that those may take to zero, as the user gave them.
        lumping: Factors that only the lumped forms need.
        uniform_diffusion: D, if the first term of each equation is D times the Laplacian.
        unbalanced: The message for a load that a null space cannot take.
        notes: Doubts about the input.
    """

    problem: Any
    dofs: Dofs
    unknowns: Unknowns[Shaped]
    equations: Sequence[StateEquation]
    notes: list[str]
    level: float = 0.0
    start: Values | None = None
    guess: Array | None = None
    null_space: object = ()
    lumping: Sequence[Any] = ()
    uniform_diffusion: float | None = None
    unbalanced: str = NO_WAY_OUT
    vectors: Sequence[Vector] = ()

    @property
    def state_keys(self) -> Array:
        """A number for each of this rank's entries of the state, whatever the partition."""
        return self.dofs.keys

    @property
    def probe_keys(self) -> Array:
        """Those by which checkpoints digest what `probed` gives."""
        return self.state_keys

    @abstractmethod
    def formulas(self) -> dict[str, str]:
        """For checkpoints: texts that tell how the unknowns enter the equations, by their keys."""

    @abstractmethod
    def probed(self, physics: Physics, values: Values) -> Iterator[dict[str, Array]]:
        """For checkpoints: some arrays like the state that tell each experiment's equation."""

    def check(self) -> None:
        """Raises SolveError if the values that the unknowns now have make no sense."""
        return

    def doubts(self) -> list[str]:
        """Notes on the equations at the values that the unknowns now have."""
        return []

    def first_guess(
        self, physics: Physics, sizes: Mapping[int, float]
    ) -> tuple[dict[str, float], dict[str, float]]:
        """For each unknown with no `initial` a value to start from, and for some one below which
        they barely matter. `sizes` holds the root mean square of some experiments' data.
        """
        return {block.name: 1.0 for block in self.unknowns}, {}

    def c_at_nodes(self, values: Values) -> Array | None:
        """The quantity named c at the owned nodes, if there is one."""
        block = self.unknowns.get("c")
        return None if block is None or block.shape == "sensors" else block.at_nodes(values["c"])
