"""`summary`, against statsmodels."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from estimator_data import TRUE, X, clean, survival, y
from sklearn.exceptions import NotFittedError
from statsmodels.miscmodels.ordinal_model import OrderedModel

from nhtp_jax.estimators import SparseClassifier, SparseCox, SparseRegressor
from nhtp_jax.estimators._fingerprint import fingerprint, overlaps, row_hashes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(5)
NEW = RNG.standard_normal((150, 14)) * np.logspace(-1, 1, 14) + 3
CHOSEN = NEW[:, TRUE]
DESIGN = sm.add_constant(CHOSEN)
SIGNAL = (CHOSEN - 3) / CHOSEN.std(axis=0) @ [0.5, -0.4, 0.3]
NOISY, COUNTS, OFFSET = SIGNAL + RNG.logistic(size=150), RNG.integers(0, 4, 150), RNG.uniform(-1, 1, 150)
USED = COUNTS > 0


def fitted(kind, target, **parameters):
    """Only its support matters here, so the search is spared."""
    return kind(0, always_select=TRUE, effort=0, **parameters).fit(X, target)


def agrees(table, coefficients, errors):
    np.testing.assert_allclose(table[["coef", "std_err"]].T, [coefficients, errors], rtol=1e-6, atol=1e-7)


def agrees_in_full(table, theirs):
    agrees(table, theirs.params, theirs.bse)
    np.testing.assert_allclose(table[["z", "p"]].T, [theirs.tvalues, theirs.pvalues], rtol=1e-4)
    np.testing.assert_allclose(table[["low", "high"]], theirs.conf_int(), atol=1e-6)


@pytest.mark.parametrize(
    ("loss", "family", "target"),
    [
        ("squared_error", sm.families.Gaussian(), NOISY),
        ("poisson", sm.families.Poisson(), RNG.poisson(np.exp(SIGNAL + OFFSET))),
        pytest.param("gamma", sm.families.Gamma(sm.families.links.Log()), np.exp(NOISY / 3), marks=pytest.mark.slow),
    ],
)
def test_regressions_with_weights_and_an_offset(loss, family, target):
    model = fitted(SparseRegressor, np.exp(clean / 3), loss=loss, weight_type="frequency")
    table = model.summary(NEW, target, COUNTS, offset=OFFSET)
    glm = sm.GLM(target[USED], DESIGN[USED], family, offset=OFFSET[USED], freq_weights=COUNTS[USED])
    agrees_in_full(table, glm.fit(glm.fit().params, method="newton", max_start_irls=0, use_t=loss == "squared_error"))
    assert list(table.index) == ["intercept", *(f"x{j}" for j in TRUE)]
    ratios = ["ratio", "ratio_low", "ratio_high"] * (loss != "squared_error")
    assert list(table) == ["coef", "std_err", "z", "p", "p_joint", "low", "high", *ratios]


@pytest.mark.slow
def test_odds_ratios_ignore_the_ridge_the_bounds_and_the_class_weights():
    words = np.array(["no", "yes"])
    model = fitted(SparseClassifier, words[1 * (clean > 1)], alpha=1.0, positive=True, class_weight="balanced")
    theirs = sm.Logit(NOISY > 0, DESIGN).fit(disp=False)
    table = model.summary(NEW, words[1 * (NOISY > 0)])
    agrees_in_full(table, theirs)
    ratios = np.exp(np.c_[theirs.params, theirs.conf_int()])
    np.testing.assert_allclose(table[["ratio", "ratio_low", "ratio_high"]], ratios, rtol=1e-6)
    narrow = model.summary(NEW, words[1 * (NOISY > 0)], level=0.5)
    np.testing.assert_allclose(narrow[["low", "high"]], theirs.conf_int(0.5), atol=1e-6)
    with pytest.raises(ValueError, match="model's classes"):
        model.summary(NEW, np.where(NOISY > 0, "yes", "maybe"))
    is_rare = np.arange(14) == TRUE[0]
    for separated in [NEW + 100 * np.outer(NOISY > 0, is_rare), np.where(is_rare, NOISY[:, None] > 2, NEW)]:
        with pytest.raises(ValueError, match="separate the outcomes"):
            model.summary(separated, words[1 * (NOISY > 0)])


@pytest.mark.slow
def test_classes_are_measured_against_the_first():
    grades = np.digitize(NOISY, [-1, 1])
    table = fitted(SparseClassifier, np.digitize(y, [3, 5])).summary(NEW, grades)
    theirs = sm.MNLogit(grades, DESIGN).fit(disp=False)
    agrees(table, theirs.params.T.ravel(), theirs.bse.T.ravel())
    assert table.index[4] == (2, "intercept")


@pytest.mark.slow
def test_ordinal_thresholds():
    grades = np.digitize(NOISY, [-1, 0, 1])
    table = fitted(SparseClassifier, np.digitize(y, [2, 4, 6]), loss="ordinal").summary(NEW, grades)
    ordered = OrderedModel(grades, CHOSEN, distr="logit")
    theirs = ordered.fit(ordered.fit(method="bfgs", disp=False).params, method="newton", disp=False)
    as_ours = lambda params: np.r_[-ordered.transform_threshold_params(params)[1:-1], params[:3]]
    jacobian = sm.tools.numdiff.approx_fprime(theirs.params, as_ours, centered=True)
    expected = [as_ours(theirs.params), np.diag(jacobian @ theirs.cov_params() @ jacobian.T) ** 0.5]
    np.testing.assert_allclose(table[["coef", "std_err"]].T, expected, atol=1e-5)
    assert list(table.index[:3]) == ["intercept > 0", "intercept > 1", "intercept > 2"]


@pytest.mark.slow
def test_hazard_ratios_with_strata_and_start_times():
    (stop, event), strata = survival(SIGNAL).T, np.arange(150) % 4
    start = np.floor(stop * np.random.default_rng(0).random(150))
    model = SparseCox(3).fit(X, survival(clean / 1.5), strata=np.arange(60) % 2)
    table = model.summary(NEW, np.c_[start, stop, event], offset=OFFSET, strata=strata)
    # statsmodels has a row at risk at its start, and not only after it.
    theirs = sm.PHReg(stop, CHOSEN, event, entry=start + 0.5, strata=strata, offset=OFFSET, ties="efron").fit()
    agrees_in_full(table, theirs)
    with pytest.raises(ValueError, match="pass strata"):
        model.summary(NEW, np.c_[stop, event])


@pytest.mark.slow
def test_other_losses_get_the_sandwich():
    theirs, weight = sm.OLS(NOISY, DESIGN).fit(cov_type="HC1"), [1.0]
    model = fitted(SparseRegressor, y, loss=lambda prediction, y: weight[0] * (prediction - y) ** 2)
    agrees_in_full(model.summary(NEW, NOISY), theirs)
    weight[0] = 50.0
    agrees_in_full(model.summary(NEW, NOISY), theirs)
    logistic = lambda prediction, y: jax.nn.softplus(prediction) - y * prediction
    theirs = sm.Logit(NOISY > 0, DESIGN).fit(cov_type="HC0", disp=False)
    table = fitted(SparseClassifier, y > 4, loss=logistic).summary(NEW, NOISY > 0)
    agrees(table, theirs.params, theirs.bse * (150 / 146) ** 0.5)


@pytest.mark.slow
def test_huber_gets_the_sandwich():
    table = fitted(SparseRegressor, y, loss="huber", huber_delta=1.0).summary(NEW, NOISY)
    residuals = NOISY - DESIGN @ table.coef
    scores, inside = DESIGN * residuals.clip(-1, 1)[:, None], DESIGN[np.abs(residuals) < 1]
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=1e-6)
    influence = scores @ np.linalg.inv(inside.T @ inside)
    np.testing.assert_allclose(table.std_err**2, np.sum(influence**2, axis=0) * 150 / 146)
    automatic = fitted(SparseRegressor, y, loss="huber")
    np.testing.assert_allclose(automatic.summary(NEW, 1e4 * NOISY).z, automatic.summary(NEW, NOISY).z, rtol=1e-6)


@pytest.mark.slow
def test_several_outputs_without_an_intercept():
    targets = np.c_[NOISY, 100 * OFFSET]
    table = fitted(SparseRegressor, np.c_[y, -y], fit_intercept=False).summary(NEW, targets)
    for output, target in enumerate(targets.T):
        agrees_in_full(table.loc[output], sm.OLS(target, CHOSEN).fit())


def test_the_form_and_the_units_of_the_table_do_not_matter():
    model, columns = fitted(SparseRegressor, y), [f"c{j}" for j in range(14)]
    expected = model.summary(NEW, NOISY)
    np.testing.assert_allclose(model.summary(scipy.sparse.csr_array(NEW), NOISY), expected)
    np.testing.assert_allclose(model.summary(NEW.astype(np.float32), NOISY), expected, rtol=1e-4)
    np.testing.assert_allclose(model.summary(1e-9 * (NEW + 1e4), 1e12 * NOISY).z[1:], expected.z[1:], rtol=1e-6)
    named = model.fit(pd.DataFrame(X, columns=columns), y).summary(pd.DataFrame(NEW, columns=columns), NOISY)
    assert list(named.index[1:]) == [columns[j] for j in TRUE]


def test_it_refuses_the_rows_that_chose_the_features():
    model = pickle.loads(pickle.dumps(SparseRegressor(3, weight_type="frequency").fit(X, y)))
    for rows, target in [(X[::-1], y[::-1]), (np.r_[X, NEW[:90]], np.r_[y, NOISY[:90]]), (X.astype(np.float32), y)]:
        with pytest.raises(ValueError, match="rows that chose the features"):
            model.summary(rows, target)
    model.summary(X, NOISY[:60])  # new outcomes of the same design are fair
    model.summary(np.r_[X, NEW[:90]], np.r_[y, NOISY[:90]], np.arange(150) >= 60)
    agrees_in_full(fitted(SparseRegressor, y).summary(X, y), sm.OLS(y, sm.add_constant(X[:, TRUE])).fit())


@pytest.mark.parametrize("columns", [3, 5, 8])
def test_all_but_one_row_of_a_binary_table_are_recognised(columns):
    for seed in range(20):
        table = np.random.default_rng(seed).integers(0, 2, (400, columns + 1))
        hashes = row_hashes(table[:, 1:], table[:, 0], np.ones(columns, bool))
        assert overlaps(fingerprint(hashes), hashes[1:])


@pytest.mark.parametrize(("rows", "columns"), [(40, 3), (200, 8), (200, 12), (20000, 14)])
def test_rows_that_repeat_by_chance_are_not_taken_for_the_same(rows, columns):
    for seed in range(20):
        table = np.random.default_rng(seed).integers(0, 2, (2 * rows, columns + 1))
        first, second = np.split(row_hashes(table[:, 1:], table[:, 0], np.ones(columns, bool)), 2)
        assert overlaps(fingerprint(first), first[::-1]) and not overlaps(fingerprint(first), second)


@pytest.mark.parametrize(("known", "given", "columns"), [(100, 2000, 30), (400, 800, 10), (5000, 5500, 30)])
def test_known_rows_are_found_among_many_others(known, given, columns):
    table = np.random.default_rng(0).integers(0, 2, (given, columns + 1))
    hashes = row_hashes(table[:, 1:], table[:, 0], np.ones(columns, bool))
    assert overlaps(fingerprint(hashes[:known]), hashes) and not overlaps(fingerprint(hashes[:known]), hashes[known:])


def test_refusals():
    model, twins = fitted(SparseRegressor, y), NEW.copy()
    twins[:, TRUE[0]] = 2 * twins[:, TRUE[1]]
    with pytest.raises(ValueError, match=rf"\['x{TRUE[0]}', 'x{TRUE[1]}'\]"):
        model.summary(twins, NOISY)
    with pytest.raises(ValueError, match=rf"\['x{TRUE[2]}'\]"):
        model.summary(np.where(np.arange(14) == TRUE[2], 0.1, NEW), NOISY)
    with pytest.raises(ValueError, match="more rows than its 4 parameters"):
        model.summary(NEW[:4], NOISY[:4])
    with pytest.raises(ValueError, match="level must be"):
        model.summary(NEW, NOISY, level=95)
    with pytest.raises(ValueError, match="2 outputs"):
        model.summary(NEW, np.c_[NOISY, NOISY])
    with pytest.raises(ValueError, match="smooth loss"):
        model.set_params(loss="quantile").summary(NEW, NOISY)
    with pytest.raises(NotFittedError):
        SparseCox().summary(NEW, survival(SIGNAL))


@pytest.mark.slow
def test_models_without_features():
    table = SparseRegressor(0).fit(X, y).summary(NEW, NOISY)
    agrees(table, [NOISY.mean()], [NOISY.std(ddof=1) / 150**0.5])
    assert SparseCox(0).fit(X, survival(clean)).summary(NEW, survival(SIGNAL)).shape == (0, 10)
