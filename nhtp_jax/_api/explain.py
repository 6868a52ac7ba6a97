"""`explain`: what the solver would do with a problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._objective.product import Product
from .._runtime.solver import solver_for
from .call import describe
from .options import Options, read_count


@dataclass(frozen=True, repr=False)
class Plan:
    """What was found in `f`. Print it. Later releases may add fields.

    Attributes:
        restricted: Whether at least one product takes the fast path.
        reason: Why none does, or None.
        newton_solver: "direct" or "conjugate gradients".
        memory: About how many bytes a solve needs beyond its data.
    """

    restricted: bool
    reason: str | None
    newton_solver: str
    memory: int
    _findings: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join(
            [
                *self._findings,
                f"Newton solver: {self.newton_solver}",
                f"Memory: about {self.memory / 1e6:.2g} MB beyond the data",
            ]
        )


def explain(
    f: Callable[..., Any],
    x0: Any,
    s: int,
    *,
    args: tuple[Any, ...] = (),
    free: Any = None,
    groups: Any = None,
    bounds: tuple[Any, Any] | None = None,
    options: Options | None = None,
) -> Plan:
    """Traces `f` and says how `solve` would treat it, without solving or compiling.

    >>> import jax.numpy as jnp
    >>> A = jnp.ones((20, 50))
    >>> explain(lambda x: jnp.sum((A @ x - 1) ** 2), jnp.zeros(50), 3).restricted
    True
    """
    description, _ = describe(
        f, x0, read_count("s", s), args=args, free=free, groups=groups, bounds=bounds, options=options
    )
    solver = solver_for(description)
    solver.check_differentiable()
    structure, settings, units = solver.structure, solver.settings, solver.units
    obstacles = list(dict.fromkeys(structure.obstacles))
    reason = None if structure.products else "; ".join(obstacles) or "f has no product of x with a data matrix"
    findings = [
        f"Unknowns: {units.size} ({solver.layout.dtype}), {len(units.free)} free; "
        f"{solver.limit} of {units.count} candidates",
        f"Fast path: {'yes' if reason is None else f'no, because {reason}'}",
        *(f"  restricted: {_summary(product, structure.places)}" for product in structure.products),
        *(f"  not restricted: {obstacle}" for obstacle in obstacles if reason is None),
        f"Hessian: {'constant' if structure.quadratic else 'varies with x'}",
    ]
    newton_solver = "direct" if settings.direct else "conjugate gradients"
    return Plan(reason is None, reason, newton_solver, settings.memory, tuple(findings))


def _summary(product: Product, places: int) -> str:
    kind = "sparse" if product.is_sparse else "dense"
    width = min(product.width(places), product.count)
    return f"{kind} {product.length} x {product.count} matrix, {width} columns at a time"
