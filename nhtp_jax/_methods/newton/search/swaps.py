"""Ranks the exchanges of one unit for another by the quadratic model, refit included."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._constraints.region import Region
from ...._constraints.sparsity import LAST, ranked, top
from ...._kernels.indexing import diagonal_blocks, entry, scatter, take
from ...._kernels.linear import invert_blocks
from ...._kernels.reductions import argmax, diagonal_of, fused_reduce
from ...full_gradient import FullGradient, GradientPlan, curvature_at
from ...metric import collinear, energy
from ...patience import Spent
from ...refit.newton import Fit, Newton
from .model import Model, Shortlist, whole_model
from .plan import SwapPlan


class Situation(NamedTuple):
    """The point to swap from."""

    newton: Newton
    fit: Fit
    full: FullGradient
    tabu: Array  # the units that may neither enter nor leave
    aspiration: Array | None  # a tabu swap is allowed if the model promises a change of f below this
    spent: Spent | None
    size: Array  # the most units that may be in use


def rank_swaps(plan: SwapPlan, gradient: GradientPlan, here: Situation) -> tuple[Array, Array, Array]:
    """The working sets to try, the index of the first worth trying, and the value that each entry would enter with.

    If `plan.at_once > 1`, the first set makes many swaps, the second a quarter of them, and the last only the best.
    """
    newton, fit, task = here.newton, here.fit, here.newton.task
    used, count = task.used(newton.point(fit)), task.objective.units.count
    is_used = task.objective.units.used(here.full.x)
    if plan.shortlist is None:
        model = whole_model(gradient, newton, fit, here.full)
    else:
        shortlist = Shortlist(newton, fit, here.full, _favoured(plan, gradient, here, is_used))
        model = shortlist.sharp_model() if plan.is_sharp else shortlist.model(calibrated=plan.calibrates)
    loss, change, steps = _changes(model, here)

    # Only the first empty place is on offer, and only while there is room.
    empty, places = used == count, lax.iota(jnp.int32, len(used))
    has_room = task.sparsity.filled(used) < here.size
    open_places = ~empty | (has_room & (places == lax.argmax(empty, 0, jnp.int32)))
    of_candidates = lambda flags, fill: flags if plan.shortlist is None else take(flags, model.units, fill)
    possible = open_places[:, None] & ~of_candidates(is_used, True)[None, :]
    if task.region.rows or task.region.has_minimum:  # adding a unit that its bounds keep at zero changes nothing
        possible &= ~empty[:, None] | (steps != 0).any(axis=2)
    if (limits := task.sparsity.limits) is not None:
        same_label = limits.label_of(used)[:, None] == limits.label_of(model.units)[None, :]
        possible &= same_label | of_candidates(limits.room(used), False)[None, :]
    allowed = ~take(here.tabu, used, False)[:, None] & ~of_candidates(here.tabu, False)[None, :]
    if plan.shuns_known and here.spent is not None:
        is_known = here.spent.has_seen(task.sparsity.fingerprints_after_swaps(used, model.units))
        allowed &= ~(is_known & here.full.metric.concave)
    if here.aspiration is not None:
        allowed |= change < here.aspiration
    change = jnp.where(possible & allowed & (change == change), change, jnp.inf)
    entrants, goal = model.units, here.full.x
    if task.region.has_minimum:  # a minimum magnitude can make a unit raise f, so dropping it is a move too
        at_best_place = jnp.take_along_axis(steps, jnp.argmin(change, axis=0)[None, :, None], axis=0)
        goal = scatter(at_best_place.ravel(), model.coordinates.ravel(), len(goal))
        drops = jnp.where(empty | take(here.tabu, used, False) | (loss != loss), jnp.inf, loss)
        change, entrants = jnp.column_stack([change, drops]), jnp.append(entrants, count)
    if plan.at_once > 1:
        return *_many_swaps(plan, here, used, *_best_moves(plan, change, entrants, count)), goal
    column = argmax(-change.min(axis=0))
    changes = entry(change, column, axis=1)
    leaves = (places == argmax(-changes)) & (changes < jnp.inf)
    return jnp.where(leaves, take(entrants, column), used)[None], jnp.int32(0), goal


def _favoured(plan: SwapPlan, gradient: GradientPlan, here: Situation, is_used: Array) -> Array:
    """The units that the gradient favours."""
    task = here.newton.task
    # Minimums are ignored, since an entry that replaces another takes a longer step than the gradient suggests.
    region = task.region.without_minimum(jnp.asarray(True))
    gains = energy(gradient.tables, here.full.metric, task.objective.units, region, -here.full.scaled_gradient)
    if plan.seeks_copies:  # a near copy of a unit in use may gain much, though its slope is tiny
        newton, weight = here.newton, lax.rsqrt(jnp.abs(here.full.metric.diagonal))
        rows = curvature_at(gradient, newton, here.fit, here.full.x).rows(len(newton.diagonal))
        cosines = jnp.max(jnp.abs(rows) * take(weight, newton.local.slots)[:, None], axis=0) * weight
        gains = jnp.where(
            task.objective.units.total(cosines) > 1 - collinear(task.epsilon), gains / task.epsilon, gains
        )
    assert plan.shortlist is not None
    return top(jnp.where(is_used, 0, jnp.maximum(ranked(gains), LAST)), plan.shortlist, plan.shortlist)


def _changes(model: Model, here: Situation) -> tuple[Array, Array, Array]:
    """The expected loss from emptying each place, the change of f if each candidate takes it, and the step of that."""
    newton, z, task = here.newton, here.fit.sample.z, here.newton.task
    units, table = task.objective.units, task.objective.units.slot_table(newton.chosen)
    region = task.region.of_entries(lambda values: take(values, model.coordinates)[None])
    if units.width == 1:
        loss, change, steps = _entry_changes(model, z, region, first=len(units.free))
    else:
        loss, change, steps = _group_changes(model, z, region, table=table)
    if region.is_bounded:  # at an active bound the gradient is not zero, so leaving has a linear term too
        linear = take(model.own_slopes * z, table).sum(axis=1)
        loss, change = loss - linear, change - linear[:, None]
    return loss, change, steps


def _entry_changes(model: Model, z: Array, region: Region, *, first: int) -> tuple[Array, Array, Array]:
    """`_changes` for single entries. `first` is the slot of the first place."""
    response, compliance = model.response[first:, :, 0], diagonal_of(model.inverse)[first:]
    stiffness, own, remaining = (
        jnp.where(compliance > 0, 1 / compliance, 0),
        model.slopes.T,
        model.remaining[None, :, 0, 0],
    )
    force, region = stiffness * z[first:], region.of_entries(lambda values: values[..., 0])
    loss, pull, curvatures = (
        force * z[first:] / 2,
        force[:, None] * response,
        remaining + stiffness[:, None] * response**2,
    )
    ideal = (pull - own) / curvatures
    step = region.nearest_nonzero(ideal)
    # The loss less the candidate's gain, rearranged so that nothing cancels where the two are nearly equal.
    change = loss[:, None] * (remaining / curvatures) + (pull - own / 2) * (own / curvatures)
    if region.is_bounded:
        change += curvatures * (step - ideal) ** 2 / 2
    if model.calibration is None:
        return loss, change, step[..., None]
    # The part of a candidate's gain that comes from replacing a unit is calibrated like that unit's loss.
    own_step = region.nearest_nonzero(-own / remaining)
    alone, (leaving, entering) = -own_step * (own + remaining * own_step / 2), model.calibration
    return leaving * loss, leaving[:, None] * (change + alone) - entering * alone, step[..., None]


def _group_changes(model: Model, z: Array, region: Region, *, table: Array) -> tuple[Array, Array, Array]:
    """`_changes` for groups. In the products, i is a place, j a candidate, and a to d are the members of a group."""
    values, response = take(z, table), take(model.response, table)
    stiffness = invert_blocks(diagonal_blocks(model.inverse, table))
    force = jnp.einsum("iab,ib->ia", stiffness, values)
    slopes = model.slopes[None] - jnp.einsum("ia,iajb->ijb", force, response)
    curvatures = model.remaining[None] + jnp.einsum("iajc,iab,ibjd->ijcd", response, stiffness, response)
    if region.is_bounded:
        slopes = region.projected(slopes, jnp.zeros_like(slopes))
        curvatures = jnp.where((slopes != 0)[..., None] & (slopes != 0)[..., None, :], curvatures, 0)
    step = region.nearest_nonzero(-jnp.sum(invert_blocks(curvatures) * slopes[..., None, :], axis=-1))
    gain = -jnp.sum(step * (slopes + jnp.sum(curvatures * step[..., None, :], axis=-1) / 2), axis=-1)
    loss = jnp.sum(force * values, axis=1) / 2
    return loss, loss[:, None] - gain, step


def _best_moves(plan: SwapPlan, change: Array, candidates: Array, count: int) -> tuple[Array, Array, Array]:
    """The places, units and changes of the best candidates, each in a place of its own."""
    least = change.min(axis=0)
    (scale,) = fused_reduce(peaks=[jnp.where(least < jnp.inf, jnp.abs(least), 0)])
    columns = lax.top_k((-least / scale).astype(jnp.float32), plan.at_once)[1]
    options: Array = jnp.take(change, columns, axis=1, mode="clip").T

    def assign(taken: Array, column: Array) -> Any:
        column = jnp.where(taken, jnp.inf, column)
        place = lax.argmin(column, 0, jnp.int32)
        return taken | (lax.iota(jnp.int32, len(taken)) == place), (place, column[place])

    places, changes = lax.scan(assign, jnp.zeros(len(change), bool), options)[1]
    return places, jnp.where(changes < jnp.inf, take(candidates, columns), count), changes


def _many_swaps(
    plan: SwapPlan, here: Situation, used: Array, places: Array, units: Array, changes: Array
) -> tuple[Array, Array]:
    task, order, together = here.newton.task, lax.iota(jnp.int32, plan.at_once), changes < 0
    if (limits := task.sparsity.limits) is not None:  # a label may have room for only one more
        labels, earlier = limits.label_of(units), order[None, :] < order[:, None]
        crowds = ((labels[:, None] == labels[None, :]) & earlier).any(axis=1)
        together &= ~crowds | (labels == limits.label_of(take(used, places)))
    (downhill,) = fused_reduce([together])
    applied = jnp.stack([together, together & (order <= downhill // 4), order == 0]) & (changes < jnp.inf)[None, :]
    hits = applied[:, :, None] & (places[:, None] == lax.iota(jnp.int32, len(used)))[None]
    entrants = jnp.max(jnp.where(hits, units[None, :, None], -1), axis=1)
    return jnp.where(entrants >= 0, entrants, used[None, :]), jnp.where(downhill > 1, jnp.int32(0), 2)
