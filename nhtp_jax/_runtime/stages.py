"""Runs the stages of one solve: in slices from the host, or whole inside a trace.

Each function that takes a `Solver` first is one compiled program.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._api.call import Inputs
from .._api.result import Status
from .._kernels.packing import Packed, pack
from .._methods.finish import NEEDS_CARE, Finish
from .._methods.newton.descend import Descend
from .._methods.newton.search.stage import Search
from .._methods.paper import Paper, PaperPlan, PaperState
from .._methods.task import Controls, Ending, Handoff, Point, Solution, Tally, Task
from .host import BackgroundCompiler, Pace
from .solver import Derived, ItemData, SharedData, Solver

T = TypeVar("T")


def stage_for(solver: Solver, name: str, task: Task) -> Any:
    plans, paper = solver.plans, solver.description.paper
    if paper is not None:
        return Paper(PaperPlan(paper, plans.refit), task)
    if name in ("finish", "finish_carefully"):
        return Finish(plans.finish, task, careful=name == "finish_carefully")
    return Descend(plans.descent, task) if name == "descend" else Search(plans.search, task)


def derive(solver: Solver, data: list[Any]) -> Derived:
    return solver.derive(data)


def expand(solver: Solver, common: SharedData, target: Any) -> ItemData:
    return solver.own(common, [], target)


def begin(solver: Solver, history: int | None, common: SharedData, own: ItemData, x0: list[Any] | Array) -> Packed[Any]:
    """The first state. `x0` is the user's arrays, or flat."""
    flat = solver.layout.flatten(x0) if isinstance(x0, list) else x0
    return pack(stage_for(solver, "descend", solver.task(common, own)).begin(flat, Tally.empty(history, flat.dtype)))


def advance(
    solver: Solver, name: str, common: SharedData, own: ItemData, given: Packed[tuple[T, Any]]
) -> Packed[tuple[T, Any]]:
    """Takes a state and the most steps to take, or None. Returns the state and the steps that were not needed."""
    stage = stage_for(solver, name, solver.task(common, own))

    def unfinished(packed: Packed[tuple[T, Any]]) -> Array:
        state, steps = packed.unpack()
        return stage.running(state) & (steps is None or steps > 0)

    def step(packed: Packed[tuple[T, Any]]) -> Packed[tuple[T, Any]]:
        state, steps = packed.unpack()
        return pack((stage.step(state), None if steps is None else steps - 1))

    return lax.while_loop(unfinished, step, given)


def advance_in_place(
    solver: Solver, name: str, common: SharedData, own: ItemData, given: Packed[Any], blocks: Any
) -> Any:
    """`advance`, with the gathered columns apart from the state. They are donated, or each slice would copy them."""
    state, steps = given.unpack()
    return advance(solver, name, common, own, pack((_with_blocks(state, blocks), steps)))


def _with_blocks(state: Any, blocks: Any) -> Any:
    return state._replace(best=state.best._replace(blocks=blocks))


def end(solver: Solver, common: SharedData, own: ItemData, last: Packed[tuple[Any, Any]]) -> Solution:
    return stage_for(solver, "finish", solver.task(common, own)).end(last.unpack()[0])


def refine(solver: Solver, common: SharedData, own: ItemData, found: Solution) -> Solution:
    """Finishes on the real f a solution that was found on its compressed form."""
    objective, slots = solver.objective(common, own), solver.units.slots(found.chosen)
    own = solver.expanded(common, own, objective.expand(slots, found.z))
    point = Point(found.chosen, found.z, found.value, found.value if solver.equalities else None)
    ending = jnp.where(found.status == Status.NONFINITE, Ending.NONFINITE, Ending.IMPROVED)
    handoff = Handoff(point, None, None, found.tally, jnp.full_like(found.value, jnp.inf), ending)
    last = advance(solver, "finish_carefully", common, own, pack((Finish.begin(solver.plans.finish, handoff), None)))
    refined = end(solver, common, own, last)
    x = objective.expand(solver.units.slots(refined.chosen), refined.z)
    value = objective.outer(x, objective.full_products(x))
    # If the last step was long enough for the two to differ, the compressed form has lost the digits that it needed.
    blur = (64 * solver.structure.epsilon) ** 2 * jnp.sum(common.derived.gram.metric.diagonal * x * x)  # type: ignore[union-attr]
    differs = (refined.status == Status.CONVERGED) & ~(
        jnp.abs(value - refined.value) <= 1e-3 * jnp.abs(value) + jnp.abs(blur)
    )
    return refined._replace(value=value, status=jnp.where(differs, jnp.int32(Status.STALLED), refined.status))


def _progress(state: Any) -> tuple[Any, Any]:
    """The iterations so far, and the best value."""
    if isinstance(state, PaperState):
        return state.tally.iterations, state.value
    return state.best.tally.iterations, state.best.point.value


class Runner:
    """From the host, the search and the careful finish are compiled only on demand.

    Between slices Python runs, and so hears Ctrl-C. `report` is then given the iterations and the best value.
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
        self.report, self._compiler = report, BackgroundCompiler()

    def program(self, function: Callable[..., Any], *static: Any, donated: tuple[int, ...] = ()) -> Any:
        jitted = self.solver.compiled(function, *static, outermost=self.from_host, donated=donated)
        self._compiler.wait_for(jitted)
        return jitted

    def prepare(self, inputs: Inputs, controls: Controls) -> tuple[SharedData, ItemData]:
        if self.from_host:
            self._compile_together(inputs, controls)
        return self._prepare(operator.call, inputs, controls)

    def _prepare(self, call: Callable[..., Any], inputs: Inputs, controls: Controls) -> tuple[SharedData, ItemData]:
        derived = call(self.program(derive), inputs.data) if self.solver.derives else Derived({}, None, None)
        common = SharedData(inputs.data, inputs.bounds, controls, derived)
        if self.solver.plans.compresses:
            return common, call(self.program(expand), common, inputs.target)
        return common, ItemData([], inputs.target, {}, None)

    def _compile_together(self, inputs: Inputs, controls: Controls) -> None:
        """On a first call, XLA compiles each program that is sure to be needed while the next is traced."""
        solver, plans, has_target = self.solver, self.solver.plans, inputs.target is not None
        if solver.description.paper is not None or not solver.is_new((self.history, has_target), inputs):
            return
        compile_later = self._compiler.submit
        common, own = self._prepare(compile_later, inputs, controls)
        first = compile_later(self.program(begin, self.history), common, own, inputs.x0)
        descent = replace(first, bits=np.zeros(first.bits.shape, first.bits.dtype)).unpack()
        states = {"descend": descent, "finish": Finish.begin(plans.finish, descent.best)}
        if self.searches and not solver.structure.quadratic:  # only a quadratic is often fitted exactly
            states = {"search": Search.begin(plans.search, descent.best, has_target=has_target)} | states
        for name, state in states.items():
            last = self._slice(compile_later, name, common, own, state, np.int32(0))
        compile_later(self.program(end), common, own, last)

    def solve(self, common: SharedData, own: ItemData, x0: Any) -> Solution:
        """Descend, search, finish."""
        plans, run = self.solver.plans, partial(self._run, common, own)
        state = self.program(begin, self.history)(common, own, x0).unpack()
        if self.solver.description.paper is not None:
            state = run("paper", state)
        else:
            best = run("descend", state).best
            if self.searches and (not self.from_host or best.ending < Ending.DONE):
                best = run("search", Search.begin(plans.search, best, has_target=own.target is not None)).best
            state = Finish.begin(plans.finish, best)
            if self.from_host:
                state = run("finish", state)
            if not self.from_host or state.status == NEEDS_CARE:
                state = run("finish_carefully", Finish.begin(plans.finish, state.best))
        return self.program(end)(common, own, pack((state, np.int32(0))))

    def _run(self, common: SharedData, own: ItemData, name: str, state: T) -> T:
        if not self.from_host:
            return self.program(advance, name)(common, own, pack((state, None))).unpack()[0]
        pace, spare = Pace(self.solver.plans.hardware, self.solver.plans.descent.step_work), 0
        while not spare:
            with pace.timing() as steps:
                state, spare = self._slice(operator.call, name, common, own, state, steps).unpack()
            if self.report is not None:
                self.report(*_progress(state))
        return state

    def _slice(
        self, call: Callable[..., Any], name: str, common: SharedData, own: ItemData, state: Any, steps: Any
    ) -> Any:
        if isinstance(state, PaperState) or not state.best.blocks:
            return call(self.program(advance, name), common, own, pack((state, steps)))
        program = self.program(advance_in_place, name, donated=(3,))
        return call(program, common, own, pack((_with_blocks(state, None), steps)), state.best.blocks)

    def repeat(self, count: int, body: Callable[[Any, T], T], carry: T) -> T:
        if not self.from_host:
            return lax.fori_loop(jnp.int32(0), jnp.int32(count), body, carry)
        for turn in range(count):
            carry = body(np.int32(turn), carry)
        return carry
