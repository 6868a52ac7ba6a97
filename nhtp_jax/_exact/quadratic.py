"""A quadratic f as a stored matrix. It is lowered slightly, so that bounds computed from it survive rounding error."""

from dataclasses import dataclass

import numpy as np

from .convexity import check_hessians
from .problem import EPSILON, ROUNDING, SubsetProblem, in_slots

_WELL_POSED = 100  # under Jacobi scaling, the least eigenvalue must exceed this times `lowering`


@dataclass(frozen=True)
class Quadratic:
    """`value + slope @ u + u @ hessian @ u / 2` with `u = x - centre`. It is nowhere above f with its ridge.

    Attributes:
        lowering: The Hessian's diagonal has been multiplied by `1 - lowering`.
    """

    centre: np.ndarray
    value: float
    slope: np.ndarray
    hessian: np.ndarray
    lowering: float

    @staticmethod
    def of(problem: SubsetProblem) -> "Quadratic":
        centre, lowering = problem.start, 8 * EPSILON * (problem.units.size + problem.oracle.rows**0.5)
        value, slope, hessian = problem.oracle.quadratic(centre)
        check_hessians(hessian[None], problem.curvature[None])
        hessian = (hessian + hessian.T) / 2 + np.diag(problem.ridge)
        value = value - ROUNDING * problem.magnitude(value, centre, hessian.diagonal())
        return Quadratic(centre, float(value), slope, hessian - lowering * np.diag(hessian.diagonal()), lowering)

    def in_slots(self, slots: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value, the gradient and the Hessian on each working set. `centre` must be zero outside each set."""
        hessian, slope = np.pad(self.hessian, (0, 1))[slots[:, :, None], slots[:, None, :]], in_slots(self.slope, slots)
        u = z - in_slots(self.centre, slots)
        gradient = slope + np.einsum("bij,bj->bi", hessian, u)
        return self.value + np.sum((slope + gradient) * u, axis=1) / 2, gradient, hessian

    def with_free_fitted(self, problem: SubsetProblem) -> "Quadratic":
        """The quadratic in the counted coordinates alone, minimised over the free ones. Their bounds are ignored."""
        free, counted = problem.units.free, problem.units.counted
        root = np.linalg.cholesky(self.hessian[np.ix_(free, free)])
        white = np.linalg.solve(root, np.c_[self.hessian[np.ix_(free, counted)], self.slope[free]])
        coupling, slope = white[:, :-1], white[:, -1]
        return Quadratic(
            centre=self.centre[counted],
            value=self.value - float(slope @ slope) / 2,
            slope=self.slope[counted] - slope @ coupling,
            hessian=self.hessian[np.ix_(counted, counted)] - coupling.T @ coupling,
            lowering=self.lowering,
        )

    def hidden_ridge(self, problem: SubsetProblem) -> np.ndarray:
        """For each unit, a ridge that can be subtracted from f while f stays convex.

        It is proportional to the curvature that the unit keeps when all the others are refitted. It is zero if the
        Hessian of f is singular.
        """
        own, counted = self.hessian - np.diag(problem.ridge), problem.units.counted
        if not is_definite(own, self.lowering):
            return np.zeros(problem.units.count)
        weight = own.diagonal() ** -0.5
        inverse = weight[:, None] * np.linalg.inv(weight[:, None] * own * weight) * weight
        shape = problem.units.sizes / problem.total(inverse.diagonal())
        roots = np.sqrt(problem.spread(shape, free=0)[counted])
        scaled = roots[:, None] * inverse[np.ix_(counted, counted)] * roots
        # The factor is a margin: if the Hessian is barely definite, its inverse is accurate only to about 1%.
        return 0.98 * shape / np.linalg.eigvalsh(scaled)[-1]


def is_definite(hessian: np.ndarray, lowering: float) -> bool:
    """Whether `hessian` stays positive definite when its diagonal shrinks by the share `_WELL_POSED * lowering`."""
    try:
        np.linalg.cholesky(hessian - _WELL_POSED * lowering * np.diag(hessian.diagonal()))
    except np.linalg.LinAlgError:
        return False
    return True
