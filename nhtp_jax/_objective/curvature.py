"""The diagonal of the Hessian, and its blocks on groups, by the cheapest route that f allows."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.folds import fold
from .._kernels.indexing import scatter, take
from .._kernels.matrices import Dense, squared, typical_entry
from .._kernels.noise import signs
from . import probes
from .cost import Cost
from .problem import Problem
from .restrict import Restricted, SlotEvaluation
from .rows import broadening, result_curvatures

_EXACT_SIZE, _EXACT_COST = 1024, 5e7  # one product for each coordinate is affordable within either
_GROUP_BLOCK_ENTRIES = 2**24
_DENSE_SWEEP_ENTRIES = 2**29


class Curvature(NamedTuple):
    diagonal: Array
    blocks: tuple[Array, ...]  # one stack for each of `CurvaturePlan.tables`
    data_is_finite: Array
    gradient: Array | None = None  # if the plan `brings_gradient`


class CurvaturePlan:
    def __init__(self, cost: Cost) -> None:
        self.structure, self.cost = cost.structure, cost
        size, grouped = self.structure.layout.size, self.structure.units.grouped
        cheap = size * 2 * cost.gradient_of_many <= _EXACT_COST
        # Blocks on groups may span products, which only full products see.
        self.from_columns = self.structure.diagonal_splits and not (grouped and cheap and size <= _EXACT_SIZE // 8)
        self.by_products = not self.from_columns and (cheap or size <= _EXACT_SIZE)
        # Where passes over the data dominate, the one for the column norms takes the gradient along.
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
            return self.structure.layout.size * 2 * self.cost.gradient_of_many
        return self.cost.gradient * (1 + sum(t.shape[1] for t in self.tables) if self.from_columns else 8)

    @cached_property
    def tables(self) -> list[np.ndarray]:
        """The groups that get a block. The others are scored by the diagonal."""
        units, products = self.structure.units, self.structure.products
        dense_sweep = sum(p.length * len(p.placement.coordinates) for p in products if p.is_sparse)
        from_columns = self.from_columns and units.grouped and dense_sweep <= _DENSE_SWEEP_ENTRIES
        if units.width == 1 or not (self.by_products or (from_columns and self._groups_span_columns())):
            return []
        limit = max(_GROUP_BLOCK_ENTRIES, 16 * units.size)
        return [table for table in units.size_classes() if table.size * table.shape[1] <= limit]

    def _groups_span_columns(self) -> bool:
        return any(p.columns_per_unit > 1 for p in self.structure.products)

    @jax.named_scope("column_norms")
    def measure(self, problem: Problem, local: Restricted, z: Array) -> Curvature:
        x, ys = problem.expand(local.slots, z), local.products(z)
        if self.from_columns:
            return self._from_columns(problem, local, z, x, ys)
        _, change = jax.linearize(problem.gradient_given, x, ys)
        product = lambda v: change(v, problem.full_products(v))
        finite = jnp.array([jnp.isfinite(matrix[0]).all() for matrix in problem.matrices], bool).all()
        if not self.by_products:
            return Curvature(probes.estimate_diagonal(product, x), (), finite)
        rows = np.arange(problem.size, dtype=np.int32)
        columns = np.full(
            (problem.size + 1, 1 + max((t.shape[1] for t in self.tables), default=0)), problem.size, np.int32
        )
        columns[rows, 0] = rows
        for table in self.tables:
            columns[table, 1 : 1 + table.shape[1]] = table[:, None, :]
        entries = probes.exact_entries(product, x, rows, columns[:-1], self.cost.largest_value)
        blocks = tuple(take(entries[:, 1 : 1 + t.shape[1]], jnp.asarray(t)) for t in self.tables)
        return Curvature(entries[:, 0], blocks, finite)

    def rows(self, problem: Problem, local: Restricted, z: Array, count: int) -> Array:
        """For the first `count` slots, the rows of the matrix whose diagonal `measure` gives."""
        if not self.broadens:
            return problem.hessian_rows(local, z, count, None)
        ys = local.products(z)
        added, factor = broadening(local, z, ys, result_curvatures(local, z, ys))
        return factor * problem.hessian_rows(local, z, count, added)

    def _from_columns(self, problem: Problem, local: Restricted, z: Array, x: Array, ys: list[Array]) -> Curvature:
        everything = jnp.arange(problem.size, dtype=jnp.int32)
        gains = SlotEvaluation(self.structure, problem.constants, everything, jnp.ones_like(x)).operands()
        diagonal, finite = self._rest(problem, x, ys), jnp.asarray(True)
        blocks = [jnp.zeros((*t.shape, t.shape[1]), x.dtype) for t in self.tables]
        units = [typical_entry(matrix, x.dtype) for matrix in problem.matrices]
        matrices = [matrix._replace(per_unit=1 / unit) for matrix, unit in zip(problem.matrices, units)]
        curvatures = result_curvatures(local, z, ys, units)
        if self.broadens:
            added, factor = broadening(local, z, ys, curvatures)
            diagonal, curvatures = factor * diagonal, [factor * (own + more) for own, more in zip(curvatures, added)]
        weights, concave = zip(*map(self._row_weights, curvatures))
        norms, gradient = self._norms_and_gradient(problem, matrices, x, ys, weights)
        for i, product in enumerate(self.structure.products):
            share = squared(gains[i]).astype(x.dtype) * take(norms[i].ravel(), product.placement.locate(everything))
            diagonal += jnp.where(concave[i], -share, share)
            finite &= fold([~jnp.isfinite(share)])[0] == 0
            blocks = [
                b + _column_blocks(problem, i, t, weights[i], gains[i] / units[i]) for b, t in zip(blocks, self.tables)
            ]
        eyes = [jnp.eye(t.shape[1], dtype=bool)[None] for t in self.tables]
        sizes = [take(jnp.abs(diagonal), jnp.asarray(t))[:, :, None] for t in self.tables]
        return Curvature(diagonal, tuple(map(jnp.where, eyes, sizes, blocks)), finite, gradient)

    def _row_weights(self, curvatures: Array) -> tuple[Array, Array]:
        """The size of each row's curvature, and whether it is negative on the whole."""
        curvatures = jnp.where(jnp.isfinite(curvatures), curvatures, 0)
        total, curved = fold([curvatures.ravel(), curvatures.ravel() != 0])
        # With no curvature at all, as far out on a Huber loss, plain norms still give the units.
        return jnp.where(curved > 0, jnp.abs(curvatures), 0 if self.structure.quadratic else 1), total < 0

    def _norms_and_gradient(
        self, problem: Problem, matrices: list[Any], x: Array, ys: list[Array], weights: Sequence[Array]
    ) -> tuple[list[Array], Array | None]:
        if not self.brings_gradient:
            return [matrix.weighted_norms(own) for matrix, own in zip(matrices, weights)], None
        norms = []

        def through(index: int, cotangent: Array) -> Array:
            pulled, found = matrices[index].pull_and_norms(cotangent, weights[index])
            norms.append(found)
            return pulled

        return norms, problem.gradient_given(x, ys, through)

    def _rest(self, problem: Problem, x: Array, ys: list[Array]) -> Array:
        """The diagonal that f has with the results of its products held still."""
        scattered, summed = self.structure.scattered, self.structure.summed
        diagonal = jnp.zeros_like(x)
        if not (scattered | summed).any():
            return diagonal
        _, product = jax.linearize(jax.grad(lambda x: problem.outer(x, ys)[0]), x)
        if not self.rest_by_products:
            return probes.estimate_diagonal(product, x)
        rows = np.flatnonzero(scattered).astype(np.int32)
        if (summed & ~scattered).any():  # a sum of separate terms: one probe reads them all
            probe = signs(len(x), 0, x.dtype).at[rows].set(0)
            diagonal = probe * product(probe)
        if len(rows):
            entries = probes.exact_entries(product, x, rows, rows[:, None], self.cost.largest_value)
            diagonal += scatter(entries[:, 0], jnp.asarray(rows), len(x))
        return diagonal


def slot_diagonal(local: Restricted, z: Array, ys: Sequence[Array]) -> Array:
    """The size of the Hessian's diagonal on a working set, from its gathered columns."""
    probe = signs(len(z), 0, z.dtype)
    diagonal = jnp.abs(probe * jax.jvp(jax.grad(lambda z: local.outer(z, ys)), (z,), (probe,))[1])
    for block, gains, weights in zip(local.blocks, local.operands(jnp.ones_like(z)), result_curvatures(local, z, ys)):
        norms = Dense(block.columns, True, None, local.structure.sharded).weighted_norms(jnp.abs(weights)).ravel()
        diagonal += squared(gains).astype(z.dtype) * (norms if block.targets is None else take(norms, block.targets))
    return diagonal


def _column_blocks(problem: Problem, index: int, table: np.ndarray, weights: Array, gains: Array) -> Array:
    """The weighted Gram matrix of each group's columns in one product."""
    product, matrix = problem.structure.products[index], problem.matrices[index]
    weights = weights.reshape(product.tasks, product.length)
    chunk = int(np.clip(2**20 // (product.length * table.shape[1]), 1, len(table)))

    def gram(members: Array) -> Array:
        positions = product.placement.locate(members)
        tasks, indices = positions // product.count, positions % product.count
        if product.is_sparse:  # it fills one row for each distinct column
            wanted, back = jnp.unique(indices.ravel(), size=indices.size, fill_value=product.count, return_inverse=True)
            columns = matrix.columns(wanted)[back]
        else:
            columns = matrix.columns(indices.ravel())
        columns = columns.reshape(*members.shape, -1) * take(gains, members)[..., None]
        blocks = jnp.einsum("gam,gbm->gab", columns * take(weights, tasks), columns.conj()).real
        return jnp.where(tasks[:, :, None] == tasks[:, None, :], blocks, 0).astype(weights.dtype)

    return probes.in_chunks(gram, chunk, table)
