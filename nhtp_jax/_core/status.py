"""The parts of a `Result` that the methods fill in."""

import enum
from typing import NamedTuple

from jax import Array


class Status(enum.IntEnum):
    """The state of the returned point. Later releases may add members.

    Attributes:
        CONVERGED: A Newton step on the support could gain no more than rounding explains, or than `tol` allows. If the
            support has room left, no other entry or group gains by joining it, through its slope or through negative
            curvature. The support need not be the best one.
        MAX_ITER: The iterations ran out.
        STALLED: No step makes progress, yet `x` is not stationary: `f` has a kink or no minimum, or precision ran out.
        NONFINITE: `f` or its gradient is not finite at the start, or traced bounds are invalid.
        INFEASIBLE: No point was found that satisfies `equalities` and `inequalities`, or a traced `min_magnitude` is
            invalid.

    Examples:
        >>> import numpy as np
        >>> from nhtp_jax import solve
        >>> Status(int(solve(lambda x: (x**2).sum() + np.nan, np.zeros(3), 1).status)).name
        'NONFINITE'
    """

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    NONFINITE = 3
    INFEASIBLE = 4


def has_failed(status: Array) -> Array:
    return (status == Status.NONFINITE) | (status == Status.INFEASIBLE)


class History(NamedTuple):
    fun: Array
    residual: Array
    step_size: Array
