"""What the default method carries from step to step, and what any method returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._problem.product import Block
from .._result import History
from .metric import Metric
from .swap import Moves

START, DESCEND, POLISH, MEMORY, SWAP, DONE = range(6)


class Point(NamedTuple):
    chosen: Array
    z: Array
    value: Array


class Incumbent(NamedTuple):
    point: Point
    residual: Array  # on its support
    whole_residual: Array  # over all coordinates; 1 until measured
    polished: Array  # further Newton steps would gain nothing


class Search(NamedTuple):
    work: Array
    round_end: Array
    clock: Array
    returns: Array  # episodes that came back to the incumbent since it was found
    came_back: Array
    barred_until: Array
    moves: Moves
    trial: Array  # the move being tried, or -1 for a step that is taken whatever it gives
    runner_up: Array  # the least bad of the moves tried so far
    runner_up_value: Array
    episode_best: Array
    idle: Array


class State(NamedTuple):
    phase: Array
    limit: Array  # the number of places that may be filled
    budget: Array
    proposal: Array
    current: Point
    best: Incumbent
    start_value: Array
    metric: Metric
    memory: Array  # the leaky sum of displacements
    blocks: tuple[Block, ...] | None
    failures: Array  # steps of the descent that gained nothing
    strikes: Array  # likewise of the polish
    from_saddle: Array
    nonfinite: Array
    iterations: Array
    search: Search | None
    history: History | None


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
