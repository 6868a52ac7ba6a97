"""Equivalent forms of an operation that are smoother or faster than the one written."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import lax

from .program import Op

if TYPE_CHECKING:
    from .capture import Scope


def rewrite(scope: "Scope", name: str, inputs: list[int], params: dict[str, Any]) -> int | None:
    """The variable that holds a better form of the operation, if there is one."""
    if name == "dot_general":
        return _fold_transpose(scope, inputs, params)
    if name == "reduce_sum":
        return _sum_as_product(scope, inputs[0], params["axes"])
    if name == "convert_element_type" and scope.type(inputs[0]).dtype == params["new_dtype"]:
        return inputs[0]
    power = _even_power(scope, name, inputs, params)
    if power and _is_root(scope, inputs[0]):
        squared = _square(scope, inputs[0])
        return squared if power == 2 else scope.call(lambda v: v ** (power // 2), squared)
    if power and name == "pow":
        return scope.call(lambda v: v**power, inputs[0])
    return None


def _even_power(scope: "Scope", name: str, inputs: Any, params: dict[str, Any]) -> int:
    power = 0
    if name == "square" or (name == "mul" and inputs[0] == inputs[1]):
        power = 2
    elif name == "integer_pow":
        power = params["y"]
    elif name == "pow" and (exponent := scope.producers.get(inputs[1])) and exponent.name == "literal":
        power = exponent.params["value"]
    return int(power) if not isinstance(power, complex) and power > 0 and power % 2 == 0 else 0


def _is_root(scope: "Scope", variable: int) -> bool:
    """Whether this is a norm or a modulus, perhaps scaled: not smooth at zero, though its square is."""
    op = scope.producers.get(variable)
    if op is None:
        return False
    if op.name in ("mul", "div"):
        return any(_is_root(scope, v) for v in op.inputs if scope.name_of(v) in ("abs", "sqrt"))
    return op.name == "abs" or (op.name == "sqrt" and _is_sum_of_squares(scope, op.inputs[0]))


def _is_sum_of_squares(scope: "Scope", variable: int) -> bool:
    op = scope.producers.get(variable)
    if op is None:
        return False
    if op.name in ("reduce_sum", "add", "broadcast_in_dim", "reshape", "real"):
        return all(_is_sum_of_squares(scope, v) for v in op.inputs)
    if op.name == "mul" or (op.name == "dot_general" and len(scope.type(op.inputs[0]).shape) == 1):
        conjugates = [scope.producers[v].inputs[0] for v in op.inputs if scope.name_of(v) == "conj"]
        if any(v in op.inputs for v in conjugates):
            return True
    if jnp.issubdtype(scope.type(variable).dtype, jnp.complexfloating):
        return False
    if op.name == "dot_general":
        return op.inputs[0] == op.inputs[1] and len(scope.type(op.inputs[0]).shape) == 1
    return _even_power(scope, op.name, op.inputs, op.params) > 0


def _square(scope: "Scope", variable: int) -> int:
    if not _is_root(scope, variable):
        return scope.call(lax.square, variable)
    op = scope.producers[variable]
    if op.name == "sqrt":
        return op.inputs[0]
    if op.name != "abs":
        return scope.call(getattr(lax, op.name), *(_square(scope, v) for v in op.inputs))
    if jnp.issubdtype(scope.type(op.inputs[0]).dtype, jnp.complexfloating):
        return scope.call(lambda v: lax.square(v.real) + lax.square(v.imag), op.inputs[0])
    return scope.call(lax.square, op.inputs[0])


def _fold_transpose(scope: "Scope", inputs: list[int], params: dict[str, Any]) -> int | None:
    """`A.T @ x` as a product with `A` itself, since XLA would copy the transpose."""
    contracted, batch = params["dimension_numbers"]
    for side in (0, 1):
        op = scope.producers.get(inputs[side])
        if op is None or op.name != "transpose" or batch[0]:
            continue
        order = op.params["permutation"]
        kept = [axis for i, axis in enumerate(order) if i not in contracted[side]]
        if kept == sorted(kept):
            axes, operands = list(contracted), list(inputs)
            axes[side], operands[side] = tuple(order[i] for i in contracted[side]), op.inputs[0]
            return _dot(scope, operands, tuple(axes), params["preferred_element_type"], params["precision"])
    return None


def _sum_as_product(scope: "Scope", variable: int, axes: tuple[int, ...]) -> int | None:
    """`sum(A * x, axis=1)` as the product that it is."""
    op: Op | None = scope.producers.get(variable)
    shape, dtype = scope.type(variable)
    if op is None or op.name != "mul" or not jnp.issubdtype(dtype, jnp.inexact):
        return None
    thin = tuple(size if axis in axes else 1 for axis, size in enumerate(shape))
    for matrix, vector in (op.inputs, op.inputs[::-1]):
        if axes and thin != shape == scope.type(matrix).shape and scope.type(vector).shape == thin:
            flat = scope.call(lambda v: v.reshape([shape[axis] for axis in axes]), vector)
            return _dot(scope, [matrix, flat], (tuple(axes), tuple(range(len(axes)))), dtype, None)
    return None


def _dot(scope: "Scope", operands: list[int], axes: Any, dtype: Any, precision: Any) -> int:
    return scope.call(lambda a, b: lax.dot_general(a, b, (axes, ((), ())), precision, dtype), *operands)
