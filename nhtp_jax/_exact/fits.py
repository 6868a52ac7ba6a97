"""The best point on each of several sets of units."""

from typing import NamedTuple

import numpy as np

from .convexity import check_hessians
from .newton import Box, Minima, minimise
from .problem import SubsetProblem, expanded, in_slots
from .quadratic import Quadratic


class Fits(NamedTuple):
    slots: np.ndarray
    minima: Minima

    def x(self, problem: SubsetProblem) -> np.ndarray:
        return expanded(self.minima.z, self.slots, problem.units.size)


def fit(
    problem: SubsetProblem,
    members: np.ndarray,
    *,
    places: int,
    start: np.ndarray | None = None,
    model: Quadratic | None = None,
) -> Fits:
    """Minimises f with its ridge on each row of the mask `members`, which marks at most `places` units.

    If `model` is given, it is minimised instead.
    """
    chosen, slots = problem.working_sets(members, places)
    ridge, typical, is_live = (
        in_slots(problem.ridge, slots),
        in_slots(problem.curvature, slots, 1),
        slots < problem.units.size,
    )

    def evaluate(rows: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if model is not None:
            return model.in_slots(slots[rows], z)
        value, gradient, hessian = problem.oracle.on_working_sets(chosen[rows], z)
        live, diagonal = is_live[rows], np.arange(z.shape[1])
        hessian = np.where(live[:, :, None] & live[:, None, :], hessian, 0)
        check_hessians(hessian[np.isfinite(value)], typical[rows][np.isfinite(value)])
        hessian[:, diagonal, diagonal] += ridge[rows]
        return value + np.sum(ridge[rows] * z**2, axis=1) / 2, np.where(live, gradient, 0) + ridge[rows] * z, hessian

    box = Box(in_slots(problem.lower, slots), in_slots(problem.upper, slots), typical + ridge)
    z = in_slots(problem.start if start is None else start, slots)
    found = minimise(evaluate, z, box, magnitude=problem.level)
    is_inside = (((box.lower < found.z) & (found.z < box.upper)) | ~is_live).all(axis=1)
    is_squares = model is None and problem.oracle.structure.quadratic and not problem.cancels
    return Fits(slots, found._replace(is_squares=is_inside & is_squares))
