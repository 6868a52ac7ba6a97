"""A quadratic that is a sum over the slices of `x` along an axis, and has the same Hessian in each.

An example is the squared error of a linear layer: each output has its own weights, and all see the same inputs.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._constraints.units import FREE, Units
from .degree import degree
from .jaxpr.program import Op
from .structure import Structure, is_entrywise

_MOST_LEAVES = 4
# `_Walk` gives each value a stride, or else one of these two marks.
_SUMMED = 0  # each entry is a sum over the slices
_PAIRED = -1  # a square matrix, in which entry (i, j) is a product of slices i and j


@dataclass(frozen=True)
class Slices:
    """A flat vector as a matrix with a row for each slice. Without `axes` it is one slice, and stays a vector.

    Attributes:
        whole: The units of all of `x`.
        shapes: The shape of each leaf.
        axes: The axis along which each leaf is sliced.
    """

    whole: Units
    shapes: tuple[tuple[int, ...], ...] = ()
    axes: tuple[int, ...] = ()

    @property
    def count(self) -> int:
        return self.shapes[0][self.axes[0]] if self.axes else 1

    @cached_property
    def units(self) -> Units:
        """The units of one slice."""
        if not self.axes:
            return self.whole
        if self.whole.owner is None:
            return Units(self.whole.size // self.count)
        is_free = self.split(self.whole.owner == FREE)[0]
        return Units(len(is_free), np.where(is_free, FREE, np.cumsum(~is_free) - 1).astype(np.int32))

    def split(self, x: Any) -> Any:
        if not self.axes:
            return x
        xp: Any = np if isinstance(x, np.ndarray) else jnp
        parts = xp.split(x, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        rows = [xp.moveaxis(part.reshape(shape), axis, 0) for part, shape, axis in zip(parts, self.shapes, self.axes)]
        return xp.concatenate([part.reshape(self.count, -1) for part in rows], axis=1)

    def join(self, rows: Any) -> Any:
        if not self.axes:
            return rows
        others = [shape[:axis] + shape[axis + 1 :] for shape, axis in zip(self.shapes, self.axes)]
        parts = jnp.split(rows, np.cumsum([math.prod(shape) for shape in others])[:-1], axis=1)
        leaves = [jnp.moveaxis(part.reshape(-1, *shape), 0, a) for part, shape, a in zip(parts, others, self.axes)]
        return jnp.concatenate([leaf.ravel() for leaf in leaves])

    def each(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Maps a function of one slice over all slices."""
        return jax.vmap(function) if self.axes else function

    def repeated(self, row: Any) -> Any:
        """The flat vector that has `row` in every slice."""
        return self.join(jnp.broadcast_to(row, (self.count, len(row)))) if self.axes else row

    def products(self, of_whole: Callable[[Any], Any], rows: Any) -> Any:
        """Multiplies `rows` by the Hessian of one slice.

        `of_whole` multiplies by the Hessian of all of `x`. Each such product handles `count` rows, one in each slice.
        """
        if not self.axes:
            return of_whole(rows)
        groups = jnp.pad(rows, ((0, -len(rows) % self.count), (0, 0))).reshape(-1, self.count, rows.shape[1])
        return jax.vmap(self.split)(of_whole(jax.vmap(self.join)(groups))).reshape(-1, rows.shape[1])[: len(rows)]


def find_slices(structure: Structure) -> Slices:
    """The largest number of slices that the operations of a quadratic f prove valid, or else a single slice."""
    units, shapes = structure.units, tuple(leaf.shape for leaf in structure.layout.leaves)
    if not structure.quadratic or units.width > 1 or len(shapes) > _MOST_LEAVES or max(map(len, shapes)) < 2:
        return Slices(units)
    for count in sorted(set(shapes[0]) - {0, 1}, reverse=True):
        for axes in itertools.product(*([a for a, length in enumerate(shape) if length == count] for shape in shapes)):
            slices = Slices(units, shapes, axes)
            if _Walk(structure, slices).holds() and _has_like_free_entries(slices):
                return slices
    return Slices(units)


def _has_like_free_entries(slices: Slices) -> bool:
    if slices.whole.owner is None:
        return True
    is_free = slices.split(slices.whole.owner == FREE)
    return bool((is_free == is_free[0]).all())


class _Walk:
    """Follows the slices through f. Entry i of a flattened value belongs to slice `i // stride % count`."""

    def __init__(self, structure: Structure, slices: Slices) -> None:
        self.structure, self.program, self.count = structure, structure.program, slices.count
        self.strides = {v: self._stride(v, axis) for v, axis in zip(self.program.leaves, slices.axes)}
        self.makers = {v: op for op in self.program.ops for v in op.outputs}
        self.unequal: set[int] = set()  # data that differs between the slices

    def holds(self) -> bool:
        for op in self.structure.ops:
            if moving := [v for v in op.inputs if v in self.strides]:
                if len(op.outputs) != 1 or (stride := self._follow(op, moving)) is None:
                    return False
                self.strides[op.outputs[0]] = stride
        return degree(self.program, self.structure.ops, [self.program.output], marked=self.unequal).marked < 2

    def _shape(self, variable: int) -> tuple[int, ...]:
        return self.program.types[variable].shape

    def _stride(self, variable: int, axis: int) -> int:
        return math.prod(self._shape(variable)[axis + 1 :])

    def _axis(self, variable: int) -> int | None:
        """The axis that runs over the slices, or None if a reshape has merged it with another."""
        shape, stride = self._shape(variable), self.strides[variable]
        return next((a for a, n in enumerate(shape) if n == self.count and self._stride(variable, a) == stride), None)

    def _follow(self, op: Op, moving: list[int]) -> int | None:
        """The stride of the result, or None if the operation may mix the slices."""
        strides, first, result = {self.strides[v] for v in moving}, moving[0], op.outputs[0]
        if strides == {_SUMMED}:
            return None if self.structure.is_nonlinear(op) else _SUMMED
        if _PAIRED in strides:
            return self._of_pairs(op, moving) if strides == {_PAIRED} else None
        if _SUMMED in strides:
            return None
        if op.name == "dot_general":
            return self._of_product(op)
        if op.name in ("reshape", "squeeze"):
            return self.strides[first]
        if op.name == "reduce_sum" and not self._shape(result):
            return _SUMMED
        if op.name in ("reduce_sum", "transpose", "broadcast_in_dim"):
            return None if (axis := self._axis(first)) is None else self._of_rearrangement(op, axis)
        return self._of_entrywise(op, moving) if is_entrywise(op) else None

    def _of_rearrangement(self, op: Op, axis: int) -> int:
        result = op.outputs[0]
        if op.name == "transpose":
            return self._stride(result, op.params["permutation"].index(axis))
        if op.name == "broadcast_in_dim":
            return self._stride(result, op.params["broadcast_dimensions"][axis])
        summed = op.params["axes"]
        return _SUMMED if axis in summed else self._stride(result, axis - sum(other < axis for other in summed))

    def _of_entrywise(self, op: Op, moving: list[int]) -> int | None:
        result, axes = op.outputs[0], {self._axis(v) for v in moving}
        axis = axes.pop() if len(axes) == 1 else None
        self.unequal.update(v for v in op.inputs if v not in self.strides and not self._is_constant_along(v, axis))
        if axis is not None:
            return self._stride(result, axis)
        are_alike = {(self._shape(v), self.strides[v]) for v in moving} == {
            (self._shape(result), self.strides[moving[0]])
        }
        return self.strides[moving[0]] if are_alike else None

    def _is_constant_along(self, variable: int, axis: int | None) -> bool:
        """Whether a data variable is known to be constant along `axis`, or along every axis if that is None."""
        shape, maker = self._shape(variable), self.makers.get(variable)
        if math.prod(shape) == 1 or (axis is not None and shape[axis] == 1):
            return True
        if maker is None or maker.name != "broadcast_in_dim":
            return False
        kept = list(maker.params["broadcast_dimensions"])
        if axis is None:
            return self._is_constant_along(maker.inputs[0], None)
        return axis not in kept or self._is_constant_along(maker.inputs[0], kept.index(axis))

    def _of_product(self, op: Op) -> int | None:
        summed, batch = op.params["dimension_numbers"]
        kept = [
            [a for a in range(len(self._shape(v))) if a not in (*summed[k], *batch[k])] for k, v in enumerate(op.inputs)
        ]
        # For each input that depends on x: the role of its slice axis in the product, and a position for that axis.
        roles = []
        for side, variable in enumerate(op.inputs):
            if variable not in self.strides:
                continue
            axis = self._axis(variable)
            if axis in kept[side]:
                roles.append(("kept", len(batch[0]) + side * len(kept[0]) + kept[side].index(axis)))
            elif axis in batch[side]:
                roles.append(("batch", list(batch[side]).index(axis)))
            elif axis in summed[side]:
                roles.append(("summed", list(summed[side]).index(axis)))
            elif len(self._shape(variable)) == len(summed[side]) == 1:
                roles.append(("summed", self.strides[variable]))
            else:
                return None
        (role, place), result = roles[0], op.outputs[0]
        if len(roles) == 2 and roles[0] != roles[1]:
            return _PAIRED if role == roles[1][0] == "kept" and len(self._shape(result)) == 2 else None
        if role != "kept":
            self.unequal.update(v for v in op.inputs if v not in self.strides)
        return _SUMMED if role == "summed" else self._stride(result, place)

    def _of_pairs(self, op: Op, moving: list[int]) -> int | None:
        """`_follow` for a `_PAIRED` matrix. Only its diagonal may be used, selected as `jnp.trace` selects it."""
        data = [v for v in op.inputs if v not in self.strides]
        if op.name == "select_n" and moving == [op.inputs[2]] and self._is_identity(op.inputs[0]):
            return 1
        is_scaling = op.name in ("add", "sub", "neg", "mul", "div") and not self.structure.is_nonlinear(op)
        return _PAIRED if is_scaling and all(self._is_constant_along(v, None) for v in data) else None

    def _is_identity(self, mask: int) -> bool:
        maker = self.makers.get(mask)
        return maker is not None and maker.name == "eq" and {self._counted_axis(v) for v in maker.inputs} == {0, 1}

    def _counted_axis(self, variable: int) -> int | None:
        """The axis along which integer data counts up from zero."""
        maker = self.makers.get(variable)
        if maker and maker.name == "add" and (offset := self.makers.get(maker.inputs[1])):
            return (
                self._counted_axis(maker.inputs[0]) if offset.name == "literal" and not offset.params["value"] else None
            )
        return maker.params["dimension"] if maker and maker.name == "iota" else None
