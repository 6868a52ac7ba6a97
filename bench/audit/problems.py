"""Seeded regressions of one shape, with the kinds of data that mislead a solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .features import COLUMNS, ROWS, Features
from .losses import Loss

_COEFFICIENTS = np.array([1, -1, 2, 1, -0.5])
KINDS = ("plain", "offset", "large offset", "scaled", "near-duplicates", "far start")
UNEVEN_KINDS = ("large entry", "heavy row", "penalty")  # one term of a loss of `z - b` dwarfs the rest


class Data(NamedTuple):
    """What f and the equality read, with one leading axis for the problems."""

    A: Any
    b: Any
    spread: Any  # the scale of each column
    total: Any


class Problems(NamedTuple):
    data: Data
    x0: np.ndarray
    probe: np.ndarray  # the derivative that is checked is that of `probe @ x` by `b`
    kind: np.ndarray
    severity: np.ndarray  # the offset, the largest scale, the gap between columns or the size of the start
    is_well_posed: np.ndarray
    truth: np.ndarray


def objective(loss: Loss, features: Features) -> Callable[[Any, Data], Any]:
    def f(x: Any, data: Data) -> Any:
        z = data.A[:, 1:] @ x[1:] + x[0] if features.intercept_apart else data.A @ x
        value = loss.in_jax(z, data.b).sum()
        return value + loss.ridge * ((data.spread * x) ** 2).sum() if loss.ridge else value

    return f


def draw(loss: Loss, features: Features, dtype: str, count: int, seed: int) -> Problems:
    rng = np.random.default_rng(seed)
    kind = np.resize(KINDS, count)
    of_kind = {name: kind == name for name in KINDS}

    def between(low: float, high: float) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    limit = 1 / np.finfo(dtype).eps
    ranges = [(1, 1), (1, 1e3), (1e3, limit**0.7), (1, 1e3), (1 / limit, 0.1), (1, loss.farthest_start)]
    severity = np.select(list(of_kind.values()), [between(*ends) for ends in ranges])

    A = rng.standard_normal((count, ROWS, COLUMNS))
    twins = of_kind["near-duplicates"]
    A[twins, :, 1::2] = A[twins, :, ::2] + severity[twins, None, None] * A[twins, :, 1::2]
    planted = 3 * rng.integers(1, COLUMNS // 3 - 1, (count, 1)) + np.arange(len(_COEFFICIENTS))
    truth = np.zeros((count, COLUMNS))
    np.put_along_axis(truth, planted, rng.permuted(np.tile(_COEFFICIENTS, (count, 1)), axis=1), axis=1)
    b = loss.respond(rng, np.einsum("pij,pj->pi", A, truth) + 0.5 * features.free)

    is_shifted = of_kind["offset"] | of_kind["large offset"]
    spread = np.where(of_kind["scaled"], severity, 1)[:, None] ** rng.uniform(-1, 1, (count, COLUMNS))
    A = (A + np.where(is_shifted, severity, 0)[:, None, None]) * spread[:, None]
    A[:, :, features.is_free], spread[:, features.is_free] = 1, 0

    # Half of the problems with twins start on both of a pair. Half of the far starts are on a wrong support.
    start_size = np.select([of_kind["far start"], twins & (rng.random(count) < 0.5)], [severity, 0.3])
    x0 = start_size[:, None] * (truth != 0) * rng.standard_normal((count, COLUMNS))
    is_moved = of_kind["far start"] & (rng.random(count) < 0.5)
    x0[is_moved] = np.roll(x0[is_moved], 6, axis=1)

    is_well_posed = ~of_kind["large offset"] & ~(twins & (severity < 1e-3))
    is_well_posed &= loss.is_convex | ~of_kind["far start"]
    total = features.share * (truth**features.equality_power).sum(axis=1)
    data = Data(*(array.astype(dtype) for array in (A, b, spread, total)))
    probe = rng.standard_normal((count, COLUMNS)) * np.where(features.is_free, 1, spread)
    return Problems(
        data,
        x0.astype(dtype),
        probe.astype(dtype),
        kind,
        severity,
        is_well_posed,
        truth / np.where(spread > 0, spread, 1),
    )


def draw_uneven(loss: Loss, features: Features, dtype: str, count: int, seed: int) -> Problems:
    """Plain problems, in which one coefficient, one row, or a row of ones is multiplied by the severity."""
    plain = jax.tree.map(lambda array: array[:: len(KINDS)], draw(loss, features, "float64", len(KINDS) * count, seed))
    (A, b, spread, total), truth, kind = plain.data, plain.truth, np.resize(UNEVEN_KINDS, count)
    is_entry, is_penalty, limit = kind == "large entry", kind == "penalty", 1 / np.finfo(dtype).eps
    severity = limit ** np.random.default_rng(seed).uniform(0.1, np.where(is_entry, 0.85, 0.75))

    added = np.where(is_entry[:, None] & (truth == 2), severity[:, None], 0)
    b, truth = b + np.einsum("pij,pj->pi", A, added), truth + added
    A[is_penalty, 0], b[is_penalty, 0] = 1, truth[is_penalty].sum(axis=1) + 0.5 * features.free
    weights = np.where(is_entry, 1, severity)
    A[:, 0] *= weights[:, None]
    b[:, 0] *= weights
    data = Data(*(array.astype(dtype) for array in (A, b, spread, total)))
    return Problems(
        data, plain.x0.astype(dtype), plain.probe.astype(dtype), kind, severity, severity < limit**0.6, truth
    )
