"""The diagonal of the Hessian, and its blocks on groups, by the cheapest route that f allows."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.indexing import basis_vector, diagonal_blocks, scatter, take
from .._kernels.matrices import Dense, squared, typical_entry
from .._kernels.noise import signs
from .._kernels.reductions import diagonal_of, fused_reduce
from . import probes
from .cost import Cost
from .linearised import Linearised
from .objective import Objective
from .restrict import Restricted, SlotEvaluation
from .row_curvature import broadening, result_curvatures
from .structure import HESSIAN
from .terms import WeightedJacobian, affine_arguments

# One Hessian product for each coordinate is affordable up to this size, or up to this cost in nanoseconds.
_EXACT_SIZE, _EXACT_COST = 1024, 5e7
_GROUP_BLOCK_ENTRIES = 2**24
_DENSE_SWEEP_ENTRIES = 2**29


class Diagonal(NamedTuple):
    entries: Array
    blocks: tuple[Array, ...]  # one stack for each of `CurvaturePlan.tables`
    flawed: Array  # the coordinates whose data is not finite
    gradient: Array  # costs an extra pass over the data, unless `CurvaturePlan.brings_gradient`


class CurvaturePlan:
    def __init__(self, cost: Cost, *, coherent: bool = False) -> None:
        """With `coherent`, an estimated diagonal uses `diagonal_by_root`: dearer, but accurate on similar columns."""
        self.structure, self.cost, self.coherent = cost.structure, cost, coherent
        size, grouped = self.structure.layout.size, self.structure.units.grouped
        cheap = size * 2 * cost.gradient_of_many <= _EXACT_COST
        # A group may span several products with data. Only full Hessian products see the cross terms of its block.
        is_known = self.structure.knows_hessian
        self.from_columns = self.structure.diagonal_splits and not (
            is_known or (grouped and cheap and size <= _EXACT_SIZE // 8)
        )
        self.by_products = is_known or (not self.from_columns and (cheap or size <= _EXACT_SIZE))
        # Where passes over the data dominate the cost, one pass computes both the column norms and the gradient.
        self.brings_gradient = self.from_columns and any(p.is_strided for p in self.structure.products)
        real = not any(jnp.issubdtype(p.result.dtype, jnp.complexfloating) for p in self.structure.products)
        by_rows = self.from_columns and bool(self.structure.products) and self.structure.sums_over_entries
        self.broadens = by_rows and real and not self.structure.quadratic
        scattered = int(self.structure.scattered.sum())
        self.rest_by_products = scattered <= 16 or scattered * cost.rest_of_many <= 4 * cost.gradient + 1e6

    @property
    def exact(self) -> bool:
        return self.by_products or (self.from_columns and self.rest_by_products)

    @property
    def work(self) -> float:
        if self.by_products:
            return 0 if self.structure.knows_hessian else self.structure.layout.size * 2 * self.cost.gradient_of_many
        return self.cost.gradient * (1 + sum(t.shape[1] for t in self.tables) if self.from_columns else 8)

    @cached_property
    def tables(self) -> list[np.ndarray]:
        """Tables of the groups whose Hessian block is computed. Other groups are scored by the diagonal."""
        units, products = self.structure.units, self.structure.products
        dense_sweep = sum(p.length * len(p.placement.coordinates) for p in products if p.is_sparse)
        from_columns = self.from_columns and units.grouped and dense_sweep <= _DENSE_SWEEP_ENTRIES
        if units.width == 1 or not (self.by_products or (from_columns and self._groups_span_columns())):
            return []
        return [table for table in units.size_classes() if self._affords_blocks(*table.shape)]

    def _affords_blocks(self, count: int, width: int) -> bool:
        """Whether the blocks fit in memory, and inverting them costs no more than forming them or a short search."""
        entries, hardware = count * width**2, self.cost.hardware
        fits = entries <= max(_GROUP_BLOCK_ENTRIES, 16 * self.structure.units.size)
        inverting = width * (entries * hardware.elementwise + hardware.wait)
        return fits and inverting <= max(hardware.search, width * self.cost.gradient) / 4

    def _groups_span_columns(self) -> bool:
        return any(p.columns_per_unit > 1 for p in self.structure.products)


class Curvature:
    """The second derivatives of f at the full vector `x`, which is zero outside the working set of `local`."""

    def __init__(self, plan: CurvaturePlan, objective: Objective, local: Restricted, x: Array, ys: list[Array]) -> None:
        self.plan, self.objective, self.local, self.structure = plan, objective, local, plan.structure
        self.around = Linearised(objective.outer, x, ys)
        self.added: list[Array] | None = None
        self.factor: Array | float = 1.0
        if plan.broadens:
            self.added, self.factor = broadening(self.around.slopes[1], self._of_results)

    @cached_property
    def _typical(self) -> list[Any]:
        return [typical_entry(matrix, self.objective.dtype) for matrix in self.objective.matrices]

    @cached_property
    def _of_results(self) -> list[Array]:
        return result_curvatures(self.structure, self.around, self._typical)

    def rows(self, count: int) -> Array:
        """The Hessian's rows for the first `count` slots. Like `diagonal`, they include any `broadening`."""
        if self.structure.knows_hessian:
            return take(self.objective.constants[HESSIAN], self.local.slots[:count])

        images = [image[:count] for image in self.local.images()]
        unit_move = lambda slot: basis_vector(slot, self.objective.size, self.objective.dtype)
        return jax.vmap(lambda slot, image: self._product(unit_move(slot), image))(self.local.slots[:count], images)

    def times(self, move: Array) -> Array:
        """The Hessian, with any `broadening`, times a vector `move` that has one entry for each slot."""
        return move @ self.rows(len(move)) if self.structure.knows_hessian else self.times_through_f(move)

    def times_through_f(self, move: Array) -> Array:
        """`times` without a stored Hessian, whose rounded entries swamp a product in which large terms cancel."""
        return self._product(self.objective.expand(self.local.slots, move), self.local.products(move))

    def _product(self, move: Array, image: list[Array]) -> Array:
        direct, slopes = self.around.change(move, image)
        for i, added in enumerate(self.added or ()):
            slopes[i] += (added * (image[i] / self._typical[i]) / self._typical[i]).astype(slopes[i].dtype)
        return self.factor * self.objective.pull_back((direct, slopes))

    @jax.named_scope("column_norms")
    def diagonal(self) -> Diagonal:
        if self.structure.knows_hessian:
            hessian, gradient = self.objective.constants[HESSIAN], self.objective.pull_back(self.around.slopes)
            blocks = tuple(diagonal_blocks(hessian, table) for table in self.plan.tables)
            return Diagonal(diagonal_of(hessian), blocks, ~jnp.isfinite(diagonal_of(hessian)), gradient)
        return self._from_columns() if self.plan.from_columns else self._from_products()

    def _from_products(self) -> Diagonal:
        plan, objective, x, size = self.plan, self.objective, self.around.x, self.objective.size
        product = lambda v: objective.pull_back(self.around.change(v, objective.full_products(v)))
        finite = jnp.array([jnp.isfinite(matrix[0]).all() for matrix in objective.matrices], bool).all()
        flawed, gradient = jnp.broadcast_to(~finite, size), objective.pull_back(self.around.slopes)
        if not plan.by_products and plan.coherent and affine_arguments(self.structure):
            root = WeightedJacobian(objective, x, self.around.ys)
            return Diagonal(probes.diagonal_by_root(root.probe, x), (), flawed, gradient)
        if not plan.by_products:
            return Diagonal(probes.estimate_diagonal(product, x), (), flawed, gradient)
        rows = np.arange(size, dtype=np.int32)
        columns = np.full((size + 1, 1 + max((t.shape[1] for t in plan.tables), default=0)), size, np.int32)
        columns[rows, 0] = rows
        for table in plan.tables:
            columns[table, 1 : 1 + table.shape[1]] = table[:, None, :]
        entries = probes.exact_entries(product, x, rows, columns[:-1], plan.cost.largest_value)
        blocks = tuple(take(entries[:, 1 : 1 + t.shape[1]], t) for t in plan.tables)
        return Diagonal(entries[:, 0], blocks, flawed, gradient)

    def _from_columns(self) -> Diagonal:
        objective, tables, x, typical = self.objective, self.plan.tables, self.around.x, self._typical
        everything = np.arange(objective.size, dtype=np.int32)
        gains = SlotEvaluation(
            self.structure, objective.constants, jnp.asarray(everything), jnp.ones_like(x)
        ).operands()
        diagonal, flawed = self.factor * self._rest(), jnp.zeros(objective.size, bool)
        blocks = [jnp.zeros((*t.shape, t.shape[1]), x.dtype) for t in tables]
        curvatures = self._of_results
        if self.added is not None:
            curvatures = [self.factor * (own + more) for own, more in zip(curvatures, self.added)]
        weights, concave = zip(*map(self._row_weights, curvatures))
        pulled, norms = zip(
            *(
                matrix._replace(factor=1 / size).pull_and_norms(slope, own)
                for matrix, size, slope, own in zip(objective.matrices, typical, self.around.slopes[1], weights)
            )
        )
        for i, product in enumerate(self.structure.products):
            at = product.placement.locate(jnp.asarray(everything))
            share = squared(gains[i]).astype(x.dtype) * take(norms[i].ravel(), at)
            diagonal += jnp.where(concave[i], -share, share)
            flawed |= ~jnp.isfinite(share)
            for k, table in enumerate(tables):
                blocks[k] += _column_blocks(objective, i, table, weights[i], gains[i] / typical[i])
        eyes = [jnp.eye(t.shape[1], dtype=bool)[None] for t in tables]
        sizes = [take(jnp.abs(diagonal), t)[:, :, None] for t in tables]
        gradient = objective.pull_back(self.around.slopes, pulled)
        return Diagonal(diagonal, tuple(map(jnp.where, eyes, sizes, blocks)), flawed, gradient)

    def _row_weights(self, curvatures: Array) -> tuple[Array, Array]:
        """The absolute value of each row's curvature, and whether the curvatures have a negative sum."""
        curvatures = jnp.where(jnp.isfinite(curvatures), curvatures, 0)
        total, curved = fused_reduce([curvatures.ravel(), curvatures.ravel() != 0])
        # If no row has curvature, as in the linear part of a Huber loss, unweighted norms still give the scale.
        return jnp.where(curved > 0, jnp.abs(curvatures), 0 if self.structure.quadratic else 1), total < 0

    def _rest(self) -> Array:
        """The Hessian's diagonal with the results of f's products held fixed."""
        scattered, summed, x = self.structure.scattered, self.structure.summed, self.around.x
        diagonal, product = jnp.zeros_like(x), self.around.along_x
        if not self.plan.rest_by_products:
            return probes.estimate_diagonal(product, x)
        rows = np.flatnonzero(scattered).astype(np.int32)
        if (summed & ~scattered).any():  # f is separable in these coordinates, so one probe is exact for all
            probe = jnp.where(scattered, 0, signs(len(x), 0, x.dtype))
            diagonal = probe * product(probe)
        if len(rows):
            entries = probes.exact_entries(product, x, rows, rows[:, None], self.plan.cost.largest_value)
            diagonal += scatter(entries[:, 0], jnp.asarray(rows), len(x))
        return diagonal


def slot_diagonal(local: Restricted, z: Array, ys: Sequence[Array]) -> Array:
    """The magnitude of the Hessian's diagonal on a working set, computed from its gathered columns."""
    probe, around = signs(len(z), 0, z.dtype), Linearised(local.outer, z, ys)
    diagonal, curvatures = jnp.abs(probe * around.along_x(probe)), result_curvatures(local.structure, around)
    for block, gains, weights in zip(local.blocks, local.operands(jnp.ones_like(z)), curvatures):
        norms = Dense(block.columns, True, None, local.structure.sharded).weighted_norms(jnp.abs(weights)).ravel()
        diagonal += squared(gains).astype(z.dtype) * (norms if block.targets is None else take(norms, block.targets))
    return diagonal


def _column_blocks(objective: Objective, index: int, table: np.ndarray, weights: Array, gains: Array) -> Array:
    """The weighted Gram matrix of each group's columns in one product."""
    product, matrix = objective.structure.products[index], objective.matrices[index]
    weights = weights.reshape(product.vectors, product.length)
    chunk = int(np.clip(2**20 // (product.length * table.shape[1]), 1, len(table)))

    def gram(members: Array) -> Array:
        positions = product.placement.locate(members)
        vectors, indices = positions // product.count, positions % product.count
        if product.is_sparse:  # `Sparse.columns` needs distinct indices
            wanted, back = jnp.unique(indices.ravel(), size=indices.size, fill_value=product.count, return_inverse=True)
            columns = matrix.columns(wanted)[back]
        else:
            columns = matrix.columns(indices.ravel())
        columns = columns.reshape(*members.shape, -1) * take(gains, members)[..., None]
        blocks = jnp.einsum("gam,gbm->gab", columns * take(weights, vectors), columns.conj()).real
        return jnp.where(vectors[:, :, None] == vectors[:, None, :], blocks, 0).astype(weights.dtype)

    return probes.in_chunks(gram, chunk, table)
