"""The names of a result folder's files, and what they hold when read back. It needs no DOLFINx."""

import json
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]

SUMMARY, FIELDS, HISTORY, MARKS = "summary.json", "fields.vtu", "history.csv", "marks.json"
RESIDUALS, MANY_RESIDUALS = "residuals.csv", "residuals.npy"
SAMPLE_FIELDS, SAMPLE_NUMBERS = "samples.vtu", "samples.csv"
OVER_TIME = "u-over-time"
DESIGN, WORTH, WORTH_MAP, DESIGN_PICTURE = "design.csv", "worth.csv", "worth.vtu", "design.png"
REPORT = "report.html"
PICTURES = ("c.png", "fields.png", "fit.png", "history.png")


def numbered(name: str, experiment: int) -> str:
    """The name of an experiment's array, such as u, u_2, u_3."""
    return f"{name}_{experiment}" if experiment > 1 else name


def check_picture(experiment: int) -> str:
    return f"check-{experiment}.png" if experiment > 1 else "check.png"


@dataclass(frozen=True)
class Mark:
    """Where an entry of the problem acts.

    Attributes:
        kind: "source", "point", "flux", "transfer", "value", "total", "observed", "planned" for
            a point source that only a scenario has, or "quantity".
        text: Its value, as the problem gives it; or the name of that scenario or quantity.
        experiment: Counted from 1; 0 for all.
        nodes: By their place in the fields file.
        points: The coordinates of a point source, a quantity or direct observations.
        inner: Some of its facets lie inside the mesh.
    """

    key: str
    kind: str
    text: str
    experiment: int
    nodes: list[int] = field(default_factory=list)
    points: list[list[float]] = field(default_factory=list)
    inner: bool = False


@dataclass(frozen=True)
class Readings:
    """One experiment's measurements at points (n, 3), with model − measurement.

    `time` is None in a steady experiment.
    """

    points: Array
    measured: Array
    residual: Array
    sigma: Array
    outlier: Array
    time: Array | None = None

    def select(self, which: Array) -> "Readings":
        columns = self.points, self.measured, self.residual, self.sigma, self.outlier, self.time
        return Readings(*(each if each is None else each[which] for each in columns))  # type: ignore[arg-type]

    @cached_property
    def sensors(self) -> tuple[Array, Array]:
        """The first reading at each distinct point, and the number of each reading's point."""
        keys = np.zeros(len(self.points), dtype=int)
        for x in self.points.T:
            levels = np.unique(x)
            keys = keys * len(levels) + np.searchsorted(levels, x)
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(first)
        return first[order], np.argsort(order)[which]


class Stored:
    """A result folder. One of an earlier release lacks some files and keys."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.summary: dict[str, Any] = json.loads((folder / SUMMARY).read_text())
        error = self.summary.get("relative_error")
        self.summary.setdefault("unknowns", {"c": {"shape": "field", "relative_error": error}})

    @cached_property
    def history(self) -> Array:
        return np.atleast_1d(np.genfromtxt(self.folder / HISTORY, delimiter=",", names=True))

    @cached_property
    def marks(self) -> list[Mark]:
        path = self.folder / MARKS
        return [Mark(**each) for each in json.loads(path.read_text())] if path.exists() else []

    @cached_property
    def tags(self) -> dict[str, str]:
        """By a mark's key, the name of the tag with which the problem file places it."""
        return dict(_named_tags(tomllib.loads(self.summary.get("problem", ""))))

    def readings(self, experiment: int) -> list[Readings]:
        """One for each quantity that was measured; none if the data were a Function on the mesh."""
        found = []
        for table in self._tables:
            rows, names = table[table["experiment"] == experiment], table.dtype.names or ()
            rows = rows[np.argsort(rows["index"], kind="stable")] if "index" in names else rows
            quantities, outliers = (
                rows[name] if name in names else np.zeros(len(rows))
                for name in ("quantity", "outlier")
            )
            points = np.column_stack([rows[axis] for axis in "xyz"])
            columns = points, rows["measured"], rows["residual"], rows["sigma"], outliers > 0
            timed = "time" in names and not np.isnan(rows["time"]).any()
            whole = Readings(*columns, rows["time"] if timed else None)
            found += [whole.select(quantities == each) for each in np.unique(quantities)]
        return found

    @cached_property
    def _tables(self) -> list[Array]:
        tables = []
        if (self.folder / RESIDUALS).exists():
            with (self.folder / RESIDUALS).open() as file:
                columns = [(name, float) for name in file.readline().strip().split(",")]
                tables.append(np.loadtxt(file, columns, delimiter=",", ndmin=1))
        if (self.folder / MANY_RESIDUALS).exists():
            tables.append(np.load(self.folder / MANY_RESIDUALS))
        return tables


def _named_tags(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for kind in ("experiment", "boundary", "point", "total"):
        entries = table.get(kind, [])
        for number, entry in enumerate([entries] if isinstance(entries, dict) else entries, 1):
            key = f"{prefix}{kind}[{number}]"
            if isinstance(entry.get("tag"), str):
                yield key, entry["tag"]
            yield from _named_tags(entry, f"{key}.")
