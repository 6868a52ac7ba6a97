"""Several reductions in one kernel.

XLA's CPU back end splits one long `sum` into four kernels, and compiling such kernels is most of a first call. It does
not split a reduction of several arrays. Such a reduction adds its terms in sequence, which is less accurate, so f
itself is never summed here.
"""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def fused_reduce(sums: Sequence[Array] = (), peaks: Sequence[Array] = (), axis: int = 0) -> list[Array]:
    """The sum of each array in `sums` (a count, for booleans), then `max(0, array.max())` for each in `peaks`."""
    terms = [a.astype(jnp.int32) if a.dtype == bool else a for a in sums] + list(peaks)
    combine = lambda a, b: tuple(
        lax.add(u, v) if i < len(sums) else lax.max(u, v) for i, (u, v) in enumerate(zip(a, b))
    )
    return list(lax.reduce(tuple(terms), tuple(np.zeros((), a.dtype) for a in terms), combine, (axis,)))


def argmax(scores: Array) -> Array:
    """The first index of the largest score. On a CPU, XLA's `argmax` is a scalar loop; `max` and `min` vectorise."""
    last = len(scores) - 1
    return jnp.min(jnp.where(scores == scores.max(), lax.iota(jnp.int32, len(scores)), last))


def near_argmax(scores: Array) -> tuple[Array, Array]:
    """The index and the approximate value of the largest score, by one reduction.

    The lowest bits of each score are overwritten with its index. So positive scores that differ only in those bits
    count as equal, and the first wins. Scores must be finite and not zero.
    """
    word, mask = jnp.dtype(f"int{8 * scores.dtype.itemsize}"), (1 << (len(scores) - 1).bit_length()) - 1
    keys = (lax.bitcast_convert_type(scores, word) | mask) - lax.iota(word, len(scores))
    largest = lax.bitcast_convert_type(keys, scores.dtype).max()
    return (mask - (lax.bitcast_convert_type(largest, word) & mask)).astype(jnp.int32), largest


def column_maxima(matrix: Array) -> Array:
    """`matrix.max(axis=0)`, with a smaller temporary.

    On a CPU, XLA stores the operand of a reduction first. An elementwise maximum of slices is instead fused into the
    kernel that computes them.
    """
    parts = next(count for count in (8, 4, 2, 1) if len(matrix) % count == 0)
    return reduce(jnp.maximum, jnp.split(matrix, parts)).max(axis=0)


def diagonal_of(matrix: Array) -> Array:
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))
