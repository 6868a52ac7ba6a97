"""Builds the `SubsetProblem` from a call and a first incumbent, and chooses the relaxation that suits it."""

from dataclasses import replace
from typing import Any

import numpy as np

from .convexity import check_hessians, probe
from .fits import fit
from .nested import NestedFits
from .oracle import Oracle
from .perspective import Perspective
from .problem import EPSILON, ROUNDING, SubsetProblem, in_slots, residual_rounding
from .quadratic import Quadratic, is_definite
from .tableau import Tableau
from .tree import Relaxation

_MOST_UNKNOWNS = 2048  # the largest order of a Hessian that is formed whole
_USEFUL_RIDGE = 1e-4  # as a share of the Hessian's diagonal; with a weaker ridge, FISTA needs too many steps
# On up to `_NARROW` columns, the tableau's speed outweighs its weaker bound, unless the ridge is this strong.
_NARROW, _RIDGE_THAT_BEATS_TABLEAU = 80, 0.2
_REMEDY = "Pass ridge > 0; a larger one makes the proof quicker."


class NoBoundError(ValueError):
    """The problem has no ridge, and no useful lower bound can be computed without one."""


def problem_at(oracle: Oracle, x: np.ndarray, *, s: int, ridge: float, bounds: Any) -> SubsetProblem:
    """Builds the `SubsetProblem`. Its scales are measured at the feasible point `x`, and on the empty support."""
    units, size = oracle.structure.units, oracle.structure.layout.size
    lower, upper = (np.full(size, side, float) for side in (bounds or (-np.inf, np.inf))[:2])
    is_counted = np.isin(np.arange(size), units.counted)
    problem = SubsetProblem(
        oracle=oracle,
        units=units,
        s=s,
        places=oracle.structure.places,
        ridge=ridge * is_counted,
        lower=lower,
        upper=upper,
        curvature=np.ones(size),
        start=np.where(is_counted, 0, x),
        level=0.0,
    )
    members = np.stack([problem.used(x), np.zeros(units.count, bool)])
    chosen, _ = problem.working_sets(members, problem.places)
    curvature = np.fmax(*(np.abs(problem.oracle.diagonal(chosen[0], at)) for at in (x, problem.start)))
    is_known = np.isfinite(curvature) & (curvature > 0)
    problem = replace(
        problem, curvature=np.where(is_known, curvature, curvature[is_known].mean() if is_known.any() else 1)
    )
    fits = fit(problem, members, places=problem.places, start=x)
    (value, empty), (best, start) = fits.minima.value, fits.x(problem)
    if not np.isfinite(empty):  # fits then start with each counted entry at the incumbent's mean nonzero
        start, empty = np.where(is_counted, np.clip(x[is_counted & (x != 0)].mean(), lower, upper), x), value
    magnitude = abs(empty) + fits.minima.magnitude[0]
    cancels = _cancels(problem, best, noise=residual_rounding(value, magnitude))
    floor = float(ROUNDING * magnitude * (1 if cancels else 16 * ROUNDING))
    return replace(problem, start=start, level=float(abs(empty)), cancels=cancels, floor=floor)


def _cancels(problem: SubsetProblem, x: np.ndarray, *, noise: np.ndarray) -> bool:
    """Whether the values of f near `x` are less accurate than `noise`, as shown by tiny steps of the largest entry."""
    chosen, slots = problem.working_sets(problem.used(x)[None], problem.places)
    z, curvature = in_slots(x, slots[0]), in_slots(problem.curvature, slots[0])
    largest = np.argmax(curvature * z**2)
    points = np.tile(z, (7, 1))
    points[:, largest] += np.sqrt(noise / curvature[largest]) * np.array([0, -4, 4, -9, 9, -20, 20])
    values, gradients, hessians = problem.oracle.on_working_sets(chosen.repeat(len(points), axis=0), points)
    steps = points[:, largest] - z[largest]
    expected = steps * (gradients[0, largest] + hessians[0, largest, largest] * steps / 2)
    return bool((np.abs(values - values[0] - expected) > 2 * noise).any())


def check_has_bound(oracle: Oracle) -> None:
    """Raises `NoBoundError` if the problem needs a ridge. Call it only for a problem that has none.

    With more unknowns than the data determines, the fit on all the columns is exact, and so gives no useful bound.
    """
    if (size := oracle.structure.layout.size) > _MOST_UNKNOWNS:
        raise NoBoundError(
            f"Without a ridge, certify takes at most {_MOST_UNKNOWNS} unknowns, and x0 has {size}. {_REMEDY}"
        )
    if oracle.rows <= size and oracle.structure.units.count:
        hessian = oracle.quadratic(np.zeros(size))[2]
        if np.isfinite(hessian).all() and not is_definite(hessian, lowering=size * EPSILON):
            check_hessians(hessian[None], np.abs(hessian).max(axis=1)[None] + np.finfo(float).tiny)
            raise NoBoundError(
                f"Without a ridge there is no bound, since f has more unknowns ({size}) than its data determines. "
                f"{_REMEDY}"
            )


def relaxation_for(problem: SubsetProblem, incumbent: np.ndarray) -> Relaxation:
    """Chooses the perspective relaxation, or bounds from subset fits if the ridge is weak and the data is tall."""
    units, ridge = problem.units, problem.ridge.max()
    stored = Quadratic.of(problem) if _pays_to_store(problem) else None
    if stored is None:
        probe(problem, incumbent)
    hidden = stored.hidden_ridge(problem) if stored and units.count else np.zeros(units.count)
    model = stored if stored and is_definite(stored.hessian, stored.lowering) else None
    suits_tableau = model is not None and units.width == 1 and units.count > 0 and not problem.is_bounded
    useful = _RIDGE_THAT_BEATS_TABLEAU if suits_tableau and units.count <= _NARROW else _USEFUL_RIDGE
    is_strong = ((ridge + hidden) * units.sizes >= useful * problem.total(problem.curvature)).all()
    has_fits = not ridge or units.size < min(problem.oracle.rows, _MOST_UNKNOWNS)
    if units.count and (is_strong or not has_fits):
        return Perspective(problem, incumbent, hidden=hidden, stored=stored)
    return Tableau(problem, model) if model and suits_tableau else NestedFits(problem, model)


def _pays_to_store(problem: SubsetProblem) -> bool:
    cost, size = problem.oracle.cost, problem.units.size
    is_cheaper = cost.hardware.multiply * size**2 <= 2 * cost.gradient_of_many
    return cost.structure.quadratic and size <= _MOST_UNKNOWNS and (is_cheaper or not problem.ridge.any())
