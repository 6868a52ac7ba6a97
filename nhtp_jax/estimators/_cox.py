"""The sparse survival model."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.utils import check_consistent_length
from sklearn.utils.validation import check_is_fitted

from ._base import Given, SparseModel
from ._families.cox import Cox
from ._inputs import check_shared_parameters, read_data, read_offset, read_weights
from ._outcomes import Outcomes, read_outcomes, read_strata
from ._summary import summary_table

if TYPE_CHECKING:
    import pandas as pd


class SparseCox(SparseModel):
    """Cox's proportional hazards model on the best few features, for censored times, with strata and start times.

    It minimises minus the mean log partial likelihood, with Efron's treatment of ties, plus `alpha / 2 * |w|^2`
    on standardised columns. It is also a feature selector, with `get_support`, `transform` and
    `get_feature_names_out`.

    Args:
        sparsity: The number of features or groups, not counting `always_select`; a sequence of such numbers to
            cross-validate; or a rule: `"auto"`, `"cv"`, `"aic"`, `"bic"` or `"ebic"`. The last two take the
            number of events as the sample size.
        max_sparsity: If given, a rule in `sparsity` tries every size up to this one.
        cv: A number of folds, stratified by event and shuffled the same way on every run; a scikit-learn
            splitter, which is given the events as `y`; or a list of splits.
        scoring: A function `(estimator, X, y)` to cross-validate by, higher being better. If `fit` is given
            `sample_weight`, the function must accept it too. None uses the increase in the total loss when the held-out
            rows join the training rows.
        alpha: The ridge weight, or a sequence of them to cross-validate. `"auto"` is cross-validated whenever the
            size is, and is otherwise 0.
        positive: Whether the coefficients must not be negative.
        bounds: `(lower, upper)` for the coefficients, in the units of `X`. Each side is None, a number, a number for
            each feature, or a dict by column. A dict of such pairs by column also works. Only the bounds of a
            feature in `always_select` may exclude 0.
        groups: An integer or a string for each feature, or a function of a column's name that returns one.
            Features with the same label enter and leave together.
        always_select: Indices or names of columns that are always in the model.
        effort: Scales the search, as in `Options`, and the number of steps for each size in cross-validation.
        exact: Whether `certify` proves the final model to be the best. A number is the time limit in seconds, and
            True allows 60.
        verbose: Whether to show progress.

    Attributes:
        coef_: The log hazard ratios, in the units of `X`.
        intercept_: Zero, since the baseline hazard takes its place.
        unique_times_: The distinct times seen, in ascending order. With strata, a dict of them by stratum.
        log_cumulative_hazard_: The logarithm of the cumulative hazard at those times, for a risk of zero. With
            strata, a dict of them by stratum.
        sparsity_: The size chosen.
        alpha_: The ridge weight chosen.
        support_: The mask of the features chosen.
        selection_frequency_: The share of folds that chose each feature, at that size and ridge weight. None
            without cross-validation.
        path_: `sizes`, and for each its `coefficients`, `intercepts` and `scores` (lower is better) at `alpha_`.
            `fold_scores` is (folds, sizes), or None without cross-validation.
        gap_: With `exact`, the relative gap of the proof at the size chosen. Otherwise None.
        runners_up_: With `exact`, the `supports` (masks) and `scores` of the next nine models. Otherwise None.
        n_iter_: The iterations of the last solve.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((40, 8))
        >>> time = rng.exponential(np.exp(-2 * X[:, 3]))
        >>> SparseCox(1).fit(X, np.c_[time.clip(max=3), time < 3]).get_support(indices=True).tolist()
        [3]
    """

    unique_times_: Any
    log_cumulative_hazard_: Any

    def __init__(
        self,
        sparsity: Any = "auto",
        *,
        max_sparsity: int | None = None,
        cv: Any = 5,
        scoring: Any = None,
        alpha: Any = "auto",
        positive: bool = False,
        bounds: Any = None,
        groups: Any = None,
        always_select: Any = None,
        effort: float = 1.0,
        exact: bool | float = False,
        verbose: bool = False,
    ) -> None:
        self.sparsity = sparsity
        self.max_sparsity = max_sparsity
        self.cv = cv
        self.scoring = scoring
        self.alpha = alpha
        self.positive = positive
        self.bounds = bounds
        self.groups = groups
        self.always_select = always_select
        self.effort = effort
        self.exact = exact
        self.verbose = verbose

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, offset: Any = None, strata: Any = None
    ) -> Self:
        """Chooses the features and fits them.

        Args:
            X: An array, a DataFrame of numbers or a SciPy sparse matrix.
            y: The columns (time, event) or (start, stop, event), where an event is 1 and censoring is 0. A row is at
                risk after its start, up to and including its stop. A structured array with a boolean event, as in
                scikit-survival, also works.
            sample_weight: The weight of each row. Tied events share their mean weight.
            groups: A label for each row. Cross-validation keeps rows of the same label together, so pass the subject
                if one has several rows.
            offset: Added to the risk.
            strata: A label for each row. Each stratum has a baseline hazard of its own.
        """
        check_shared_parameters(self)
        outcomes = read_outcomes(y, strata)
        matrix, _ = read_data(self, X, outcomes.stop)
        weights, shift = _weights_and_offset(outcomes, sample_weight, offset)
        given = Given(
            X=X,
            y=np.asarray(y),
            sample_weight=None if sample_weight is None else weights,
            groups=groups,
            offset=None if offset is None else shift,
            strata=None if strata is None else np.asarray(strata),
        )
        self._fit(matrix, Cox.of(outcomes, shift, matrix.dtype), weights, given)
        self._fit_baseline(given, np.ones(len(weights)))
        return self

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The linear predictor, or risk: the logarithm of the ratio of the hazard to the baseline hazard."""
        return self._linear_predictor(X, offset)

    def predict_survival_function(self, X: Any, times: Any, *, offset: Any = None, strata: Any = None) -> np.ndarray:
        """The probability of surviving beyond each of `times`: (rows, times). It is constant after the last event.

        A model that was fitted with `strata` needs the stratum of each row.
        """
        risk, times = self.predict(X, offset=offset), np.atleast_1d(np.asarray(times, float))
        if times.ndim != 1 or np.isnan(times).any():
            raise ValueError("times must be a number or a sequence of numbers, none of them NaN.")
        baselines, stratum = self._baselines(self._strata(strata), len(risk))
        logs = np.array([np.r_[-np.inf, steps][np.searchsorted(known, times, "right")] for known, steps in baselines])
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(risk[:, None] + logs[stratum]))

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, strata: Any = None) -> float:
        """Harrell's concordance of `predict`: 1 is a perfect order, and 0.5 is chance.

        Each event is compared with the rows at risk at its time. With `strata`, only rows of its stratum count.
        """
        risk, outcomes = self.predict(X, offset=offset), read_outcomes(y, self._strata(strata))
        check_consistent_length(risk, outcomes.stop)
        return outcomes.concordance(risk, read_weights(sample_weight, len(risk)))

    def summary(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, strata: Any = None, level: float = 0.95
    ) -> "pd.DataFrame":
        """Refits the chosen features on these rows, with no ridge and no bounds, and gives Wald's intervals.

        The intervals are valid only on rows that were not used to choose the features, so this warns if it recognises
        the rows of `fit`.

        Args:
            X: As in `fit`. The same goes for `y`, `sample_weight` and `offset`.
            strata: As in `fit`. A model that was fitted with strata needs them, though the labels may be new.
            level: The coverage of the intervals.

        Returns:
            A row for each chosen feature. The columns are `coef`, `std_err`, `z`, `p`, the interval `low` to `high`,
                and the hazard `ratio`, which is `exp(coef)`.
        """
        check_is_fitted(self, "coef_")
        self._require_strata(strata)
        outcomes = read_outcomes(y, strata)
        matrix, _ = read_data(self, X, outcomes.stop, reset=False)
        weights, shift = _weights_and_offset(outcomes, sample_weight, offset)
        families = [Cox.of(outcomes, shift, float).padded(len(weights))]
        return summary_table(
            self, matrix, y, weights, families=families, intercepts=[], outputs=None, level=level, has_ratio=True
        )

    @property
    def _is_stratified(self) -> bool:
        return isinstance(self.unique_times_, dict)

    def _strata(self, strata: Any) -> Any:
        return self._scored.strata if strata is None and self._scored else strata

    def _require_strata(self, strata: Any) -> None:
        if self._is_stratified and strata is None:
            raise ValueError("The model was fitted with strata, so pass strata, with a label for each row.")

    def _baselines(self, strata: Any, rows: int) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
        """The (times, log cumulative hazards) of each distinct label in `strata`, and each row's index in that list."""
        self._require_strata(strata)
        if strata is None:
            return [(self.unique_times_, self.log_cumulative_hazard_)], np.zeros(rows, int)
        labels, stratum = read_strata(strata, rows)
        if unknown := [label for label in labels if not self._is_stratified or label not in self.unique_times_]:
            raise ValueError(f"The strata {unknown[:10]} have no baseline hazard, since fit did not see them.")
        return [(self.unique_times_[label], self.log_cumulative_hazard_[label]) for label in labels], stratum

    def _fit_baseline(self, given: Given, train: np.ndarray) -> None:
        outcomes, offset = read_outcomes(given.y, given.strata), read_offset(given.offset, train.shape)
        weights = train if given.sample_weight is None else train * given.sample_weight
        risk = self._linear_predictor(given.X, offset).astype(float)
        steps = Cox.of(outcomes, offset, float).log_hazards(risk, weights)
        order, times, logs = np.lexsort([outcomes.stop, outcomes.stratum]), [], []
        for rows in np.split(order, np.cumsum(np.bincount(outcomes.stratum))[:-1]):
            distinct, counts = np.unique(outcomes.stop[rows], return_counts=True)
            times.append(distinct)
            logs.append(np.logaddexp.accumulate(steps[rows])[np.cumsum(counts) - 1])
        if given.strata is None:
            self.unique_times_, self.log_cumulative_hazard_ = times[0], logs[0]
        else:
            labels, _ = read_strata(given.strata, len(train))
            self.unique_times_, self.log_cumulative_hazard_ = dict(zip(labels, times)), dict(zip(labels, logs))

    _prepare_for_scoring = _fit_baseline

    def _as_numbers(self, y: np.ndarray) -> np.ndarray:
        return read_outcomes(y).stop

    def _shaped(self, coefficients: np.ndarray, intercepts: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return coefficients[:, 0], intercepts[:, 0]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def _weights_and_offset(outcomes: Outcomes, sample_weight: Any, offset: Any) -> tuple[np.ndarray, np.ndarray]:
    weights = read_weights(sample_weight, len(outcomes.event))
    if not weights @ outcomes.event:
        raise ValueError("y has no event with a weight above zero. Its last column is 1 for an event.")
    return weights, read_offset(offset, weights.shape)
