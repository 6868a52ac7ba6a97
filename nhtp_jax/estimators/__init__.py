"""Sparse linear models with scikit-learn's interface. They need the `sklearn` extra."""

try:
    import sklearn as _sklearn  # noqa: F401
except ImportError as error:
    raise ImportError("nhtp_jax.estimators needs scikit-learn. Install nhtp-jax[sklearn].") from error

from ._classifier import SparseClassifier
from ._cox import SparseCox
from ._pca import SparsePCA
from ._regressor import SparseRegressor

__all__ = ["SparseClassifier", "SparseCox", "SparsePCA", "SparseRegressor"]
