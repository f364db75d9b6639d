"""The samples and the Markov chain of `tgss invert`, which follow the written result."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from tgss_fem.cli.progress import say, showing_activity, showing_share
from tgss_fem.cli.running import asked_to_stop
from tgss_fem.fem.nodes import Nodes
from tgss_fem.inverse.chain import ChainRun
from tgss_fem.inverse.result import Reconstruction
from tgss_fem.io.results.folder import write_result
from tgss_fem.io.results.samples import write_samples


def sampled(
    result: Reconstruction, nodes: Nodes, arguments: Namespace, origin: Mapping[str, Any]
) -> Reconstruction:
    """The result, with the chain's intervals if one ran to its end. Collective."""
    comm, count = nodes.comm, arguments.samples
    if arguments.mcmc and result.posterior is not None and result.posterior.is_joint:
        chain = ChainRun(result, arguments.mcmc)
        with showing_share(comm, "Markov chain") as show:
            for share in chain:
                show(share)
                if asked_to_stop(comm):
                    say(comm, "Note: the chain was interrupted, so the intervals are not from it.")
                    return result
        result, count = chain.result(), count or arguments.mcmc
        write_result(result, nodes, arguments.out, origin)
    elif arguments.mcmc:
        say(
            comm,
            "Note: no chain ran; it needs the default method and the smooth prior on every field.",
        )
    if count and result.posterior is not None:
        with showing_activity(comm, "Samples"):
            files = write_samples(result.posterior, count, nodes, arguments.out)
        say(comm, f"The samples are in {' and '.join(files)}.")
    elif count:
        say(comm, "Note: this run has no intervals, and so no samples.")
    return result
