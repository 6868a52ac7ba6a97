"""The formulations for stages that never see f. They compare equal for all quadratics of one size."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from .._constraints.limits import Limits
from .._constraints.sparsity import Sparsity
from .._kernels.indexing import take
from .._objective.layout import flatten
from .._objective.objective import Objective
from .._objective.slices import Slices
from .pivoting.quadratic import Quadratic
from .pivoting.task import PivotTask
from .splitting.task import SplitTask
from .stored_hessian import StoredHessian, for_splitting, store_hessian

if TYPE_CHECKING:
    from .formulation import ItemData, SharedData


@dataclass(frozen=True)
class StoredQuadratic:
    """
    Attributes:
        kept_matrices: How many matrices of the Hessian's size are kept.
        matrices: How many such matrices are held while the kept ones are computed.
    """

    kept_matrices: ClassVar[int]
    matrices: ClassVar[int]
    slices: Slices
    limits: Limits | None
    places: int

    @property
    def kept_entries(self) -> int:
        return self.kept_matrices * self.slices.units.size**2

    def store(self, objective: Objective, footprint: int) -> StoredHessian:
        return store_hessian(objective, self.slices, footprint)

    def _common_fields(self, shared: "SharedData", item: "ItemData") -> dict[str, Any]:
        return {
            "sparsity": Sparsity(self.slices.whole, self.limits, self.places, shared.controls.s),
            "controls": item.controls(shared),
            "x0": flatten(item.x0 or shared.x0 or [], item.derived.terms.slope.dtype),
        }


@dataclass(frozen=True)
class ForPivoting(StoredQuadratic):
    kept_matrices, matrices = 1, 3

    def task(self, shared: "SharedData", item: "ItemData") -> PivotTask:
        stored, terms = item.derived.hessian or shared.derived.hessian, item.derived.terms
        return PivotTask(
            quadratic=Quadratic(stored.matrix, terms.slope, terms.value),
            target=item.target,
            scale=take(stored.metric.scale, self.slices.whole.counted),
            is_finite=stored.metric.data_is_finite,
            **self._common_fields(shared, item),
        )


@dataclass(frozen=True)
class ForSplitting(StoredQuadratic):
    """
    Attributes:
        pivot_ridge: The ridge that is added before the pivots are taken for scaling. A huge one gives Jacobi scaling.
        ridge_spread: The factor by which the ridge of an entry may differ from `pivot_ridge`.
    """

    kept_matrices, matrices = 2, 6
    pivot_ridge: float = 0.5
    ridge_spread: float = math.e

    def store(self, objective: Objective, footprint: int) -> StoredHessian:
        stored = super().store(objective, footprint)
        return for_splitting(stored, pivot_ridge=self.pivot_ridge, ridge_spread=self.ridge_spread)

    def task(self, shared: "SharedData", item: "ItemData") -> SplitTask:
        return SplitTask(
            stored=item.derived.hessian or shared.derived.hessian,
            terms=item.derived.terms,
            slices=self.slices,
            limits=self._limits_by_slice,
            **self._common_fields(shared, item),
        )

    @cached_property
    def _limits_by_slice(self) -> Limits | None:
        if self.limits is None or not self.slices.axes:
            return self.limits
        labels = np.zeros(self.slices.whole.size, np.int32)
        labels[self.slices.whole.counted] = self.limits.labels
        return Limits(self.slices.split(labels)[:, self.slices.units.counted].ravel(), self.limits.counts)
