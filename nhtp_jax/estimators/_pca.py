"""Sparse principal components."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax import Array
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted

from .._api.solve import solve
from ._design import Design, rounded_up
from ._parameters import is_count, is_grid, require
from ._pickles import VersionedEstimator
from ._tables import read_features

_POWER_STEPS = 20


def _lost_variance(w: Array, X: Any, explained: Array, scale: Array) -> Array:
    return jnp.sum((explained @ (scale * w)) ** 2) - jnp.sum((X @ (scale * w)) ** 2)


def _unit_length(w: Array, *_: Any) -> Array:
    return w @ w - 1


class SparsePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, VersionedEstimator):
    """Principal components that each use only a few features.

    Each component in turn maximises the variance that the scores of the earlier ones leave unexplained. Columns
    are centred but not scaled. Sparse components are in general not orthogonal. It computes in float64 for any input.

    Args:
        sparsity: The most features in a component: one number for all, or a sequence with one for each.
        n_components: The number of components.

    Attributes:
        components_: (components, features). Each has unit length, and its entry of largest magnitude is positive.
        explained_variance_: The variance of each component's scores, after regression on the earlier scores, so that
            the sum counts no variance twice.
        explained_variance_ratio_: The same, as a share of the total variance.
        mean_: The mean of each feature.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((40, 8))
        >>> X[:, [2, 6]] += 3 * rng.standard_normal((40, 1))
        >>> np.flatnonzero(SparsePCA(2).fit(X).components_).tolist()
        [2, 6]
    """

    def __init__(self, sparsity: int | Sequence[int], *, n_components: int = 1) -> None:
        self.sparsity = sparsity
        self.n_components = n_components

    def fit(self, X: Any, y: Any = None) -> Self:
        """Finds the components of an array, a DataFrame of numbers or a SciPy sparse matrix. `y` is not used."""
        X, _ = read_features(self, X, {}, reset=True)
        rows, most = X.shape[0], min(X.shape)
        if rows < 2:
            raise ValueError("SparsePCA needs at least two rows, but X has 1 sample.")
        require(
            self,
            "n_components",
            is_count(self.n_components) and 0 < self.n_components <= most,
            f"an integer from 1 to {most}, the lesser of n_samples={rows} and n_features={X.shape[1]}",
        )
        sizes = self._sizes()
        # The residual variance of a large column is a difference of squares, which float32 would lose to cancellation.
        with jax.enable_x64(True):
            design = Design(X.astype(np.float64, copy=False), np.ones(rows), centred=True)
            rest = _Remainder(design, self.n_components, epsilon=float(np.finfo(X.dtype).eps))
            total = rest.squares.sum()
            components, squares = zip(*map(rest.extract, sizes))
        if (found := int(np.count_nonzero(squares))) < self.n_components:
            warnings.warn(
                f"The first {found} of n_components={self.n_components} explain all the variance of X. "
                "The others are arbitrary unit vectors that explain none. Lower n_components.",
                stacklevel=2,
            )
        self.mean_ = np.asarray(X.mean(axis=0, dtype=float)).ravel().astype(X.dtype)
        self.components_ = np.array(components, X.dtype)
        self.explained_variance_ = (np.array(squares) / (rows - 1)).astype(X.dtype)
        self.explained_variance_ratio_ = (np.array(squares) / (total or 1)).astype(X.dtype)
        self._reconstruction = rest.reconstruction(np.array(components), found).astype(X.dtype)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The scores: (rows, components)."""
        check_is_fitted(self)
        used = np.flatnonzero(self.components_.any(axis=0))
        columns = read_features(self, X, {}, reset=False)[0][:, used]
        columns = columns.toarray() if scipy.sparse.issparse(columns) else columns
        return (columns - self.mean_[used]) @ self.components_[:, used].T

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Predicts all the features from the scores `X`, by a least-squares regression fitted to the data of `fit`.

        On that data, the share of the variance that this restores is at least the sum of `explained_variance_ratio_`.
        """
        check_is_fitted(self)
        scores = check_array(X, dtype=[np.float64, np.float32])
        if scores.shape[1] != len(self.components_):
            raise ValueError(
                f"X has {scores.shape[1]} columns of scores, but there are {len(self.components_)} components."
            )
        return scores @ self._reconstruction + self.mean_

    def _sizes(self) -> list[int]:
        given: Any = self.sparsity
        sizes = list(given) if is_grid(given) else [given] * self.n_components
        is_valid = bool(sizes) and all(is_count(size) and size > 0 for size in sizes)
        require(self, "sparsity", is_valid, "an integer of 1 or more, or a sequence of them")
        require(self, "n_components", self.n_components == len(sizes), f"{len(sizes)}, the length of sparsity")
        return list(map(int, sizes))

    def _upgrade_from_format_1(self) -> None:
        if hasattr(self, "components_"):
            # The regression needs the data, so fall back on the point nearest to the mean that has the same scores.
            self._reconstruction = np.linalg.pinv(self.components_).T

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class _Remainder:
    """The residual of the data after regression on the scores so far. It is never formed, so sparse data stays sparse.

    Args:
        epsilon: The machine epsilon of the data's original dtype.
    """

    def __init__(self, design: Design, components: int, *, epsilon: float) -> None:
        self.design, self.count = design, 0
        self.basis = np.zeros((rounded_up(components + 1, least=8, steps=1), design.rows))  # orthonormal scores
        self.explained = np.zeros((len(self.basis), design.features))  # basis @ X
        self.squares = design.rows * design.moments(np.full((1, design.rows), 1 / design.rows))[1][0]
        uncentred = self.squares + design.rows * design.centre**2
        self.rounding = 100 * np.finfo(float).eps * self.squares + epsilon**2 * uncentred
        self._remove(np.ones(design.rows))  # finishes the centring

    def extract(self, sparsity: int) -> tuple[np.ndarray, float]:
        """The next component, and the sum of squares that it explains."""
        if not self._is_left.any():
            self.count += 1
            return np.eye(1, self.design.features, self.count - 2)[0], 0.0
        w = np.eye(1, self.design.features, (self._is_left * self.squares).argmax())[0]
        w = self._solve(
            max((self._start(w, sparsity), self._start(self._leading(), sparsity)), key=self._gain), sparsity
        )
        return w * np.sign(w[np.abs(w).argmax()]), self._remove(self._scores(w))

    def reconstruction(self, components: np.ndarray, found: int) -> np.ndarray:
        """The coefficients of each column's regression on the scores, of which only the first `found` vary."""
        explained, coefficients = self.explained[1 : found + 1], np.zeros(components.shape)
        if found:
            coefficients[:found] = scipy.linalg.solve_triangular(explained @ components[:found].T, explained)
        return coefficients

    @property
    def _is_left(self) -> np.ndarray:
        """Which columns have a residual above rounding error. The others' noise could swamp a small column."""
        return self.squares > self.rounding

    def _scores(self, w: np.ndarray) -> np.ndarray:
        scores = self.design.host @ (self._is_left * w)
        return scores - (self.basis @ scores) @ self.basis

    def _gain(self, w: np.ndarray) -> float:
        return float(np.sum(self._scores(w) ** 2))

    def _remove(self, scores: np.ndarray) -> float:
        squares = float(scores @ scores)
        self.basis[self.count] = scores / np.sqrt(squares)
        self.explained[self.count] = self.basis[self.count] @ self.design.host
        self.squares = self.squares - self.explained[self.count] ** 2
        self.count += 1
        return squares

    def _leading(self) -> np.ndarray:
        return self._start(np.random.default_rng(0).standard_normal(self.design.features), self.design.features)

    def _start(self, w: np.ndarray, sparsity: int) -> np.ndarray:
        """Steps of the truncated power method."""
        for _ in range(_POWER_STEPS):
            scores = self._scores(w)
            w = self._is_left * ((scores / np.linalg.norm(scores)) @ self.design.host)
            w[np.argsort(np.abs(w))[:-sparsity]] = 0
            w /= np.linalg.norm(w)
        return w

    def _solve(self, start: np.ndarray, sparsity: int) -> np.ndarray:
        design, scale = self.design, self._is_left / np.sqrt(self._gain(start))
        result = solve(
            _lost_variance,
            design.pad(start, axis=1),
            min(sparsity, design.features),
            args=(design.device, design.pad(self.explained.T, axis=1).T, design.pad(scale, axis=1)),
            equalities=_unit_length,
        )
        if not result.converged:
            warnings.warn(
                "A component of SparsePCA did not converge. Lower n_components, or standardise the columns of X.",
                ConvergenceWarning,
                stacklevel=5,
            )
        w = self._is_left * np.asarray(result.x)[: design.features]
        return w / np.linalg.norm(w)
