"""Every choice that is made before a solve starts. All follow from shapes and dtypes, none from a clock."""

import math

from .._api.options import Options
from .._objective import cost as costs
from .._objective.cost import Cost
from .._objective.curvature import CurvaturePlan
from .._objective.structure import Structure

_STEP_OVERHEAD = 8e3  # work is in nanoseconds, as costs are
_CG_PRODUCTS = 12  # in a typical inexact solve
_CHEAP_HESSIAN, _CHEAP_METRIC = 1.5e6, 1e7
_DENSE_ENTRIES = 2**22  # the most that an array with a row for each slot may hold
_MAX_FREE = 64
_MAX_STRIDE = 16
_SEARCH_WORK, _MIN_SEARCH_STEPS, _MAX_SEARCH_STEPS = 1.0e8, 8, 1300
_PROGRESS = 1e-3  # a gain of this share of the whole descent renews the budget; a costly one needs more
EXTENSION = 8  # how many budgets a search may spend while it keeps gaining
DESCENT_STEPS, POLISH_STEPS = 100, 200


class Settings:
    def __init__(self, structure: Structure, options: Options, limit: int) -> None:
        self.options, self.places, self.quadratic = options, structure.places, structure.quadratic
        self.limit = limit
        self.cost = cost = Cost(structure)
        self.curvature = CurvaturePlan(cost)
        self.capacity = structure.units.capacity(self.places)

        self.epsilon = epsilon = structure.epsilon
        rounding = 8 * epsilon if epsilon < 1e-5 else epsilon / 4
        self.tol = epsilon**0.6 if options.tol is None else options.tol
        self.accuracy = rounding if options.tol is None else options.tol  # where polishing stops
        self.certain = min(16 * self.accuracy, self.tol)  # a bound on the whole residual that needs no check
        self.collinear = min(256 * epsilon, 1e-2)  # a smaller share of a column's curvature is rounding

        self.product_work = cost.restricted_gradient(self.places) + _STEP_OVERHEAD / 8
        self.hessian_work = cost.hessian(self.places)
        self.dense_fits = self._fits(self.capacity, self.capacity)
        self.direct = self.dense_fits and self.hessian_work <= max(_CHEAP_HESSIAN, _CG_PRODUCTS * self.product_work)
        self.cg_limit = min(2 * self.capacity + 10, 500)
        # On a badly conditioned system, CG hands over to Cholesky once it has cost twice as much.
        patience = math.ceil(2 * self.hessian_work / self.product_work)
        self.hands_over = self.dense_fits and not self.direct and patience < self.cg_limit
        self.newton_cg_limit = patience if self.hands_over else self.cg_limit
        self.keeps_blocks = cost.block_entries(self.places) > 2**15

        free = len(structure.units.free)
        self.allows_for_free = 0 < free <= _MAX_FREE and free * structure.layout.size <= 4 * _DENSE_ENTRIES
        self.metric_work = self.curvature.work + self.allows_for_free * (cost.gradient + free * cost.gradient_of_many)
        newton_work = self.hessian_work if self.direct else _CG_PRODUCTS * self.product_work
        self.fixed_work = _STEP_OVERHEAD + cost.gather(self.places) / (4 if self.keeps_blocks else 1)
        self.step_work = (
            self.fixed_work + cost.gradient + (newton_work + self.product_work) * (1 if self.quadratic else 3)
        )
        self.always_measures = not self.quadratic and self.metric_work <= min(2 * self.step_work, _CHEAP_METRIC)
        simple = structure.units.width == 1
        removal_work = self.places * cost.rest_of_many / 2 + (0 if simple else 2 * self.hessian_work)
        self.tests_removals = not self.quadratic and (simple or self.dense_fits) and removal_work <= 2 * self.step_work
        self.look_work = cost.gradient + self.always_measures * self.metric_work + self.tests_removals * removal_work
        self.step_work += self.look_work - cost.gradient
        passes_dominate = cost.gradient > 8 * self.product_work
        self.certifies = (
            self.quadratic and structure.only_through_products and structure.sums_over_entries and passes_dominate
        )

        self._plan_search(structure)
        self._plan_swaps(structure)
        search_steps = math.ceil(EXTENSION * self.budget / (self.fixed_work + self.product_work))
        enough = min(DESCENT_STEPS + POLISH_STEPS + search_steps, 2**31 - 1)
        self.max_iter = enough if options.max_iter is None else options.max_iter

    @property
    def memory(self) -> int:
        """About how many bytes one solve holds beyond its data."""
        cost, structure = self.cost, self.cost.structure
        size, blocks = structure.layout.size, cost.block_entries(self.places)
        entries = 12 * size + 4 * cost.largest_value + 2 * blocks
        entries += (self.direct or self.hands_over) * (
            blocks + self.capacity * (2 * self.capacity + cost.largest_value)
        )
        if self.budget and self.swaps:
            wide = structure.units.capacity(self.places + (self.shortlist or 0))
            entries += 3 * wide * (size if self.shortlist is None else wide + cost.largest_value)
        return entries * structure.layout.dtype.itemsize

    def _fits(self, rows: int, length: int) -> bool:
        """Whether a matrix of this shape may be formed, and f's intermediate values for each of its rows."""
        data = sum(product.entries for product in self.cost.structure.products if not product.is_sparse)
        allowed = max(_DENSE_ENTRIES, min(2 * data, 16 * _DENSE_ENTRIES))  # tall data has long columns
        return rows * length <= _DENSE_ENTRIES and rows * self.cost.largest_value <= allowed

    def _plan_search(self, structure: Structure) -> None:
        steps = min(max(_SEARCH_WORK / self.step_work, _MIN_SEARCH_STEPS), _MAX_SEARCH_STEPS)
        self.standard_budget = steps * self.step_work
        self.progress = _PROGRESS * max(1.0, self.standard_budget / _SEARCH_WORK)
        self.budget = self.options.effort * self.standard_budget if structure.units.count > 1 and self.limit else 0.0
        self.round_work = min(max(steps / 10, 20), steps / 2) * self.step_work
        self.memory_work = self.round_work * (1 if self.quadratic else 0.5)
        self.first_round = self.memory_work if self.quadratic else 0.0

    def _plan_swaps(self, structure: Structure) -> None:
        cost, units, slots = self.cost, structure.units, self.capacity
        self.model_is_exact = self.quadratic and not structure.bounded
        shortlist = max(1, min(units.count, max(32, 128 // units.width)))
        wide, pairs = self.places + shortlist, self.places * shortlist * units.width**2
        short_work = cost.gather(wide) + cost.hessian(wide) + 2 * pairs * units.width
        short_fits = self._fits(units.capacity(wide), units.capacity(wide)) and pairs <= _DENSE_ENTRIES

        # Ranking every candidate needs the exact diagonal. It finds those that a gradient does not show.
        whole_work = cost.gradient + slots * (cost.gradient_of_many + units.size * (costs.MULTIPLY * slots + 2))
        possible = units.width == 1 and self.curvature.exact and (self.quadratic or self.always_measures)
        affordable = self._fits(slots, units.size) and whole_work <= max(self.standard_budget / 40, short_work)
        whole = possible and affordable and (units.count > 32 or short_work > self.standard_budget / 40)
        self.shortlist = None if whole else shortlist
        self.swap_work = (whole_work if whole else short_work) + _STEP_OVERHEAD
        self.swaps = (whole or short_fits) and self.swap_work <= self.standard_budget / 4
        candidates = self.shortlist or units.count
        self.stride = min(max(1, self.places // 6), _MAX_STRIDE, candidates)  # the most swaps made at once
        self.moves = max(self.stride, 1 if self.model_is_exact else min(6, candidates))
