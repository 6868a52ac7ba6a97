"""Which method takes a problem, and with which stages."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._core.stage import Method
from .._objective.compressed import compress
from .._objective.cost import Cost
from .._objective.slices import Slices, find_slices
from .._objective.structure import Structure
from .._objective.terms import affine_arguments
from .description import Description
from .formulation import Formulation
from .newton.plan import NewtonPlan
from .paper import Paper, PaperEnd, PaperStart
from .pivoting.plan import pivoting_method
from .splitting.plan import splitting_method
from .stored_quadratic import ForPivoting, ForSplitting

# The whole Hessian is worth forming if it costs at most `_HESSIAN_STEPS` steps of NHTP, or at most `_HESSIAN_SHARE`
# times `Hardware.search`. A batch uses `_HESSIAN_SHARE_IN_BATCH` if its items share the Hessian, and otherwise 0.
_HESSIAN_STEPS = 30
_HESSIAN_SHARE, _HESSIAN_SHARE_IN_BATCH = 0.5, 3
_LARGEST_HESSIAN = 2**30  # entries, if the user asks for a method that stores the Hessian
_LARGEST_TO_SPLIT = 2**28  # entries of the Hessian, if "auto" is to choose splitting
_QUICK_TO_DECOMPOSE = 2**24  # entries, which take seconds
_FEWEST_TO_SPLIT = 128  # places. With fewer, pivoting is quick and finds better supports.
_LARGE_SHARE = 2 / 5  # of the units. Any other method takes many times as long as splitting on a support this large.
_TALL = 4  # f is compressed if its gradient costs this many times a product with a square matrix


class Choice(NamedTuple):
    method: Method
    formulation: Formulation
    newton: NewtonPlan  # the plan of the stages that work on f itself, which every method has
    rival: Description | None = None  # how to solve the problem again where this method may do badly


def choose(description: Description) -> Choice:
    d, hardware = description, description.hardware
    structure = Structure(d.program, d.layout, d.units, d.places, bounded=d.bounded, sharded=d.sharded)
    cost = Cost(structure, hardware)
    newton, footprint = NewtonPlan(d, cost), cost.largest_value + d.layout.size
    formulation = lambda structure=structure, **how: Formulation(d, structure, footprint=footprint, **how)

    if d.paper is not None:
        paper = Paper(constants=d.paper, refit=newton.refit, footprint=newton.footprint, work=newton.step_work)
        stages = PaperStart(eta=d.paper.eta, footprint=4 * footprint), paper, PaperEnd(footprint=newton.footprint)
        method = Method(name="paper", stages=stages, state_entries=newton.state_entries, most_iterations=lambda _: 0)
        return Choice(method, formulation(), newton)

    hessian_pays, finish = _hessian_pays(d, newton), (newton.careful_finish(), newton.saddle_check())
    if d.method == "splitting" or (d.method == "auto" and d.places >= _FEWEST_TO_SPLIT and d.may_split):
        slices = find_slices(structure)
        if _takes(d, "splitting", structure, slices, pays=_splitting_pays(d, cost, slices, hessian_pays=hessian_pays)):
            is_sum_of_terms = affine_arguments(structure) is not None
            is_lone = d.items is None and slices.count == 1
            is_affordable = is_lone or d.places <= 2 * _FEWEST_TO_SPLIT or d.places < _LARGE_SHARE * d.units.count
            rival = d._replace(may_split=False) if d.method == "auto" and is_affordable else None
            how: Any = {"is_sum_of_terms": is_sum_of_terms, "is_always_rivalled": is_lone and hessian_pays}
            method = splitting_method(d, slices, *finish, footprint=footprint, **how)
            return Choice(method, formulation(quadratic=ForSplitting(slices, d.limits, d.places)), newton, rival)
    if _takes(d, "pivoting", structure, Slices(d.units), pays=hessian_pays):
        method = pivoting_method(d, *finish, footprint=footprint)
        return Choice(method, formulation(quadratic=ForPivoting(Slices(d.units), d.limits, d.places)), newton)

    if not (hessian_pays and d.shares_hessian):
        if structure.operator and _columns_pay(kept := Cost(structure.with_columns_kept(), hardware), cost):
            structure, newton = kept.structure, NewtonPlan(d, kept)
        return Choice(newton.method(original_footprint=None), formulation(structure), newton)
    square_pass = (hardware.read + hardware.multiply) * d.layout.size**2
    if cost.gradient >= _TALL * square_pass + 40 * hardware.wait and _has_one_precision(structure):
        newton = NewtonPlan(d, Cost(compressed := compress(structure), hardware))
        return Choice(newton.method(original_footprint=footprint), formulation(compressed=compressed), newton)
    newton = NewtonPlan(d, Cost(known := structure.with_known_hessian(), hardware))
    return Choice(newton.method(original_footprint=None), formulation(known), newton)


def suits_small_sizes(description: Description, method: Method) -> bool:
    """Most sizes of a path are too small for splitting, so it serves them only if the caller asks for it."""
    return method.name != "splitting" or description.method == "splitting"


def _takes(description: Description, name: str, structure: Structure, slices: Slices, *, pays: bool) -> bool:
    """Whether the method `name`, which stores the Hessian, will run. Raises if the user chose it and it cannot."""
    units, size = description.units, slices.units.size
    obstacles = {
        "f is not quadratic, as far as its operations show": not structure.quadratic,
        "it has a min_magnitude": description.has_minimum,
        "it has bounds": description.bounded,
        "it has equalities": description.counts.equalities > 0,
        "it has inequalities": description.counts.inequalities > 0,
        "it has groups or complex entries": units.width > 1,
        "it has a target": description.has_target and name == "splitting",
        "all its entries are free": units.count == 0,
        "f computes in a lower precision than x has": not _has_one_precision(structure),
        f"the Hessian of {size} unknowns is too large to store": size**2 > _LARGEST_HESSIAN,
    }
    obstacle = next((reason for reason, holds in obstacles.items() if holds), None)
    if description.method == name and obstacle:
        raise ValueError(f'method="{name}" cannot take this problem, because {obstacle}. Use "newton" or "auto".')
    return description.method == name or (description.method == "auto" and pays and not obstacle)


def _splitting_pays(description: Description, cost: Cost, slices: Slices, *, hessian_pays: bool) -> bool:
    """Whether the support is large, all items share the Hessian, and a product with it is not far slower than f.

    Decomposing a large Hessian takes minutes, which is out of proportion unless f's data is nearly as large.
    """
    d, size = description, slices.units.size
    is_large = d.places >= _share_to_split(d, cost.structure, slices, can_pivot=hessian_pays) * d.units.count
    is_dense = d.hardware.multiply * size * d.layout.size <= 8 * cost.gradient_of_many and size**2 <= _LARGEST_TO_SPLIT
    is_in_proportion = size**2 <= max(_QUICK_TO_DECOMPOSE, 8 * cost.data_entries)
    return is_large and d.shares_hessian and (hessian_pays or (is_dense and is_in_proportion))


def _share_to_split(description: Description, structure: Structure, slices: Slices, *, can_pivot: bool) -> float:
    """The least share of the units that the support must hold for "auto" to choose splitting.

    Splitting gains most on many problems at once. It is poor at recovering signals from far fewer measurements than
    unknowns, so where the shapes already show such a problem, the Hessian is not decomposed to find that out.
    """
    rows = sum(description.program.types[v].size for v in affine_arguments(structure) or ())
    may_be_recovery = description.places < rows < 0.7 * description.layout.size
    if description.items is not None or slices.count > 1:
        return _LARGE_SHARE if may_be_recovery else 1 / 12
    if may_be_recovery:
        return math.inf
    return _LARGE_SHARE if can_pivot else 1 / 4


def _hessian_pays(description: Description, newton: NewtonPlan) -> bool:
    """Whether f is quadratic, and its whole Hessian is small and cheap enough to form."""
    cost, hardware, size = newton.cost, description.hardware, description.layout.size
    share = _HESSIAN_SHARE if description.items is None else _HESSIAN_SHARE_IN_BATCH * description.shares_hessian
    worth = max(_HESSIAN_STEPS * (newton.refit.work + cost.gradient), share * hardware.search)
    room = (
        hardware.dense_entries if description.items is not None and description.shares_hessian else cost.dense_entries
    )
    return cost.structure.quadratic and size**2 <= room and 2 * size * cost.gradient_of_many <= worth


def _columns_pay(kept: Cost, plain: Cost) -> bool:
    """Whether to keep an operator's columns: they fit, and using or computing one is not far slower than f."""
    places = kept.structure.places
    fits, evaluation = kept.block_entries(places) <= kept.dense_entries, plain.restricted_gradient(places)
    return fits and max(kept.restricted_gradient(places), kept.column) <= 2 * evaluation


def _has_one_precision(structure: Structure) -> bool:
    return structure.epsilon <= 2 * np.finfo(structure.layout.dtype).eps
