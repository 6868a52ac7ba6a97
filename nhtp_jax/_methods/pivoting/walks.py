"""Two walks over supports, which go uphill if need be: by swaps with a tabu list, and by pursuit with momentum.

Each takes a fixed number of moves, and lists the points that it visits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._constraints.sparsity import Sparsity, ranked
from ..._kernels.control import pick
from ..._kernels.indexing import entry, take
from ..._kernels.reductions import argmax
from .quadratic import Quadratic, Reference, expand, factorise, gradient_at, ridge
from .tableau import Tableau, swap, swap_gains, tableau_at


class Visits(NamedTuple):
    """The points of a walk, along a leading axis."""

    supports: Array
    z: Array
    values: Array


def walk_by_swaps(q: Quadratic, sparsity: Sparsity, start: Reference, *, tenures: Array, to_beat: Array) -> Visits:
    """Takes the best swap once for each of `tenures`, or fills an empty place while there is room.

    An entry that leaves is tabu for that move's tenure, and one that enters for one move. A tabu entry neither enters
    nor leaves, unless that leads below the value `to_beat`.
    """
    count, floor = len(q.slope), ridge(len(start.fit.z), q.slope.dtype) / 2
    entries = lax.iota(jnp.int32, count)

    def move(carry: tuple[Tableau, Array, Array], tenure: Array) -> tuple[tuple[Tableau, Array, Array], Visits]:
        tableau, tabu, is_used = carry
        support = tableau.support
        is_open = (support < count) | (sparsity.filled(support) < sparsity.s)
        may_leave, aspiration = take(tabu, support) <= 0, tableau.value - to_beat

        def allowed_gains(column: Array | None) -> Array:
            part = lambda values: values if column is None else entry(values, column)[None]
            gains = swap_gains(tableau, floor=floor, column=column)
            possible = is_open[:, None] & part(~is_used & (tableau.pivots > -floor))
            if (limits := sparsity.limits) is not None:
                possible &= (limits.label_of(support)[:, None] == part(limits.labels)) | part(limits.room(support))
            allowed = (may_leave[:, None] & part(tabu <= 0)) | (gains > aspiration)
            return jnp.where(possible & allowed, gains, -jnp.inf)

        j = argmax(allowed_gains(None).max(axis=0))
        gains = allowed_gains(j)[:, 0]
        place = argmax(gains)
        old, exists = entry(support, place), entry(gains, place) > -jnp.inf
        leaves, enters = exists & (entries == old), exists & (entries == j)
        tableau = pick(exists, swap(q, tableau, place, j, floor=floor), tableau)
        tabu = jnp.where(leaves, tenure, jnp.where(enters, sparsity.s > 2, tabu - 1))
        return (tableau, tabu, (is_used | enters) & ~leaves), Visits(*tableau[:3])

    first = tableau_at(q, start), jnp.zeros(count, jnp.int32), sparsity.members(start.fit.support)
    return lax.scan(move, first, tenures)[1]


def threshold(q: Quadratic, sparsity: Sparsity, support: Array, z: Array, step: Array) -> Array:
    """NHTP's choice of a support: the `s` largest entries of `x - step`."""
    return sparsity.best(ranked(jnp.abs(expand(q, support, z) - step)), sparsity.s)


def walk_by_pursuit(
    q: Quadratic,
    sparsity: Sparsity,
    reference: Reference,
    support: Array,
    velocity: Array,
    *,
    moves: int,
    eta: float,
    momentum: float,
) -> tuple[Visits, Array, Array]:
    """Fits `support`, sets `v = momentum * v + gradient`, and goes on to the `s` largest entries of `x - eta * v`.

    An entry whose slope persists thus gets in. It returns the visits, and the support and the `v` to go on from.
    """

    def move(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Visits]:
        support, velocity = carry
        z = -factorise(q.hessian, support).solve(take(q.slope, support))
        gradient = gradient_at(q, support, z)
        velocity = momentum * velocity + gradient
        following = threshold(q, sparsity, support, z, eta * velocity)
        return (following, velocity), Visits(support, z, reference.value_of(support, z, gradient))

    (support, velocity), visits = lax.scan(move, (support, velocity), length=moves)
    # Where the Hessian is not definite there is no fit, and the walk begins again.
    is_sound = jnp.isfinite(velocity).all()
    return visits, jnp.where(is_sound, support, reference.fit.support), jnp.where(is_sound, velocity, 0)
