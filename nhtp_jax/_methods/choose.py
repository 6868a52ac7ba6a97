"""Which method takes a problem, and with which stages."""

from typing import NamedTuple

import numpy as np

from .._core.stage import Method
from .._objective.compressed import compress
from .._objective.cost import Cost
from .._objective.structure import Structure
from .description import Description
from .formulation import Formulation
from .newton.plan import NewtonPlan
from .paper import Paper, PaperEnd, PaperStart
from .pivoting.plan import pivoting_method

_HESSIAN_STEPS = 30  # the whole Hessian may cost as much as so many steps of NHTP
_HESSIAN_SHARE, _HESSIAN_SHARE_IN_BATCH = 0.5, 3  # or this share of a search, if all items have the same
_LARGEST_HESSIAN = 2**30  # entries, where the user asks for pivoting
_TALL = 4  # f is compressed where a pass costs so many times that of a square matrix


class Choice(NamedTuple):
    method: Method
    formulation: Formulation
    newton: NewtonPlan  # of the stages that work on f, which every method has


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

    obstacle, hessian_pays = _obstacle_to_pivoting(d, structure), _hessian_pays(d, newton)
    if d.method == "pivoting" and obstacle:
        raise ValueError(f'method="pivoting" cannot take this problem, because {obstacle}. Use "newton" or "auto".')
    if d.method == "pivoting" or (d.method == "auto" and hessian_pays and not obstacle):
        method = pivoting_method(d, newton.polish(careful=True), newton.saddle_check(), footprint=footprint)
        return Choice(method, formulation(pivots=True), newton)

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


def _obstacle_to_pivoting(description: Description, structure: Structure) -> str | None:
    units = description.units
    obstacles = {
        "f is not quadratic, as far as its operations show": not structure.quadratic,
        "it has bounds": description.bounded,
        "it has equalities": description.equalities is not None,
        "it has groups or complex entries": units.width > 1,
        "all its entries are free": units.count == 0,
        "f computes in a lower precision than x has": not _has_one_precision(structure),
        f"the Hessian of {units.size} unknowns is too large to store": units.size**2 > _LARGEST_HESSIAN,
    }
    return next((reason for reason, holds in obstacles.items() if holds), None)


def _hessian_pays(description: Description, newton: NewtonPlan) -> bool:
    """Whether f is quadratic, and its whole Hessian is small and cheap enough to form."""
    cost, hardware, size = newton.cost, description.hardware, description.layout.size
    share = _HESSIAN_SHARE if description.items is None else _HESSIAN_SHARE_IN_BATCH * description.shares_hessian
    worth = max(_HESSIAN_STEPS * (newton.refit.work + cost.gradient), share * hardware.search)
    return cost.structure.quadratic and size**2 <= hardware.dense_entries and 2 * size * cost.gradient_of_many <= worth


def _columns_pay(kept: Cost, plain: Cost) -> bool:
    """Whether an operator's columns fit, and neither using nor computing one is far slower than evaluating f."""
    places = kept.structure.places
    fits, evaluation = kept.block_entries(places) <= kept.hardware.dense_entries, plain.restricted_gradient(places)
    return fits and max(kept.restricted_gradient(places), kept.column) <= 2 * evaluation


def _has_one_precision(structure: Structure) -> bool:
    return structure.epsilon <= 2 * np.finfo(structure.layout.dtype).eps
