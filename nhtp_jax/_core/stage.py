"""A method is a tuple of stages. The driver runs them in turn, and knows none of them by name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar


@dataclass(frozen=True, kw_only=True)
class Stage:
    """A loop that takes a handoff (the best point so far) and returns the next one. The driver runs it as

        if not stage.done(best):
            state = stage.init(best)
            while not stage.done(stage.result(state)):
                state = stage.step(task, state)
            best = stage.result(state)

    Only `step` is compiled. The other methods only rearrange arrays and compare scalars, so the host can call them.

    Attributes:
        sees_f: False if the stage reads only a stored quadratic, so that all problems of one size share its programs.
        searches: Whether it may take many steps even on a small problem.
        footprint: About how many numbers a step holds for one problem.
        work: About how many nanoseconds a step takes.
    """

    sees_f: ClassVar[bool] = True
    searches: ClassVar[bool] = False
    footprint: int
    work: float

    def init(self, best: Any) -> Any:
        """The first state, which holds the handoff in its field `best`."""
        raise NotImplementedError

    def step(self, task: Any, state: Any) -> Any:
        raise NotImplementedError

    def done(self, best: Any) -> Any:
        raise NotImplementedError

    def result(self, state: Any) -> Any:
        return state.best


@dataclass(frozen=True, kw_only=True)
class Pass:
    """A stage of one step, whose state is the handoff itself. As the first stage of a method, it receives None.

    Attributes:
        returns_to: The class of an earlier stage. While `goes_back` is true, the driver runs again from that stage.
    """

    sees_f: ClassVar[bool] = True
    footprint: int
    returns_to: type | None = None

    def step(self, task: Any, best: Any) -> Any:
        raise NotImplementedError

    def done(self, best: Any) -> Any:
        """Whether `step` would change nothing, so that the host may skip it."""
        return False

    def goes_back(self, best: Any) -> Any:
        return False

    def workload(self, task: Any, best: Any) -> Any:
        """A key by which a batch is sorted, so that items of similar cost run together. None if all cost the same."""
        return None


Stages = tuple[Stage | Pass, ...]


def around_loop(stages: Stages) -> tuple[Stages, Stages, Stages]:
    """Splits the stages into those before the loop that `returns_to` forms, those in it, and those after it."""
    for last, stage in enumerate(stages):
        if isinstance(stage, Pass) and stage.returns_to:
            first = next(k for k, earlier in enumerate(stages) if isinstance(earlier, stage.returns_to))
            return stages[:first], stages[first : last + 1], stages[last + 1 :]
    return stages, (), ()


@dataclass(frozen=True, kw_only=True)
class Method:
    """The stages that solve one problem, and what the runtime needs to schedule them.

    Attributes:
        name: The value of `Plan.method`.
        stages: The stages that a solve runs first, and that a path runs for each size.
        deferred: The stages that follow. They read all the data, so a path runs them once, with its sizes as a batch.
        cheap: The stages of a path that only ranks models, as in cross-validation.
        search: The member of `stages` that searches. A traced solve, as under `jit`, leaves it out at `effort=0`.
        swaps: Whether the method tries swaps.
        shortcut: A stage that often makes the next one unnecessary, and so saves compiling it. A traced solve compiles
            every stage anyway, and leaves this one out.
        rare: The stages that a first call does not compile in advance.
        state_entries: About how many numbers a problem keeps between steps.
        lanes: How many items of a batch take a step together on a CPU, or None if that depends on f.
        in_step: Whether all items take the same number of steps, so that a chunk needs no more items than lanes.
        most_iterations: An upper bound on the iterations, as a function of the effort.
    """

    name: str
    stages: Stages
    deferred: Stages = ()
    cheap: Stages = ()
    search: Stage | None = None
    swaps: bool = False
    shortcut: Stage | None = None
    rare: Stages = ()
    state_entries: int
    lanes: int | None = None
    in_step: bool = False
    most_iterations: Callable[[float], int]
