"""Looks for a sparse direction along which f is concave. Proving that there is none is NP-hard."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._constraints.sparsity import FIRST, ranked, top
from ..._kernels import noise
from ..._kernels.indexing import take
from ..._objective.linearised import Linearised
from ..metric import Metric, collinear
from ..task import Point, Task

_STARTS = 4
_DENSE_STEPS, _SHRINKING_STEPS, _SPARSE_STEPS = 24, 32, 8
_MOMENTUM = 0.8


class SecondOrder:
    """The Lagrangian's gradient and Hessian at a stationary point, on the directions that the constraints allow.

    Args:
        negligible: The largest gain that counts as rounding error.
    """

    def __init__(self, task: Task, metric: Metric, point: Point, *, negligible: Array) -> None:
        objective, units = task.objective, task.objective.units
        self.task, self.metric, self.x = task, metric, task.expand(point)
        self.region = region = task.region.around(self.x)
        self._around = Linearised(objective.outer, self.x, objective.full_products(self.x))
        self.scale = self._jacobi_scale()
        self.weight, self.used = lax.rsqrt(self.scale), units.used(self.x)
        gradient, fitted = objective.pull_back(self._around.slopes), self.weight * units.coordinates(self.used)
        self.gradient, self._constraints = region.lagrangian(gradient, self.x, region.constraints_at(self.x), fitted)
        self._may_move = (self.weight * self.gradient) ** 2 <= 2 * negligible
        self._may_move |= ~region.holds_back(self.gradient, self.x)

    def _jacobi_scale(self) -> Array:
        """Where the diagonal is zero, the size of the entry's coupling with the others gives its scale."""
        diagonal, size = self.metric.diagonal, len(self.x)
        scale = jnp.maximum(jnp.abs(diagonal), self.metric.scale)
        probe = lambda seed: (noise.uniform(jnp.arange(size), seed) - 0.5).astype(scale.dtype) * lax.rsqrt(scale)
        image = lambda seed: self._own_product(jnp.where(diagonal == 0, 0, probe(seed)))
        coupling = 12 * jnp.mean(jax.vmap(image)(np.arange(_STARTS, dtype=np.int32)) ** 2, axis=0)
        return jnp.where((diagonal == 0) & (coupling > 0) & (coupling < jnp.inf), coupling, scale)

    def _own_product(self, direction: Array) -> Array:
        objective = self.task.objective
        return objective.pull_back(self._around.change(direction, objective.full_products(direction)))

    def product(self, direction: Array) -> Array:
        return self._own_product(direction) + self.region.constraint_curvature(self.x, self._constraints, direction)

    def curvature(self, direction: Array) -> Array:
        """The Rayleigh quotient under Jacobi scaling. It is NaN for a zero direction."""
        return direction @ self.product(direction) / (self.scale @ direction**2)

    def working_set(self, sizes: Array, *, kept: Array, count: Array) -> Array:
        """The units `kept`, and those with the largest `sizes` on their coordinates: `count` in all."""
        return self.task.sparsity.best(jnp.where(kept, FIRST, ranked(self.task.objective.units.total(sizes))), count)

    def by_entries(self, *, kept: Array, level: Array) -> Array:
        """Two steps that move zero entries with negative curvature: for the best unit, and for as many as fit.

        Each entry moves in its better direction, to its bound or until it would gain several times `level`, which is
        a typical magnitude of f.
        """
        task, units, diagonal = self.task, self.task.objective.units, self.metric.diagonal
        length = 4 * (jnp.sqrt(level / -diagonal) + jnp.abs(self.gradient / diagonal))
        ends = task.region.reach(length, to_bounds=task.objective.structure.quadratic)
        gains = [-end * (self.gradient + diagonal * end / 2) for end in ends]
        step, gain = jnp.where(gains[0] > gains[1], ends[0], ends[1]), jnp.maximum(*gains)
        gain = jnp.where((diagonal < 0) & (self.x == 0) & (gain > 0), gain, 0)

        def taking(count: Array) -> Array:
            members = task.sparsity.members(self.working_set(gain, kept=kept, count=count))
            return jnp.where(units.coordinates(members) & (gain > 0), step, 0)

        return jax.vmap(taking)(jnp.minimum(jnp.stack([kept.sum() + 1, units.count]), task.controls.s))

    def by_iteration(self, *, keeps_used: bool) -> Array:
        """Directions of unit length under Jacobi scaling, from a few random starts.

        Each descends on the Rayleigh quotient with momentum, while its support shrinks from all units to `s`.
        Unless `keeps_used` is set, every second start may drop the units in use.
        """
        seeds = np.arange(_STARTS, dtype=np.int32)
        return jax.vmap(lambda seed: self._descend(seed, self.used & (keeps_used | (seed % 2 == 0))))(seeds)

    def _descend(self, seed: Array, kept: Array) -> Array:
        task, units = self.task, self.task.objective.units
        room = jnp.maximum(task.controls.s - kept.sum(), 0).astype(jnp.float32)

        def truncated(v: Array, turn: Array) -> Array:
            left = jnp.clip(1 - (turn - _DENSE_STEPS) / np.float32(_SHRINKING_STEPS), 0, 1)
            count = kept.sum() + jnp.round((room + 1) ** (1 - left) * (units.count + 1) ** left - 1).astype(jnp.int32)
            ranks = jnp.where(kept, FIRST, ranked(units.total(v**2)))
            if (limits := task.sparsity.limits) is not None:
                ranks = jnp.where(left > 0, ranks, limits.keep_best(ranks))
            members = units.coordinates(task.sparsity.members(top(ranks, units.count, count)))
            v = self.region.feasible_part(v, self.x, self._constraints, self.weight * (members & self._may_move))
            return v / jnp.fmax(jnp.linalg.norm(v), 1e-30)

        def step(turn: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            wanted, before, image_before, largest = state
            v = truncated(wanted, turn)
            image = self.weight * self.product(self.weight * v) * self._may_move
            # The step size follows the largest curvature that any move has met.
            moved = jnp.linalg.norm(v - before) + collinear(task.epsilon)
            largest = jnp.fmax(largest, jnp.linalg.norm(image - image_before) / moved)
            slope = (image - (v @ image) * v) / jnp.where(largest > 0, largest, 1)
            return v - slope + _MOMENTUM * (v - before), v, image, largest

        start = (noise.uniform(jnp.arange(len(self.x)), seed) - 0.5).astype(self.x.dtype)
        start = self.region.turned_inwards(start, self.x) * self._may_move
        zeros, steps = jnp.zeros_like(start), _DENSE_STEPS + _SHRINKING_STEPS + _SPARSE_STEPS
        return self.weight * lax.fori_loop(0, steps, step, (start, zeros, zeros, zeros[0]))[1]

    def stretched(self, direction: Array, *, curvature: Array, level: Array) -> Array:
        """A step along `direction` that gains several times `level`, or that takes its largest entry to a bound."""
        step = direction * 4 * jnp.sqrt(level / -curvature)
        largest = jnp.argmax(self.scale * direction**2)
        share = take(self.region.distances(self.x, step), largest)
        return step * (
            jnp.where(share < jnp.inf, share, 1) if self.task.objective.structure.quadratic else share.clip(max=1)
        )
