"""The results of several methods on one problem, with their table and their curves."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path

from tgss_fem.benchmarks import CURVES
from tgss_fem.benchmarks.tables import TABLES, Outcome, Tables, write_rows
from tgss_fem.errors import OutputError
from tgss_fem.inverse.result import Reconstruction
from tgss_fem.io.locks import holding_folder
from tgss_fem.io.pictures import draw_pictures
from tgss_fem.io.results.folder import open_folder
from tgss_fem.parallel import on_root
from tgss_fem.quoting import printable

FILES, DRAWING = (*TABLES, *CURVES), "tgss_fem.benchmarks.curves"


class Comparison:
    """What `compare` found. Printed, it is the paper's table.

    Attributes:
        results: The `Reconstruction` of each method, by its label. Its `history` is the curves.
    """

    def __init__(self, results: Mapping[str, Reconstruction]) -> None:
        self.results = dict(results)
        outcomes = [Outcome.of(0.0, each, printable(label)) for label, each in results.items()]
        self._tables = Tables(outcomes)

    def __repr__(self) -> str:
        return self._tables.text()

    def save(self, folder: str | PathLike[str], *, plot: bool = True) -> None:
        """Write comparison.txt, comparison.csv, curves.csv and, with `plot`, curves.png. Earlier
        ones move to a subfolder. Collective.
        """
        comm = next(iter(self.results.values())).sensitivity.function_space.mesh.comm
        with holding_folder(comm, folder := Path(folder)):
            open_folder(comm, folder, FILES)
            on_root(comm, lambda: write_files(self, folder))
            if plot and (cause := draw_pictures(comm, [folder], DRAWING)):
                raise OutputError(f"{folder / CURVES[1]}: could not be made ({cause})")


def write_files(comparison: Comparison, folder: Path) -> None:
    comparison._tables.write(folder)
    rows = [
        {
            "method": printable(label),
            "iteration": record.iteration,
            "pde_solves": record.solves,
            "seconds": record.seconds,
            "residual_norm": record.residual_norm,
            "misfit_over_noise": record.residual_norm / noise if noise else None,
            "relative_error": record.relative_error,
        }
        for label, result in comparison.results.items()
        for noise in [result.noise_norm]
        for record in result.history
    ]
    write_rows(folder / CURVES[0], rows)
