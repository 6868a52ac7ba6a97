"""Sparse principal components."""

import warnings
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._api.solve import solve
from ._design import Design, rounded_up
from ._inputs import is_count, read_data, require
from ._pickles import VersionedEstimator

_POWER_STEPS = 20


def _lost_variance(w: Array, X: Any, explained: Array, scale: Array) -> Array:
    return scale * (jnp.sum((explained @ w) ** 2) - jnp.sum((X @ w) ** 2))


def _unit_length(w: Array, *_: Any) -> Array:
    return w @ w - 1


class SparsePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, VersionedEstimator):
    """Principal components that each use only a few features.

    Each component in turn maximises the variance that the scores of the earlier ones leave unexplained. Columns
    are centred but not scaled. Sparse components are in general not orthogonal.

    Args:
        sparsity: The most features in each component.
        n_components: The number of components.

    Attributes:
        components_: (components, features). Each has unit length, and its largest entry is positive.
        explained_variance_: The variance of each component's scores, after regression on the earlier ones. So
            their sum counts nothing twice.
        explained_variance_ratio_: The same, as a share of the total variance.
        mean_: The mean of each feature.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((40, 8))
        >>> X[:, [2, 6]] += 3 * rng.standard_normal((40, 1))
        >>> np.flatnonzero(SparsePCA(2).fit(X).components_).tolist()
        [2, 6]
    """

    def __init__(self, sparsity: int, *, n_components: int = 1) -> None:
        self.sparsity = sparsity
        self.n_components = n_components

    def fit(self, X: Any, y: Any = None) -> Self:
        """Finds the components of an array, a DataFrame of numbers or a SciPy sparse matrix. `y` is not used."""
        require(self, "sparsity", is_count(self.sparsity) and self.sparsity > 0, "an integer of 1 or more")
        X = read_data(self, X, ensure_min_samples=2)
        rows, most = X.shape[0], min(X.shape)
        require(
            self,
            "n_components",
            is_count(self.n_components) and 0 < self.n_components <= most,
            f"an integer from 1 to {most}, the lesser of n_samples={rows} and n_features={X.shape[1]}",
        )
        with jax.enable_x64(X.dtype == np.float64):
            rest = _Remainder(Design(X, np.ones(rows), centred=True), self.n_components)
            total = rest.squares.sum()
            components, squares = zip(*(rest.extract(self.sparsity) for _ in range(self.n_components)))
        self.mean_ = np.asarray(X.mean(axis=0, dtype=float)).ravel().astype(X.dtype)
        self.components_ = np.array(components, X.dtype)
        self.explained_variance_ = (np.array(squares) / (rows - 1)).astype(X.dtype)
        self.explained_variance_ratio_ = (np.array(squares) / (total or 1)).astype(X.dtype)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The scores: (rows, components)."""
        check_is_fitted(self)
        used = np.flatnonzero(self.components_.any(axis=0))
        columns = read_data(self, X, reset=False)[:, used]
        columns = columns.toarray() if scipy.sparse.issparse(columns) else columns
        return (columns - self.mean_[used]) @ self.components_[:, used].T

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class _Remainder:
    """What the scores so far leave of the data. It is never formed, so that a sparse matrix stays sparse."""

    def __init__(self, design: Design, components: int) -> None:
        self.design, self.count = design, 0
        self.basis = np.zeros((rounded_up(components + 1, least=8, steps=1), design.rows))  # orthonormal scores
        self.explained = np.zeros((len(self.basis), design.features), design.dtype)  # basis @ X
        self.squares = design.rows * design.moments(np.full((1, design.rows), 1 / design.rows))[1][0]
        self.negligible = 100 * np.finfo(design.dtype).eps * self.squares.max()
        self._remove(np.ones(design.rows))  # finishes the centring

    def extract(self, sparsity: int) -> tuple[np.ndarray, float]:
        """The next component, and the sum of squares that it explains."""
        w = np.eye(1, self.design.features, self.squares.argmax())[0]
        if self.squares.max() <= self.negligible:
            return w, 0.0
        w = self._solve(
            max((self._start(w, sparsity), self._start(self._leading(), sparsity)), key=self._gain), sparsity
        )
        return w * np.sign(w[np.abs(w).argmax()]), self._remove(self._scores(w))

    def _scores(self, w: np.ndarray) -> np.ndarray:
        scores = self.design.host @ w.astype(self.design.dtype)
        return scores - (self.basis @ scores) @ self.basis

    def _gain(self, w: np.ndarray) -> float:
        return float(np.sum(self._scores(w) ** 2))

    def _remove(self, scores: np.ndarray) -> float:
        squares = float(scores @ scores)
        self.basis[self.count] = scores / np.sqrt(squares)
        self.explained[self.count] = self.basis[self.count].astype(self.design.dtype) @ self.design.host
        self.squares = self.squares - self.explained[self.count].astype(float) ** 2
        self.count += 1
        return squares

    def _leading(self) -> np.ndarray:
        return self._start(np.random.default_rng(0).standard_normal(self.design.features), self.design.features)

    def _start(self, w: np.ndarray, sparsity: int) -> np.ndarray:
        """Steps of the truncated power method."""
        for _ in range(_POWER_STEPS):
            scores = self._scores(w)
            w = ((scores / np.linalg.norm(scores)).astype(self.design.dtype) @ self.design.host).astype(float)
            w[np.argsort(np.abs(w))[:-sparsity]] = 0
            w /= np.linalg.norm(w)
        return w

    def _solve(self, start: np.ndarray, sparsity: int) -> np.ndarray:
        design = self.design
        result = solve(
            _lost_variance,
            design.pad(start.astype(design.dtype), axis=1),
            min(sparsity, design.features),
            args=(design.device, design.pad(self.explained.T, axis=1).T, 1 / self._gain(start)),
            equalities=_unit_length,
        )
        if not result.converged:
            warnings.warn(
                "A component of SparsePCA did not converge. Lower n_components, or pass X in float64.",
                ConvergenceWarning,
                stacklevel=5,
            )
        w = np.asarray(result.x, float)[: design.features]
        return w / np.linalg.norm(w)
