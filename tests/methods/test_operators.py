"""Operators without a matrix, and columns that nearly repeat their neighbours."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import close, squares

import nhtp_jax as nhtp
from bench import operators
from bench.audit.internals import prepared
from bench.operators import best_segmentation, blurred_squares, complex_squares, matched, step_squares
from nhtp_jax import Options, Status
from nhtp_jax._kernels.linear import conjugate_gradients
from nhtp_jax._methods.refit import direction
from nhtp_jax._objective.objective import Objective
from nhtp_jax._objective.terms import WeightedJacobian

slow = pytest.mark.slow
LENGTH = 3000  # too long for a stored Hessian
_rng = np.random.default_rng(0)
G, M = _rng.standard_normal((5, 6)), _rng.standard_normal((20, 36))
MAPS = {
    "two sides": lambda X: G @ X @ G.T,
    "cumsum": lambda X: jnp.cumsum(X, axis=1),
    "convolution": lambda X: jax.scipy.signal.convolve2d(X, G[:3, :3], "same") + 1,
    "Fourier": lambda X: jnp.fft.fft2(X)[1:4],
    "shifted": lambda X: M @ (X.ravel() + 1),
    "beside a product": lambda X: jnp.concatenate([jnp.cumsum(X[0]), M @ X.ravel()]),
}


def _loss_of(name):
    return lambda X: jnp.sum(jnp.abs(MAPS[name](X) - 0.3) ** 2) + jnp.sum(jnp.cosh(X)) + MAPS[name](X).real.sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", MAPS)
def test_kept_columns_give_the_value_gradient_and_hessian_of_f(name):
    structure, data = prepared(_loss_of(name), np.zeros((6, 6)), 4)
    structure = structure.with_columns_kept()
    assert structure.kept is not None
    z, entries = np.array([0.5, 7.0, -1, 2]), [3, 30, 8]  # what an empty place holds must not matter

    @jax.jit
    def restricted(data):
        objective = Objective(structure, structure.prepare(data))
        earlier = objective.restrict(jnp.array([3, 11, 4, 36], "int32"), objective.empty_blocks(4))
        local = objective.restrict(jnp.array([3, 36, 30, 8], "int32"), earlier.blocks)
        return local.value(z), jax.grad(local.value)(z), local.hessian(z)

    f, live = lambda v: _loss_of(name)(jnp.zeros(36).at[np.array(entries)].set(v).reshape(6, 6)), [0, 2, 3]
    value, gradient, hessian = map(np.asarray, restricted(data))
    expected = jax.jit(lambda v: (f(v), jax.grad(f)(v), jax.hessian(f)(v)))(z[live])
    for found, truth in zip((value, gradient[live], hessian[np.ix_(live, live)]), expected):
        close(found, truth)


@pytest.mark.parametrize("name", ["two sides", "Fourier"])
def test_probes_of_the_residual_have_the_hessian_as_their_covariance(name):
    f, x = _loss_of(name), np.random.default_rng(1).standard_normal(36)
    structure, data = prepared(f, np.zeros((6, 6)), 4)

    @jax.jit
    def probed(data):
        objective = Objective(structure, structure.prepare(data))
        root = WeightedJacobian(objective, jnp.asarray(x), objective.full_products(jnp.asarray(x)))
        return jax.vmap(root.probe)(jnp.arange(4000)), root.squared_norm(jnp.asarray(x[::-1]))

    (probes, norm), hessian = probed(data), jax.jit(jax.hessian(lambda x: f(x.reshape(6, 6))))(x)
    close(norm, x[::-1] @ hessian @ x[::-1])
    scale = np.sqrt(np.diag(hessian))
    assert np.abs((probes.T @ probes / 4000 - hessian) / np.outer(scale, scale)).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("form", ["operator", "dense", pytest.param("sparse", marks=slow)])
def test_isolated_spots_are_all_found(form):
    G, X = operators.isolated_spots()
    G, Y = G.astype(np.float32), (G @ X @ G.T).astype(np.float32)
    if form == "operator":
        problem, args = (blurred_squares, np.zeros(X.shape, np.float32), 25), (G, Y)
    else:
        A = np.kron(G, G)
        A = A if form == "dense" else nhtp.sparse_matrix(scipy.sparse.csc_array(A * (A > 1e-7)))
        problem, args = (squares, np.zeros(X.size, np.float32), 25), (A, Y.ravel())
    plan = nhtp.explain(*problem, args=args)
    assert plan.restricted and "stepwise" in str(plan)
    for effort in (0, 1):
        result = nhtp.solve(*problem, args=args, options=Options(effort=effort))
        assert result.converged and np.abs(result.x.reshape(X.shape) - X).max() < 1e-3


@slow
def test_many_spots_join_together_but_apart():
    G, X = operators.isolated_spots(14)
    problem = blurred_squares, 0 * X, 14**2
    assert "only the best" in str(nhtp.explain(*problem, args=(G, G @ X @ G.T)))
    result = nhtp.solve(*problem, args=(G, G @ X @ G.T), options=Options(effort=0))
    assert result.iterations < 30 and matched(np.asarray(result.x), X, 1) == 14**2


@slow
def test_counted_spots_are_fitted_as_well_as_the_truth_is():
    as_low, found = 0, 0
    for seed in range(10):
        G, X, Y = operators.counted_spots(seed, count=10, pixels=20)
        result = nhtp.solve(operators.poisson_loss, 0 * X, 10, args=(G, Y), bounds=(0, None))
        assert result.converged and result.x.min() == 0
        as_low += result.fun <= operators.poisson_loss(X, G, Y)
        found += matched(np.asarray(result.x), X, 2)
    assert as_low >= 7 and found >= 85


def test_dynamic_programming_agrees_with_enumeration():
    y, A = operators.steps(0, 12, 3), np.tri(12)
    best = min(np.linalg.lstsq(A[:, list(at)], y)[1][0] for at in itertools.combinations(range(12), 3))
    close(best_segmentation(y, 3), best)


@pytest.mark.slow
def test_steps_come_close_to_dynamic_programming(dtype, cpu_plan):
    for seed in range(4):
        y = operators.steps(seed, LENGTH, 8).astype(dtype)
        optimum = best_segmentation(y.astype(float), 8)
        quick, usual = (nhtp.solve(step_squares, 0 * y, 8, args=(y,), options=Options(effort=e)) for e in (0, 1))
        assert usual.converged and optimum * (1 - 1e-5) <= usual.fun <= optimum * 1.005  # spare jumps fit noise
        assert usual.fun <= quick.fun * (1 + 1e-6) <= optimum * 1.02


JUMPS = {400: 2.0, 430: -1.0, 1500: 1.5, 2600: -3.0}


def _series(noise=0.05):
    x = np.zeros(LENGTH)
    x[list(JUMPS)] = list(JUMPS.values())
    return np.cumsum(x) + noise * np.random.default_rng(0).standard_normal(LENGTH)


def _support(x):
    return np.flatnonzero(np.reshape(x, (LENGTH, -1)).any(axis=1)).tolist()


def _with_level(p, y):
    return step_squares(p["jumps"], y - p["level"]) + 0.01 * p["jumps"] @ p["jumps"]


@pytest.mark.slow
def test_steps_beside_a_free_level_and_a_ridge():
    x0 = {"jumps": np.zeros(LENGTH), "level": 0.0}
    result = nhtp.solve(_with_level, x0, {"jumps": 4, "level": None}, args=(_series() + 50,))
    assert result.converged and _support(result.x["jumps"]) == list(JUMPS)


@slow
@pytest.mark.parametrize(
    "loss",
    [lambda r, y: jnp.exp(r) - jnp.exp(y) * r, lambda r, y: jnp.sqrt(1 + (r - y) ** 2)],
    ids=["counts", "robust"],
)
def test_steps_under_other_losses(loss):
    y = _series()
    result = nhtp.solve(lambda x: loss(jnp.cumsum(x), y).sum(), 0 * y, 4)
    assert result.converged and _support(result.x) == list(JUMPS)


@slow
def test_steps_that_several_channels_share():
    Y = _series()[:, None] * np.array([1.0, -2, 0.5])
    result = nhtp.solve(lambda X: jnp.sum((jnp.cumsum(X, 0) - Y) ** 2), 0 * Y, 4, groups=np.arange(LENGTH)[:, None])
    assert result.converged and _support(result.x) == list(JUMPS)


@slow
def test_steps_within_limits_and_bounds():
    y, halves = _series(), np.arange(LENGTH) // 1000
    result = nhtp.solve(step_squares, 0 * y, None, args=(y,), limits=(halves, 1), bounds=(-2.5, None))
    assert result.converged and np.bincount(halves[result.x != 0]).tolist() == [1, 1, 1]
    assert _support(result.x)[0] == 400 and result.x.min() == -2.5


@slow
def test_a_target_finds_the_number_of_steps():
    y = _series()
    for effort in (0, 1):
        options = Options(effort=effort)
        result = nhtp.solve(step_squares, 0 * y, 12, args=(y,), target=1.1 * 0.05**2 * LENGTH, options=options)
        assert _support(result.x) == list(JUMPS)


@slow
@pytest.mark.parametrize("route", ["batch", "vmap", "path"])
def test_steps_by_every_route(route):
    ys, x0 = np.stack([_series(), -_series(0.02), np.zeros(LENGTH)]), np.zeros(LENGTH)
    if route == "path":
        result = nhtp.path(step_squares, x0, [1, 2, 4], args=(ys[0],))
        return close(result.fun, [best_segmentation(ys[0], s) for s in (1, 2, 4)])
    one = lambda y: nhtp.solve(step_squares, x0, 4, args=(y,))
    result = nhtp.solve_batch(step_squares, x0, 4, ys) if route == "batch" else jax.jit(jax.vmap(one))(ys)
    assert result.converged.all() and list(map(_support, result.x)) == [list(JUMPS), list(JUMPS), []]


@slow
def test_the_derivative_by_an_operator_matches_the_closed_form():
    y = _series()
    f = lambda x, scales: jnp.sum((scales * jnp.cumsum(x) - y) ** 2)
    found = jax.grad(lambda scales: nhtp.solve(f, 0 * y, 4, args=(scales,)).x[430])(np.ones(LENGTH))
    columns = np.tri(LENGTH)[:, list(JUMPS)]
    expected = jax.grad(lambda scales: jnp.linalg.lstsq(scales[:, None] * columns, y)[0][1])(np.ones(LENGTH))
    close(found, expected)


@pytest.mark.slow
def test_max_iter_and_history_hold_in_stepwise_selection():
    y = _series()
    for max_iter in (3, 10, 40):
        result = nhtp.solve(step_squares, 0 * y, 4, args=(y,), options=Options(max_iter=max_iter))
        assert result.iterations <= max_iter and len(_support(result.x)) == 4
    close(result.fun, best_segmentation(y, 4))
    assert nhtp.solve(step_squares, 0 * y, 4, args=(np.where(y > 2, np.nan, y),)).status == Status.NONFINITE


ROWS = np.arange(len(operators.DEGREES))[:, None]


def _bearings(Y, s):
    result = nhtp.solve(
        complex_squares,
        np.zeros((len(ROWS), Y.shape[1]), Y.dtype),
        s,
        args=(operators.steering().astype(Y.dtype), Y),
        groups=ROWS,
    )
    assert result.converged
    return operators.DEGREES[np.asarray(result.x).any(axis=1)]


@pytest.mark.slow
@pytest.mark.parametrize("snapshots", [20, pytest.param(4, marks=slow), pytest.param(200, marks=slow)])
def test_two_close_sources_are_found_from_any_number_of_snapshots(snapshots):
    real, imaginary = np.random.default_rng(0).standard_normal((2, 2, snapshots))
    Y = operators.steering(np.array([10.0, 15])) @ (real + 1j * imaginary)
    assert _bearings(Y.astype(np.complex64), 2).tolist() == [10, 15]


@pytest.mark.slow
def test_four_noisy_bearings():
    for degrees, Y in map(operators.bearings, range(5)):
        assert np.abs(_bearings(Y, 4) - degrees).max() <= 1


@slow
def test_wide_groups_swap_though_nothing_is_crowded():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        A, B = rng.standard_normal((12, 60)), rng.standard_normal((12, 80))
        problem, keywords = (squares, np.zeros((60, 80)), 3), {"args": (A, B), "groups": np.arange(60)[:, None]}
        assert "with swaps" in str(nhtp.explain(*problem, **keywords)).splitlines()[1]
        result = nhtp.solve(*problem, **keywords)
        rows = np.flatnonzero(np.asarray(result.x).any(axis=1))
        swapped = ([*np.delete(rows, i), j] for i in range(3) for j in range(60) if j not in rows)
        assert min(np.linalg.lstsq(A[:, other], B)[1].sum() for other in swapped) >= 2 * result.fun * (1 - 1e-9)


@slow
def test_the_work_on_an_ill_posed_operator_is_bounded(monkeypatch, cpu_plan):
    products, n = [], 2**13
    response, y = np.exp(-((np.fft.rfftfreq(n) / 0.02) ** 2)), np.random.default_rng(0).standard_normal(n)

    def counted(*arguments):
        found = conjugate_gradients(*arguments)
        jax.debug.callback(lambda steps: products.append(int(steps)), found.steps)
        return found

    monkeypatch.setattr(direction, "conjugate_gradients", counted)
    f = lambda x: jnp.sum((jnp.fft.irfft(response * jnp.fft.rfft(x)) - y) ** 2)
    x0 = np.r_[np.ones(2500), np.zeros(n - 2500)]  # on adjacent columns, which no number of steps can fit
    assert nhtp.solve(f, x0, 2500, options=Options(max_iter=4)).status == Status.MAX_ITER
    assert 40 <= sum(products) <= 240
    result = nhtp.solve(f, 0 * y, 2500, options=Options(effort=0))
    assert result.status == Status.STALLED and result.fun < 0.95 * y @ y and sum(products) < 10000
