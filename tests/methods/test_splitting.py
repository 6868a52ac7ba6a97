"""The splitting method, against closed forms, brute force and the usual pruning methods."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, planted, squares

import nhtp_jax as nhtp
from bench import layer, pruners
from bench.pruners import PATTERNS
from nhtp_jax import Options, Status

pytestmark = pytest.mark.device
SPLITTING = Options(method="splitting")
LAYER = layer.synthetic(0, 256, 6, samples=1024)
RUNS = (np.arange(256) // 4, 2)


def change(w, dense, hessian):
    return jnp.sum((w - dense) @ hessian * (w - dense))


def prune_rows(weights, hessian, s=None, options=SPLITTING, **keywords):
    x0 = np.zeros(len(hessian), hessian.dtype)
    return nhtp.solve_batch(change, x0, s, weights, args=(hessian,), options=options, **keywords)


def prune_whole(weights, hessian, s, options=SPLITTING, **keywords):
    return nhtp.solve(change, np.zeros_like(weights), s, args=(weights, hessian), options=options, **keywords)


def plan_for(shape, s, **keywords):
    shaped = lambda *shape: np.broadcast_to(np.float32(0), shape)
    return nhtp.explain(change, shaped(*shape), s, args=(shaped(*shape), shaped(shape[-1], shape[-1])), **keywords)


@pytest.mark.parametrize("transforms", [1, 2, 4])
def test_auto_decomposes_no_huge_hessian_for_an_operator_with_little_data(transforms):
    def f(x, y):
        for _ in range(transforms):
            x = jnp.fft.irfft(y[:4097] * jnp.fft.rfft(x))
        return jnp.sum((x - y) ** 2)

    assert nhtp.explain(f, np.zeros(8192), 2500, args=(np.ones(8192),)).method == "newton"


def test_auto_splits_only_a_large_support():
    assert plan_for((768,), 384).method == plan_for((3072,), 1536).method == "splitting"
    assert plan_for((768,), None, limits=(np.arange(768) // 4, 2)).method == "splitting"
    assert plan_for((768, 3072), 768 * 300).method == "splitting"
    assert plan_for((768,), 20).method == plan_for((64,), 32).method == "pivoting"
    assert plan_for((768,), 384, target=1.0).method == "pivoting"
    assert plan_for((768,), 384, bounds=(0, None)).method == "newton"


@pytest.mark.slow
@pytest.mark.parametrize("form", ["squares", "Gram"])
def test_a_signal_with_many_nonzeros_is_still_recovered(form):
    A, b, x = planted(m=360, n=512, s=128)
    f = {"squares": lambda x: squares(x, A, b), "Gram": lambda x: x @ (A.T @ A) @ x / 2 - b @ A @ x}[form]
    close(nhtp.solve(f, np.zeros(512), 128).x, x)
    if form == "squares":
        close(nhtp.solve_batch(lambda x, b: squares(x, A, b), np.zeros(512), 128, np.stack([b, -b])).x, [x, -x])


def test_explain_counts_the_hessian_of_one_slice():
    hessian = 4 * 8192**2
    assert 2 * hessian < plan_for((8192,), 4096).memory < 10 * hessian
    whole = plan_for((256, 8192), 256 * 4096)
    assert 2 * hessian < whole.memory < 10 * hessian and "256 slices" in str(whole)
    assert whole.newton_solver == "conjugate gradients"


@pytest.mark.parametrize(
    ("keywords", "words"), [({"target": 1.0}, "target"), ({"bounds": (0, 1)}, "bounds"), ({"free": True}, "free")]
)
def test_it_says_why_it_cannot_take_a_problem(keywords, words):
    with pytest.raises(ValueError, match=f'method="splitting" cannot.*{words}'):
        prune_whole(LAYER.weights[0], LAYER.hessian, 100, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["2:4", "half", "70%"])
def test_a_pruned_layer_is_an_exact_fit_and_beats_sparse_gpt(name, dtype):
    pattern, (W, H) = PATTERNS[name], (array.astype(dtype) for array in LAYER[:2])
    if name == "70%":
        result = prune_whole(W, H, pattern.budget(W), options=None)
    else:
        result = prune_rows(W, H, 128, options=None, limits=RUNS if name == "2:4" else None)
    pruned = pattern.checked(np.asarray(result.x, float))
    assert np.all(result.converged) and result.x.dtype == dtype
    exact = pruners.refitted(*LAYER[:2], pruned != 0)
    close(np.sum(result.fun) / change(exact, *LAYER[:2]), 1, dtype)
    np.testing.assert_allclose(pruned, exact, atol=1e-6 if dtype is np.float64 else 1e-2)
    theirs = pruners.refitted(*LAYER[:2], pruners.sparse_gpt(*LAYER[:2], pattern) != 0)
    assert LAYER.objective(pruned) < 0.95 * LAYER.objective(theirs)


@pytest.mark.parametrize("s", [0, 1, 25, 40, 60])
def test_a_diagonal_hessian_gives_the_closed_form(s):
    rng = np.random.default_rng(s)
    w, curvatures = rng.standard_normal(60), np.exp(3 * rng.standard_normal(60))
    result = prune_whole(w, np.diag(curvatures), s)
    close(result.x, np.where(np.argsort(np.argsort(-curvatures * w**2)) < s, w, 0))
    assert result.converged


@pytest.mark.slow
def test_small_problems_come_close_to_brute_force():
    made = layer.synthetic(1, 12, 40, samples=60)
    pairs = [np.isin(range(4), pair) for pair in itertools.combinations(range(4), 2)]
    masks = np.array([np.concatenate(runs) for runs in itertools.product(pairs, repeat=3)])
    fits = lambda w: pruners.refitted(np.tile(w, (len(masks), 1)), made.hessian, masks) - w
    best = np.array([np.sum(fits(w) @ made.hessian * fits(w), axis=1).min() for w in made.weights])
    found = prune_rows(*made[:2], limits=(np.arange(12) // 4, 2), options=Options(method="splitting", effort=10)).fun
    assert np.median(found / best) == pytest.approx(1) and found.sum() < 1.05 * best.sum()


@pytest.mark.slow
@pytest.mark.parametrize(("s", "run"), [(20, 64), (None, 4), (20, 4), (None, 32)])
def test_ties_break_no_limit_and_waste_no_place(s, run, dtype):
    weights = np.ones((3, 64), dtype) * np.array([[1], [-2], [0]], dtype)
    result = prune_rows(weights, np.eye(64, dtype=dtype), s, limits=(np.arange(64) // run, run // 2))
    assert result.converged.all() and (result.support.reshape(3, -1, run).sum(axis=2) <= run // 2).all()
    close(result.fun, (64 - (s or 32)) * np.array([1, 4, 0]), dtype)


@pytest.mark.slow
@pytest.mark.parametrize(("flaw", "error"), [("few samples", 1e-5), ("dead inputs", 1e-5), ("copies", 0.02)])
def test_a_singular_hessian(flaw, error, dtype):
    """Each allows an exact fit. Splitting may miss it among copies, by keeping several of one and none of another."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60 if flaw == "few samples" else 600, 256))
    X = {"few samples": X, "dead inputs": X * (np.arange(256) % 3 == 0), "copies": X[:, np.arange(256) // 4]}[flaw]
    W, H = LAYER.weights, X.T @ X
    result = prune_rows(W.astype(dtype), H.astype(dtype), 128)
    assert result.converged.all() and (result.support.sum(axis=1) <= 128).all()
    assert change(np.asarray(result.x, float), W, H) < error * change(0 * W, W, H) and abs(result.x).max() < 20


@pytest.mark.slow
def test_a_whole_matrix_beside_free_biases(dtype):
    rng = np.random.default_rng(0)
    X = 3 + rng.standard_normal((150, 40)) @ rng.standard_normal((40, 40))
    Y = X @ (rng.standard_normal((40, 8)) * np.geomspace(0.1, 3, 8)) + 50
    f = lambda net, X, Y: jnp.sum((X @ net["w"] + net["b"] - Y) ** 2)
    x0, data = {"w": np.zeros((40, 8), dtype), "b": np.zeros(8, dtype)}, (X.astype(dtype), Y.astype(dtype))
    result = nhtp.solve(f, x0, {"w": 160, "b": None}, args=data)
    used = np.asarray(result.support["w"]).T
    assert result.converged and used.sum() == 160 and used[0].sum() < 10 < 30 < used[-1].sum()
    errors = [np.linalg.lstsq(np.c_[X[:, kept], np.ones(150)], y)[1][0] for kept, y in zip(used, Y.T)]
    close(result.fun / sum(errors), 1, dtype)


@pytest.mark.slow
def test_a_whole_matrix_under_limits_is_its_rows():
    W, H = LAYER[:2]
    whole = prune_whole(W.copy(), H, None, limits=(np.arange(W.size).reshape(W.shape) // 4, 2))
    PATTERNS["2:4"].checked(np.asarray(whole.x))
    assert whole.fun == pytest.approx(float(prune_rows(W, H, limits=RUNS).fun.sum()), rel=0.01)


@pytest.mark.slow
def test_each_item_may_have_its_own_hessian():
    layers = [layer.synthetic(seed, 32, 1, samples=100) for seed in range(3)]
    W, H = np.concatenate([made.weights for made in layers]), np.stack([made.hessian for made in layers])
    result = nhtp.solve_batch(lambda w, item: change(w, *item), np.zeros(32), 16, (W, H), options=SPLITTING)
    close(result.x, [prune_whole(w, hessian, 16).x for w, hessian in zip(W, H)])


@pytest.mark.slow
def test_more_effort_lowers_the_objective_and_no_start_is_made_worse():
    w, H = LAYER.weights[0], LAYER.hessian
    results = [prune_whole(w, H, 128, Options(effort=effort, method="splitting")) for effort in (0, 1, 3, 30)]
    values = [result.fun for result in results]
    assert values == sorted(values, reverse=True) and values[-1] < values[1] < values[0]
    again = nhtp.solve(change, results[-1].x, 128, args=(w, H), options=Options(effort=0))
    assert again.converged and again.fun <= values[-1] * (1 + 1e-12)


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    W, H = layer.synthetic(0, 32, 3, samples=100)[:2]

    def total(W):
        result = jax.vmap(lambda w: nhtp.solve(change, np.zeros(32), 16, args=(w, H), options=SPLITTING))(W)
        return result.x.sum(), result

    slope, result = jax.jit(jax.grad(total, has_aux=True))(W)
    close(result.x, prune_rows(W, H, 16).x)
    close(slope, [np.linalg.solve(H[T][:, T], H[T]).sum(axis=0) for T in np.asarray(result.support)])


def test_the_derivative_of_a_whole_matrix():
    W, H = layer.synthetic(0, 32, 10, samples=100)[:2]
    solve = lambda W: nhtp.solve(change, np.zeros((10, 32)), 160, args=(W, H))
    slope, support = jax.grad(lambda W: solve(W).x.sum())(W), np.asarray(solve(W).support)
    np.testing.assert_allclose(slope, [np.linalg.solve(H[T][:, T], H[T]).sum(axis=0) for T in support], atol=1e-6)


def test_a_path_gives_exact_fits():
    W, H = layer.synthetic(0, 32, 1, samples=100)[:2]
    path = nhtp.path(change, np.zeros(32), [8, 16, 32], args=(W[0], H), options=SPLITTING)
    assert path.converged.all() and path.support.sum(axis=1).tolist() == [8, 16, 32]
    close(path.x, pruners.refitted(np.tile(W, (3, 1)), H, np.asarray(path.support)))


@pytest.mark.slow
def test_an_item_that_is_not_finite_spoils_no_other():
    W = LAYER.weights.copy()
    W[2, 5] = np.nan
    result, clean = prune_rows(W, LAYER.hessian, 128), prune_rows(*LAYER[:2], 128)
    assert result.status[2] == Status.NONFINITE
    close(np.delete(result.x, 2, axis=0), np.delete(clean.x, 2, axis=0))
    assert (prune_rows(LAYER.weights, LAYER.hessian * W[2], 128).status == Status.NONFINITE).all()


@pytest.mark.slow
@pytest.mark.parametrize("flaw", ["concave", "straight"])
def test_a_quadratic_without_a_minimum_does_not_converge(flaw, dtype):
    H, c = LAYER.hessian.astype(dtype), LAYER.weights[0].astype(dtype)
    H[7], H[:, 7] = 0, 0
    H[7, 7] = -1 if flaw == "concave" else 0
    result = nhtp.solve(lambda x: x @ H @ x / 2 - c @ x, np.zeros(256, dtype), 128, options=SPLITTING)
    assert result.status in (Status.STALLED, Status.MAX_ITER) and result.support.sum() <= 128


@pytest.mark.slow
def test_a_sparse_signal_in_tall_data_is_recovered_with_room_to_spare(dtype):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((400, 256)), rng.uniform(1, 2, 256) * (np.arange(256) % 3 == 0)
    result = nhtp.solve(squares, np.zeros(256, dtype), 128, args=(A.astype(dtype), (A @ x).astype(dtype)))
    assert result.converged
    close(result.x, x, dtype)
