"""What operations cost on each kind of device. Every choice of an algorithm or of its effort starts from this table."""

import math
import os
from dataclasses import dataclass, replace
from typing import Any

import jax


@dataclass(frozen=True, kw_only=True)
class Hardware:
    """Work is in nanoseconds. It is an estimate from shapes, and never read from a clock.

    Attributes:
        read: One entry of a matrix-vector product.
        multiply: One term of a matrix-matrix product.
        gather: One entry of a gathered column.
        sparse_read: One nonzero of a sparse product.
        elementwise: One entry of an arithmetic operation.
        wait: The fixed overhead of one iteration of a loop.
        cheap_hessian: A Newton system that costs less than this is always factorised.
        growth: What a descent may spend on growing its support gradually.
        brief: The work below which a program is compiled without optimisation.
        search: The work that a search at effort 1 may do without progress.
        slice: The work between two returns to Python.
        dense_entries: The most entries that a matrix with a row for each slot may have.
        scratch_bytes: The memory for the temporaries of a batch. Its states may take half as much in addition.
        memory: All the bytes that the device has, or infinity if that is not known.
        keeps_columns: Whether it pays to keep gathered columns, and read only those that change.
    """

    is_cpu: bool
    read: float
    multiply: float
    gather: float
    sparse_read: float
    elementwise: float
    wait: float
    cheap_hessian: float
    growth: float
    brief: float
    search: float
    slice: float
    dense_entries: int
    scratch_bytes: int
    memory: float = math.inf
    keeps_columns: bool


# Measured on two cores of an AMD EPYC.
CPU = Hardware(
    is_cpu=True,
    read=0.17,
    multiply=0.03,
    gather=1.0,
    sparse_read=2.5,
    elementwise=0.3,
    wait=1e3,
    cheap_hessian=1.5e6,
    growth=8e6,
    brief=2e6,
    search=1.3e8,
    slice=1e8,
    dense_entries=2**22,
    scratch_bytes=2**28,
    memory=os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if os.name == "posix" else math.inf,
    keeps_columns=True,
)
# Estimated from the data sheet of an H100 with 80 GB, and not measured.
GPU = Hardware(
    is_cpu=False,
    read=3e-3,
    multiply=5e-5,
    gather=0.03,
    sparse_read=0.05,
    elementwise=5e-3,
    wait=4e4,
    cheap_hessian=5e6,
    growth=1e6,
    brief=0,
    search=1e8,
    slice=3e8,
    dense_entries=2**26,
    scratch_bytes=10 * 2**30,
    keeps_columns=False,
)
_SCRATCH_SHARE = 6  # scratch space is at most the memory that JAX may use, divided by this
_SCRATCH_IN_FREE = 3  # the free memory must hold the scratch space this many times, for the states and the results
_LEAST_SCRATCH = 2**24
_DENSE_IN_SCRATCH = 64  # bytes of scratch space for each entry of a dense matrix: several copies, in float64
_SCRATCH_IN_CLUSTER = 2**31  # all processes must build the same programs, whatever memory each one has


def largest_committed(arrays: Any) -> jax.Array | None:
    """The largest committed array, which decides where JAX runs a program, or None. Tracers show no device."""
    concrete = [a for a in jax.tree.leaves(arrays) if isinstance(a, jax.Array) and not isinstance(a, jax.core.Tracer)]
    return max((a for a in concrete if a.committed), key=lambda a: a.size, default=None)


def default_device() -> Any:
    device = jax.default_device.value
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def hardware_of(arrays: Any) -> Hardware:
    """The costs of the device that will run a program on `arrays`."""
    anchor = largest_committed(arrays)
    device = default_device() if anchor is None else next(iter(anchor.sharding.addressable_devices))
    if device.platform == "cpu":
        return CPU
    if jax.process_count() > 1:
        return _with_scratch(_SCRATCH_IN_CLUSTER)
    memory = device.memory_stats() or {}
    return _with_memory(memory["bytes_limit"], memory["bytes_in_use"]) if memory.get("bytes_limit") else GPU


def _with_memory(limit: int, in_use: int) -> Hardware:
    """A GPU's table, given its memory in bytes. The sizes fall only by halves, since each change recompiles."""
    scratch = limit // _SCRATCH_SHARE
    while scratch > _LEAST_SCRATCH and _SCRATCH_IN_FREE * scratch > limit - in_use:
        scratch //= 2
    return replace(_with_scratch(scratch), memory=limit)


def _with_scratch(scratch: int) -> Hardware:
    return replace(GPU, scratch_bytes=scratch, dense_entries=min(GPU.dense_entries, scratch // _DENSE_IN_SCRATCH))
