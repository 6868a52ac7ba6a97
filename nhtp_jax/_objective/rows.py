"""The curvature of f in each entry of its products' results: the weights of the data's rows."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.folds import fold
from .._kernels.noise import signs
from .restrict import Restricted

_MOST_PROBES = 16


def result_curvatures(
    local: Restricted, z: Array, ys: Sequence[Array], units: Sequence[Any] | None = None
) -> list[Array]:
    """The Hessian's diagonal in each product's result: exact for a sum over rows, else an unbiased estimate.

    Each result is measured in its entry of `units`.
    """
    curvatures = []
    for i, y in enumerate(ys):
        unit = 1.0 if units is None else jnp.asarray(units[i], y.dtype)
        slope = jax.grad(lambda y, i=i, unit=unit: local.outer(z, [*ys[:i], unit * y, *ys[i + 1 :]]))
        y = y / unit
        if local.structure.sums_over_entries and not jnp.iscomplexobj(y):
            curvatures.append(jax.jvp(slope, (y,), (jnp.ones_like(y),))[1].astype(z.dtype))
            continue
        tasks = len(y) if y.ndim > 1 else 1
        repeats = max(1, min(4, _MOST_PROBES // tasks))
        count = min(repeats * tasks, _MOST_PROBES)
        probe = signs(count * y.size, 1, z.dtype).reshape(count, *y.shape).astype(y.dtype)
        if 1 < tasks <= _MOST_PROBES and not jnp.iscomplexobj(y):
            # One task at a time is exact where a term mixes only the tasks of its row, as a softmax does.
            probe *= (tasks**0.5 * np.tile(np.eye(tasks), (repeats, 1))[:, :, None]).astype(y.dtype)
        if jnp.iscomplexobj(y):
            probe = probe.at[::2].multiply(1j)
        images = jax.vmap(jax.linearize(slope, y)[1])(probe)
        curvatures.append(jnp.mean((probe * images).real, axis=0).astype(z.dtype))
    return curvatures


def broadening(local: Restricted, z: Array, ys: Sequence[Array], curvatures: list[Array]) -> tuple[list[Array], Array]:
    """Curvature to add where far fewer rows curve than slope, and the factor that then restores the total.

    A fitted Huber loss curves on as few as s rows, which say nothing of what a whole step will meet.
    """

    def broaden(curvature: Array, slope: Array) -> tuple[Array, Array]:
        sizes = [jnp.abs(curvature).ravel(), jnp.abs(slope).ravel().astype(z.dtype)]
        bend, pull = (size / peak for size, peak in zip(sizes, fold(peaks=sizes)))
        total, *moments = fold([curvature.ravel(), bend, bend**2, pull**2, pull**4])
        curving, sloping = moments[0] ** 2 / moments[1], moments[2] ** 2 / moments[3]  # effective numbers of rows
        kept, broad = (curving / sloping) ** 2, (total / moments[2] * pull**2).reshape(curvature.shape)
        narrow = (kept < 0.5) & (total > 0)
        return jnp.where(narrow, (1 / kept - 1) * broad, 0), jnp.where(narrow, kept, 1)

    added, factors = zip(*map(broaden, curvatures, jax.grad(local.outer, 1)(z, ys)))
    return list(added), reduce(jnp.minimum, factors)


def outer_slope(local: Restricted, z: Array, ys: Sequence[Array]) -> Array:
    """The gradient by the products' results, at unit curvature. By Cauchy-Schwarz, no move of `x` has a steeper one."""
    total = jnp.zeros((), z.dtype)
    for slope, curvature in zip(jax.grad(local.outer, 1)(z, list(ys)), result_curvatures(local, z, ys)):
        total += fold([jnp.where(slope == 0, 0, jnp.abs(slope) ** 2 / jnp.abs(curvature)).ravel().astype(z.dtype)])[0]
    return jnp.sqrt(total)
