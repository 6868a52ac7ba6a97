"""How swaps are ranked and how long the search lasts, chosen from shapes."""

import math

from jax import Array

from ...._objective.cost import Cost
from ...full_gradient import GradientPlan
from ...patience import EXTENSION, PROGRESS, PROGRESS_IN_BATCH, Patience, affordable_steps
from ...refit.plan import RefitPlan

# Bounds on the number of steps that may pass without progress.
_FEWEST_STEPS, _MOST_STEPS, _MOST_STEPS_IN_BATCH = 8, 2000, 80
_SHORTLIST_SLOTS, _SHORTEST_LIST = 128, 32
_MOST_AT_ONCE = 32
_SHORT_ROUND = 20


class SwapPlan:
    """How swaps are ranked.

    Attributes:
        shortlist: The number of candidates that are ranked, or None for all.
        calibrates: Whether the model on a shortlist is checked against f itself.
        shuns_known: Whether swaps to known supports are skipped where f is concave. The model is then a poor guide,
            and general constraints rule out calibrating it.
        at_once: The most swaps that one proposal makes.
        is_sharp: Whether the model resolves an ill-conditioned Hessian, as the careful finish needs.
        seeks_copies: Whether near copies of the units in use are put on the shortlist.
        is_partial: Whether a ranking may miss the best candidate.
        proposals: The most working sets that a ranking proposes.
    """

    def __init__(
        self, cost: Cost, gradient: GradientPlan, *, curved: bool, patience: float, is_sharp: bool = False
    ) -> None:
        structure, hardware = cost.structure, cost.hardware
        units, places, slots = structure.units, structure.places, structure.units.capacity(structure.places)
        shortlist = max(1, min(units.count, max(_SHORTEST_LIST, _SHORTLIST_SLOTS // units.width)))
        wide, pairs = units.capacity(places + shortlist), places * shortlist * units.width**2
        measuring = 6 * cost.hessian(places + shortlist) if is_sharp else cost.hessian_block(places + shortlist)
        short_work = measuring + 8 * hardware.elementwise * pairs * units.width
        self.calibrates = units.width == 1 and not structure.quadratic and not (gradient.has_constraints or is_sharp)
        self.shuns_known = gradient.has_constraints and not (structure.quadratic or curved)
        calibrating = self.calibrates * (places + 4 * shortlist) * cost.rest_of_many / 2
        short_fits = cost.fits(wide, wide) and pairs <= cost.dense_entries

        # Ranking every unit needs the exact diagonal, but finds candidates that the gradient alone does not show.
        rows = cost.hessian_rows(slots)
        whole_work = rows + slots * units.size * (hardware.multiply * slots + 7 * hardware.elementwise)
        has_diagonal = gradient.curvature.exact and (structure.quadratic or gradient.always_measures)
        possible = units.width == 1 and has_diagonal and not curved and cost.fits(slots, units.size)
        whole = possible and whole_work <= max(patience / 40, short_work)
        self.is_sharp, self.seeks_copies, whole = (
            is_sharp,
            is_sharp and whole and shortlist < units.count,
            whole and not is_sharp,
        )

        self.shortlist = None if whole else shortlist
        self.work = (whole_work if whole else short_work + calibrating) + 8 * hardware.wait
        self.affordable = (whole or short_fits) and self.work <= patience / 4
        candidates = self.shortlist or units.count
        self.at_once = min(_MOST_AT_ONCE, candidates, places // 6 if places > 32 and not is_sharp else 1)
        self.footprint = 3 * (slots * units.size if whole else wide * (wide * units.width + cost.largest_value))
        self.is_partial = candidates < units.count
        self.proposals = 1 + 2 * (self.at_once > 1)


class SearchPlan:
    """The patience of the search, and the lengths of its rounds.

    Attributes:
        round: The number of moves in a round of momentum.
        swap_round: The number of moves in a round of swaps. It costs as much as a round of momentum for a quadratic f,
            and four times as much for any other.
        swaps: The plan for swaps, or None if ranking them costs too much.
    """

    def __init__(
        self,
        cost: Cost,
        refit: RefitPlan,
        gradient: GradientPlan,
        *,
        affordable: float,
        step_on_cpu: float | None,
        curved: bool,
        in_batch: bool,
    ) -> None:
        """`affordable` is the number of steps that `Hardware.search` pays for.

        Given `step_on_cpu`, the work of a step there, the search takes no longer than it would on a CPU.
        """
        self.refit, self.gradient, self.structure = refit, gradient, cost.structure
        self.in_batch = in_batch
        self.step_work = refit.work + gradient.work
        count = _MOST_STEPS_IN_BATCH if in_batch else _MOST_STEPS
        most = affordable_steps(count, self.step_work, on_cpu=step_on_cpu or self.step_work)
        steps = max(min(affordable, most), _FEWEST_STEPS)
        work = steps * self.step_work
        # If even `_FEWEST_STEPS` are not affordable, only a proportionally larger gain counts as progress.
        progress = (PROGRESS_IN_BATCH if in_batch else PROGRESS) * max(1, steps / affordable)
        self.patience = Patience(
            work, progress, longest=max(steps, min(affordable, _MOST_STEPS) * in_batch) * self.step_work
        )
        swaps = SwapPlan(cost, gradient, curved=curved, patience=max(steps, affordable) * self.step_work)
        self.swaps = swaps if swaps.affordable else None
        self.round = 2 * round(min(max(steps / 10, _SHORT_ROUND), steps / 2) / 2)
        self.swap_round = swaps.affordable * max(
            2, 2 * round(self.round * self.step_work / (self.step_work + swaps.work) / 2)
        )
        if swaps.affordable and not self.structure.quadratic:  # momentum finds less if f is not quadratic
            self.swap_round, self.round = 2 * self.swap_round, max(2, self.round // 2)
        self.has_short_rounds = self.round < _SHORT_ROUND

    def work_of(self, *, trials: Array, moved: Array, swapped: Array) -> Array:
        """The work of one step, whose refit evaluated f `trials` times."""
        ranking = 0.0 if self.swaps is None else self.swaps.work
        refit = self.refit.fixed_work + trials * self.refit.trial_work + (trials - 1) * self.refit.direction_work
        return refit + moved * (self.gradient.work + swapped * ranking).astype(trials.dtype)

    def most_steps(self, effort: float) -> int:
        return math.ceil(EXTENSION * effort * self.patience.longest / (self.refit.fixed_work + self.refit.trial_work))
