"""Traces the user's derivative rules, so that they can be compared and their data hoisted."""

from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp

from .program import bind

# JAX hands out the same jaxpr for a jitted helper every time, so its rules are traced once.
_traced: WeakKeyDictionary[Any, dict[int, Any]] = WeakKeyDictionary()


def inexact_positions(variables: Any, skip: int = 0) -> tuple[int, ...]:
    return tuple(i for i, v in enumerate(variables) if i >= skip and jnp.issubdtype(v.aval.dtype, jnp.inexact))


def forward_rule(owner: Any, equation: Any) -> Any:
    """A jaxpr from (inputs, tangents) to (outputs, tangents), for a `custom_jvp` or a `custom_vjp`."""
    known = _traced.setdefault(owner, {})
    if id(equation) in known:
        return known[id(equation)]
    rule = _trace(equation)
    if not rule.consts:
        known[id(equation)] = rule
    return rule


def _trace(equation: Any) -> Any:
    ruled = inexact_positions(equation.invars, equation.params["num_consts"])
    inexact = inexact_positions(equation.outvars)

    def rule(inputs: list[Any], tangents: list[Any]) -> list[Any]:
        def function(moved: list[Any]) -> tuple[list[Any], list[Any]]:
            replaced = dict(zip(ruled, moved))
            args = [replaced.get(i, value) for i, value in enumerate(inputs)]
            outputs = bind(equation.primitive, equation.params, args)
            return [outputs[i] for i in inexact], outputs

        point = [inputs[i] for i in ruled]
        if equation.primitive.name == "custom_jvp_call":
            _, changes, outputs = jax.jvp(function, [point], [tangents], has_aux=True)
            return outputs + changes
        # The transpose of a pullback is the forward rule that a custom_vjp lacks.
        primals, pullback, outputs = jax.vjp(function, point, has_aux=True)
        _, pushforward = jax.vjp(pullback, [jnp.zeros_like(y) for y in primals])
        return outputs + pushforward((tangents,))[0]

    types = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    return jax.make_jaxpr(rule)(types, [types[i] for i in ruled])
