"""Every matrix product at the full precision of its dtype, on whichever device a program is compiled for.

A GPU or a TPU rounds the factors of a product unless it is asked for `HIGHEST`, and that would spoil Newton steps. A
CPU never rounds them, but for `HIGHEST` it takes kernels that are up to ten times slower. A trace does not show its
device, so it gets both forms, and JAX lowers only the one that applies.
"""

from collections.abc import Callable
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
        # As one call, the body is not traced again in each branch.
        highest, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*arrays)
    quick, leaves = _Rewriter(lax.Precision.DEFAULT).value(highest), jax.tree.leaves(arrays)
    if quick is highest:
        results = core.jaxpr_as_fun(highest)(*leaves)
    else:
        results = lax.platform_dependent(*leaves, cpu=core.jaxpr_as_fun(quick), default=core.jaxpr_as_fun(highest))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def with_highest_precision(name: str, params: dict[str, Any]) -> dict[str, Any]:
    """The parameters of an equation, with `HIGHEST` in place of whatever its products asked for."""
    return _Rewriter(lax.Precision.HIGHEST).params(name, params)


class _Rewriter:
    """Sets the precision of every product. What needs no change stays the same object, so JAX's caches still hit."""

    def __init__(self, precision: lax.Precision) -> None:
        self.precision = (precision, precision)
        self._jaxprs: dict[int, Any] = {}

    def params(self, name: str, params: dict[str, Any]) -> dict[str, Any]:
        if name in _PRODUCTS:
            return params if params["precision"] == self.precision else params | {"precision": self.precision}
        changed = {key: new for key, old in params.items() if (new := self.value(old)) is not old}
        return params | changed if changed else params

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
        equations = [
            e if (params := self.params(e.primitive.name, e.params)) is e.params else e.replace(params=params)
            for e in jaxpr.eqns
        ]
        return jaxpr if _are_same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)


def _are_same(first: Any, second: Any) -> bool:
    return all(a is b for a, b in zip(first, second))
