"""A sparse data matrix whose products the solver can restrict."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def multiply_entries(values: Array, rows: Array, columns: Array, x: Array, size: int) -> Array:
    """The product of `x` with the matrix of `size` rows that has these entries."""
    terms = values.reshape(-1, *[1] * (x.ndim - 1)) * x.at[columns].get(mode="promise_in_bounds")
    return jnp.zeros((size, *x.shape[1:]), terms.dtype).at[rows].add(terms, mode="promise_in_bounds")


def _nhtp_sparse_product(values: Array, rows: Array, columns: Array, x: Array, size: int) -> Array:
    return multiply_entries(values, rows, columns, x, size)


# The product is found in a traced objective by the name of this call.
_product = jax.jit(_nhtp_sparse_product, static_argnums=4)
PRODUCT_NAME = _nhtp_sparse_product.__name__


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SparseMatrix:
    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = field(metadata={"static": True})

    __array_ufunc__ = None  # makes NumPy leave `r @ A` to __rmatmul__

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.values, self.columns, self.rows, (self.shape[1], self.shape[0]))

    def __matmul__(self, x: Any) -> Array:
        x = jnp.asarray(x)
        if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
            raise ValueError(
                f"Cannot multiply a sparse matrix along its axis of length {self.shape[1]} "
                f"with an array of shape {x.shape}. Pass a vector or a matrix that matches it."
            )
        return _product(self.values, self.rows, self.columns, x, self.shape[0])

    def __rmatmul__(self, r: Any) -> Array:
        return (self.T @ jnp.asarray(r).T).T

    def __repr__(self) -> str:
        return f"sparse_matrix(shape={self.shape}, nonzeros={self.values.shape[-1]})"


def sparse_matrix(M: Any) -> SparseMatrix:
    """Wraps a SciPy sparse matrix or a `BCOO` so that products with it take the fast path.

    Args:
        M: A SciPy sparse matrix or array, or a two-dimensional `BCOO` or `BCSR`. Repeated entries are added up.

    Returns:
        A pytree with `A @ x`, `r @ A`, `A.T` and `A.shape`. Pass it in `args`, or close over it.

    Examples:
        >>> import scipy.sparse
        >>> A = sparse_matrix(scipy.sparse.csr_array([[1.0, 0.0, 2.0], [0.0, 3.0, 0.0]]))
        >>> (A @ jnp.ones(3)).tolist()
        [3.0, 3.0]
    """
    if isinstance(M, SparseMatrix):
        return M
    M = M.to_bcoo() if hasattr(M, "to_bcoo") else M
    # A BCOO is recognised by its class name, since importing JAX's sparse module needs SciPy.
    is_bcoo = any(kind.__name__ == "BCOO" for kind in type(M).__mro__)
    if not (is_bcoo or hasattr(M, "tocsc")):
        raise TypeError(
            f"M must be a SciPy sparse matrix, a BCOO or a BCSR, not {type(M).__name__}. Use a dense array as it is, "
            "and write a LinearOperator as a JAX function."
        )
    if len(M.shape) != 2 or getattr(M, "n_sparse", 2) != 2 or 0 in M.shape:
        raise ValueError(f"M must have two sparse axes, neither empty, but has shape {M.shape}.")
    shape = (int(M.shape[0]), int(M.shape[1]))
    return _from_bcoo(M, shape) if is_bcoo else _from_scipy(M, shape)


def _from_bcoo(M: Any, shape: tuple[int, int]) -> SparseMatrix:
    if not jnp.issubdtype(M.dtype, jnp.inexact) and M.dtype.itemsize < 4:
        # Widen the integers so that repeated entries can be summed. `BCOO.astype` would sum them before widening.
        M = type(M)((M.data.astype(np.int32), M.indices), shape=shape, unique_indices=M.unique_indices)
    M = M if M.unique_indices else M.sum_duplicates(nse=M.nse, remove_zeros=False)
    rows, columns = M.indices[:, 0], M.indices[:, 1]
    real = (rows < shape[0]) & (columns < shape[1])  # BCOO pads with indices out of range
    values, rows, columns = (jnp.where(real, part, jnp.zeros_like(part)) for part in (M.data, rows, columns))
    return SparseMatrix(values, rows, columns, shape)


def _from_scipy(M: Any, shape: tuple[int, int]) -> SparseMatrix:
    is_integer = M.dtype.kind in "biu"
    if is_integer:
        # SciPy's product adds repeated entries as numbers, but its conversions merge them in their own type.
        entries = M.tocoo()
        M = type(entries)((entries.data.astype(np.float64), (entries.row, entries.col)), shape)
    M = M.tocsc(copy=True)
    M.sum_duplicates()
    values = jnp.asarray(_narrowed(M.data) if is_integer else M.data)
    column_of_entry = np.repeat(np.arange(shape[1], dtype=np.int32), np.diff(M.indptr))
    return SparseMatrix(values, jnp.asarray(M.indices, np.int32), jnp.asarray(column_of_entry), shape)


def _narrowed(whole_numbers: np.ndarray) -> np.ndarray:
    """As integers if they fit in 32 bits, so that a product keeps the precision of its other factor."""
    fits = np.abs(whole_numbers).max(initial=0) <= np.iinfo(np.int32).max
    return whole_numbers.astype(np.int32) if fits else whole_numbers
