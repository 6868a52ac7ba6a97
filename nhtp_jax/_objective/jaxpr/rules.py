"""Traces the user's derivative rules, so that they can be compared and their data hoisted."""

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from .equations import Custom, inner_bodies
from .program import bind


class Rule(NamedTuple):
    jaxpr: Any  # from (inputs, tangents) to (outputs, tangents)
    ruled: tuple[int, ...]  # the inputs whose tangents it takes


# JAX hands out the same jaxpr for a jitted helper every time, so its rules are traced once.
_traced: WeakKeyDictionary[Any, dict[int, Rule]] = WeakKeyDictionary()


def inexact_positions(variables: Any, skip: int = 0) -> tuple[int, ...]:
    return tuple(i for i, v in enumerate(variables) if i >= skip and jnp.issubdtype(v.aval.dtype, jnp.inexact))


def forward_rule(owner: Any, equation: Any, custom: Custom) -> Rule:
    """The rule of a `custom_jvp` or a `custom_vjp`."""
    known = _traced.setdefault(owner, {})
    if id(equation) in known:
        return known[id(equation)]
    rule = _widest_rule(equation, custom, inexact_positions(equation.invars, custom.closed_over))
    if not rule.jaxpr.consts:
        known[id(equation)] = rule
    return rule


def _widest_rule(equation: Any, custom: Custom, ruled: tuple[int, ...]) -> Rule:
    """The rule for the inputs in `ruled`. Leading inputs are dropped, one at a time, until the rule can be traced.

    A call that JAX has traced twice lists closed-over values as its first arguments, yet has no rule for them.
    """
    try:
        return Rule(_trace(equation, custom, ruled), ruled)
    except Exception as error:
        if type(error).__name__ != "CustomVJPException" or not ruled:
            raise
    return _widest_rule(equation, custom, ruled[1:])


def _trace(equation: Any, custom: Custom, ruled: tuple[int, ...]) -> Any:
    inexact = inexact_positions(equation.outvars)

    def rule(inputs: list[Any], tangents: list[Any]) -> list[Any]:
        def function(moved: list[Any]) -> tuple[list[Any], list[Any]]:
            replaced = dict(zip(ruled, moved))
            args = [replaced.get(i, value) for i, value in enumerate(inputs)]
            outputs = bind(equation.primitive, equation.params, args)
            return [outputs[i] for i in inexact], outputs

        point = [inputs[i] for i in ruled]
        if custom.is_forward:
            _, changes, outputs = jax.jvp(function, [point], [tangents], has_aux=True)
            return outputs + changes
        primals, pullback, outputs = jax.vjp(function, point, has_aux=True)
        return outputs + _push_forward(lambda cotangents: pullback(cotangents)[0], primals, tangents)

    types = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    return jax.make_jaxpr(rule)(types, [types[i] for i in ruled])


def _push_forward(pullback: Callable[[list[Any]], list[Any]], primals: list[Any], tangents: list[Any]) -> list[Any]:
    """The transpose of a pullback, which is the forward rule that a custom_vjp lacks."""
    zeros = [jnp.zeros_like(y) for y in primals]
    if not _has_open_loop(jax.make_jaxpr(pullback)(zeros)):
        return jax.vjp(pullback, zeros)[1](tangents)[0]

    # JAX cannot transpose a loop of unknown length, as in an adaptive integrator. It can transpose a Jacobian.
    flat, unflatten = ravel_pytree(zeros)
    basis = jnp.eye(flat.size, dtype=flat.dtype)
    if jnp.iscomplexobj(flat):
        basis = jnp.concatenate([basis, 1j * basis])
    # Not vmap, under which every row would take as many steps as the slowest.
    rows = lax.map(lambda cotangent: pullback(unflatten(cotangent)), basis)
    change = sum(jnp.tensordot(row, tangent, tangent.ndim).real for row, tangent in zip(rows, tangents))
    change = jnp.asarray(change, basis.real.dtype)
    return unflatten(lax.complex(change[: flat.size], -change[flat.size :]) if jnp.iscomplexobj(flat) else change)


def _has_open_loop(jaxpr: Any) -> bool:
    """Whether there is a `while_loop`, other than in a linear solve, which has a transpose of its own."""
    return any(
        equation.primitive.name == "while" or any(map(_has_open_loop, inner_bodies(equation)))
        for equation in jaxpr.eqns
        if equation.primitive.name != "custom_linear_solve"
    )
