"""What a solve returns."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from .._core.status import History, Status
from .._methods.task import Ending

MESSAGES = {
    Status.CONVERGED: "Converged: x is stationary on its support.",
    Status.MAX_ITER: ("The iterations ran out before x was stationary. Raise max_iter, or check that f has a minimum."),
    Status.STALLED: (
        "No step made further progress, but the residual is above tol. Check that f is smooth and has a "
        "minimum (a ridge term gives it one), use float64, or raise tol."
    ),
    Status.NONFINITE: (
        "f or its gradient is not finite at the start, or the bounds are invalid. Look for NaN or inf in the "
        "data, args, x0 and bounds, and check that f is defined at x0 once it is projected."
    ),
    Status.INFEASIBLE: "No point was found that satisfies the equalities and inequalities.",
}
_NONE_FOUND = MESSAGES[Status.INFEASIBLE]
_BY_CAUSE = {
    (Status.STALLED, Ending.PAPER): (
        "f changed by less than ftol, or no step lowered it, but the residual is above tol. Lower ftol, use float64, "
        "or raise tol."
    ),
    (Status.STALLED, Ending.ON_SADDLE): (
        "x is stationary, but f falls along a sparse direction of negative curvature, so it may have no minimum. "
        "Add bounds or a ridge term."
    ),
    (Status.STALLED, Ending.ON_CONSTRAINTS): (
        "No step along the active constraints made further progress, but x is not stationary. Check that they and f "
        "are smooth, that f has a minimum on them, and that none has a zero slope at x, as the square of an equality "
        "has. Otherwise use float64, or raise effort."
    ),
    (Status.INFEASIBLE, Ending.INVALID_MINIMUM): (
        "min_magnitude is invalid. It must be 0 or more and not NaN, and 0 for each entry of a group of several."
    ),
    (Status.INFEASIBLE, Ending.UNDEFINED): (
        "The equalities or inequalities are NaN or infinite at x. Look for NaN or inf in the data that they read, and "
        "start from a point where they are defined."
    ),
    (Status.INFEASIBLE, Ending.CUT_SHORT): (
        f"{_NONE_FOUND} effort=0 or max_iter cut the search for one short. Raise them, or start from such a point."
    ),
    (Status.INFEASIBLE, Ending.NO_ROOM): (
        f"{_NONE_FOUND} x breaks them least, and has all the nonzeros that are allowed. Raise s or the limits, or "
        "loosen the constraints that x breaks. If you know that such a point exists, raise effort or start from it."
    ),
    (Status.INFEASIBLE, Ending.CONTRADICTION): (
        f"{_NONE_FOUND} x breaks them least, and more nonzeros did not help, so they probably contradict each other, "
        "the bounds, the limits or min_magnitude. Evaluate them at x to see which, and loosen those."
    ),
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve, as a pytree. Later releases may add fields.

    Attributes:
        x: The answer, with the structure, shapes and dtypes of `x0`. It satisfies `s`, `limits`, `bounds` and
            `min_magnitude` whatever the status.
        fun: `f(x)`. If `x0` is feasible, `fun` is never above `f(x0)`, except in paper mode or with a `target`.
        support: Booleans shaped like `x`. They are true for free entries, for nonzero entries, and throughout each
            group that holds a nonzero.
        status: An integer array. Compare it with the members of `Status`.
        iterations: The total number of iterations. Each takes one Newton step, or a few.
        residual: How far `x` is from stationary on its support: `a / (a + b)`, between 0 and 1. Here `a` is the length
            of the Newton step in the Hessian's norm, and `b` is the length of `x` with each entry scaled by the square
            root of the Hessian's diagonal. At a converged point, a value above the tolerance is only rounding error,
            and is reported as 0. In paper mode it is the paper's `Tol`.
        history: With `Options(history=True)`, the arrays `fun`, `residual` and `step_size` after each step, which are
            NaN from index `iterations` on. `history.fun` is not monotone. Otherwise None.
        aux: With `has_aux=True`, the second result of `f` at `x`. Otherwise None.
        met_target: With a `target`, whether `fun` is at most that. Otherwise None. A solve that misses its target may
            still have converged.

    Examples:
        >>> from nhtp_jax import solve
        >>> result = solve(lambda x: ((x - np.array([3.0, -5.0, 1.0])) ** 2).sum(), np.zeros(3), 2)
        >>> result.support.tolist(), round(float(result.fun), 3), bool(result.converged)
        ([True, True, False], 1.0, True)
    """

    x: Any
    fun: Array
    support: Any
    status: Array
    iterations: Array
    residual: Array
    history: History | None
    aux: Any = None
    met_target: Array | None = None
    _ending: Any = None  # the cause of a failure, for `message`

    @property
    def converged(self) -> Array:
        """Whether `status` is `CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str:
        """Why the solve ended, and what to do if it failed. For a batch, it also counts the problems by status."""
        if isinstance(self.status, jax.core.Tracer):
            return "The status is not known inside a trace. Return the Result, and read its message outside."
        status = np.asarray(self.status)
        endings = np.broadcast_to(-1 if self._ending is None else self._ending, status.shape)
        advice = lambda member: " ".join(
            dict.fromkeys(
                _BY_CAUSE.get((member, code), MESSAGES[member]) for code in np.unique(endings[status == member])
            )
        )
        misses = 0 if self.met_target is None else int(np.sum(~np.asarray(self.met_target)))
        where = f" in {misses} of them" if status.ndim or not misses else f": fun is {float(self.fun):.6g}"
        of_target = f" The target was missed{where}. Raise s, effort or the target." if misses else ""
        if not status.ndim:
            return advice(Status(int(status))) + of_target
        present = [member for member in Status if (status == member).any()]
        counts = ", ".join(f"{(status == member).sum()} {member.name}" for member in present)
        remedies = "".join(f" {member.name}: {advice(member)}" for member in present if member)
        return f"{status.size} problems{': ' if present else ''}{counts}.{remedies}{of_target}"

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
