"""What the operations on a problem cost, from its shapes and the hardware's table."""

import math
from collections.abc import Sequence

from .._kernels.hardware import CPU, Hardware
from .jaxpr.program import Op, Type
from .structure import Structure

_TRANSCENDENTAL = {"exp", "log", "log1p", "expm1", "tanh", "logistic", "pow", "sin", "cos", "erf", "cumsum"}
_TRANSCENDENTAL_COST, _FFT_COST = 7, 1.7  # in arithmetic operations


def _op_cost(op: Op, types: Sequence[Type], hardware: Hardware, many: bool) -> float:
    """The cost of running `op` once: alone, or as one of `many` evaluations that share their data."""
    sizes = [math.prod(types[v].shape) for v in op.inputs + op.outputs]
    if op.bodies:
        inner = sum(_op_cost(inside, types, hardware, many) for inside in op.bodies[0].ops)
        return (inner + hardware.wait / 20) * op.params["settings"]["length"] if op.name == "scan" else inner
    if op.name == "dot_general":
        terms = sizes[2] * math.prod(types[op.inputs[0]].shape[a] for a in op.params["dimension_numbers"][0][0])
        return hardware.multiply * terms + (0 if many else hardware.read * max(sizes))
    if op.name == "conv_general_dilated":
        filters = types[op.inputs[1]].shape[op.params["dimension_numbers"].rhs_spec[0]]
        return hardware.read * sizes[2] * sizes[1] / max(filters, 1)
    if op.name in ("sparse_product", "bcoo_dot_general"):
        return hardware.sparse_read * sizes[0] * math.prod(types[op.outputs[0]].shape[1:])
    size = max(sizes, default=0)
    if op.name == "fft":
        return hardware.elementwise * _FFT_COST * size * math.log2(size + 1)
    return hardware.elementwise * size * (_TRANSCENDENTAL_COST if op.name in _TRANSCENDENTAL else 1)


class Cost:
    """Costs in nanoseconds. A name ending in `of_many` is for one of many evaluations that read the data together."""

    def __init__(self, structure: Structure, hardware: Hardware) -> None:
        self.structure, self.hardware = structure, hardware
        self.data_entries = sum(structure.program.types[v].size for v in structure.program.data)
        # The most entries of one dense matrix. A GPU has room for more than a CPU, but only large data may claim it.
        self.dense_entries = min(hardware.dense_entries, max(CPU.dense_entries, 2 * self.data_entries))
        restricted = {product.op for product in structure.products} | structure.sums
        rest = [
            op for op in structure.ops if op not in restricted and not structure.placements.keys() & set(op.outputs)
        ]
        scatter = hardware.elementwise * int(structure.scattered.sum())
        types, per_entry = structure.program.types, hardware.elementwise * structure.layout.size
        # The cost of the rest of f, without its restricted products, in a forward and a backward pass.
        self.rest, self.rest_of_many = (
            2 * (scatter + sum(_op_cost(op, types, hardware, many) for op in rest)) for many in (False, True)
        )
        self.largest_value = max((math.prod(types[v].shape) for op in rest for v in op.outputs), default=1)
        self.largest_value = max(self.largest_value, int(structure.scattered.sum()))
        # The cost of the rest of f on a working set, and the cost of computing one column of an operator.
        self.restricted_rest, self.restricted_rest_of_many, self.column = self.rest, self.rest_of_many, 0.0
        if structure.kept:
            after = set(structure.restricted_ops)
            self.restricted_rest, self.restricted_rest_of_many = (
                2 * sum(_op_cost(op, types, hardware, many) for op in rest if op in after) for many in (False, True)
            )
            self.column = (self.rest - self.restricted_rest) / 2
        self.gradient = self.rest + self._passes(hardware.read) + per_entry
        self.gradient_of_many = self.rest_of_many + self._passes(0) + per_entry

    @property
    def restricted_share(self) -> float:
        """The share of the work of one value and gradient that is in products which need only the active columns."""
        products = 2 * self._passes(self.hardware.read)
        return (products + 2 * self.column) / (products + self.rest)

    def _passes(self, read: float) -> float:
        sparse, multiply = self.hardware.sparse_read, self.hardware.multiply
        products = self.structure.products
        return sum(p.entries * (sparse * p.vectors if p.is_sparse else read + multiply * p.vectors) for p in products)

    def block_entries(self, places: int) -> int:
        of_operator = self.structure.units.capacity(places) * self.structure.column_length
        return of_operator + sum(product.width(places) * product.length for product in self.structure.products)

    def gather(self, places: int) -> float:
        scanned = sum(product.entries for product in self.structure.products if product.is_sparse)
        computed = self.structure.units.capacity(places) * self.column
        return self.hardware.sparse_read * scanned + self.hardware.gather * self.block_entries(places) + computed

    def restricted_gradient(self, places: int) -> float:
        return self.restricted_rest + self.hardware.read * 2 * self.block_entries(places) + self.hardware.wait

    def hessian(self, places: int) -> float:
        """Forming the Hessian on a working set, and factorising it."""
        terms = sum(product.width(places) * product.length * product.vectors for product in self.structure.products)
        slots, multiply = self.structure.units.capacity(places), self.hardware.multiply
        terms += 2 * slots * self.structure.column_length
        return slots * (multiply * terms + self.restricted_rest_of_many / 4) + multiply * slots**3 / 3

    def hessian_block(self, places: int) -> float:
        """The cost of `hessian`, plus that of gathering the columns first. It is zero if the Hessian is stored."""
        return 0 if self.structure.knows_hessian else self.gather(places) + self.hessian(places)

    def hessian_rows(self, count: int) -> float:
        return 0 if self.structure.knows_hessian else self.gradient + count * self.gradient_of_many

    def fits(self, rows: int, length: int) -> bool:
        """Whether there is memory for a matrix of this shape, and for f's intermediate values once for each row."""
        most = self.dense_entries
        data = sum(product.entries for product in self.structure.products if not product.is_sparse)
        allowed = max(most, min(2 * data, 16 * most))  # tall data has long columns
        return rows * length <= most and rows * self.largest_value <= allowed
