"""What every stage is given, and what it hands to the next."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._constraints.region import Region
from .._constraints.sparsity import Sparsity
from .._core.status import History
from .._objective.compressed import Compression
from .._objective.objective import Objective
from .._objective.slices import Slices
from .metric import Metric
from .stored_hessian import StoredHessian, Terms

UNDECIDED, NEEDS_CARE = np.int32(-1), np.int32(-2)  # in place of a status, until the finish gives one
MAYBE_SADDLE = np.int32(100)  # in place of `CONVERGED`, until the curvature is checked


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Controls:
    """The numbers that a call sets. Only a new `history` length causes a recompilation."""

    s: Any
    effort: Any
    share: Any  # the share of its patience that the search gets; below 1 for the warm starts of a path
    trims: Any  # whether a search looks for a smaller support once the target is met
    tol: Any  # negative for the default
    max_iter: Any
    history: int | None = field(metadata={"static": True})
    is_hard: Any = None  # in a batch, whether the Hessian shows a problem near the limit of recovery


class Point(NamedTuple):
    """A sparse vector: the values `z` in the slots of the working set `chosen`."""

    chosen: Array
    z: Array
    value: Array
    violation: Array | None  # of the general constraints, if there are any; 0 where they hold

    @property
    def feasible(self) -> Any:
        return np.True_ if self.violation is None else self.violation == 0

    @property
    def merit(self) -> Array:
        """The value that another point must fall below. It is infinite where this one is infeasible."""
        return self.value if self.violation is None else jnp.where(self.feasible, self.value, jnp.inf)


class Tally(NamedTuple):
    iterations: Array
    history: History | None

    @staticmethod
    def empty(length: int | None, dtype: Any) -> "Tally":
        return Tally(jnp.int32(0), None if length is None else History(*[jnp.full(length, jnp.nan, dtype)] * 3))

    def record(self, counts: Array | bool, **entries: Array | float) -> "Tally":
        """Records one more iteration if `counts` is true."""
        history = self.history
        if history is not None and len(history.fun):
            index = jnp.where(counts, self.iterations, len(history.fun))
            history = History(**{k: getattr(history, k).at[index].set(v, mode="drop") for k, v in entries.items()})
        return Tally(self.iterations + counts, history)

    def revise(self, **entries: Array | float) -> "Tally":
        """Overwrites the history of the last iteration, if there is one."""
        exists = self.iterations > 0
        return self._replace(iterations=self.iterations - exists).record(exists, **entries)

    def record_fits(self, values: Array, residuals: Array, count: Array) -> "Tally":
        """Records `count` iterations. Each is a full step to an exact fit, at which f is the next of `values`."""
        history = self.history
        if history is not None and len(history.fun):
            order = jnp.arange(len(values), dtype=jnp.int32)
            indices = jnp.where(order < count, self.iterations + order, len(history.fun))
            history = History(
                *(old.at[indices].set(new, mode="drop") for old, new in zip(history, (values, residuals, 1)))
            )
        return Tally(self.iterations + count, history)


class Ending:
    """How far the descent and the search have come. From `DONE` on, there is nothing left to search for."""

    RUNNING = np.int32(0)  # the descent goes on
    CROWDED = np.int32(1)  # the descent met near copies among the best units; `Stepwise` or `DescendApart` goes on
    IMPROVED = np.int32(2)  # the descent is over, and the start has been improved on
    UNCHANGED = np.int32(3)  # the descent is over, and nothing has improved on the start yet
    FROM_SADDLE = np.int32(4)  # the descent is over, and began on a saddle, to which a restart may return
    SWAPPED = np.int32(5)  # stepwise selection is over too
    DONE = np.int32(6)  # the gradient is flat, the target is met, or the search is over
    NONFINITE = np.int32(7)
    ON_SADDLE = np.int32(8)  # the finish found negative curvature, and did not follow it
    # The other reasons for which the finish gives `STALLED` or `INFEASIBLE`.
    ON_CONSTRAINTS = np.int32(9)  # it stalled where general constraints are active
    INVALID_MINIMUM = np.int32(10)
    UNDEFINED = np.int32(11)  # a constraint is not finite
    CUT_SHORT = np.int32(12)  # there was no search for a feasible point, or its iterations ran out
    NO_ROOM = np.int32(13)  # the least violation was found with `s` units
    CONTRADICTION = np.int32(14)  # the least violation was found with fewer units, or with all of them
    PAPER = np.int32(15)  # paper mode, which stops by its own rules
    RIVALLED = np.int32(16)  # splitting is over, on a problem where another method may do far better


class Solution(NamedTuple):
    """What the result and its derivatives need of the last handoff."""

    chosen: Array  # only the units in use
    z: Array
    value: Array
    scale: Array
    status: Array
    ending: Array
    residual: Array
    tally: Tally


class Handoff(NamedTuple):
    """The best point so far, and what is worth keeping about it."""

    point: Point
    tally: Tally
    # f at the projected x0. It is NaN until known, and inf if it is not to be compared with. Pivoting keeps q(0) here.
    start_value: Array
    ending: Array
    status: Array
    residual: Array
    saddles: Array  # how many saddle points the finish has escaped from
    scale: Array  # a positive guess of the Hessian's diagonal at the slots
    metric: Metric | None  # None where the task's stored Hessian holds it
    memory: Any  # the method's own, such as gathered columns. The driver lets each program overwrite it.

    @property
    def solution(self) -> Solution:
        chosen, z, value, _ = self.point
        return Solution(chosen, z, value, self.scale, self.status, self.ending, self.residual, self.tally)


@dataclass(frozen=True, kw_only=True)
class Task:
    """One problem with its data: minimise `objective` over `region`, on a working set that `sparsity` allows.

    Attributes:
        x0: The start, as one real vector.
        stored: For pivoting and splitting, the Hessian of f on one of the `slices`.
        terms: The value and slope that go with `stored`.
        compression: On tall data, where `objective` is f rewritten with a square matrix, the way back to the real f.
    """

    objective: Objective
    sparsity: Sparsity
    region: Region
    controls: Controls
    x0: Array
    target: Array | None
    stored: StoredHessian | None
    terms: Terms | None
    slices: Slices
    compression: Compression | None

    @property
    def epsilon(self) -> float:
        return self.objective.structure.epsilon

    @property
    def default_tol(self) -> float:
        """A little over half the digits: 7e-5 in float32, and 4e-10 in float64."""
        return self.epsilon**0.6

    def expand(self, point: Point) -> Array:
        return self.objective.expand(self.objective.units.slots(point.chosen), point.z)

    def used(self, point: Point) -> Array:
        """The working set without its units that are zero."""
        return self.objective.units.in_use(point.chosen, point.z)

    def filled(self, point: Point) -> Array:
        return self.sparsity.filled(self.used(point))

    def metric(self, best: Handoff) -> Metric:
        metric = best.metric if self.stored is None else self.stored.metric
        assert metric is not None
        if not self.slices.axes:
            return metric
        whole = self.slices.repeated  # `absorbed` is dropped: it would need a row for each free entry of each slice
        return metric._replace(diagonal=whole(metric.diagonal), scale=whole(metric.scale), absorbed=None)

    def with_free_refitted(self, metric: Metric, move: Array) -> Array:
        """`move`, plus the change of the free entries that keeps them fitted, if `metric` eliminates them."""
        if metric.absorbed is None:
            return move
        return move - self.objective.expand(jnp.asarray(self.objective.units.free), metric.absorbed @ move)

    def has_room(self, point: Point) -> Array:
        """Whether the support has fewer than `s` units and the target is not met."""
        return (self.filled(point) < self.controls.s) & ~self.meets_target(point)

    def is_global(self, point: Point, metric: Metric) -> Any:
        """Whether a flat gradient at `point` leaves nothing to search for.

        If f is concave, the projected gradient can be flat at a vertex of the region that is not the best one.
        """
        return np.True_ if self.region.is_everywhere else point.feasible & ~metric.concave

    def meets_target(self, point: Point) -> Any:
        return np.False_ if self.target is None else (point.value <= self.target) & point.feasible

    def improves(self, new: Point, old: Point) -> Array:
        """Whether f is lower at `new` by more than rounding. If either point is infeasible, the violation decides."""
        lower = (new.value < old.value - 4 * self.epsilon * jnp.abs(new.value)) & jnp.isfinite(new.value)
        if new.violation is None or old.violation is None:
            return lower
        lower |= jnp.isfinite(new.value) & ~jnp.isfinite(old.value)
        return jnp.where(new.feasible & old.feasible, lower, new.violation < 0.999 * old.violation)
