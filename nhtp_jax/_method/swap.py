"""Ranks the exchanges of one unit for another by the local quadratic model, refit included."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._kernels.folds import diagonal_of
from .._kernels.indexing import take
from .._objective.problem import Problem
from .._objective.restrict import Restricted
from . import select
from .linear import factor, invert_blocks
from .metric import Metric, displacement, energy
from .residual import projected
from .settings import Settings


class Moves(NamedTuple):
    """Best first. A move with `unit == count` is none."""

    place: Array
    unit: Array
    downhill: Array  # how many of the first promise a gain


class Situation(NamedTuple):
    """The point to swap from."""

    local: Restricted
    chosen: Array
    z: Array
    size: Array
    gradient: Array
    metric: Metric
    stiffening: Array | None
    barred: Array  # these units neither enter nor leave,
    record: Array  # unless an exact model promises a change below this
    has_room: Array


class _Model(NamedTuple):
    """The candidates' side of the quadratic model; `coordinates` has shape (candidates, width)."""

    units: Array
    coordinates: Array
    own: Array  # the Hessian on the working set
    coupling: Array  # (slots, candidates, width)
    blocks: Array


def rank_swaps(settings: Settings, problem: Problem, here: Situation) -> Moves:
    units, local, z = problem.units, here.local, here.z
    x, used = problem.expand(local.slots, z), units.in_use(here.chosen, z)
    is_used, empty = units.used(x), used == units.count
    if settings.shortlist is None:
        model = _whole_model(settings, problem, local, z, here.metric)
    else:
        step = displacement(settings, here.metric, projected(here.gradient, x, problem.bounds))
        promise = select.ranked(energy(settings, problem, here.metric, -step))
        shortlist = select.top(jnp.where(is_used, 0, promise + 1e-30), settings.shortlist, settings.shortlist)
        model = _shortlist_model(problem, local, here.chosen, x, shortlist)

    refitted = (lax.iota(jnp.int32, len(z)) < len(units.free)) | (z != 0) if units.width == 1 else local.live
    inverse = factor(model.own, refitted, take(here.metric.scale, local.slots, 1)).inverse()
    model = model._replace(coupling=jnp.where(refitted[:, None, None], model.coupling, 0))
    predict = _entry_changes if units.width == 1 else _group_changes
    loss, gain = predict(settings, problem, model, inverse, here)
    if here.stiffening is not None:
        loss *= jnp.sqrt(here.stiffening)  # the refit makes up for a part of it
    if problem.bounds is not None:  # at an active bound the gradient is not zero, and leaving gives that up too
        loss -= take(take(here.gradient, local.slots) * z, units.slot_table(here.chosen)).sum(axis=1)
    change = loss[:, None] - gain

    # Only the first empty place is on offer, and only while the budget has room.
    open_places = ~empty | (here.has_room & (lax.iota(jnp.int32, len(used)) == lax.argmax(empty, 0, jnp.int32)))
    possible = open_places[:, None] & ~take(is_used, model.units, True)[None, :]
    allowed = ~take(here.barred, used, False)[:, None] & ~take(here.barred, model.units, False)[None, :]
    if settings.model_is_exact:
        allowed |= change < here.record
    share = (change / jnp.where(here.size > 0, here.size**2, 1)).astype(jnp.float32)
    return _best_moves(
        settings, jnp.where(possible & allowed & (share == share), share, jnp.inf), model.units, units.count
    )


def _best_moves(settings: Settings, change: Array, candidates: Array, count: int) -> Moves:
    """The best candidates, each with its best place. The first `stride` of them get different places."""
    _, columns = lax.top_k(-change.min(axis=0), settings.moves)
    options: Array = jnp.take(change, columns, axis=1, mode="clip").T

    def assign(taken: Array, turn: tuple[Array, Array]) -> Any:
        column = jnp.where(taken & (turn[0] < settings.stride), jnp.inf, turn[1])
        place = lax.argmin(column, 0, jnp.int32)
        return taken | (lax.iota(jnp.int32, len(taken)) == place), (
            place,
            lax.dynamic_index_in_dim(column, place, keepdims=False),
        )

    order: Array = lax.iota(jnp.int32, settings.moves)
    assigned: Any = lax.scan(assign, jnp.zeros(len(change), bool), (order, options))
    places, changes = assigned[1]
    downhill = jnp.min(jnp.where(changes < 0, settings.moves, order))
    return Moves(places, jnp.where(changes < jnp.inf, take(candidates, columns), count), downhill)


def _whole_model(settings: Settings, problem: Problem, local: Restricted, z: Array, metric: Metric) -> _Model:
    units = jnp.arange(problem.units.count, dtype=jnp.int32)
    rows = settings.curvature.rows(problem, local, z, len(z))
    coordinates = problem.units.slots(units)[len(problem.units.free) :]
    coupling = rows if problem.units.owner is None else rows[:, coordinates]
    own = jnp.take(rows, local.slots, axis=1, mode="clip")
    return _Model(
        units,
        coordinates[:, None],
        own,
        coupling[:, :, None],
        jnp.abs(metric.diagonal)[coordinates, None, None],
    )


def _shortlist_model(problem: Problem, local: Restricted, chosen: Array, x: Array, shortlist: Array) -> _Model:
    both = jnp.concatenate([chosen, shortlist])
    wide = problem.restrict(both)
    hessian, own = wide.hessian(take(x, wide.slots)), len(local.slots)
    if problem.units.width == 1:
        blocks = diagonal_of(hessian)[own:, None, None]
        return _Model(shortlist, wide.slots[own:, None], hessian[:own, :own], hessian[:own, own:, None], blocks)
    table = problem.units.slot_table(both)[len(chosen) :]
    coupling = jnp.moveaxis(take(hessian[:, :own], table), 2, 0)
    return _Model(
        shortlist,
        take(wide.slots, table, problem.size),
        hessian[:own, :own],
        coupling,
        _diagonal_blocks(hessian, table),
    )


def _diagonal_blocks(matrix: Array, table: Array) -> Array:
    return jnp.take_along_axis(take(matrix, table), table[:, None, :], axis=2, mode="fill", fill_value=0)


def _entry_changes(
    settings: Settings, problem: Problem, model: _Model, inverse: Array, here: Situation
) -> tuple[Array, Array]:
    """What dropping each place's unit loses, and what each candidate then gains, with the rest refitted."""
    free, coupling, raw = len(problem.units.free), model.coupling[:, :, 0], model.blocks[:, 0, 0]
    response, compliance = inverse @ coupling, diagonal_of(inverse)[free:]
    stiffness = jnp.where(compliance > 0, 1 / compliance, 0)
    force = stiffness * here.z[free:]
    explained = jnp.ones_like(here.z) @ (coupling * response)  # several times faster than a sum over this axis
    remaining = jnp.maximum(raw - explained, settings.collinear * jnp.abs(raw))
    slopes = take(here.gradient, model.coordinates).T - force[:, None] * response[free:]
    curvatures = remaining[None, :] + stiffness[:, None] * response[free:] ** 2
    step, bounds = -slopes / curvatures, problem.bounds_at(model.coordinates)
    step = step if bounds is None else jnp.clip(step, bounds[0].T, bounds[1].T)
    return force * here.z[free:] / 2, -step * (slopes + curvatures * step / 2)


def _group_changes(
    settings: Settings, problem: Problem, model: _Model, inverse: Array, here: Situation
) -> tuple[Array, Array]:
    """`_entry_changes` with a block for each number. Axes: place i, candidate j, slot k, members a to d."""
    table = problem.units.slot_table(here.chosen)
    response = jnp.tensordot(inverse, model.coupling, 1)
    values, own_response = take(here.z, table), take(response, table)
    stiffness = invert_blocks(_diagonal_blocks(inverse, table))
    force = jnp.einsum("iab,ib->ia", stiffness, values)
    ridge = settings.collinear * jnp.abs(model.blocks) * jnp.eye(table.shape[1], dtype=values.dtype)[None]
    remaining = model.blocks + ridge - jnp.einsum("kja,kjb->jab", model.coupling, response)
    slopes = take(here.gradient, model.coordinates)[None] - jnp.einsum("ia,iajb->ijb", force, own_response)
    curvatures = remaining[None] + jnp.einsum("iajc,iab,ibjd->ijcd", own_response, stiffness, own_response)
    bounds = problem.bounds_at(model.coordinates[None])
    if bounds is not None:
        slopes = projected(slopes, jnp.zeros_like(slopes), bounds)
        curvatures = jnp.where((slopes != 0)[..., None] & (slopes != 0)[..., None, :], curvatures, 0)
    step = -jnp.sum(invert_blocks(curvatures) * slopes[..., None, :], axis=-1)
    step = step if bounds is None else jnp.clip(step, *bounds)
    gain = -jnp.sum(step * (slopes + jnp.sum(curvatures * step[..., None, :], axis=-1) / 2), axis=-1)
    return jnp.sum(force * values, axis=1) / 2, gain
