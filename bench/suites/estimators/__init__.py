"""The scikit-learn estimators."""

from .agreement import against_abess, against_solve, against_statsmodels
from .prediction import held_out, synthetic
from .speed import first_fit, large, tall, warm_fits

__all__ = [
    "against_abess",
    "against_solve",
    "against_statsmodels",
    "first_fit",
    "held_out",
    "large",
    "synthetic",
    "tall",
    "warm_fits",
]
