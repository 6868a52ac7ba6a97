"""The scikit-learn estimators."""

from .agreement import against_abess, against_solve, against_statsmodels
from .intervals import coverage, wald
from .prediction import held_out, steadiness, synthetic
from .sizes import equations, genotypes, pure_noise
from .speed import first_fit, large, tall, warm_fits

__all__ = [
    "against_abess",
    "against_solve",
    "against_statsmodels",
    "coverage",
    "equations",
    "first_fit",
    "genotypes",
    "held_out",
    "large",
    "pure_noise",
    "steadiness",
    "synthetic",
    "tall",
    "wald",
    "warm_fits",
]
