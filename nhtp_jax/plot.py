"""Plots of a solve or an estimator. Each function draws on the given `Axes`, or on a new one, and returns it."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ._api.certificate import Certificate
from ._api.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["bounds", "coefficient_path", "convergence", "cross_validation", "selection_frequency", "signal"]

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


def _names(source: Any, attribute: str, count: int) -> Any:
    return getattr(source, attribute, [f"x{j}" for j in range(count)])


def _require_folds(model: Any) -> None:
    if getattr(model, "selection_frequency_", None) is None:
        raise ValueError('model has no folds to show. Fit it with sparsity="auto", "cv" or a sequence of sizes.')


def signal(result: Any, truth: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plots the nonzeros of a `Result` or an array, with the true signal if given. Complex entries show their modulus.

    Args:
        result: A `Result`, or an array or a pytree of them.
        truth: Values like `result.x`, drawn as rings.
        ax: Where to draw. None makes a new figure.

    Examples:
        >>> signal(np.array([0.0, 2.0, 0.0])).lines[-1].get_xydata().tolist()
        [[1.0, 2.0]]
    """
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
    """Plots the residual and the objective after each step of a solve with `Options(history=True)`.

    The axis is logarithmic and the objective may be negative, so the plot shows its excess over the least value seen.

    Args:
        result: The `Result` of one solve.
        ax: Where to draw. None makes a new figure.

    Examples:
        >>> from nhtp_jax import Options, solve
        >>> result = solve(lambda x: ((x - 1) ** 2).sum(), np.zeros(2), 1, options=Options(effort=0, history=True))
        >>> convergence(result).get_yscale()
        'log'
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


def bounds(certificate: Certificate, *, ax: "Axes | None" = None) -> "Axes":
    """Plots the best value found and the lower bound against time, as `certify` closes the gap between them.

    Args:
        certificate: What `certify` returned.
        ax: Where to draw. None makes a new figure.

    Examples:
        >>> from nhtp_jax import certify
        >>> proof = certify(lambda x: ((x - np.array([3.0, -5.0, 1.0, 2.0])) ** 2).sum(), np.zeros(4), 2)
        >>> [line.get_label() for line in bounds(proof).lines]
        ['best value found', 'lower bound']
    """
    ax, (seconds, fun, lower_bound) = _axes(ax), certificate.history
    marked: dict[str, Any] = {"where": "post", "marker": "o", "markevery": [-1]}
    ax.step(seconds, fun, label="best value found", **marked)
    ax.step(seconds, np.where(np.isfinite(lower_bound), lower_bound, np.nan), label="lower bound", **marked)
    ax.set(xlabel="seconds", ylabel="objective")
    ax.legend(title="proved" if certificate.optimal else f"gap {certificate.gap:.2%}", loc="lower right")
    return ax


def coefficient_path(source: Any, *, chosen: int | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plots each coefficient against the size of the support, for a fitted estimator or the `Result` of `path`.

    Args:
        source: The estimator or the `Result`. For an estimator with several outputs, each line is the Euclidean norm of
            one feature's coefficients. For a `Result`, the size counts every entry of `support`, free ones included.
        chosen: The size to mark with a vertical line. For an estimator, it defaults to `sparsity_`.
        ax: Where to draw. None makes a new figure.

    Examples:
        >>> from nhtp_jax.estimators import SparseRegressor
        >>> X = np.random.default_rng(0).standard_normal((40, 8))
        >>> coefficient_path(SparseRegressor().fit(X, X[:, 3])).get_legend_handles_labels()[1]
        ['x3', 'chosen: 1']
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
        raise TypeError(
            "source must be a fitted SparseRegressor, SparseClassifier or SparseCox, or the Result of path."
        )
    ax, order = _axes(ax), np.argsort(sizes, kind="stable")
    sizes, coefficients = sizes[order], coefficients[order]
    names = _names(source, "coef_names_", coefficients.shape[1])
    at_choice = np.abs(coefficients[-1 if chosen is None else np.abs(sizes - chosen).argmin()])
    named = [j for j in np.argsort(-at_choice)[:_NAMED_LINES] if at_choice[j]]
    others = np.setdiff1d(np.flatnonzero(coefficients.any(axis=0)), named)
    ax.plot(sizes, coefficients[:, others], color="0.8", linewidth=0.8)
    lines = [ax.plot(sizes, coefficients[:, j], ".-", label=names[j])[0] for j in named]
    if chosen is not None:
        lines.append(ax.axvline(chosen, color="k", linestyle="--", linewidth=1, label=f"chosen: {chosen}"))
    if lines:
        # Matplotlib would hide a name that begins with an underscore, and read one with dollars as a formula.
        legend = ax.legend(lines, [""] * len(lines), fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        for text, line in zip(legend.get_texts(), lines):
            text.set(text=line.get_label(), parse_math=False, usetex=False)
    ax.set(xlabel="size", ylabel="coefficient")
    ax.locator_params(axis="x", integer=True)
    return ax


def cross_validation(model: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plots the held-out score against the size, at the chosen ridge weight, with its standard error over the folds.

    Args:
        model: An estimator that was fitted with cross-validation.
        ax: Where to draw. None makes a new figure.

    Examples:
        >>> from nhtp_jax.estimators import SparseRegressor
        >>> X = np.random.default_rng(0).standard_normal((40, 8))
        >>> cross_validation(SparseRegressor().fit(X, X[:, 3])).get_ylabel()
        'held-out loss'
    """
    _require_folds(model)
    ax, finite = _axes(ax), np.isfinite(model.path_.scores)
    sizes, scores, by_fold = model.path_.sizes[finite], model.path_.scores[finite], model.path_.fold_scores[:, finite]
    errors = by_fold.std(axis=0, ddof=1) / np.sqrt(len(by_fold)) if len(by_fold) > 1 else np.zeros(len(sizes))
    ax.errorbar(sizes, scores, errors, fmt=".-", elinewidth=0.8, capsize=2, label="mean ± standard error")
    ax.axvline(model.sparsity_, color="k", linestyle="--", linewidth=1, label=f"chosen: {model.sparsity_}")
    # A model that nearly interpolates can score so badly that the rest would look flat.
    low, high = (scores - errors).min(), max((scores + errors)[0], np.median(scores + errors))
    if (scores + errors).max() > high + (high - low) > low:
        ax.set_ylim(low - 0.1 * (high - low), high + (high - low))
    name = model.scoring if isinstance(model.scoring, str) else "score"
    label = "loss" if model.scoring is None else name[4:] if name.startswith("neg_") else f"{name}, negated"
    ax.set(xlabel="size", ylabel=f"held-out {label}")
    ax.locator_params(axis="x", integer=True)
    ax.legend(title=f"alpha = {model.alpha_:.3g}")
    return ax


def selection_frequency(model: Any, *, top: int = 20, ax: "Axes | None" = None) -> "Axes":
    """Plots the share of folds that chose each feature. The features of the final model have their own colour.

    Args:
        model: An estimator that was fitted with cross-validation.
        top: The largest number of features to show. The most frequently chosen come first.
        ax: Where to draw. None makes a new figure.

    Examples:
        >>> from nhtp_jax.estimators import SparseRegressor
        >>> X = np.random.default_rng(0).standard_normal((40, 8))
        >>> [label.get_text() for label in selection_frequency(SparseRegressor().fit(X, X[:, 3])).get_yticklabels()]
        ['x3']
    """
    _require_folds(model)
    if not isinstance(top, int | np.integer) or top < 1:
        raise ValueError(f"top must be an integer of 1 or more, not {top!r}.")
    ax, shares, kept = _axes(ax), model.selection_frequency_, model.support_
    order = np.lexsort((~kept, -shares))
    seen, names = order[(shares > 0)[order] | kept[order]], _names(model, "feature_names_in_", len(shares))
    shown = seen[:top]
    for members, colour, label in ((kept[shown], "C0", "in the model"), (~kept[shown], "0.7", "left out")):
        if members.any():
            ax.barh(np.flatnonzero(members), shares[shown[members]], color=colour, label=label)
    ax.set_yticks(range(len(shown)), [names[j] for j in shown], parse_math=False, usetex=False)
    ax.set(xlabel="share of folds", xlim=(0, 1), ylim=(max(len(shown), 1) - 0.4, -0.6))
    if len(seen) > top:
        ax.set_ylabel(f"the first {top} of {len(seen)}")
    if len(shown):
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax
