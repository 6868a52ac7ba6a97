"""`solve_batch` and `vmap`."""

import re
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, compilations, planted, squares

import nhtp_jax as nhtp
from nhtp_jax import Status
from nhtp_jax._api.batch import describe_batch
from nhtp_jax._api.call import Keywords
from nhtp_jax._runtime import batch_layout
from nhtp_jax._runtime.batches import over_chunks
from nhtp_jax._runtime.driver import Driver
from nhtp_jax._runtime.solver import solver_for

pytestmark = pytest.mark.device
QUICK = nhtp.Options(effort=0)
A = planted()[0]
X = np.stack([planted(seed)[2] for seed in range(21)])
B = X @ A.T


def member(x, b, A):
    return squares(x, A, b)


def batched(B, A=A, **keywords):
    return nhtp.solve_batch(member, np.zeros(120), 5, B, args=(A,), **keywords)


def vmapped(B, A=A, **keywords):
    return jax.vmap(lambda b: nhtp.solve(member, np.zeros(120), 5, args=(b, A), **keywords))(B)


@pytest.mark.slow
@pytest.mark.parametrize("run", [batched, vmapped])
def test_a_nan_member_and_a_hard_one_leave_the_rest_alone(run):
    spoiled = B.copy()
    spoiled[1, 0], spoiled[2] = np.nan, np.random.default_rng(0).standard_normal(60)

    def loss(A):
        result = run(spoiled, A)
        return jnp.sum(result.x**2), result

    gradient, result = jax.grad(loss, has_aux=True)(A)
    assert result.status[1] == Status.NONFINITE and "20 CONVERGED, 1 NONFINITE" in result.message
    close(result.x[3:], X[3:])
    close(result.x[2], nhtp.solve(squares, np.zeros(120), 5, args=(A, spoiled[2])).x)
    expected = np.zeros_like(A)
    for x, b in zip(np.delete(result.x, 1, 0), np.delete(spoiled, 1, 0)):
        T = x != 0
        w = np.linalg.solve(A[:, T].T @ A[:, T], 2 * x[T])
        expected[:, T] += np.outer(b - A @ x, w) - np.outer(A[:, T] @ w, x[T])
    close(gradient, expected)


@pytest.mark.parametrize("count", [0, 1, 21])
def test_sizes(count, capsys):
    result = batched(B[:count], options=QUICK, progress=True)
    assert result.x.shape == (count, 120) and result.fun.shape == (count,)
    close(result.x, X[:count])
    assert not count or f"{count}/{count}" in capsys.readouterr().err


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["host", "traced"])
def test_several_chunks(monkeypatch, transform):
    monkeypatch.setattr(batch_layout, "_LANES_IN_CHUNK", 1)
    close(transform(lambda B: batched(B, options=QUICK))(np.tile(B, (4, 1))).x, np.tile(X, (4, 1)))


@pytest.mark.slow
def test_threads_keep_the_order_and_the_callers_precision(monkeypatch, dtype):
    monkeypatch.setattr(batch_layout, "_cores", lambda: 5)
    monkeypatch.setattr(batch_layout, "_LANES_IN_CHUNK", 2)
    factors = np.linspace(1, 2, 357)[:, None]
    run = lambda: batched((factors * np.tile(B, (17, 1))).astype(dtype), A.astype(dtype), options=QUICK)
    result = run()
    assert result.x.dtype == dtype
    close(result.x, factors * np.tile(X, (17, 1)), dtype)
    with compilations() as seen:
        np.testing.assert_array_equal(run().x, result.x)
    assert not seen


def test_an_error_on_one_thread_ends_the_batch():
    layout, started = batch_layout.BatchLayout(None, chunk=1, lanes=1, width=1, threads=2, room=1), []

    def work(driver, first):
        started.append(first)
        time.sleep(0.02)
        raise MemoryError

    with pytest.raises(MemoryError):
        over_chunks(Driver(None, from_host=True, layout=layout), 500, work)
    assert len(started) < 250


def test_a_library_call_in_f_keeps_a_batch_on_one_thread(monkeypatch, cpu_plan):
    monkeypatch.setattr(batch_layout, "_cores", lambda: 2)
    threads = []
    for product in (jnp.matmul, jnp.linalg.solve):
        matrices = np.ones((200, 3, 3))
        call, _ = describe_batch(
            lambda x, M, g=product: jnp.sum(g(M, x) ** 2), np.zeros(3), 1, matrices, None, Keywords()
        )
        threads.append(batch_layout.layout_for(solver_for(call.description), 200, threaded=True).threads)
    assert threads == [2, 1]


def test_few_lanes_step_together_if_their_columns_outweigh_the_shared_matrix(cpu_plan):
    def lanes(rows, columns):
        keywords = Keywords(args=(np.zeros((rows, columns)),))
        f = lambda x, y, A: jnp.sum(jnp.logaddexp(0, -y * (A @ x)))
        call, _ = describe_batch(f, np.zeros(columns), 96, np.ones((32, rows)), None, keywords)
        solver = solver_for(call.description)
        return batch_layout.layout_for(solver, 32).lanes_for(solver.method.cheap[-1].footprint)

    assert lanes(5000, 100) <= 4 and lanes(1500, 3000) == 16


@pytest.mark.slow
@pytest.mark.parametrize("options", [nhtp.Options(), nhtp.Options.paper()], ids=["default", "paper"])
def test_large_factorisations_take_turns(options):
    """Several batched LAPACK calls at once can hang jaxlib."""
    A, b, _ = planted(m=120, n=200)
    loss = lambda B: nhtp.solve_batch(member, np.zeros(200), 48, B, args=(A,), options=options).x.sum()
    text = jax.jit(jax.vmap(jax.grad(loss))).trace(np.tile(b, (2, 16, 1))).lower(lowering_platforms=("cpu",)).as_text()
    shapes = re.findall(r"custom_call @lapack_\w*(?:potrf|getrf|syevd|geqrf).* : \(tensor<([\dx]+)xf64>", text)
    assert "48x48" in shapes and all(shape.count("x") == 1 for shape in shapes)


def test_many_starts():
    result = nhtp.solve_batch(lambda x: jnp.sum((x**2 - 1) ** 2), np.array([[2.0], [-3.0]]), 1, None, x0_axis=0)
    close(result.x, [[1], [-1]])


def test_items_with_their_own_matrices_in_paper_mode():
    problems = [planted(seed) for seed in range(3)]
    batch = {"A": np.stack([p[0] for p in problems]) / 8, "b": np.stack([p[1] for p in problems]) / 8}
    result = nhtp.solve_batch(lambda x, item: squares(x, **item), np.zeros(120), 5, batch, options=nhtp.Options.paper())
    close(result.x, [p[2] for p in problems])


@pytest.mark.slow
def test_structure_describes_one_item():
    keywords = {
        "bounds": (0, None),
        "groups": np.arange(120) // 2,
        "free": np.arange(120) == 0,
        "options": QUICK,
    }
    close(batched(B[:4], **keywords).x[3], nhtp.solve(squares, np.zeros(120), 5, args=(A, B[3]), **keywords).x)


def test_inside_scan():
    step = lambda x, b: (nhtp.solve(squares, x, 5, args=(A, b), options=QUICK).x,) * 2
    close(jax.lax.scan(step, jnp.zeros(120), np.outer([1, 2, 3], B[0]))[1], np.outer([1, 2, 3], X[0]))


@pytest.mark.slow
def test_vmap_shares_the_matrix():
    shapes = jax.ShapeDtypeStruct((16, 1000), float), jax.ShapeDtypeStruct((1000, 8000), float)
    run = lambda B, A: jax.vmap(lambda b: nhtp.solve(squares, jnp.zeros(8000), 5, args=(A, b)).x)(B)
    assert jax.jit(run).lower(*shapes).compile().memory_analysis().temp_size_in_bytes < 2 * 1000 * 8000 * 8


def test_ctrl_c_is_heard(ctrl_c_after):
    noise = np.random.default_rng(0).standard_normal((32, 60))
    endless = nhtp.Options(effort=1e5)
    batched(0 * noise, options=endless)
    ctrl_c_after(0.5)
    with pytest.raises(KeyboardInterrupt):
        batched(noise, options=endless)


@pytest.mark.parametrize(
    ("batch", "keywords"), [(None, {}), ((B, B[:2]), {}), (1.0, {}), (B, {"x0_axis": 1}), (B, {"x0_axis": 0})]
)
def test_wrong_batches(batch, keywords):
    with pytest.raises(ValueError, match=r"batch|x0_axis"):
        batched(batch, **keywords)
