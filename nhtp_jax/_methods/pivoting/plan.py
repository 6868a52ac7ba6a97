"""The stages of the `pivoting` method for one problem."""

import math

from ..._core.stage import Method, Pass, Stages
from ..._kernels.hardware import CPU, Hardware
from ..description import Description
from ..finish.confirm import CompareWithStart, Confirm
from ..finish.reconsider import Reconsider
from ..finish.stored_steps import ByFactor
from ..patience import EXTENSION, PROGRESS, PROGRESS_IN_BATCH, Patience, affordable_steps
from .search import PivotSearch
from .stages import BackwardElimination, Evaluate, ForwardSelection, HardThresholding

# Bounds on the number of moves that may pass without progress, for a problem that is not in a batch.
_FEWEST_MOVES, _MOST_MOVES = 16, 3000
_LONGEST_WALK = 48
_LANES = 16
_SWAPS_IN_BATCH, _MOST_GROWTH_IN_BATCH = 16, 3


def pivoting_method(description: Description, polish: Reconsider, check: Pass, *, footprint: int) -> Method:
    """`footprint` is the number of entries that one evaluation of f holds."""
    count, places, stops_early = description.units.count, description.places, description.hardware.is_cpu
    table = places * (count + places)
    greedy = ForwardSelection(stops_early=stops_early, footprint=2 * table)
    thresholding = HardThresholding(stops_early=stops_early, footprint=3 * table)
    descent: Stages = (greedy, thresholding)
    if description.has_target:
        descent += (Evaluate(footprint=2 * footprint), BackwardElimination(footprint=3 * places**2))
    search, confirm = (
        _search(description),
        Confirm(
            steps=ByFactor(stops_early=stops_early), can_swap=polish.can_swap, footprint=3 * footprint + 3 * places**2
        ),
    )
    compare = CompareWithStart(footprint=4 * footprint)
    moves = (search.pursuits + search.swaps) * (1 + EXTENSION * search.patience.longest / search.work)
    return Method(
        name="pivoting",
        stages=(*descent, search),
        deferred=(confirm, compare, polish, check),
        cheap=(*descent, confirm),
        search=search,
        swaps=True,
        rare=(compare, polish, check) if description.items is not None else (search, compare, polish, check),
        state_entries=4 * count + 2 * places**2 + 256,
        lanes=_LANES,
        most_iterations=lambda effort: (
            1 + thresholding.most_steps + math.ceil(max(effort, 1) * moves) + polish.most_iterations(effort)
        ),
    )


def _move_work(hardware: Hardware, count: int, places: int) -> float:
    """The mean cost of a swap and of a step of pursuit."""
    return 10 * hardware.wait + 4 * hardware.elementwise * places * count + hardware.multiply * places**3 / 2


def _search(description: Description) -> PivotSearch:
    count, places, hardware = description.units.count, description.places, description.hardware
    work = _move_work(hardware, count, places)
    most = affordable_steps(_MOST_MOVES, work, on_cpu=_move_work(CPU, count, places))
    moves = alone = max(min(hardware.search / work, most), _FEWEST_MOVES)
    if description.items is None:
        swaps = min(_LONGEST_WALK, int(moves / 4), 2 * count)
        pursuits = min(swaps, max(2, count // 3))
        progress, most_growth = PROGRESS, None
    else:  # nobody inspects each answer, so refuse small gains from large coefficients that cancel
        pursuits, swaps = min(places, _LONGEST_WALK), _SWAPS_IN_BATCH
        moves, progress, most_growth = min(3 * places, 3 * _LONGEST_WALK), PROGRESS_IN_BATCH, _MOST_GROWTH_IN_BATCH
    return PivotSearch(
        count=count,
        has_target=description.has_target,
        patience=Patience(moves * work, progress, longest=max(moves, alone) * work),
        pursuits=pursuits,
        swaps=swaps,
        most_growth=most_growth,
        footprint=6 * places * (count + places),
        work=(pursuits + swaps) * work,
    )
