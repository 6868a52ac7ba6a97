"""Reads survival outcomes, and computes Harrell's concordance."""

from typing import Any, NamedTuple

import numpy as np

from ._columns import read_column
from ._tables import read_numbers

_FORMS = (
    "two columns (time, event), three columns (start, stop, event), or a structured array with a boolean event "
    "and those times"
)


class Outcomes(NamedTuple):
    """Each row is at risk after `start`, up to and including `stop`, among the rows of its stratum."""

    start: np.ndarray
    stop: np.ndarray
    event: np.ndarray
    stratum: np.ndarray  # numbered from 0

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """`start` and `stop` as integer ranks, shifted so that each stratum has its own range."""
        times, ranks = np.unique(np.r_[self.start, self.stop], return_inverse=True)
        start, stop = self.stratum * len(times) + ranks.reshape(2, -1)
        return start, stop

    def concordance(self, risk: np.ndarray, weights: np.ndarray) -> float:
        """Among pairs of an event and a row at risk that outlives it, the share where the event has the higher risk."""
        start, stop = self.places()
        # A row must not be paired with events up to its start. A copy of the row that is censored at the start, and has
        # negative weight, cancels those pairs.
        is_late = start >= stop.min()
        agreeing, comparable = _count_pairs(
            time=np.r_[stop, start[is_late]],
            event=np.r_[self.event, np.zeros(is_late.sum(), bool)],
            risk=np.r_[risk, risk[is_late]],
            weights=np.r_[weights, -weights[is_late]],
        )
        if comparable <= 64 * np.finfo(float).eps * weights.sum() * (weights @ self.event):
            raise ValueError("The concordance needs an event that another row outlives, but y has none.")
        return agreeing / comparable


def _count_pairs(*, time: np.ndarray, event: np.ndarray, risk: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The total weight of the concordant pairs (tied risks count half), and that of all comparable pairs."""
    # A row censored at the time of an event outlived it.
    order = 2 * np.unique(time, return_inverse=True)[1] + ~event
    levels = np.unique(risk, return_inverse=True)[1]
    span, agreeing, comparable = levels.max() + 1, 0.0, 0.0
    # Each pair is counted once, at the highest bit in which its two values of `order` differ.
    for bit in range(int(order.max()).bit_length()):
        block, is_later = (order >> (bit + 1)) * span, ((order >> bit) & 1) == 1
        keys, earlier = block + levels, event & ~is_later
        later = np.flatnonzero(is_later)[np.argsort(keys[is_later])]
        running = np.r_[0, np.cumsum(weights[later])]
        first, lower, not_higher, last = (
            weights[earlier] @ running[np.searchsorted(keys[later], edge[earlier])]
            for edge in (block, keys, keys + 1, block + span)
        )
        agreeing += (lower + not_higher) / 2 - first
        comparable += last - first
    return float(agreeing), float(comparable)


def _table(y: Any) -> np.ndarray:
    """The columns of times, and then that of the events."""
    if fields := getattr(getattr(y, "dtype", None), "names", None):
        flags = [name for name in fields if y.dtype[name].kind == "b"]
        if len(flags) != 1:
            raise ValueError(f"y must be {_FORMS}, not one of {y.dtype}.")
        in_order = sorted(fields, key=flags.__contains__)
        table = np.column_stack([read_column(y[name], f"the field {name!r} of y").numbers() for name in in_order])
    else:
        table = read_numbers(y, "y")
    if table.ndim != 2 or table.shape[1] not in (2, 3):
        raise ValueError(f"y must be {_FORMS}, but has shape {table.shape}.")
    return table


def read_outcomes(y: Any, strata: np.ndarray | None = None) -> Outcomes:
    *starts, stop, event = _table(y).astype(float).T
    start = starts[0] if starts else np.full(len(stop), -np.inf)
    if not np.isin(event, (0, 1)).all():
        raise ValueError("The last column of y must be 1 for an event and 0 if censored. The time comes first.")
    if (start >= stop).any():
        row = int(np.argmax(start >= stop))
        raise ValueError(
            f"Each start in y must be before its stop, but row {row} has {start[row]:g} and {stop[row]:g}."
        )
    stratum = np.zeros(len(stop), int) if strata is None else np.unique(strata, return_inverse=True)[1]
    return Outcomes(start, stop, event == 1, stratum)
