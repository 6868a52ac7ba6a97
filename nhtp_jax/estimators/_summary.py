"""The estimates behind `summary`, and its table."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse
from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr, stdtrit
from sklearn.utils import Bunch

from ._families.family import Family
from ._parameters import is_amount
from ._rows import Rows
from ._wald import Sampling, estimates


class Terms(NamedTuple):
    """What an estimator reports."""

    families: Sequence[Family]  # each is fitted separately
    intercepts: list[str]
    has_ratio: bool
    outputs: tuple[str, list[Any]] | None = None  # their name and their labels, if there are several


def estimated(
    rows: Rows, terms: Terms, *, names: np.ndarray, labels: np.ndarray, factors: np.ndarray, are_counts: bool
) -> Bunch:
    """The estimates for the columns `rows.X` and their covariance, in plain types that any release can unpickle.

    For each column, `labels` gives its group, and `factors` the factor whose dummy it is, or -1.
    """
    X = rows.X.toarray() if scipy.sparse.issparse(rows.X) else rows.X
    is_fitted, is_known = _estimable(X[rows.weights > 0], factors, intercepts=len(terms.intercepts))
    features, sampling = is_fitted[len(terms.intercepts) :], Sampling(rows.weights, rows.groups, are_counts)
    fits = [
        estimates(X[:, features], family, sampling, intercepts=terms.intercepts, features=names[features].tolist())
        for family in terms.families
    ]
    # Coefficients with the same number in `tests` are tested together: a group, over all the classes of one fit.
    own = np.unique(np.r_[-1 - np.arange(len(terms.intercepts)), labels], return_inverse=True)[1]
    tests = np.concatenate([np.tile(own + k * len(own), f.outputs) for k, f in enumerate(terms.families)])
    outputs = sum(family.outputs for family in terms.families)
    return Bunch(
        terms=[*terms.intercepts, *names],
        outputs=terms.outputs,
        has_ratio=terms.has_ratio,
        estimates=np.concatenate([fit.values for fit in fits]),
        covariance=scipy.linalg.block_diag(*(fit.covariance for fit in fits)),
        freedom=fits[0].freedom,
        tests=tests,
        is_fitted=np.tile(is_fitted, outputs),
        is_known=np.tile(is_known, outputs),
    )


def _estimable(X: np.ndarray, factors: np.ndarray, *, intercepts: int) -> tuple[np.ndarray, np.ndarray]:
    """Which terms can be fitted, and which of those keep their meaning, where the rows lack a level of a factor."""
    is_fitted, has_every_reference = (factors < 0) | X.any(axis=0), True
    is_known = is_fitted.copy()
    for members in (factors == factor for factor in np.unique(factors[factors >= 0])):
        if X[:, members].any(axis=1).all():  # another level must stand in for the first
            is_fitted[(members & is_fitted).argmax()] = is_known[members] = has_every_reference = False
    return np.r_[np.ones(intercepts, bool), is_fitted], np.r_[np.full(intercepts, has_every_reference), is_known]


def table(found: Bunch, level: float) -> pd.DataFrame:
    if not (is_amount(level) and 0 < level < 1):
        raise ValueError(f"level must be above 0 and below 1, such as 0.95, not {level!r}.")
    values, errors = np.full((2, len(found.tests)), np.nan)
    values[found.is_fitted], errors[found.is_fitted] = found.estimates, np.sqrt(found.covariance.diagonal().clip(0))
    values[~found.is_known] = errors[~found.is_known] = np.nan
    freedom, upper = found.freedom, (1 + level) / 2
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # an exact fit has standard errors of 0
        z, margin = values / errors, errors * (ndtri(upper) if freedom is None else stdtrit(freedom, upper))
        columns = {
            "coef": values,
            "std_err": errors,
            "z": z,
            "p": 2 * (ndtr(-np.abs(z)) if freedom is None else stdtr(freedom, -np.abs(z))),
            "p_joint": np.array([_joint_p(found, found.tests[found.is_fitted] == test) for test in found.tests]),
            "low": values - margin,
            "high": values + margin,
        }
        if found.has_ratio:
            columns |= {"ratio": np.exp(values)} | {f"ratio_{end}": np.exp(columns[end]) for end in ("low", "high")}
    index = pd.Index(found.terms)
    if found.outputs is not None:
        index = pd.MultiIndex.from_product([pd.Index(found.outputs[1], name=found.outputs[0]), index])
    return pd.DataFrame(columns, index)


def _joint_p(found: Bunch, members: np.ndarray) -> float:
    """Wald's test that these coefficients are all zero. It is NaN if there are too few clusters to make it."""
    count, covariance = int(members.sum()), found.covariance[np.ix_(members, members)]
    errors = np.sqrt(covariance.diagonal())
    if not count or not (errors > 0).all():
        return np.nan
    variances, directions = np.linalg.eigh(covariance / np.outer(errors, errors))
    if variances[0] < 1e-12:
        return np.nan
    statistic = np.sum((found.estimates[members] / errors @ directions) ** 2 / variances)
    return chdtrc(count, statistic) if found.freedom is None else fdtrc(count, found.freedom, statistic / count)
