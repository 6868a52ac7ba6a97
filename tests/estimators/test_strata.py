"""Cox's model with strata and start times, against brute force and statsmodels."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
from estimator_data import TRUE, X, chosen, clean, survival
from helpers import close
from sklearn.model_selection import KFold, cross_val_score
from statsmodels.duration.hazard_regression import PHReg

from nhtp_jax.estimators import SparseCox
from nhtp_jax.estimators._families.cox import Cox
from nhtp_jax.estimators._families.risk_sets import RiskSets
from nhtp_jax.estimators._outcomes import read_outcomes

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

STRATA = np.resize(["east", "north", "west"], 60)
STOP, EVENT = survival(clean / 1.5 + 2 * (STRATA == "west")).T
START = np.floor(0.7 * STOP * np.random.default_rng(2).random(60))
Y = np.c_[START, STOP, EVENT]
sums_of = jax.jit(RiskSets.sums)


@pytest.mark.parametrize("seed", range(30))
def test_sums_over_risk_sets_keep_their_digits(seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(2, 700))
    last = rng.integers(0, rng.integers(1, rows), rows)
    first = (last + 1 - rng.geometric(rng.choice([0.003, 0.1, 0.6]), rows) + (np.arange(rows) % 7 == 1)).clip(min=0)
    factors, logs = rng.random(rows), rng.choice([1, 500]) * rng.standard_normal(rows)
    at = last + rng.integers(0, 2, rows)
    sets = RiskSets.of(first, last, at=at)
    padded = sets.padded(1400), np.pad(factors, (0, 1400 - rows)), np.pad(logs, (0, 1400 - rows), "edge")
    sums, peak = jax.device_get(sums_of(*padded))
    for row in range(rows):
        at_risk = (first <= at[row]) & (at[row] <= last)
        expected = factors[at_risk] @ np.exp(logs[at_risk] - peak[row])
        assert sums[row] == pytest.approx(expected, rel=1e-10, abs=0)
        assert not at_risk.any() or peak[row] == logs[at_risk].max()
    assert sets.prefixes.shape[1] <= np.log2(rows) + 1


def test_a_likelihood_with_no_survivor_matches_its_closed_form():
    risk = np.array([0.3, -1.0, 2.0])
    cox = Cox.of(read_outcomes(np.ones((3, 2))), np.zeros(3), float).padded(3)
    expected = np.mean(np.log(np.exp(risk).mean() * np.array([1, 2 / 3, 1 / 3])) - risk)
    assert jax.jit(Cox.loss)(cox, risk, 0.0, cox.weigh(np.ones(3))) == pytest.approx(expected)


def test_strata_alone_cost_one_pass():
    last = np.random.default_rng(0).integers(0, 100, 500)
    sets = RiskSets.of(last // 10 * 10, last, at=last)
    assert sets.prefixes.shape == (500, 1) and len(sets.rows) == 500


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_coefficients_match_statsmodels(dtype):
    ours = SparseCox(3).fit((X + 50).astype(dtype), Y, strata=STRATA)
    theirs = PHReg(STOP, X[:, TRUE], EVENT, entry=START + 0.5, strata=STRATA, ties="efron").fit()
    assert chosen(ours) == TRUE
    np.testing.assert_allclose(ours.coef_[TRUE], theirs.params, atol=1e-6 if dtype is np.float64 else 1e-3)


@pytest.mark.slow
def test_splitting_a_row_into_episodes_changes_nothing():
    middle = np.floor(STOP / 2) + 0.5 * (STOP == 1)
    episodes = np.r_[np.c_[0 * STOP, middle, 0 * EVENT], np.c_[middle, STOP, EVENT]]
    named = np.array(list(map(tuple, episodes[:, [2, 0, 1]])), [("died", bool), ("from", float), ("to", float)])
    whole, split = SparseCox(3).fit(X, Y[:, 1:]), SparseCox(3).fit(np.r_[X, X], named)
    close(split.predict_survival_function(X, [1, 3, 7]), whole.predict_survival_function(X, [1, 3, 7]))
    close(split.score(np.r_[X, X], named), whole.score(X, Y[:, 1:]))


def test_each_stratum_has_its_own_baseline():
    model, times = SparseCox(3).fit(X, Y, strata=STRATA), np.array([0, 1, 4.5, 1e9])
    hazards, found = np.exp(X @ model.coef_), model.predict_survival_function(X, times, strata=STRATA)
    for label in np.unique(STRATA):
        own, baseline = label == STRATA, np.zeros(4)
        for time in np.unique(STOP[own & (EVENT == 1)]):
            dying, at_risk = hazards[own & (EVENT == 1) & (time == STOP)], own & (time > START) & (time <= STOP)
            baseline += (time <= times) * sum(1 / (hazards[at_risk].sum() - np.arange(len(dying)) * dying.mean()))
        close(found[own], np.exp(-np.outer(hazards[own], baseline)))
    with pytest.raises(ValueError, match="pass strata"):
        model.predict_survival_function(X, times)
    with pytest.raises(ValueError, match=r"\['south'\]"):
        model.predict_survival_function(X[:1], times, strata=["south"])


def test_the_concordance_compares_only_rows_at_risk_together():
    risk, weights = np.round(clean), np.resize([1.0, 2.0, 0.5, 0.1], 60)
    outlived = (STOP[:, None] < STOP) | ((STOP[:, None] == STOP) & (EVENT == 0))
    pairs = np.outer(weights * EVENT, weights) * outlived * (STOP[:, None] > START) * (STRATA[:, None] == STRATA)
    expected = np.sum(pairs * (np.sign(risk[:, None] - risk) + 1) / 2) / pairs.sum()
    close(read_outcomes(Y, STRATA).concordance(risk, weights), expected)
    with pytest.raises(ValueError, match="has none"):
        read_outcomes(Y, np.arange(60)).concordance(risk, weights)


@pytest.mark.parametrize("sparsity", [4, 14, pytest.param("cv", marks=pytest.mark.slow)])
def test_a_column_that_the_strata_explain_gets_no_coefficient(sparsity):
    idle = next(j for j in range(14) if j not in TRUE)
    table = np.where(np.arange(14) == idle, 0.3 * (STRATA == "west")[:, None], X)
    model = SparseCox(sparsity).fit(table, Y, strata=STRATA)
    assert model.support_[TRUE].all() and not model.support_[idle]
    close(SparseCox(sparsity).fit(scipy.sparse.csc_matrix(table), Y, strata=STRATA).coef_, model.coef_)


@pytest.mark.slow
def test_scorers_are_given_the_strata_of_their_rows():
    inner = SparseCox([3], alpha=0, cv=KFold(3), scoring=lambda model, X, y: model.score(X, y))
    with sklearn.config_context(enable_metadata_routing=True):
        model = SparseCox(3).set_fit_request(strata=True).set_score_request(strata=True)
        outer = cross_val_score(model, X[:, TRUE], Y, cv=KFold(3), params={"strata": STRATA})
    close(-inner.fit(X[:, TRUE], Y, strata=STRATA).path_.fold_scores[:, 0], outer)


@pytest.mark.parametrize(
    ("y", "strata", "words"),
    [
        (Y[:, [1, 0, 2]], None, "before its stop"),
        (np.c_[Y, EVENT], None, "three columns"),
        (pd.DataFrame({"time": pd.to_timedelta(STOP, "D"), "event": EVENT}), None, "durations"),
        (Y, [np.nan, *STRATA[1:].tolist()], "missing value"),
        (Y, STRATA[1:], "one label for each row"),
        (Y, np.where(EVENT, 1, np.nan), "missing value"),
        (Y, np.where(EVENT, STRATA, None), "missing value"),
    ],
)
def test_wrong_outcomes(y, strata, words):
    with pytest.raises(ValueError, match=words):
        SparseCox(1).fit(X, y, strata=strata)
