"""What all statistical decisions share: how often they may err, and what is too small to matter."""

from enum import IntEnum, auto

# The significance level of every test, for a whole run: each raises a false alarm once in 200 runs.
SIGNIFICANCE = 0.005
# A shift by this many standard deviations lowers the coverage of a 95 % interval by 0.1 %, and a
# width that is off by this share by at most 3 %. Smaller changes are not pursued.
NEGLIGIBLE = 0.1
# From this many readings on, a correlation of 0.2 between neighbours is significant, so that the
# residuals can tell a pattern from noise.
DENSE = 200
# A search gains a factor of 2 or 3 with each trial, so after this many it has covered two decades.
TRIALS = 6
# A J that is coarse or old may be off by this share. Gauss-Newton steps then still gain 94 % of
# what they promise.
JACOBIAN_ERROR = 0.25
# The prior counts fields that are equally rough everywhere. For a true field that is flat but for
# one bump or disc, up to this share of what the prior says of a change was seen to be false.
PRIOR_MISFIT = 1 / 3


class Stream(IntEnum):
    """Independent streams of random numbers."""

    PRIOR = auto()
    RANGE_FINDER = auto()
    DATA = auto()
    EDGES = auto()
    SCALARS = auto()
    ORDERING = auto()
    CHAIN = auto()
    DESIGN = auto()
