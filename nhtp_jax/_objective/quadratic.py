"""A quadratic f: whether a batch shares its Hessian, and a compressed form of it on tall data."""

from collections.abc import Callable, Iterable
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernels.control import when
from .._kernels.triangular import guarded
from .jaxpr.capture import capture
from .jaxpr.program import Op, Program, Side, dependents
from .layout import Layout
from .objective import Objective
from .placement import REARRANGEMENTS
from .structure import Structure

_SUMS = {"add", "add_any", "sub", "concatenate", "complex", "stack"}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "sparse_product", "bcoo_dot_general"}
_LINEAR = (
    _SUMS | REARRANGEMENTS | {"neg", "reduce_sum", "cumsum", "convert_element_type", "gather", "scatter-add", "pad"}
)
_CHUNK_ENTRIES = 2**22

Terms = set[tuple[int, bool]]  # of a polynomial in x: each term's degree, and whether its coefficient varies


def hessian_depends_on(structure: Structure, variables: Iterable[int]) -> bool:
    """Whether these data may reach the Hessian of a quadratic f."""
    program = structure.program
    terms: dict[int, Terms] = {v: {(0, True)} for v in variables} | {v: {(1, False)} for v in program.leaves}
    for op in program.ops:
        terms.update(dict.fromkeys(op.outputs, _terms(op, [terms.get(v, {(0, False)}) for v in op.inputs])))
    return any(degree >= 2 and varies for degree, varies in terms.get(program.output, ()))


def is_linear(program: Program, side: Side) -> bool:
    """Whether a side is a constant plus a linear function of `x`. It errs towards no."""
    varying = dependents(side.ops, program.leaves)
    for op in side.ops:
        moving = [v in varying for v in op.inputs]
        is_linear_in = (
            op.name in _LINEAR or (op.name in _PRODUCTS and sum(moving) == 1) or (op.name == "div" and not moving[1])
        )
        if any(moving) and not is_linear_in:
            return False
    return True


def _terms(op: Op, inputs: list[Terms]) -> Terms:
    if op.name in _SUMS:
        return set().union(*inputs)
    if op.name == "square" or (op.name == "integer_pow" and op.params["y"] != 1):
        factors = [inputs[0], inputs[0]]
    elif op.name in _PRODUCTS:
        factors = inputs
    else:  # whatever else it takes may scale or select the terms in x
        polynomials = [terms for terms in inputs if any(degree for degree, _ in terms)]
        factors = [terms for terms in inputs if terms not in polynomials] + [set().union(*polynomials) or {(0, False)}]
    found: Terms = {(0, False)}
    for terms in factors:
        found = {(min(a + b, 3), u or v) for (a, u), (b, v) in product(found, terms)}
    return found


def hessian_products(objective: Objective, footprint: int) -> Callable[[Array], Array]:
    """Multiplies rows by the Hessian, a few at a time. `footprint` is the number of entries that one product holds."""
    zero = jnp.zeros(objective.size, objective.dtype)
    multiply = jax.linearize(lambda x: objective.value_and_gradient(x)[1], zero)[1]

    def products(rows: Array) -> Array:
        chunks = -(-len(rows) * footprint // _CHUNK_ENTRIES)
        if chunks <= 1:
            return jax.vmap(multiply)(rows)
        chunk = -(-len(rows) // chunks)
        padded = jnp.pad(rows, ((0, -len(rows) % chunk), (0, 0))).reshape(-1, chunk, objective.size)
        return lax.map(jax.vmap(multiply), padded).reshape(-1, objective.size)[: len(rows)]

    return products


class Root(NamedTuple):
    """The Hessian is `columns * signs @ columns.T`, and `inverse.T * signs @ inverse` inverts it where it curves."""

    columns: Array
    signs: Array
    inverse: Array


def hessian_root(objective: Objective, footprint: int) -> Root:
    """A Gram matrix squares the condition number. A second one, in the first's basis, wins those digits back."""
    products, epsilon = hessian_products(objective, footprint), objective.structure.epsilon
    eigh = lambda matrix: guarded(jnp.linalg.eigh, 20 * len(matrix) ** 3, jnp.where(jnp.isfinite(matrix), matrix, 0))
    hessian = products(jnp.eye(objective.size, dtype=objective.dtype))
    size = jnp.abs(jnp.diagonal(hessian))
    scale = jnp.sqrt(jnp.where(size == 0, 1, size))
    values, vectors = eigh(hessian / scale[:, None] / scale[None, :])
    largest = jnp.abs(values).max()
    lengths = jnp.sqrt(jnp.abs(values) + 16 * epsilon * largest + (largest == 0))
    basis, dual = vectors.T / scale[None, :] / lengths[:, None], vectors.T * scale[None, :] * lengths[:, None]

    def again(_: tuple[Array, Array]) -> tuple[Array, Array]:
        return tuple(eigh(basis @ products(basis).T))

    identity = jnp.eye(objective.size, dtype=objective.dtype)
    shares, turn = when(jnp.abs(values).min() < epsilon**0.25 * largest, again, (values / lengths**2, identity))
    roots = jnp.sqrt(jnp.abs(shares))[:, None]
    curves = roots**2 > 16 * epsilon
    rows = jnp.where(curves, roots, 0) * (turn.T @ dual) * (size != 0)[None, :]
    return Root(rows.T, jnp.where(shares < 0, -1, 1).astype(rows.dtype), jnp.where(curves, turn.T @ basis / roots, 0))


def _compressed(leaves: list[Array], data: list[Array]) -> tuple[Array, list]:
    (x,), (columns, halves, image, slope, level) = leaves, data
    return level + slope @ x + jnp.sum(halves * (x @ columns - image) ** 2), []


def compress(structure: Structure) -> Structure:
    """The structure of a quadratic in the same unknowns whose data is square. `compressed_data` gives that data."""
    size, dtype = structure.layout.size, structure.layout.dtype
    shaped = lambda *shape: jax.ShapeDtypeStruct(shape, dtype)
    vector = shaped(size)
    program, _ = capture(_compressed, [vector], [shaped(size, size), vector, vector, vector, shaped()])
    layout = Layout.of(jax.tree.structure(0), [vector])
    return Structure(program, layout, structure.units, structure.places, structure.bounded, sharded=False)


def expansion(objective: Objective, root: Root, x: Array | None) -> tuple[Array, ...]:
    """What gives the compressed form f's value and gradient at `x`. None is where f is stationary.

    Near the point of expansion no large terms cancel, so small differences of f keep their digits.
    """
    if x is None:
        slope = objective.value_and_gradient(jnp.zeros(objective.size, objective.dtype))[1]
        x = -(root.signs * (root.inverse @ slope)) @ root.inverse
    value, slope = objective.value_and_gradient(x)
    return x @ root.columns, slope, value - slope @ x


def compressed_data(root: Root, about: tuple[Array, ...] | None) -> list[Array]:
    """`about` comes from `expansion`, and is None where only the Hessian matters."""
    zeros = jnp.zeros_like(root.signs)
    return [root.columns, root.signs / 2, *(about or (zeros, zeros, zeros[0]))]
