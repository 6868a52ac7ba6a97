"""Several reductions in one kernel.

XLA's CPU back end makes four kernels of one long `sum`, and compiling them is most of a first call.
It keeps a reduction of several arrays whole. The order of additions is plain, so f itself is never summed here.
"""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def fused_reduce(sums: Sequence[Array] = (), peaks: Sequence[Array] = (), axis: int = 0) -> list[Array]:
    """The sum of each of `sums` (a count, for booleans), then the maximum of each of `peaks` and zero."""
    terms = [a.astype(jnp.int32) if a.dtype == bool else a for a in sums] + list(peaks)
    combine = lambda a, b: tuple(
        lax.add(u, v) if i < len(sums) else lax.max(u, v) for i, (u, v) in enumerate(zip(a, b))
    )
    return list(lax.reduce(tuple(terms), tuple(np.zeros((), a.dtype) for a in terms), combine, (axis,)))


def argmax(scores: Array) -> Array:
    """The first index of the largest score. XLA's own is a scalar loop on a CPU, and these two are vectorised."""
    last = len(scores) - 1
    return jnp.min(jnp.where(scores == scores.max(), lax.iota(jnp.int32, len(scores)), last))


def column_maxima(matrix: Array) -> Array:
    """A CPU stores the operand of a reduction first. Maxima of slices merge into the kernel that computes them."""
    parts = next(count for count in (8, 4, 2, 1) if len(matrix) % count == 0)
    return reduce(jnp.maximum, jnp.split(matrix, parts)).max(axis=0)


def diagonal_of(matrix: Array) -> Array:
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))
