"""The information criteria, and the gain in fit that chance alone would give. Lower scores are better."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtri, gammaln

from ._fitter import Fits, Fitter

_LEVEL = 0.05
_MOST_SURPRISE = 600  # the exponential of its negative is still a float


def log_choices(count: Any, chosen: Any) -> Any:
    return gammaln(count + 1) - gammaln(chosen + 1) - gammaln(count - chosen + 1)


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """Measures fits to all the rows by their deviance. `rows` is the number of observations."""

    fitter: Fitter
    weights: np.ndarray
    rows: float

    @cached_property
    def _least_loss(self) -> float:
        return self.fitter.family.least_loss(self.weights)

    def deviances(self, losses: np.ndarray) -> np.ndarray:
        """The first loss must be the largest, since it sets the scale of rounding error."""
        return self.fitter.family.deviance(losses - self._least_loss, self.rows)

    def chance(self, added: int, *, beside: int = 0) -> float:
        """The fall in deviance that the best `added` of the useless groups exceed in at most 5% of samples.

        It is Bonferroni's bound on chi-squared, with Bartlett's correction for the `beside` groups in the model.
        """
        constraints = self.fitter.constraints
        freedom = added * constraints.width * self.fitter.family.parameters_per_feature
        surprise = log_choices(constraints.candidates - beside, added) - np.log(_LEVEL)
        shrink = max(1.0, surprise / _MOST_SURPRISE)  # so far in the tail, the quantile is homogeneous
        used = constraints.forced.sum() + (beside + added / 2) * constraints.width
        return shrink * chdtri(freedom / shrink, np.exp(-surprise / shrink)) * self.rows / max(1.0, self.rows - used)


@dataclass(frozen=True, kw_only=True)
class Criterion(Evidence):
    """`rule` is "aic", "bic" or "ebic". When several models are scored together, the first must be the empty one."""

    rule: str

    @property
    def price(self) -> float:
        """Of one feature."""
        family = self.fitter.family
        observations = max(2.0, self.rows * family.informative_share(self.weights))
        return (2 if self.rule == "aic" else np.log(observations)) * family.parameters_per_feature

    def of_fits(self, fits: Fits, sizes: Any = None) -> np.ndarray:
        """`sizes` gives the number of groups that each fit was allowed. It defaults to the number that the fit uses."""
        fitter = self.fitter
        sizes = fitter.sizes_of(fits) if sizes is None else np.array(sizes)
        return self.of_losses(
            fitter.losses(fits, self.weights), sizes=sizes, features=fitter.supports(fits).sum(axis=1)
        )

    def of_losses(self, losses: np.ndarray, *, sizes: Any, features: Any) -> np.ndarray:
        scores = self.deviances(losses) + self.price * features
        return scores + 2 * log_choices(self.fitter.constraints.candidates, sizes) * (self.rule == "ebic")
