"""The compiled side of a call: built once for each description, and kept in a bounded cache."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._api.call import Description, Inputs
from .._api.keywords import is_traced
from .._api.result import Result
from .._implicit import with_derivatives
from .._kernels.control import solver_arithmetic
from .._kernels.indexing import take
from .._method.settings import Settings
from .._method.state import Solution
from .._objective.problem import Problem
from .._objective.structure import Structure
from .devices import on_automatic_axes

_COPIED = 4096  # entries of a NumPy array that cost less to copy than to wait for
_QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False}
_INDEXING = ("gather", "scatter", "sparse", "bcoo", "bcsr", "sort", "top_k")

_same = jax.jit(lambda value: value)


def in_trace(arrays: Any) -> bool:
    """Whether a transformation is under way, even one that no array of this call is part of."""
    return is_traced(arrays) or is_traced(_same(False))


class Solver:
    def __init__(self, description: Description) -> None:
        program, self.layout, self.units, self.limit, options, bounded, sharded = description
        self.structure = Structure(program, self.layout, self.units, max(self.limit, 1), bounded, sharded)
        self.settings = Settings(self.structure, options, self.limit)
        self._compiled: dict[Any, Callable[..., Any]] = {}

    def compiled(
        self, function: Callable[..., Any], *static: Any, automatic: bool = True, quick: bool = False
    ) -> Callable[..., Any]:
        """`function(self, *static, *arrays)` as a jitted function of the arrays."""
        key = (function, static, quick)
        if key not in self._compiled:

            def program(*arrays: Any) -> Any:
                with solver_arithmetic():
                    bound = partial(function, self, *static)
                    return on_automatic_axes(bound, arrays) if automatic else bound(*arrays)

            program.__name__ = function.__name__
            self._compiled[key] = jax.jit(program, compiler_options=_QUICK_COMPILE if quick else None)
        return self._compiled[key]

    def ahead_of_time(self, jitted: Any, *arrays: Any) -> Callable[..., Any]:
        """A function from `compiled`, for just these types. It never traces, so any thread may call it."""
        leaves, tree = jax.tree.flatten(arrays)
        key = (jitted, tree, *((jax.typeof(leaf), leaf.sharding) for leaf in leaves))
        if key not in self._compiled:
            self._compiled[key] = jitted.lower(*arrays).compile()
        return self._compiled[key]

    def whole(self, function: Callable[..., Any], inputs: Inputs) -> Callable[..., Any]:
        """`compiled`, with the options that only an outermost program may set."""
        return self.compiled(function, quick=self._compiles_quickly and not in_trace(inputs))

    @cached_property
    def _compiles_quickly(self) -> bool:
        """Whether XLA's older CPU emitters exist and suit. They compile twice as fast, but scatter slowly."""
        plain = all(not op.bodies or op.name == "custom" for op in self.structure.program.ops)
        indexed = any(word in op.name for op in self.structure.program.ops for word in _INDEXING)
        simple = plain and not indexed and not self.units.grouped and not self.structure.sharded
        return simple and bool(self.structure.products) and jax.__version_info__[:2] == (0, 10)

    def problem(self, inputs: Inputs) -> Problem:
        """The problem that `inputs` pose. Nothing differentiates through it."""
        data, bounds = lax.stop_gradient((inputs.data, inputs.bounds))
        return Problem(self.structure, self.structure.prepare(data), bounds)

    def start(self, inputs: Inputs) -> Array:
        return lax.stop_gradient(self.layout.flatten(inputs.x0))

    def result(self, inputs: Inputs, solution: Solution) -> Result:
        x, value = with_derivatives(self.settings, self.structure, inputs.data, inputs.bounds, solution)
        used = self.units.used(solution.x)
        if self.units.owner is not None:
            used = take(used, np.where(self.units.owner < 0, self.units.count, self.units.owner), True)
        program = self.structure.program
        value = value.astype(jnp.promote_types(program.types[program.output].dtype, jnp.float16))
        return Result(
            self.layout.unflatten(x),
            value,
            self.layout.unflatten_mask(used),
            solution.status,
            solution.iterations,
            solution.residual,
            solution.history,
        )

    def check_differentiable(self) -> None:
        """Raises a clear error if the failure to build a solver lies in f's derivatives."""

        def second_derivative(data: list[Any]) -> Array:
            problem = Problem(self.structure, self.structure.prepare(data), None)
            gradient = jax.grad(lambda x: problem.outer(x, problem.full_products(x))[0])
            x = jnp.zeros(self.layout.size, self.layout.dtype)
            return jax.jvp(gradient, (x,), (x,))[1]

        program = self.structure.program
        try:
            jax.eval_shape(second_derivative, [jax.ShapeDtypeStruct(*program.types[v]) for v in program.data])
        except (TypeError, ValueError, NotImplementedError) as error:
            raise TypeError(
                "f must be twice differentiable in reverse mode. Replace a while_loop by scan, and give a "
                f"callback a rule written in JAX. JAX says: {error}"
            ) from error


@lru_cache(maxsize=32)
def solver_for(description: Description) -> Solver:
    return Solver(description)


def run(solver: Solver, inputs: Inputs, compute: Callable[[Inputs], Any]) -> Any:
    """Calls `compute`, and returns only when nothing can read the caller's NumPy arrays any more."""
    borrowed = False

    def place(value: Any) -> Any:
        nonlocal borrowed
        if isinstance(value, jax.Array) or not hasattr(value, "__array__"):
            return value
        array = np.asarray(value)
        if array.size <= _COPIED or in_trace(inputs):  # a traced result cannot be waited for
            return array.copy()
        borrowed = True
        return array

    try:
        result = compute(jax.tree.map(place, inputs))
    except (TypeError, ValueError, NotImplementedError):
        solver.check_differentiable()
        raise
    if borrowed:
        jax.block_until_ready(result)
    return result
