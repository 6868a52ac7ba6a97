"""`holdout`, and `summary` with factors, clusters and sampling weights."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close
from sklearn.model_selection import KFold
from statsmodels.miscmodels.ordinal_model import OrderedModel

from nhtp_jax.estimators import SparseClassifier, SparseCox, SparseRegressor
from nhtp_jax.estimators._rows import Rows, weights_aside

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:cov_type not fully supported")

RNG, PATIENT = np.random.default_rng(0), np.arange(240) // 4
TABLE = pd.DataFrame({"dose": RNG.normal(5, 2, 240), "clinic": RNG.choice(["east", "north", "west"], 240)})
DESIGN = np.c_[np.ones(240), TABLE.dose, TABLE.clinic == "north", TABLE.clinic == "west"].astype(float)
SIGNAL = DESIGN @ [-2, 0.4, 0.1, 0.4] + 0.5 * RNG.standard_normal(60)[PATIENT]
NOISY, WEIGHTS = SIGNAL + RNG.logistic(size=240), RNG.uniform(50, 300, 240)
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": PATIENT}}
EACH_ALONE = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(240)}}


def summary(kind, target, *, weight_type=None, loss=None, **data):
    """Nothing is chosen, so the rows of fit may be used again."""
    model = kind(0, always_select=list(TABLE), effort=0, weight_type=weight_type, **({"loss": loss} if loss else {}))
    return model.fit(TABLE, target, **data).summary(TABLE, target, **data)


def agrees(table, theirs):
    expected = np.c_[theirs.params, theirs.bse, theirs.tvalues, theirs.pvalues, theirs.conf_int()]
    np.testing.assert_allclose(table[["coef", "std_err", "z", "p", "low", "high"]], expected, atol=1e-6)
    joint = theirs.wald_test(np.eye(len(table))[-2:], scalar=True).pvalue
    np.testing.assert_allclose(table.p_joint, [*theirs.pvalues[:-2], joint, joint], atol=1e-6)


def test_least_squares_has_students_t_and_a_joint_test():
    table = summary(SparseRegressor, NOISY)
    agrees(table, sm.OLS(NOISY, DESIGN).fit())
    assert list(table.index) == ["intercept", "dose", "clinic[north]", "clinic[west]"]


def test_clusters_and_sampling_weights_in_least_squares():
    agrees(summary(SparseRegressor, NOISY, groups=PATIENT), sm.OLS(NOISY, DESIGN).fit(**CLUSTERED))
    for scale in (1, 0.03):
        sampled = {"weight_type": "sampling", "sample_weight": scale * WEIGHTS}
        agrees(summary(SparseRegressor, NOISY, **sampled), sm.WLS(NOISY, DESIGN, WEIGHTS).fit(cov_type="HC1"))
        both = summary(SparseRegressor, NOISY, groups=PATIENT.astype(str), **sampled)
        agrees(both, sm.WLS(NOISY, DESIGN, WEIGHTS).fit(**CLUSTERED))
    counts = RNG.integers(0, 4, 240)
    rows = np.arange(240).repeat(counts)
    repeated = sm.OLS(NOISY[rows], DESIGN[rows]).fit(cov_type="cluster", cov_kwds={"groups": PATIENT[rows]})
    agrees(summary(SparseRegressor, NOISY, weight_type="frequency", sample_weight=counts, groups=PATIENT), repeated)
    with pytest.raises(ValueError, match=r"'frequency'.*'sampling'"):
        summary(SparseRegressor, NOISY, sample_weight=WEIGHTS)


@pytest.mark.slow
@pytest.mark.parametrize("groups", [None, PATIENT], ids=["rows", "clusters"])
def test_clusters_and_sampling_weights_with_a_link(groups):
    data = {"weight_type": "sampling", "sample_weight": WEIGHTS, "groups": groups}
    for kind, loss, family, target in [
        (SparseClassifier, None, sm.families.Binomial(), 1 * (NOISY > 0)),
        (SparseRegressor, "poisson", sm.families.Poisson(), RNG.poisson(np.exp(SIGNAL))),
    ]:
        theirs = sm.GLM(target, DESIGN, family, var_weights=WEIGHTS)
        theirs = theirs.fit(tol=1e-12, **(EACH_ALONE if groups is None else CLUSTERED))
        agrees(table := summary(kind, target, loss=loss, **data), theirs)
        np.testing.assert_allclose(table[["ratio_low", "ratio_high"]], np.exp(theirs.conf_int()), rtol=1e-5)


@pytest.mark.slow
def test_clusters_with_several_classes():
    grades = np.digitize(NOISY, [-1, 1])
    table, theirs = (
        summary(SparseClassifier, grades, groups=PATIENT),
        sm.MNLogit(grades, DESIGN).fit(disp=False, **CLUSTERED),
    )
    np.testing.assert_allclose(table[["coef", "std_err"]].T, [theirs.params.T.ravel(), theirs.bse.T.ravel()], atol=1e-6)
    assert table.p_joint.nunique() == 3  # each column is tested over all the classes
    theirs = OrderedModel(grades, DESIGN[:, 1:], distr="logit").fit(method="newton", disp=False, **CLUSTERED)
    table = summary(SparseClassifier, grades, loss="ordinal", groups=PATIENT)
    np.testing.assert_allclose(table[["coef", "std_err"]][2:].T, [theirs.params[:3], theirs.bse[:3]], atol=1e-5)


@pytest.mark.slow
def test_clusters_in_a_survival_model():
    time, event = RNG.exponential(np.exp(-SIGNAL)), RNG.random(240) < 0.7
    agrees(
        summary(SparseCox, np.c_[time, event], groups=PATIENT),
        sm.PHReg(time, DESIGN[:, 1:], event, ties="efron").fit(groups=PATIENT),
    )
    # With ties, strata and weights, a cluster's influence is the derivative of the estimates in its weights.
    data = {"y": np.c_[np.ceil(4 * time), event], "strata": np.arange(240) % 2}
    model = SparseCox(0, always_select=list(TABLE), effort=0, weight_type="sampling")
    moved = lambda cluster, h: (
        model.fit(TABLE, sample_weight=WEIGHTS * (1 + h * (cluster == PATIENT % 6)), **data).coef_
    )
    influences = np.array([(moved(cluster, 1e-3) - moved(cluster, -1e-3)) / 2e-3 for cluster in range(6)])
    table = model.summary(TABLE, sample_weight=WEIGHTS, groups=PATIENT % 6, **data)
    np.testing.assert_allclose(table.std_err, np.linalg.norm(influences, axis=0), rtol=1e-3)


def test_a_model_of_clusters_needs_them():
    model = SparseRegressor(0, always_select=list(TABLE), effort=0).fit(TABLE, NOISY, groups=PATIENT)
    with pytest.raises(ValueError, match="pass groups"):
        model.summary(TABLE, NOISY)
    with pytest.raises(ValueError, match="two clusters"):
        model.summary(TABLE, NOISY, groups=np.zeros(240))
    assert model.summary(TABLE, NOISY, groups=PATIENT % 2).p_joint.isna().tolist() == [False, False, True, True]


@pytest.mark.parametrize(("absent", "unknown"), [("north", [2]), ("east", [0, 2, 3])])
def test_a_level_that_the_rows_lack_has_no_estimate(absent, unknown):
    rows = (TABLE.clinic != absent).to_numpy()
    table = SparseRegressor(0, always_select=list(TABLE), effort=0).fit(TABLE, NOISY).summary(TABLE[rows], NOISY[rows])
    theirs = sm.OLS(NOISY[rows], DESIGN[rows][:, [0, 1, 3]]).fit()
    assert np.flatnonzero(table.coef.isna()).tolist() == unknown
    close(table.loc["dose", ["coef", "std_err"]], [theirs.params[1], theirs.bse[1]])
    close(table.p_joint.iloc[-1], theirs.pvalues[-1])


def aside(share, labels=None, groups=None, weights=None, are_counts=False):
    weights = np.ones(240) if weights is None else weights
    return weights_aside(
        Rows(None, None, None, weights, groups, None, None), share, labels=labels, are_counts=are_counts
    )


@pytest.mark.parametrize("groups", [None, PATIENT], ids=["rows", "clusters"])
def test_the_model_comes_from_some_rows_and_the_table_from_the_others(groups):
    held = aside(0.4, groups=groups) > 0
    part = lambda rows: {"X": TABLE[rows], "y": NOISY[rows], "groups": None if groups is None else groups[rows]}
    model = pickle.loads(pickle.dumps(SparseRegressor(holdout=0.4).fit(TABLE, NOISY, groups=groups)))
    by_hand = SparseRegressor().fit(**part(~held))
    assert held.sum() == 96 and model.support_[0]
    close(model.coef_, by_hand.coef_)
    pd.testing.assert_frame_equal(model.summary(level=0.9), by_hand.summary(**part(held), level=0.9))
    with pytest.raises(ValueError, match="rows that chose"):
        model.summary(TABLE, NOISY, groups=groups)
    with pytest.raises(ValueError, match="fresh rows"):
        model.set_params(holdout=None).fit(TABLE, NOISY).summary()


def test_no_row_is_stored_and_no_split_sees_one_that_is_set_aside():
    held, seen = aside(0.5) > 0, []
    model = SparseRegressor([1], alpha=0, holdout=0.5, cv=list(KFold(3).split(NOISY)))
    saved = pickle.dumps(model.fit(TABLE, NOISY))
    assert not any(value.tobytes() in saved for value in np.r_[NOISY, TABLE.dose])
    close(model.fit(TABLE, NOISY + 100 * held).path_.fold_scores, pickle.loads(saved).path_.fold_scores)
    model.set_params(scoring=lambda model, X, y: seen.extend(y) or 0.0).fit(TABLE, NOISY)
    assert sorted(seen) == sorted(NOISY[~held])


@pytest.mark.parametrize("share", [0.2, 0.5])
def test_groups_stay_whole_and_classes_in_proportion(share):
    for rng in map(np.random.default_rng, range(10)):
        labels = rng.choice(3, 240, p=[0.7, 0.25, 0.05])
        assert np.abs(np.bincount(labels, aside(share, labels)) - share * np.bincount(labels)).max() <= 0.5
        held = aside(share, labels, PATIENT)
        assert (np.bincount(PATIENT, held) % 4 == 0).all()
        assert np.abs(np.bincount(labels, held) - share * np.bincount(labels)).max() <= 4


def test_the_repeats_of_a_row_are_divided_at_random():
    held = aside(0.5, weights=np.full(240, 400.0), are_counts=True)
    assert held.sum() == 48000 and 8 < held.std() < 12  # binomial, with a deviation of 10


def test_a_table_that_cannot_be_made_spares_the_model():
    model = SparseRegressor(2, holdout=0.5).fit(TABLE.assign(dose=TABLE.dose.where(aside(0.5) == 0, 1)), NOISY)
    with pytest.raises(ValueError, match=r"set aside.*'dose'"):
        model.summary()
    for wrong in ({"holdout": 1}, {"holdout": 0.5, "loss": "quantile"}, {"holdout": 1e-4}):
        with pytest.raises(ValueError, match="holdout"):
            SparseRegressor(**wrong).fit(TABLE, NOISY)
