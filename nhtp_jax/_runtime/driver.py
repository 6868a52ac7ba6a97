"""The one loop over a method's stages: for one problem or a chunk of a batch, from the host or inside a trace.

From the host, a stage that is not needed is never compiled, and a long one runs in slices. Between slices Python
runs, and so can handle Ctrl-C. Inside a trace, every stage is part of one program.
"""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import lax

from .._core.stage import Pass, Stage, Stages, around_loop
from .._kernels.packing import Packed, fetch
from .._methods.formulation import ItemData, SharedData, without_f
from .._methods.task import Handoff
from . import alone, lanes
from .batch_layout import BatchLayout
from .hosts import Agree, own_time
from .solver import Solver

_SLICE_SECONDS = 0.15

Best = Packed[Handoff]


@dataclass(frozen=True)
class Driver:
    """
    Attributes:
        layout: The layout of the batch, or None for one problem.
        report: Called after each slice with the handoff and the number of problems that are still in the stage.
        agree: Maps the time that a slice took in this process to the longest that it took in any.
        compiling: Programs that other threads are compiling.
    """

    solver: Solver
    from_host: bool
    layout: BatchLayout | None = None
    report: Callable[[Handoff, int], Any] = lambda best, waiting: None
    agree: Agree = own_time
    compiling: dict[Any, Future[Any]] = field(default_factory=dict)

    def needed_of(self, stages: Stages, *, searches: bool) -> Stages:
        method = self.solver.method
        left_out = [None if searches else method.search, None if self.from_host else method.shortcut]
        return tuple(stage for stage in stages if not any(stage is other for other in left_out))

    def prepare(self, stages: Stages, shared: SharedData, item: ItemData) -> tuple[SharedData, ItemData]:
        """Fills in the `derived` fields of one problem's data. On a first call, it also starts to compile `stages`."""
        rehearsal = lambda driver: driver.run(stages, *driver._derive(shared, item))
        self.rehearse((stages, shared.controls.history), rehearsal, (shared, item))
        return self._derive(shared, item)

    def _derive(self, shared: SharedData, item: ItemData) -> tuple[SharedData, ItemData]:
        if not self.solver.formulation.derives:
            return shared, item
        of_shared, of_item = self.program(alone.derive)(shared, item)
        return shared._replace(derived=of_shared), item._replace(derived=of_item)

    def run(self, stages: Stages, shared: SharedData, item: ItemData, best: Any = None) -> Best:
        before, repeated, after = around_loop(stages)
        best = self._in_turn(before, shared, item, best)
        if repeated:
            best = self._repeat(repeated, shared, item, best)
        return self._in_turn(after, shared, item, best)

    def _repeat(self, stages: Stages, shared: SharedData, item: ItemData, best: Best) -> Best:
        """A problem that is finished passes through the later rounds of its chunk unchanged."""
        last, once = stages[-1], lambda best: self._in_turn(stages, shared, item, best)
        assert isinstance(last, Pass)
        if not self.from_host:
            goes_back = lambda best: (last.goes_back(best.unpack()) & (item.is_real is None or item.is_real)).any()
            return lax.while_loop(goes_back, once, best)
        while True:
            best = once(best)
            if not self._count(last.goes_back(best.unpack()), item):
                return best

    def _in_turn(self, stages: Stages, shared: SharedData, item: ItemData, best: Any) -> Best:
        for stage in stages:
            if best is not None and not self._is_needed(stage, item, best):
                continue
            data = (shared, item) if stage.sees_f else without_f(shared, item)
            if isinstance(stage, Pass):
                best = self.program(self._kind.apply, stage)(*data, best)
            else:
                best = self._iterate(stage, data, best)
        return best

    def _iterate(self, stage: Stage, data: tuple[SharedData, ItemData], best: Best) -> Best:
        state = self._kind.begin(self, stage, data[1], best)
        if not self.from_host:
            return self._kind.run_slice(self, stage, data, state, None)[1]
        work = stage.work * (1 + self.solver.formulation.counts.rows / 8)  # `stage.work` leaves the constraints out
        steps = max(2, int(self.solver.hardware.slice / work / (2 * self.layout.lanes if self.layout else 4)))
        while True:
            started = time.perf_counter()
            state, best = self._kind.run_slice(self, stage, data, state, np.int32(steps))
            waiting = self._count(~stage.done(best.unpack()), data[1])
            self.report(best.unpack(), waiting)
            steps = next_slice(steps, self.agree(time.perf_counter() - started))
            if not waiting:
                return best

    @property
    def _kind(self) -> Any:
        """The module whose programs run the stages."""
        return alone if self.layout is None else lanes

    def _is_needed(self, stage: Stage | Pass, item: ItemData, best: Best) -> bool:
        is_optional = type(stage).done is not Pass.done
        return not (self.from_host and is_optional) or self._count(~stage.done(best.unpack()), item) > 0

    def _count(self, marked: np.ndarray, item: ItemData) -> int:
        """The problems that are marked, and are not padding."""
        return int(np.sum(marked & (item.is_real is None or fetch(item.is_real))))

    def program(self, function: Callable[..., Any], stage: Any = None, *static: Any, donated: Any = ()) -> Any:
        """The program `function(formulation, layout, stage, *static, *arrays)`, as a function of the arrays."""
        solver = self.solver
        programs: Any = solver.programs if stage is None or stage.sees_f else solver.quadratic_programs
        jitted = programs.jit(
            function,
            self.layout,
            stage,
            *static,
            outermost=self.from_host,
            automatic=self.layout is None,
            is_brief=solver.is_small and not (isinstance(stage, Stage) and stage.searches),
            donated=donated,
        )
        return self._launcher(jitted)

    def _launcher(self, jitted: Any) -> Any:
        if jitted in self.compiling:
            self.compiling[jitted].result()
        return jitted

    def rehearse(self, key: Any, work: Callable[["Driver"], Any], arrays: Any) -> None:
        """On a first call, compiles the programs that `work` is expected to need, each while the next is traced."""
        if not self.from_host or (key, self.layout) in self.solver.rehearsed:
            return
        # A rehearsal passes only shapes between programs, so it cannot compile for the devices of committed arrays.
        if not any(getattr(array, "committed", False) for array in jax.tree.leaves(arrays)):
            self.solver.rehearsed.add((key, self.layout))
            work(_Rehearsal(self.solver, True, self.layout, compiling=self.compiling))


def next_slice(steps: int, seconds: float) -> int:
    """The number of steps that keeps a slice near a fixed time. It has no effect on the answer."""
    return int(np.clip(steps * _SLICE_SECONDS / max(seconds, 1e-6), 1, min(8 * steps, 2**30)))


class _Rehearsal(Driver):
    """A driver that only compiles. Each program compiles on its own thread, and a call returns the result's shapes."""

    def _is_needed(self, stage: Stage | Pass, item: ItemData, best: Best) -> bool:
        return not any(stage is rare for rare in self.solver.method.rare)

    def _count(self, marked: np.ndarray, item: ItemData) -> int:
        return 0

    def _launcher(self, jitted: Any) -> Any:
        def compile_later(*arrays: Any) -> Any:
            lowered, thread = jitted.lower(*arrays), ThreadPoolExecutor(1)
            self.compiling[jitted] = thread.submit(lowered.compile)
            thread.shutdown(wait=False)  # Ctrl-C must not wait for the compiler
            is_packed = lambda node: isinstance(node, Packed)
            blank = lambda node: (
                replace(node, bits=np.zeros(node.bits.shape, node.bits.dtype)) if is_packed(node) else node
            )
            return jax.tree.map(blank, lowered.out_info, is_leaf=is_packed)

        return compile_later
