"""Chooses one model for a sample: at a fixed size, by an information criterion, or by cross-validation."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.status import Status
from ._collinear import least_norm
from ._compress import Sample
from ._constraints import Constraints
from ._criteria import Criterion, Evidence
from ._criterion_path import path_past_minimum
from ._design import Design
from ._exact import Proved, Prover
from ._families.family import Family
from ._fitter import Fits, Fitter, Setting
from ._parameters import CRITERIA, VALIDATED_RULES, is_among, is_count, is_flag, is_grid
from ._size_rules import Curve, first_best, least_score
from ._validated_choice import Chooser
from ._validation import CrossValidation, default_ridges, default_sizes

_PILOT_EFFORT = 0.1
_EXACT_SECONDS = 60.0


class Selection(NamedTuple):
    alpha: float
    sizes: list[int]
    fits: Fits
    scores: np.ndarray
    chosen: int
    final: Fits  # the chosen fit, after its last refit
    curve: Curve | None
    proved: Proved | None


def is_validated(model: Any) -> bool:
    return is_among(model.sparsity, VALIDATED_RULES) or is_grid(model.sparsity) or is_grid(model.alpha)


class Selector:
    """Sets up the problem, and chooses a model.

    Args:
        model: The estimator, for its parameters.
        rows: The number of observations: the sum of the sample weights, but at least `distinct`.
        distinct: The number of different rows, which bounds the size of a sensible model.
    """

    def __init__(self, model: Any, sample: Sample, constraints: Constraints, *, rows: float, distinct: int) -> None:
        self.model, self.sample, self.rows, self.distinct = model, sample, rows, distinct
        self.candidates = constraints.candidates
        self.sizes = self._sizes()
        X, family, weights, _ = sample
        # Cox's model has no intercept, but a shift of the columns does not change it, so it is centred too.
        centred = bool(getattr(model, "fit_intercept", True))
        design = Design(X, weights, centred=centred, ignored=family.absorbed_columns(X, weights))
        start = family.start(weights) if centred else np.zeros(0)
        alpha = family.default_ridge / rows if isinstance(model.alpha, str) else float(np.min(model.alpha))
        self.setting = Setting(weights, design.scales(weights[None])[0], alpha)
        if (constant := np.flatnonzero(constraints.excludes_zero & (self.setting.scale == 0))).size:
            raise ValueError(f"The columns {constant.tolist()} of X are constant, so their bounds must include 0.")
        self.fitter = Fitter(design, family, constraints, start, self.setting.scale, float(model.effort))
        self.fitter = replace(self.fitter, family=family.calibrated(self._pilot, weights))
        self.epsilon = float(np.finfo(design.dtype).eps)

    def select(self, scorer: Callable[[Fitter, int, Fits], np.ndarray] | None) -> Selection:
        if self.sample.folds is None:
            return self._by_criterion() if is_among(self.model.sparsity, CRITERIA) else self._by_search()
        score = None if scorer is None else partial(scorer, self.fitter)
        return self._by_validation(
            CrossValidation(self.fitter, self.sample.weights, self.sample.folds, score, self.model.verbose)
        )

    def _finished(self, setting: Setting, fit: Fits, room: int) -> Fits:
        fitter = self.fitter
        for family in self.fitter.family.continuation():
            fitter = replace(fitter, family=family)
            fit = fitter.refit(setting, fit, room)
        return least_norm(fitter, setting, fit, room=room)

    def _sizes(self) -> list[int]:
        sparsity, limit = self.model.sparsity, self.model.max_sparsity
        if not isinstance(sparsity, str):
            return sorted({min(int(size), self.candidates) for size in np.atleast_1d(sparsity)})
        if limit is None:
            return default_sizes(self.candidates, self.distinct)
        return list(range(min(self.candidates, limit) + 1))

    @property
    def _has_open_range(self) -> bool:
        """Whether `sizes` is only where a rule begins."""
        return isinstance(self.model.sparsity, str) and self.model.max_sparsity is None

    def _pilot(self, family: Family) -> np.ndarray:
        # A pilot that overfits would make the residuals look small.
        size = self.sizes[-1] if len(self.sizes) == 1 else min(self.sizes[-1], max(1, self.distinct // 10))
        quick = replace(self.fitter, family=family, effort=_PILOT_EFFORT * self.fitter.effort)
        fit = quick.search(self.setting, [size])
        return (quick.predictions(fit)[0] + fit.intercepts[0]).reshape(family.y.shape)

    def _by_search(self) -> Selection:
        fits, proved = self._exact(self.setting, self._search(self.setting, self.sizes), self.sizes[0])
        final = self._finished(self.setting, fits, room=self.sizes[-1])
        scores = self.fitter.losses(final, self.sample.weights).astype(float)
        return Selection(self.setting.alpha, self.sizes, fits, scores, 0, final, None, proved)

    def _by_criterion(self) -> Selection:
        criterion = Criterion(rule=self.model.sparsity, fitter=self.fitter, weights=self.sample.weights, rows=self.rows)
        search, sizes, proved = partial(self._search, self.setting), self.sizes, None
        if self._has_open_range:
            sizes, fits = path_past_minimum(criterion, search, every_size=bool(self.model.exact))
        else:
            fits = search(sizes)
        if self._proves(fits):
            fits, proved = self._prover(self.setting).by_criterion(criterion, sizes, fits)
        scores = criterion.of_fits(fits, sizes)
        chosen = first_best(scores, self.epsilon)
        final = self._finished(self.setting, fits.at([chosen]), room=sizes[-1])
        return Selection(self.setting.alpha, sizes, fits, scores, chosen, final, None, proved and proved(chosen))

    def _search(self, setting: Setting, sizes: list[int]) -> Fits:
        turns: Iterable[int] = range(1)
        if self.model.verbose:
            from tqdm.auto import tqdm  # which warns in a notebook without widgets

            turns = tqdm(turns, desc="search")
        (fits,) = (self.fitter.search(setting, sizes) for _ in turns)
        return least_norm(self.fitter, setting, fits, room=sizes[-1]) if len(sizes) > 1 else fits

    def _prover(self, setting: Setting) -> Prover:
        seconds = _EXACT_SECONDS if is_flag(self.model.exact) else float(self.model.exact)
        return Prover(self.fitter, setting, seconds=seconds, verbose=bool(self.model.verbose))

    def _exact(self, setting: Setting, fit: Fits, size: int) -> tuple[Fits, Proved | None]:
        """With `exact`, the best model of this size and its proof. Otherwise `fit` and None."""
        if not self._proves(fit):
            return fit, None
        best, proved = self._prover(setting).of_size(size, fit)
        return self.fitter.refit(setting, best, room=size), proved

    def _proves(self, fits: Fits) -> bool:
        return bool(self.model.exact) and (fits.status != Status.NONFINITE).all()

    def _by_validation(self, validation: CrossValidation) -> Selection:
        model = self.model
        if isinstance(model.alpha, str):
            alphas = default_ridges(
                self.fitter.family, self.sample.weights, rows=self.rows, features=self.fitter.design.features
            )
        else:
            alphas = sorted(set(map(float, np.atleast_1d(model.alpha))))
        if is_count(model.sparsity):
            curve, chosen = least_score(validation.curves(alphas, self.sizes), self.epsilon)
            setting = self.setting._replace(alpha=curve.alpha)
            fits = final = self._search(setting, self.sizes)
        else:
            curve, chosen = Chooser(
                validation=validation,
                evidence=Evidence(fitter=self.fitter, weights=self.sample.weights, rows=self.rows),
                distinct=self.distinct,
                averages=is_among(model.sparsity, ("auto",)),
                is_open=self._has_open_range,
            ).choose(alphas, self.sizes)
            # A stronger search than the folds had would give a model that was not validated.
            setting, fits = self.setting._replace(alpha=curve.alpha), curve.fits
            final = self.fitter.polish(setting, fits.at([chosen]), room=curve.sizes[-1])
        final, proved = self._exact(setting, final, curve.sizes[chosen])
        final = self._finished(setting, final, room=curve.sizes[-1])
        return Selection(curve.alpha, curve.sizes, fits, curve.scores, chosen, final, curve, proved)
