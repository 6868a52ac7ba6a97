"""Evaluates a function of many small leaves with few operations.

The methods trace f and its derivatives in dozens of places, so compiling follows its number of operations. Here the
leaves arrive joined. Like operations on different leaves become one, under `vmap`, and a sum of products with data
becomes one product.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from .equations import inner_bodies
from .program import bind
from .sparse_call import is_sparse_product

_FEWEST = 4  # operations or terms that are worth combining
_MOST_RUNS = 8  # slices of one array; beyond that a gather reads them
_WIDE = 256  # entries of an operand whose own product is better left to the fast path
_MATRIX_PRODUCT = (((1,), (0,)), ((), ()))


@dataclass(frozen=True, eq=False)
class _Source:
    """An array that holds the entries of several values, one after another."""

    array: Any
    sizes: tuple[int, ...]
    number: int  # in the order of creation

    @cached_property
    def flat(self) -> Any:
        return self.array.ravel()

    @cached_property
    def starts(self) -> list[int]:
        return [0, *itertools.accumulate(self.sizes)]

    @cached_property
    def parts(self) -> Sequence[Any]:
        """One split, since the gradient of each separate slice would be as long as the whole."""
        return lax.split(self.flat, self.sizes)


class _Part(NamedTuple):
    source: _Source
    index: int  # type: ignore[assignment]


class _Step(NamedTuple):
    """An equation. A long sum or concatenation has all its `inputs`, and a sum's `products` are (matrix, operand)."""

    equation: Any
    inputs: list[Any]
    is_long: bool = False
    products: Sequence[tuple[Any, Any]] = ()


def call_stacked(function: Callable[..., Any], leaves: Sequence[Any], joined: Sequence[Any], data: Any) -> Any:
    """`function(leaves, data)`. `leaves` are shapes, and each array in `joined` holds a run of them with one dtype."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(list(leaves), data)
    own, given = traced.invars[: len(leaves)], traced.invars[len(leaves) :]
    evaluation = _Evaluation(dict(zip([*traced.constvars, *given], [*traced.consts, *jax.tree.leaves(data)])))
    for (_, run), array in zip(itertools.groupby(own, lambda v: v.aval.dtype), joined):
        evaluation.share(list(run), array)
    for steps in _schedule(traced, own):
        evaluation.run(steps)
    return jax.tree.unflatten(jax.tree.structure(shapes), map(evaluation.read, traced.outvars))


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _schedule(traced: Any, leaves: Sequence[Any]) -> list[list[_Step]]:
    """Lists of like steps, each after all that it needs."""
    if traced.effects:  # their order must stay
        return [[_Step(equation, equation.invars)] for equation in traced.eqns]
    varying = set(leaves)
    for equation in traced.eqns:
        if not varying.isdisjoint(_variables(equation.invars)):
            varying.update(equation.outvars)
    depth, groups = dict.fromkeys(leaves, 1), defaultdict(list)
    for number, step in enumerate(_steps(traced, varying)):
        reads = _variables([*step.inputs, *(operand for _, operand in step.products)])
        level = max((depth.get(v, 0) for v in reads), default=0)
        depth.update(dict.fromkeys(step.equation.outvars, level and level + 1))
        groups[level, _kind(step, varying) if level and _may_stack(step, varying) else number].append(step)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


def _steps(traced: Any, varying: set[Any]) -> list[_Step]:
    """The equations, with each tree of sums or of concatenations as one step if it is long."""
    uses = Counter(_variables([*traced.outvars, *(v for equation in traced.eqns for v in equation.invars)]))
    private = {v: equation for equation in traced.eqns for v in equation.outvars if uses[v] == 1 and v in varying}
    absorbed, steps = set(), []
    for equation in reversed(traced.eqns):
        if absorbed.isdisjoint(equation.outvars):
            step, inner = _long_step(equation, private, varying)
            absorbed.update(inner)
            steps.append(step)
    return steps[::-1]


def _long_step(equation: Any, private: dict[Any, Any], varying: set[Any]) -> tuple[_Step, list[Any]]:
    """The step, and the variables that it makes needless. `private` has the equations whose result is used once."""
    name, params, plain = equation.primitive.name, equation.params, (_Step(equation, equation.invars), [])
    joins = name in ("concatenate", "stack") and params.get("dimension", params.get("axis")) == 0
    if not (joins or name == "add") or varying.isdisjoint(equation.outvars):
        return plain
    pending, inputs, products, inner = list(equation.invars[::-1]), [], [], []
    while pending:
        atom = pending.pop()
        maker = None if isinstance(atom, core.Literal) else private.get(atom)
        if maker and name != "stack" and (maker.primitive, maker.params) == (equation.primitive, params):
            pending += maker.invars[::-1]
        elif maker and not joins and atom.aval.shape == equation.outvars[0].aval.shape and _meets_data(maker, varying):
            products.append(tuple(maker.invars))
        else:
            inputs.append(atom)
            continue
        inner.append(atom)
    return (_Step(equation, inputs, True, products), inner) if len(inputs) + len(products) >= _FEWEST else plain


def _meets_data(equation: Any, varying: set[Any]) -> bool:
    """Whether it is `matrix @ operand` with a fixed matrix, all in one dtype."""
    if equation.primitive.name != "dot_general" or equation.params["dimension_numbers"] != _MATRIX_PRODUCT:
        return False
    matrix, dtypes = equation.invars[0], {v.aval.dtype for v in [*equation.invars, *equation.outvars]}
    return matrix.aval.ndim == 2 and varying.isdisjoint(_variables([matrix])) and len(dtypes) == 1


def _may_stack(step: _Step, varying: set[Any]) -> bool:
    equation, moving = step.equation, [v for v in _variables(step.inputs) if v in varying]
    is_wide_product = equation.primitive.name == "dot_general" and any(v.aval.size > _WIDE for v in moving)
    is_numeric = all(isinstance(v.aval.dtype, np.dtype) for v in [*step.inputs, *equation.outvars])
    is_special = equation.primitive.name == "reshape" or is_sparse_product(equation) or _calls_out(equation)
    return is_numeric and not (step.is_long or is_wide_product or is_special)


def _calls_out(equation: Any) -> bool:
    """Such a call may have no rule for `vmap`."""
    inner = (inside for body in inner_bodies(equation) for inside in body.eqns)
    return equation.primitive.name in ("pure_callback", "ffi_call") or any(map(_calls_out, inner))


def _kind(step: _Step, varying: set[Any]) -> Hashable:
    """Equal for steps that differ only in their inputs."""
    params = [(key, value if isinstance(value, Hashable) else id(value)) for key, value in step.equation.params.items()]
    inputs = [(v.aval.shape, v.aval.dtype, not varying.isdisjoint(_variables([v]))) for v in step.inputs]
    return step.equation.primitive, tuple(params), tuple(inputs)


class _Evaluation:
    def __init__(self, values: dict[Any, Any]) -> None:
        self.values, self.numbers = values, itertools.count()
        self.parts: dict[Any, _Part] = {}

    def share(self, variables: Sequence[Any], array: Any) -> None:
        source = _Source(array, tuple(v.aval.size for v in variables), next(self.numbers))
        self.parts.update((v, _Part(source, index)) for index, v in enumerate(variables))

    def read(self, atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return atom.val
        if atom not in self.values:
            source, index = self.parts[atom]
            self.values[atom] = source.parts[index].reshape(atom.aval.shape)
        return self.values[atom]

    def run(self, steps: list[_Step]) -> None:
        if len(steps) < _FEWEST:
            for step in steps:
                self._run_one(step)
            return
        steps = sorted(steps, key=lambda step: self._position(step.inputs))
        columns, equation = list(zip(*(step.inputs for step in steps))), steps[0].equation
        axes = [None if _is_one_value(atoms) else 0 for atoms in columns]
        inputs = [self.read(atoms[0]) if axis is None else self._stack(atoms) for atoms, axis in zip(columns, axes)]
        apply = lambda inputs: bind(equation.primitive, equation.params, inputs)
        results = jax.vmap(apply, (axes,), axis_size=len(steps))(inputs)
        for variables, array in zip(zip(*(step.equation.outvars for step in steps)), results):
            self.share(variables, array)

    def _run_one(self, step: _Step) -> None:
        equation, name = step.equation, step.equation.primitive.name
        part = self._part(step.inputs[0]) if name in ("reshape", "squeeze") else None
        if part and equation.params.get("dimensions") is None:  # the entries stay where they are
            self.parts[equation.outvars[0]] = part
        elif not step.is_long:
            inputs = list(map(self.read, step.inputs))
            self.values.update(zip(equation.outvars, bind(equation.primitive, equation.params, inputs)))
        else:
            (result,) = equation.outvars
            self.values[result] = (
                self._sum(step) if name == "add" else self._join(step.inputs).reshape(result.aval.shape)
            )

    def _sum(self, step: _Step) -> Any:
        by_shape = defaultdict(list)
        for atom in sorted(step.inputs, key=lambda atom: self._position([atom])):
            by_shape[atom.aval.shape].append(atom)
        terms = [self._stack(atoms).sum(axis=0, dtype=atoms[0].aval.dtype) for atoms in by_shape.values()]
        if step.products:
            matrices, operands = zip(*sorted(step.products, key=self._position))
            matrix = jnp.concatenate(list(map(self.read, matrices)), axis=1)
            operand = self._join(operands).reshape(matrix.shape[1], *operands[0].aval.shape[1:])
            terms.append(lax.dot_general(matrix, operand, _MATRIX_PRODUCT))
        with jax.numpy_rank_promotion("allow"):
            return sum(terms[1:], terms[0])

    def _part(self, atom: Any) -> _Part | None:
        return None if isinstance(atom, core.Literal) else self.parts.get(atom)

    def _position(self, atoms: Sequence[Any]) -> list[tuple[int, int]]:
        return [(part.source.number, part.index) for part in map(self._part, atoms) if part]

    def _stack(self, atoms: Sequence[Any]) -> Any:
        return self._join(atoms).reshape(len(atoms), *atoms[0].aval.shape)

    def _join(self, atoms: Sequence[Any]) -> Any:
        """Their entries, one after another."""
        pieces = []
        for source, group in itertools.groupby(atoms, lambda atom: (part := self._part(atom)) and part.source):
            if source is None:
                pieces += [jnp.asarray(self.read(atom), atom.aval.dtype).ravel() for atom in group]
            else:
                pieces += _entries_of(source, np.array([self.parts[atom].index for atom in group]))
        return jnp.concatenate(pieces)


def _is_one_value(atoms: Sequence[Any]) -> bool:
    if all(isinstance(atom, core.Literal) and not atom.aval.shape for atom in atoms):
        return len({repr(np.asarray(atom.val).item()) for atom in atoms}) == 1
    return all(atom is atoms[0] for atom in atoms)


def _entries_of(source: _Source, indices: np.ndarray) -> list[Any]:
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    spans = [(source.starts[run[0]], source.starts[run[-1] + 1]) for run in runs]
    if len(spans) <= _MOST_RUNS:
        return [lax.slice_in_dim(source.flat, *span) for span in spans]
    return [source.flat[np.concatenate([np.arange(*span, dtype=np.int32) for span in spans])]]
