"""How things are measured."""

import importlib
import importlib.util
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from tqdm.auto import tqdm

_QUEUED = 20
T = TypeVar("T")
Row = dict[str, Any]


@dataclass(frozen=True)
class Config:
    mode: str = "quick"
    device: str = "cpu"
    dtype: str = "float64"
    data: Path | None = None
    libsvm: tuple[str, ...] = ()
    checkout: Path | None = None  # another copy of nhtp_jax, to measure instead of this one
    oldest: Path | None = None  # a Python that has the oldest JAX, for the sweep

    def by_mode(self, tiny: T, quick: T, full: T) -> T:
        """Picks this mode's value, for a suite that is a single case. The others get their sizes from `modes.py`."""
        return {"tiny": tiny, "quick": quick, "full": full}[self.mode]

    def activate(self) -> None:
        jax.config.update("jax_platforms", "cuda,cpu" if self.device == "gpu" else "cpu")
        jax.config.update("jax_enable_x64", self.dtype == "float64")
        if self.checkout is not None:
            # Only for this import, since the other checkout has a `bench` too.
            sys.path.insert(0, str(self.checkout))
            importlib.import_module("nhtp_jax")
            sys.path.pop(0)


@dataclass
class Table:
    name: str
    title: str
    rows: list[Row]
    note: str = ""


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def progress(items: Iterable[T], name: str) -> Iterable[T]:
    return tqdm(list(items), desc=name, leave=False, position=1, disable=None)


def timed(call: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def warm(call: Callable[[], T], repeats: int = 3) -> tuple[T, float]:
    """The result, and the median time after a call that compiles."""
    result = jax.block_until_ready(call())
    return result, float(np.median([timed(call)[1] for _ in range(repeats)]))


def steady(call: Callable[[], T]) -> tuple[T, float]:
    """The result and the time of a call that compiles nothing. A short one is repeated, and the median taken."""
    result, first = timed(call)
    repeats = 0 if first > 0.5 else 2 if first > 0.05 else 6
    return result, float(np.median([first, *(timed(call)[1] for _ in range(repeats))]))


def over_seeds(rows: list[Row]) -> Row:
    """The median of each figure. Labels are those of the first row."""
    is_figure = lambda value: isinstance(value, float | np.floating)
    return {k: float(np.median([row[k] for row in rows])) if is_figure(v) else v for k, v in rows[0].items()}


def in_turns(calls: list[Callable[[], Any]], repeats: int) -> tuple[list[Any], np.ndarray]:
    """`warm` for several calls. They take turns, so that a busy machine slows them alike."""
    results = [jax.block_until_ready(call()) for call in calls]
    return results, np.median([[timed(call)[1] for call in calls] for _ in range(repeats)], axis=0)


def on_gpu() -> bool:
    return jax.default_backend() == "gpu"


def pass_time(A: Any) -> float:
    """The best time of `r @ A` on the device: JAX's on a GPU, and NumPy's or SciPy's on a CPU."""
    return _pass_in_jax(A) if on_gpu() else _pass_in_numpy(A)


def _pass_in_jax(A: Any) -> float:
    from nhtp_jax import sparse_matrix  # not before `Config.activate` has chosen the checkout

    r = jax.numpy.ones(A.shape[0], A.dtype)
    A = sparse_matrix(A) if hasattr(A, "tocsc") else jax.numpy.asarray(A)
    product = jax.jit(lambda r, A: r @ A)
    # Waiting for a GPU can take longer than the product, so several are queued behind one wait.
    with jax.default_matmul_precision("highest"):
        return min(timed(lambda: [product(r, A) for _ in range(_QUEUED)])[1] for _ in range(10)) / _QUEUED


def _pass_in_numpy(A: Any) -> float:
    A = np.asarray(A) if isinstance(A, jax.Array) else A
    r = np.ones(A.shape[0], A.dtype)
    best = min(timed(lambda: r @ A)[1] for _ in range(10))
    time.sleep(0.15 if best > 1e-4 else 0)  # OpenBLAS's threads spin for a while, and would slow what is timed next
    return best


def relative_error(x: Any, truth: Any) -> Any:
    return np.linalg.norm(np.asarray(x) - np.asarray(truth), axis=-1) / np.linalg.norm(truth, axis=-1)


def _status(field: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def _device_memory(field: str) -> int:
    return jax.devices()[0].memory_stats()[field]


def peak_memory() -> int:
    """The most bytes that this process has held on the device."""
    if on_gpu():
        return _device_memory("peak_bytes_in_use")
    return _status("VmHWM") if sys.platform == "linux" else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def added_memory(call: Callable[[], T]) -> tuple[T, int]:
    """The result, and how far the call raised this process's memory on the device, at its peak.

    A GPU's peak cannot be reset, so use a fresh process, and data from `made_on_host`.
    """
    if on_gpu():
        before = _device_memory("bytes_in_use")
        return jax.block_until_ready(call()), peak_memory() - before
    if sys.platform == "linux":
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = peak_memory()
    return jax.block_until_ready(call()), peak_memory() - before


def made_on_host(make: Callable[[], T]) -> T:
    """Calls `make` on the host and moves its arrays to the device, so that its temporaries take no GPU memory."""
    if not on_gpu():
        return jax.block_until_ready(make())
    with jax.default_device(jax.devices("cpu")[0]):
        arrays = make()
    return jax.block_until_ready(jax.device_put(arrays, jax.devices()[0]))


def new_process(config: Config) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), config.activate)


def _then_forget(config: Config, function: Callable[..., T], *args: Any) -> T:
    result = function(config, *args)
    jax.clear_caches()
    return result


def isolated(config: Config, function: Callable[..., T], *args: Any) -> T:
    """`function(config, *args)` in a process of its own."""
    with new_process(config) as pool:
        return pool.submit(function, config, *args).result()


@contextmanager
def quick_compilation() -> Iterator[None]:
    """Processes started inside compile without optimisation. It is for suites that time nothing."""
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_optimization_level=0"
    try:
        yield
    finally:
        os.environ["XLA_FLAGS"] = flags


def _on_one_core(config: Config, cores: Any) -> None:
    from threadpoolctl import threadpool_limits

    core = cores.get()
    if sys.platform == "linux":
        os.sched_setaffinity(0, {core})  # two processes that each use every core slow each other severalfold
    config.activate()
    threadpool_limits(1)


def in_parallel(config: Config, function: Callable[..., T], jobs: list[tuple[Any, ...]]) -> list[T]:
    """`function(config, *job)` for each job, on up to four cores. It is for figures that are not times."""
    context = multiprocessing.get_context("spawn")
    cores, queue = sorted(os.sched_getaffinity(0))[:4] if sys.platform == "linux" else [0], context.Queue()
    for core in cores:
        queue.put(core)
    with ProcessPoolExecutor(len(cores), context, _on_one_core, (config, queue)) as pool:
        futures = [pool.submit(_then_forget, config, function, *job) for job in jobs]
        return [future.result() for future in progress(futures, function.__name__.strip("_"))]
