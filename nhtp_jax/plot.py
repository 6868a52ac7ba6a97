"""Pictures of a solve. Each function draws on the `Axes` given, or on a new one, and returns it."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ._api.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["coefficient_path", "convergence", "signal"]

_NAMED_LINES = 10


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("nhtp_jax.plot needs matplotlib. Install nhtp-jax[plot].") from error
    return pyplot


def _axes(ax: "Axes | None") -> "Axes":
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _flat(x: Any, leading: tuple[int, ...] = ()) -> np.ndarray:
    flat = np.concatenate([np.asarray(leaf).reshape(*leading, -1) for leaf in jax.tree.leaves(x)], axis=-1)
    return np.abs(flat) if np.iscomplexobj(flat) else flat


def signal(result: Any, truth: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """The nonzeros of a `Result` or an array, against the truth if it is given. Complex entries show their modulus."""
    found = _flat(result.x if isinstance(result, Result) else result)
    true = None if truth is None else _flat(truth)
    if true is not None and true.shape != found.shape:
        raise ValueError(f"truth has {true.size} entries, but the result has {found.size}.")
    ax, where = _axes(ax), np.flatnonzero(found)
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.vlines(where, 0, found[where], color="C0", linewidth=0.8)
    ax.plot(where, found[where], ".", color="C0", label="recovered")
    if true is not None:
        ax.plot(np.flatnonzero(true), true[true != 0], "o", color="C1", fillstyle="none", label="true")
        ax.legend()
    ax.set(xlabel="index", ylabel="value", xlim=(-0.02 * found.size - 0.5, 1.02 * found.size - 0.5))
    return ax


def convergence(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """The residual and the objective after each step of a solve with `Options(history=True)`.

    The objective is drawn as its excess over the least value seen, since it may be negative.
    """
    if result.history is None:
        raise ValueError("result has no history. Solve with options=Options(history=True).")
    if np.ndim(result.iterations):
        raise ValueError("result holds several solves. Pick one with jax.tree.map(lambda a: a[i], result).")
    ax, count = _axes(ax), int(result.iterations)
    values, residuals = (np.asarray(series)[:count] for series in (result.history.fun, result.history.residual))
    for series, label in (
        (residuals, "residual"),
        (values - np.nanmin(values, initial=np.inf), "f - least f"),
    ):
        ax.plot(np.arange(1, count + 1), np.where(series > 0, series, np.nan), ".-", label=label)
    ax.set(xlabel="iteration", yscale="log")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def coefficient_path(source: Any, *, chosen: int | None = None, ax: "Axes | None" = None) -> "Axes":
    """Each coefficient against the size, for a fitted estimator or the `Result` of `path`.

    A line marks the size `chosen`, which for an estimator defaults to its own.
    """
    if isinstance(source, Result) and np.ndim(source.fun) == 1:
        leading = np.shape(source.fun)
        sizes, coefficients = _flat(source.support, leading).sum(axis=1), _flat(source.x, leading)
    elif hasattr(source, "path_"):
        sizes, coefficients = source.path_.sizes, source.path_.coefficients
        chosen = source.sparsity_ if chosen is None else chosen
        if coefficients.ndim == 3:  # several outputs: one line for each feature
            coefficients = coefficients[:, 0] if coefficients.shape[1] == 1 else np.linalg.norm(coefficients, axis=1)
    else:
        raise TypeError("source must be a fitted SparseRegressor or SparseClassifier, or the Result of path.")
    ax, order = _axes(ax), np.argsort(sizes, kind="stable")
    sizes, coefficients = sizes[order], coefficients[order]
    names = getattr(source, "feature_names_in_", [f"x{j}" for j in range(coefficients.shape[1])])
    at_choice = np.abs(coefficients[-1 if chosen is None else np.abs(sizes - chosen).argmin()])
    named = [j for j in np.argsort(-at_choice)[:_NAMED_LINES] if at_choice[j]]
    others = np.setdiff1d(np.flatnonzero(coefficients.any(axis=0)), named)
    ax.plot(sizes, coefficients[:, others], color="0.8", linewidth=0.8)
    for j in named:
        ax.plot(sizes, coefficients[:, j], ".-", label=names[j])
    if chosen is not None:
        ax.axvline(chosen, color="k", linestyle="--", linewidth=1, label=f"chosen: {chosen}")
    if named or chosen is not None:
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(xlabel="size", ylabel="coefficient")
    ax.locator_params(axis="x", integer=True)
    return ax
