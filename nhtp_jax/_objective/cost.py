"""Rough costs from shapes alone, in nanoseconds of a CPU. They choose solvers and size budgets."""

import math
from collections.abc import Sequence

from .jaxpr.program import Op, Type
from .structure import Structure

READ = 0.17  # one entry of a matrix-vector product
MULTIPLY = 0.03  # one term of a matrix-matrix product
GATHER = 1.0
SPARSE_READ = 2.5
ELEMENTWISE = 0.3
_TRANSCENDENTAL = {"exp", "log", "log1p", "expm1", "tanh", "logistic", "pow", "sin", "cos", "erf", "cumsum"}


def _op_cost(op: Op, types: Sequence[Type], many: bool) -> float:
    """One evaluation, alone or as one of `many` that share their data."""
    sizes = [math.prod(types[v].shape) for v in op.inputs + op.outputs]
    if op.bodies:
        inner = sum(_op_cost(inside, types, many) for inside in op.bodies[0].ops)
        return (inner + 50) * op.params["settings"]["length"] if op.name == "scan" else inner
    if op.name == "dot_general":
        terms = sizes[2] * math.prod(types[op.inputs[0]].shape[a] for a in op.params["dimension_numbers"][0][0])
        return MULTIPLY * terms + (0 if many else READ * max(sizes))
    if op.name == "conv_general_dilated":
        filters = types[op.inputs[1]].shape[op.params["dimension_numbers"].rhs_spec[0]]
        return READ * sizes[2] * sizes[1] / max(filters, 1)
    if op.name in ("sparse_product", "bcoo_dot_general"):
        return SPARSE_READ * sizes[0] * math.prod(types[op.outputs[0]].shape[1:])
    size = max(sizes, default=0)
    if op.name == "fft":
        return 0.5 * size * math.log2(size + 1)
    return size * (2.0 if op.name in _TRANSCENDENTAL else ELEMENTWISE)


class Cost:
    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        restricted = {product.op for product in structure.products} | structure.sums
        rest = [
            op for op in structure.ops if op not in restricted and not structure.placements.keys() & set(op.outputs)
        ]
        scatter = ELEMENTWISE * int(structure.scattered.sum())
        types = structure.program.types
        # What is left of f beside the products, forwards and backwards.
        self.rest, self.rest_of_many = (
            2 * (scatter + sum(_op_cost(op, types, many) for op in rest)) for many in (False, True)
        )
        self.largest_value = max((math.prod(types[v].shape) for op in rest for v in op.outputs), default=1)
        self.largest_value = max(self.largest_value, int(structure.scattered.sum()))
        self.gradient = self.rest + self._passes(READ) + ELEMENTWISE * structure.layout.size
        self.gradient_of_many = self.rest_of_many + self._passes(0) + ELEMENTWISE * structure.layout.size

    def _passes(self, read: float) -> float:
        products = self.structure.products
        return sum(p.entries * (SPARSE_READ * p.tasks if p.is_sparse else read + MULTIPLY * p.tasks) for p in products)

    def block_entries(self, places: int) -> int:
        return sum(product.width(places) * product.length for product in self.structure.products)

    def gather(self, places: int) -> float:
        scans = sum(SPARSE_READ * product.entries for product in self.structure.products if product.is_sparse)
        return scans + GATHER * self.block_entries(places)

    def restricted_gradient(self, places: int) -> float:
        return self.rest + READ * 2 * self.block_entries(places)

    def hessian(self, places: int) -> float:
        terms = sum(product.width(places) * product.length * product.tasks for product in self.structure.products)
        slots = self.structure.units.capacity(places)
        return slots * (MULTIPLY * terms + self.rest_of_many / 4) + MULTIPLY * slots**3 / 3
