"""Count each rank's work, messages and memory, and predict the speed-up on as many cores.

It needs MPICH's headers beside this Python, and no more cores than one. `work` is the CPU time of
the busiest rank outside MPI. `repeated` is the part of one rank's work that every rank does again,
by Amdahl's law. The `predicted` speed-up adds a latency for each message and each round of a
collective. It knows nothing of the memory bandwidth that real cores share.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from speed import SCALED, measured, show

from tgss_fem.cli.environment import limit_threads

# In seconds: that of a cluster's network, and more than that within one machine.
LATENCY = 5e-6


def compiled_counters(folder: str) -> str:
    source, library = Path(__file__).with_name("mpi_counters.c"), f"{folder}/counters.so"
    flags = [f"-I{sys.prefix}/include", f"-L{sys.prefix}/lib", f"-Wl,-rpath,{sys.prefix}/lib"]
    command = [os.environ.get("CC", "cc"), "-O2", "-shared", "-fPIC", source, *flags, "-lmpi"]
    subprocess.run([*command, "-o", library], check=True)
    return library


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=SCALED, help="by default all")
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 8, 16])
    arguments = parser.parse_args()
    limit_threads()
    with tempfile.TemporaryDirectory() as folder:
        preload = compiled_counters(folder)
        for case in arguments.cases or SCALED:
            one = measured(*SCALED[case], preload=preload)
            show(f"{case}, 1 rank", {key: one[key] for key in ("work", "megabytes")})
            for ranks in arguments.ranks:
                run = measured(*SCALED[case], ranks=ranks, preload=preload)
                rounds = run["messages"] + run["collectives"] * math.log2(ranks)
                figures = {k: run[k] for k in ("work", "messages", "collectives", "megabytes")}
                figures["repeated"] = (ranks * run["work"] / one["work"] - 1) / (ranks - 1)
                figures["predicted"] = one["work"] / (run["work"] + LATENCY * rounds)
                show(f"  {ranks} ranks", figures)


if __name__ == "__main__":
    main()
