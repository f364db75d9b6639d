"""The table that compares methods: medians and ranges over seeds, beside the paper's figures."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from tgss_fem.benchmarks.published import published
from tgss_fem.inverse.result import Reconstruction
from tgss_fem.io.files import write_text
from tgss_fem.iteration.stopping import StopReason

TABLES = ("comparison.csv", "comparison.txt")
_MEASURED = ("iterations", "pde_solves", "seconds", "relative_error")
_RATES = {"rate_k": "iterations", "rate_t": "seconds"}
_LEGEND = """\
k: iterations. solves: of the PDE. error: of c, relative. misfit: over the noise.
Rates: k and time over Landweber's. The paper's times are from its own machine. The k of SESOP and
TGSS varies twofold with the seed; docs/paper.md explains the differences.
"""
_OWN_LEGEND = """\
k: iterations. solves: of the PDE. error: relative, against the truth. misfit: over the noise.
Rates: k and time over Landweber's. Each method stops by its own rule, so read k beside the misfit.
"""
# Each column's heading and number format.
_COLUMNS = {
    "iterations": ("k", "{:g}"),
    "pde_solves": ("solves", "{:g}"),
    "seconds": ("time/s", "{:.2f}"),
    "relative_error": ("error", "{:.2e}"),
    "misfit_over_noise": ("misfit", "{:.2f}"),
    "rate_k": ("Rate(k)", "{:.2%}"),
    "rate_t": ("Rate(t)", "{:.2%}"),
}


@dataclass(frozen=True)
class Outcome:
    level: float
    method: str
    stop_reason: StopReason
    figures: dict[str, float]

    @classmethod
    def of(cls, level: float, result: Reconstruction, label: str) -> "Outcome":
        figures = {
            name: value for name in _MEASURED if (value := getattr(result, name)) is not None
        }
        if result.noise_norm:
            figures["misfit_over_noise"] = result.residual_norm / result.noise_norm
        return cls(level, label, result.stop_reason, figures)


class Tables:
    """A row for each noise level and method.

    Args:
        case, kind: For one of the paper's problems, its name, and "noise" for its δ or "sigma".
    """

    def __init__(self, outcomes: Sequence[Outcome], case: str = "", kind: str = "") -> None:
        self._case, self._kind = case, kind
        groups: dict[tuple[float, str], list[Outcome]] = {}
        for outcome in outcomes:
            groups.setdefault((outcome.level, outcome.method), []).append(outcome)
        self._rows = {key: self._row(*key, group) for key, group in groups.items()}
        for (level, _), row in self._rows.items():
            base = self._rows.get((level, "landweber"), {})
            row |= {rate: row[name] / base[name] for rate, name in _RATES.items() if base.get(name)}

    def _row(self, level: float, method: str, group: Sequence[Outcome]) -> dict[str, Any]:
        row: dict[str, Any] = {"method": method}
        if self._case:
            row = {self._kind: level, "method": method, "seeds": len(group)}
        row["stop_reasons"] = " ".join(sorted({outcome.stop_reason for outcome in group}))
        for name in group[0].figures:
            row[name] = median(values := [outcome.figures[name] for outcome in group])
            if self._case:
                row |= {f"{name}_min": min(values), f"{name}_max": max(values)}
        paper = published(self._case, level, method) if self._kind == "noise" else {}
        return row | {f"paper_{name}": value for name, value in paper.items()}

    def text(self) -> str:
        """Each method has a line of medians, one of ranges over several seeds, and the paper's."""
        console = Console(
            file=io.StringIO(),
            width=200,
            markup=False,
            color_system=None,
            highlight=False,
            emoji=False,
        )
        symbol = "δ" if self._kind == "noise" else "σ"
        for level in dict.fromkeys(level for level, _ in self._rows):
            rows = [row for (at, _), row in self._rows.items() if at == level]
            seeds = max(row.get("seeds", 1) for row in rows)
            columns = [name for name in _COLUMNS if any(_has(row, name) for row in rows)]
            over = f", median over {seeds} seeds" if seeds > 1 else ""
            if self._case:
                console.print(
                    f"{self._case.upper().replace('D', '-D')}, {symbol} = {level:g}{over}"
                )
            table = Table("method", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
            for name in columns:
                table.add_column(_COLUMNS[name][0], justify="right")
            for row in rows:
                for line in _lines(row, columns):
                    table.add_row(*line)
            console.print(table, "")
        text: str = console.file.getvalue()  # type: ignore[attr-defined]
        lines = [line.rstrip() for line in text.splitlines()]
        return "\n".join([*lines, _LEGEND if self._case else _OWN_LEGEND])

    def write(self, folder: Path) -> None:
        write_rows(folder / TABLES[0], list(self._rows.values()))
        write_text(folder / TABLES[1], self.text())


def write_rows(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    names, text = list(dict.fromkeys(key for row in rows for key in row)), io.StringIO()
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())


def _has(row: dict[str, Any], name: str) -> bool:
    return name in row or f"paper_{name}" in row


def _lines(row: dict[str, Any], columns: Sequence[str]) -> list[list[str]]:
    def cells(*patterns: str) -> list[str]:
        return [
            "–".join(form.format(row[key]) for p in patterns if (key := p.format(name)) in row)
            for name, (_, form) in _COLUMNS.items()
            if name in columns
        ]

    missed = "" if row["stop_reasons"] == StopReason.DISCREPANCY else f" ({row['stop_reasons']})"
    lines = [[row["method"] + missed, *cells("{}")]]
    if row.get("seeds", 1) > 1:
        lines.append(["  range", *cells("{}_min", "{}_max")])
    if "paper_iterations" in row:
        lines.append(["  paper", *cells("paper_{}")])
    return lines
