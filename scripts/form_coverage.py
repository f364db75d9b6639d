"""How often the intervals of the three examples of forms hold, over seeds of sensors and noise.

Usage: python scripts/form_coverage.py [SEEDS [FIRST]]
"""

import runpy
import sys
from pathlib import Path

import numpy as np

from tgss_fem import Estimate

EXAMPLES = Path(__file__).parents[1] / "examples"


def held(estimate: Estimate) -> float:
    """The share of its values whose interval holds the truth."""
    parts = estimate.low, estimate.truth, estimate.high
    low, truth, high = (part.x.array if estimate.shape == "field" else part for part in parts)
    return float(np.mean((low <= truth) & (truth <= high)))


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    first = int(sys.argv[2]) if len(sys.argv) > 2 else 1
    seeds = range(first, first + count)
    print("| example | unknown | error: median, worst | held: mean, median, worst | converged |")
    for name in ("conductivity", "reactor", "elasticity"):
        results = list(map(runpy.run_path(str(EXAMPLES / f"{name}.py"))["run"], seeds))
        for unknown in results[0].unknowns:
            errors = [result.unknowns[unknown].relative_error for result in results]
            shares = [held(result.unknowns[unknown]) for result in results]
            print(
                f"| {name} | {unknown} | {np.median(errors):.3f}, {max(errors):.3f} "
                f"| {np.mean(shares):.0%}, {np.median(shares):.0%}, {min(shares):.0%} "
                f"| {sum(result.converged for result in results)} of {len(seeds)} |",
                flush=True,
            )
