"""Sizes that can be trusted: on correlated columns, past any cap, and by a criterion."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from estimator_data import X, chosen, clean, y
from helpers import close

from bench.suites.estimators.sizes import lorenz
from nhtp_jax.estimators import SparseClassifier, SparseRegressor


def planted(seed, rows, columns, true, noise=1.0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, columns))
    return A, A[:, :true] @ rng.choice([-1, 1], true) + noise * rng.standard_normal(rows)


@pytest.mark.parametrize("sparsity", ["auto", [1, 2]], ids=str)
def test_the_terms_of_an_equation_are_found_among_monomials(sparsity):
    monomials, derivatives = lorenz(np.random.default_rng(0))
    target = derivatives[:, 0] + 0.1 * np.random.default_rng(1).standard_normal(len(monomials))
    model = SparseRegressor(sparsity).fit(monomials, target)
    assert chosen(model) == [0, 1] and model.path_.scores[model.path_.sizes == 2] < 0.01
    np.testing.assert_allclose(model.coef_[:2], [-10, 10], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["poisson", "log_loss"])
def test_a_decoy_that_enters_first_is_swapped_out(loss):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((1500, 8))
    A[:, 1] = A[:, 0] + 0.2 * A[:, 1]
    z = 5 * (A[:, 1] - A[:, 0])
    A[:, 2:] += z[:, None]
    if loss == "poisson":
        model = SparseRegressor(loss=loss).fit(A, rng.poisson(np.exp(z)))
    else:
        model = SparseClassifier().fit(A, 3 * z + rng.logistic(size=1500) > 0)
    assert chosen(model) == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_wide_clean_data_gets_the_search(seed):
    model = SparseRegressor().fit(*planted(seed, 100, 500, 16, noise=0.05))
    assert model.sparsity_ <= 22
    np.testing.assert_allclose(abs(model.coef_), np.arange(500) < 16, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "most"), [("auto", 130), ("bic", 122)])
def test_no_cap_ends_the_sizes(rule, most):
    model = SparseRegressor(rule).fit(*planted(0, 380, 130, 120))
    assert model.support_[:120].all() and model.sparsity_ <= most


@pytest.mark.slow
@pytest.mark.parametrize("true", [0, 3, 12])
def test_the_extended_bic_on_few_rows(true):
    models = [SparseRegressor("ebic").fit(*planted(seed, 100, 1000, true, noise=0.2)) for seed in range(6)]
    assert sum(chosen(model) == list(range(true)) for model in models) >= 5
    assert all(model.path_.sizes[model.path_.scores.argmin()] == model.sparsity_ for model in models)


@pytest.mark.slow
def test_a_criterion_stops_once_it_has_clearly_risen():
    model = SparseRegressor("ebic").fit(*planted(0, 600, 1500, 15))
    assert chosen(model) == list(range(15)) and model.path_.sizes.max() <= 32


@pytest.mark.parametrize("rule", ["aic", "bic"])
def test_a_criterion_without_a_minimum_is_refused(rule):
    with pytest.raises(ValueError, match=r"no minimum.*'ebic'"):
        SparseRegressor(rule).fit(*planted(0, 100, 1000, 0))
    assert SparseRegressor(rule, max_sparsity=3).fit(X[:12], y[:12]).path_.sizes.tolist() == [0, 1, 2, 3]


@pytest.mark.slow
def test_a_multinomial_feature_costs_one_parameter_less_than_the_classes():
    grades = np.digitize(clean + 4 * np.random.default_rng(0).logistic(size=60), [-2, 2])
    model = SparseClassifier("bic", alpha=0, max_sparsity=1).fit(X, grades)
    best = np.abs(model.path_.coefficients[1, 0]).argmax()
    empty, one = (sm.MNLogit(grades, np.c_[np.ones(60), X[:, used]]).fit(disp=False).bic for used in ([], [best]))
    np.testing.assert_allclose(np.diff(model.path_.scores), one - empty, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "loss"), [("squared_error", lambda p, y: (p - y) ** 2), ("poisson", lambda p, y: jnp.exp(p) - y * p)]
)
def test_a_constant_in_a_loss_does_not_move_a_criterion(name, loss):
    target = y if name == "squared_error" else np.random.default_rng(0).poisson(np.exp(clean / 2))
    plain, shifted = (SparseRegressor("bic", loss=lambda p, y, c=c: loss(p, y) + c).fit(X, target) for c in (0, 50))
    assert chosen(plain) == chosen(shifted) == chosen(SparseRegressor("bic", loss=name).fit(X, target))
    np.testing.assert_allclose(plain.path_.scores, shifted.path_.scores, atol=1e-4)


def test_a_criterion_needs_to_know_what_weights_mean():
    counts = np.resize([1, 2, 3], 60)
    with pytest.raises(ValueError, match=r"'frequency'.*'sampling'"):
        SparseRegressor("bic").fit(X, y, counts)
    repeated = SparseRegressor("bic").fit(X.repeat(counts, axis=0), y.repeat(counts))
    close(SparseRegressor("bic", weight_type="frequency").fit(X, y, counts).path_.scores, repeated.path_.scores)
    sampled = lambda weights: SparseRegressor("bic", weight_type="sampling").fit(X, y, weights).path_.scores
    close(sampled(1000 * counts), sampled(0.03 * counts))
    close(sampled(np.full(60, 7.0)), SparseRegressor("bic").fit(X, y).path_.scores)
