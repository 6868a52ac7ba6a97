"""Evaluates a function of many small leaves with few operations.

The methods trace f and its derivatives in dozens of places, so compile time grows with the number of operations in f.
Here the leaves arrive concatenated. Operations that differ only in their inputs become one operation under `vmap`, and
a sum of products with data becomes one product.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from .like_steps import FEWEST, MATRIX_PRODUCT, Step, schedule
from .program import bind

_MOST_RUNS = 8  # the most slices to take from one array; more are read by one gather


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


def call_stacked(function: Callable[..., Any], leaves: Sequence[Any], joined: Sequence[Any], data: Any) -> Any:
    """`function(leaves, data)`. `leaves` are shapes, and each array in `joined` holds a run of them with one dtype."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(list(leaves), data)
    own: list[Any] = traced.invars[: len(leaves)]
    given = traced.invars[len(leaves) :]
    evaluation = _Evaluation(dict(zip([*traced.constvars, *given], [*traced.consts, *jax.tree.leaves(data)])))
    for (_, run), array in zip(itertools.groupby(own, lambda v: v.aval.dtype), joined):
        evaluation.share(list(run), array)
    for steps in schedule(traced, own):
        evaluation.run(steps)
    return jax.tree.unflatten(jax.tree.structure(shapes), map(evaluation.read, traced.outvars))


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

    def run(self, steps: list[Step]) -> None:
        if len(steps) < FEWEST or self._keeps_entries(steps[0]):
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

    def _keeps_entries(self, step: Step) -> bool:
        is_reshape = step.equation.primitive.name == "reshape" and step.equation.params["dimensions"] is None
        return is_reshape and self._part(step.inputs[0]) is not None

    def _run_one(self, step: Step) -> None:
        equation, name = step.equation, step.equation.primitive.name
        if self._keeps_entries(step):
            self.parts[equation.outvars[0]] = self.parts[step.inputs[0]]
        elif not step.is_long:
            inputs = list(map(self.read, step.inputs))
            self.values.update(zip(equation.outvars, bind(equation.primitive, equation.params, inputs)))
        else:
            (result,) = equation.outvars
            self.values[result] = (
                self._sum(step) if name == "add" else self._join(step.inputs).reshape(result.aval.shape)
            )

    def _sum(self, step: Step) -> Any:
        by_shape = defaultdict(list)
        for atom in sorted(step.inputs, key=lambda atom: self._position([atom])):
            by_shape[atom.aval.shape].append(atom)
        terms = [self._stack(atoms).sum(axis=0, dtype=atoms[0].aval.dtype) for atoms in by_shape.values()]
        if step.products:
            matrices, operands = zip(*sorted(step.products, key=self._position))
            matrix = jnp.concatenate(list(map(self.read, matrices)), axis=1)
            operand = self._join(operands).reshape(matrix.shape[1], *operands[0].aval.shape[1:])
            terms.append(lax.dot_general(matrix, operand, MATRIX_PRODUCT))
        with jax.numpy_rank_promotion("allow"):
            return sum(terms[1:], terms[0])

    def _part(self, atom: Any) -> _Part | None:
        return None if isinstance(atom, core.Literal) else self.parts.get(atom)

    def _position(self, atoms: Sequence[Any]) -> list[tuple[int, int]]:
        return [(part.source.number, part.index) for part in map(self._part, atoms) if part]

    def _stack(self, atoms: Sequence[Any]) -> Any:
        parts = list(map(self._part, atoms))
        is_whole = parts[0] and parts == [(parts[0].source, k) for k in range(len(parts[0].source.sizes))]
        return (parts[0].source.array if is_whole else self._join(atoms)).reshape(len(atoms), *atoms[0].aval.shape)  # type: ignore[union-attr]

    def _join(self, atoms: Sequence[Any]) -> Any:
        """The entries of `atoms`, concatenated into one vector."""
        pieces = []
        for source, group in itertools.groupby(atoms, lambda atom: (part := self._part(atom)) and part.source):
            if source is None:
                pieces += [jnp.asarray(self.read(atom), atom.aval.dtype).ravel() for atom in group]
            else:
                pieces += _entries_of(source, np.array([self.parts[atom].index for atom in group]))
        return jnp.concatenate(pieces)


def _is_one_value(atoms: Sequence[Any]) -> bool:
    if all(isinstance(atom, core.Literal) and not np.ndim(atom.val) for atom in atoms):
        return len({repr(np.asarray(atom.val).item()) for atom in atoms}) == 1
    return all(atom is atoms[0] for atom in atoms)


def _entries_of(source: _Source, indices: np.ndarray) -> list[Any]:
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    spans = [(source.starts[run[0]], source.starts[run[-1] + 1]) for run in runs]
    if len(spans) <= _MOST_RUNS:
        return [lax.slice_in_dim(source.flat, *span) for span in spans]
    return [source.flat[np.concatenate([np.arange(*span, dtype=np.int32) for span in spans])]]
