"""Splits a function into a `Program` and the arrays and floats that it closes over."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from ..._kernels.sparse_matrix import PRODUCT_NAME, multiply_entries
from .program import Body, Op, Program, Side, Type, needed
from .rewrite import rewrite
from .rules import forward_rule, inexact_positions

# Second derivatives of a solution take third derivatives of f. Deeper ones differentiate the plain body.
_RULE_DEPTH = 3
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr", "eval_jaxpr": "call_jaxpr"}
# Placement is left to the compiler: a restricted program has other shapes than the one traced.
_IDENTITIES = {"copy", "device_put", "reshard", "sharding_constraint", "name"}
_PLACEMENTS = ("sharding", "out_sharding")


def capture(function: Callable[..., Any], leaves: Sequence[Any], data: Sequence[Any]) -> tuple[Program, list[Any]]:
    """Traces `function(leaves, data)`, which returns a scalar and a list of further pytrees, its sides.

    The data returned starts with `data`, which may be shapes.
    """
    # A fresh wrapper, because JAX would return a stale trace for a function that it has seen.
    trace = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)
    traced, (_, side_shapes) = trace(list(leaves), list(data))
    store = _Store()
    scope = Scope(store)
    inputs = [store.variable(v.aval) for v in _open(traced)[0].invars]
    store.data.update(zip(inputs[len(leaves) :], data))
    output, *others = [scope.read(atom) for atom in scope.inline(traced, inputs)]
    values, sides = store.finish(), []
    for tree in map(jax.tree.structure, side_shapes):
        outputs, others = tuple(others[: tree.num_leaves]), others[tree.num_leaves :]
        sides.append(Side(needed(scope.ops, outputs), outputs, tree))
    ops, types = needed(scope.ops, [output]), tuple(store.types)
    return Program(tuple(inputs[: len(leaves)]), tuple(store.data), ops, output, types, tuple(sides)), values


def _open(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    return (jaxpr.jaxpr, jaxpr.consts) if isinstance(jaxpr, core.ClosedJaxpr) else (jaxpr, ())


class _Store:
    """The variables of a program and the data hoisted out of it."""

    def __init__(self) -> None:
        self.types: list[Type] = []
        self.data: dict[int, Any] = {}
        self._seen: dict[int, int] = {}
        self._packs: dict[Any, int] = {}

    def variable(self, like: Any) -> int:
        self.types.append(Type(tuple(getattr(like, "shape", ())), getattr(like, "dtype", None)))
        return len(self.types) - 1

    def hoist(self, value: Any, like: Any) -> int:
        if id(value) not in self._seen:
            self._seen[id(value)] = variable = self.variable(like)
            self.data[variable] = value
        return self._seen[id(value)]

    def pack(self, value: Any, dtype: Any) -> tuple[int, int]:
        """Floats travel in one array for each dtype, as each argument of a call costs time."""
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

    def call(self, function: Callable[..., Any], *inputs: int) -> int:
        traced = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(*self.type(v)) for v in inputs))
        return self.read(self.inline(traced, inputs)[0])

    def read(self, atom: Any, static: bool = False) -> int:
        """The variable for an atom. Literals stay atoms until their use tells whether to hoist them."""
        if isinstance(atom, int):
            return atom
        if atom.aval.shape or not isinstance(atom.aval.dtype, np.dtype):
            return self.store.hoist(atom.val, atom.aval)
        dtype, value = atom.aval.dtype, np.asarray(atom.val).item()
        if static or not jnp.issubdtype(dtype, jnp.inexact):
            return self._emit("literal", [], [atom.aval], {"value": value, "dtype": dtype})[0]
        pack, index = self.store.pack(value, dtype)
        return self._emit("scalar", [pack], [atom.aval], {"index": index})[0]

    def inline(self, traced: Any, inputs: Sequence[Any]) -> list[Any]:
        jaxpr, consts = _open(traced)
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
        is_sparse = name == "jit" and params["name"] == PRODUCT_NAME and self._is_plain_product(atoms, results)
        is_custom = name in ("custom_jvp_call", "custom_vjp_call")
        if name in _IDENTITIES:
            return atoms
        if name in _CALLS and not is_sparse:
            return self.inline(params[_CALLS[name]], atoms)
        if is_custom and self.rule_depth == _RULE_DEPTH:
            return self.inline(params["call_jaxpr"], atoms)
        inputs = [self.read(atom, static=name == "pow" and i == 1) for i, atom in enumerate(atoms)]
        if is_sparse and _is_untransformed(params["jaxpr"]):
            return self._emit("sparse_product", inputs, results, {"size": results[0].shape[0]})
        if is_sparse:
            return self.inline(params["jaxpr"], inputs)
        if is_custom:
            return self._custom(owner, equation, inputs)
        if name == "scan":
            return self._scan(equation, inputs)
        if name == "while":
            counts = {key: params[key] for key in ("cond_nconsts", "body_nconsts")}
            bodies = [self.body(params["cond_jaxpr"]), self.body(params["body_jaxpr"])]
            return self._emit("while", inputs, results, counts, bodies)
        if name == "cond" and not params.get("branches_platforms"):
            return self._emit("switch", inputs, results, {}, [self.body(b) for b in params["branches"]])
        params = {key: None if key in _PLACEMENTS else value for key, value in params.items()}
        if name in ("dot_general", "conv_general_dilated") and params["precision"] is None:
            params["precision"] = (lax.Precision.HIGHEST,) * 2  # a GPU's default would spoil Newton steps
        if (better := rewrite(self, name, inputs, params)) is not None:
            return [better]
        return self._emit(name, inputs, results, params, (), equation.primitive, bool(equation.effects))

    def _is_plain_product(self, atoms: list[Any], results: list[Any]) -> bool:
        return len(atoms) == 4 and len(results) == 1 and len(results[0].shape) in (1, 2)

    def body(self, traced: Any, deeper: bool = False) -> Body:
        scope = Scope(self.store, self.rule_depth + deeper)
        inputs = tuple(self.store.variable(v.aval) for v in _open(traced)[0].invars)
        outputs = tuple(scope.read(atom) for atom in scope.inline(traced, inputs))
        return Body(inputs, needed(scope.ops, outputs), outputs)

    def _scan(self, equation: Any, inputs: list[int]) -> Sequence[int]:
        # Releases record the split of the arguments differently, but ranks always tell it.
        inner = _open(equation.params["jaxpr"])[0]
        carried = sum(a.aval.ndim == b.aval.ndim for a, b in zip(equation.outvars, inner.outvars))
        unsliced = sum(a.aval.ndim == b.aval.ndim for a, b in zip(equation.invars, inner.invars))
        settings = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
        params = {"fixed": unsliced - carried, "carried": carried, "settings": settings}
        results = [v.aval for v in equation.outvars]
        return self._emit("scan", inputs, results, params, [self.body(equation.params["jaxpr"])])

    def _custom(self, owner: Any, equation: Any, inputs: list[int]) -> Sequence[int]:
        bodies = [self.body(equation.params["call_jaxpr"])]
        params: dict[str, Any] = {
            "ruled": inexact_positions(equation.invars, equation.params["num_consts"]),
            "inexact_outputs": inexact_positions(equation.outvars),
        }
        try:
            rule = forward_rule(owner, equation)
        except Exception as error:  # a rule that cannot be traced matters only if it is used
            params["failure"] = f"a custom derivative rule could not be differentiated: {error}"
        else:
            bodies.append(self.body(rule, deeper=True))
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


def _is_untransformed(traced: Any) -> bool:
    """A transformed call keeps its name, so compare it with a fresh trace of the sparse product."""
    jaxpr = _open(traced)[0]
    types = tuple(Type(v.aval.shape, v.aval.dtype) for v in jaxpr.invars)
    if any(len(shape) != 1 for shape, _ in types[:3]) or len(types[3].shape) != jaxpr.outvars[0].aval.ndim:
        return False
    return _outline(jaxpr) == _product_outline(types, jaxpr.outvars[0].aval.shape[0])


def _outline(jaxpr: Any) -> Hashable:
    return tuple((e.primitive.name, tuple(v.aval.shape for v in e.outvars)) for e in jaxpr.eqns)


@lru_cache(maxsize=64)
def _product_outline(types: tuple[Type, ...], size: int) -> Hashable:
    shapes = [jax.ShapeDtypeStruct(*t) for t in types]
    try:
        return _outline(jax.make_jaxpr(lambda a, b, c, d: multiply_entries(a, b, c, d, size))(*shapes).jaxpr)
    except (TypeError, ValueError):
        return None


def _freeze(value: Any) -> Hashable:
    """Something hashable that is equal only for parameters that mean the same."""
    if isinstance(value, dict):
        return tuple((key, _freeze(item)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(_freeze(item) for item in value)
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        # Data inside an operation that is not rebuilt stays there, so its content joins the key.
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
