"""`cheap_paths`: quick, approximate paths for the estimators' cross-validation."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._runtime.batch_layout import layout_for
from .._runtime.devices import without_debug_checks
from .._runtime.driver import Driver
from .._runtime.paths import grow_paths
from .._runtime.solver import solver_for_sizes
from .batch import describe_batch
from .call import Keywords
from .setup import data_for

_GROUP = 24  # every batch is laid out as if it had this many items (4 ridges x 6 fits), to share one compilation


@without_debug_checks()
def cheap_paths(
    f: Callable[..., Any], starts: Any, sizes: Sequence[int], batch: Any, *, steps: int, **keywords: Any
) -> tuple[Any, np.ndarray]:
    """Grows one path for each item through ascending `sizes`, with at most `steps` iterations a size and no search.

    `starts` holds each item's start. Returns `x` and `fun` as NumPy arrays with the leading axes (items, sizes).
    `fun` is NaN where f is not finite.
    """
    x0 = jax.tree.map(lambda part: part[0], starts)
    call, count = describe_batch(f, x0, max(sizes), batch, None, Keywords(**keywords))
    solver = solver_for_sizes(call.description)
    layout = layout_for(solver, _GROUP, threaded=True, unrounded=True)
    driver = Driver(solver, from_host=True, layout=layout)
    shared, items = data_for(driver, call, call.inputs)
    # The extra iteration is spent on the exact fit of the starting support.
    controls = replace(shared.controls, max_iter=np.int32(steps + 1))
    shared = jax.device_put(shared._replace(x0=None, controls=controls))
    items = items._replace(x0=jax.tree.leaves(starts))
    x, fun = grow_paths(driver, shared, items, count=count, sizes=[min(size, call.s) for size in sizes])
    return jax.tree.unflatten(call.description.given.tree, x), fun
