"""Sums over the risk sets of a Cox model, with strata and start times, by additions alone.

The event times are numbered consecutively, stratum by stratum, so each row is at risk over one interval of numbers.
Adding rows as they enter and subtracting them as they leave would lose digits to cancellation, so the intervals go into
a centred interval tree instead. Each node holds the intervals that contain its pivot, in two sorted lists (chains):
one by descending right end, and one by ascending left end. The node's intervals that contain a given time are a prefix
of one of its chains. A risk set is therefore the union of at most one prefix from each level of the tree. Without start
times there is one level, and one chain for each stratum.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._design import rounded_up

_BLOCK = 8
_NONE = -1


class RiskSets(NamedTuple):
    rows: Any  # the rows of all the chains, one chain after another
    chains: Any  # for each entry of `rows`, the label of its chain
    prefixes: Any  # for each row of the data and each level, where its prefix ends in the chains, or -1 for none

    @staticmethod
    def of(first: np.ndarray, last: np.ndarray, *, at: np.ndarray) -> "RiskSets":
        """Row i is at risk at the event times `first[i]` to `last[i]`. Its own risk set is that of the time `at[i]`."""
        rows, chains, levels, count = [first[:0]], [first[:0]], [], 0
        left = np.flatnonzero(first <= last)
        while left.size:
            pivots = _pivots(first[left], last[left])
            holds_pivot = (first[left] <= pivots) & (pivots <= last[left])
            members, pivots, left = left[holds_pivot], pivots[holds_pivot], left[~holds_pivot]
            prefixes = np.full(len(last), _NONE)
            # Negating time turns the chain for times after the pivot into the same case as the chain for times before.
            for begins, ends, times in [(-last[members], 1 - pivots, -at), (first[members], pivots, at)]:
                order = np.flatnonzero(begins < ends)[np.argsort(begins[begins < ends], kind="stable")]
                latest = np.searchsorted(begins[order], times, "right")
                is_covered = times < np.r_[-np.inf, ends[order]][latest]
                prefixes[is_covered] = count + latest[is_covered] - 1
                rows.append(members[order])
                chains.append(count + np.searchsorted(ends[order], ends[order]))
                count += len(order)
            levels.append(prefixes)
        parts = np.hstack(rows), np.hstack(chains), np.reshape(levels, (len(levels), len(at))).T
        return RiskSets(*(part.astype(np.int32) for part in parts))

    def padded(self, rows: int) -> "RiskSets":
        """The same risk sets, padded so that similar data shares a compilation."""
        known, levels = self.prefixes.shape
        places = -len(self.rows) % rows if len(self.rows) else rows
        more_levels = rounded_up(levels, least=1, steps=2) - levels
        return RiskSets(
            rows=np.pad(self.rows, (0, places)),
            chains=np.pad(self.chains, (0, places), constant_values=_NONE),
            prefixes=np.pad(self.prefixes, ((0, rows - known), (0, more_levels)), constant_values=_NONE),
        )

    def sums(self, factors: Array, logs: Array) -> tuple[Array, Array]:
        """The sum of `factors * exp(logs - peak)` over each row's risk set, and `peak`, the maximum of `logs` there.

        It is linear in `factors`, so a derivative is cheapest with `logs` held constant.
        """
        sums, peaks = _prefix_sums(factors[self.rows], logs[self.rows], self.chains)
        is_used = self.prefixes != _NONE
        peaks = jnp.where(is_used, peaks[self.prefixes], logs.min())
        peak = peaks.max(axis=1)
        return jnp.sum(is_used * jnp.exp(peaks - peak[:, None]) * sums[self.prefixes], axis=1), peak


def _pivots(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """For each interval, the median endpoint of its cluster of overlapping intervals.

    At most half of a cluster lies wholly on either side of its pivot, so the tree has logarithmic depth.
    """
    order = np.argsort(first)
    starts = np.flatnonzero(np.r_[True, first[order][1:] > np.maximum.accumulate(last[order])[:-1]])
    sizes, pivots = np.diff(np.r_[starts, len(first)]), np.empty_like(first)
    pivots[order] = np.repeat(np.sort(np.r_[first, last])[2 * starts + sizes - 1], sizes)
    return pivots


def _prefix_sums(factors: Array, logs: Array, chains: Array) -> tuple[Array, Array]:
    """`RiskSets.sums` for each prefix of each chain.

    It sums within blocks, and then across them. The derivatives of `lax.cumlogsumexp` take far longer to compile.
    """
    count = len(factors)
    width = count if count <= _BLOCK**2 else _BLOCK
    factors, logs, chains = (
        jnp.pad(a, (0, -count % width), "edge").reshape(-1, width) for a in (factors, logs, chains)
    )
    is_earlier = np.tri(width, dtype=bool) & (chains[:, :, None] == chains[:, None, :])
    earlier = jnp.where(is_earlier, logs[:, None, :], -np.inf)
    peaks = earlier.max(axis=2)
    sums = jnp.einsum("btj,bj->bt", jnp.exp(earlier - peaks[:, :, None]), factors)
    if len(sums) > 1:
        carried = _prefix_sums(sums[:-1, -1], peaks[:-1, -1], chains[:-1, -1])
        carried_sums, carried_peaks = (jnp.pad(a, (1, 0))[:, None] for a in carried)
        goes_on = jnp.pad(chains[1:] == chains[:-1, -1:], ((1, 0), (0, 0)))
        own_peaks, carried_peaks = peaks, jnp.where(goes_on, carried_peaks, -np.inf)
        peaks = jnp.maximum(own_peaks, carried_peaks)
        sums = sums * jnp.exp(own_peaks - peaks) + carried_sums * jnp.exp(carried_peaks - peaks)
    return sums.ravel()[:count], peaks.ravel()[:count]
