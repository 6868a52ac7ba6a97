"""The sizes that an information criterion compares. They go on until it has clearly turned."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ._criteria import Criterion
from ._fitter import Fits, joined
from ._size_rules import first_best, sizes_between, spaced_sizes

_FIRST_SIZES = 16  # they share one compilation
_LEAST_RUN = 8  # the criterion must have risen over so many sizes


def path_past_minimum(
    criterion: Criterion, search: Callable[[list[int]], Fits], *, every_size: bool
) -> tuple[list[int], Fits]:
    """Ascending sizes, among which the least score is the one to choose, and their fits."""
    limit = _largest_size(criterion)
    sizes = list(range(min(limit, _FIRST_SIZES) + 1))
    fits = search(sizes)
    while True:
        scores = criterion.of_fits(fits, sizes)
        best = _best(criterion, sizes, fits, scores)
        if sizes[-1] < limit and not _has_turned(criterion, sizes, scores, best):
            last = min(limit, 2 * sizes[-1])
            more = range(last + 1) if every_size else spaced_sizes(last, every_up_to=0)
            more = [size for size in more if size > sizes[-1]]
        else:
            around = sizes[max(0, best - 1) : best + 2]
            more = [size for low, high in pairwise(around) for size in sizes_between(low, high)]
        if not more:
            break
        fits, sizes = joined([fits, search(more)]).at(np.argsort(sizes + more)), sorted(sizes + more)
    # From the first size that scores lower only by chance, the criterion is of no use.
    end = next((k for k in range(best, len(sizes)) if first_best(scores[: k + 1], _epsilon(fits)) > best), len(sizes))
    return sizes[:end], fits.at(np.arange(end))


def _epsilon(fits: Fits) -> float:
    return float(np.finfo(fits.coefficients.dtype).eps)


def _is_wide(criterion: Criterion) -> bool:
    """Whether some model can interpolate the rows."""
    return int(np.count_nonzero(criterion.fitter.scale)) + 1 >= criterion.rows


def _largest_size(criterion: Criterion) -> int:
    constraints, rows = criterion.fitter.constraints, criterion.rows
    if not _is_wide(criterion):
        return constraints.candidates
    if criterion.rule != "ebic":
        raise ValueError(
            f"sparsity={criterion.rule!r} has no minimum on {len(constraints.labels)} features and {rows:g} rows, "
            "since it prefers a model that fits every row by chance. Use sparsity='ebic', or set max_sparsity."
        )
    # Identifying s of p groups takes at least s log(p / s) rows, and twice as many as the model has features.
    sizes = np.arange(1, constraints.candidates + 1)
    needed = np.maximum(sizes * np.log(len(sizes) / sizes), 2 * sizes * constraints.width) + constraints.forced.sum()
    return int(np.searchsorted(np.maximum.accumulate(needed), rows, "right").clip(min(1, len(sizes))))


def _best(criterion: Criterion, sizes: list[int], fits: Fits, scores: np.ndarray) -> int:
    """The index of the least score. On wide data, a large size must also gain more than chance would.

    The extended BIC is consistent only while the size is small beside `rows / log(features)`.
    """
    if not _is_wide(criterion):
        return first_best(scores, _epsilon(fits))
    rows, candidates = max(criterion.rows, 3), max(criterion.fitter.constraints.candidates, 1)
    trusted = int(np.searchsorted(sizes, rows / max(2.0, np.log(np.log(rows)) * np.log(candidates)), "right"))
    best = first_best(scores[:trusted], _epsilon(fits))
    deviances = criterion.deviances(criterion.fitter.losses(fits, criterion.weights))
    for k in range(trusted, len(sizes)):
        chance = criterion.chance(sizes[k] - sizes[best], beside=sizes[best])
        if scores[k] < scores[best] and deviances[best] - deviances[k] > chance:
            best = k
    return best


def _has_turned(criterion: Criterion, sizes: list[int], scores: np.ndarray, best: int) -> bool:
    """Whether it rises at half the price of a feature or faster. A slower rise may hide many effects of one size."""
    run = sizes[-1] - sizes[best]
    return run >= _LEAST_RUN and not scores[-1] - scores[best] < run * criterion.price / 2
