"""Reads the data that users pass. A factor of a table becomes a dummy column for each level but the first."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from ._columns import Column, read_column

Factors = dict[int, list[Any]]  # the levels of each factor, by its position in the table

_NUMERIC: dict[str, Any] = {
    "accept_sparse": ["csc", "csr"],
    "dtype": [np.float64, np.float32],
    "ensure_all_finite": False,
}
_MOST_LEVELS = 1000
_MOST_LEVELS_A_ROW = 0.75


def as_table(given: Any) -> Any:
    """`given` as a narwhals DataFrame, or None if it is no table."""
    table = nw.from_native(given, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        raise TypeError("A lazy table cannot be read. Collect it first.")
    return table if isinstance(table, nw.DataFrame) else None


def read_features(
    model: Any, X: Any, factors: Factors | None, *, reset: bool, keeps_integers: bool = False
) -> tuple[Any, Factors]:
    """`X` as a matrix, and its factors, which are found if `factors` is None.

    With `reset` the model records the number and the names of the columns, and otherwise they are checked.
    `keeps_integers` spares a copy of an array of integers, which for genotypes would be eight times its size.
    """
    table = as_table(X)
    if table is None or (isinstance(X, pd.DataFrame) and X.size and hasattr(X, "sparse")):
        if factors:
            raise ValueError("The model was fitted to a table with factors, so X must be a table too.")
        if np.ma.is_masked(X) or getattr(getattr(X, "dtype", None), "kind", None) in ("m", "M"):
            read_numbers(X, "X")
        is_kept = keeps_integers and isinstance(X, np.ndarray) and X.dtype.kind in "biu"
        matrix = validate_data(model, X, reset=reset, **_NUMERIC | ({"dtype": None} if is_kept else {}))
        return _finite(matrix, range(matrix.shape[1]) if table is None else table.columns), {}
    # Older releases of scikit-learn see the names of pandas' columns only.
    header = pd.DataFrame(np.empty((0, len(table.columns))), columns=table.columns)
    validate_data(model, header, reset=reset, skip_check_array=True)
    if not len(table) or not table.columns:
        raise ValueError(f"X is empty: it has the shape {table.shape}.")
    others = {
        j: read_column(table[:, j].to_native(), _column_of("X", name))
        for j, (name, dtype) in enumerate(table.schema.items())
        if j in (factors or ()) or not (dtype.is_numeric() or dtype.is_boolean())
    }
    if factors is None:
        factors = {j: _levels(column) for j, column in others.items() if column.is_factor()}
    return _encoded(table, others, factors), factors


def _encoded(table: Any, others: dict[int, Column], factors: Factors) -> np.ndarray:
    """`others` holds the columns that are not plain numbers."""
    plain = np.setdiff1d(np.arange(table.shape[1]), list(others)).tolist()
    numbers = np.zeros((len(table), 0))
    if plain:
        part = table[:, plain] if others else table
        numbers = _finite(check_array(part.to_native(), **_NUMERIC), part.columns)
    if not others:
        return numbers
    owner = owners(table.shape[1], factors)
    if not len(owner):
        raise ValueError("X has nothing to choose from, since each of its columns has a single level.")
    matrix, firsts = np.zeros((len(table), len(owner)), numbers.dtype), np.searchsorted(owner, range(table.shape[1]))
    matrix[:, firsts[plain]] = numbers
    for j, column in others.items():
        if j in factors:
            codes = column.codes(factors[j])
            matrix[np.flatnonzero(codes), firsts[j] + codes[codes > 0] - 1] = 1
        else:
            matrix[:, firsts[j]] = column.numbers()
    return matrix


def _levels(column: Column) -> list[Any]:
    levels, rows = column.levels(), len(column.values)
    if len(levels) > max(2, _MOST_LEVELS_A_ROW * rows):
        raise ValueError(
            f"There are {len(levels)} levels in the {rows} rows of {column.name}, nearly one for every row, as in a "
            "name or an identifier. Drop it, or merge its levels."
        )
    if len(levels) > _MOST_LEVELS:
        raise ValueError(f"There are {len(levels)} levels in {column.name}. Merge them into {_MOST_LEVELS} at most.")
    return levels


def _finite(matrix: Any, names: Sequence[Any]) -> Any:
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.ravel(matrix.sum(axis=0))
    for j in np.flatnonzero(~np.isfinite(sums)).tolist():
        column = matrix[:, [j]].toarray() if scipy.sparse.issparse(matrix) else matrix[:, j]
        read_column(column.ravel(), _column_of("X", names[j])).numbers()
    return matrix


def _column_of(argument: str, name: Any) -> str:
    return f"the column {name!r} of {argument}"


def owners(columns: int, factors: Factors) -> np.ndarray:
    """For each coefficient, the position of its column in the table."""
    counts = np.ones(columns, int)
    counts[list(factors)] = [len(levels) - 1 for levels in factors.values()]
    return np.repeat(np.arange(columns), counts)


def column_names(model: Any) -> Sequence[str]:
    names = getattr(model, "feature_names_in_", None)
    return [f"x{j}" for j in range(model.n_features_in_)] if names is None else names


def coefficient_names(names: Sequence[str], factors: Factors) -> np.ndarray:
    each = (
        [f"{name}[{level}]" for level in factors[j][1:]] if j in factors else [name] for j, name in enumerate(names)
    )
    return np.array([name for some in each for name in some], object)


def read_columns(given: Any, name: str) -> tuple[list[Column], int]:
    """The columns of a table, an array or a Series, and its number of dimensions."""
    if (table := as_table(given)) is not None:
        return [read_column(series.to_native(), _column_of(name, series.name)) for series in table.iter_columns()], 2
    if scipy.sparse.issparse(given):
        raise TypeError(f"{name} must be dense, not a sparse matrix.")
    array = given if hasattr(given, "dtype") or hasattr(given, "type") else np.asarray(given)
    if (dimensions := getattr(array, "ndim", 1)) == 1:
        return [read_column(array, name)], 1
    if dimensions != 2 or not array.shape[1]:
        raise ValueError(f"{name} must have one or two dimensions, with a row for each row of X, not {array.shape}.")
    return [
        read_column(values, _column_of(name, j)) for j, values in enumerate(np.ma.asarray(np.asanyarray(array)).T)
    ], 2


def read_numbers(given: Any, name: str) -> np.ndarray:
    columns, dimensions = read_columns(given, name)
    numbers = np.column_stack([column.numbers() for column in columns]).astype(float, copy=False)
    return numbers if dimensions == 2 else numbers[:, 0]


def read_labels(given: Any, name: str, rows: int) -> np.ndarray:
    columns, dimensions = read_columns(given, name)
    if dimensions > 1 or len(columns[0].values) != rows:
        hint = " Groups of features go to the constructor." * (name == "groups")
        raise ValueError(f"{name} must have shape ({rows},), one label for each row, not {np.shape(given)}.{hint}")
    return columns[0].labels()


def read_weights(sample_weight: Any, rows: int) -> np.ndarray:
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(rows, 1.0 if sample_weight is None else sample_weight)
    weights = read_numbers(sample_weight, "sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight must have shape ({rows},), one weight for each row, not {weights.shape}.")
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must not be negative, and the weights must not all be zero.")
    return weights


def read_offset(offset: Any, shape: tuple[int, ...], *, by_class: bool = False) -> np.ndarray:
    """Broadcasts the offset to `shape`. Outputs may share a column; classes may not, since softmax would cancel it."""
    if offset is None or np.isscalar(offset):
        offset = np.full(shape, 0.0 if offset is None else offset)
    values = read_numbers(offset, "offset")
    shared = [] if by_class else [(shape[0],), (shape[0], 1)]
    if values.shape not in [shape, *shared]:
        each = "row and class" if by_class else "row"
        raise ValueError(f"offset must have shape {shape}, one value for each {each}, not {values.shape}.")
    return np.broadcast_to(values.reshape(shape[0], -1) if len(shape) == 2 else values.ravel(), shape)


def check_alignment(X: Any, **arguments: Any) -> None:
    """Rows are matched by position, so it refuses pandas objects whose indices would match them otherwise."""
    indexed = {"X": X, **arguments}.items()
    indices = [(name, given.index) for name, given in indexed if isinstance(given, pd.Series | pd.DataFrame)]
    for name, index in indices[1:]:
        first, reference = indices[0]
        is_reordered = len(index) == len(reference) and not index.equals(reference)
        if (
            is_reordered
            and index.nlevels == reference.nlevels
            and index.isin(reference).all()
            and reference.isin(index).all()
        ):
            raise ValueError(
                f"The index of {name} is that of {first} in another order, so it is ambiguous which rows belong "
                f"together. Pass {name}.loc[{first}.index] to match by index, or {name}.to_numpy() for position."
            )
