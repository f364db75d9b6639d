"""The state of a run between two steps, as plain numbers and arrays."""

from dataclasses import dataclass, field
from typing import Any

from tgss_fem.iteration.spaces import Space
from tgss_fem.parallel import Array


@dataclass
class Snapshot:
    """Each part of a method adds its own entries.

    Attributes:
        numbers: What is the same on all ranks; fit for JSON.
        domain: Arrays whose last axis holds this rank's entries of the unknown.
        codomain: Arrays whose last axis holds this rank's entries of the data.
        state: Arrays whose last axis is laid out as the operator's state is.
    """

    numbers: dict[str, Any] = field(default_factory=dict)
    domain: dict[str, Array] = field(default_factory=dict)
    codomain: dict[str, Array] = field(default_factory=dict)
    state: dict[str, Array] = field(default_factory=dict)


class Part:
    """A part of a method. One that remembers anything between steps overrides both methods."""

    def save(self, snapshot: Snapshot) -> None:
        """Add this part's state to the snapshot."""

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        """Take this part's state from the snapshot."""
