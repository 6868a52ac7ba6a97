"""Recognises the product of a `sparse_matrix` in a trace."""

from collections.abc import Hashable
from functools import lru_cache
from typing import Any

import jax

from ..._kernels.sparse_matrix import PRODUCT_NAME, multiply_entries
from .program import Type


def is_sparse_product(equation: Any) -> bool:
    """A transformed call keeps its name but computes something else, so the body is compared with a fresh trace too."""
    if equation.primitive.name != "jit" or equation.params["name"] != PRODUCT_NAME:
        return False
    types = tuple(Type(v.aval.shape, v.aval.dtype) for v in equation.invars)
    ranks = [v.aval.ndim for v in (*equation.invars, *equation.outvars)]
    if len(types) != 4 or ranks not in ([1, 1, 1, 1, 1], [1, 1, 1, 2, 2]):
        return False
    return _outline(equation.params["jaxpr"]) == _product_outline(types, equation.outvars[0].aval.shape[0])


def _outline(jaxpr: Any) -> Hashable:
    return tuple((e.primitive.name, tuple(v.aval.shape for v in e.outvars)) for e in jaxpr.eqns)


@lru_cache(maxsize=64)
def _product_outline(types: tuple[Type, ...], size: int) -> Hashable:
    shapes = [jax.ShapeDtypeStruct(*t) for t in types]
    try:
        return _outline(jax.make_jaxpr(lambda a, b, c, d: multiply_entries(a, b, c, d, size))(*shapes))
    except (TypeError, ValueError):
        return None
