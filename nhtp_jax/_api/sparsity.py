"""Reads `s` and `limits`, and says what is wrong with them."""

from typing import Any

import jax
import numpy as np

from .._constraints.limits import Limits
from .._constraints.units import Units
from .._objective.layout import Layout
from .keywords import entry_name, is_traced, per_coordinate, per_entry, read_units, subtrees_of
from .options import read_count

_UNLIMITED = -1


def read_sparsity(layout: Layout, s: Any, free: Any, groups: Any, limits: Any) -> tuple[Units, Limits | None, int]:
    """The units, the limits on their labels, and the most units that may be in use."""
    if s is not None and not jax.tree_util.all_leaves([s]) and not jax.tree_util.treedef_is_leaf(layout.tree):
        if limits is not None:
            raise ValueError(
                f"s must be one integer or None if limits is given, not the tree {s!r}. "
                "Pass limits=None, or move these counts into limits."
            )
        labels, counts = _read_tree(layout, s)
        units = read_units(layout, free, groups, also_free=labels == _UNLIMITED)
        return units, *_limits_on_units("s", layout, units, labels, counts, units.count)
    units = read_units(layout, free, groups)
    if limits is None:
        if s is None:
            raise TypeError("s must be one integer, 0 or more. It may be None only if limits is given.")
        return units, None, min(read_count("s", s), units.count)
    total = units.count if s is None else read_count("s", s)
    return units, *_limits_on_units("limits", layout, units, *_read_limits(layout, limits), total)


def _read_tree(layout: Layout, s: Any) -> tuple[np.ndarray, np.ndarray]:
    """Reads `s` as a pytree. Returns a label for each entry of `x0`, and the count that each label is allowed."""
    budgets, subtrees = zip(
        *subtrees_of("s", s, layout.tree, is_leaf=lambda value, _: jax.tree_util.all_leaves([value]))
    )
    counts = [0 if budget is None else min(read_count("s", budget), layout.size) for budget in budgets]
    labels = [_UNLIMITED if budget is None else label for label, budget in enumerate(budgets)]
    of_leaves = np.repeat(labels, [subtree.num_leaves for subtree in subtrees])
    return np.repeat(of_leaves, [np.prod(leaf.shape, dtype=int) for leaf in layout.leaves]), np.array(counts)


def _read_limits(layout: Layout, limits: Any) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise TypeError("limits must be a pair (labels, counts), such as (np.arange(n) // 4, 2).")
    labels = per_entry("limits[0]", limits[0], layout, "iu", "integer labels", _UNLIMITED)
    if is_traced(limits[1]):
        raise TypeError("limits[1] must be concrete, but is traced. Build it with NumPy, or outside jit.")
    counts = np.asarray(limits[1])
    if counts.dtype.kind not in "iu" or counts.ndim > 1:
        raise TypeError(f"limits[1] must be one integer, or a sequence with one for each label, not {limits[1]!r}.")
    if (counts < 0).any():
        raise ValueError(f"limits[1] must be 0 or more, not {counts.min()}. A negative label has no limit.")
    if counts.ndim and labels.max() >= len(counts):
        raise ValueError(f"limits[1] has {len(counts)} counts, but limits[0] has the label {labels.max()}.")
    return np.maximum(labels, _UNLIMITED), counts


def _limits_on_units(
    name: str, layout: Layout, units: Units, labels: np.ndarray, counts: np.ndarray, total: int
) -> tuple[Limits | None, int]:
    """Returns the limits by unit, and the cap on all units in use. The limits are None if that cap implies them."""
    if units.owner is not None:
        owners, labels = units.owner[units.owner >= 0], per_coordinate(layout, labels)[units.owner >= 0]
        by_unit = np.zeros(units.count, labels.dtype)
        by_unit[owners] = labels
        if (differs := by_unit[owners] != labels).any():
            entry = entry_name(layout, np.flatnonzero(units.owner >= 0)[differs.argmax()])
            raise ValueError(
                f"groups puts {entry} in a group with entries that {name} counts separately. "
                f"Split that group, or change {name} so that one count covers all of it."
            )
        labels = by_unit
    names, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    wanted = counts[np.maximum(names, 0)] if counts.size and counts.ndim else counts.sum()
    room = np.where(names == _UNLIMITED, sizes, np.minimum(wanted, sizes)).astype(int)
    total = min(total, int(room.sum()))
    return Limits(labels, room) if (room < np.minimum(sizes, total)).any() else None, total
