"""Refuses NumPy data that would change on its way into JAX."""

from typing import Any

import jax
import numpy as np

# Float32 keeps under three digits of the differences of values that vary by less than this share of their size.
_LEAST_SPREAD = 2.0**-14
_JITTER = 2.0**-40  # a smaller spread is float64's own rounding of a constant
_SHORTEST = 4  # fewer values may be close by chance
_X64 = 'set jax.config.update("jax_enable_x64", True) before you start'


def as_arrays(name: str, tree: Any) -> Any:
    """Converts the leaves that are tables, such as a DataFrame, to NumPy."""

    def convert(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray | np.generic | jax.Array) or not hasattr(leaf, "__array__"):
            return leaf
        if (array := np.asarray(leaf)).dtype.kind not in "biufc":
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} holds values that are not numbers. Encode or drop them."
            )
        return array

    return jax.tree.map_with_path(convert, tree)


def check_unmasked(name: str, tree: Any) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf):
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} has masked entries, which JAX would read as data. Replace them "
                "with .filled(), and pass any mask that f needs as an array of its own."
            )


def check_whole(name: str, tree: Any, *, first_axis: int = 0) -> None:
    """Raises if a leaf has masked entries, or would lose much to 32 bits. For a batch, `first_axis` is 1."""
    check_unmasked(name, tree)
    for path, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, np.ndarray | np.generic) and (loss := _loss(leaf, first_axis)):
            raise ValueError(f"{name}{jax.tree_util.keystr(path)} {loss}")


def may_have_lost(array: Any) -> bool:
    """Whether `check_whole` might refuse the NumPy array from which JAX has made `array`."""
    if not isinstance(array, np.ndarray) or jax.enable_x64.value or not array.size or array.dtype.kind not in "iufc":
        return False
    if array.dtype.kind in "iu":
        return array.dtype.itemsize == 4
    parts = [array.real, array.imag] if array.dtype.kind == "c" else [array]
    is_extreme = not 0 < max(_largest(part) for part in parts) < np.inf
    return is_extreme or any(_narrow_lines(part, axis).size for part in parts for axis in _axes(part, 0))


def _loss(array: Any, first_axis: int) -> str | None:
    if array.dtype.kind not in "iufc" or not array.size or jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype:
        return None
    array, narrow = np.asarray(array), jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind in "iu":
        for value in (array.min(), array.max()):
            if not np.iinfo(narrow).min <= value <= np.iinfo(narrow).max:
                return f"holds {value}, which would wrap around in {narrow}. Convert it to floats, or {_X64}."
    parts = [array.real, array.imag] if array.dtype.kind == "c" else [array]
    largest, single = max(_largest(part) for part in parts), np.finfo(np.float32)
    vanishes = 0 < largest < float(single.tiny) and array.size > 1  # one tiny number is usually a safeguard
    if vanishes or float(single.max) < largest < np.inf:
        return f"has values as large as {largest:.3g}, which is beyond the range of float32. Rescale it, or {_X64}."
    for lines in filter(len, (_narrow_lines(part, axis) for part in parts for axis in _axes(part, first_axis))):
        low, high = lines.min(axis=1), lines.max(axis=1)
        is_lost = (high - low > _JITTER * np.abs(high)) & (lines.astype(np.float32) != lines).any(axis=1)
        if is_lost.any():
            value, spread = high[is_lost][0], (high - low)[is_lost][0]
            return (
                f"has values near {value:.6g} that vary by only {spread:.3g}, and would lose that precision in "
                f"float32, which rounds them to multiples of {abs(np.spacing(np.float32(value))):.3g}. Subtract their "
                f"mean, or {_X64}. To accept the loss, convert the array to float32 yourself."
            )
    return None


def _largest(array: np.ndarray) -> float:
    return max(abs(float(array.min())), abs(float(array.max())))


def _axes(array: np.ndarray, first: int) -> set[int]:
    """The axes that may run over the samples of one feature: the first, and the longest."""
    axes = [axis for axis in range(first, array.ndim) if array.shape[axis] >= _SHORTEST]
    return {axes[0], max(axes, key=array.shape.__getitem__)} if axes else set()


@np.errstate(invalid="ignore", over="ignore")
def _narrow_lines(array: np.ndarray, axis: int) -> np.ndarray:
    """The lines along `axis` that hardly vary. Those within ±1 are left out, as many functions level off there."""
    lines = np.asarray(array).swapaxes(axis, -1)
    first = lines[..., 0].astype(float)
    lines = lines[(abs(lines[..., -1] - first) < _LEAST_SPREAD * abs(first)) & (abs(first) > 1)].astype(float)
    return lines[np.ptp(lines, axis=1) < _LEAST_SPREAD * abs(lines[:, 0])] if len(lines) else lines
