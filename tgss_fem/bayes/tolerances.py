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


class Stream(IntEnum):
    """Independent streams of random numbers."""

    PRIOR = auto()
    RANGE_FINDER = auto()
    DATA = auto()
    EDGES = auto()
    SCALARS = auto()
    ORDERING = auto()
