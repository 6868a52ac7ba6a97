"""How a batch is divided between devices, threads, chunks and lanes."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._api.keywords import is_traced
from .devices import Spread, on_automatic_axes, spread_of
from .lanes import Members, Shared, chunk_limit
from .solver import Solver

LANE_BYTES = 2**28  # for the temporaries of all lanes together
_ACCELERATOR_LANES = 512
_SMALL_GRADIENT = 1e5  # nanoseconds; the kernels of such a problem each run on one core
_MOST_THREADS, _LEAST_PER_THREAD = 8, 64


class Cut(NamedTuple):
    """`chunk` counts the members on one device, and `threads` the chunks that advance at once."""

    spread: Spread | None
    chunk: int
    lanes: int
    threads: int

    def on_devices(self, function: Callable[[Any, Any], Any], batched: Any, shared: Any) -> Any:
        if self.spread is None:
            return on_automatic_axes(function, (batched, shared))
        return self.spread.map(function, batched, shared)


def cut_for(solver: Solver, members: Members, shared: Shared, from_host: bool) -> Cut:
    arrays = jax.tree.leaves(members)
    spread = spread_of(arrays) if len(arrays[0]) else None
    count = len(arrays[0]) // (spread.parts if spread else 1)
    placed = [a for a in jax.tree.leaves((members, shared)) if isinstance(a, jax.Array) and not is_traced(a)]
    on_cpu = (next(iter(placed[0].devices())).platform if placed else jax.default_backend()) == "cpu"
    small = solver.settings.cost.gradient <= _SMALL_GRADIENT
    most, threads = chunk_limit(solver, len(members.items)), 1
    # A library call in f may block one of XLA's threads, and several at once could block them all.
    if from_host and on_cpu and jax.device_count() == 1 and solver.structure.is_arithmetic:
        threads = max(1, min(_cores(), _MOST_THREADS if small else 2, min(count, most) // _LEAST_PER_THREAD))
        threads = 1 << (threads.bit_length() - 1)
    # Many lanes share one read of a large matrix. With a small one, few keep the last stragglers cheap.
    lanes = (8 if small else 32 // threads) if on_cpu else _ACCELERATOR_LANES
    # Powers of two, so that batches of nearby sizes share a compilation.
    chunk = min(most, 1 << max(0, count - 1).bit_length()) // threads
    return Cut(spread, chunk, min(lanes, max(1, LANE_BYTES // (threads * solver.settings.memory))), threads)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def take_chunk(members: Any, first: Array, chunk: int) -> Any:
    return jax.tree.map(lambda a: jnp.take(a, first + jnp.arange(chunk), 0, mode="clip"), members)
