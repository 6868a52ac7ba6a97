"""Each loss of the regressor and the classifier, against other software."""

import numpy as np
import optax
import pytest
import statsmodels.api as sm
from estimator_data import TRUE, X, chosen, clean, truth, y
from helpers import close
from scipy.special import softmax
from sklearn.linear_model import GammaRegressor, LogisticRegression, PoissonRegressor, QuantileRegressor, Ridge
from sklearn.metrics import mean_pinball_loss, mean_poisson_deviance
from statsmodels.miscmodels.ordinal_model import OrderedModel

from nhtp_jax.estimators import SparseClassifier, SparseRegressor

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

OFFSET = np.random.default_rng(2).uniform(-1, 1, 60)
GRADES = np.digitize(clean / 2 + np.random.default_rng(3).logistic(size=60), [-1.5, 0, 1.5])
BOTH = pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])


def near(actual, expected, dtype=np.float64):
    np.testing.assert_allclose(actual, expected, atol=1e-6 if dtype is np.float64 else 1e-3)


@pytest.mark.parametrize(
    ("ours", "theirs", "target"),
    [
        (SparseRegressor(3, alpha=0.1), Ridge(6.0), y),
        (
            SparseRegressor(3, alpha=0.1, loss="poisson"),
            PoissonRegressor(alpha=0.1, tol=1e-10),
            np.round(np.exp(y / 3)),
        ),
        pytest.param(
            SparseRegressor(3, alpha=0.1, loss="gamma"),
            GammaRegressor(alpha=0.1, tol=1e-10),
            np.exp(y / 3),
            marks=pytest.mark.slow,
        ),
        (SparseClassifier(3, alpha=0.1), LogisticRegression(C=1 / 6, tol=1e-10), y > 4),
        pytest.param(
            SparseClassifier(3, alpha=0.1),
            LogisticRegression(C=1 / 6, tol=1e-10),
            np.digitize(y, [3, 5]),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["squared", "poisson", "gamma", "binary", "multinomial"],
)
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_the_objective_is_scikit_learns_on_the_support(ours, theirs, target):
    raw = X * np.logspace(-3, 3, 14) + 5
    chosen = ours.fit(raw, target).transform(raw)
    theirs.fit(standard := (chosen - chosen.mean(axis=0)) / chosen.std(axis=0), target)
    method = "predict_proba" if hasattr(ours, "predict_proba") else "predict"
    np.testing.assert_allclose(getattr(ours, method)(raw), getattr(theirs, method)(standard), rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_huber_ignores_outliers_in_any_units():
    spoiled = y + 300 * (np.arange(60) % 12 == 0)
    for unit in (1e-4, 1e4):
        np.testing.assert_allclose(
            SparseRegressor(3, loss="huber").fit(X, unit * spoiled).coef_ / unit, truth, atol=0.15
        )


@pytest.mark.slow
def test_a_loss_function():
    model = SparseClassifier(3, loss=optax.l2_loss, alpha=0).fit(X, y > 4)
    assert not hasattr(model, "predict_proba")
    close(model.coef_[0], SparseRegressor(3).fit(X, y > 4).coef_)


@BOTH
def test_poisson_with_an_offset(dtype):
    counts = np.random.default_rng(0).poisson(np.exp(clean / 3 + OFFSET + 1))
    ours = SparseRegressor(14, loss="poisson").fit(X.astype(dtype), counts, offset=OFFSET)
    theirs = sm.GLM(counts, sm.add_constant(X), sm.families.Poisson(), offset=OFFSET).fit(tol=1e-12)
    near(np.r_[ours.intercept_, ours.coef_], theirs.params, dtype)
    near(np.log(ours.predict(X, offset=OFFSET)), np.log(theirs.mu), dtype)


def test_an_offset_in_least_squares_and_in_logistic_regression():
    model = SparseRegressor(3).fit(X, clean + OFFSET, offset=OFFSET)
    close(model.coef_, truth)
    close(model.score(X, clean + OFFSET, offset=OFFSET), 1)
    ours = SparseClassifier(3, alpha=0).fit(X, GRADES > 1, offset=OFFSET)
    theirs = sm.GLM(GRADES > 1, sm.add_constant(ours.transform(X)), sm.families.Binomial(), offset=OFFSET).fit()
    near(ours.predict_proba(X, offset=OFFSET)[:, 1], theirs.mu)


@pytest.mark.slow
def test_a_multinomial_offset_has_a_column_for_each_class():
    labels, offset = GRADES.clip(max=2), np.outer(OFFSET, [0, 1, -2])
    model = SparseClassifier(3, alpha=0).fit(X, labels, offset=offset)
    probabilities = softmax(X @ model.coef_.T + model.intercept_ + offset, axis=1)
    close(model.predict_proba(X, offset=offset), probabilities)
    near(sm.add_constant(model.transform(X)).T @ (probabilities - np.eye(3)[labels]), 0)
    with pytest.raises(ValueError, match="each row and class"):
        model.predict(X, offset=OFFSET)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_poisson_counts_that_span_many_decades(seed):
    rng = np.random.default_rng(seed)
    wide = rng.standard_normal((100, 300))
    counts = rng.poisson(np.exp(3 * wide[:, :6].sum(axis=1)))
    model = SparseRegressor(6, loss="poisson").fit(wide, counts)
    assert chosen(model) == list(range(6)) and mean_poisson_deviance(counts, model.predict(wide)) < 1.5


@pytest.mark.slow
@BOTH
def test_ordinal(dtype):
    ours = SparseClassifier(14, loss="ordinal", alpha=0).fit(X.astype(dtype), GRADES, offset=OFFSET)
    model = OrderedModel(GRADES, X, offset=OFFSET, distr="logit")
    theirs = model.fit(model.fit(method="bfgs", disp=False).params, method="newton", disp=False)
    near(ours.coef_[0], theirs.params[:14], dtype)
    near(ours.intercept_, -model.transform_threshold_params(theirs.params)[1:-1], dtype)
    near(ours.predict_proba(X, offset=OFFSET), theirs.predict(), dtype)


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize(("level", "unit"), [(0.5, 1), (0.9, 1e4), (0.1, 1e-4)])
def test_quantile_reaches_the_linear_programme(level, unit, dtype):
    spoiled = y + 30 * (np.arange(60) % 20 == 0)
    ours = SparseRegressor(3, loss="quantile", quantile=level).fit(X.astype(dtype), unit * spoiled)
    exact = QuantileRegressor(quantile=level, alpha=0).fit(X[:, TRUE], spoiled).predict(X[:, TRUE])
    loss = mean_pinball_loss(spoiled, ours.predict(X) / unit, alpha=level)
    assert loss <= 1.001 * mean_pinball_loss(spoiled, exact, alpha=level)
    assert ours.path_.scores[0] / unit == pytest.approx(loss, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "target"),
    [
        (SparseRegressor(loss="quantile"), y),
        (SparseRegressor("ebic", loss="quantile"), y),
        (SparseRegressor(loss="huber"), y),
        (SparseRegressor(loss="poisson"), np.random.default_rng(0).poisson(np.exp(clean / 2 + 1))),
        (SparseRegressor(loss="gamma"), np.exp(y / 3)),
        (SparseClassifier(loss="ordinal"), np.digitize(y, [2, 4, 6])),
        (SparseClassifier(), np.digitize(y, [3, 5])),
    ],
    ids=["quantile", "quantile-ebic", "huber", "poisson", "gamma", "ordinal", "multinomial"],
)
def test_each_loss_finds_its_size(model, target):
    assert set(TRUE) <= set(chosen(model.fit(X, target))) and model.sparsity_ <= 5
