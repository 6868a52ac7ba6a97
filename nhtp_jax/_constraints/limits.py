"""`limits`: a cap on the number of units in use for each label, in addition to the overall cap `s`."""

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
        """The label of each unit of a working set. An empty place gets an index past the last label."""
        return take(self.labels, units, len(self.counts))

    def room(self, used: Array) -> Array:
        """For each unit, whether its label is still below its cap when the units in `used` are in use."""
        taken = scatter(jnp.ones_like(used), self.label_of(used), len(self.counts))
        return take(taken < self.counts, self.labels)

    def keep_best(self, ranks: Array) -> Array:
        """Sets `ranks` to zero for all but the `counts[k]` best units of each label `k`."""
        tables, count = self._tables, len(self.labels)
        kept = [jax.vmap(largest)(take(ranks, table), self._counts_of(table)).ravel() for table in tables]
        members = np.concatenate([table.ravel() for table in tables])
        positions = np.full(count + 1, len(members), np.int32)
        positions[members] = np.arange(len(members))
        return jnp.where(take(jnp.concatenate(kept), positions[:count], True), ranks, 0)

    def _counts_of(self, table: np.ndarray) -> np.ndarray | Array:
        labels = self.labels.take(table[:, 0])
        counts = self.counts.take(labels)
        return jnp.full(len(counts), counts[0]) if (counts == counts[0]).all() else counts

    @cached_property
    def _tables(self) -> list[np.ndarray]:
        """Tables with one row of units for each label whose cap can bind.

        Rows are ordered by their first unit, so that consecutive labels of equal size need no gather.
        """
        sizes = np.bincount(self.labels)
        members, starts = np.argsort(self.labels, kind="stable"), np.cumsum(sizes) - sizes
        binding = np.flatnonzero(self.counts < sizes)
        binding = binding[np.argsort(members[starts[binding]])]
        return padded_tables(members, starts[binding], sizes[binding], fill=len(self.labels))
