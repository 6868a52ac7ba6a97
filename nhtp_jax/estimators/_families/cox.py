"""Cox's proportional hazards, with Efron's treatment of tied times."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._design import rounded_up
from .._outcomes import Outcomes
from .family import Covariance, Family, pytree
from .risk_sets import RiskSets


@pytree
class Cox(Family):
    """`y` has three columns: the index of the event time (shared by ties), the event indicator, and the stratum.

    A censored row has the index of the last event time up to its stop. Tied events share their mean weight, as in R's
    `coxph`.
    """

    survivors: RiskSets  # the risk sets, without the rows that fail at that time

    weakest_ridge: ClassVar[float] = 0.05
    covariance: ClassVar[Covariance | None] = Covariance.LIKELIHOOD
    corrects_sandwich: ClassVar[bool] = False

    @classmethod
    def of(cls, outcomes: Outcomes, offset: np.ndarray, dtype: Any) -> Self:
        start, stop = outcomes.places()
        event_times = np.unique(stop[outcomes.event])
        first, last = np.searchsorted(event_times, start, "right"), np.searchsorted(event_times, stop, "right") - 1
        y = np.c_[last.clip(min=0), outcomes.event, outcomes.stratum].astype(np.int32)
        survivors = RiskSets.of(first, last - outcomes.event, at=last)
        return cls(y, (offset - np.median(offset)).astype(dtype), survivors)

    @property
    def outputs(self) -> int:
        return 1

    @property
    def fold_labels(self) -> np.ndarray:
        return self.y[:, 1]

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        """Five columns: each row's share of the weight, that share for events only, and three that describe ties.

        For the k-th of d tied events, counting from 0, those three are the mean share of the tied events, 1 - k / d,
        and whether d is 1. Efron's approximation leaves the fraction 1 - k / d of each tied event in the risk set.
        """
        ranks, shares = self.y[:, 0], weights / weights.sum()
        of_event = shares * self.y[:, 1]
        events = np.flatnonzero(of_event)
        events = events[np.argsort(ranks[events], kind="stable")]
        ties = ranks[events]
        tied = np.bincount(ties)[ties]
        of_term, remaining, is_untied = np.zeros((3, len(shares)))
        of_term[events] = np.bincount(ties, shares[events])[ties] / tied
        remaining[events] = 1 - (np.arange(len(ties)) - np.searchsorted(ties, ties)) / tied
        is_untied[events] = tied == 1
        return np.c_[shares, of_event, of_term, remaining, is_untied]

    def loss(self, prediction: Array, intercept: Array | float, weights: Array) -> Array:
        shares, of_event, of_term, *_ = weights.T
        risk = self.predictor(prediction, shares)
        # Only differences matter. Subtracting a typical risk keeps a common part from cancelling in the curvature.
        risk -= risk[jnp.argmin(jnp.where(shares > 0, jnp.abs(risk - shares @ risk), jnp.inf))]
        at_risk, origin = self._at_risk(risk, weights)
        return jnp.sum(of_term * jnp.log(at_risk) - of_event * (risk - origin))

    def _at_risk(self, risk: Array, weights: Array) -> tuple[Array, Array]:
        """For each event, Efron's sum of `share * exp(risk - origin)` over its risk set, and `origin`.

        The origin is the highest risk in the set, so that no hazard overflows or underflows. Other rows get a sum of 1.
        """
        (shares, of_event, _, remaining, is_untied), ties = weights.T, self.y[:, 0]
        is_event, fixed = of_event > 0, lax.stop_gradient(risk)
        logs = jnp.where(shares > 0, fixed, fixed.min())
        survivors, survivors_peak = self.survivors.sums(shares * jnp.exp(risk - fixed), logs)
        tied_peak = jax.ops.segment_max(jnp.where(is_event, fixed, -jnp.inf), ties, len(ties))[ties]
        # An untied event's origin moves with its risk. Otherwise, if it dominated its set, its curvature would be the
        # difference of two large terms.
        origin = jnp.maximum(survivors_peak, tied_peak) + is_untied * (risk - fixed)
        tied = jax.ops.segment_sum(of_event * jnp.exp(jnp.where(is_event, risk - origin, 0)), ties, len(ties))[ties]
        at_risk = survivors * jnp.exp(survivors_peak - origin) + remaining * tied
        return jnp.where(is_event, at_risk, 1), origin

    def row_gradients(self, derivatives: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The score residuals of Lin and Wei. Tied events share their terms of Efron's sum equally."""
        (shares, of_event, of_term, *_), ties = self.weigh(weights).T[..., None], self.y[:, 0]
        terms = np.zeros((ties.max() + 1, derivatives.shape[2]))
        np.add.at(terms, ties, (of_term > 0) * derivatives[:, 2])
        tied = np.bincount(ties, of_term[:, 0] > 0).clip(min=1)[ties, None]
        return shares * derivatives[:, 0] + of_event * (derivatives[:, 1] + terms[ties] / tied)

    def absorbed_columns(self, X: Any, weights: np.ndarray) -> np.ndarray:
        """The columns that are constant within each stratum. The baseline hazards absorb their effect."""
        rows = np.flatnonzero(weights)
        _, firsts, stratum = np.unique(self.y[rows, 2], return_index=True, return_inverse=True)
        if len(firsts) == 1:
            return super().absorbed_columns(X, weights)
        return np.ravel((X[rows] != X[rows[firsts[stratum]]]).sum(axis=0)) == 0

    def start(self, weights: np.ndarray) -> np.ndarray:
        return np.zeros(0)

    def curvature(self, weights: np.ndarray) -> float:
        return self.informative_share(weights)

    def informative_share(self, weights: np.ndarray) -> float:
        return float(np.average(self.y[:, 1], weights=weights))

    def held_out(self, losses: Callable[[np.ndarray], np.ndarray], train: np.ndarray, test: np.ndarray) -> np.ndarray:
        """The increase in the total loss when the test rows join the training rows, per unit of test weight.

        The risk sets of the test rows alone may be too small to be informative.
        """

        def total(weights: np.ndarray) -> np.ndarray:
            # `losses` divides the weights by their sum, which also shifts each logarithm.
            return weights.sum() * losses(weights).astype(float) + (weights @ self.y[:, 1]) * np.log(weights.sum())

        return (total(train + test) - total(train)) / test.sum()

    def log_hazards(self, risk: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The logarithm of each row's increment to the cumulative hazard at a risk of zero (the baseline)."""
        count, rows = len(risk), rounded_up(len(risk), least=256, steps=1)
        columns = np.pad(self.weigh(weights), ((0, rows - count), (0, 0)))
        risk = np.pad(np.where(weights > 0, risk, 0), (0, rows - count))
        with jax.enable_x64(True):
            at_risk, origin = jax.device_get(_compiled_at_risk(self.padded(rows), risk, columns))
        with np.errstate(divide="ignore"):  # a row without an event adds nothing
            return (np.log(columns[:, 2] / at_risk) - origin)[:count]

    def padded(self, rows: int) -> Self:
        return replace(super().padded(rows), survivors=self.survivors.padded(rows))


_compiled_at_risk = jax.jit(Cox._at_risk)
