"""How much memory a call needs, and the refusal of one that cannot fit."""

from .._runtime.solver import Solver
from .call import Call
from .setup import history_length, searches


def memory_of(solver: Solver, call: Call, *, results: int = 0) -> int:
    """About how many bytes one problem needs beyond its data, together with the dense `x` of so many `results`."""
    method, formulation, history = solver.method, solver.formulation, 3 * (history_length(solver, call) or 0)
    stages = [stage for stage in method.stages + method.deferred if searches(call) or stage is not method.search]
    entries = max(stage.footprint for stage in stages) + formulation.entries(formulation.shared_constants)
    entries += formulation.forms_hessian * formulation.hessian_entries + 2 * history  # two stages hold one at a handoff
    entries += formulation.counts.rows * min(formulation.counts.rows, solver.layout.size)
    return (entries + results * (solver.layout.size + history)) * solver.layout.dtype.itemsize


def check_memory(solver: Solver, call: Call, *, results: int) -> None:
    needed, present = memory_of(solver, call, results=results), solver.hardware.memory
    if needed <= present:
        return
    remedy = "Lower s, or use float32" + ', or leave method at "auto"' * (call.options.method != "auto")
    raise MemoryError(
        f"This call needs about {needed / 1e9:.3g} GB of memory, but the device has {present / 1e9:.3g} GB. "
        f"{'Solve fewer problems in one call' if memory_of(solver, call) < needed / 2 else remedy}."
    )
