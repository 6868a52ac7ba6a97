"""How a batch is divided between devices, threads, chunks and lanes."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from .devices import Spread, on_automatic_axes, spread_of
from .solver import Solver

_FEW_LANES = 8
_LANES_IN_CHUNK = 32
_SMALL_GRADIENT = 1e5  # nanoseconds; the kernels of such a problem each run on one core
_MOST_THREADS = 8


class BatchLayout(NamedTuple):
    """`lanes` members take a step together, out of a `chunk` on each device. `threads` chunks advance at once."""

    spread: Spread | None
    chunk: int
    lanes: int
    threads: int

    @property
    def parts(self) -> int:
        return self.spread.parts if self.spread else 1

    def on_devices(self, function: Callable[[Any, Any], Any], batched: Any, shared: Any) -> Any:
        if self.spread is None:
            return on_automatic_axes(function, (batched, shared))
        return self.spread.map(function, batched, shared)


def _power_of_two_within(count: float) -> int:
    return 1 << max(0, int(count).bit_length() - 1)


def lanes_for(solver: Solver) -> int:
    """It does not depend on the batch, so that the arithmetic of a member does not either."""
    plans, hardware = solver.plans, solver.plans.hardware
    entries = plans.entries(searches=True) + solver.item_entries + plans.compresses * 4 * plans.footprint
    lanes = min(hardware.most_lanes, hardware.scratch_bytes / (entries * solver.layout.dtype.itemsize))
    if hardware.is_cpu and not plans.has_gram:
        # Many lanes share one read of a large matrix. With a small one, few keep the last stragglers cheap.
        lanes = min(lanes, _FEW_LANES * (1 + (plans.cost.gradient > _SMALL_GRADIENT)))
    return _power_of_two_within(lanes)


def layout_for(solver: Solver, members: Any, *, from_host: bool, history: int | None) -> BatchLayout:
    arrays, plans, hardware = jax.tree.leaves(members), solver.plans, solver.plans.hardware
    spread = spread_of(arrays) if len(arrays[0]) else None
    # Powers of two, so that batches of nearby sizes share a compilation.
    count = 1 << max(0, len(arrays[0]) // (spread.parts if spread else 1) - 1).bit_length()
    lanes, threads = lanes_for(solver) if hardware.is_cpu else min(lanes_for(solver), count), 1
    # A library call in f may block one of XLA's threads, and several at once could block them all.
    if from_host and hardware.is_cpu and jax.device_count() == 1 and solver.structure.is_arithmetic:
        most = _MOST_THREADS if plans.cost.gradient <= _SMALL_GRADIENT else 2
        threads = _power_of_two_within(min(_cores(), most, count // (2 * lanes)))
    entries = plans.state_entries + solver.item_entries + 3 * (history or 0)
    fitting = hardware.scratch_bytes / 2 / (threads * entries * solver.layout.dtype.itemsize)
    chunk = min(count // threads, _LANES_IN_CHUNK * lanes, _power_of_two_within(fitting))
    return BatchLayout(spread, max(chunk, lanes), lanes, threads)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
