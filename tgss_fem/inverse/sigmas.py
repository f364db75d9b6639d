"""Noise levels that are missing or do not go together."""

from collections.abc import Mapping, Sequence

from tgss_fem.errors import InputError
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import Observations
from tgss_fem.physics.series import Series

# To tell noise from a field with a prior takes about so many measurements.
_FOR_A_FIELD = 10


def check_noise(nodes: Nodes, noise_norm: float | None, series: Sequence[Series]) -> bool:
    """Returns whether all data are exact."""
    data = [each.data for each in series]
    if noise_norm is not None:
        if any(each.source is not None or each.sigma is not None for each in data):
            raise InputError(
                "noise_norm needs Functions on the problem's mesh as data, and no sigma; "
                "for other data give sigma alone"
            )
        return noise_norm == 0
    exact = [each.sigma is not None and not nodes.comm.allreduce(each.sigma.any()) for each in data]
    if any(exact) and not all(exact):
        raise InputError(
            f"{series[exact.index(True)].key}.sigma is 0 while other data are noisy; "
            "give it a small number > 0, which sets its weight"
        )
    return all(exact)


def check_counts(
    nodes: Nodes, data: Mapping[str, Observations], scalars: int, fields: int, stops_early: bool
) -> None:
    """Refuse experiments that have too few measurements for an estimate of their σ."""
    with_prior = scalars + (_FOR_A_FIELD if fields else 1)
    # Without a prior, σ comes from the scatter within small cubes.
    needed = max(16 * 2**nodes.dimension, with_prior) if fields and stops_early else with_prior
    if faults := [
        f"{key}.sigma is not given, and {each.count} measurements are too few to "
        f"estimate it (that takes {needed}); set it to the noise's standard deviation"
        + (", or use the default method and prior" if each.count >= with_prior else "")
        for key, each in data.items()
        if each.count < needed
    ]:
        raise InputError("\n".join(faults))
