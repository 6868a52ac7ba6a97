"""Reads JAX's equations the same way, however a release or a configuration flag records them."""

from typing import Any, NamedTuple

import jax

_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr", "eval_jaxpr": "call_jaxpr"}
_HIGH_LEVEL_CALLS = ("RematTraced", "CheckpointName", "_RootLinearMap")


class Custom(NamedTuple):
    """A call of a function that has its own derivative rule."""

    body: Any
    closed_over: int  # the number of leading inputs that are closed over, which the rule does not cover
    is_forward: bool


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def called_body(equation: Any) -> Any | None:
    """The jaxpr that may stand in place of a plain call."""
    if equation.primitive.name in _CALLS:
        return equation.params[_CALLS[equation.primitive.name]]
    return _expansion(equation) if _high_level_name(equation) in _HIGH_LEVEL_CALLS else None


def custom_call(equation: Any) -> Custom | None:
    name, params = equation.primitive.name, equation.params
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return Custom(params["call_jaxpr"], params["num_consts"], is_forward=name == "custom_jvp_call")
    name = _high_level_name(equation)
    if name == "CustomRoot":
        return Custom(_expansion(equation), 0, is_forward=True)
    if name not in ("CustomJVPTraced", "CustomVJPTraced"):
        return None
    # Closed-over values come first: in one argument for a custom_jvp (none in JAX 0.11, which has `static_argnums`),
    # and in two or none for a custom_vjp.
    primitive, is_forward = params["_prim"], name == "CustomJVPTraced"
    leading = int(not hasattr(primitive, "static_argnums")) if is_forward else 2 * hasattr(primitive, "drop_fwd_consts")
    return Custom(_expansion(equation), len(jax.tree.leaves(primitive.in_avals[:leading])), is_forward)


def inner_bodies(equation: Any) -> list[Any]:
    if _high_level_name(equation):
        return [_expansion(equation)]
    values = [item for value in equation.params.values() for item in (value if isinstance(value, tuple) else [value])]
    return list(filter(is_jaxpr, values))


def _high_level_name(equation: Any) -> str | None:
    """The class that stands for a primitive: `custom_root` from JAX 0.11 on, and others under flags like `jax_remat3`.

    Such an object holds closures, so two traces of one function never compare equal unless it is expanded.
    """
    if equation.primitive.name != "call_hi_primitive":
        return None
    primitive = equation.params["_prim"]
    while type(primitive).__name__ == "VmapOf":  # JAX 0.11
        primitive = primitive.prim
    return type(primitive).__name__


def _expansion(equation: Any) -> Any:
    primitive = equation.params["_prim"]
    expand = lambda *inputs: primitive.expand(*jax.tree.unflatten(primitive.in_tree, inputs))
    return jax.make_jaxpr(expand)(*(v.aval for v in equation.invars))
