"""What a step of stepwise selection computes and costs, chosen from shapes."""

from ...._objective.cost import Cost
from ...._objective.probes import chunk_for
from ...._objective.terms import affine_arguments
from ...full_gradient import GradientPlan
from ...refit.plan import RefitPlan
from .rows import Rows

PROBES, SHORTLIST = 32, 16
# Caps the steps up to the first local optimum. At effort 1, the same cap applies to the steps after it.
STEPS_FOR_EACH_PLACE = 16
_MOST_WORK = 40  # times `Hardware.search`: the most work for growing the support, and again for the restarts


class StepwisePlan:
    """How stepwise selection gets the Hessian's rows and diagonal, and what that costs.

    Attributes:
        sketches: Whether the Hessian's diagonal is unknown, so that it is estimated, and measured on a shortlist.
        remembers: Whether the Hessian is constant, and its rows are kept from one step to the next.
        measures: Whether the metric is measured at every step.
        affordable: Whether the whole support can be grown in this way.
        restart_steps: The most steps after the first local optimum, at effort 1.
    """

    def __init__(self, cost: Cost, refit: RefitPlan, gradient: GradientPlan, rows: Rows, *, in_batch: bool) -> None:
        structure, hardware = cost.structure, cost.hardware
        places, count, size = structure.places, structure.units.count, structure.layout.size
        if rows.tasks > 1 and hardware.is_cpu:  # CG needs no more steps for many tasks than for one
            refit = RefitPlan(cost, is_plain=refit.is_plain, in_batch=in_batch, prefers_cg=True)
        self.refit, self.gradient, self.rows = refit, gradient, rows
        self.sketches = not gradient.curvature.exact
        self.remembers = structure.quadratic and hardware.keeps_columns and not in_batch
        self.measures = not structure.quadratic and (not self.sketches or gradient.absorbs_free)
        self.probes, self.shortlist = self.sketches * PROBES, min(SHORTLIST, count)
        self._product_entries = max(cost.largest_value, size)

        products = cost.gradient if self.remembers else cost.hessian_rows(places + self.probes)
        products += self.sketches * self.shortlist * cost.gradient_of_many / 2
        solving = hardware.multiply * (places + self.probes) * places * count * rows.parts**2
        table = solving + 8 * hardware.elementwise * places * size + 20 * hardware.wait
        self.work = refit.work + cost.gradient + self.measures * gradient.curvature.work + products + table
        self.state_entries = count + self.remembers * (places + self.probes) * count * rows.parts
        self.footprint = (4 * places + 2 * self.probes) * size + 3 * self.chunk(places) * self._product_entries

        can_rank = not self.sketches or bool(affine_arguments(structure))
        fits = places * size <= 2 * cost.dense_entries
        self.affordable = can_rank and fits and places * self.work <= _MOST_WORK * hardware.search
        self.restart_steps = min(STEPS_FOR_EACH_PLACE * places, _MOST_WORK * hardware.search / self.work)

    def chunk(self, count: int) -> int:
        """How many of `count` products with the Hessian are computed together."""
        return chunk_for(self._product_entries, count)
