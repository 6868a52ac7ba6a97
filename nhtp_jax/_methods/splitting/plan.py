"""The stages of the `splitting` method for one problem."""

import math

from ..._core.stage import Method, Pass
from ..._objective.slices import Slices
from ..description import Description
from ..finish.confirm import CompareWithStart, Confirm
from ..finish.reconsider import Reconsider
from ..finish.stored_steps import ByIteration
from ..stored_spectrum import spike_count
from .stages import GROWTH, MOST_ROUNDS, FitStart, Sweeps

_LANES = 128  # with fewer rows, a CPU's matrix product waits for memory


def splitting_method(
    description: Description,
    slices: Slices,
    polish: Reconsider,
    check: Pass,
    *,
    footprint: int,
    is_sum_of_terms: bool,
    is_always_rivalled: bool,
) -> Method:
    """`footprint` is the number of entries that one evaluation of f holds.

    `is_sum_of_terms` is false for `x @ Q @ x`, and true for a sum of squares.
    """
    hardware, size, width = description.hardware, description.layout.size, slices.units.count
    read = hardware.read if description.items is None else 0
    step_work = 2 * width**2 * (read + hardware.multiply * slices.count) + 40 * hardware.elementwise * size
    cores = 3 * slices.count * spike_count(width) ** 2
    start = FitStart(footprint=10 * size + cores)
    sweeps = Sweeps(
        shape=(slices.count, width) if slices.axes else (width,),
        is_always_rivalled=is_always_rivalled,
        footprint=14 * size + cores,
        work=Sweeps.steps * (step_work + 10 * hardware.wait),
    )
    steps = ByIteration(is_sum_of_terms=is_sum_of_terms, polish=polish.refit)
    confirm = Confirm(steps=steps, can_swap=polish.can_swap, footprint=3 * footprint + 16 * size + cores)
    compare = CompareWithStart(footprint=4 * footprint)
    rounds = lambda effort: (GROWTH + 1) * math.ceil(min(sweeps.rounds_per_effort * effort + 1, MOST_ROUNDS))
    return Method(
        name="splitting",
        stages=(start, sweeps),
        deferred=(confirm, compare, polish, check),
        rare=(compare, polish, check),
        state_entries=6 * size + 256,
        lanes=_LANES,
        in_step=True,
        most_iterations=lambda effort: rounds(effort) + polish.most_iterations(effort),
    )
