"""Runs the stages of one solve: in slices from the host, or whole inside a trace.

Each function that takes a `Solver` first is one compiled program.
"""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._api.call import Inputs
from .._api.result import Status
from .._method.descend import Descend
from .._method.finish import Finish
from .._method.paper import Paper, PaperPlan
from .._method.search.stage import Search
from .._method.task import IMPROVED, NONFINITE, SETTLED, Controls, Handoff, Point, Solution, Tally, Task
from .solver import Common, Derived, Own, Solver

T = TypeVar("T")
_SLICE_SECONDS = 0.15


def stage_for(solver: Solver, name: str, task: Task) -> Any:
    plans, paper = solver.plans, solver.description.paper
    if paper is not None:
        return Paper(PaperPlan(paper, plans.refit), task)
    stage, plan = {
        "descend": (Descend, plans.descent),
        "search": (Search, plans.search),
        "finish": (Finish, plans.finish),
    }[name]
    return stage(plan, task)


def derive(solver: Solver, data: list[Any]) -> Derived:
    return solver.derive(data)


def expand(solver: Solver, common: Common, target: Any) -> Own:
    return solver.own(common, [], target)


def begin(solver: Solver, history: int | None, common: Common, own: Own, x0: list[Any] | Array) -> Any:
    """The first state. `x0` is the user's arrays, or flat."""
    flat = solver.layout.flatten(x0) if isinstance(x0, list) else x0
    return stage_for(solver, "descend", solver.task(common, own)).begin(flat, Tally.empty(history, flat.dtype))


def advance(solver: Solver, name: str, common: Common, own: Own, state: T, steps: Array | None) -> tuple[T, Array, Any]:
    """At most so many steps. Returns the state, whether it still runs, and the solution if this is the last stage."""
    stage = stage_for(solver, name, solver.task(common, own))
    if steps is None:
        state = lax.while_loop(stage.running, stage.step, state)
    else:
        unfinished = lambda carry: stage.running(carry[0]) & (carry[1] > 0)
        state, _ = lax.while_loop(unfinished, lambda carry: (stage.step(carry[0]), carry[1] - 1), (state, steps))
    return state, stage.running(state), stage.end(state) if name in ("finish", "paper") else None


def refine(solver: Solver, common: Common, own: Own, found: Solution) -> Solution:
    """Finishes on the real f a solution that was found on its stand-in."""
    problem, slots = solver.problem(common, own), solver.units.slots(found.chosen)
    own = solver.expanded(common, own, problem.expand(slots, found.z))
    point = Point(found.chosen, found.z, found.value, found.value if solver.equalities else None)
    ending = jnp.where(found.status == Status.NONFINITE, NONFINITE, IMPROVED)
    handoff = Handoff(point, None, None, found.tally, jnp.full_like(found.value, jnp.inf), ending)
    refined = advance(solver, "finish", common, own, Finish.begin(solver.plans.finish, handoff), None)[2]
    x = problem.expand(solver.units.slots(refined.chosen), refined.z)
    value = problem.outer(x, problem.full_products(x))[0]
    # If the last step was long enough for the two to differ, the stand-in has lost the digits that it needed.
    blur = (64 * solver.structure.epsilon) ** 2 * jnp.sum(common.derived.gram.metric.diagonal * x * x)  # type: ignore[union-attr]
    differs = (refined.status == Status.CONVERGED) & ~(
        jnp.abs(value - refined.value) <= 1e-3 * jnp.abs(value) + jnp.abs(blur)
    )
    return refined._replace(value=value, status=jnp.where(differs, jnp.int32(Status.STALLED), refined.status))


class Pace:
    """The length of a slice, which the clock keeps near a fixed time. It has no effect on the answer."""

    def __init__(self, solver: Solver, step_work: float) -> None:
        self.steps = max(1, int(solver.plans.hardware.slice / step_work / 4))

    def timed(self, call: Callable[[Any], T]) -> T:
        start = time.perf_counter()
        result = call(np.int32(self.steps))
        self.steps = int(
            np.clip(self.steps * _SLICE_SECONDS / (time.perf_counter() - start), 1, min(8 * self.steps, 2**30))
        )
        return result


class Runner:
    """From the host, a search is compiled only if it is needed, and `report` hears of each slice.

    Between slices Python runs, and so hears Ctrl-C.
    """

    def __init__(
        self,
        solver: Solver,
        *,
        from_host: bool,
        searches: bool,
        history: int | None,
        report: Callable[[Any, Any], None] | None = None,
    ) -> None:
        self.solver, self.from_host, self.searches, self.history = solver, from_host, searches, history
        self.report = report

    def program(self, function: Callable[..., Any], *static: Any) -> Any:
        return self.solver.compiled(function, *static, outermost=self.from_host)

    def prepare(self, inputs: Inputs, controls: Controls) -> tuple[Common, Own]:
        derived = self.program(derive)(inputs.data) if self.solver.derives else Derived({}, None, None)
        common = Common(inputs.data, inputs.bounds, controls, derived)
        if self.solver.plans.compresses:
            return common, self.program(expand)(common, inputs.target)
        return common, Own([], inputs.target, {}, None)

    def solve(self, common: Common, own: Own, x0: Any) -> Solution:
        """Descend, search, finish."""
        plans = self.solver.plans
        state = self.program(begin, self.history)(common, own, x0)
        if self.solver.description.paper is not None:
            return self._run("paper", common, own, state)[1]
        best = self._run("descend", common, own, state)[0].best
        if self.searches and (
            not self.from_host or (np.asarray(best.ending) < SETTLED and np.asarray(common.controls.effort) > 0)
        ):
            state = Search.begin(plans.search, best, has_target=own.target is not None)
            best = self._run("search", common, own, state)[0].best
        return self._run("finish", common, own, Finish.begin(plans.finish, best))[1]

    def _run(self, name: str, common: Common, own: Own, state: Any) -> tuple[Any, Solution]:
        program = self.program(advance, name)
        if not self.from_host:
            state, _, solution = program(common, own, state, None)
            return state, solution

        def one_slice(steps: Any) -> tuple[Any, bool, Solution]:
            after, running, solution = program(common, own, state, steps)
            return after, bool(np.asarray(running)), solution

        pace, running = Pace(self.solver, self.solver.plans.descent.step_work), True
        while running:
            state, running, solution = pace.timed(one_slice)
            if self.report is not None:
                tally, value = (
                    (state.tally, state.value) if name == "paper" else (state.best.tally, state.best.point.value)
                )
                self.report(tally.iterations, value)
        return state, solution

    def repeat(self, count: int, body: Callable[[Any, T], T], carry: T) -> T:
        if not self.from_host:
            return lax.fori_loop(jnp.int32(0), jnp.int32(count), body, carry)
        for turn in range(count):
            carry = body(np.int32(turn), carry)
        return carry
