"""f on a working set, as a function of the values in its slots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._kernels.indexing import diagonal_blocks, scatter, take
from .jaxpr.program import Op, Values, apply
from .linearised import Linearised
from .placement import REARRANGEMENTS
from .product import Block
from .structure import HESSIAN, Structure


class SlotEvaluation:
    """Runs the program with each sparse value held as one number for each slot."""

    def __init__(self, structure: Structure, constants: Values, slots: Array, z: Array) -> None:
        self.structure, self.slots = structure, slots
        self.dense = dict(constants)
        self.sparse: Values = {}
        for variable, leaf in zip(structure.program.leaves, structure.layout.leaves):
            values = jnp.where((slots >= leaf.start) & (slots < leaf.stop), z, 0).astype(leaf.dtype)
            if leaf.width == 2:
                values = jnp.where((slots - leaf.start) % 2 == 1, 1j * values, values)
            self.sparse[variable] = values

    def operands(self) -> list[Array]:
        """Each product's operand at the slots."""
        for op in self.structure.restricted_ops:
            if op.name in ("scalar", "literal") or self._is_placed(op):
                self._run(op)
        return [self.sparse[product.operand] for product in self.structure.products]

    def value(self, ys: Sequence[Array]) -> Array:
        """f, given the result of each product."""
        results = {product.op: product.as_result(y) for product, y in zip(self.structure.products, ys)}
        for op in self.structure.restricted_ops:
            if op in results:
                self.dense[op.outputs[0]] = results[op]
            else:
                self._run(op)
        return jnp.asarray(self._full(self.structure.program.output)).astype(self.structure.layout.dtype)

    def _is_placed(self, op: Op) -> bool:
        return bool(op.outputs) and op.outputs[0] in self.structure.placements

    def _run(self, op: Op) -> None:
        if op in self.structure.sums:
            shape, dtype = self.structure.program.types[op.outputs[0]]
            factors = self._at_slots(op, next(v for v in op.inputs if v in self.sparse))
            terms = (
                factors[0].astype(dtype) if len(factors) == 1 else factors[0].astype(dtype) * factors[1].astype(dtype)
            )
            self.dense[op.outputs[0]] = terms.sum().reshape(shape)
        elif not self._is_placed(op):
            self.dense.update(zip(op.outputs, apply(op, [self._full(v) for v in op.inputs])))
        elif op.name in REARRANGEMENTS:
            values = sum((self.sparse[v] for v in op.inputs[1:]), self.sparse[op.inputs[0]])
            for variable in op.outputs:
                placement = self.structure.placements[variable]
                self.sparse[variable] = jnp.where(placement.locate(self.slots) < placement.size, values, 0)
        else:
            self.sparse[op.outputs[0]] = apply(op, self._at_slots(op, op.outputs[0]))[0]

    def _at_slots(self, op: Op, like: int) -> list[Any]:
        """The inputs of an elementwise operation. Data is read at the slots' positions in the variable `like`."""
        placement = self.structure.placements[like]

        def read(data: Any) -> Array:
            if not jnp.ndim(data):
                return data
            return take(jnp.broadcast_to(data, placement.shape).ravel(), placement.locate(self.slots), 1)

        return [self.sparse[v] if v in self.sparse else read(self.dense[v]) for v in op.inputs]

    def _full(self, variable: int) -> Any:
        if variable not in self.dense:
            placement = self.structure.placements[variable]
            flat = scatter(self.sparse[variable], placement.locate(self.slots), placement.size)
            self.dense[variable] = flat.reshape(placement.shape)
        return self.dense[variable]


@dataclass(frozen=True)
class Restricted:
    """f on the working set whose coordinates are `slots`.

    `blocks` has one block for each product, and then one for each result of an operator whose columns are kept.
    `constants` holds the constants of f, and that operator's results at `x = 0`.
    """

    structure: Structure
    constants: Values
    slots: Array
    blocks: tuple[Block, ...]

    @property
    def live(self) -> Array:
        return self.slots < self.structure.layout.size

    def operands(self, z: Array) -> list[Array]:
        return SlotEvaluation(self.structure, self.constants, self.slots, z).operands()

    def products(self, z: Array) -> list[Array]:
        triples = zip(self.structure.products, self.blocks, self.operands(z))
        return [product.multiply(block, values) for product, block, values in triples]

    def outer(self, z: Array, ys: Sequence[Array]) -> Array:
        """f with the results of its products as separate arguments."""
        results, kept = {}, self.structure.kept
        for v, block in zip(kept.results if kept else (), self.blocks[len(self.structure.products) :]):
            offset, moved = self.constants[v], jnp.where(self.live, z, 0) @ block.columns
            results[v] = offset + moved.reshape(offset.shape).astype(offset.dtype)
        return SlotEvaluation(self.structure, self.constants | results, self.slots, z).value(ys)

    def value_and_products(self, z: Array) -> tuple[Array, list[Array]]:
        ys = self.products(z)
        return self.outer(z, ys), ys

    def value(self, z: Array) -> Array:
        return self.value_and_products(z)[0]

    def hessian_product(self, z: Array) -> Callable[[Array], Array]:
        return jax.linearize(jax.grad(self.value), z)[1]

    def images(self, basis: Array | None = None) -> list[Array]:
        """The derivative of each product's result along each row of `basis`, or by default along each slot."""
        ones, images = jnp.ones(len(self.slots), self.structure.layout.dtype), []
        for product, block, gains in zip(self.structure.products, self.blocks, self.operands(ones)):
            if basis is None and block.targets is None:  # a product with the identity would double the cost
                images.append((gains[:, None] * block.columns).astype(product.result.dtype))
            else:
                operands = jnp.diag(gains) if basis is None else (basis * gains[None, :]).astype(gains.dtype)
                images.append(jax.vmap(product.multiply, (None, 0))(block, operands))
        return images

    def hessian(self, z: Array, basis: Array | None = None, ys: Sequence[Array] | None = None) -> Array:
        """The Hessian, or its product with each row of `basis`. `ys` are the products at `z`, if they are at hand.

        `basis` is multiplied by the data first, which keeps small curvatures that forming the Hessian would round away.
        """
        if basis is None and HESSIAN in self.constants:
            return diagonal_blocks(self.constants[HESSIAN], self.slots[None])[0]
        products, pull = jax.vjp(self.products, z)
        around = Linearised(self.outer, z, products if ys is None else ys)

        def row(direction: Array, image: list[Array]) -> Array:
            direct, through_products = around.change(direction, image)
            return direct + pull(through_products)[0]

        return jax.vmap(row)(jnp.eye(len(z), dtype=z.dtype) if basis is None else basis, self.images(basis))
