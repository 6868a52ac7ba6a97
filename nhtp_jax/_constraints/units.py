"""The things that `s` counts, and the slots of a working set that holds some of them.

A unit is a counted entry, a complex entry or a group. A working set is a fixed-length array of unit numbers. Its
positions are called places, and an empty place holds `Units.count`. Its slots list coordinates of `x`: the free ones,
and then those of its units. An unused, or dead, slot holds `Units.size`.
"""

import hashlib
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.indexing import padded_tables, take

FREE = -1


class Units:
    """`owner` gives each coordinate's unit, numbered from 0, or FREE. With None, each coordinate is its own unit."""

    def __init__(self, size: int, owner: np.ndarray | None = None, grouped: bool = False) -> None:
        self.size, self.owner, self.grouped = size, owner, grouped
        self.free = np.zeros(0, np.int32) if owner is None else np.flatnonzero(owner == FREE).astype(np.int32)
        self.count = size if owner is None else int(owner.max()) + 1
        digest = None if owner is None else hashlib.blake2b(owner.tobytes()).digest()
        self._key = (size, grouped, digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Units) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def counted(self) -> np.ndarray:
        """The coordinates that are not free."""
        return np.setdiff1d(np.arange(self.size, dtype=np.int32), self.free)

    @cached_property
    def sizes(self) -> np.ndarray:
        if self.owner is None:
            return np.ones(self.size, np.int32)
        return np.bincount(self.owner[self.owner != FREE]).astype(np.int32)

    @cached_property
    def width(self) -> int:
        """The size of the largest unit."""
        return int(self.sizes.max(initial=1))

    @cached_property
    def in_wide_unit(self) -> np.ndarray:
        """Whether each coordinate shares its unit with another."""
        return np.zeros(self.size, bool) if self.owner is None else np.append(self.sizes > 1, False)[self.owner]

    @cached_property
    def equal(self) -> bool:
        return bool((self.sizes == self.width).all())

    @cached_property
    def _members(self) -> np.ndarray:
        """The counted coordinates, unit after unit."""
        assert self.owner is not None
        return np.argsort(self.owner, kind="stable")[len(self.free) :].astype(np.int32)

    @cached_property
    def _starts(self) -> np.ndarray:
        return (np.cumsum(self.sizes) - self.sizes).astype(np.int32)

    def capacity(self, places: int) -> int:
        """The number of slots in a working set with `places` places."""
        return len(self.free) + (places * self.width if self.equal else int(np.sort(self.sizes)[::-1][:places].sum()))

    def slots(self, chosen: Array) -> Array:
        if self.owner is None:
            return chosen
        if self.equal:
            indices = (chosen[:, None] * self.width + np.arange(self.width, dtype=np.int32)).ravel()
        else:
            ranks = jnp.arange(self.capacity(len(chosen)) - len(self.free), dtype=jnp.int32)
            sizes = take(self.sizes, chosen)
            ends = jnp.cumsum(sizes, dtype=jnp.int32)
            place = jnp.searchsorted(ends, ranks, side="right")
            indices = take(take(self._starts, chosen) - (ends - sizes), place, self.size) + ranks
        return jnp.concatenate([self.free, take(self._members, indices, self.size)])

    def slot_table(self, chosen: Array) -> Any:
        """For each place, the positions of its unit's slots, padded with an index past the last slot.

        The row of an empty place may list dead slots.
        """
        ranks = np.arange(self.width, dtype=np.int32)[None, :]
        if self.equal:
            return len(self.free) + self.width * np.arange(len(chosen), dtype=np.int32)[:, None] + ranks
        sizes = take(self.sizes, chosen)
        starts = len(self.free) + jnp.cumsum(sizes, dtype=jnp.int32) - sizes
        return jnp.where(ranks < sizes[:, None], starts[:, None] + ranks, np.iinfo(np.int32).max)

    def in_use(self, chosen: Array, z: Array) -> Array:
        """Returns `chosen` with each place emptied whose unit is all zero in the slot values `z`."""
        nonzero = z[len(self.free) :] != 0 if self.width == 1 else take(z != 0, self.slot_table(chosen)).any(axis=1)
        return jnp.where(nonzero, chosen, self.count)

    def total(self, values: Array) -> Array:
        """Sums `values`, which has one entry for each coordinate, within each unit."""
        if self.owner is None:
            return values
        if self.equal:
            return take(values, self._members).reshape(self.count, self.width).sum(axis=1)
        return jax.ops.segment_sum(values, self.owner, self.count)

    def used(self, x: Array) -> Array:
        """Whether each unit holds a nonzero of `x`."""
        return x != 0 if self.owner is None else self.total((x != 0).astype(jnp.int32)) > 0

    def coordinates(self, members: Array) -> Array:
        """Whether each coordinate is free, or belongs to a unit that `members` marks."""
        if self.owner is None:
            return members
        return take(members, np.where(self.owner == FREE, self.count, self.owner), True)

    def with_free_at_zero(self, values: Array) -> Array:
        """Gives each coordinate the value of its unit, and each free coordinate zero."""
        return values if self.owner is None else take(values, np.where(self.owner == FREE, self.count, self.owner))

    def table(self) -> np.ndarray:
        """The coordinates of each unit, one row for each. All units must have the same size."""
        return (np.arange(self.size, dtype=np.int32) if self.owner is None else self._members).reshape(self.count, -1)

    def size_classes(self) -> list[np.ndarray]:
        """The coordinates of the units that have more than one, as tables that group units of similar size.

        Each row is one unit, padded with `size` to less than twice its length.
        """
        wide = self.sizes > 1
        return padded_tables(self._members, self._starts[wide], self.sizes[wide], fill=self.size) if wide.any() else []
