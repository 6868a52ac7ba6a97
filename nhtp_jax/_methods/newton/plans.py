"""The plans of all stages for one problem. They follow from shapes and from the hardware, never from a clock."""

import numpy as np

from ..._kernels.hardware import Hardware
from ..._objective.cost import Cost
from ..._objective.quadratic import compress
from ..._objective.structure import Structure
from ..finish import MOST_TRIALS, FinishPlan
from .descend import DescentPlan
from .full_gradient import GradientPlan
from .refit.plan import RefitPlan
from .search.plan import SearchPlan

_GRAM_STEPS = 30  # a Gram matrix may cost as much as so many steps without it
_GRAM_SHARE, _GRAM_SHARE_IN_BATCH = 0.5, 3  # or this share of a search's budget
_TALL = 4  # f is compressed where a pass costs so many times that of a square matrix


class Plans:
    """Attributes:
    has_gram: Whether the whole Hessian is computed once.
    compresses: Whether the stages work on f compressed to a square matrix, whose structure is then `structure`.
    is_small: Whether all of a solve but its search takes next to no time.
    footprint: The number of entries that one product with the Hessian of f holds at once.
    """

    def __init__(
        self,
        original: Structure,
        hardware: Hardware,
        *,
        shares_hessian: bool,
        equalities: int,
        curved: bool,
        in_batch: bool,
    ) -> None:
        cost, size = Cost(original, hardware), original.layout.size
        self.hardware, self.footprint = hardware, cost.largest_value + size
        slots, blocks = original.units.capacity(original.places), cost.block_entries(original.places)
        self.dense_derivatives = cost.fits(slots, slots)
        self.derivative_entries = 4 * (self.footprint + blocks) + self.dense_derivatives * slots * (
            8 * slots + 2 * cost.largest_value
        )
        is_plain = original.quadratic and not original.bounded and not equalities
        step_work = RefitPlan(cost, is_plain=is_plain, in_batch=in_batch).work + cost.gradient
        self.is_small = not in_batch and (original.places + 8) * step_work <= hardware.brief
        worth = max(_GRAM_STEPS * step_work, (_GRAM_SHARE_IN_BATCH if in_batch else _GRAM_SHARE) * hardware.search)
        self.has_gram = has_gram = (
            shares_hessian and size**2 <= hardware.dense_entries and 2 * size * cost.gradient_of_many <= worth
        )
        square_pass = (hardware.read + hardware.multiply) * size**2
        same_precision = original.epsilon <= 2 * _epsilon(original)
        self.compresses = has_gram and same_precision and cost.gradient >= _TALL * square_pass + 40 * hardware.wait
        self.structure = compress(original) if self.compresses else original
        self.cost = cost = Cost(self.structure, hardware)

        self.refit = refit = RefitPlan(cost, is_plain=is_plain, in_batch=in_batch)
        self.gradient = gradient = GradientPlan(cost, refit, has_gram=has_gram, has_equalities=equalities > 0)
        self.descent = DescentPlan(cost, refit, gradient, has_gram=has_gram)
        self.search = SearchPlan(cost, refit, gradient, has_gram=has_gram, curved=curved, in_batch=in_batch)
        self.finish = FinishPlan(refit, gradient, self.structure, equalities)

    def most_iterations(self, effort: float) -> int:
        return self.descent.most_steps + self.search.most_steps(effort) + MOST_TRIALS

    @property
    def state_entries(self) -> int:
        """About how many numbers the state of a stage holds."""
        size, rows = self.structure.layout.size, sum(product.result.size for product in self.structure.products)
        metric = 0 if self.has_gram else self._metric_entries
        return 3 * size + metric + rows + (16 + self.finish.equalities) * self.refit.slots + 256

    @property
    def _metric_entries(self) -> int:
        vectors = 2 + self.gradient.absorbs_free * len(self.structure.units.free)
        return vectors * self.structure.layout.size + sum(2 * t.size * t.shape[1] for t in self.gradient.tables)

    @property
    def shared_entries(self) -> int:
        """About how many numbers are held once for a whole batch."""
        size = self.structure.layout.size
        return self.has_gram * (min(size * self.footprint, 2**22) * 3 + size**2 * (8 if self.compresses else 3))

    def entries(self, *, searches: bool) -> int:
        """About how many numbers one solve holds beyond its data and its history."""
        cost, structure, refit, swaps = self.cost, self.structure, self.refit, self.search.swaps
        size, blocks, units = structure.layout.size, cost.block_entries(structure.places), structure.units
        entries = (12 + 3 * self.finish.equalities) * size + 4 * cost.largest_value + 3 * blocks + self._metric_entries
        entries += (refit.direct or refit.hands_over) * (blocks + refit.slots * (4 * refit.slots + cost.largest_value))
        entries += self.descent.selects_forwards * structure.places * size
        if searches and swaps is not None:
            wide = units.capacity(structure.places + (swaps.shortlist or 0))
            entries += 3 * wide * (size if swaps.shortlist is None else wide * units.width + cost.largest_value)
        return entries


def _epsilon(structure: Structure) -> float:
    return float(np.finfo(structure.layout.dtype).eps)
