"""Equivalent forms of an operation that are smoother or faster than the one written."""

from functools import partial, reduce
from itertools import product
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import lax

from .program import Op, is_inner_product

if TYPE_CHECKING:
    from .capture import Scope

_HIGHEST_POWER = 64
_ARITHMETIC = {"add": lax.add, "sub": lax.sub, "mul": lax.mul, "div": lax.div}


def rewrite(scope: "Scope", name: str, inputs: list[int], params: dict[str, Any]) -> int | None:
    """The variable that holds a better form of the operation, if there is one."""
    if name == "dot_general":
        return _fold_transpose(scope, inputs, params)
    if name == "reduce_sum":
        return _sum_as_product(scope, inputs[0], sorted(params["axes"]))
    if name == "complex":
        return _join_parts(scope, *inputs)
    if name == "convert_element_type" and scope.type(inputs[0]).dtype == params["new_dtype"]:
        return inputs[0]
    if name == "reshape" and params["dimensions"] is not None:
        return scope.call(lambda v: lax.transpose(v, params["dimensions"]).reshape(params["new_sizes"]), inputs[0])
    if name == "broadcast_in_dim":
        return _broadcast_in_order(scope, inputs[0], params["shape"], list(params["broadcast_dimensions"]))
    power = _even_power(scope, name, inputs, params)
    if power and _is_root(scope, inputs[0]):
        squared = _square(scope, inputs[0])
        return squared if power == 2 else scope.call(lambda v: v ** (power // 2), squared)
    if power and name == "pow":
        return scope.call(lambda v: v**power, inputs[0])
    return None


def _broadcast_in_order(scope: "Scope", variable: int, shape: tuple[int, ...], places: list[int]) -> int | None:
    """Splits a broadcast that also permutes axes into a transpose and a plain broadcast."""
    if places == sorted(places):
        return None
    order = [places.index(place) for place in sorted(places)]
    return scope.call(lambda v: lax.broadcast_in_dim(lax.transpose(v, order), shape, sorted(places)), variable)


def _join_parts(scope: "Scope", real: int, imaginary: int) -> int | None:
    """Arithmetic between a complex and a real array as one operation, which keeps a sparse value sparse.

    From version 0.12 on, JAX computes the real and the imaginary part of its result separately.
    """
    op = scope.producers.get(real)
    if op is None or op.name not in _ARITHMETIC:
        return None
    for side in (0,) if op.name == "div" else (0, 1):
        if scope.name_of(op.inputs[side]) == "real":
            (whole,) = scope.producers[op.inputs[side]].inputs
            if _is_imaginary_part(scope, imaginary, op, side, scope.call(lax.imag, whole)):
                other = scope.call(
                    partial(lax.convert_element_type, new_dtype=scope.type(whole).dtype), op.inputs[1 - side]
                )
                return scope.call(_ARITHMETIC[op.name], *((other, whole) if side else (whole, other)))
    return None


def _is_imaginary_part(scope: "Scope", variable: int, op: Op, side: int, part: int) -> bool:
    """Whether `variable` is to the imaginary `part` what `op` is to the real part, which is its input `side`."""
    if op.name in ("add", "sub"):
        return variable == (scope.call(lax.neg, part) if op.name == "sub" and side else part)
    if scope.name_of(variable) != op.name:
        return False
    inputs = scope.producers[variable].inputs
    return inputs[side] == part and scope.are_equal(inputs[1 - side], op.inputs[1 - side])


def _even_power(scope: "Scope", name: str, inputs: Any, params: dict[str, Any]) -> int:
    power = 0
    if name == "square" or (name == "mul" and inputs[0] == inputs[1]):
        power = 2
    elif name == "integer_pow":
        power = params["y"]
    elif name == "pow" and (exponent := scope.producers.get(inputs[1])) and exponent.name == "literal":
        power = exponent.params["value"]
    return int(power) if not isinstance(power, complex) and 0 < power <= _HIGHEST_POWER and power % 2 == 0 else 0


def _is_root(scope: "Scope", variable: int) -> bool:
    """Whether this is a norm or a modulus, perhaps scaled: not smooth at zero, though its square is."""
    op = scope.producers.get(variable)
    if op is None or not jnp.issubdtype(scope.type(variable).dtype, jnp.floating):
        return False
    if op.name == "mul" and op.params.get("out_dtype") is not None:
        return False
    factors = {"mul": op.inputs, "div": op.inputs[:1]}.get(op.name, [variable])
    return any(scope.name_of(v) == "abs" or _is_norm(scope, v) for v in factors)


def _is_norm(scope: "Scope", variable: int) -> bool:
    return scope.name_of(variable) == "sqrt" and _is_sum_of_squares(scope, scope.producers[variable].inputs[0])


def _is_sum_of_squares(scope: "Scope", variable: int) -> bool:
    op = scope.producers.get(variable)
    if op is None:
        return False
    if op.name in ("reduce_sum", "add", "broadcast_in_dim", "reshape", "real", "concatenate"):
        return all(_is_sum_of_squares(scope, v) for v in op.inputs)
    is_inner = is_inner_product(op, scope.store.types)
    if op.name == "mul" or is_inner:
        conjugates = [scope.producers[v].inputs[0] for v in op.inputs if scope.name_of(v) == "conj"]
        if any(v in op.inputs for v in conjugates):
            return True
    if jnp.issubdtype(scope.type(variable).dtype, jnp.complexfloating):
        return False
    if is_inner:
        return op.inputs[0] == op.inputs[1]
    return _even_power(scope, op.name, op.inputs, op.params) > 0


def _square(scope: "Scope", root: int) -> int:
    """The square of a value that `_is_root` accepts. A scale is never squared alone, lest it overflow or underflow."""
    op = scope.producers[root]
    if op.name == "sqrt":
        return op.inputs[0]
    if op.name == "abs":
        return scope.call(_sum_of_squares, *_components(scope, root))
    first, second = op.inputs
    if op.name == "div" and _is_norm(scope, first):
        return scope.call(lambda total, scale: lax.mul(lax.div(total, scale), 1 / scale), _square(scope, first), second)
    if op.name == "div":
        return scope.call(_sum_of_squares, *(scope.call(lax.div, part, second) for part in _components(scope, first)))
    norms = [_square(scope, v) for v in op.inputs if _is_norm(scope, v)]
    if len(norms) == 2:
        return scope.call(lax.mul, *norms)
    if norms:
        scales = _components(scope, second if _is_norm(scope, first) else first)
        scaled = lambda total, *parts: reduce(lax.add, [lax.mul(lax.mul(total, part), part) for part in parts])
        return scope.call(scaled, norms[0], *scales)
    pairs = product(_components(scope, first), _components(scope, second))
    return scope.call(_sum_of_squares, *(scope.call(lax.mul, *pair) for pair in pairs))


def _components(scope: "Scope", variable: int) -> list[int]:
    """Real values, with no modulus taken, whose squares add up to the square of `variable`."""
    if scope.name_of(variable) != "abs":
        return [variable]
    (inner,) = scope.producers[variable].inputs
    if jnp.issubdtype(scope.type(inner).dtype, jnp.complexfloating):
        return [scope.call(lax.real, inner), scope.call(lax.imag, inner)]
    return [inner]


def _sum_of_squares(*parts: Any) -> Any:
    return reduce(lax.add, map(lax.square, parts))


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


def _sum_as_product(scope: "Scope", variable: int, axes: list[int]) -> int | None:
    """Rewrites `sum(A * x, axis=1)` as `A @ x`. `axes` must be in ascending order."""
    op: Op | None = scope.producers.get(variable)
    shape, dtype = scope.type(variable)
    if op is None or op.name != "mul" or not jnp.issubdtype(dtype, jnp.inexact):
        return None
    if any(scope.type(v).dtype != dtype for v in op.inputs):
        return None
    thin = tuple(size if axis in axes else 1 for axis, size in enumerate(shape))
    for matrix, vector in (op.inputs, op.inputs[::-1]):
        if axes and thin != shape == scope.type(matrix).shape and scope.type(vector).shape == thin:
            flat = scope.call(lambda v: v.reshape([shape[axis] for axis in axes]), vector)
            return _dot(scope, [matrix, flat], (tuple(axes), tuple(range(len(axes)))), dtype, None)
    return None


def _dot(scope: "Scope", operands: list[int], axes: Any, dtype: Any, precision: Any) -> int:
    return scope.call(lambda a, b: lax.dot_general(a, b, (axes, ((), ())), precision, dtype), *operands)
