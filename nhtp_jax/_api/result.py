"""What a solve returns."""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """The state of the returned point. Later releases may add members."""

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    NONFINITE = 3
    INFEASIBLE = 4


MESSAGES = {
    Status.CONVERGED: "Converged: x is stationary on its support.",
    Status.MAX_ITER: ("The iterations ran out before x was stationary. Raise max_iter, or check that f has a minimum."),
    Status.STALLED: (
        "No step made further progress, but the residual is above tol. Check that f is smooth and has a "
        "minimum (a ridge term gives it one), use float64, or raise tol. In paper mode, lower ftol."
    ),
    Status.NONFINITE: (
        "f or its gradient is not finite at the start, or the bounds are invalid. Look for NaN or inf in the "
        "data, args, x0 and bounds, and check that f is defined at x0 once it is projected."
    ),
    Status.INFEASIBLE: (
        "No point was found that satisfies the equalities within s, the limits and the bounds. Check that one "
        "exists, and then raise s or effort, or start from it."
    ),
}


class History(NamedTuple):
    fun: Array
    residual: Array
    step_size: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve, as a pytree. Later releases may add fields.

    Attributes:
        x: The point, like `x0`. It is feasible whatever the status.
        fun: `f(x)`.
        support: Booleans like `x`: the free entries, and each counted entry or group that holds a nonzero.
        status: An integer array that compares with `Status`.
        iterations: The iterations spent.
        residual: How far `x` is from stationary, between 0 and 1 and in no units.
        history: None, or the arrays `fun`, `residual` and `step_size` after each step, NaN from `iterations` on.
        aux: With `has_aux=True`, the second result of `f` at `x`. Otherwise None.
    """

    x: Any
    fun: Array
    support: Any
    status: Array
    iterations: Array
    residual: Array
    history: History | None
    aux: Any = None

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str:
        """The cause and the remedy; for a batch, counts by status."""
        if isinstance(self.status, jax.core.Tracer):
            return "The status is not known inside a trace. Return the Result, and read its message outside."
        status = np.asarray(self.status)
        if not status.ndim:
            return MESSAGES[Status(int(status))]
        present = [member for member in Status if (status == member).any()]
        counts = ", ".join(f"{(status == member).sum()} {member.name}" for member in present)
        remedies = "".join(f" {member.name}: {MESSAGES[member]}" for member in present if member)
        return f"{status.size} problems{': ' if present else ''}{counts}.{remedies}"

    def __repr__(self) -> str:
        known = [self.status, self.fun, self.residual]
        if not all(
            isinstance(v, Array | np.ndarray | np.generic) and not isinstance(v, jax.core.Tracer) for v in known
        ):
            return f"Result(fun={self.fun!r}, status={self.status!r}, ...)"
        if self.status.dtype.kind != "i" or not getattr(self.status, "is_fully_addressable", True):
            return f"Result(shape={self.status.shape})"
        if self.status.ndim:
            return f"Result(shape={self.status.shape}, converged={int(np.sum(self.converged))}/{self.status.size})"
        support = sum(int(np.sum(leaf)) for leaf in jax.tree.leaves(self.support))
        return (
            f"Result(status={Status(int(self.status)).name}, fun={float(self.fun):.6g}, support={support}, "
            f"iterations={int(self.iterations)}, residual={float(self.residual):.1e})"
        )
