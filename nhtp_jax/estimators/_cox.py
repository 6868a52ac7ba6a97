"""The sparse survival model."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import check_consistent_length

from ._base import SparseModel
from ._families.cox import Cox
from ._matrix_facts import float_type
from ._outcomes import read_outcomes
from ._rows import Rows
from ._summary import Terms
from ._tables import check_alignment, read_labels, read_numbers, read_weights


class SparseCox(SparseModel):
    """Cox's proportional hazards model on the best few columns, for censored times, with strata and start times.

    The loss is minus the mean log partial likelihood, with Efron's treatment of ties: tied events share their mean
    weight. `"bic"` and `"ebic"` take the number of events as the sample size. A splitter is given the events as `y`.

    Attributes:
        coef_: The log hazard ratios, in the units of `X`.
        intercept_: Zero, since the baseline hazard takes its place.
        unique_times_: The distinct times seen, in ascending order. With strata, a dict of them by stratum.
        log_cumulative_hazard_: The logarithm of the cumulative hazard at those times, for a risk of zero. With
            strata, a dict of them by stratum.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((40, 8))
        >>> time = rng.exponential(np.exp(-2 * X[:, 3]))
        >>> SparseCox(1).fit(X, np.c_[time.clip(max=3), time < 3]).get_support(indices=True).tolist()
        [3]
    """

    unique_times_: Any
    log_cumulative_hazard_: Any

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, offset: Any = None, strata: Any = None
    ) -> Self:
        """Chooses the columns and fits them.

        Args:
            X: An array, a SciPy sparse matrix, or a table of pandas, polars or Arrow.
            y: The columns (time, event) or (start, stop, event), where an event is 1 and censoring is 0. A row is at
                risk after its start, up to and including its stop. A structured array with a boolean event, as in
                scikit-survival, also works.
            sample_weight: As for the other estimators. So are `groups` and `offset`. If a subject has several rows,
                pass the subjects as `groups`.
            strata: A label for each row. Each stratum has a baseline hazard of its own.
        """
        return self._fit(X, y, sample_weight=sample_weight, groups=groups, offset=offset, strata=strata)

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The linear predictor, or risk: the logarithm of the ratio of the hazard to the baseline hazard."""
        return self._linear_predictor(X, offset)

    def predict_survival_function(self, X: Any, times: Any, *, offset: Any = None, strata: Any = None) -> np.ndarray:
        """The probability of surviving beyond each of `times`: (rows, times). It is constant after the last event.

        A model that was fitted with `strata` needs the stratum of each row.
        """
        risk, times = self.predict(X, offset=offset), np.atleast_1d(times)
        if times.dtype.kind != "f":  # which may be infinite
            times = read_numbers(times, "times")
        if times.ndim != 1 or np.isnan(times).any():
            raise ValueError("times must be a number or a sequence of numbers, none of them NaN.")
        baselines, stratum = self._baselines(self._strata(X, strata, len(risk)), len(risk))
        logs = np.array([np.r_[-np.inf, steps][np.searchsorted(known, times, "right")] for known, steps in baselines])
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(risk[:, None] + logs[stratum]))

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, strata: Any = None) -> float:
        """Harrell's concordance of `predict`: 1 is a perfect order, and 0.5 is chance.

        Each event is compared with the rows at risk at its time. With `strata`, only rows of its stratum count.
        """
        check_alignment(X, y=y, sample_weight=sample_weight)
        risk = self.predict(X, offset=offset)
        outcomes = read_outcomes(y, self._strata(X, strata, len(risk)))
        check_consistent_length(risk, outcomes.stop)
        return outcomes.concordance(risk, read_weights(sample_weight, len(risk)))

    def summary(
        self,
        X: Any = None,
        y: Any = None,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        offset: Any = None,
        strata: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """As for the other estimators, with hazard ratios.

        A model that was fitted with `strata` needs them for fresh rows, though the labels may be new.
        """
        return self._summary(X, y, level, sample_weight=sample_weight, groups=groups, offset=offset, strata=strata)

    def _read_target(self, y: Any, *, reset: bool) -> np.ndarray:
        is_structured = getattr(getattr(y, "dtype", None), "names", None)  # which scikit-survival's scorers need
        return y if is_structured else read_numbers(y, "y")

    def _family(self, rows: Rows) -> Cox:
        outcomes = read_outcomes(rows.y, rows.strata)
        if not rows.weights @ outcomes.event:
            raise ValueError("y has no event with a weight above zero. Its last column is 1 for an event.")
        return Cox.of(outcomes, self._read_offset(rows.offset, rows.y), float_type(rows.X))

    def _terms(self, rows: Rows) -> Terms:
        self._require_strata(rows.strata)
        return Terms([self._family(rows).padded(len(rows.y))], intercepts=[], has_ratio=True)

    @property
    def _is_stratified(self) -> bool:
        return isinstance(self.unique_times_, dict)

    def _strata(self, X: Any, strata: Any, rows: int) -> np.ndarray | None:
        if strata is None:
            return self._scored.strata if self._scored else None
        check_alignment(X, strata=strata)
        return read_labels(strata, "strata", rows)

    def _require_strata(self, strata: Any) -> None:
        if self._is_stratified and strata is None:
            raise ValueError("The model was fitted with strata, so pass strata, with a label for each row.")

    def _baselines(self, strata: Any, rows: int) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
        """The (times, log cumulative hazards) of each distinct label in `strata`, and each row's index in that list."""
        self._require_strata(strata)
        if strata is None:
            return [(self.unique_times_, self.log_cumulative_hazard_)], np.zeros(rows, int)
        distinct, stratum = np.unique(strata, return_inverse=True)
        labels = distinct.tolist()
        if unknown := [label for label in labels if not self._is_stratified or label not in self.unique_times_]:
            raise ValueError(f"The strata {unknown[:10]} have no baseline hazard, since fit did not see them.")
        return [(self.unique_times_[label], self.log_cumulative_hazard_[label]) for label in labels], stratum

    def _complete(self, rows: Rows) -> None:
        outcomes, offset = read_outcomes(rows.y, rows.strata), self._read_offset(rows.offset, rows.y)
        steps = Cox.of(outcomes, offset, float).log_hazards(rows.X @ self.coef_ + offset, rows.weights)
        order, times, logs = np.lexsort([outcomes.stop, outcomes.stratum]), [], []
        for members in np.split(order, np.cumsum(np.bincount(outcomes.stratum))[:-1]):
            distinct, counts = np.unique(outcomes.stop[members], return_counts=True)
            times.append(distinct)
            logs.append(np.logaddexp.accumulate(steps[members])[np.cumsum(counts) - 1])
        if rows.strata is None:
            self.unique_times_, self.log_cumulative_hazard_ = times[0], logs[0]
        else:
            labels = np.unique(rows.strata).tolist()
            self.unique_times_, self.log_cumulative_hazard_ = dict(zip(labels, times)), dict(zip(labels, logs))

    def _as_numbers(self, y: np.ndarray) -> np.ndarray:
        return read_outcomes(y).stop

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
