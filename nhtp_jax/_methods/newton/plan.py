"""The stages of the `newton` method for one problem. They follow from shapes and the hardware, never from a clock."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

from ..._core.stage import Method
from ..._kernels.hardware import CPU, Hardware
from ..._objective.cost import Cost
from ..description import Description
from ..finish.polish import Polish
from ..finish.reconsider import Reconsider
from ..finish.saddles import LeaveSaddle, RefuseSaddle
from ..full_gradient import GradientPlan
from ..patience import PROGRESS
from ..refit.plan import RefitPlan
from .crowding import PROBES, peaks_footprint
from .decompress import Decompress
from .descend import Descend, DescendApart, Start
from .search.plan import SearchPlan, SwapPlan
from .search.stage import Search
from .stepwise.plan import StepwisePlan
from .stepwise.rows import Rows
from .stepwise.stage import Stepwise

_MOST_SWAPS, _MOST_SWAPS_IN_BATCH = 100, 16  # that the careful finish tries without a gain


class NewtonPlan:
    """What the stages that work on f have in common.

    Attributes:
        step_work: The cost of one refit and one full gradient.
        footprint: About how many numbers one problem holds while it takes a step.
        state_entries: About how many numbers it keeps between steps.
    """

    def __init__(self, description: Description, cost: Cost) -> None:
        self.description, self.cost, structure = description, cost, cost.structure
        size, constraints = structure.layout.size, description.counts.rows
        is_plain = structure.quadratic and not structure.bounded and not constraints
        self.refit = refit = RefitPlan(cost, is_plain=is_plain, in_batch=description.items is not None)
        self.gradient = gradient = GradientPlan(cost, refit, counts=description.counts)
        self.step_work = refit.work + gradient.work

        vectors = 2 + gradient.absorbs_free * len(structure.units.free)
        metric = vectors * size + sum(2 * t.size * t.shape[1] for t in gradient.tables)
        rows, blocks = sum(product.result.size for product in structure.products), cost.block_entries(structure.places)
        factors = (refit.direct or refit.hands_over) * (blocks + refit.slots * (4 * refit.slots + cost.largest_value))
        columns = blocks if refit.keeps_columns else 3 * blocks  # those that are kept are replaced in place
        self.footprint = (12 + 3 * constraints) * size + 4 * cost.largest_value + columns + metric + factors
        self.state_entries = 3 * size + metric + rows + (16 + constraints) * refit.slots + 256

    @cached_property
    def _on_cpu(self) -> "NewtonPlan":
        return self if self.cost.hardware.is_cpu else NewtonPlan(self.description, Cost(self.cost.structure, CPU))

    def _steps_within(self, work: Callable[[Hardware], float]) -> float:
        """How many steps `work` pays for on this device, or on a CPU if those are more."""
        return max(work(plan.cost.hardware) / plan.step_work for plan in (self, self._on_cpu))

    def _search_plan(self) -> SearchPlan:
        """On a GPU a search takes no longer than on a CPU, unless it needs a CPU's number of steps.

        The lanes of a batch share the overhead of those steps. Under tight constraints, fewer might find no feasible
        point.
        """
        d, hardware = self.description, self.cost.hardware
        counts_steps = d.items is not None or d.is_tight
        return SearchPlan(
            self.cost,
            self.refit,
            self.gradient,
            affordable=self._steps_within(lambda h: h.search) if counts_steps else hardware.search / self.step_work,
            step_on_cpu=None if counts_steps else self._on_cpu.step_work,
            curved=d.counts.curved,
            in_batch=d.items is not None and not d.is_tight,
        )

    @cached_property
    def _sharp_swaps(self) -> SwapPlan | None:
        curved, patience = self.description.counts.curved, self.cost.hardware.search
        swaps = SwapPlan(self.cost, self.gradient, curved=curved, patience=patience, is_sharp=True)
        return swaps if swaps.affordable and not self.refit.only_iterates else None

    def careful_finish(self) -> Reconsider:
        swaps = self._sharp_swaps
        moves = self.cost.hardware.search / (4 * self.step_work + swaps.work) if swaps else 0
        most, progress = (
            (_MOST_SWAPS, PROGRESS) if self.description.items is None else (_MOST_SWAPS_IN_BATCH, 10 * PROGRESS)
        )
        fields: Any = vars(self.polish(careful=True)) | {
            "footprint": self.footprint + (2 * swaps.footprint if swaps else 0)
        }
        return Reconsider(**fields, swaps=swaps, patience=min(moves, most), progress=progress)

    def polish(self, *, careful: bool) -> Polish:
        return Polish(
            refit=self.refit,
            gradient=self.gradient,
            counts=self.description.counts,
            is_tight=self.description.is_tight,
            careful=careful,
            can_swap=self._sharp_swaps is not None,
            footprint=self.footprint,
            work=self.step_work,
        )

    def saddle_check(self) -> RefuseSaddle | LeaveSaddle:
        footprint = self.footprint + 24 * (self.cost.largest_value + self.cost.structure.layout.size)
        if self.refit.is_plain:
            return RefuseSaddle(footprint=footprint)
        return LeaveSaddle(footprint=footprint, returns_to=Descend)

    def method(self, *, original_footprint: int | None) -> Method:
        """`original_footprint` is that of evaluating the real f, if this plan is for a compressed f."""
        d, structure = self.description, self.cost.structure
        start = Start(refit=self.refit, gradient=self.gradient, footprint=self.state_entries)
        descend = Descend(
            refit=self.refit,
            gradient=self.gradient,
            growth_steps=max(1, min(structure.places, int(self._steps_within(lambda hardware: hardware.growth)))),
            footprint=self.footprint,
            work=self.step_work,
        )
        plan = self._search_plan()
        footprint = self.footprint + (plan.swaps.footprint if plan.swaps else 0)
        search = Search(
            plan=plan,
            has_target=d.has_target,
            has_minimum=d.has_minimum,
            leaves_cycles=d.has_minimum or d.counts.inequalities > 0,
            footprint=footprint,
            work=self.step_work,
        )
        quick, careful, check = self.polish(careful=False), self.careful_finish(), self.saddle_check()
        # The two polishes differ mainly in their use of Cholesky, so a plan without it needs only one.
        polishing = (careful,) if self.refit.only_iterates else (quick, careful)
        crowded = self._for_crowding(descend, plan)
        stepwise = next((stage for stage in crowded if isinstance(stage, Stepwise)), None)
        first = replace(descend, crowded_steps=2 if stepwise else 0) if crowded else descend
        return Method(
            name="newton",
            stages=(start, first, *crowded, search, *polishing, check),
            deferred=(Decompress(polish=self.polish(careful=True), footprint=4 * original_footprint),)
            if original_footprint
            else (),
            cheap=(start, descend),
            search=search,
            swaps=plan.swaps is not None or stepwise is not None,
            shortcut=quick,
            # A quadratic is often fitted exactly by the descent, and then needs no search.
            rare=(*crowded, *polishing[1:], check, *([search] if structure.quadratic else [])),
            state_entries=self.state_entries + (stepwise.plan.state_entries if stepwise else 0),
            most_iterations=lambda effort: (
                descend.most_steps
                + sum(stage.most_iterations(effort) for stage in crowded)
                + plan.most_steps(effort)
                + (plan.most_steps(max(effort, 1)) if d.counts.rows else 0)  # to find a feasible point
                + careful.most_iterations(effort)
            ),
        )

    def _for_crowding(self, descend: Descend, search: SearchPlan) -> tuple[Stepwise | DescendApart, ...]:
        """The stage that takes over if the best units are near copies. Empty if the usual stages cope with those."""
        d, cost, structure = self.description, self.cost, self.cost.structure
        by_single_units = descend.growth_steps >= structure.places and self.gradient.curvature.exact
        ranks_all = search.swaps is not None and not search.swaps.is_partial
        if (by_single_units and ranks_all) or not structure.units.count:
            return ()
        if (rows := Rows.of(structure)) and not (d.counts.rows or d.has_minimum):
            plan = StepwisePlan(cost, self.refit, self.gradient, rows, in_batch=d.items is not None)
            if plan.affordable:
                always, footprint = search.swaps is None, self.footprint + plan.footprint
                return (
                    Stepwise(plan=plan, always=always, concludes=not ranks_all, footprint=footprint, work=plan.work),
                )
        if by_single_units:
            return ()
        footprint = self.footprint + peaks_footprint(cost)
        work = self.step_work + 2 * PROBES * cost.gradient_of_many
        gradient = GradientPlan(cost, self.refit, counts=d.counts, coherent=True)
        return (replace(DescendApart(**vars(descend)), gradient=gradient, footprint=footprint, work=work),)
