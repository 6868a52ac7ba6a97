"""Checks a call, and splits it into a static description and the arrays that it runs on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._constraints.units import Units
from .._kernels.matrices import may_be_sharded
from .._objective.jaxpr.capture import capture
from .._objective.jaxpr.program import Program
from .._objective.layout import Layout
from .keywords import read_bounds, read_start, read_units
from .options import Options, PaperOptions


class Description(NamedTuple):
    """All that the compiled solver depends on. It holds no user data."""

    program: Program
    layout: Layout
    units: Units
    limit: int
    options: Options
    bounded: bool
    sharded: bool


class Inputs(NamedTuple):
    x0: list[Any]
    data: list[Any]  # an item's arrays come first
    bounds: tuple[Any, Any] | None


def _is_dynamic(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
    return isinstance(leaf, jax.Array | float | complex)


def describe(
    f: Callable[..., Any],
    x0: Any,
    limit: int,
    *,
    args: Any,
    free: Any,
    groups: Any,
    bounds: Any,
    options: Any,
    item: Any = None,
) -> tuple[Description, Inputs]:
    """`item` holds the shapes of one member of a batch, if there is one."""
    if not callable(f):
        raise TypeError(f"f must be a function f(x, *args), not {type(f).__name__}.")
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, not {type(args).__name__}. For one argument, pass args=(value,).")
    if not isinstance(options, Options | None):
        raise TypeError(f"options must be an Options or None, not {type(options).__name__}.")
    arrays, tree = read_start(x0)
    layout = Layout.of(tree, arrays)
    if isinstance(options, PaperOptions):
        _check_paper_mode(layout, free=free, groups=groups, bounds=bounds)
    units = read_units(layout, free, groups)
    flat_bounds = read_bounds(layout, units, bounds)

    item_leaves, item_tree = jax.tree.flatten(item)
    leaves, args_tree = jax.tree.flatten(args)
    dynamic = {id(leaf): leaf for leaf in leaves if isinstance(leaf, np.ndarray | jax.Array) and _is_dynamic(leaf)}
    # One array passed twice is read once. Equal floats stay apart, or their identity would decide the program.
    keys = [id(leaf) if id(leaf) in dynamic else -1 - i if _is_dynamic(leaf) else None for i, leaf in enumerate(leaves)]
    dynamic = {key: leaf for key, leaf in zip(keys, leaves) if key is not None}

    def objective(x: list[Any], data: list[Any]) -> Any:
        traced = dict(zip(dynamic, data[len(item_leaves) :]))
        rest = jax.tree.unflatten(args_tree, [leaf if key is None else traced[key] for key, leaf in zip(keys, leaves)])
        member = () if item is None else (jax.tree.unflatten(item_tree, data[: len(item_leaves)]),)
        return _checked(f(jax.tree.unflatten(tree, x), *member, *rest)), []

    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in layout.leaves]
    program, data = capture(objective, shapes, [*item_leaves, *dynamic.values()])
    sharded = any(may_be_sharded(value) for value in data)
    description = Description(
        program,
        layout,
        units,
        min(limit, units.count),
        options or Options(),
        flat_bounds is not None,
        sharded,
    )
    return description, Inputs(arrays, data, flat_bounds)


def _checked(value: Any) -> Any:
    if not (isinstance(value, float) or hasattr(value, "dtype")):
        raise TypeError(f"f must return a real scalar, not {type(value).__name__}. Return the loss alone.")
    value = jnp.asarray(value)
    if value.shape:
        raise ValueError(f"f must return a scalar, but its result has shape {value.shape}. Sum it, or take its mean.")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"f must return a real float, not {value.dtype}. For complex residuals, sum abs(r)**2.")
    return value


def _check_paper_mode(layout: Layout, **keywords: Any) -> None:
    given = [name for name, value in keywords.items() if value is not None]
    if any(leaf.width == 2 for leaf in layout.leaves):
        given.append("a complex x0")
    if given:
        raise ValueError(f"Paper mode has no meaning for {' or '.join(given)}. Use the default Options().")
