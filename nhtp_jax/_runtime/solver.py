"""The compile cache: the method for each description, and its programs."""

import os
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax

from .._kernels.dots import at_full_precision
from .._methods.choose import choose, suits_small_sizes
from .._methods.description import Description
from .devices import on_automatic_axes

_KEPT = 32
_INDEXING = ("gather", "scatter", "sparse", "bcoo", "bcsr", "sort", "top_k")


class Programs:
    """Jitted functions whose first argument is `subject`."""

    def __init__(self, subject: Any, *, is_cpu: bool, older_emitters: bool) -> None:
        self.subject, self.is_cpu, self.older_emitters = subject, is_cpu, older_emitters
        self._jitted: dict[Any, Any] = {}

    def jit(
        self,
        function: Callable[..., Any],
        *static: Any,
        outermost: bool,
        automatic: bool = False,
        is_brief: bool = False,
        donated: Any = (),
    ) -> Any:
        """`function(subject, *static, *arrays)`, jitted as a function of the arrays.

        With `automatic`, it runs with any explicit mesh axes made automatic.
        """
        key = (function, static, outermost, is_brief)
        if key not in self._jitted:

            def program(*arrays: Any) -> Any:
                bound = partial(at_full_precision, partial(function, self.subject, *static))
                return on_automatic_axes(bound, arrays) if automatic else bound(*arrays)

            stages = [type(value).__name__ for value in static if hasattr(value, "step")]
            program.__name__ = "_".join(["nhtp", function.__name__.strip("_"), *stages])
            # JAX allows compiler options only on the outermost program.
            options = self._compiler_options(is_brief) if outermost else None
            self._jitted[key] = jax.jit(program, donate_argnums=donated, compiler_options=options)
        return self._jitted[key]

    def _compiler_options(self, is_brief: bool) -> dict[str, Any]:
        """The options for a CPU, where compiling is most of a first call. `XLA_FLAGS` overrides them.

        LLVM's level 1 runs about as fast as its level 3, and compiles sooner. Level 0 compiles sooner still and runs
        slower, which suits a program that `is_brief`. XLA uses AVX-512 only if asked. JAX 0.10's older emitters compile
        faster than its default ones, but their scatters are slow.
        """
        options: dict[str, Any] = {
            "xla_backend_optimization_level": int(not is_brief),
            "xla_cpu_prefer_vector_width": 512,
        }
        if self.older_emitters and jax.__version_info__[:2] == (0, 10):
            options["xla_cpu_use_fusion_emitters"] = False
        flags = os.environ.get("XLA_FLAGS", "")
        return {name: value for name, value in options.items() if self.is_cpu and name not in flags}


_programs_without_f = lru_cache(maxsize=_KEPT)(Programs)


class Solver:
    """
    Attributes:
        programs: The programs that evaluate f.
        quadratic_programs: The programs that see only a stored quadratic, which different functions f can share.
        is_small: Whether a solve, apart from its search, is too brief to be worth the compiler's optimisation.
    """

    def __init__(self, description: Description) -> None:
        self.description = d = description
        self.layout, self.units, self.hardware = d.layout, d.units, d.hardware
        self.method, self.formulation, self.newton, self.rival = choose(description)
        self.structure = self.formulation.structure
        hessian_work = self.formulation.forms_hessian * 10 * d.hardware.elementwise * d.layout.size**2
        work = (d.places + 8) * self.newton.step_work + hessian_work
        self.is_small = d.items is None and d.paper is None and work <= d.hardware.brief
        self.rehearsed: set[Any] = set()

        hessian_in_lanes = self.formulation.forms_hessian and self.method.name == "newton" and d.items is not None
        programs = partial(Programs, is_cpu=d.hardware.is_cpu)
        scatters_little = self._is_plain_arithmetic() and not hessian_in_lanes and not d.sharded
        self.programs = programs(self.formulation, older_emitters=scatters_little)
        # If a batch shares its Hessian, the quadratic programs do nearly all the work, so their run time matters more
        # than their compile time.
        is_all_the_work = d.items is not None and d.shares_hessian
        self.quadratic_programs = self.formulation.quadratic and _programs_without_f(
            self.formulation.quadratic, is_cpu=d.hardware.is_cpu, older_emitters=not is_all_the_work
        )

    def _is_plain_arithmetic(self) -> bool:
        ops = self.description.program.ops
        has_loops = any(op.bodies and op.name != "custom" for op in ops)
        is_indexed = any(word in op.name for op in ops for word in _INDEXING)
        return bool(self.structure.products) and not has_loops and not is_indexed


@lru_cache(maxsize=_KEPT)
def solver_for(description: Description) -> Solver:
    return Solver(description)


def solver_for_sizes(description: Description) -> Solver:
    """The solver for a loop over sizes up to the description's."""
    solver = solver_for(description)
    is_suited = suits_small_sizes(description, solver.method)
    return solver if is_suited else solver_for(description._replace(may_split=False))
