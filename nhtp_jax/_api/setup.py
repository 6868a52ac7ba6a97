"""What the public functions share once a call is read: whether it searches, and its data as the driver takes it."""

import numpy as np

from .._methods.formulation import ItemData, SharedData
from .._methods.task import Controls
from .._runtime.devices import upload
from .._runtime.driver import Driver
from .._runtime.solver import Solver, solver_for
from .call import Call, Inputs

_NO_CAP = 2**31 - 1
_USUAL_HISTORY = 10**6


def history_length(solver: Solver, call: Call) -> int | None:
    options = call.options
    if not options.history:
        return None
    solvers = [solver, solver_for(solver.rival)] if solver.rival else [solver]
    enough = min(max(each.method.most_iterations(options.effort) for each in solvers), _USUAL_HISTORY)
    return enough if options.max_iter is None else options.max_iter


def may_search(call: Call) -> bool:
    """Whether the options allow a search. At `effort=0`, it runs only to find a point that meets tight constraints."""
    return call.options.effort > 0 or call.description.is_tight


def searches(call: Call) -> bool:
    """Whether the search will run: the options allow it, and there is more than one support to choose from."""
    has_choice = 0 < call.s < call.description.units.count or call.inputs.target is not None
    has_choice &= call.description.units.count > 1
    return may_search(call) and (has_choice or (call.description.has_minimum and call.s > 0))


def data_for(driver: Driver, call: Call, inputs: Inputs) -> tuple[SharedData, ItemData]:
    solver = driver.solver
    options, real, history = call.options, solver.layout.dtype.type, history_length(solver, call)
    max_iter = history if options.history else options.max_iter
    controls = Controls(
        s=np.int32(call.s),
        effort=real(min(options.effort, 1e20)),
        share=real(1),
        trims=np.bool_(call.description.items is None or options.effort > 1),
        tol=real(-1 if options.tol is None else options.tol),
        max_iter=np.int32(_NO_CAP if max_iter is None else max_iter),
        history=history,
    )
    if driver.from_host:
        controls = upload(controls, beside=inputs)
    own = call.description.items or 0
    return SharedData(inputs.data[own:], inputs.bounds, controls, inputs.x0), ItemData(inputs.data[:own], inputs.target)
