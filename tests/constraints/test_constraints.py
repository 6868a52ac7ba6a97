"""`limits`, `s` as a tree, and `equalities`, against brute force and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, correlated, logistic, squares
from scipy.optimize import nnls

import nhtp_jax as nhtp
from nhtp_jax import Options, Status

QUICK = Options(effort=0)


def distance(x, c):
    return jnp.sum(jnp.abs(x - c) ** 2)


def sums_to_one(x, *_):
    return x.sum() - 1


def on_the_plane(A, b, C, d):
    """The least `squares` with `C @ z == d`."""
    system = np.block([[A.T @ A, C.T], [C, np.zeros((len(C), len(C)))]])
    z = np.linalg.lstsq(system, np.r_[A.T @ b, d])[0][: A.shape[1]]
    return 0.5 * np.sum((A @ z - b) ** 2) if np.allclose(C @ z, d) else np.inf


def assets(seed, dtype=np.float64):
    rng = np.random.default_rng(seed)
    A = 0.01 * (rng.standard_normal((100, 1)) + 0.5 * rng.standard_normal((100, 12)))
    return A.astype(dtype), (A @ rng.dirichlet(np.ones(12))).astype(dtype)


@pytest.mark.slow
@pytest.mark.parametrize("width", [4, 40], ids=["compared", "sorted"])
def test_each_label_keeps_its_largest(width):
    c = np.random.default_rng(0).standard_normal((50, width))
    result = nhtp.solve(distance, np.zeros(c.shape), None, args=(c,), limits=(np.arange(50)[:, None], 2), options=QUICK)
    close(result.x, c * (abs(c) >= np.sort(abs(c))[:, [-2]]))
    assert result.converged


@pytest.mark.slow
def test_limits_with_groups_a_free_entry_and_a_total_reach_the_optimum():
    groups, labels, counts = np.arange(16) // 2, np.array([0, 0, 0, 1, 1, 1, -1, -1]), [1, 2]
    free = np.arange(16) == 15
    allowed = [
        T
        for T in itertools.combinations(range(8), 4)
        if (np.bincount(labels[list(T)] + 1, minlength=3)[1:] <= counts).all()
    ]
    for seed in range(8):
        A, b = correlated(seed, 30, 16)
        result = nhtp.solve(
            squares, np.ones(16), 4, args=(A, b), groups=groups, free=free, limits=(labels[groups], counts)
        )
        best = min(np.linalg.lstsq(A[:, np.isin(groups, T) | free], b)[1][0] for T in allowed) / 2
        close(result.fun, best)
        assert result.converged


@pytest.mark.slow
def test_many_swaps_at_once_keep_to_the_limits():
    A, b = correlated(0, 300, 200)
    labels = np.arange(200) // 5
    solve = lambda effort: nhtp.solve(
        squares, np.zeros(200), 64, args=(A, b), limits=(labels, 2), options=Options(effort=effort)
    )
    result = solve(1)
    assert result.converged and result.fun < solve(0).fun
    assert result.support.sum() == 64 and np.bincount(labels[np.asarray(result.support)]).max() == 2


def test_s_as_a_tree():
    c = {"a": np.array([1.0, 3, 2]), "b": (np.array([4.0, 9j]), np.array([5.0, 6])), "c": np.array([1e-3])}
    f = lambda p: sum(map(distance, jax.tree.leaves(p), jax.tree.leaves(c)))
    result = nhtp.solve(f, jax.tree.map(np.zeros_like, c), {"a": 1, "b": 2, "c": None}, options=QUICK)
    close(np.concatenate(jax.tree.leaves(result.x)), [0, 3, 0, 0, 9j, 0, 6, 1e-3])


@pytest.mark.slow
def test_index_tracking_reaches_the_optimum(dtype):
    for seed in range(8):
        A, b = assets(seed, dtype)
        result = nhtp.solve(squares, np.zeros(12, dtype), 4, args=(A, b), bounds=(0, 1), equalities=sums_to_one)
        stacked, target = np.r_[A, np.full((1, 12), 1e3)], np.r_[b, 1e3]
        best = min(nnls(stacked[:, T], target)[1] for T in itertools.combinations(range(12), 4)) ** 2 / 2
        assert result.converged and abs(result.x.sum() - 1) < (1e-12 if dtype is np.float64 else 1e-6)
        np.testing.assert_allclose(result.fun, best, rtol=1e-4)


@pytest.mark.slow
def test_sparse_pca_from_zeros(dtype):
    for seed in range(8):
        S = np.cov(correlated(seed, 40, 12)[0].T).astype(dtype)
        result = nhtp.solve(
            lambda x, S: -x @ S @ x, np.zeros(12, dtype), 4, args=(S,), equalities=lambda x, S: x @ x - 1
        )
        best = max(np.linalg.eigvalsh(S[np.ix_(T, T)])[-1] for T in itertools.combinations(range(12), 4))
        close([-result.fun, result.x @ result.x], [best, 1], dtype)
        assert result.converged


@pytest.mark.slow
def test_several_rows_of_which_one_is_redundant_in_a_batch_with_limits():
    rng, labels = np.random.default_rng(0), np.arange(10) // 5
    A, B, C, D = (rng.standard_normal(shape) for shape in ((20, 10), (8, 20), (2, 10), (8, 2)))
    rows = lambda x, item: (lambda c: jnp.append(c, c.sum()))(C @ x - item[1])
    result = nhtp.solve_batch(
        lambda x, item: squares(x, A, item[0]), np.zeros(10), None, (B, D), limits=(labels, 2), equalities=rows
    )
    supports = [
        [*left, *right]
        for left in itertools.combinations(range(5), 2)
        for right in itertools.combinations(range(5, 10), 2)
    ]
    close(result.fun, [min(on_the_plane(A[:, T], b, C[:, T], d) for T in supports) for b, d in zip(B, D)])
    close(result.x @ C.T, D)
    assert result.converged.all()


@pytest.mark.slow
def test_an_inequality_by_a_slack():
    def solve(cap):
        keywords = {"bounds": ((None, 0), None), "equalities": lambda p: p[0].sum() + p[1] - cap}
        return nhtp.solve(lambda p: distance(p[0], np.array([3, 2, 0.1])), (np.zeros(3), 0.0), (2, None), **keywords)

    close(solve(4.0).x[0], [2.5, 1.5, 0])
    close(solve(9.0).x[0], [3, 2, 0])
    assert solve(4.0).converged and solve(9.0).converged


@pytest.mark.slow
def test_sizes_that_are_too_small_are_infeasible():
    A, b = assets(0)
    result = nhtp.path(squares, np.zeros(12), range(1, 7), args=(A, b), bounds=(0, 0.3), equalities=sums_to_one)
    assert result.status.tolist() == [Status.INFEASIBLE] * 3 + [Status.CONVERGED] * 3
    assert "satisfies the equalities" in result.message
    assert (result.support.sum(axis=1) <= np.arange(1, 7)).all() and result.x.min() >= 0 and result.x.max() <= 0.3
    assert (np.diff(result.fun[3:]) <= 0).all()
    close(result.x[3:].sum(axis=1), 1)


@pytest.mark.slow
def test_a_target_counts_only_where_the_equalities_hold():
    c = np.array([0.6, 0.3, 0.1, 0.0])
    solve = lambda target: nhtp.solve(distance, np.zeros(4), 4, args=(c,), equalities=sums_to_one, target=target).x
    close(solve(9.0), [1, 0, 0, 0])
    close(solve(0.02), [0.65, 0.35, 0, 0])


@pytest.mark.slow
def test_derivatives_through_a_curved_equality_and_a_bound():
    A, b = correlated(0, 40, 8)

    def output(t):
        rows = lambda x: jnp.array([x @ x - 1 - t, jnp.sin(x[0] + t) + x[1:].sum() - 0.5])
        f = lambda x: logistic(x, A * (1 + t), b > 0)
        result = nhtp.solve(f, np.full(8, 0.3), 8, equalities=rows, bounds=(-0.4 - t, None), options=QUICK)
        return jnp.sum(jnp.sin(3 * result.x)) + result.fun, (result.x == -0.4 - t).any() & result.converged

    both = jax.jit(jax.value_and_grad(output, has_aux=True))
    (_, touches_bound), slope = both(0.0)
    assert touches_bound
    np.testing.assert_allclose(slope, (both(1e-5)[0][0] - both(-1e-5)[0][0]) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"s": None}, "^s .*limits"),
        ({"limits": [0, 0, 1]}, "^limits must be a pair"),
        ({"limits": ([0.5, 0, 1], 1)}, r"^limits\[0\]"),
        ({"limits": ([0, 0, 2], [1, 1])}, "2 counts.*label 2"),
        ({"limits": ([0, 0, 1], -1)}, r"^limits\[1\]"),
        ({"limits": ([0, 0, 1], 1.5)}, r"^limits\[1\]"),
        ({"limits": ([0, 0, 1], 1), "groups": [0, 1, 1]}, r"^groups puts x0\[1\] .* limits"),
        ({"x0": {"a": np.zeros(3)}, "s": {"b": 1}}, "^s must be.*prefix"),
        ({"x0": {"a": np.zeros(3)}, "s": {"a": 1}, "limits": (0, 1)}, "^s must be one integer or None if limits"),
        ({"equalities": [sums_to_one]}, "^equalities must be a function"),
        ({"equalities": lambda x: x.sum() == 1}, "^equalities must return real"),
        ({"equalities": lambda x: x[:0]}, "^equalities returned an empty"),
        ({"equalities": lambda x: None}, "^equalities must return"),
        ({"equalities": sums_to_one, "options": Options.paper()}, "^Options.paper.*equalities"),
        ({"limits": (0, 1), "options": Options.paper()}, "^Options.paper.*limits"),
    ],
)
def test_wrong_calls_name_the_argument(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        nhtp.solve(
            **{"f": lambda x: sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x)), "x0": np.zeros(3), "s": 1, **change}
        )
