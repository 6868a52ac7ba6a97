"""Lower bounds from one gradient, for any convex f with a ridge.

A convex f lies above its tangent plane at any point x, and that plane plus the ridge term is separable. The *worth* of
a unit is the most by which it can lower this sum: `g[j]**2 / (2 ridge)` for a single entry without bounds, where g is
the gradient. A node's lower bound is `f(x) - g @ x`, less the worths of its IN units and of the best open units that it
has room for.
"""

from typing import NamedTuple

import jax
import numpy as np

from . import fista
from .convexity import check_tangents
from .newton import LEAST_CURVATURE, Box, minimise, scaled_system
from .nodes import IN, OPEN, OUT, Nodes
from .oracle import LONGEST_CALL
from .problem import ROUNDING, SubsetProblem
from .quadratic import Quadratic
from .ranking import Ranking

_FEWEST_STEPS, _MOST_STEPS = 25, 400
_ROUNDS_PER_GUESS = 8  # between two attempts to round the relaxed points to better supports


class Planes(NamedTuple):
    level: np.ndarray  # each plane's value at zero, or -inf if the free entries could lower it without bound
    worth: np.ndarray  # (nodes, units)


class Perspective:
    """The perspective relaxation.

    For a quadratic f, `hidden` is a ridge for each unit that is subtracted from f and added to the given ridge, which
    tightens the bounds. If `stored` is given, FISTA takes its gradients from that matrix instead of from f.
    """

    def __init__(
        self, problem: SubsetProblem, incumbent: np.ndarray, *, hidden: np.ndarray, stored: Quadratic | None
    ) -> None:
        self._problem, self._hidden, self._rounds = problem, problem.spread(hidden, free=0), 0
        self._ridge = problem.ridge + self._hidden
        setting = self._setting_at(incumbent, stored)
        self._setting, self._stiffness = jax.device_put(setting), np.median(setting.metric / setting.ridge)
        self._at_once = problem.oracle.lanes_for_gradients(_FEWEST_STEPS)
        affordable = LONGEST_CALL / (self._at_once * problem.oracle.cost.gradient_of_many)
        self._most_steps = np.clip(affordable, _FEWEST_STEPS, _MOST_STEPS)
        self.lanes, self.root_start = 4 * self._at_once, np.append(incumbent, 4.0)

    def _setting_at(self, x: np.ndarray, stored: Quadratic | None) -> fista.Setting:
        problem, free = self._problem, self._problem.units.free
        rows = np.nan_to_num(problem.oracle.tangents(x[None])[2][0], posinf=0, neginf=0)
        is_unbounded = np.isinf(problem.lower[free]) & np.isinf(problem.upper[free])
        (matrix,), (weight,) = scaled_system(rows[None, :, free], problem.curvature[None, free], is_unbounded[None])
        response = weight[:, None] * (np.linalg.pinv(matrix, 1e-10, hermitian=True) @ (weight[:, None] * rows))
        response[:, free] = 0
        diagonal = problem.oracle.diagonal(problem.working_sets(problem.used(x)[None], problem.places)[0][0], x)
        left = np.fmax(diagonal - np.sum(response * rows, axis=0), LEAST_CURVATURE * problem.curvature)
        mean = lambda values: problem.total(values) / problem.units.sizes
        quadratic = None
        if stored is not None:
            own = stored.hessian - np.diag(problem.ridge)
            quadratic = stored.slope - stored.centre @ own, own
        return fista.Setting(
            s=problem.s,
            ridge=mean(self._ridge),
            hidden=self._hidden,
            metric=mean(left + problem.ridge),
            free_metric=np.where(problem.owner == problem.units.count, left, 0),
            response=response,
            lower=problem.lower if problem.is_bounded else None,
            upper=problem.upper if problem.is_bounded else None,
            stored=quadratic,
        )

    def split(self, nodes: Nodes, ranking: Ranking) -> Nodes:
        problem = self._problem
        (starts,) = problem.oracle.map(
            fista.descend, self._at_once, nodes.states, nodes.starts, shared=[self._setting, self._steps(nodes)]
        )
        starts = np.where(np.isfinite(starts).all(axis=1, keepdims=True), starts, self.root_start)
        x = starts[:, :-1]
        nodes = self._fixed(nodes._replace(starts=starts.astype(np.float32)), self._planes(x), ranking)
        survives = ranking.sift(nodes.bounds)
        nodes, sizes = nodes.rows(survives), problem.total(self._ridge * x[survives] ** 2)
        if self._rounds % _ROUNDS_PER_GUESS == 0 or ranking.cutoff == np.inf:
            self._guess(nodes, sizes, ranking)
        self._rounds += 1

        # The open unit that is largest at the relaxed point is forced in, or out.
        is_leaf = nodes.is_leaf(problem.s)
        taken, dropped = nodes.rows(~is_leaf), nodes.rows(~is_leaf)
        largest = np.arange(len(taken.bounds)), np.argmax(np.where(taken.states == OPEN, sizes[~is_leaf], -1), axis=1)
        taken.states[largest], dropped.states[largest] = IN, OUT
        return Nodes.joined([nodes.rows(is_leaf), taken, dropped])

    def _steps(self, nodes: Nodes) -> np.int32:
        """The number of FISTA steps: a few times the square root of the condition number."""
        condition = np.median(nodes.starts[:, -1]) * self._stiffness
        return np.int32(np.clip(3 * np.sqrt(condition), _FEWEST_STEPS, self._most_steps))

    def _planes(self, x: np.ndarray) -> Planes:
        """The tangent planes at the rows of `x`. The free entries are first fitted in place, to zero their gradient."""
        problem, free = self._problem, self._problem.units.free
        seen: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

        def evaluate(rows: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            points = x[rows]
            points[:, free] = z
            values, gradients, hessians = problem.oracle.tangents(points)
            seen.append((rows, z, gradients))
            return values, gradients[:, free], hessians[:, :, free]

        sides = (problem.lower, problem.upper, problem.curvature)
        box = Box(*(np.tile(side[free], (len(x), 1)) for side in sides))
        counted = np.sum(np.delete(problem.curvature * x**2, free, axis=1), axis=1)
        found = minimise(evaluate, np.clip(x[:, free], box.lower, box.upper), box, magnitude=problem.level + counted)
        x[:, free], gradients = found.z, np.zeros_like(x)
        for rows, z, slopes in seen:
            is_last = (z == found.z[rows]).all(axis=1)
            gradients[rows[is_last]] = slopes[is_last]
        is_finite = np.isfinite(found.value + gradients.sum(axis=1))
        check_tangents(problem, x[is_finite], found.value[is_finite], gradients[is_finite])

        gradients = np.where(is_finite[:, None], gradients - self._hidden * x, 0)
        gradients[:, free] = 0
        products, ridge = gradients * x, np.where(self._ridge > 0, self._ridge, 1)
        level = found.bound - np.sum(products + self._hidden * x**2 / 2 + ROUNDING * np.abs(products), axis=1)
        best = np.clip(-gradients / ridge, problem.lower, problem.upper)
        worth = -best * (gradients + ridge * best / 2) + ROUNDING * (problem.curvature + ridge) * best**2
        return Planes(np.where(is_finite, level, -np.inf), problem.total(worth))

    def _fixed(self, nodes: Nodes, planes: Planes, ranking: Ranking) -> Nodes:
        """Updates the bounds, and fixes each open unit IN or OUT if the opposite choice would reach the cutoff."""
        is_open, room, each = nodes.states == OPEN, nodes.room(self._problem.s), np.arange(len(nodes.bounds))
        offered = np.pad(np.where(is_open, planes.worth, 0), ((0, 0), (0, 1)))
        order = _best_first(offered, room.max() + 1)
        last_in, first_out = (offered[each, order[each, place]][:, None] for place in (room - 1, room))
        is_best = np.zeros(offered.shape, bool)
        np.put_along_axis(is_best, order, np.arange(order.shape[1]) < room[:, None], axis=1)
        is_best = is_best[:, :-1] & is_open
        bounds = planes.level - np.sum(planes.worth, axis=1, where=is_best | (nodes.states == IN))
        otherwise = bounds[:, None] + np.where(is_best, planes.worth - first_out, last_in - planes.worth)
        is_decided = is_open & ~ranking.sift(np.where(is_open, otherwise, np.inf))
        states = np.where(is_decided, np.where(is_best, IN, OUT), nodes.states)
        return nodes._replace(states=states, bounds=np.fmax(nodes.bounds, bounds))

    def _guess(self, nodes: Nodes, sizes: np.ndarray, ranking: Ranking) -> None:
        """Rounds each relaxed point to `s` units (its IN units, then the largest), and offers them to `ranking`."""
        ranks = np.select([nodes.states == IN, nodes.states == OPEN], [np.inf, sizes], -1)
        members = np.zeros(ranks.shape, bool)
        np.put_along_axis(members, _best_first(ranks, self._problem.s), True, axis=1)
        if len(members):
            ranking.offer(np.unique(members, axis=0))


def _best_first(values: np.ndarray, count: int) -> np.ndarray:
    """The columns of the `count` largest values of each row, in order."""
    best = np.argpartition(-values, count - 1, axis=1)[:, :count]
    return np.take_along_axis(best, np.argsort(-np.take_along_axis(values, best, axis=1), axis=1), axis=1)
