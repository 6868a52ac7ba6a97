"""Bounds for any convex f on tall data: no support that a node allows beats the fit on all its IN and OPEN units."""

import numpy as np

from .fits import Fits, fit
from .newton import scaled_system
from .nodes import IN, OPEN, OUT, Nodes
from .problem import SubsetProblem, expanded, in_slots
from .quadratic import Quadratic
from .ranking import Ranking


class NestedFits:
    """If f is a positive definite quadratic, the fits use its stored `model` instead of evaluating f."""

    def __init__(self, problem: SubsetProblem, model: Quadratic | None) -> None:
        self._problem, self._model, self.root_start = problem, model, np.zeros(0)
        of_model = int(np.clip(2**20 // problem.units.size**2, 1, 512))
        self.lanes = of_model if model else 4 * problem.oracle.lanes_for_fits(problem.units.count)

    def split(self, nodes: Nodes, ranking: Ranking) -> Nodes:
        problem = self._problem
        fits = fit(problem, nodes.states != OUT, places=problem.units.count, model=self._model)
        nodes = nodes._replace(bounds=np.maximum(nodes.bounds, fits.minima.bound))
        survives = ranking.sift(nodes.bounds)
        nodes, needs = nodes.rows(survives), self._needs(fits)[survives]
        order = np.argsort(np.where(nodes.states == OPEN, -needs, np.inf), axis=1, kind="stable")
        children = [_children(nodes.rows([k]), order[k], room) for k, room in enumerate(nodes.room(problem.s))]
        return Nodes.joined([nodes.rows(slice(0)), *children])

    def _needs(self, fits: Fits) -> np.ndarray:
        """Estimates each unit's importance: twice the rise in f if it were dropped, which is the Wald statistic."""
        problem, z = self._problem, fits.minima.z
        matrix, weight = scaled_system(fits.minima.hessian, in_slots(problem.curvature, fits.slots, 1), z != 0)
        variances = weight**2 * np.linalg.inv(matrix).diagonal(axis1=1, axis2=2)
        return problem.total(expanded(np.nan_to_num(z**2 / variances), fits.slots, problem.units.size)).clip(max=1e300)


def _children(node: Nodes, order: np.ndarray, room: int) -> Nodes:
    """Child k has the k most important open units IN and the next one OUT, so that its bound is much higher.

    If there is room for only one more unit, the children are leaves instead. A small fit for each candidate costs less
    than fits on nearly all the units.
    """
    order = order[: np.count_nonzero(node.states == OPEN)]
    if room == 1:
        marks = np.where(np.eye(len(order) + 1, len(order)), IN, OUT)
    else:
        order = order[:room]
        position = np.arange(len(order)) - np.arange(len(order) + 1)[:, None]
        marks = np.select([position < 0, position == 0], [IN, OUT], OPEN)
    children = node.rows(np.zeros(len(marks), int))
    children.states[:, order] = marks
    return children
