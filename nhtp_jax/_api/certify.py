"""`certify`: the best support of a convex f, with a proof."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.status import Status
from .._exact.oracle import Oracle
from .._exact.problem import EPSILON
from .._exact.ranking import Ranking
from .._exact.setup import check_has_bound, problem_at, relaxation_for
from .._exact.tree import Proof, branch_and_bound
from .._runtime.devices import upload, without_debug_checks
from .._runtime.solver import solver_for
from .answer import in_trace
from .call import Call, Keywords, describe
from .certificate import Certificate, Closing
from .keywords import read_start
from .options import Options, read_count, read_real
from .progress import progress_bar
from .result import MESSAGES, Result
from .solve import run

_EFFORT = 0.1  # for the first incumbent; it is low because branch and bound finds any better support
_HISTORY_SPACING = 1.02


@dataclass(frozen=True, kw_only=True)
class Goal:
    """`certify`'s settings for a proof, and `ceiling`: a node whose lower bound reaches that value is pruned."""

    ridge: float = 0.0
    top: int = 1
    gap: float = 1e-4
    time_limit: float = 60.0
    progress: bool = False
    ceiling: float = math.inf


def certify(
    f: Callable[..., Any],
    x0: Any,
    s: int,
    *,
    ridge: float = 0.0,
    args: tuple[Any, ...] = (),
    free: Any = None,
    groups: Any = None,
    bounds: tuple[Any, Any] | None = None,
    top: int = 1,
    gap: float = 1e-4,
    time_limit: float = 60.0,
    progress: bool = False,
) -> Certificate:
    """Minimises `f(x, *args) + ridge / 2 * ‖x‖²` over `x` with at most `s` nonzeros, for a convex `f`, with a proof.

    `solve` gives a first answer, and branch and bound proves it optimal or finds a better one. `certify` runs from
    Python, so it cannot be called under `jit`, `vmap` or `grad`. It always computes in float64. The open nodes of the
    tree take at most about 1 GiB.

    Args:
        f: As for `solve`, and convex within the bounds.
        x0: As for `solve`.
        s: The number of nonzero entries, or groups, allowed in all of `x`.
        ridge: The weight of the ridge term, which leaves out the free entries. The larger it is, the quicker the proof.
            It may be 0 if the data has more rows than columns.
        args: As for `solve`.
        free: As for `solve`.
        groups: As for `solve`.
        bounds: As for `solve`.
        top: The number of best supports to find and prove.
        gap: The relative tolerance of the proof: a support counts as better only if its value is lower by
            `gap * abs(fun)`. A smaller `gap` than 1e-9 is treated as 1e-9.
        time_limit: In seconds from the call, or `math.inf`. Compilation, the first answer and the first bound always
            run to the end, even past the limit.
        progress: Whether to show a tqdm bar with the nodes, the best value and the gap.

    Returns:
        A `Certificate`.

    Raises:
        ValueError: If `f` is found not to be convex, if it is not finite at the start, or if `ridge` is 0 and the
            problem has too many unknowns to be bounded without one.

    Examples:
        >>> c = np.array([3.0, -5.0, 1.0, 2.0])
        >>> proof = certify(lambda x: jnp.sum((x - c) ** 2), np.zeros(4), 2, top=3)
        >>> proof.optimal, proof.x.round(3).tolist(), proof.ranked.fun.round(3).tolist()
        (True, [3.0, -5.0, 0.0, 0.0], [5.0, 10.0, 13.0])
    """
    if read_count("top", top) == 0:
        raise ValueError("top must be 1 or more, not 0.")
    is_unlimited = isinstance(time_limit, float) and time_limit == math.inf
    seconds = "of seconds (0 or more), or math.inf for no limit"
    goal = Goal(
        ridge=read_real("ridge", ridge, lambda value: value >= 0, "of 0 or more"),
        top=int(top),
        gap=read_real("gap", gap, lambda value: 0 <= value < 1, "from 0 to below 1"),
        time_limit=math.inf if is_unlimited else read_real("time_limit", time_limit, lambda t: t >= 0, seconds),
        progress=progress,
    )
    return certified(f, x0, read_count("s", s), Keywords(args=args, free=free, groups=groups, bounds=bounds), goal)


def _solved(f: Callable[..., Any], x0: Any, call: Call, keywords: Keywords, ridge: float) -> Any:
    layout, units = call.description.given, call.description.units
    if ridge:
        masks = layout.to_tree(np.isin(np.arange(units.size), units.counted), mask=True)
        squares = lambda x, mask: (
            jnp.sum(x * jnp.conj(x) if mask.all() else mask.astype(x.dtype) * x * jnp.conj(x)).real
        )
        norm = lambda x: sum(jax.tree.leaves(jax.tree.map(squares, x, masks)))
        call = describe(lambda x, *args: f(x, *args) + ridge / 2 * norm(x), x0, call.s, keywords)
    result = run(solver_for(call.description), call._replace(options=Options(effort=_EFFORT)))
    if result.status == Status.NONFINITE:
        raise ValueError(MESSAGES[Status.NONFINITE])
    return result.x


def _flat(x: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf).view(float) for leaf in jax.tree.leaves(jax.device_get(x))])


def certified(
    f: Callable[..., Any], x0: Any, s: int, keywords: Keywords, goal: Goal, *, searches: bool = True
) -> Certificate:
    """Runs `certify` on checked arguments.

    With `searches=False`, `solve` is skipped. The first incumbent is then the fit on the support of `x0`, which must be
    feasible.
    """
    began = time.perf_counter()
    if in_trace((x0, keywords.args, keywords.bounds)):
        raise TypeError("certify runs from Python, and cannot be traced. Call it outside jit, vmap and grad.")
    with jax.enable_x64(True), without_debug_checks():
        arrays, tree = read_start(x0)
        x0 = jax.tree.unflatten(tree, [np.asarray(a, complex if np.iscomplexobj(a) else float) for a in arrays])
        call = describe(f, x0, s, keywords)
        oracle = Oracle(call.description, upload(call.inputs.data, beside=call.inputs), s=call.s)
        if oracle.structure.epsilon > EPSILON:
            raise TypeError("certify needs float64, but f rounds x, or something computed from it, to a shorter float.")
        if not goal.ridge:
            check_has_bound(oracle)
        x = _flat(_solved(f, x0, call, keywords, goal.ridge) if searches else x0)
        with np.errstate(all="ignore"):  # infinite and undefined values are dealt with where they arise
            problem = problem_at(oracle, x, s=call.s, ridge=goal.ridge, bounds=call.inputs.bounds)
            ranking = Ranking(problem, top=goal.top, gap=goal.gap, ceiling=goal.ceiling)
            ranking.offer(problem.used(x)[None], start=x)
            proof, history = _search(ranking, goal, began)
    return _certificate(call, ranking, proof, history)


def _search(ranking: Ranking, goal: Goal, began: float) -> tuple[Proof, Closing]:
    relaxation, moments = relaxation_for(ranking.problem, ranking.entries[0].x), list[tuple[float, float, float]]()
    with progress_bar(goal.progress, unit=" nodes") as move:

        def report(proof: Proof) -> None:
            if len(moments) > 1 and moments[-1][0] < _HISTORY_SPACING * moments[-2][0]:
                moments.pop()
            moments.append((time.perf_counter() - began, ranking.entries[0].value, proof.lower_bound))
            if move:
                move(proof.nodes, ranking.entries[0].value, gap=f"{ranking.gap_to(proof.lower_bound):.2%}")

        is_late = lambda: time.perf_counter() - began >= goal.time_limit
        proof = branch_and_bound(ranking.problem, relaxation, ranking, is_late=is_late, report=report)
    return proof, Closing(*np.array(moments).T)


def _certificate(call: Call, ranking: Ranking, proof: Proof, history: Closing) -> Certificate:
    layout, problem, gap = call.description.given, ranking.problem, ranking.gap_to(proof.lower_bound)
    columns: list[Any] = list(map(np.array, zip(*ranking.entries)))
    values, x, is_stationary, iterations, residuals = columns
    status: Any = np.where(is_stationary, Status.CONVERGED, Status.STALLED).astype(np.int32)
    ranked = Result(
        x=layout.to_tree(x),
        fun=values,
        support=layout.to_tree(problem.spread(problem.used(x), free=True), mask=True),
        status=status,
        iterations=iterations,
        residual=residuals,
        history=None,
    )
    best = jax.tree.map(lambda values: values[0].copy(), ranked)
    return Certificate(
        x=best.x,
        fun=float(best.fun),
        support=best.support,
        lower_bound=proof.lower_bound,
        gap=gap,
        optimal=proof.is_complete,
        nodes=proof.nodes,
        message=_message(proof, gap, count=len(values)),
        ranked=ranked,
        history=history,
    )


def _message(proof: Proof, gap: float, *, count: int) -> str:
    if proof.is_complete:
        return "Proved: this support is the best." if count == 1 else f"Proved: these {count} supports are the best."
    if proof.has_open_nodes:
        return (
            f"The time ran out before the proof was complete. The gap of the best support is {gap:.2%}. "
            "Raise time_limit, ridge or gap, or lower s or top."
        )
    return (
        f"The search ended, but the fits on some supports gave no bound near their value, and the gap is {gap:.2%}. "
        "Check that f is smooth and finite on every support, centre and scale the data, or raise ridge or gap."
    )
