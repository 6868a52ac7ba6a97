"""A flat problem: the few operations through which a method knows f."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from .._kernels.indexing import scatter
from .jaxpr.program import Values, apply
from .product import Block
from .restrict import Restricted
from .structure import Structure


class Problem:
    def __init__(self, structure: Structure, constants: Values) -> None:
        self.structure, self.constants = structure, constants
        self.units, self.size, self.dtype = structure.units, structure.layout.size, structure.layout.dtype

    @property
    def matrices(self) -> list:
        return [product.view(self.constants, self.structure.sharded) for product in self.structure.products]

    @jax.named_scope("gather_columns")
    def restrict(self, chosen: Array, previous: Sequence[Block] | None = None) -> Restricted:
        """f on the working set `chosen`. Columns that `previous` holds in the same place are not read again."""
        slots = self.units.slots(chosen)
        blocks = tuple(
            product.gather(matrix, slots, len(chosen), None if previous is None else previous[i])
            for i, (product, matrix) in enumerate(zip(self.structure.products, self.matrices))
        )
        return Restricted(self.structure, self.constants, slots, blocks)

    def empty_blocks(self, places: int) -> tuple[Block, ...]:
        return tuple(p.empty_block(matrix, places) for p, matrix in zip(self.structure.products, self.matrices))

    def expand(self, slots: Array, z: Array) -> Array:
        return scatter(z, slots, self.size)

    def outer(self, x: Array, ys: Sequence[Array]) -> tuple[Array, list[Array]]:
        """f at a full vector, given the results of its products; and their operands."""
        structure = self.structure
        values = {**self.constants, **dict(zip(structure.program.leaves, structure.layout.split(x)))}
        results = {product.op: [product.as_result(y)] for product, y in zip(structure.products, ys)}
        for op in structure.ops:
            values.update(zip(op.outputs, results.get(op) or apply(op, [values[v] for v in op.inputs])))
        value = jnp.asarray(values[structure.program.output]).astype(self.dtype)
        return value, [values[product.operand] for product in structure.products]

    @jax.named_scope("full_gradient")
    def gradient_given(
        self, x: Array, ys: Sequence[Array], through: Callable[[int, Array], Array] | None = None
    ) -> Array:
        """The full gradient, which reads each matrix once: by `through(index, cotangent)`, if that is given."""
        matrices = self.matrices
        through = through or (lambda index, cotangent: matrices[index].pull(cotangent))
        (value, operands), pull = jax.vjp(self.outer, x, list(ys))
        one = jnp.ones_like(value)
        _, cotangents = pull((one, [jnp.zeros_like(u) for u in operands]))
        pulled = [
            product.as_operand(through(i, cotangents[i]), operands[i].dtype)
            for i, product in enumerate(self.structure.products)
        ]
        return pull((one, pulled))[0]

    def full_products(self, x: Array) -> list[Array]:
        """The results of the products at any vector, sparse or not."""
        products = self.structure.products
        zeros = [p.from_result(jnp.zeros(*p.result)) for p in products]
        values = {**self.constants, **{p.operand: u for p, u in zip(products, self.outer(x, zeros)[1])}}
        return [p.from_result(apply(p.op, [values[v] for v in p.op.inputs])[0]) for p in products]

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """At any vector, sparse or not."""
        ys = self.full_products(x)
        return self.outer(x, ys)[0], self.gradient_given(x, ys)

    def gradient(self, local: Restricted, z: Array) -> Array:
        return self.gradient_given(self.expand(local.slots, z), local.products(z))

    def hessian_rows(self, local: Restricted, z: Array, count: int, added: Sequence[Array] | None = None) -> Array:
        """The rows of the full Hessian for the first `count` slots, with curvature `added` to the products' results."""

        matrices = self.matrices

        def gradient(z: Array) -> Array:
            ys = local.products(z)

            def through(i: int, cotangent: Array) -> Array:
                extra = 0 if added is None else (added[i] * ys[i]).astype(cotangent.dtype)
                return matrices[i].pull(cotangent + extra)

            return self.gradient_given(self.expand(local.slots, z), ys, through)

        return jax.vmap(jax.linearize(gradient, z)[1])(jnp.eye(count, len(z), dtype=z.dtype))
