"""What the supervised estimators share: `fit`, `summary`, the fitted attributes, and feature selection."""

import inspect
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Bunch, check_consistent_length
from sklearn.utils.validation import check_is_fitted

from .._core.status import Status
from ._compress import Sample, compressed
from ._constraints import Constraints, group_labels, read_constraints
from ._families.family import Family
from ._fingerprint import fingerprint, overlaps, row_hashes
from ._fitter import Fitter
from ._folds import Folds, is_number_of_folds, split
from ._matrix_facts import distinct_rows, float_type, in_enough_precision
from ._parameters import CRITERIA, Parameters, check_shared_parameters, is_among
from ._pickles import VersionedEstimator
from ._rows import Rows, weights_aside
from ._scoring import FoldScorer
from ._selection import Selection, Selector, is_validated
from ._separation import separating_features
from ._summary import Terms, estimated, table
from ._tables import (
    Factors,
    as_table,
    check_alignment,
    coefficient_names,
    column_names,
    owners,
    read_features,
    read_labels,
    read_offset,
    read_weights,
)


class SparseModel(Parameters, SelectorMixin, VersionedEstimator):
    """`SparseRegressor`, `SparseClassifier` and `SparseCox` share the following parameters and attributes.

    Each minimises a weighted mean loss plus `alpha / 2 * |w|^2` on standardised columns, and is also a feature
    selector, with `get_support`, `transform` and `get_feature_names_out`. A column of text or categories is a factor:
    it has a coefficient for each level but the first, and counts as one.

    Args:
        sparsity: The number of columns or groups, not counting `always_select`; a sequence of such numbers to
            cross-validate; or a rule: `"auto"`, `"cv"`, `"aic"`, `"bic"` or `"ebic"`.
        max_sparsity: If given, a rule in `sparsity` tries every size up to this one.
        cv: A number of folds, shuffled the same way on every run and stratified by class or event; a scikit-learn
            splitter; or a list of splits.
        scoring: A scikit-learn scorer, its name, or a function `(estimator, X, y)` to cross-validate by, higher being
            better. None uses the loss.
        alpha: The ridge weight, or a sequence of them to cross-validate. `"auto"` is cross-validated whenever the
            size is. Otherwise it is 0, or for a classifier 1 over the number of rows.
        positive: Whether the coefficients must not be negative.
        bounds: `(lower, upper)` for the coefficients, in the units of `X`. Each side is None, a number, a number for
            each column, or a dict by column. A dict of such pairs by column also works. Only the bounds of a
            column in `always_select` may exclude 0.
        groups: An integer or a string for each column, a dict or a Series of them by column, or a function of a
            column's name that returns one. Columns with the same label enter and leave together.
        always_select: Indices or names of columns that are always in the model.
        holdout: A share of the rows that `fit` sets aside for `summary()`. Groups of rows stay whole, and classes or
            events in proportion.
        weight_type: `"frequency"` if a weight counts as that many rows, or `"sampling"` if only the ratios of weights
            matter. A criterion and `summary` need it for weights other than 1.
        effort: Scales the search, as in `Options`, and the number of steps for each size in cross-validation.
        exact: Whether `certify` proves the final model to be the best. A number is the time limit in seconds, and
            True allows 60.
        verbose: Whether to show progress.

    Attributes:
        coef_names_: A name for each coefficient, such as `dose` or `clinic[west]`.
        sparsity_: The size chosen.
        alpha_: The ridge weight chosen.
        support_: The mask of the columns chosen.
        selection_frequency_: The share of folds that chose each column, at that size and ridge weight. None
            without cross-validation.
        path_: `sizes`, and for each its `coefficients`, `intercepts` and `scores` (lower is better) at `alpha_`.
            `fold_scores` is (folds, sizes), or None without cross-validation.
        gap_: With `exact`, the relative gap of the proof at the size chosen. Otherwise None.
        runners_up_: With `exact`, the `supports` (masks) and `scores` of the next nine models. Otherwise None.
        n_iter_: The iterations of the last solve.
    """

    n_features_in_: int
    coef_: np.ndarray
    intercept_: Any
    gap_: float | None
    runners_up_: Bunch | None
    _factors: Factors
    _fingerprint: Bunch | None
    _aside: Bunch | str | None  # the estimates from the rows set aside, or why those rows give none

    # Metadata routing passes `groups` by default, as it does to scikit-learn's group splitters.
    __metadata_request__fit = {"groups": True}  # noqa: RUF012

    # A scorer cannot pass an offset or strata, so it gets a copy of the model that holds the held-out rows.
    _scored: Rows | None = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls.__doc__ = "\n\n".join(inspect.cleandoc(kind.__doc__ or "") for kind in (cls, SparseModel))

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, offset: Any = None) -> Self:
        """Chooses the columns and fits them.

        Args:
            X: An array, a SciPy sparse matrix, or a table of pandas, polars or Arrow.
            y: The target of each row.
            sample_weight: The weight of each row. See `weight_type`.
            groups: A label for each row. Rows with the same label stay together in cross-validation and `holdout`,
                and are a cluster in `summary`.
            offset: Added to the linear predictor, such as the logarithm of an exposure. A multinomial model needs a
                column for each class. The methods that predict then need an offset too, which may be 0.
        """
        return self._fit(X, y, sample_weight=sample_weight, groups=groups, offset=offset)

    def summary(
        self,
        X: Any = None,
        y: Any = None,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        offset: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Refits the chosen columns, with no ridge, bounds or class weights, and gives Wald's intervals.

        Intervals are valid only on rows that did not choose the columns, so it raises if it recognises those.

        Args:
            X: Fresh rows, as in `fit`. The same goes for `y`, `sample_weight` and `offset`. With no data, the table is
                that of the rows that `holdout` set aside.
            groups: A label for each row. The errors are then robust to these clusters. A model that was fitted with
                `groups` needs them.
            level: The coverage of the intervals.

        Returns:
            A row for each intercept and each chosen coefficient, repeated for each output, or for each class of a
                multinomial model but the first. The columns are `coef`, `std_err`, `z`, `p`, `p_joint` for the whole
                factor or group, and the interval `low` to `high`. With a log or logit link, `ratio`, `ratio_low` and
                `ratio_high` are their exponentials.
        """
        return self._summary(X, y, level, sample_weight=sample_weight, groups=groups, offset=offset)

    def transform(self, X: Any) -> Any:
        """The chosen columns of `X`. If the model has factors they are a table, and otherwise an array."""
        check_is_fitted(self, "support_")
        if (given := as_table(X)) is None:
            return super().transform(X)
        matrix, _ = read_features(self, X, self._factors, reset=False)
        output = getattr(self, "_sklearn_output_config", {}).get("transform", get_config()["transform_output"])
        if self._factors or output == str(given.implementation):
            return given[:, np.flatnonzero(self.support_).tolist()].to_native()
        return matrix[:, self.support_]

    # What each estimator provides

    def _check_parameters(self) -> None:
        check_shared_parameters(self)

    def _read_target(self, y: Any, *, reset: bool) -> np.ndarray:
        raise NotImplementedError

    def _read_offset(self, offset: Any, y: np.ndarray) -> np.ndarray:
        return read_offset(offset, (len(y),))

    def _family(self, rows: Rows) -> Family:
        raise NotImplementedError

    def _loss_weights(self, rows: Rows) -> np.ndarray:
        return rows.weights

    def _terms(self, rows: Rows) -> Terms:
        raise NotImplementedError

    def _shaped(self, coefficients: np.ndarray, intercepts: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Reshapes (sizes, outputs, features) and (sizes, intercepts) into stacks of `coef_` and `intercept_`."""
        return coefficients[:, 0], intercepts[:, 0]

    def _complete(self, rows: Rows) -> None:
        """Sets any attributes besides the coefficients that a model of these rows needs in order to predict."""

    def _prepare_for_scorers(self) -> None:
        """Adapts a copy of the model to the conventions of scikit-learn's scorers."""

    def _as_numbers(self, y: np.ndarray) -> np.ndarray:
        return y

    # Fitting

    def _read(
        self, X: Any, y: Any, *, reset: bool, sample_weight: Any, groups: Any, offset: Any, strata: Any = None
    ) -> Rows:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        check_alignment(X, y=y, sample_weight=sample_weight, groups=groups, offset=offset, strata=strata)
        matrix, self._factors = read_features(
            self, X, None if reset else self._factors, reset=reset, keeps_integers=True
        )
        y = self._read_target(y, reset=reset)
        check_consistent_length(matrix, y)
        weights = read_weights(sample_weight, len(y))
        return Rows(
            table=X,
            X=matrix,
            y=y,
            weights=weights / weights[weights > 0].mean() if self.weight_type == "sampling" else weights,
            groups=None if groups is None else read_labels(groups, "groups", len(y)),
            offset=None if offset is None else self._read_offset(offset, y),
            strata=None if strata is None else read_labels(strata, "strata", len(y)),
        )

    def _fit(self, X: Any, y: Any, **others: Any) -> Self:
        self._check_parameters()
        given = self._read(X, y, reset=True, **others)
        if self.holdout is not None or is_among(self.sparsity, CRITERIA):
            self._require_weight_type(given, "holdout" if self.holdout else f"sparsity={self.sparsity!r}")
        self.coef_names_ = coefficient_names(column_names(self), self._factors)
        names = range(self.n_features_in_) if (known := as_table(X)) is None else known.columns
        constraints = read_constraints(self, list(names), self._owners)
        self._group_labels, self._has_clusters = constraints.labels, given.groups is not None
        self._has_offset = given.offset is not None and bool(given.offset.any())

        rows, aside = given, np.zeros(len(given.y))
        if self.holdout is not None:
            labels, are_counts = self._family(given).fold_labels, self.weight_type == "frequency"
            aside = weights_aside(given, self.holdout, labels=labels, are_counts=are_counts)
            rows = given.weighted(given.weights - aside)
        rows = rows._replace(X=in_enough_precision(rows.X))
        family, weights = self._family(rows), self._loss_weights(rows)
        folds = self._folds(given, rows, given.weights > aside, family).usable(weights) if is_validated(self) else None
        self._select(rows, Sample(rows.X, family, weights, folds), constraints, dtype=float_type(given.X))
        self._fingerprint, self._aside = fingerprint(self._row_hashes(rows)), None
        if self.holdout is not None:
            try:
                self._aside = self._estimated(given.weighted(aside))
            except ValueError as error:  # the model is of use without its table
                self._aside = f"The rows that holdout set aside give no table. {error}"
        return self

    def _folds(self, given: Rows, rows: Rows, is_kept: np.ndarray, family: Family) -> Folds:
        if is_number_of_folds(self.cv):
            folds = split(self.cv, rows.X, rows.y, labels=family.fold_labels, groups=rows.groups)
            if self.scoring is None or family.fold_labels is None:
                return folds
            return folds.testing_every_class(family.fold_labels, rows.groups, rows.weights)
        # The user's splits refer to all the rows.
        labels = (family if self.holdout is None else self._family(given)).fold_labels
        folds = split(self.cv, given.X, given.y, labels=labels, groups=given.groups)
        return folds if self.holdout is None else folds.at(is_kept)

    def _select(self, rows: Rows, sample: Sample, constraints: Constraints, *, dtype: Any) -> None:
        scorer = None
        if sample.folds is not None and self.scoring is not None:
            scorer = FoldScorer(self, rows, sample.folds)
        distinct, total = distinct_rows(rows.X, rows.weights > 0), float(rows.weights.sum())
        kish = total**2 / float(rows.weights @ rows.weights)
        count = {None: max(total, distinct), "frequency": total, "sampling": kish}[self.weight_type]
        sample = compressed(sample)
        with jax.enable_x64(float_type(sample.X) == np.float64):
            selector = Selector(self, sample, constraints, rows=count, distinct=distinct)
            selection = selector.select(scorer)
            separating = separating_features(selector.fitter, selection.final, sample.weights, alpha=selection.alpha)
        self._check_outcome(selection, float_type(rows.X), separating=self.coef_names_[separating].tolist())
        self._record(selection, selector.fitter, rows, dtype)
        self._complete(rows)

    def _require_weight_type(self, rows: Rows, purpose: str) -> None:
        if self.weight_type is None and (rows.weights != 1).any():
            raise ValueError(
                f"{purpose} depends on what sample_weight means. Set weight_type='frequency' if a weight counts as "
                "that many rows, or weight_type='sampling' if only the ratios of the weights matter."
            )

    def _check_outcome(self, selection: Selection, dtype: Any, *, separating: Sequence[str]) -> None:
        status, warn = selection.final.status[0], partial(warnings.warn, category=ConvergenceWarning, stacklevel=5)
        if status == Status.NONFINITE:
            raise ValueError(
                "The loss is not finite at a prediction of zero. Check y against the loss, and X for huge values."
            )
        if selection.curve is not None and not np.isfinite(selection.scores).any():
            raise ValueError(
                "No model has a finite score on every fold. Check that scoring is defined on each fold of cv, "
                "and X for huge values."
            )
        if separating:
            warn(
                f"{type(self).__name__} did not converge, because of separation: {separating[:10]} separate the "
                "outcomes of some rows exactly, so their coefficients have no finite estimate. Raise alpha, or merge "
                "rare levels."
            )
        elif status != Status.CONVERGED:
            remedies = "Raise alpha, lower sparsity" + (", or pass X in float64" if dtype == np.float32 else "")
            warn(
                f"{type(self).__name__} did not converge with {selection.sizes[selection.chosen]} features and "
                f"alpha={selection.alpha:.3g}. The loss may have no minimum, or the columns may nearly repeat each "
                f"other. {remedies}."
            )
        if selection.proved and not selection.proved.is_complete:
            warn(
                f"{type(self).__name__} did not finish its proof, so a better model or runner-up may exist. The gap "
                f"at the size chosen is {selection.proved.gap:.2%}. Give exact more seconds, raise alpha, or lower "
                "sparsity or max_sparsity."
            )

    def _record(self, selection: Selection, fitter: Fitter, rows: Rows, dtype: Any) -> None:
        chosen, curve, proved = selection.chosen, selection.curve, selection.proved
        support = lambda fits, index: self._by_column(fitter.constraints.support(fits.nonzero(index)))
        coefficients, intercepts = fitter.in_user_units(selection.fits)
        (coefficients[chosen],), (intercepts[chosen],) = fitter.in_user_units(selection.final)
        coefficients, intercepts = self._shaped(coefficients.astype(dtype), intercepts.astype(dtype), rows.y)
        self.coef_, self.intercept_ = coefficients[chosen].copy(), intercepts[chosen].copy()
        self.sparsity_, self.alpha_ = selection.sizes[chosen], selection.alpha
        self.n_iter_ = max(1, int(selection.final.iterations[0]))
        self.support_ = support(selection.final, 0)
        self.selection_frequency_ = curve and np.mean([support(fits, chosen) for fits in curve.fold_fits], axis=0)
        self.gap_ = self.runners_up_ = None
        if proved is not None:
            self.gap_ = proved.gap
            self.runners_up_ = Bunch(supports=self._by_column(proved.supports), scores=proved.scores)
        self.path_ = Bunch(
            sizes=np.array(selection.sizes),
            coefficients=coefficients,
            intercepts=intercepts,
            scores=selection.scores,
            fold_scores=curve and curve.fold_scores,
        )

    @property
    def _owners(self) -> np.ndarray:
        return owners(self.n_features_in_, self._factors)

    def _by_column(self, masks: np.ndarray) -> np.ndarray:
        """Masks of features as masks of the table's columns."""
        by_column = np.zeros((*masks.shape[:-1], self.n_features_in_), bool)
        by_column[..., self._owners] = masks
        return by_column

    # Using the fitted model

    def _linear_predictor(self, X: Any, offset: Any, *, by_class: bool = False) -> np.ndarray:
        check_is_fitted(self, "coef_")
        check_alignment(X, offset=offset)
        scored = self._scored
        matrix = scored.X if scored and X is scored.table else read_features(self, X, self._factors, reset=False)[0]
        product, offset = matrix @ self.coef_.T, scored.offset if offset is None and scored else offset
        self._require_offset(offset)
        if offset is not None:
            product += read_offset(offset, product.shape, by_class=by_class)
        return product + self.intercept_

    def _require_offset(self, offset: Any) -> None:
        if self._has_offset and offset is None:
            raise ValueError(
                "The model was fitted with an offset, so pass offset, or offset=0 to leave it out. scikit-learn's "
                "scorers cannot pass one: use the model's own score, with set_score_request(offset=True)."
            )

    def _summary(self, X: Any, y: Any, level: float, **others: Any) -> pd.DataFrame:
        check_is_fitted(self, "coef_")
        if X is None:
            if self._aside is None or any(value is not None for value in (y, *others.values())):
                raise ValueError("summary needs fresh rows as X and y, or else a model with holdout and no data.")
            if isinstance(self._aside, str):
                raise ValueError(self._aside)
            return table(self._aside, level)
        rows = self._read(X, y, reset=False, **others)
        self._require_weight_type(rows, "summary")
        self._require_offset(rows.offset)
        if self._has_clusters and rows.groups is None:
            raise ValueError("The model was fitted with groups, so pass groups, with the cluster of each row.")
        self._refuse_rows_of_fit(rows)
        return table(self._estimated(rows), level)

    def _estimated(self, rows: Rows) -> Bunch:
        chosen, rows = (
            self.support_[self._owners],
            rows._replace(X=rows.X[:, self.support_[self._owners]].astype(float)),
        )
        return estimated(
            rows,
            self._terms(rows),
            names=self.coef_names_[chosen],
            labels=self._group_labels[chosen],
            factors=np.where(np.isin(self._owners, list(self._factors)), self._owners, -1)[chosen],
            are_counts=self.weight_type != "sampling",
        )

    def _refuse_rows_of_fit(self, rows: Rows) -> None:
        if not self.sparsity_ or (len(self.path_.sizes) == 1 and self.support_.all()):  # nothing was chosen
            return
        harm = "On those rows the effects are overstated, and the intervals and p-values are not valid."
        cure = "Fit with holdout=0.5 and call summary(), or pass rows that fit has not seen."
        if self._fingerprint is None:
            finding = "This model was saved without a record of the rows that chose its features."
            warnings.warn(f"{finding} {harm} {cure}", stacklevel=4)
        elif overlaps(self._fingerprint, self._row_hashes(rows)):
            raise ValueError(f"summary was given rows that chose the features. {harm} {cure}")

    def _row_hashes(self, rows: Rows) -> np.ndarray:
        return row_hashes(rows.X, self._as_numbers(rows.y), self.support_[self._owners])[rows.weights > 0]

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self, "support_")
        return self.support_

    # Pickles. A parameter that one lacks has its default, as an attribute of the class.

    def _upgrade_from_format_0(self) -> None:
        if hasattr(self, "path_"):
            # Only the chosen size's intercept was kept.
            intercepts = np.full((len(self.path_.sizes), *np.shape(self.intercept_)), np.nan, self.coef_.dtype)
            intercepts[self.path_.sizes == self.sparsity_] = self.intercept_
            self.path_ = Bunch(**self.path_, intercepts=intercepts, fold_scores=None)
            self.selection_frequency_ = None

    def _upgrade_from_format_1(self) -> None:
        if hasattr(self, "path_"):
            self.gap_ = self.runners_up_ = self._fingerprint = None

    def _upgrade_from_format_2(self) -> None:
        if hasattr(self, "path_"):
            self._factors, self._aside, self._has_clusters, self._has_offset = {}, None, False, False
            self.coef_names_ = coefficient_names(column_names(self), {})
            by_position = list(self.groups) if isinstance(self.groups, pd.Series) else self.groups
            try:
                self._group_labels = group_labels(by_position, list(self.coef_names_))
            except ValueError:  # groups was changed after the fit
                self._group_labels = np.arange(self.n_features_in_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
