"""Every matrix product at the full precision of its dtype, in the form that is quickest on the device.

A GPU or a TPU rounds the factors of a product unless it is asked for `HIGHEST`, and that would spoil Newton steps. A
CPU never rounds them, but for `HIGHEST` it takes kernels that are up to ten times slower. A trace does not show its
device, so it gets both forms, and JAX lowers only the one that applies.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend import core

T = TypeVar("T")
_PRODUCTS = ("dot_general", "conv_general_dilated")


def at_full_precision(function: Callable[..., T], *arrays: Any) -> T:
    """`function(*arrays)`, traced once.

    It runs under JAX's default promotion rules, so that any stricter ones of the caller apply only to f.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        highest, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
    quick, leaves = _Rewriter(_for_cpu).value(highest), jax.tree.leaves(arrays)
    if quick is highest:
        results = core.jaxpr_as_fun(highest)(*leaves)
    else:
        results = lax.platform_dependent(*leaves, cpu=core.jaxpr_as_fun(quick), default=core.jaxpr_as_fun(highest))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def with_highest_precision(equation: Any) -> Any:
    """The equation, with `HIGHEST` in place of whatever precision its products asked for."""
    return _Rewriter(partial(_with_precision, lax.Precision.HIGHEST)).equation(equation)


def _with_precision(precision: lax.Precision, product: Any) -> Any:
    pair = (precision, precision)
    return (
        product if product.params["precision"] == pair else product.replace(params=product.params | {"precision": pair})
    )


def _for_cpu(product: Any) -> Any:
    """Also writes `v @ M.T`, which transposing `v @ M` gives, as `M @ v`. XLA would first repack a large M."""
    product = _with_precision(lax.Precision.DEFAULT, product)
    if product.primitive.name != "dot_general":
        return product
    (summed, batch), (left, right) = product.params["dimension_numbers"], (v.aval.ndim for v in product.invars)
    if left == len(summed[0] + batch[0]) < right and summed[1] == (right - 1,):
        swapped = product.params | {"dimension_numbers": (summed[::-1], batch[::-1])}
        return product.replace(invars=product.invars[::-1], params=swapped)
    return product


class _Rewriter:
    """Applies `change` to every product. What needs no change stays the same object, so JAX's caches still hit."""

    def __init__(self, change: Callable[[Any], Any]) -> None:
        self.change = change
        self._jaxprs: dict[int, Any] = {}

    def equation(self, equation: Any) -> Any:
        if equation.primitive.name in _PRODUCTS:
            return self.change(equation)
        changed = {key: new for key, old in equation.params.items() if (new := self.value(old)) is not old}
        return equation.replace(params=equation.params | changed) if changed else equation

    def value(self, value: Any) -> Any:
        if isinstance(value, tuple | list):
            items = list(map(self.value, value))
            return value if _are_same(items, value) else getattr(value, "_make", type(value))(items)
        if not hasattr(value, "eqns"):
            return value
        if id(value) not in self._jaxprs:
            self._jaxprs[id(value)] = self._jaxpr(value)
        return self._jaxprs[id(value)]

    def _jaxpr(self, jaxpr: Any) -> Any:
        if not isinstance(jaxpr, core.Jaxpr):  # JAX 0.10 wraps a jaxpr that has constants
            inner = self.value(jaxpr.jaxpr)
            return jaxpr if inner is jaxpr.jaxpr else jaxpr.replace(jaxpr=inner)
        equations = list(map(self.equation, jaxpr.eqns))
        return jaxpr if _are_same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)


def _are_same(first: Any, second: Any) -> bool:
    return all(a is b for a, b in zip(first, second))
