"""Budgets for labelled parts of the units, beside the one for them all."""

import hashlib
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernels.indexing import scatter, take

_COMPARED = 16  # within labels up to this size, comparing every pair is far quicker than a sort


class Limits:
    """At most `counts[k]` of the units with `labels == k` may be in use. Every label has a unit."""

    def __init__(self, labels: np.ndarray, counts: np.ndarray) -> None:
        self.labels, self.counts = labels.astype(np.int32), counts.astype(np.int32)
        self._digest = hashlib.blake2b(self.labels.tobytes() + self.counts.tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Limits) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def label_of(self, units: Array) -> Array:
        """Past the last label for an empty place."""
        return take(self.labels, units, len(self.counts))

    def room(self, used: Array) -> Array:
        """For each unit, whether its label can take one more than the units in `used`."""
        taken = scatter(jnp.ones_like(used), self.label_of(used), len(self.counts))
        return take(taken < self.counts, self.labels)

    def keep_best(self, ranks: Array) -> Array:
        """`ranks`, with zero for the units that are not among the best that their label has room for."""
        standing = self._standing_by_pairs if self._sizes.max() <= _COMPARED else self._standing_by_sort
        return jnp.where(standing(ranks) < self.counts[self.labels], ranks, 0)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.bincount(self.labels)

    @cached_property
    def _within(self) -> np.ndarray:
        """Counts up within each label, over the units in order of their labels."""
        starts = np.cumsum(self._sizes) - self._sizes
        return (np.arange(len(self.labels)) - np.repeat(starts, self._sizes)).astype(np.int32)

    def _standing_by_pairs(self, ranks: Array) -> Array:
        count, order = len(ranks), np.argsort(self.labels, kind="stable")
        members = np.full((self._sizes.max(), len(self.counts)), count, np.int32)
        members[self._within, self.labels[order]] = order
        units, standing = lax.iota(jnp.int32, count), jnp.zeros(count, jnp.int32)
        for row in members:
            other = take(row, self.labels)
            rank = take(ranks, other, -1)
            standing += (rank > ranks) | ((rank == ranks) & (other < units))
        return standing

    def _standing_by_sort(self, ranks: Array) -> Array:
        order = lax.sort((jnp.asarray(self.labels), -ranks, lax.iota(jnp.int32, len(ranks))), num_keys=2)[2]
        return jnp.zeros(len(ranks), jnp.int32).at[order].set(self._within, unique_indices=True)
