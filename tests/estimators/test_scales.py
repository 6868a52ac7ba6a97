"""Unscaled tables and miscoded values. The units of one column, or one wild row, must not decide the rest."""

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

from nhtp_jax.estimators import SparseClassifier, SparseCox, SparsePCA, SparseRegressor
from nhtp_jax.estimators._matrix_facts import distinct_rows, in_enough_precision
from nhtp_jax.estimators._size_rules import first_best

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

rng = np.random.default_rng(0)
X = rng.standard_normal((200, 6))
RISK = 0.9 * X[:, 0] - 0.7 * X[:, 3]
TIME = rng.exponential(np.exp(-RISK))
OUTCOMES = np.c_[TIME, np.ones(200)]
in_both = pytest.mark.parametrize("precision", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])


@pytest.mark.slow
def test_components_of_an_unscaled_table_in_float32():
    table = load_breast_cancer().data
    model = SparsePCA(3, n_components=8).fit(table.astype(np.float32))
    np.testing.assert_allclose(model.explained_variance_[5:], [3.05, 1.85, 0.37], atol=0.01)
    scores = (table - table.mean(axis=0)) @ model.components_.T
    np.testing.assert_allclose(model.explained_variance_, np.diag(np.linalg.qr(scores, "r")) ** 2 / 568, rtol=1e-3)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("unit", [1e3, 1e6, 1e12])
def test_one_large_column_hides_no_component(unit, precision):
    table = (X + X[:, [1]]) * [unit, 1, 1, 1, 1, 1]
    model = SparsePCA(5, n_components=4).fit(table.astype(precision))
    others = np.linalg.qr(np.c_[np.ones(200), table], "r")[2:, 2:]
    np.testing.assert_allclose(model.explained_variance_[1:], np.linalg.svd(others)[1][:3] ** 2 / 199, rtol=1e-3)


@pytest.mark.parametrize("precision", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
@pytest.mark.parametrize("code", [9999, 999999])
def test_cox_with_a_miscoded_value_in_the_row_that_fails_first(code, precision):
    table, first = X.copy(), TIME.argmin()
    table[first, 0] = code
    model = SparseCox(2).fit(table.astype(precision), OUTCOMES)
    without = SparseCox(2).fit(np.delete(X, first, 0).astype(precision), np.delete(OUTCOMES, first, 0))
    np.testing.assert_allclose(model.coef_, without.coef_, atol=2e-3)
    times = np.quantile(TIME, [0.2, 0.8])
    np.testing.assert_allclose(*(m.predict_survival_function(X, times) for m in (model, without)), atol=2e-3)


@pytest.mark.slow
def test_cox_converges_in_float32_where_one_row_dominates_its_risk_set():
    for seed in range(20):
        times = np.random.default_rng(seed).exponential(np.exp(-RISK))
        table, outcomes, others = X.astype(np.float32), np.c_[times, np.ones(200)], times > times.min()
        table[~others, 0] = 999999
        expected = SparseCox(2, effort=0).fit(table[others], outcomes[others]).coef_
        np.testing.assert_allclose(SparseCox(2, effort=0).fit(table, outcomes).coef_, expected, atol=1e-2)


@pytest.mark.slow
@in_both
@pytest.mark.parametrize("noise", [1, 0.4])
def test_cox_with_risks_that_span_hundreds(noise, precision):
    time = np.arange(1.0, 201)
    feature = time + noise * X[:, 0]
    loss = lambda beta: sum(logsumexp(beta * feature[k:]) - beta * feature[k] for k in range(200))
    model = SparseCox(1).fit(np.c_[feature, X[:, 1:]].astype(precision), np.c_[time, np.ones(200)])
    assert model.coef_[0] == pytest.approx(minimize_scalar(loss, bounds=(-30, 0)).x, rel=2e-3)
    assert np.isfinite(model.log_cumulative_hazard_).all() and (np.diff(model.log_cumulative_hazard_) >= 0).all()


def family(name):
    """An estimator, its targets, and a row whose loss vanishes as its first feature grows, if there is one."""
    rng = np.random.default_rng(1)
    latent, counts = RISK + rng.logistic(size=200), rng.poisson(np.exp(-RISK))
    classes = np.digitize(latent, [-1, 1])
    return {
        "binary": (SparseClassifier(), latent > 0, latent.argmax()),
        "multinomial": (SparseClassifier(), classes, latent.argmax()),
        "ordinal": (SparseClassifier(loss="ordinal"), classes, latent.argmax()),
        "poisson": (SparseRegressor(loss="poisson"), counts, counts.argmin()),
        "cox": (SparseCox(), OUTCOMES, TIME.argmin()),
        "gamma": (SparseRegressor(loss="gamma"), TIME, None),
        "huber": (SparseRegressor(loss="huber"), latent, None),
        "quantile": (SparseRegressor(loss="quantile"), latent, None),
        "squares": (SparseRegressor(), latent, None),
    }[name]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["binary", "multinomial", "ordinal", "poisson", "cox"])
@pytest.mark.parametrize("sparsity", [2, [2]], ids=["searched", "validated"])
def test_a_miscoded_value_that_the_model_explains_changes_nothing(name, sparsity):
    model, y, row = family(name)
    model.set_params(sparsity=sparsity, alpha=0, always_select=[0, 3, 1, 2])
    table = X.astype(np.float32)
    expected = model.fit(table, y, sample_weight=np.arange(200) != row).coef_
    table[row, 0] = 9999
    found = model.fit(table, y).coef_
    centred = lambda coef: coef - coef.mean(axis=0) * (name == "multinomial")
    np.testing.assert_allclose(centred(found), centred(expected), atol=5e-3)


@pytest.mark.parametrize(
    "name",
    [
        "squares",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("binary", "multinomial", "ordinal", "poisson", "cox", "gamma", "huber", "quantile")
        ),
    ],
)
def test_the_units_of_the_columns_do_not_matter(name):
    model, y, _ = family(name)
    units = np.array([1e-6, 1e8, 1, 1e4, 1e-3, 10])
    expected = model.set_params(sparsity=2).fit(X.astype(np.float32), y).coef_
    np.testing.assert_allclose(model.fit(((X + 5) * units).astype(np.float32), y).coef_ * units, expected, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "data"),
    [
        (SparseClassifier(3), load_breast_cancer(return_X_y=True)),
        (SparseClassifier(3), load_wine(return_X_y=True)),
        (SparseRegressor(), load_diabetes(return_X_y=True, scaled=False)),
    ],
    ids=["breast cancer", "wine", "diabetes"],
)
def test_a_real_table_in_float32_fits_as_it_does_standardised(model, data):
    table, y = data
    expected = model.fit(((table - table.mean(axis=0)) / table.std(axis=0)).astype(np.float32), y).coef_
    found = model.fit(table.astype(np.float32), y).coef_ * table.std(axis=0)
    np.testing.assert_allclose(found, expected, atol=2e-3 * abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "quantile"])
def test_a_large_output_leaves_a_small_one_robust(loss):
    noise = np.random.default_rng(2).standard_normal((200, 2))
    y = (RISK[:, None] + 0.1 * noise) * [1, 1e4]
    y[X[:, 0] > 1.5, 0] = -99
    together, alone = (SparseRegressor(2, loss=loss).fit(X, targets).coef_ for targets in (y, y[:, 0]))
    np.testing.assert_allclose(together[0], alone, atol=1e-3)
    np.testing.assert_allclose(alone[[0, 3]], [0.9, -0.7], atol=0.06)


@pytest.mark.slow
def test_a_large_column_does_not_make_rows_look_alike():
    table = np.c_[1e12 * (1 + (X[:, 0] > 0)), X].astype(np.float32)
    assert distinct_rows(np.r_[table, table], np.ones(400, bool)) == 200


def test_a_score_that_blows_up_makes_no_others_equal():
    assert first_best(np.array([3, 2, 1, 1e30, np.inf]), 1e-7) == 2
    assert first_best(np.array([np.inf, 3, 2e-15, 1e-15, 1e-16]), 1e-7) == 2


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_matrix])
def test_only_a_wild_value_raises_the_precision(form):
    table = np.c_[X * np.logspace(-9, 9, 6), 1e4 + X[:, 0], X[:, 1] > 0, np.arange(200) == 7].astype(np.float32)
    assert in_enough_precision(form(table)).dtype == np.float32
    for column in (0, 6, 7):
        miscoded = table.copy()
        miscoded[[0, 5], column] = -999999
        assert in_enough_precision(form(miscoded)).dtype == np.float64


@pytest.mark.slow
@pytest.mark.parametrize("code", [1, 999999])
def test_a_multinomial_fit_without_a_ridge_is_the_same_in_float32(code):
    for rng in map(np.random.default_rng, range(10)):
        classes, table = (X[:, :3] + rng.gumbel(size=(200, 3))).argmax(axis=1), X.copy()
        table[rng.integers(200), 0] = code
        single, double = (SparseClassifier(6, alpha=0).fit(table.astype(kind), classes).coef_ for kind in "fd")
        assert single.dtype == np.float32
        np.testing.assert_allclose(single, double, atol=2e-3)
        np.testing.assert_allclose(double.sum(axis=0), 0, atol=1e-9)


@pytest.mark.slow
def test_gross_outliers_do_not_bias_huber():
    y = 3 + RISK + 0.01 * X[:, 5] + 20 * (np.arange(200) % 5 == 0)
    model, theirs = SparseRegressor(2, loss="huber").fit(X[:, :5], y), sm.RLM(y, sm.add_constant(X[:, [0, 3]])).fit()
    np.testing.assert_allclose([model.intercept_, *model.coef_[[0, 3]]], theirs.params, atol=1e-4)
