"""What the default method carries from step to step, and what any method returns."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._api.result import History
from .._objective.product import Block
from .metric import Metric
from .swap import Moves

START, DESCEND, POLISH, MEMORY, SWAP, DONE = np.arange(6, dtype=np.int32)
SHRINKS = 3  # after so many failures the descent only fills empty places, and after twice as many it ends


class Point(NamedTuple):
    chosen: Array
    z: Array
    value: Array
    filled: Array  # the number of units in use
    fingerprint: Array  # of those units


class Incumbent(NamedTuple):
    point: Point
    residual: Array  # on its support
    whole_residual: Array  # over all coordinates; 1 until measured
    polished: Array  # further Newton steps would gain nothing


class Swapping(NamedTuple):
    clock: Array  # moves and kicks so far
    barred_until: Array
    moves: Moves
    stride: Array  # how many moves may be made at once
    applied: Array  # how many the proposal makes; 0 for one that is taken whatever it gives
    trial: Array  # the first of them
    runner_up: Array  # the least bad of the single moves tried so far
    runner_up_value: Array
    episode_best: Array
    idle: Array  # moves since the episode's best
    unexplored: Array  # no swap has started from the incumbent
    came_back: Array
    returns: Array  # episodes that came back to the incumbent since it was found
    round_end: Array


class Search(NamedTuple):
    work: Array
    deadline: Array
    milestone: Array  # the incumbent's value when the deadline last moved
    pursuits: Array  # steps with memory so far
    swapping: Swapping | None


class State(NamedTuple):
    phase: Array
    proposal: Array
    current: Point
    best: Incumbent
    start_value: Array
    metric: Metric
    stiffening: Array | None  # for each place, the true cost of dropping its unit over the quadratic guess
    memory: Array  # the leaky sum of displacements
    blocks: tuple[Block, ...] | None
    failures: Array  # steps of the descent that gained nothing
    strikes: Array  # likewise of the polish
    from_saddle: Array
    nonfinite: Array
    iterations: Array
    search: Search | None
    history: History | None

    @property
    def searching(self) -> Array:
        return (self.phase == MEMORY) | (self.phase == SWAP)


class Outcome(NamedTuple):
    """What became of the point that a step fitted."""

    moved: Array  # it is the current point
    at_best: Array  # it is the incumbent


class Solution(NamedTuple):
    x: Array
    value: Array
    chosen: Array  # only the units in use
    scale: Array  # the method's guess of the Hessian's diagonal at the slots of `chosen`
    status: Array
    iterations: Array
    residual: Array
    history: History | None


def empty_history(length: int, like: Array) -> History:
    return History(*[jnp.full(length, jnp.nan, like.dtype)] * 3)


def record(history: History | None, index: Array, *entries: Array) -> History | None:
    if history is None or not len(history.fun):
        return history
    return History(*(series.at[index].set(entry, mode="drop") for series, entry in zip(history, entries)))
