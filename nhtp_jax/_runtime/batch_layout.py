"""How a batch is divided between devices, threads, chunks and lanes."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from .devices import Spread, on_automatic_axes
from .solver import Solver

_FEW_LANES = 8
_MOST_LANES = 2**16
_LANES_IN_CHUNK = 64
_CHEAP_GRADIENT = 1e5  # nanoseconds; if a gradient costs less, each of its kernels runs on one core
_MOST_THREADS = 8
# On a CPU a step slows once its lanes together hold more than `_STEP_BYTES`. But lanes share each read of f's matrices,
# so they may always hold `_STEP_MATRICES` times as many entries as those matrices.
_STEP_BYTES, _STEP_MATRICES = 2**26, 4


class BatchLayout(NamedTuple):
    """Each device works on `chunk` items, of which `lanes` take a step together. `threads` chunks run at once."""

    spread: Spread | None
    chunk: int
    lanes: int
    threads: int
    room: int  # how many numbers all lanes together may hold in memory

    @property
    def parts(self) -> int:
        return self.spread.parts if self.spread else 1

    def lanes_for(self, footprint: int) -> int:
        """The most lanes that fit in `room` if each holds `footprint` numbers. The count divides `lanes`."""
        return max(count for count in _divisors(self.lanes) if count == 1 or count * footprint <= self.room)

    def on_devices(self, function: Callable[[Any, Any], Any], batched: Any, shared: Any) -> Any:
        if self.spread is None:
            return on_automatic_axes(function, (batched, shared))
        return self.spread.map(function, batched, shared)


def _power_of_two_within(count: float) -> int:
    return 1 << max(0, int(count).bit_length() - 1)


def _divisors(count: int) -> list[int]:
    """The divisors of `count`, which must be a power of two or three times one."""
    return [part for k in range(count.bit_length()) for part in (1 << k, 3 << k) if count % part == 0]


def layout_for(
    solver: Solver,
    count: int,
    *,
    spread: Spread | None = None,
    history: int | None = None,
    threaded: bool = False,
    unrounded: bool = False,
) -> BatchLayout:
    """The layout for `count` items, rounded up to a power of two so that nearby sizes share a compilation.

    With `unrounded`, `count` must be three times a power of two. The chunk and the lanes then shrink by a quarter to
    undo the rounding, if there are at least four lanes.
    """
    hardware, method, is_cheap = solver.hardware, solver.method, solver.newton.cost.gradient <= _CHEAP_GRADIENT
    room, own = hardware.scratch_bytes // solver.layout.dtype.itemsize, solver.formulation.item_entries
    count = 1 << max(0, count // (spread.parts if spread else 1) - 1).bit_length()
    # On a CPU the number of lanes does not depend on the size of the batch, so neither does an item's arithmetic. Many
    # lanes share one read of a large matrix. With a small matrix, few lanes waste less on the slowest items.
    on_cpu = method.lanes or _FEW_LANES * (2 - is_cheap)
    lanes = min(on_cpu if hardware.is_cpu else count, _MOST_LANES, room / (method.state_entries + own))
    lanes, threads = _power_of_two_within(lanes), 1
    # A library call in f may block one of XLA's threads, and several at once could block them all.
    if threaded and hardware.is_cpu and jax.device_count() == 1 and solver.structure.is_arithmetic:
        threads = _power_of_two_within(min(_cores(), _MOST_THREADS if is_cheap else 2, count // lanes))
    fitting = room / 2 / (threads * (method.state_entries + own + 3 * (history or 0)))
    chunk = max(lanes, min(count // threads, _LANES_IN_CHUNK * lanes, _power_of_two_within(fitting)))
    chunk = lanes if method.in_step else chunk
    if unrounded and lanes >= 4:
        chunk, lanes = 3 * chunk // 4, 3 * lanes // 4
    if hardware.is_cpu and method.lanes is None:
        shared = sum(product.entries for product in solver.structure.products)
        room = min(room, max(_STEP_BYTES // solver.layout.dtype.itemsize, _STEP_MATRICES * shared))
    return BatchLayout(spread, chunk, lanes, threads, room)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
