"""What a program does with `x`: which values stay sparse, where they meet data, and how they mix."""

import math
from copy import copy
from functools import cached_property

import jax.numpy as jnp
import numpy as np

from .._constraints.units import FREE, Units
from .degree import LINEAR, PRODUCTS, Degree, degree, degree_of
from .jaxpr.program import Op, Program, Values, dependents, needed, run
from .layout import Layout
from .operator import Operator, find_operator
from .placement import Placement, follow
from .product import Product, as_product

HESSIAN = -(2**31)  # the key of a stored Hessian among the constants; no variable of a program has this number
# A dense block of a sparse matrix may have this many entries for each nonzero, or a small fixed size.
_BLOCK_PER_NONZERO, _SMALL_BLOCK = 16, 2**24
_ENTRYWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "square", "integer_pow", "pow"),
    *("exp", "expm1", "log", "log1p", "sqrt", "rsqrt", "tanh", "logistic", "sin", "cos", "cosh", "erf", "lgamma"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite", "select_n", "clamp", "stop_gradient"),
    *("convert_element_type", "real", "imag", "conj", "reshape", "squeeze", "broadcast_in_dim", "scalar", "literal"),
}


def is_entrywise(op: Op) -> bool:
    return all(map(is_entrywise, op.bodies[0].ops)) if op.name == "custom" else op.name in _ENTRYWISE


def _is_arithmetic(op: Op) -> bool:
    if op.bodies:
        return all(_is_arithmetic(inner) for body in op.bodies for inner in body.ops)
    return op.name != "fft" and op.name in LINEAR | PRODUCTS | _ENTRYWISE | {"iota", "reduce_max"}


class Structure:
    """Everything about a problem that is known before its data is.

    Attributes:
        kept: The operator whose columns a working set stores, or None.
        restricted_ops: The operations that run on a working set. They omit those that only `kept` needs.
    """

    def __init__(
        self,
        program: Program,
        layout: Layout,
        units: Units,
        places: int,
        *,
        bounded: bool,
        sharded: bool,
        kept: Operator | None = None,
    ) -> None:
        self.program, self.layout, self.units, self.places = program, layout, units, places
        self.bounded, self.sharded = bounded, sharded
        self.knows_hessian = False
        self.varying = dependents(program.ops, program.leaves)
        # Scalars are unpacked where they are used, which costs no kernel of its own.
        in_loop = [op.name in ("scalar", "literal") or not self.varying.isdisjoint(op.inputs) for op in program.ops]
        self.ops = needed([op for op, inside in zip(program.ops, in_loop) if inside], [program.output])
        made = {v for op in self.ops for v in op.outputs}.union(program.leaves)
        self.constants = sorted({v for op in self.ops for v in op.inputs}.union([program.output]) - made)
        self._setup = needed([op for op in program.ops if self.varying.isdisjoint(op.inputs)], self.constants)

        self.placements = {v: Placement.of(leaf) for v, leaf in zip(program.leaves, layout.leaves)}
        self.products: list[Product] = []
        self.sums: set[Op] = set()  # sums over a sparse value, which need only its slots
        self.obstacles: list[str] = []
        self.scattered = np.zeros(layout.size, bool)  # coordinates that some operation needs in full
        self.summed = np.zeros(layout.size, bool)
        self.kept, self.restricted_ops = kept, needed(self.ops, [program.output], given=kept.results if kept else ())
        is_restricted = set(self.restricted_ops)
        for op in self.ops:
            if op in is_restricted:
                self._classify(op)
            else:
                for placement in filter(None, map(self.placements.get, op.inputs)):
                    self.scattered[placement.coordinates] = True

    @cached_property
    def operator(self) -> Operator | None:
        return self.kept or find_operator(self)

    def with_columns_kept(self) -> "Structure":
        same = {"bounded": self.bounded, "sharded": self.sharded}
        return Structure(self.program, self.layout, self.units, self.places, **same, kept=self.operator)

    @property
    def column_length(self) -> int:
        """The number of real values in one column of the `kept` operator."""
        types = [self.program.types[v] for v in self.kept.results] if self.kept else []
        return sum(t.size * (1 + jnp.issubdtype(t.dtype, jnp.complexfloating)) for t in types)

    def with_known_hessian(self) -> "Structure":
        """A copy for a quadratic f that looks its Hessian up in the constants, under the key `HESSIAN`."""
        known = copy(self)
        known.knows_hessian = True
        return known

    @cached_property
    def operand_ops(self) -> tuple[Op, ...]:
        """The operations that lead from `x` to the operands of the products."""
        return needed([op for op in self.ops if not op.effectful], [product.operand for product in self.products])

    def prepare(self, data: list) -> Values:
        """Evaluates, once, the part of f that does not depend on `x`."""
        values = run(self._setup, dict(zip(self.program.data, data)))
        return {v: values[v] for v in self.constants}

    def _classify(self, op: Op) -> None:
        inputs = [self.placements.get(v) for v in op.inputs]
        placed = [p for p in inputs if p is not None]
        fixed = [v not in self.varying for v in op.inputs]
        meets_data = (op.name == "dot_general" and sum(fixed) == 1) or (op.name == "sparse_product" and all(fixed[:3]))
        if not placed:
            if meets_data and not all(fixed):
                self.obstacles.append("x is shifted, mixed or transformed before it meets the data")
            elif op.bodies and op.name != "custom" and not all(fixed):
                self.obstacles.append(f"products inside a {op.name} are not restricted")
            return
        result = self.program.types[op.outputs[0]] if op.outputs else None
        if result and (outputs := follow(op, inputs, fixed, result)):
            self.placements.update(zip(op.outputs, outputs))
            return
        if result and math.prod(result.shape) == 1 and self._is_sum(op, placed, meets_data):
            self.sums.add(op)
            self.summed[placed[0].coordinates] = True
            return
        if meets_data:
            product = self._affordable(as_product(op, fixed.index(False), placed[0], self.program.types, self.units))
            if isinstance(product, Product):
                self.products.append(product)
                return
            self.obstacles.append(product)
        elif op.bodies:
            self.obstacles.append(
                f"x enters a {op.name.replace('custom', 'custom derivative rule')}, which is kept whole"
            )
        for placement in placed:
            self.scattered[placement.coordinates] = True

    def _is_sum(self, op: Op, placed: list[Placement], meets_data: bool) -> bool:
        if op.name != "dot_general":
            return op.name == "reduce_sum"
        vectors = all(len(self.program.types[v].shape) == 1 for v in op.inputs)
        with_itself = len(placed) == 2 and placed[0].matches(placed[1]) and placed[0].one_to_one
        return vectors and (meets_data or with_itself)

    def _affordable(self, product: Product | str) -> Product | str:
        if isinstance(product, str) or not product.is_sparse:
            return product
        if product.width(self.places) * product.length > max(_BLOCK_PER_NONZERO * product.entries, _SMALL_BLOCK):
            return "the active columns of the sparse matrix would be too large as a dense block"
        return product

    def is_nonlinear(self, op: Op) -> bool:
        return degree_of(self.program, op, [Degree(int(v in self.varying)) for v in op.inputs]).total > 1

    @cached_property
    def quadratic(self) -> bool:
        """Whether the Hessian is the same everywhere, so that it is measured once."""
        return degree(self.program, self.ops, [self.program.output]).total <= 2

    @cached_property
    def diagonal_splits(self) -> bool:
        """Whether the Hessian's diagonal is a sum of one part for each product and one for the rest of f.

        That fails if one coordinate reaches a nonlinear operation by two routes, as in `x @ Q @ x`, or if an operator
        mixes a product's result, as in `G @ X @ G.T`.
        """
        reach = {v: placement.coordinates for v, placement in self.placements.items()}
        started = {product.op.outputs[0]: product.placement.coordinates for product in self.products}
        reach.update(started)
        routes: dict[int, frozenset[int]] = {}
        mixed: set[frozenset[int]] = set()
        for op in self.ops:
            inputs = frozenset().union(*(routes.get(v, {v} & reach.keys()) for v in op.inputs))
            routes.update((v, inputs) for v in op.outputs if v not in reach)
            if self.is_nonlinear(op):
                mixed.add(inputs)

        def meets_twice(group: frozenset[int]) -> bool:
            if len(group) < 2 or started.keys().isdisjoint(group):
                return False
            visits = np.bincount(np.concatenate([reach[v] for v in group]))
            return any((visits[started[v]] > 1).any() for v in group if v in started)

        return bool(started) and self.operator is None and not any(map(meets_twice, mixed))

    @cached_property
    def sums_over_entries(self) -> bool:
        """Whether f is a sum of terms that each see one entry of a product's result."""
        types, entrywise, totals = self.program.types, {p.op.outputs[0] for p in self.products}, set[int]()
        for op in self.ops:
            if not totals.isdisjoint(op.inputs) or (op.name == "reduce_sum" and op.inputs[0] in entrywise):
                if self.is_nonlinear(op):
                    return False
                totals.update(op.outputs)
            elif seen := [v for v in op.inputs if v in entrywise]:
                if op.name == "dot_general" and not types[op.outputs[0]].shape and len(types[seen[0]].shape) == 1:
                    totals.update(op.outputs)
                elif is_entrywise(op) and all(types[v].size == types[w].size for v in seen for w in op.outputs):
                    entrywise.update(op.outputs)
                else:
                    return False
        return True

    @cached_property
    def only_through_products(self) -> bool:
        """Whether f depends on the counted entries only through its products, and `diagonal_splits` holds."""
        counted = True if self.units.owner is None else self.units.owner != FREE
        return self.diagonal_splits and not ((self.scattered | self.summed) & counted).any()

    @cached_property
    def is_arithmetic(self) -> bool:
        """Whether f is free of library calls, such as factorisations, FFTs and callbacks."""
        return all(map(_is_arithmetic, self.program.ops))

    @cached_property
    def epsilon(self) -> float:
        """The machine epsilon of the lowest precision that is used between `x` and f."""
        dtypes = {self.program.types[v].dtype for v in self.varying} | {self.layout.dtype}
        return max(float(jnp.finfo(t).eps) for t in dtypes if t is not None and jnp.issubdtype(t, jnp.inexact))
