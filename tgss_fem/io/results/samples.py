"""Samples of the posterior: samples.vtu for what lives on the mesh, and samples.csv for numbers."""

import csv
import io
from pathlib import Path

import numpy as np

from tgss_fem.activity import activity
from tgss_fem.fem.nodes import Nodes
from tgss_fem.inverse.named_posterior import NamedPosterior
from tgss_fem.io.files import write_text
from tgss_fem.io.results.stored import SAMPLE_FIELDS, SAMPLE_NUMBERS
from tgss_fem.io.results.vtu import write_vtu
from tgss_fem.parallel import on_root


@activity("sampling")
def write_samples(posterior: NamedPosterior, count: int, nodes: Nodes, folder: Path) -> list[str]:
    """Returns the names of the files. Collective."""
    samples, written = posterior.table(count), []
    if samples.at_nodes or samples.in_cells:
        write_vtu(folder / SAMPLE_FIELDS, nodes, samples.at_nodes, samples.in_cells)
        written.append(SAMPLE_FIELDS)
    if samples.numbers:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerow(samples.numbers)
        np.savetxt(text, np.column_stack(list(samples.numbers.values())), "%.12g", ",")
        on_root(nodes.comm, lambda: write_text(folder / SAMPLE_NUMBERS, text.getvalue()))
        written.append(SAMPLE_NUMBERS)
    return written
