"""`explain`: what the solver would do with a problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._methods.formulation import Formulation
from .._methods.newton.descend import DescendApart
from .._methods.newton.stepwise.stage import Stepwise
from .._objective.cost import Cost
from .._objective.product import Product
from .._runtime.batch_layout import layout_for
from .._runtime.solver import Solver, solver_for
from .call import Keywords, describe
from .derivatives import check_differentiable
from .memory import memory_of
from .options import Options
from .setup import searches

_CROWDED = {Stepwise: "stepwise selection, with swaps", DescendApart: "only the best of them joins"}
_MANY_ITEMS = 2**12


@dataclass(frozen=True, repr=False)
class Plan:
    """How `solve` would treat a problem. Print it for a report. Later releases may add fields.

    Attributes:
        restricted: Whether at least one matrix product or linear operator in `f` takes the fast path, on which it is
            evaluated with only the columns of the working set.
        reason: Why nothing takes the fast path, or None if something does.
        newton_solver: How Newton systems are solved on the device in use: "direct" or "conjugate gradients".
        memory: About how many bytes a solve needs beyond its data. This includes the result and the history.
        shared_hessian: Whether `f` is quadratic and its whole Hessian is computed once.
        method: The method that will run: "newton", "pivoting", "splitting" or "paper".
    """

    restricted: bool
    reason: str | None
    newton_solver: str
    memory: int
    _findings: tuple[str, ...]
    shared_hessian: bool = False
    method: str = "newton"

    def __repr__(self) -> str:
        return "\n".join(
            [
                *self._findings,
                f"Newton solver: {self.newton_solver}",
                f"Memory: about {_megabytes(self.memory)} beyond the data",
            ]
        )


def explain(
    f: Callable[..., Any],
    x0: Any,
    s: Any,
    *,
    args: tuple[Any, ...] = (),
    free: Any = None,
    groups: Any = None,
    bounds: tuple[Any, Any] | None = None,
    limits: tuple[Any, Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    inequalities: Callable[..., Any] | None = None,
    min_magnitude: Any = None,
    target: Any = None,
    has_aux: bool = False,
    options: Options | None = None,
) -> Plan:
    """Traces `f` and says how `solve` would treat it, without solving or compiling.

    Args:
        f: As in `solve`.
        x0: As in `solve`.
        s: As in `solve`.
        args: As in `solve`.
        free: As in `solve`.
        groups: As in `solve`.
        bounds: As in `solve`.
        limits: As in `solve`.
        equalities: As in `solve`.
        inequalities: As in `solve`.
        min_magnitude: As in `solve`.
        target: As in `solve`.
        has_aux: As in `solve`.
        options: As in `solve`.

    Returns:
        A `Plan`. Print it.

    Examples:
        >>> import jax.numpy as jnp
        >>> A = jnp.ones((20, 50))
        >>> explain(lambda x: jnp.sum((A @ x - 1) ** 2), jnp.zeros(50), 3).restricted
        True
    """
    keywords = Keywords(
        args=args,
        free=free,
        groups=groups,
        bounds=bounds,
        limits=limits,
        equalities=equalities,
        inequalities=inequalities,
        min_magnitude=min_magnitude,
        target=target,
        has_aux=has_aux,
        options=options,
    )
    call = describe(f, x0, s, keywords)
    solver = solver_for(call.description)
    structure, method, formulation, units = solver.structure, solver.method, solver.formulation, solver.units
    check_differentiable(formulation)
    obstacles = list(dict.fromkeys(structure.obstacles))
    reason = (
        None
        if structure.products or structure.kept
        else "; ".join(obstacles) or "f has no product of x with a data matrix"
    )
    cost, shared_hessian, splits = (
        Cost(structure, solver.hardware),
        formulation.forms_hessian,
        method.name == "splitting",
    )
    fast_path = f"no, because {reason}" if reason else f"yes, for {cost.restricted_share:.0%} of the work of f"
    findings = [
        f"Unknowns: {units.size} ({solver.layout.dtype}), {len(units.free)} free; {call.s} of {units.count} candidates",
        f"Method: {method.name}, {'with' if searches(call) and method.swaps else 'without'} swaps",
        *([f"  then {solver_for(solver.rival).method.name} too, where that may do far better"] if solver.rival else []),
        f"Fast path: {fast_path}",
        *(f"  restricted: {_summary(product, structure.places)}" for product in structure.products),
        *([f"  restricted: an operator, with columns of {structure.column_length} numbers"] if structure.kept else []),
        *(f"  not restricted: {obstacle}" for obstacle in obstacles if reason is None),
        f"Hessian: {_hessian(formulation)}",
        *(_memory_of_splitting(solver) if splits else []),
    ]
    findings += [
        f"If the best candidates are near copies: {_CROWDED[type(s)]}" for s in method.stages if type(s) in _CROWDED
    ]
    if call.description.limits is not None:
        findings.append(f"Limits: {len(call.description.limits.counts)} labels")
    counts = formulation.counts
    kinds = {"Equalities": counts.equalities, "Inequalities": counts.inequalities}
    shape = "linear" if not counts.curved else "some nonlinear" if all(kinds.values()) else "nonlinear"
    findings += [f"{kind}: {count}, {shape}" for kind, count in kinds.items() if count]
    refit = solver.newton.refit
    factorises = refit.direct or (refit.hands_over and not solver.hardware.is_cpu)
    return Plan(
        restricted=reason is None,
        reason=reason,
        newton_solver="direct" if factorises and not splits else "conjugate gradients",
        memory=memory_of(solver, call),
        _findings=tuple(findings),
        shared_hessian=shared_hessian,
        method=method.name,
    )


def _hessian(formulation: Formulation) -> str:
    if formulation.quadratic or formulation.compressed:
        return "constant, computed once and shared; only the finish reads the data again"
    if formulation.forms_hessian:
        return "constant, computed once and shared"
    return "constant" if formulation.structure.quadratic else "varies with x"


def _memory_of_splitting(solver: Solver) -> list[str]:
    method, slices, itemsize = solver.method, solver.formulation.slices, solver.layout.dtype.itemsize
    layout = layout_for(solver, _MANY_ITEMS, threaded=True)
    usual = [stage.footprint for stage in method.stages + method.deferred if stage not in method.rare]
    chunk = max(layout.lanes_for(each) * each for each in usual) + 2 * layout.chunk * method.state_entries
    hessian, chunks = (_megabytes(n * itemsize) for n in (solver.formulation.hessian_entries, layout.threads * chunk))
    size, serves = slices.units.size, f" for all {slices.count} slices of x" if slices.count > 1 else ""
    return [
        f"  one matrix of {size} x {size}{serves}, which takes about {hessian} to form and decompose",
        f"  a batch that shares it takes {layout.threads * layout.chunk} items at a time, in about {chunks} more",
    ]


def _megabytes(count: int) -> str:
    return f"{float(f'{count / 1e6:.2g}'):g} MB"


def _summary(product: Product, places: int) -> str:
    kind = "sparse" if product.is_sparse else "dense"
    width = min(product.width(places), product.count)
    return f"{kind} {product.length} x {product.count} matrix, {width} columns at a time"
