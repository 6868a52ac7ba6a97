"""What the host does between programs: it times their slices, and compiles them side by side."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._kernels.hardware import Hardware

_SLICE_SECONDS = 0.15


class Pace:
    """The number of steps in a slice, which the clock keeps near a fixed time. It has no effect on the answer."""

    def __init__(self, hardware: Hardware, step_work: float) -> None:
        self.steps = max(2, int(hardware.slice / step_work / 4))

    @contextmanager
    def timing(self) -> Iterator[np.int32]:
        start = time.perf_counter()
        yield np.int32(self.steps)
        fitting = self.steps * _SLICE_SECONDS / max(time.perf_counter() - start, 1e-6)
        self.steps = int(np.clip(fitting, 1, min(8 * self.steps, 2**30)))


@contextmanager
def background_compiler() -> Iterator[Callable[..., Any]]:
    """A function `(jitted, *arrays)` that returns the shapes of the result, and fills JAX's cache on another thread."""
    threads, jobs = ThreadPoolExecutor(), []

    def compile_later(jitted: Any, *arrays: Any) -> Any:
        lowered = jitted.lower(*arrays)
        jobs.append(threads.submit(lowered.compile))
        return lowered.out_info

    try:
        yield compile_later
        for job in jobs:
            job.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)  # Ctrl-C must not wait for the compiler
