"""Budgets for labelled parts of the units, beside the one for them all."""

import hashlib
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.indexing import padded_tables, scatter, take
from .._kernels.selection import largest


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
        tables, count = self._tables, len(self.labels)
        kept = [jax.vmap(largest)(take(ranks, table), self._counts_of(table)).ravel() for table in tables]
        members = np.concatenate([table.ravel() for table in tables])
        positions = np.full(count + 1, len(members), np.int32)
        positions[members] = np.arange(len(members))
        return jnp.where(take(jnp.concatenate(kept), positions[:count], True), ranks, 0)

    def _counts_of(self, table: np.ndarray) -> np.ndarray | Array:
        counts = self.counts[self.labels[table[:, 0]]]
        return jnp.full(len(counts), counts[0]) if (counts == counts[0]).all() else counts

    @cached_property
    def _tables(self) -> list[np.ndarray]:
        """A row of units for each label that can run out of room. Consecutive labels of one size need no gathering."""
        sizes = np.bincount(self.labels)
        members, starts = np.argsort(self.labels, kind="stable"), np.cumsum(sizes) - sizes
        binding = np.flatnonzero(self.counts < sizes)
        binding = binding[np.argsort(members[starts[binding]])]
        return padded_tables(members, starts[binding], sizes[binding], fill=len(self.labels))
