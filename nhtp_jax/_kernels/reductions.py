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


def near_argmax(scores: Array) -> tuple[Array, Array]:
    """The index and the value of the largest score, by one reduction. Each carries its index in its lowest bits.

    So scores that differ only there count as equal, and the first wins. They must be finite and not zero.
    """
    word, mask = jnp.dtype(f"int{8 * scores.dtype.itemsize}"), (1 << (len(scores) - 1).bit_length()) - 1
    keys = (lax.bitcast_convert_type(scores, word) | mask) - lax.iota(word, len(scores))
    largest = lax.bitcast_convert_type(keys, scores.dtype).max()
    return (mask - (lax.bitcast_convert_type(largest, word) & mask)).astype(jnp.int32), largest


def column_maxima(matrix: Array) -> Array:
    """A CPU stores the operand of a reduction first. Maxima of slices merge into the kernel that computes them."""
    parts = next(count for count in (8, 4, 2, 1) if len(matrix) % count == 0)
    return reduce(jnp.maximum, jnp.split(matrix, parts)).max(axis=0)


def diagonal_of(matrix: Array) -> Array:
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))
