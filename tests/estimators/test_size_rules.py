"""The rules that choose a size, on curves made by hand. Nothing is fitted."""

import numpy as np
import pytest

from nhtp_jax.estimators._size_rules import Curve, average_size, least_score, spaced_sizes

SIZES = np.arange(21)


def curve(fold_scores, sizes=SIZES, alpha=0.0):
    return Curve(alpha, list(sizes), fold_scores, fold_scores.mean(axis=0), [], None)


def noisy(scores, seed, noise=0.02):
    """Five folds that differ in difficulty, each with a drift of its own along the sizes."""
    rng = np.random.default_rng(seed)
    return scores + 0.2 * rng.standard_normal((5, 1)) + noise * rng.standard_normal((5, len(scores))).cumsum(axis=1)


def size(rule, *curves):
    choice = rule(curves, 1e-16)
    return choice.curve.sizes[choice.place]


def test_on_a_flat_curve_the_average_is_smaller_and_steadier_than_the_least():
    curves = [curve(noisy(1 + np.maximum(3 - SIZES, 0), seed)) for seed in range(200)]
    least, average = (np.array([size(rule, c) for c in curves]) for rule in (least_score, average_size))
    assert average.min() >= 3 and average.mean() < least.mean() and average.std() < 0.7 * least.std()


@pytest.mark.parametrize("best", [0, 1, 7, 20])
def test_a_clear_minimum_is_taken(best):
    assert {size(average_size, curve(noisy(np.abs(SIZES - best) / 2, seed))) for seed in range(20)} == {best}


def test_larger_sizes_that_are_slightly_but_steadily_worse_count_for_little():
    """As on a tall table, where a needless feature costs far less than the folds differ."""
    scores = np.maximum(5 - SIZES, 0) + 1e-4 * SIZES
    assert {size(average_size, curve(noisy(scores, seed, noise=2e-5))) for seed in range(20)} == {5}


def test_sizes_beyond_an_exact_fit_count_for_nothing():
    rounding = 1e-30 * np.random.default_rng(0).random((5, 21))
    assert size(average_size, curve(np.maximum(4 - SIZES, 0) + rounding)) == 4
    assert size(average_size, curve(np.zeros((5, 21)))) == 0


def test_a_size_without_a_finite_score_is_never_taken():
    for seed in range(20):
        scores = np.where(SIZES % 4 == 1, noisy(np.ones(21), seed), np.inf)
        assert size(average_size, curve(scores), curve(np.full((5, 21), np.inf))) % 4 == 1


def test_one_fold_gives_the_least_score():
    scores = noisy(np.ones(21), 0)[:1]
    assert size(average_size, curve(scores)) == scores.argmin()


def test_the_units_of_the_score_and_the_spacing_of_the_sizes_hardly_matter():
    every, spaced = np.arange(97), spaced_sizes(96)
    for seed in range(20):
        scores = noisy(1 + np.exp(-every / 5), seed, noise=0.002)
        expected = size(average_size, curve(scores, every))
        assert size(average_size, curve(1e9 * scores - 5e9, every)) == expected
        assert 0.75 * expected <= size(average_size, curve(scores[:, spaced], spaced)) <= 1.25 * expected


def test_the_ridge_weight_is_the_best_for_the_size():
    scores = noisy(np.abs(SIZES - 5) / 2, 0)
    assert average_size([curve(scores + 0.01), curve(scores, alpha=2.0)], 1e-16).curve.alpha == 2


def test_a_near_tie_under_another_ridge_weight():
    curves = [curve(np.array([scores]), range(4)) for scores in ([1, 0.5, 0.1 + 5e-7, 0.1], [1, 0.2, 0.15, 0.15])]
    assert average_size(curves, 1e-7).place == 2


def test_rounding_down_never_drops_a_feature_that_clearly_helps():
    scores = np.array([2.0, 1.03, 1.0]) + np.outer([-2, -1, 0, 1, 2], [0, 0.02, 0])  # by two standard errors
    assert size(average_size, curve(scores, range(3))) == 2
