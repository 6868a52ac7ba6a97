"""The counted entries as a matrix X, with a row for each unit and a column for each task (as in multi-task learning).

The Hessian is taken to be the same small matrix for every task, and to be Hermitian if X is complex. That is exact for
single real entries, and for least squares in `A @ X`. For any other f it is measured along one mixture of the tasks.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._constraints.units import Units
from ...._kernels.indexing import scatter, take
from ...._objective.structure import Structure


@dataclass(frozen=True)
class Rows:
    units: Units
    is_complex: bool

    @staticmethod
    def of(structure: Structure) -> "Rows | None":
        """None if the units are not alike, or if one of them takes several columns of a matrix."""
        units = structure.units
        is_counted = lambda leaf: np.ptp(np.searchsorted(units.counted, [leaf.start, leaf.stop])) > 0
        widths = {leaf.width for leaf in structure.layout.leaves if is_counted(leaf)}
        if not units.equal or len(widths) != 1 or any(p.columns_per_unit > 1 for p in structure.products):
            return None
        return Rows(units, widths == {2})

    @property
    def parts(self) -> int:
        """The number of real coordinates in an entry."""
        return 1 + self.is_complex

    @property
    def tasks(self) -> int:
        return self.units.width // self.parts

    def dtype(self, real: Any) -> Any:
        return jnp.promote_types(real, jnp.complex64) if self.is_complex else real

    @cached_property
    def _mixture(self) -> np.ndarray:
        """Weights of the tasks, of norm one. Their signs alternate, since a softmax is flat if all tasks move alike."""
        return np.where(np.arange(self.tasks) % 2, -1, 1) / self.tasks**0.5

    def matrix(self, vector: Array) -> Array:
        """The counted entries of a flat vector, with shape (units, tasks)."""
        entries = take(vector, self.units.table())
        return lax.complex(entries[:, 0::2], entries[:, 1::2]) if self.is_complex else entries

    def mixed(self, vector: Array) -> Array:
        """Each unit's row of `vector`, projected on the mixture of the tasks. It is the adjoint of `move`."""
        return jnp.sum(self.matrix(vector) * self._mixture.astype(vector.dtype), axis=1)

    def move(self, amounts: Array) -> Array:
        """The values of the slots, if the unit in each place moves by its amount along the mixture of the tasks."""
        entries = amounts[:, None] * self._mixture.astype(amounts.real.dtype)
        entries = jnp.stack([entries.real, entries.imag], axis=-1) if self.is_complex else entries
        return jnp.pad(entries.ravel(), (len(self.units.free), 0))

    def flat_move(self, chosen: Array, amounts: Array) -> Array:
        return scatter(self.move(amounts), self.units.slots(chosen), self.units.size)
