"""How a batch is divided between devices, threads, chunks and lanes."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from .devices import Spread, on_automatic_axes
from .solver import Solver

_FEW_LANES = 8
_LANES_IN_CHUNK = 64
_CHEAP_GRADIENT = 1e5  # nanoseconds; if a gradient costs less, each of its kernels runs on one core
_MOST_THREADS = 8
# On a CPU a step slows once its lanes together hold more than `_STEP_BYTES`. But lanes share each read of f's matrices,
# so they may always hold `_STEP_MATRICES` times as many entries as those matrices.
_STEP_BYTES, _STEP_MATRICES = 2**26, 4
_LARGEST_CHUNK, _REFILLS, _WAITS_IN_STEP = 2**16, 8, 4  # on an accelerator


class BatchLayout(NamedTuple):
    """Each device works on `chunk` items, and `threads` chunks run at once.

    `lanes` items take a step of a loop together, and one that finishes gives its lane to another. `width` items take a
    stage of one step together.
    """

    spread: Spread | None
    chunk: int
    lanes: int
    width: int
    threads: int
    room: int  # how many numbers all lanes together may hold in memory

    @property
    def parts(self) -> int:
        return self.spread.parts if self.spread else 1

    def lanes_for(self, footprint: int) -> int:
        return self._fitting(self.lanes, footprint)

    def width_for(self, footprint: int) -> int:
        return self._fitting(self.width, footprint)

    def _fitting(self, most: int, footprint: int) -> int:
        """The most items that fit in `room` if each holds `footprint` numbers. The count divides `most`."""
        return max(count for count in _divisors(most) if count == 1 or count * footprint <= self.room)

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
    count = 1 << max(0, count // (spread.parts if spread else 1) - 1).bit_length()
    room = solver.hardware.scratch_bytes // solver.layout.dtype.itemsize
    held = solver.method.state_entries + solver.formulation.item_entries
    fitting = room / 2 / (held + 3 * (history or 0))
    if solver.hardware.is_cpu:
        layout = _on_cpu(solver, count, room, most_lanes=room / held, most_items=fitting, threaded=threaded)
    else:
        layout = _on_accelerator(solver, min(count, _power_of_two_within(fitting)), room)
    if unrounded and layout.lanes >= 4:
        layout = layout._replace(**{name: 3 * getattr(layout, name) // 4 for name in ("chunk", "lanes", "width")})
    return layout._replace(spread=spread)


def _on_cpu(
    solver: Solver, count: int, room: int, *, most_lanes: float, most_items: float, threaded: bool
) -> BatchLayout:
    """The number of lanes does not depend on the size of the batch, so neither does an item's arithmetic.

    Many lanes share one read of a large matrix. With a small matrix, few lanes waste less on the slowest items.
    """
    method, is_cheap = solver.method, solver.newton.cost.gradient <= _CHEAP_GRADIENT
    lanes, threads = _power_of_two_within(min(method.lanes or _FEW_LANES * (2 - is_cheap), most_lanes)), 1
    # A library call in f may block one of XLA's threads, and several at once could block them all.
    if threaded and jax.device_count() == 1 and solver.structure.is_arithmetic:
        threads = _power_of_two_within(min(_cores(), _MOST_THREADS if is_cheap else 2, count // lanes))
    chunk = max(lanes, min(count // threads, _LANES_IN_CHUNK * lanes, _power_of_two_within(most_items / threads)))
    if method.lanes is None:
        shared = sum(product.entries for product in solver.structure.products)
        room = min(room, max(_STEP_BYTES // solver.layout.dtype.itemsize, _STEP_MATRICES * shared))
    return BatchLayout(None, lanes if method.in_step else chunk, lanes, lanes, threads, room)


def _on_accelerator(solver: Solver, count: int, room: int) -> BatchLayout:
    """A loop gets only a share of the chunk as lanes, so that the last few items do not pay for all the others.

    Lanes are not worth saving while their arithmetic costs less than the fixed overhead of a step.
    """
    hardware, method, chunk = solver.hardware, solver.method, min(count, _LARGEST_CHUNK)
    footprint = max(stage.footprint for stage in method.stages)
    busy = _power_of_two_within(_WAITS_IN_STEP * hardware.wait / (hardware.elementwise * footprint))
    lanes = chunk if method.in_step else min(chunk, max(busy, chunk // _REFILLS))
    return BatchLayout(None, chunk, lanes, chunk, 1, room)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
