"""Reads one column, as people keep it: numbers, text or categories, in NumPy, pandas, polars or Arrow."""

import datetime
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

_GAPS = {"", "NA", "N/A", "#N/A", "NaN", "nan", "NULL"}  # pandas reads these as missing, and polars as text
_DATE = re.compile(r"(\d{4}-\d\d?-\d\d?|\d\d?([-/.])\d\d?\2(\d\d|\d{4})|\d{4}/\d\d?/\d\d?)([ T]\d\d?:.*)?")
_DECORATED_NUMBER = re.compile(r"[-+\u2212($€£\s]*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[)%$€£\s]*")
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)
_IF_LEVELS = "If these are levels, make the column categorical."


@dataclass(frozen=True)
class Column:
    """Values with no gap and no date.

    Attributes:
        name: What errors call it.
        declared: The categories of a categorical column, if their order is the user's.
        is_ordered: Whether that order is a ranking.
    """

    name: str
    values: np.ndarray
    is_categorical: bool = False
    declared: list[Any] | None = None
    is_ordered: bool = False

    @cached_property
    def factorised(self) -> tuple[np.ndarray, list[Any]]:
        """Each row's index in a list of the distinct values, or -1 for a gap, and that list."""
        codes, distinct = pd.factorize(self.values)
        return codes, distinct.tolist()

    def numbers(self) -> np.ndarray:
        if self.values.dtype.kind == "c":
            raise ValueError(f"Complex data not supported, but {self.name} is complex.")
        numbers = self.values if self.values.dtype.kind in "biuf" else self._parsed()
        if not np.isfinite(numbers).all():
            raise ValueError(f"{_capital(self.name)} is infinite or NaN in row {np.isfinite(numbers).argmin()}.")
        return numbers

    def labels(self) -> np.ndarray:
        """The values, as labels that can be sorted."""
        if self.values.dtype.kind in "OU":
            texts = [value.strip() for value in self.factorised[1] if isinstance(value, str)]
            if 0 < len(texts) < len(self.factorised[1]):
                raise ValueError(f"{_capital(self.name)} must be all numbers or all strings.")
            if (repeats := pd.Index(texts).duplicated()).any():
                label = texts[repeats.argmax()]
                raise ValueError(f"{_capital(self.name)} has {label!r} with and without spaces around it. Strip them.")
        return self.values

    def is_factor(self) -> bool:
        """Whether it holds levels, and not numbers, however badly those are written."""
        if self.is_categorical or self.values.dtype.kind not in "OU":
            return self.is_categorical
        codes, distinct = self.factorised
        is_numeric = np.array([_is_number(v) or bool(_DECORATED_NUMBER.fullmatch(str(v))) for v in distinct])
        return bool(max(is_numeric.mean(), is_numeric[codes].mean()) <= 0.5)

    def levels(self) -> list[Any]:
        """The levels that occur: in their declared order, and otherwise sorted."""
        found = set(map(_level, self.factorised[1]))
        if self.declared is None:
            return sorted(found, key=lambda level: (isinstance(level, str), level))
        return [level for level in dict.fromkeys(map(_level, self.declared)) if level in found]

    def codes(self, levels: list[Any]) -> np.ndarray:
        """Each row's index in `levels`."""
        (codes, distinct), places = self.factorised, {level: place for place, level in enumerate(levels)}
        known = np.array([places.get(_level(value), -1) for value in distinct])[codes]
        if known.min() < 0:
            shown = f"{levels[:10]}{' and more' * (len(levels) > 10)}"
            self._refuse(known < 0, f"which is not among the levels that fit saw: {shown}.")
        return known

    def _parsed(self) -> np.ndarray:
        codes, distinct = self.factorised
        is_text = ~np.array(list(map(_is_number, distinct)), bool)[codes]
        if not is_text.any():
            return np.array(list(map(float, distinct)))[codes]
        if _DECORATED_NUMBER.fullmatch(str(self.values[is_text.argmax()])):
            cure = 'Remove units and separators. Read decimal commas with decimal="," or decimal_comma=True.'
            self._refuse(is_text, f"which is a number written as text. {cure}")
        if is_text.all():
            self._refuse(is_text, "but must hold numbers.")
        share = f"{np.sum(~is_text)} of its {len(is_text)} rows"
        self._refuse(is_text, f"but is numbers in {share}. Correct the others. {_IF_LEVELS}")

    def _refuse(self, is_wrong: np.ndarray, reason: str) -> NoReturn:
        row = int(is_wrong.argmax())
        raise ValueError(f"{_capital(self.name)} has {self.values[row : row + 1].tolist()[0]!r} in row {row}, {reason}")

    def _check_text(self) -> None:
        codes, distinct = self.factorised
        if not self.is_categorical and any(isinstance(v, _TIMES) for v in distinct):
            _refuse_times(self.name)
        refuse_gaps(codes < 0, self.name)
        if self.is_categorical:
            return
        texts = [value.strip() if isinstance(value, str) else "?" for value in distinct]
        if all(map(_DATE.fullmatch, texts)) and texts:
            _refuse_times(self.name)
        if (is_gap := np.array([text in _GAPS for text in texts], bool)).any():
            self._refuse(is_gap[codes], f"which marks a missing value. Drop or fill such rows. {_IF_LEVELS}")


def read_column(given: Any, name: str) -> Column:
    """`given` is a Series of any library, or anything else with one dimension."""
    if isinstance(given, pd.Index | pd.api.extensions.ExtensionArray):
        given = pd.Series(given)
    if (arrow := nw.dependencies.get_pyarrow()) and isinstance(given, arrow.Array):
        given = arrow.chunked_array([given])
    series = nw.from_native(given, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        if series.dtype.is_temporal():
            _refuse_times(name)
        if series.dtype != nw.Object:  # objects may be dates, which are the greater fault
            refuse_gaps(series.is_null().to_numpy(), name)
        column = _categorical(series, name) if _is_categorical(series.dtype) else Column(name, series.to_numpy())
    else:
        refuse_gaps(np.ma.getmask(given), name)
        column = Column(name, np.asarray(given))
    if column.values.dtype.kind in "mM":
        _refuse_times(name)
    if column.values.dtype.kind == "f":
        refuse_gaps(np.isnan(column.values), name)
    if column.values.dtype.kind in "OU":
        column._check_text()
    return column


def refuse_gaps(is_gap: Any, name: str) -> None:
    if np.any(is_gap):
        raise ValueError(
            f"{_capital(name)} has a missing value (NaN) in row {np.argmax(is_gap)}, and {np.sum(is_gap)} in all. "
            "Drop or fill such rows."
        )


def _refuse_times(name: str) -> NoReturn:
    raise ValueError(
        f"{_capital(name)} holds dates or durations. Convert them to numbers in a unit of your choice, such as days."
    )


def _is_categorical(dtype: Any) -> bool:
    return isinstance(dtype, nw.Categorical | nw.Enum)


def _categorical(series: Any, name: str) -> Column:
    is_ordered = nw.is_ordered_categorical(series)
    declared = None  # unordered categories of polars and Arrow are listed as they happened to arrive
    if isinstance(series.dtype, nw.Enum):
        declared = list(series.dtype.categories)
    elif is_ordered or series.implementation.is_pandas():
        declared = series.cat.get_categories().to_list()
    return Column(name, series.to_numpy(), is_categorical=True, declared=declared, is_ordered=is_ordered)


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def _level(value: Any) -> Any:
    return value.strip() if isinstance(value, str) else value


def _capital(name: str) -> str:
    return name.replace("the ", "The ", 1) if name.startswith("the ") else name
