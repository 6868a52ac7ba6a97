"""`summary`: its figures against statsmodels', and how often its intervals hold the truth."""

import warnings
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from nhtp_jax.estimators import SparseClassifier, SparseCox, SparseRegressor

from ...harness import Config, Row, Table, in_parallel, installed
from .models import autoregressive, figure, figures

_ROWS, _IN_A_CLUSTER = 800, 4
_EFFECTS = {"x2": 0.8, "x11": -0.6, "x23": 0.5, "site[c]": 1.0}


class Study(NamedTuple):
    """A Cox model has strata. Every study has 30 numeric columns and a factor."""

    family: str
    has_clusters: bool = False
    has_weights: bool = False
    has_starts: bool = False

    def __str__(self) -> str:
        return ", ".join(compress((self.family, "clusters", "sampling weights", "start times"), self))

    def model(self, sparsity: int | str, **parameters: Any) -> Any:
        parameters |= {"weight_type": "sampling"} if self.has_weights else {}
        if self.family == "Poisson":
            return SparseRegressor(sparsity, loss="poisson", **parameters)
        return {"Least squares": SparseRegressor, "Logistic": SparseClassifier, "Cox": SparseCox}[self.family](
            sparsity, **parameters
        )

    def sample(self, rng: np.random.Generator) -> dict[str, Any]:
        """The arguments of `fit` and of `summary`. The rows of a cluster share much of their features and noise."""
        cluster = np.arange(_ROWS) // (_IN_A_CLUSTER if self.has_clusters else 1)
        X = pd.DataFrame(0.8 * autoregressive(rng, _ROWS, 30)[cluster] + 0.6 * autoregressive(rng, _ROWS, 30))
        X = X.add_prefix("x").assign(site=rng.choice(list("abc"), _ROWS)[cluster])
        z = _with_dummies(X)[list(_EFFECTS)].to_numpy() @ list(_EFFECTS.values())
        # The outcome is a quantile of its distribution, so the model holds for each row however the rows correlate.
        normal = 0.8 * rng.standard_normal(_ROWS)[cluster] + 0.6 * rng.standard_normal(_ROWS)
        given = {"X": X, "groups": cluster if self.has_clusters else None}
        given["sample_weight"] = rng.uniform(50, 300, _ROWS) if self.has_weights else None
        if self.family == "Cox":
            strata, start, censoring = rng.integers(3, size=_ROWS), rng.random(_ROWS), rng.exponential(3, _ROWS)
            time = -stats.norm.logcdf(normal) * np.exp(-z - strata / 2)
            y = np.c_[start, start + np.minimum(time, censoring), time <= censoring]
            return given | {"y": y if self.has_starts else np.c_[y[:, 1] - start, y[:, 2]], "strata": strata}
        if self.family == "Poisson":
            return given | {"y": stats.poisson.ppf(stats.norm.cdf(normal), np.exp(z))}
        return given | {
            "y": z + stats.logistic.ppf(stats.norm.cdf(normal)) > 0 if self.family == "Logistic" else z + normal
        }

    def statsmodels(self, X: pd.DataFrame, y: Any, groups: Any, sample_weight: Any, strata: Any = None) -> Any:
        import statsmodels.api as sm

        if self.family == "Cox":
            return sm.PHReg(
                y[:, -2], X, y[:, -1], entry=y[:, 0] if self.has_starts else None, strata=strata, ties="efron"
            ).fit()
        clusters = {"groups": np.arange(len(X)) if groups is None else groups}
        errors = {"cov_type": "cluster", "cov_kwds": clusters} if self.has_clusters or self.has_weights else {}
        if self.family == "Least squares":
            return sm.WLS(y, sm.add_constant(X), 1 if sample_weight is None else sample_weight).fit(**errors)
        family = sm.families.Poisson() if self.family == "Poisson" else sm.families.Binomial()
        warnings.filterwarnings("ignore", "cov_type not fully supported")
        return sm.GLM(y, sm.add_constant(X), family, var_weights=sample_weight).fit(tol=1e-12, **errors)


_FAMILIES = "Least squares", "Logistic", "Poisson", "Cox"
_COMPARED = [
    *map(Study, _FAMILIES[:3]),
    Study("Cox", has_starts=True),
    Study("Least squares", True),
    *(Study(f, True, True) for f in _FAMILIES[:3]),
]
_SIMULATED = [Study(family, has_clusters) for has_clusters in (False, True) for family in _FAMILIES]


def _with_dummies(X: pd.DataFrame) -> pd.DataFrame:
    return X.assign(**{f"site[{level}]": 1.0 * (X.site == level) for level in "bc"})


def _gap(config: Config, study: Study, seeds: int) -> Row:
    gaps = []
    for rng in map(np.random.default_rng, range(seeds)):
        model, fresh = study.model(5).fit(**study.sample(rng)), study.sample(rng)
        ours = model.summary(**fresh)[["coef", "std_err", "z", "p", "low", "high"]]
        theirs = study.statsmodels(
            **fresh | {"X": _with_dummies(fresh["X"])[ours.index.drop("intercept", errors="ignore")]}
        )
        expected = np.c_[theirs.params, theirs.bse, theirs.tvalues, theirs.pvalues, theirs.conf_int()]
        gaps.append(np.abs(ours.to_numpy() - expected).max())
    return figure(f"`summary`: {study}", "largest gap to statsmodels' table", max(gaps))


def wald(config: Config, *, seeds: int = 3) -> Table:
    if not installed("statsmodels"):
        return figures([], "Skipped: statsmodels is not installed.")
    return figures(in_parallel(config, _gap, [(study, seeds) for study in _COMPARED]))


def _coverage(config: Config, study: Study, samples: int) -> Row:
    hits = []
    for rng in map(np.random.default_rng, range(samples)):
        table = study.model("auto", holdout=0.5).fit(**study.sample(rng)).summary().drop("intercept", errors="ignore")
        truth = [_EFFECTS.get(name, 0.0) for name in table.index]
        hits.extend((table.low <= truth) & (table.high >= truth))
    return {"model": str(study), "simulations": samples, "intervals": len(hits), "share": float(np.mean(hits))}


def coverage(config: Config, *, samples: int = 500) -> Table:
    rows = in_parallel(config, _coverage, [(study, samples) for study in _SIMULATED])
    return Table("coverage", "The share of 95% intervals that hold the true coefficient", rows)
