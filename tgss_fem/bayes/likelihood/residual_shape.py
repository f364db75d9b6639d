"""What a residual looks like along its series, whatever the model of the noise is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from tgss_fem.bayes.likelihood.outliers import robust_sd
from tgss_fem.bayes.likelihood.series import SeriesNeighbours
from tgss_fem.bayes.tolerances import DENSE, NEGLIGIBLE
from tgss_fem.parallel import Array, reduced


@dataclass(frozen=True)
class ResidualShape:
    """Attributes:
    size, jitter: Its root mean square, and that of white noise which changes as much from one
        reading to the next.
    successive: The correlation of successive residuals; 0 unless von Neumann's test finds one.
    lasts: The means over each quarter of a series hold most of its mean square.
    is_smooth: It is a curve with negligible jitter, which lasts or has peaks that noise has not.
    """

    size: float
    jitter: float
    successive: float
    lasts: bool
    is_smooth: bool


def residual_shape(
    series: Sequence[SeriesNeighbours], residuals: Sequence[Array], rate: float
) -> ResidualShape:
    """Of one instrument's experiments, with `rate` as the level of the test. Collective."""
    sums, usual = np.zeros(7), []
    for each, values in zip(series, residuals, strict=True):
        changes = each.changes(values)
        usual.append(robust_sd(each, changes) ** 2 / 2)
        quarter = 4 * each.sensor + 4 * each.place // each.lengths[each.sensor]
        lasting = np.sum(np.bincount(quarter, values) ** 2 / np.maximum(np.bincount(quarter), 1))
        pairs, changes = np.sum(each.place > 0), np.nan_to_num(changes[each.order])
        sums += np.array(
            [
                each.own,
                pairs,
                values @ values,
                lasting,
                changes @ changes,
                changes[1:] @ changes[:-1],
                np.sum(
                    values[
                        np.abs(values) > -special.ndtri(rate / each.count) * robust_sd(each, values)
                    ]
                    ** 2
                ),
            ]
        )
    count, pairs, square, lasting, change, turning, peaks = reduced(series[0].comm, sums).tolist()
    if not change:
        return ResidualShape(math.sqrt(square / count), 0.0, 0.0, False, False)
    lasts, square, quick = lasting > square / 2, square / count, change / (2 * pairs)
    successive = 1 - quick / square
    successive *= successive > max(-special.ndtri(rate) / math.sqrt(pairs), NEGLIGIBLE)
    # Many steps of a random walk dwarf each single one too, but those are independent.
    walks = count >= DENSE and abs(turning) < NEGLIGIBLE * change
    local = peaks / count > NEGLIGIBLE * square and np.mean(usual) < NEGLIGIBLE**2 * square
    smooth = (lasts and quick < NEGLIGIBLE**2 * square and not walks) or local
    return ResidualShape(
        math.sqrt(square), math.sqrt(quick), float(successive), lasts, bool(smooth)
    )
