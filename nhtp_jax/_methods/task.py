"""What every stage is given, and what it hands to the next."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._api.result import History
from .._constraints.region import Region
from .._constraints.sparsity import Sparsity
from .._objective.objective import Objective
from .._objective.product import Block

if TYPE_CHECKING:
    from .gram import Gram
    from .metric import Metric


class Controls(NamedTuple):
    """The numbers that a call sets at run time. None of them causes a compilation."""

    s: Any
    effort: Any
    share: Any  # of the search's budget, which the sizes of a path divide among them
    trims: Any  # whether a search looks for a smaller support once the target is met
    tol: Any  # negative for the default
    max_iter: Any


class Point(NamedTuple):
    """A sparse vector: the values `z` in the slots of the working set `chosen`."""

    chosen: Array
    z: Array
    value: Array
    violation: Array | None  # of the equalities, if there are any; 0 where they hold

    @property
    def feasible(self) -> Any:
        return np.True_ if self.violation is None else self.violation == 0


class Tally(NamedTuple):
    iterations: Array
    history: History | None

    @staticmethod
    def empty(length: int | None, dtype: Any) -> "Tally":
        return Tally(jnp.int32(0), None if length is None else History(*[jnp.full(length, jnp.nan, dtype)] * 3))

    def record(self, counts: Array | bool, **entries: Array) -> "Tally":
        """One more iteration, if it `counts`."""
        history = self.history
        if history is not None and len(history.fun):
            index = jnp.where(counts, self.iterations, len(history.fun))
            history = History(**{k: getattr(history, k).at[index].set(v, mode="drop") for k, v in entries.items()})
        return Tally(self.iterations + counts, history)


class Ending:
    """How the descent or the search stands. From `DONE` on, there is nothing to search for."""

    RUNNING = np.int32(0)  # the descent goes on
    IMPROVED = np.int32(1)  # it is over, below its start
    UNCHANGED = np.int32(2)  # it is over, and nothing has improved on the start yet
    FROM_SADDLE = np.int32(3)  # it is over, and began on a saddle, to which a restart may return
    DONE = np.int32(4)  # the gradient is flat, the target is met, or the search is over
    NONFINITE = np.int32(5)


class Handoff(NamedTuple):
    """The best point so far, and what is worth keeping about it."""

    point: Point
    metric: "Metric | None"  # None where the task has a Gram matrix, which holds the metric
    blocks: tuple[Block, ...] | None  # the columns gathered last, where keeping them pays
    tally: Tally
    start_value: Array
    ending: Array


class Solution(NamedTuple):
    chosen: Array  # only the units in use
    z: Array
    value: Array
    scale: Array  # a positive guess of the Hessian's diagonal at the slots
    status: Array
    residual: Array
    tally: Tally


@dataclass(frozen=True)
class Task:
    """One problem with its data: minimise `problem` over `region`, on a working set that `sparsity` allows."""

    objective: Objective
    sparsity: Sparsity
    region: Region
    controls: Controls
    target: Array | None
    gram: "Gram | None"

    @property
    def epsilon(self) -> float:
        return self.objective.structure.epsilon

    def expand(self, point: Point) -> Array:
        return self.objective.expand(self.objective.units.slots(point.chosen), point.z)

    def used(self, point: Point) -> Array:
        """The working set without its units that are zero."""
        return self.objective.units.in_use(point.chosen, point.z)

    def filled(self, point: Point) -> Array:
        return self.sparsity.filled(self.used(point))

    def metric(self, carried: "Metric | None") -> "Metric":
        metric = carried if self.gram is None else self.gram.metric
        assert metric is not None
        return metric

    def meets_target(self, point: Point) -> Any:
        return np.False_ if self.target is None else (point.value <= self.target) & point.feasible

    def improves(self, new: Point, old: Point) -> Array:
        """Whether `new` is lower by more than rounding. Coming closer to the equalities goes before that."""
        lower = new.value < old.value - 4 * self.epsilon * jnp.abs(new.value)
        if new.violation is not None and old.violation is not None:
            lower = jnp.where(new.feasible & old.feasible, lower, new.violation < 0.999 * old.violation)
        return lower & jnp.isfinite(new.value)


class Stage(Protocol):
    """A loop with a state of its own."""

    def running(self, state: Any) -> Array: ...
    def step(self, state: Any) -> Any: ...
