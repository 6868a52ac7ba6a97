"""Splits a function into a `Program` and the arrays and floats that it closes over."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ..._kernels.dots import with_highest_precision
from .equations import Custom, called_body, custom_call, is_jaxpr
from .program import Body, Op, Program, Side, Type, needed
from .rewrite import rewrite
from .rules import forward_rule, inexact_positions
from .sparse_call import is_sparse_product

# Custom derivative rules are kept up to this order, since second derivatives of a solution take third derivatives of
# f. Higher orders differentiate the function's body instead.
_RULE_DEPTH = 3
# Device placement is left to the compiler, since a restricted program has other shapes than the traced one.
_IDENTITIES = {"copy", "device_put", "reshard", "sharding_constraint", "name"}
_PLACEMENTS = ("sharding", "out_sharding")


def capture(function: Callable[..., Any], leaves: Sequence[Any], data: Sequence[Any]) -> tuple[Program, list[Any]]:
    """Traces `function(leaves, data)`, which returns a scalar and a list of further pytrees (the `Program.sides`).

    Returns the program and its data: first `data`, which may be only shapes, and then the values hoisted out of it.
    """
    # A fresh wrapper, because JAX would return a stale trace for a function that it has seen.
    trace = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)
    traced, (_, side_shapes) = trace(list(leaves), list(data))
    store = _Store()
    scope = Scope(store)
    inputs = [store.variable(v.aval) for v in traced.invars]
    store.data.update(zip(inputs[len(leaves) :], data))
    output, *others = [scope.read(atom) for atom in scope.inline(traced, inputs)]
    if store.has_references:
        raise TypeError(
            "f uses a mutable array (jax.new_ref), whose reads and writes the solver cannot follow. "
            "Use a plain array, and update it with `.at[...]`."
        )
    values, sides = store.finish(), []
    for shapes, tree in map(jax.tree.flatten, side_shapes):
        outputs, others = tuple(others[: len(shapes)]), others[len(shapes) :]
        sides.append(Side(needed(scope.ops, outputs), outputs, tree))
    ops, types = needed(scope.ops, [output]), tuple(store.types)
    return Program(tuple(inputs[: len(leaves)]), tuple(store.data), ops, output, types, tuple(sides)), values


class _Store:
    """The variables of a program and the data hoisted out of it."""

    def __init__(self) -> None:
        self.types: list[Type] = []
        self.data: dict[int, Any] = {}
        self.has_references = False
        self._seen: dict[int, int] = {}
        self._packs: dict[Any, int] = {}

    def variable(self, like: Any) -> int:
        self.has_references |= hasattr(like, "inner_aval")
        self.types.append(Type(tuple(getattr(like, "shape", ())), getattr(like, "dtype", None)))
        return len(self.types) - 1

    def hoist(self, value: Any, like: Any) -> int:
        if id(value) not in self._seen:
            self._seen[id(value)] = variable = self.variable(like)
            self.data[variable] = value
        return self._seen[id(value)]

    def pack(self, value: Any, dtype: Any) -> tuple[int, int]:
        """Stores a float in one array for each dtype, since each argument of a call costs time.

        Returns the variable of that array, and the float's index in it.
        """
        if dtype not in self._packs:
            self._packs[dtype] = self.variable(Type((), dtype))
            self.data[self._packs[dtype]] = []
        pack = self._packs[dtype]
        self.data[pack].append(value)
        return pack, len(self.data[pack]) - 1

    def finish(self) -> list[Any]:
        for dtype, pack in self._packs.items():
            self.data[pack] = np.array(self.data[pack], dtype)
            self.types[pack] = Type(self.data[pack].shape, dtype)
        return list(self.data.values())


class Scope:
    """Collects the operations of a program or of one body, with calls inlined and repeats merged."""

    def __init__(self, store: _Store, rule_depth: int = 0) -> None:
        self.store, self.rule_depth = store, rule_depth
        self.ops: list[Op] = []
        self.producers: dict[int, Op] = {}
        self._emitted: dict[Hashable, tuple[int, ...]] = {}

    def type(self, variable: int) -> Type:
        return self.store.types[variable]

    def name_of(self, variable: int) -> str | None:
        return self.producers[variable].name if variable in self.producers else None

    def are_equal(self, first: int, second: int) -> bool:
        """Whether two variables surely hold the same value. Each use of a float has a variable of its own."""
        if not self.name_of(first) == self.name_of(second) == "scalar":
            return first == second
        a, b = (
            self.store.data[op.inputs[0]][op.params["index"]] for op in map(self.producers.__getitem__, (first, second))
        )
        return bool(a == b)

    def call(self, function: Callable[..., Any], *inputs: int) -> int:
        traced = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(*self.type(v)) for v in inputs))
        return self.read(self.inline(traced, inputs)[0])

    def read(self, atom: Any, static: bool = False) -> int:
        """The variable for an atom, which is a variable already or a literal.

        A scalar float becomes data, so that changing it causes no compilation. With `static`, it stays in the program.
        """
        if isinstance(atom, int):
            return atom
        if atom.aval.shape or not isinstance(atom.aval.dtype, np.dtype):
            return self.store.hoist(atom.val, atom.aval)
        dtype, value = atom.aval.dtype, np.asarray(atom.val).item()
        if static or not jnp.issubdtype(dtype, jnp.inexact):
            return self._emit("literal", [], [atom.aval], {"value": value, "dtype": dtype})[0]
        pack, index = self.store.pack(value, dtype)
        return self._emit("scalar", [pack], [atom.aval], {"index": index})[0]

    def inline(self, jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
        consts = getattr(jaxpr, "consts", ())
        atoms = dict(zip(jaxpr.invars, inputs))
        atoms.update((v, self.store.hoist(value, v.aval)) for v, value in zip(jaxpr.constvars, consts))

        def look_up(variables: Sequence[Any]) -> list[Any]:
            return [v if isinstance(v, core.Literal) else atoms[v] for v in variables]

        for equation in jaxpr.eqns:
            atoms.update(zip(equation.outvars, self._translate(jaxpr, equation, look_up(equation.invars))))
        return look_up(jaxpr.outvars)

    def _translate(self, owner: Any, equation: Any, atoms: list[Any]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        results = [v.aval for v in equation.outvars]
        if name in _IDENTITIES:
            return atoms
        if is_sparse_product(equation):
            return self._emit("sparse_product", [*map(self.read, atoms)], results, {"size": results[0].shape[0]})
        if (body := called_body(equation)) is not None:
            return self.inline(body, atoms)
        custom = custom_call(equation)
        if custom and self.rule_depth == _RULE_DEPTH:
            return self.inline(custom.body, atoms)
        inputs = [self.read(atom, static=name == "pow" and i == 1) for i, atom in enumerate(atoms)]
        if custom:
            return self._custom(owner, equation, custom, inputs)
        if name == "scan":
            return self._scan(equation, inputs)
        if name == "while":
            counts = {key: params[key] for key in ("cond_nconsts", "body_nconsts")}
            bodies = [self.body(params["cond_jaxpr"]), self.body(params["body_jaxpr"])]
            return self._emit("while", inputs, results, counts, bodies)
        if name == "cond" and not params.get("branches_platforms"):
            return self._emit("switch", inputs, results, {}, [self.body(b) for b in params["branches"]])
        precise = with_highest_precision(equation).params
        params = {key: None if key in _PLACEMENTS else value for key, value in precise.items()}
        better = rewrite(self, name, inputs, params)
        if better is not None and self.type(better) == (results[0].shape, results[0].dtype):
            return [better]
        return self._emit(name, inputs, results, params, (), equation.primitive, bool(equation.effects))

    def body(self, traced: Any, deeper: bool = False) -> Body:
        scope = Scope(self.store, self.rule_depth + deeper)
        inputs = tuple(self.store.variable(v.aval) for v in traced.invars)
        outputs = tuple(scope.read(atom) for atom in scope.inline(traced, inputs))
        return Body(inputs, needed(scope.ops, outputs), outputs)

    def _scan(self, equation: Any, inputs: list[int]) -> Sequence[int]:
        # JAX releases record the kinds of a scan's arguments differently, but the ranks always tell them apart.
        inner = equation.params["jaxpr"]
        carried = sum(a.aval.ndim == b.aval.ndim for a, b in zip(equation.outvars, inner.outvars))
        unsliced = sum(a.aval.ndim == b.aval.ndim for a, b in zip(equation.invars, inner.invars))
        settings = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
        params = {"fixed": unsliced - carried, "carried": carried, "settings": settings}
        results = [v.aval for v in equation.outvars]
        return self._emit("scan", inputs, results, params, [self.body(equation.params["jaxpr"])])

    def _custom(self, owner: Any, equation: Any, custom: Custom, inputs: list[int]) -> Sequence[int]:
        bodies = [self.body(custom.body)]
        params: dict[str, Any] = {"ruled": (), "inexact_outputs": inexact_positions(equation.outvars)}
        try:
            rule = forward_rule(owner, equation, custom)
        except Exception as error:  # a rule that cannot be traced matters only if it is used
            params["failure"] = f"a custom derivative rule could not be differentiated: {error}"
        else:
            params["ruled"] = rule.ruled
            bodies.append(self.body(rule.jaxpr, deeper=True))
        return self._emit("custom", inputs, [v.aval for v in equation.outvars], params, bodies)

    def _emit(
        self,
        name: str,
        inputs: list[int],
        results: list[Any],
        params: dict[str, Any],
        bodies: Sequence[Body] = (),
        primitive: Any = None,
        effectful: bool = False,
    ) -> tuple[int, ...]:
        read = {v for body in bodies for op in body.ops for v in op.inputs}
        read.update(v for body in bodies for v in body.outputs)
        captured = sorted(read & self.store.data.keys())
        signature = _freeze(params)
        key = (name, tuple(inputs), signature, tuple(bodies))
        if key in self._emitted and not effectful:
            return self._emitted[key]
        outputs = self._emitted[key] = tuple(self.store.variable(like) for like in results)
        effectful = effectful or any(op.effectful for body in bodies for op in body.ops)
        reads = tuple(inputs + captured)
        op = Op(name, reads, outputs, signature, tuple(bodies), len(captured), params, primitive, effectful)
        self.ops.append(op)
        self.producers.update(dict.fromkeys(outputs, op))
        return outputs


def _freeze(value: Any) -> Hashable:
    """Something hashable that is equal only for parameters that mean the same."""
    if isinstance(value, dict):
        return tuple((key, _freeze(item)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(_freeze(item) for item in value)
    if isinstance(value, float | complex):
        return repr(value)  # 0.0 equals -0.0, and NaN does not equal itself
    if is_jaxpr(value):
        # An operation that is not rebuilt keeps the data inside its jaxpr, so that data must be part of the key.
        store = _Store()
        body = Scope(store).body(value)
        return body, _freeze(store.finish()), tuple(store.types)
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _freeze(jax.random.key_data(value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.shape, array.dtype, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return object()
    return value
