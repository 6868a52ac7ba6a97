"""Cox's proportional hazards, with Efron's treatment of tied times."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .family import Family, pytree

_BLOCK = 8


@pytree
class Cox(Family):
    """`y` has two columns: the rank of the time, 0 for the latest, and 1 for an event.

    Tied events share their mean weight, as in R's `coxph`.
    """

    weakest_ridge: ClassVar[float] = 0.05

    @classmethod
    def of(cls, time: np.ndarray, event: np.ndarray, offset: np.ndarray, dtype: Any) -> Self:
        ranks = np.unique(-time, return_inverse=True)[1]
        return cls(np.c_[ranks, event].astype(np.int32), (offset - np.median(offset)).astype(dtype))

    @property
    def outputs(self) -> int:
        return 1

    @property
    def strata(self) -> np.ndarray:
        return self.y[:, 1]

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        """For each row: its weight, that of its event, that of its term, and the share of its tie already gone."""
        ranks, shares = self.y[:, 0], weights / weights.sum()
        of_event = shares * self.y[:, 1]
        events = np.flatnonzero(of_event)
        events = events[np.argsort(ranks[events], kind="stable")]
        ties = ranks[events]
        tied = np.bincount(ties)[ties]
        of_term, gone = np.zeros((2, len(shares)))
        of_term[events] = np.bincount(ties, shares[events])[ties] / tied
        gone[events] = (np.arange(len(ties)) - np.searchsorted(ties, ties)) / tied
        return np.c_[shares, of_event, of_term, gone]

    def loss(self, prediction: Array, intercept: Array | float, weights: Array) -> Array:
        (shares, of_event, of_term, gone), ranks = weights.T, self.y[:, 0]
        risk = self.predictor(prediction, shares)
        # Each risk set is summed relative to its own highest risk, so that no hazard overflows or vanishes.
        known = lax.stop_gradient(jnp.where(shares > 0, risk, risk.min()))
        peaks = lax.cummax(jnp.maximum(jax.ops.segment_max(known, ranks, len(ranks)), known.min()))
        risk = jnp.where(shares > 0, risk - peaks[ranks], 0)
        by_time = jax.ops.segment_sum(weights[:, :2] * jnp.exp(risk)[:, None], ranks, len(ranks))
        at_risk = _rescaled_cumsum(by_time[:, 0], peaks)[ranks] - gone * by_time[ranks, 1]
        return jnp.sum(of_term * jnp.log(jnp.where(of_term > 0, at_risk, 1)) - of_event * risk)

    def start(self, weights: np.ndarray) -> np.ndarray:
        return np.zeros(0)

    def curvature(self, weights: np.ndarray) -> float:
        return self.informative_share(weights)

    def informative_share(self, weights: np.ndarray) -> float:
        return float(np.average(self.y[:, 1], weights=weights))

    def held_out(self, losses: Callable[[np.ndarray], np.ndarray], train: np.ndarray, test: np.ndarray) -> np.ndarray:
        """What the fold adds to the loss of the training rows. Its own risk sets may be too small to tell anything."""

        def total(weights: np.ndarray) -> np.ndarray:
            # `losses` divides the weights by their sum, which also shifts each logarithm.
            return weights.sum() * losses(weights).astype(float) + (weights @ self.y[:, 1]) * np.log(weights.sum())

        return (total(train + test) - total(train)) / test.sum()

    def log_cumulative_hazard(self, risk: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """At a risk of zero, for each distinct time in ascending order."""
        (shares, of_event, of_term, gone), ranks = self.weigh(weights).T, self.y[:, 0]
        terms, times = of_term > 0, ranks.max() + 1
        with np.errstate(divide="ignore"):  # a weight of zero has the logarithm -inf
            at_risk = np.logaddexp.accumulate(_log_sums(np.log(shares) + risk, ranks, times))[ranks[terms]]
            tied = _log_sums(np.log(of_event) + risk, ranks, times)[ranks[terms]]
        at_risk += np.log1p(-gone[terms] * np.exp(tied - at_risk))
        return np.logaddexp.accumulate(_log_sums(np.log(of_term[terms]) - at_risk, ranks[terms], times)[::-1])


def _log_sums(logs: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    sums = np.full(count, -np.inf)
    np.logaddexp.at(sums, labels, logs)
    return sums


def _rescaled_cumsum(terms: Array, peaks: Array) -> Array:
    """The sum of `terms[j] * exp(peaks[j] - peaks[t])` over j up to t, for `peaks` that never fall.

    It sums within blocks, and then across them. The derivatives of `lax.cumlogsumexp` take far longer to compile.
    """
    count = len(terms)
    width = count if count <= _BLOCK**2 else _BLOCK
    terms, peaks = (jnp.pad(a, (0, -count % width), "edge").reshape(-1, width) for a in (terms, peaks))
    decay = jnp.tril(jnp.exp(jnp.minimum(peaks[:, None, :] - peaks[:, :, None], 0)))
    sums = jnp.einsum("btj,bj->bt", decay, terms)
    if len(sums) > 1:
        carried = _rescaled_cumsum(sums[:-1, -1], peaks[:-1, -1])
        sums += jnp.pad(carried[:, None] * jnp.exp(peaks[:-1, -1:] - peaks[1:]), ((1, 0), (0, 0)))
    return sums.ravel()[:count]


def concordance(time: np.ndarray, event: np.ndarray, risk: np.ndarray, weights: np.ndarray) -> float:
    """Harrell's C: the share of comparable pairs in which the earlier event has the higher risk. Ties count half."""
    # A row censored at the time of an event outlived it.
    order = 2 * np.unique(time, return_inverse=True)[1] + ~event
    levels = np.unique(risk, return_inverse=True)[1]
    span, agreeing, comparable = levels.max() + 1, 0.0, 0.0
    # Each pair is counted at the highest bit in which its places in the order differ.
    for bit in range(int(order.max()).bit_length()):
        block, is_later = (order >> (bit + 1)) * span, ((order >> bit) & 1) == 1
        keys, earlier = block + levels, event & ~is_later
        later = np.flatnonzero(is_later)[np.argsort(keys[is_later])]
        running = np.r_[0, np.cumsum(weights[later])]
        first, lower, not_higher, last = (
            weights[earlier] @ running[np.searchsorted(keys[later], edge[earlier])]
            for edge in (block, keys, keys + 1, block + span)
        )
        agreeing += (lower + not_higher) / 2 - first
        comparable += last - first
    if comparable <= 0:
        raise ValueError("The concordance needs an event that another row outlives, but y has none.")
    return float(agreeing / comparable)
