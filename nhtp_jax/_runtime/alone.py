"""The programs that the driver runs for one problem. `lanes.py` has the same for a chunk of a batch."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import lax

from .._core.stage import Pass, Stage
from .._kernels.packing import Packed, pack
from .._methods.formulation import Derived, Formulation, ItemData, SharedData

if TYPE_CHECKING:
    from .driver import Driver


def derive(
    formulation: Formulation, layout: None, stage: None, shared: SharedData, item: ItemData
) -> tuple[Derived, Derived]:
    derived = formulation.derive_shared(shared.arrays)
    return derived, formulation.derive_item(shared._replace(derived=derived), item)


def apply(formulation: Any, layout: None, stage: Pass, shared: SharedData, item: ItemData, best: Any) -> Packed[Any]:
    return pack(stage.step(formulation.task(shared, item), best and best.unpack()))


def begin(driver: "Driver", stage: Stage, item: ItemData, best: Packed[Any]) -> Any:
    return stage.init(best.unpack())


def run_slice(driver: "Driver", stage: Stage, data: Any, state: Any, steps: Any) -> tuple[Any, Packed[Any]]:
    """The next state, and its handoff. `state.best.memory` is passed apart and donated, so that no slice copies it."""
    advance = driver.program(_advance, stage, donated=(3,) if driver.from_host else ())
    state = advance(*data, pack(_with_memory(state, None)), state.best.memory, steps).unpack()
    return state, pack(stage.result(state))


def _with_memory(state: Any, memory: Any) -> Any:
    return state._replace(best=state.best._replace(memory=memory))


def _advance(
    formulation: Any,
    layout: None,
    stage: Stage,
    shared: SharedData,
    item: ItemData,
    state: Any,
    memory: Any,
    steps: Any,
) -> Packed[Any]:
    """Takes at most `steps` steps. If `steps` is None, it runs until the stage is done."""
    task = formulation.task(shared, item)
    unfinished = lambda carry: ~stage.done(stage.result(carry[0].unpack())) & (steps is None or carry[1] < steps)
    step = lambda carry: (pack(stage.step(task, carry[0].unpack())), None if steps is None else carry[1] + 1)
    first = pack(_with_memory(state.unpack(), memory)), None if steps is None else jnp.int32(0)
    return lax.while_loop(unfinished, step, first)[0]
