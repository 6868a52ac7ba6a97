"""Reads `x0`, `free`, `groups`, `bounds` and `min_magnitude`, and says what is wrong with them."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._constraints.bounds import Bounds, valid_bounds, valid_minimum
from .._constraints.units import FREE, Units
from .._objective.layout import Layout


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def read_start(x0: Any, may_be_empty: bool = False) -> tuple[list[Any], Any]:
    """The arrays of `x0` and its tree."""
    if isinstance(x0, list) and all(isinstance(item, numbers.Number) for item in x0):
        x0 = np.asarray(x0)
    paths, tree = jax.tree.flatten_with_path(x0)
    arrays = []
    for path, leaf in paths:
        array = np.asarray(leaf) if isinstance(leaf, numbers.Number) else leaf
        dtype = getattr(array, "dtype", object)
        if not path and jnp.issubdtype(dtype, jnp.integer):
            array = array.astype(jax.dtypes.canonicalize_dtype(float))
        elif not jnp.issubdtype(dtype, jnp.inexact):
            raise TypeError(
                f"x0{jax.tree_util.keystr(path)} must be a float or complex array, not "
                f"{getattr(array, 'dtype', type(leaf).__name__)}. Partition the model: keep its "
                "trainable arrays in x0, and pass the rest in args."
            )
        wanted = jax.dtypes.canonicalize_dtype(array.dtype)
        arrays.append(array if array.dtype == wanted else array.astype(wanted))
    if not (sum(array.size for array in arrays) or (arrays and may_be_empty)):
        raise ValueError("x0 is empty. Pass an array with an entry for each unknown, such as jnp.zeros(n).")
    return arrays, tree


def subtrees_of(name: str, prefix: Any, tree: Any, *, is_leaf: Callable[[Any, Any], bool]) -> list[tuple[Any, Any]]:
    """Pairs each leaf of `prefix` with the part of `tree`, the structure of `x0`, that it stands for.

    A dict may stand for any container whose children have its keys as their names, such as a model's state.
    """
    if prefix is None or is_leaf(prefix, tree):
        return [(prefix, tree)]
    node: Any
    children, node = jax.tree.flatten(prefix, is_leaf=lambda child: child is not prefix)
    if node.node_data() != tree.node_data() or len(children) != len(tree.children()):
        own = jax.tree.unflatten(tree, range(tree.num_leaves))
        paths = [path for path, _ in jax.tree.leaves_with_path(own, is_leaf=lambda child: child is not own)]
        keys = [getattr(key, "key", getattr(key, "name", getattr(key, "idx", None))) for path in paths for key in path]
        if not (isinstance(prefix, dict) and keys and set(keys) == set(prefix)):
            given = f"the keys {list(prefix)}" if isinstance(prefix, dict) else f"a {type(prefix).__name__}"
            wanted = f"a {type(own).__name__} with the keys {keys}" if keys else "an array"
            raise ValueError(f"{name} must be a prefix of x0's tree. It has {given} where x0 has {wanted}.")
        children = [prefix[key] for key in keys]
    pairs = zip(children, tree.children())
    return [pair for child, subtree in pairs for pair in subtrees_of(name, child, subtree, is_leaf=is_leaf)]


def match_tree(name: str, prefix: Any, layout: Layout, convert: Callable[[Any], Any]) -> list[Any]:
    """Expands the pytree prefix `prefix` to one array, or None, for each leaf of `x0`, and checks the shapes."""
    is_leaf = lambda value, tree: jax.tree_util.all_leaves([value]) or tree.num_nodes == tree.num_leaves == 1
    pairs, values = subtrees_of(name, prefix, layout.tree, is_leaf=is_leaf), []
    for value, leaf in zip((value for value, tree in pairs for _ in range(tree.num_leaves)), layout.leaves):
        if value is not None:
            try:
                value = convert(value)
            except (TypeError, ValueError) as error:
                raise TypeError(f"{name} must hold an array where x0 has one: {error}") from error
            fits = value.ndim == len(leaf.shape) and all(a in (1, b) for a, b in zip(value.shape, leaf.shape))
            if value.ndim and not fits:
                hint = " It is a mask of booleans, not a list of indices." if name == "free" else ""
                raise ValueError(
                    f"{name} has shape {value.shape} where x0 has {leaf.shape}. Pass a scalar, or an "
                    f"array of the same rank that broadcasts, such as v[:, None] for rows.{hint}"
                )
        values.append(value)
    return values


def per_entry(name: str, prefix: Any, layout: Layout, kinds: str, wanted: str, default: Any) -> np.ndarray:
    if is_traced(prefix):
        raise TypeError(f"{name} must be concrete, but is traced. Build it with NumPy, or outside jit.")
    parts = []
    for value, leaf in zip(match_tree(name, prefix, layout, np.asarray), layout.leaves):
        if value is not None and value.dtype.kind not in kinds:
            raise TypeError(f"{name} must hold {wanted}, but has dtype {value.dtype}.")
        value = np.asarray(default if value is None else value).astype(type(default))
        parts.append(np.broadcast_to(value, leaf.shape).ravel())
    return np.concatenate(parts)


def per_coordinate(layout: Layout, values: np.ndarray) -> np.ndarray:
    """Repeats the value of each complex entry for its two parts."""
    widths = [np.full(np.prod(leaf.shape, dtype=int), leaf.width) for leaf in layout.leaves]
    return np.repeat(values, np.concatenate(widths))


def entry_name(layout: Layout, coordinate: int | np.integer) -> str:
    """The entry at a flat coordinate as the user would write it, such as `x0['w'][2, 0]`."""
    paths, _ = jax.tree.flatten_with_path(jax.tree.unflatten(layout.tree, range(len(layout.leaves))))
    path, leaf = next((path, leaf) for (path, _), leaf in zip(paths, layout.leaves) if coordinate < leaf.stop)
    index = [int(i) for i in np.unravel_index((coordinate - leaf.start) // leaf.width, leaf.shape)]
    return f"x0{jax.tree_util.keystr(path)}{index or ''}"


def read_units(layout: Layout, free: Any, groups: Any, also_free: np.ndarray | None = None) -> Units:
    if free is None and groups is None and also_free is None and all(leaf.width == 1 for leaf in layout.leaves):
        return Units(layout.size)
    is_free = per_entry("free", free, layout, "b", "booleans (a mask, not a list of indices)", False)
    is_free = is_free if also_free is None else is_free | also_free
    labels = per_entry("groups", groups, layout, "iu", "integer labels", -1)
    labelled = (labels >= 0) & ~is_free
    # Units are numbered in the order of their first entries, so that relabelling groups cannot change how ties break.
    first_entry = np.arange(len(labels))
    _, first, inverse = np.unique(labels[labelled], return_index=True, return_inverse=True)
    first_entry[labelled] = np.flatnonzero(labelled)[first][inverse]
    leads = (first_entry == np.arange(len(labels))) & ~is_free
    owner = np.where(is_free, FREE, np.cumsum(leads)[first_entry] - 1).astype(np.int32)
    if leads.sum() == layout.size:
        return Units(layout.size)
    return Units(layout.size, per_coordinate(layout, owner), grouped=len(first) < labelled.sum())


def read_bounds(layout: Layout, units: Units, bounds: Any, min_magnitude: Any) -> Bounds | None:
    """Returns the bounds as flat vectors, or None if they restrict nothing. Only concrete values are checked."""
    minimum = _read_minimum(layout, units, min_magnitude)
    if bounds is None and minimum is None:
        return None
    bounds = (None, None) if bounds is None else bounds
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError("bounds must be a pair (lower, upper), with None for a side that is open.")
    lower = _side("bounds[0]", bounds[0], layout, -np.inf)
    upper = _side("bounds[1]", bounds[1], layout, np.inf)
    _check_bounds(layout, units, -np.inf if is_traced(lower) else lower, np.inf if is_traced(upper) else upper)
    if minimum is None and not is_traced((lower, upper)) and np.isinf(lower).all() and np.isinf(upper).all():
        return None
    return Bounds(lower, upper, minimum)


def _check_bounds(layout: Layout, units: Units, lower: Any, upper: Any) -> None:
    if np.all(is_valid := valid_bounds(units, lower, upper)):
        return
    first = np.argmin(is_valid)
    lower, upper = (np.broadcast_to(side, layout.size)[first] for side in (lower, upper))
    given = f"{entry_name(layout, first)} has ({lower!s}, {upper!s})"
    if np.isnan([lower, upper]).any():
        raise ValueError(f"bounds must not be NaN, but {given}. Pass None, -inf or inf for a side that is open.")
    if lower > upper or lower == np.inf or upper == -np.inf:
        raise ValueError(f"bounds must hold a finite number, but {given}. Pass (lower, upper) with lower <= upper.")
    raise ValueError(f"bounds must hold 0 for each counted entry, but {given}. Widen them, or mark the entry as free.")


def _read_minimum(layout: Layout, units: Units, min_magnitude: Any) -> Any:
    """Returns `min_magnitude` as a flat vector, zero for free entries, or None if it is known to be all zero."""
    if min_magnitude is None:
        return None
    minimum = _side("min_magnitude", min_magnitude, layout, 0.0)
    is_counted = np.isin(np.arange(units.size), units.counted)
    if is_traced(minimum):
        return jnp.where(is_counted, minimum, 0)
    if not (minimum >= 0).all():
        raise ValueError(f"min_magnitude must be 0 or more, and not NaN, but it holds {minimum[~(minimum >= 0)][0]}.")
    minimum = np.where(is_counted, minimum, 0)
    if not valid_minimum(units, minimum, np):
        raise ValueError("min_magnitude is positive for an entry that shares a group with others. Pass 0 for those.")
    return minimum if minimum.any() else None


def _side(name: str, prefix: Any, layout: Layout, unbounded: float) -> Any:
    xp: Any = jnp if is_traced(prefix) else np
    parts = []
    for value, leaf in zip(
        match_tree(name, prefix, layout, lambda v: (jnp if is_traced(v) else np).asarray(v)), layout.leaves
    ):
        value = np.asarray(unbounded) if value is None else value
        if not (jnp.issubdtype(value.dtype, jnp.floating) or jnp.issubdtype(value.dtype, jnp.integer)):
            raise TypeError(f"{name} must hold real numbers, but has dtype {value.dtype}.")
        if leaf.width == 2 and (is_traced(value) or (value != unbounded).any()):
            raise ValueError(f"{name} is given for a complex leaf of x0, which takes none. Pass None for that leaf.")
        rounded = value.astype(jnp.finfo(leaf.dtype).dtype).astype(layout.dtype)
        parts.append(xp.repeat(xp.broadcast_to(rounded, leaf.shape).ravel(), leaf.width))
    return xp.concatenate(parts)
