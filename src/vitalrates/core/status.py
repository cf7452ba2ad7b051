"""How a fit ended. Under `jit` these are integers; users see their names in lower case."""

from enum import IntEnum

NOT_THE_POSTERIOR = (
    "This is not the posterior. The published algorithm sets each rate from the data and the "
    "shape, so its chain stays on a curve and its intervals are too narrow. Use it only for "
    "comparisons."
)


class Status(IntEnum):
    OK = 0
    BOUNDARY = 1
    NOT_IDENTIFIED = 2
    NOT_CONVERGED = 3
    FAILED = 4
    NEEDS_REFINING = 5  # only from the pure core; a driver goes on to the finer resolution


ENDINGS = tuple(status for status in Status if status != Status.NEEDS_REFINING)


class Flag(IntEnum):
    """What the data say about one reported quantity."""

    ESTIMATED = 0
    FIXED = 1
    AT_EDGE = 2  # at 0 or 1: a true estimate, but without a standard error
    UNBOUNDED = 3  # heading for infinity, or stopped by a numerical limit
    NOT_IDENTIFIED = 4
