"""What the regressor and the classifier share: parameters, the choice of a size, and feature selection."""

import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import gammaln
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectorMixin
from sklearn.model_selection import KFold, StratifiedKFold, check_cv
from sklearn.utils import Bunch, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from .._api.result import MESSAGES, Status
from ._design import Constraints, Design, Fits, Loss
from ._pickles import VersionedEstimator

ARRAYS: dict[str, Any] = {"accept_sparse": ["csc", "csr"], "dtype": [np.float64, np.float32]}
_RULES = ("auto", "cv", "aic", "bic", "ebic")
_EVERY_SIZE_UP_TO = 24  # cross-validation thins out larger ones


class Target(NamedTuple):
    """What a subclass makes of `y`."""

    values: np.ndarray
    outputs: int
    loss: Loss
    start: Any  # a guess of the intercept
    ridges: tuple[float, ...]  # to cross-validate, before division by the number of rows
    default_ridge: float
    free_scale: bool  # whether the loss is a likelihood only up to an unknown scale


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def _is_size(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < np.inf


def read_weights(sample_weight: Any, rows: int) -> np.ndarray:
    if sample_weight is None or isinstance(sample_weight, Real):
        sample_weight = np.full(rows, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight must have shape ({rows},), one weight for each row, not {weights.shape}.")
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must not be negative, and the weights must not all be zero.")
    return weights


class SparseModel(SelectorMixin, VersionedEstimator):
    sparsity: Any
    loss: Any
    max_sparsity: int | None
    cv: Any
    alpha: Any
    fit_intercept: bool
    positive: bool
    groups: Any
    always_select: Any
    effort: float
    verbose: bool

    def _check_parameters(self, losses: tuple[str, ...]) -> None:
        among = lambda value, names: isinstance(value, str) and value in names
        is_flag = lambda value: isinstance(value, bool | np.bool_)
        for name, valid, wanted in [
            (
                "sparsity",
                _is_count(self.sparsity) or among(self.sparsity, _RULES),
                f"an integer of 0 or more, or one of {_RULES}",
            ),
            ("loss", callable(self.loss) or among(self.loss, losses), f"a function or one of {losses}"),
            (
                "max_sparsity",
                self.max_sparsity is None or _is_count(self.max_sparsity),
                "None or an integer of 0 or more",
            ),
            ("alpha", _is_size(self.alpha) or among(self.alpha, ["auto"]), "'auto' or a number of 0 or more"),
            ("effort", _is_size(self.effort), "a number of 0 or more"),
            ("fit_intercept", is_flag(self.fit_intercept), "True or False"),
            ("positive", is_flag(self.positive), "True or False"),
        ]:
            if not valid:
                raise ValueError(
                    f"The '{name}' parameter of {type(self).__name__} must be {wanted}. "
                    f"Got {getattr(self, name)!r} instead."
                )

    def _constraints(self) -> Constraints:
        count = self.n_features_in_
        labels = np.arange(count)
        if self.groups is not None:
            given = np.asarray(self.groups)
            if given.shape != (count,) or given.dtype.kind not in "iu":
                raise ValueError(f"groups must hold one integer label for each of the {count} features.")
            labels = np.unique(np.where(given < 0, -1 - labels, given.astype(int)), return_inverse=True)[1]
        forced, names = np.zeros(count, bool), list(getattr(self, "feature_names_in_", []))
        wanted = [] if self.always_select is None else self.always_select
        for entry in [wanted] if isinstance(wanted, str | Integral) else wanted:
            index = names.index(entry) if isinstance(entry, str) and entry in names else entry
            if not (_is_count(index) and index < count):
                raise ValueError(f"always_select must hold column names of X or indices below {count}, not {entry!r}.")
            forced[index] = True
        return Constraints(bool(self.fit_intercept), bool(self.positive), labels, forced)

    def _sizes(self, candidates: int, rows: float) -> list[int]:
        if not isinstance(self.sparsity, str):
            return [min(int(self.sparsity), candidates)]
        validated = self.sparsity in ("auto", "cv")
        # An information criterion always prefers a model that nearly interpolates, so it must not see one.
        usual = rows / 3 if validated else rows / max(2.0, np.log(np.log(max(rows, 3))) * np.log(max(candidates, 1)))
        most = min(candidates, int(np.clip(usual, 1, 100)) if self.max_sparsity is None else self.max_sparsity)
        sizes = [0]
        while sizes[-1] < most:
            thin = validated and self.max_sparsity is None and sizes[-1] >= _EVERY_SIZE_UP_TO
            sizes.append(min(most, sizes[-1] + (sizes[-1] // 4 if thin else 1)))
        return sizes

    def _fit(self, X: Any, target: Target, weights: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sets the attributes of the selection, and returns coefficients (outputs, features) and intercepts.

        `counts` are the sample weights alone, which say how often each row was seen.
        """
        distinct = _distinct_rows(X, counts > 0)
        rows = max(float(counts.sum()), distinct)
        constraints = self._constraints()
        candidates = len(np.unique(constraints.labels[~constraints.forced]))
        sizes = self._sizes(candidates, distinct)
        alpha = target.default_ridge / rows if self.alpha == "auto" else float(self.alpha)
        with jax.enable_x64(X.dtype == np.float64):
            design = Design(X, target.values, weights, target.outputs, constraints)
            loss = self._calibrated_loss(design, target, weights, alpha, sizes)
            scores = None
            if self.sparsity in ("auto", "cv"):
                alphas = [ridge / rows for ridge in target.ridges] if self.alpha == "auto" else [alpha]
                alpha, scores = self._cross_validate(design, X, target._replace(loss=loss), weights, alphas, sizes)
            for _ in self._progress([None], "fit"):
                fits = design.fit(loss, weights, alpha, sizes, target.start, self.effort)
            if scores is None:
                scores = self._criterion(design.losses(loss, fits, weights), fits, target, sizes, candidates, rows)
        chosen = _first_best(scores, np.finfo(X.dtype).eps)
        if fits.status[chosen] == Status.NONFINITE:
            raise ValueError(
                "The loss is not finite at a prediction of zero. Check y against the loss, and X for huge values."
            )
        if fits.status[chosen] != Status.CONVERGED:
            advice = MESSAGES[Status(fits.status[chosen])]
            warnings.warn(
                f"The fit did not converge. A larger alpha usually helps. {advice}",
                ConvergenceWarning,
                stacklevel=3,
            )
        coefficients = fits.coefficients.swapaxes(1, 2)
        self.sparsity_, self.alpha_, self.n_iter_ = sizes[chosen], alpha, max(1, int(fits.iterations[chosen]))
        self.support_ = fits.support[chosen].copy()
        self.path_ = Bunch(sizes=np.array(sizes), coefficients=coefficients, scores=scores)
        return coefficients[chosen].copy(), fits.intercepts[chosen].copy()

    def _calibrated_loss(
        self, design: Design, target: Target, weights: np.ndarray, alpha: float, sizes: list[int]
    ) -> Loss:
        return target.loss

    def _progress(self, items: list[Any], name: str) -> Iterable[Any]:
        if not self.verbose:
            return items
        from tqdm.auto import tqdm

        return tqdm(items, desc=name)

    def _folds(self, X: Any, y: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        if not isinstance(self.cv, Integral | None):
            return list(check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y))
        most = np.unique(y, return_counts=True)[1].max() if is_classifier(self) else 0
        wanted = 5 if self.cv is None else int(self.cv)
        if most >= 2:
            return list(StratifiedKFold(min(wanted, most), shuffle=True, random_state=0).split(X, y))
        return list(KFold(min(wanted, max(2, len(y))), shuffle=True, random_state=0).split(X))

    def _cross_validate(
        self,
        design: Design,
        X: Any,
        target: Target,
        weights: np.ndarray,
        alphas: list[float],
        sizes: list[int],
    ) -> tuple[float, np.ndarray]:
        """The best ridge weight, and the held-out loss of each size with it. Folds are only row weights."""
        folds = [
            [weights * np.bincount(part, minlength=len(weights)) for part in fold]
            for fold in self._folds(X, target.values)
        ]
        folds = [[train, test] for train, test in folds if train.any() and test.any()]
        if not folds:
            raise ValueError("No fold of cv has weighted rows on both sides. Pass more rows, or an integer sparsity.")
        losses = np.zeros((len(folds), len(alphas), len(sizes)))
        for fold, ridge in self._progress(list(np.ndindex(losses.shape[:2])), "cross-validation"):
            fits = design.fit(target.loss, folds[fold][0], alphas[ridge], sizes, target.start, self.effort, rough=True)
            losses[fold, ridge] = design.losses(target.loss, fits, folds[fold][1])
        scores = np.average(losses, axis=0, weights=[test.sum() for _, test in folds])
        least, at_best_size = scores.min(axis=1), losses[:, np.arange(len(alphas)), scores.argmin(axis=1)]
        ridge = int(least.argmin())
        if self.sparsity == "auto" and len(folds) > 1 and np.isfinite(least).all():
            # The strongest ridge within a standard error of the best does better on new rows.
            error = (at_best_size - at_best_size[:, [ridge]]).std(axis=0, ddof=1) / np.sqrt(len(folds))
            ridge = int(np.flatnonzero(least <= least[ridge] + error)[-1])
        return alphas[ridge], scores[ridge]

    def _criterion(
        self, losses: np.ndarray, fits: Fits, target: Target, sizes: list[int], candidates: int, rows: float
    ) -> np.ndarray:
        if not isinstance(self.sparsity, str):
            return losses
        deviance = 2 * rows * losses
        if target.free_scale and losses.min() >= 0:
            floor = losses[0] * np.finfo(fits.coefficients.dtype).eps ** 1.5 + np.finfo(float).tiny
            deviance = rows * target.outputs * np.log(np.maximum(2 * losses, floor) / target.outputs)
        k = np.array(sizes)
        log_supports = gammaln(candidates + 1) - gammaln(k + 1) - gammaln(candidates - k + 1)
        price = 2 if self.sparsity == "aic" else np.log(rows)
        return (
            deviance + price * fits.support.sum(axis=1) * target.outputs + 2 * log_supports * (self.sparsity == "ebic")
        )

    def _linear_predictor(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **ARRAYS) @ self.coef_.T + self.intercept_

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _distinct_rows(X: Any, used: np.ndarray) -> int:
    """Counts rows by a random projection, since repeating them cannot support a larger model."""
    direction = np.random.default_rng(0).standard_normal(X.shape[1]).astype(X.dtype)
    projections = np.einsum("ij,j->i", X, direction) if isinstance(X, np.ndarray) else X @ direction
    return len(np.unique(projections[used]))


def _first_best(scores: np.ndarray, epsilon: float) -> int:
    """The smallest size whose score is the best up to rounding."""
    finite = scores[np.isfinite(scores)]
    return int(np.argmax(scores <= finite.min() + 16 * epsilon * np.ptp(finite))) if len(finite) else 0
