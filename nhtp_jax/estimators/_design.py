"""The design matrix of one `fit`: centred, padded so that similar shapes share a compilation, and on the device."""

from typing import Any

import jax
import numpy as np
import scipy.sparse

from .._kernels.sparse_matrix import sparse_matrix
from ._matrix_facts import float_type

_TINY = 2**12  # entries; a matrix this small can be padded generously at no cost
_DENSE_UP_TO = 2**16  # entries; a sparse matrix this small is made dense
_PANEL = 2**16  # entries in a block of rows that fits in the cache


def rounded_up(count: int, *, least: int, steps: int) -> int:
    """Rounds `count` up to a grid of `steps` values per doubling, spaced at least `least` (a power of two) apart."""
    unit = max(least, (1 << count.bit_length()) // (2 * steps))
    return max(1, -(-count // unit)) * unit


class Design:
    """The centred design matrix. In a sparse matrix, only the columns that are mostly nonzero are centred.

    Attributes:
        host: `X` minus `centre`.
        device: `host` on the device, padded with rows and columns of zeros.
        ignored: The mask of the columns that no model may use.
    """

    def __init__(self, X: Any, weights: np.ndarray, *, centred: bool, ignored: Any = np.False_) -> None:
        self.rows, self.features = X.shape
        self.dtype, self.centred, self.ignored = float_type(X), centred, ignored
        if scipy.sparse.issparse(X) and self.rows * self.features <= _DENSE_UP_TO:
            X = X.toarray()
        place = _place_sparse if scipy.sparse.issparse(X) else _place_dense
        placed: tuple[np.ndarray, Any, Any] = place(X, centred * weights / weights.sum())
        self.centre, self.host, self.device = placed

    def pad(self, values: np.ndarray, *, axis: int, fill: Any = 0) -> np.ndarray:
        """Pads the first axis of `values` to the number of rows (`axis=0`) or columns (`axis=1`) of `device`."""
        padded = np.full((self.device.shape[axis], *values.shape[1:]), fill, values.dtype)
        padded[: len(values)] = values
        return padded

    def scales(self, weights: np.ndarray) -> np.ndarray:
        """The factor that standardises each column, under each row of `weights`. A factor of 0 excludes the column."""
        mean, power = self.moments(weights / weights.sum(axis=1, keepdims=True))
        variance = power - mean**2
        rounding = 1e-12 * power + (4 * np.finfo(self.dtype).eps * self.centre.astype(float)) ** 2
        # Without an intercept a constant column can stand in for one.
        spread = np.sqrt(np.where(variance > rounding, variance, 0 if self.centred else power))
        return np.divide(1, spread, out=np.zeros_like(spread), where=~self.ignored & (spread > 0))

    def covariance(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of these columns, in float64. Without centring it is taken about zero."""
        part, shares = self.host[:, columns].astype(np.float64), weights / weights.sum()
        products, mean = part.T @ (scipy.sparse.diags_array(shares) @ part), self.centred * shares @ part
        return (products.toarray() if scipy.sparse.issparse(products) else products) - np.outer(mean, mean)

    def moments(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the mean square of each column of `host`, under each row of `shares`."""
        if scipy.sparse.issparse(self.host):
            wide = self.host.astype(np.float64)
            return shares @ wide, shares @ wide.multiply(wide)
        mean, power = np.zeros((2, len(shares), self.features))
        step = max(4 * len(shares), _PANEL // self.features)
        for first in range(0, self.rows, step):
            panel, part = self.host[first : first + step].astype(np.float64), shares[:, first : first + step]
            mean += part @ panel
            power += part @ np.square(panel, out=panel)
        return mean, power


def _place_dense(X: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
    rows, features = X.shape
    height = rounded_up(rows, least=16, steps=8)
    if X.size <= _TINY:
        height = rounded_up(rows, least=256 if features <= 16 else 64, steps=1)
    width = rounded_up(features, least=16, steps=1) if features <= 64 and X.size <= 16 * _TINY else features
    centre, padded = shares.astype(float_type(X)) @ X, _aligned_zeros((height, width), float_type(X))
    return centre, np.subtract(X, centre, out=padded[:rows, :features]), jax.device_put(padded)


def _aligned_zeros(shape: tuple[int, int], dtype: Any) -> np.ndarray:
    """Zeros aligned to 64 bytes, which JAX can use without a copy."""
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _place_sparse(X: Any, shares: np.ndarray) -> tuple[np.ndarray, Any, Any]:
    X = scipy.sparse.csc_array(X, copy=True)
    X.sum_duplicates()
    # Only a column that is mostly nonzero can have a mean above its standard deviation, and centring it costs little.
    centre = np.where(shares @ (X != 0) > 0.5, shares @ X, 0).astype(X.dtype)
    X = X - scipy.sparse.csc_array(np.ones((X.shape[0], 1), X.dtype)) @ scipy.sparse.csc_array(centre[None])
    # Explicit zeros in extra columns round up the number of entries, so that similar data shares a compilation.
    height, entries = rounded_up(X.shape[0], least=16, steps=8), rounded_up(X.nnz, least=64, steps=2)
    spare, columns = entries - X.nnz, -(-max(64, entries // 3) // height)
    ends = X.nnz + np.minimum(spare, height * np.arange(1, columns + 1))
    parts = np.r_[X.data, np.zeros(spare, X.dtype)], np.r_[X.indices, np.arange(spare) % height], np.r_[X.indptr, ends]
    return centre, X, sparse_matrix(scipy.sparse.csc_array(parts, shape=(height, X.shape[1] + columns)))
