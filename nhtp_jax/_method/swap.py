"""Ranks the exchanges of one unit for another by the local quadratic model, refit included."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._problem.problem import Problem
from .._problem.restrict import Restricted
from .._problem.units import take
from . import select
from .linear import factor, invert_blocks
from .metric import Metric, displacement, energy
from .residual import projected
from .settings import Settings


class Moves(NamedTuple):
    """Best first. A move with `unit == count` is none."""

    place: Array
    unit: Array


class _Model(NamedTuple):
    """The candidates' side of the quadratic model; `coordinates` has shape (candidates, width)."""

    units: Array
    coordinates: Array
    own: Array  # the Hessian on the working set
    coupling: Array  # (slots, candidates, width)
    blocks: Array


def rank_swaps(
    settings: Settings,
    problem: Problem,
    local: Restricted,
    chosen: Array,
    z: Array,
    gradient: Array,
    metric: Metric,
    barred: Array,
    record: Array,
    limit: Array | int,
) -> Moves:
    """`barred` units neither enter nor leave, unless the model is exact and promises a change below `record`."""
    units = problem.units
    used = units.in_use(chosen, z)
    is_used = select.members(used, units.count)
    if settings.shortlist is None:
        model = _whole_model(problem, local, z, metric)
    else:
        slope = projected(gradient, problem.expand(local.slots, z), problem.bounds)
        promise = select.ranked(energy(settings, problem, metric, -displacement(settings, metric, slope)))
        shortlist = select.top(jnp.where(is_used, 0, promise + 1e-30), settings.shortlist, settings.shortlist)
        model = _shortlist_model(problem, local, chosen, z, shortlist)

    table = jnp.where((used < units.count)[:, None], units.slot_table(chosen), len(z))
    refitted = jnp.arange(len(z)) < len(units.free)
    refitted = refitted.at[table].set(True, mode="drop")
    inverse = factor(model.own, refitted, take(metric.scale, local.slots, 1)).solve(jnp.eye(len(z), dtype=z.dtype))
    change = _predicted_changes(settings, problem, model, inverse, table, z, take(gradient, local.slots), gradient)

    # Only the first empty place is on offer, and only while the budget has room.
    empty = used == units.count
    has_room = jnp.sum(~empty) < limit
    open_places = ~empty | (has_room & (jnp.arange(len(used)) == jnp.argmax(empty)))
    possible = open_places[:, None] & ~take(is_used, model.units, True)[None, :]
    allowed = ~take(barred, used, False)[:, None] & ~take(barred, model.units, False)[None, :]
    if settings.model_is_exact:
        allowed |= change < record
    # Near the best change, not near zero, is where float32 must tell moves apart.
    change = jnp.where(possible & allowed & jnp.isfinite(change), change, jnp.inf)
    excess = change - change.min()
    order = jnp.where(excess < jnp.inf, -jnp.minimum(excess / (jnp.abs(change.min()) + jnp.finfo(z.dtype).tiny), 1e30), -jnp.inf)
    best, index = lax.top_k(order.astype(jnp.float32).ravel(), settings.trials)
    return Moves(index // change.shape[1], jnp.where(best > -jnp.inf, model.units[index % change.shape[1]], units.count))


def _whole_model(problem: Problem, local: Restricted, z: Array, metric: Metric) -> _Model:
    units = jnp.arange(problem.units.count, dtype=jnp.int32)
    rows = problem.hessian_rows(local, z, len(z))
    coordinates = problem.units.slots(units)[len(problem.units.free) :]
    coupling = rows if problem.units.owner is None else rows[:, coordinates]
    own = jnp.take(rows, local.slots, axis=1, mode="clip")
    return _Model(units, coordinates[:, None], own, coupling[:, :, None], jnp.abs(metric.diagonal)[coordinates, None, None])


def _shortlist_model(problem: Problem, local: Restricted, chosen: Array, z: Array, shortlist: Array) -> _Model:
    both = jnp.concatenate([chosen, shortlist])
    wide = problem.restrict(both)
    hessian = wide.hessian(take(problem.expand(local.slots, z), wide.slots))
    table = problem.units.slot_table(both)[len(chosen) :]
    rows = take(hessian, table)
    blocks = jnp.take_along_axis(rows, table[:, None, :], axis=2, mode="fill", fill_value=0)
    coupling = jnp.moveaxis(rows[:, :, : len(z)], 2, 0)
    return _Model(shortlist, take(wide.slots, table, problem.size), hessian[: len(z), : len(z)], coupling, blocks)


def _predicted_changes(
    settings: Settings, problem: Problem, model: _Model, inverse: Array, table: Array, z: Array, own_slope: Array, gradient: Array
) -> Array:
    """The change in f for each (place, candidate): drop the place's unit, add the candidate, refit the rest."""
    width = table.shape[1]
    coupling = jnp.where(jnp.diagonal(inverse)[:, None, None] != 0, model.coupling, 0)
    response = (inverse @ coupling.reshape(len(z), -1)).reshape(coupling.shape)
    slope, values = take(gradient, model.coordinates), take(z, table)
    bounds = problem.bounds_at(model.coordinates)
    # At an active bound the gradient is not zero, and leaving gives that up too.
    forfeit = -jnp.sum(take(own_slope, table) * values, axis=1) if bounds else 0

    if width == 1:
        inverse_ii, response_i = take(jnp.diagonal(inverse), table[:, 0]), take(response[:, :, 0], table[:, 0])
        stiffness = jnp.where(inverse_ii > 0, 1 / inverse_ii, 0)
        force, raw = stiffness * values[:, 0], model.blocks[:, 0, 0]
        remaining = jnp.maximum(raw - jnp.sum(coupling * response, axis=(0, 2)), settings.collinear * jnp.abs(raw))
        slopes = slope.T - force[:, None] * response_i
        curvatures = remaining[None, :] + stiffness[:, None] * response_i**2
        step = -slopes / curvatures if bounds is None else jnp.clip(-slopes / curvatures, bounds[0].T, bounds[1].T)
        return (force * values[:, 0] / 2 + forfeit)[:, None] + step * (slopes + curvatures * step / 2)

    stiffness = invert_blocks(jnp.take_along_axis(take(inverse, table), table[:, None, :], 2, mode="fill", fill_value=0))
    force, response_i = jnp.einsum("iab,ib->ia", stiffness, values), take(response, table)
    ridge = settings.collinear * jnp.abs(model.blocks) * jnp.eye(width, dtype=z.dtype)[None]
    remaining = model.blocks + ridge - jnp.einsum("kja,kjb->jab", coupling, response)
    slopes = slope[None] - jnp.einsum("ia,iajb->ijb", force, response_i)
    curvatures = remaining[None] + jnp.einsum("iajc,iab,ibjd->ijcd", response_i, stiffness, response_i)
    if bounds is not None:
        slopes = projected(slopes, jnp.zeros_like(slopes), (bounds[0][None], bounds[1][None]))
        curvatures = jnp.where((slopes != 0)[..., None] & (slopes != 0)[..., None, :], curvatures, 0)
    step = -jnp.sum(invert_blocks(curvatures) * slopes[..., None, :], axis=-1)
    step = step if bounds is None else jnp.clip(step, bounds[0][None], bounds[1][None])
    gain = jnp.sum(step * (slopes + jnp.sum(curvatures * step[..., None, :], axis=-1) / 2), axis=-1)
    return (jnp.sum(force * values, axis=1) / 2 + forfeit)[:, None] + gain
