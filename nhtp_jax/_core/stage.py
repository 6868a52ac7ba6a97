"""A method is a tuple of stages. The driver runs them in turn, and knows none of them by name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar


@dataclass(frozen=True, kw_only=True)
class Stage:
    """A loop from one handoff, the best point so far, to the next. The driver runs it as

        if not stage.done(best):
            state = stage.init(best)
            while not stage.done(stage.result(state)):
                state = stage.step(task, state)
            best = stage.result(state)

    Only `step` computes. The others rearrange arrays and compare scalars, so the host calls them without compiling.

    Attributes:
        sees_f: False if the task is only a stored quadratic. All functions of one size then share its programs.
        searches: Whether it may take many steps even on a small problem.
        footprint: About how many numbers a step holds for one problem.
        work: About how many nanoseconds a step takes.
    """

    sees_f: ClassVar[bool] = True
    searches: ClassVar[bool] = False
    footprint: int
    work: float

    def init(self, best: Any) -> Any:
        """The first state. It keeps the handoff in its field `best`."""
        raise NotImplementedError

    def step(self, task: Any, state: Any) -> Any:
        raise NotImplementedError

    def done(self, best: Any) -> Any:
        raise NotImplementedError

    def result(self, state: Any) -> Any:
        return state.best


@dataclass(frozen=True, kw_only=True)
class Pass:
    """A stage of one step, whose state is the handoff itself. The first of a method is given None.

    Attributes:
        returns_to: The kind of an earlier stage. The driver runs from that one again for as long as this `goes_back`.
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
        """A score by which a batch puts problems of like work side by side, or None if all take as long."""
        return None


Stages = tuple[Stage | Pass, ...]


def around_loop(stages: Stages) -> tuple[Stages, Stages, Stages]:
    """The stages before those that may be repeated, these themselves, and the rest."""
    for last, stage in enumerate(stages):
        if isinstance(stage, Pass) and stage.returns_to:
            first = next(k for k, earlier in enumerate(stages) if isinstance(earlier, stage.returns_to))
            return stages[:first], stages[first : last + 1], stages[last + 1 :]
    return stages, (), ()


@dataclass(frozen=True, kw_only=True)
class Method:
    """
    Attributes:
        name: As `Plan.method` gives it.
        stages: Those that a solve runs first, and a path for each size.
        deferred: The rest. They read tall data, so a path runs them once for all its sizes together.
        cheap: Those of a path that only ranks models, as in cross-validation.
        search: The one among `stages` that a trace leaves out at `effort=0`.
        swaps: Whether that tries swaps.
        shortcut: One that only spares the host from compiling the next, and that a trace leaves out.
        rare: Those that a first call does not compile in advance.
        state_entries: About how many numbers a problem keeps between steps.
        lanes: How many items of a batch take a step together on a CPU, or None if that depends on f.
        in_step: Whether all items take the same steps, so that none need wait for a lane.
        most_iterations: A bound on the iterations at an effort.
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
