"""The plan and the program that a GPU would get, as far as they show without one."""

import re
from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from helpers import best_subset, close, correlated, logistic, lowered, planted, squares

import nhtp_jax as nhtp
from nhtp_jax._api.batch import describe_batch
from nhtp_jax._api.call import Keywords, describe
from nhtp_jax._kernels import hardware
from nhtp_jax._kernels.hardware import hardware_of
from nhtp_jax._runtime import batch_layout
from nhtp_jax._runtime.batch_layout import layout_for
from nhtp_jax._runtime.solver import solver_for

START, SHAPES = np.zeros(8000, np.float32), [(300, 8000), (8, 300)]
QUICK = nhtp.Options(effort=0)
PROGRAMS = {
    "solve": lambda A, B: nhtp.solve(logistic, START, 10, args=(A, B[0])).x,
    "gradient": jax.grad(lambda A, B: nhtp.solve(squares, START, 40, args=(A, B[0])).x.sum(), (0, 1)),
    "batch": lambda A, B: nhtp.solve_batch(lambda x, b: squares(x, A, b), START, 10, B).x,
    "splitting": lambda A, B: (
        nhtp.solve_batch(
            lambda x, b: squares(x, A[:, :256], b), START[:256], None, B, limits=(np.arange(256) // 4, 2)
        ).x
    ),
}


def shaped(*shape):
    return np.broadcast_to(np.float32(0), shape)


def batch_solver(loss, m, n, s):
    f, keywords = lambda x, b, A: loss(x, A, b), Keywords(args=(shaped(m, n),))
    return solver_for(describe_batch(f, shaped(n), s, shaped(1, m), None, keywords)[0].description)


@pytest.mark.parametrize("name", PROGRAMS)
def test_lowering_for_cuda(name, gpu_plan):
    (text,) = lowered(PROGRAMS[name], SHAPES, "cuda")
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)
    assert "f64" not in text and "lapack" not in text and not re.search(r"custom_call @\w*callback", text)


def test_the_loops_that_suit_only_cpus_stay_out_of_the_cuda_program(cpu_plan):
    """A trace hides the device, so this holds for a CPU's plan too. Those that remain belong to the stages."""
    descent = lambda A, B: nhtp.solve(squares, START, 128, args=(A, B[0]), options=QUICK).x
    on_gpu, on_cpu = (text.count("stablehlo.while") for text in lowered(descent, SHAPES, "cuda", "cpu"))
    assert on_gpu == 5 < on_cpu


def test_a_batch_gets_its_column_norms_from_one_product(gpu_plan):
    batch = lambda A, B: nhtp.solve_batch(lambda x, y: logistic(x, A, y), START, 10, B, options=QUICK).x
    (text,) = lowered(batch, [(2000, 8000), (4096, 2000)], "cuda")
    assert "x2000xf32" in text and not re.search(r"\dx(2000x8000|8000x2000)xf32", text)


def test_the_plan_for_a_gpu_prefers_cholesky_and_many_lanes(gpu_plan):
    large = nhtp.explain(squares, shaped(25000), 1250, args=(shaped(6250, 25000), shaped(6250)))
    assert large.newton_solver == "direct"
    solver = batch_solver(squares, 2500, 10000, 100)
    assert layout_for(solver, 4096).lanes_for(solver.method.search.footprint) >= 512


@pytest.mark.parametrize(("loss", "shape"), [(squares, (64, 256)), (logistic, (200, 256)), (logistic, (2000, 8000))])
@pytest.mark.parametrize("count", [2**12, 2**20])
def test_a_large_batch_has_items_to_refill_its_lanes_with(loss, shape, count, gpu_plan):
    solver = batch_solver(loss, *shape, 8)
    layout = layout_for(solver, count)
    assert 512 <= layout.lanes < layout.chunk == layout.width
    assert layout_for(solver, 8)[1:4] == (8, 8, 8)


def test_refilled_lanes_give_the_right_answers(gpu_plan, monkeypatch):
    monkeypatch.setattr(batch_layout, "_WAITS_IN_STEP", 0)
    A, X = planted()[0], np.stack([planted(seed, s=1 + seed % 5)[2] for seed in range(21)])
    options = nhtp.Options(method="newton", effort=0)
    close(nhtp.solve_batch(lambda x, b: squares(x, A, b), np.zeros(120), 5, X @ A.T, options=options).x, X)


@pytest.mark.parametrize("method", ["newton", "pivoting"])
@pytest.mark.parametrize(("m", "n", "s"), [(30, 14, 4), (64, 256, 30), (500, 2000, 20), (2500, 10000, 100)])
def test_a_gpu_searches_for_no_longer_than_a_cpu(method, m, n, s):
    keywords = Keywords(args=(shaped(m, n), shaped(m)), options=nhtp.Options(method=method))
    description = describe(squares, shaped(n), s, keywords).description
    on_cpu, on_gpu = (solver_for(description._replace(hardware=h)).method.search for h in (hardware.CPU, hardware.GPU))
    patience = lambda search: getattr(search, "plan", search).patience.work
    assert patience(on_cpu) / 3 < patience(on_gpu) <= 1.000001 * patience(on_cpu)


@pytest.mark.parametrize("method", ["newton", "pivoting"])
def test_an_item_of_a_batch_takes_as_many_steps_on_a_gpu_as_on_a_cpu(method):
    description = batch_solver(squares, 64, 256, 30).description._replace(method=method)
    on_cpu, on_gpu = (solver_for(description._replace(hardware=h)).method.search for h in (hardware.CPU, hardware.GPU))
    steps = lambda search: getattr(search, "plan", search).patience.work / search.work
    assert steps(on_gpu) == pytest.approx(steps(on_cpu))


@pytest.mark.parametrize("groups", [None, np.minimum(np.arange(4500), 3000)], ids=["plain", "a wide group"])
def test_a_lone_solve_plans_no_matrix_far_larger_than_its_data(groups, gpu_plan):
    f, data = lambda x, A, b: squares(x, A, b) + x @ x, (np.ones((200, 4500)), np.ones(200))
    plan = nhtp.explain(f, np.zeros(4500), 1, args=data, groups=groups)
    assert not plan.shared_hessian and plan.memory < (
        1e7 if groups is None else 1e8
    )  # the group gets a Cholesky factor


def test_sizes_follow_the_memory_that_is_free(monkeypatch):
    def with_in_use(in_use):
        stats = {"bytes_limit": 60 * 2**30, "bytes_in_use": in_use * 2**30}
        device = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
        monkeypatch.setattr(hardware, "default_device", lambda: device)
        return hardware_of(())

    assert (
        with_in_use(0) == with_in_use(25) == replace(hardware.GPU, memory=60 * 2**30)
    )  # so the programs stay compiled
    for free in (20, 5, 1, 0.1):
        table = with_in_use(60 - free)
        assert free / 7 < table.scratch_bytes / 2**30 <= free / 3 and 40 * table.dense_entries < table.scratch_bytes


def test_explain_names_the_solver_that_a_gpu_runs(gpu_plan):
    """There, conjugate gradients that would hand over to Cholesky are left out."""
    for s in (500, 2000, 4000, 8000, 12000):
        arguments = logistic, shaped(40000), s
        data = shaped(20000, 40000), shaped(20000)
        refit = solver_for(describe(*arguments, Keywords(args=data)).description).newton.refit
        is_direct = nhtp.explain(*arguments, args=data).newton_solver == "direct"
        assert is_direct == (refit.direct or refit.hands_over) == (s <= 8000)


@pytest.mark.slow
def test_the_plan_for_a_gpu_gives_the_right_answers(gpu_plan):
    A, b, x = planted(m=400, n=9000, s=40)
    close(nhtp.solve(squares, np.zeros(9000), 40, args=(A, b)).x, x)
    A, b = correlated(0, 30, 14)
    B = np.stack([b, -b, A[:, 0] + np.cos(b)])
    close(nhtp.solve_batch(lambda x, b: squares(x, A, b), np.zeros(14), 4, B).fun, [best_subset(A, b, 4) for b in B])
    result = nhtp.solve(logistic, np.zeros(14), 4, args=(A, b > 0))
    assert result.converged
    close(jax.grad(logistic)(result.x, A, b > 0)[result.support], 0)
