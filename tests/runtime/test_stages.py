"""What is compiled and when, and how a solve is watched and stopped."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, compilations, correlated, logistic, planted, squares

import nhtp_jax as nhtp
from nhtp_jax import Options
from nhtp_jax._methods.finish.polish import Polish
from nhtp_jax._runtime import alone
from nhtp_jax.estimators import SparseRegressor

pytestmark = pytest.mark.device
A, b = correlated(0, 40, 200)


def test_s_effort_tol_and_max_iter_compile_nothing():
    nhtp.solve(squares, np.zeros(200), 5, args=(A, b))
    with compilations() as seen:
        sizes = [nhtp.solve(squares, np.zeros(200), s, args=(A, b)).support.sum() for s in range(17)]
        for options in (Options(effort=0), Options(effort=0.3), Options(tol=1e-3), Options(max_iter=7)):
            result = nhtp.solve(squares, np.zeros(200), 5, args=(A, b), options=options)
            assert np.asarray(result.status) == nhtp.Status.CONVERGED
    assert not [name for name in seen if "nhtp" in name] and sizes == list(range(17))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "first", "search"), [("newton", "Descend", "Search"), ("pivoting", "Forward", "PivotSearch")]
)
def test_an_exact_fit_compiles_no_search(method, first, search):
    A, b, x = planted(n=121)
    solve = lambda b: nhtp.solve(squares, np.zeros(121), 9, args=(A, b), options=Options(method=method))
    with compilations() as exact:
        close(solve(b).x, x)
    with compilations() as noisy:
        solve(b + np.cos(b))
    assert any(first in name for name in exact) and not any("Search" in name for name in exact)
    assert sum("Polish" in name for name in exact) == (method == "newton")
    assert [name for name in noisy if "nhtp" in name and "Thresholding" not in name] == [f"jit(nhtp_advance_{search})"]


@pytest.mark.parametrize(("f", "effort", "ceiling"), [(squares, 0, 5950), (squares, 1, 7600), (logistic, 1, 11300)])
def test_the_program_stays_small(f, effort, ceiling):
    solve = lambda A, b: nhtp.solve(f, np.zeros(200), 5, args=(A, b), options=Options(effort=effort))
    operations = jax.jit(solve).lower(A, b).as_text().count("stablehlo.")
    assert operations < ceiling


def test_slices_from_the_host_give_the_answer_of_one_program():
    solve = lambda b: nhtp.solve(squares, np.zeros(200), 10, args=(A, b))
    direct, traced = solve(b), jax.jit(solve)(b)
    close(direct.x, traced.x)
    assert direct.iterations > 100


@pytest.mark.slow
def test_slices_that_hand_on_their_gathered_columns_give_the_same_answer(monkeypatch, cpu_plan):
    A, b, _ = planted(m=1100, n=3000, s=32)
    data = jnp.asarray(A), jnp.asarray(b + np.cos(b))
    solve = lambda: nhtp.solve(squares, np.zeros(3000), 32, args=data, options=Options(effort=0.05))
    whole = solve()
    slices, run_slice = [], alone.run_slice
    one_step = lambda driver, stage, data, state, steps: (
        slices.append(state) or run_slice(driver, stage, data, state, np.int32(1))
    )
    monkeypatch.setattr(alone, "run_slice", one_step)
    np.testing.assert_array_equal(solve().x, whole.x)
    assert len(slices) > 5 and slices[1].best.memory[0].columns.is_deleted() and whole.converged
    close(whole.x[whole.support], np.linalg.lstsq(A[:, whole.support], data[1])[0])


def test_a_metric_from_far_away_hides_no_unit_that_could_join(monkeypatch):
    solve = lambda x0, s, **options: nhtp.solve(logistic, x0, s, args=(A, 1.0 * (b > 0)), options=Options(**options))
    smaller, init = solve(np.zeros(200), 2, effort=0), Polish.init
    monkeypatch.setattr(Polish, "init", lambda self, best: init(self, best._replace(metric=best.metric.times(1e12))))
    assert solve(smaller.x, 2, max_iter=0, effort=0).converged
    assert not solve(smaller.x, 5, max_iter=0, effort=0).converged


@pytest.mark.slow
def test_aux_is_taken_at_the_answer_and_has_derivatives():
    c = np.array([3.0, -5.0, 1.0])
    f = lambda x, c: (jnp.sum((x - c) ** 2), {"residual": x - c, "count": jnp.sum(x != 0)})
    result = nhtp.solve(f, np.zeros(3), 1, args=(c,), has_aux=True)
    close(result.aux["residual"], [-3, 0, -1])
    assert result.aux["count"] == 1 and nhtp.solve(lambda x: f(x, c)[0], np.zeros(3), 1).aux is None
    assert nhtp.path(f, np.zeros(3), [2, 0], args=(c,), has_aux=True).aux["count"].tolist() == [2, 0]
    close(nhtp.solve_batch(f, np.zeros(3), 1, np.stack([c, -c]), has_aux=True).aux["residual"][1], [3, 0, 1])
    assert nhtp.solve(f, np.zeros(3), 1, args=(c,), has_aux=True, options=Options.paper()).aux["count"] == 1
    total = lambda c: nhtp.solve(f, np.zeros(3), 1, args=(c,), has_aux=True).aux["residual"].sum()
    close(jax.grad(total)(c), [-1, 0, -1])
    with pytest.raises(TypeError, match="has_aux=True, f must return a pair"):
        nhtp.solve(jnp.sum, np.zeros(3), 1, has_aux=True)


def test_progress_shows_the_best_value(capsys):
    result = nhtp.solve(squares, np.zeros(200), 5, args=(A, b), progress=True)
    assert f"fun={float(result.fun):.6g}" in capsys.readouterr().err
    nhtp.path(squares, np.zeros(200), [1, 5], args=(A, b), progress=True)
    assert "4/4" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        lambda A, b, effort: nhtp.solve(squares, np.zeros(1000), 100, args=(A, b), options=Options(effort=effort)).x,
        lambda A, b, effort: (
            nhtp.path(squares, np.zeros(1000), [90, 100], args=(A, b), options=Options(effort=effort)).x
        ),
        lambda A, b, effort: SparseRegressor(100, effort=effort).fit(A, b).coef_,
    ],
    ids=["solve", "path", "fit"],
)
def test_ctrl_c_ends_the_work_and_the_next_call_works(ctrl_c_after, run):
    data = correlated(0, 300, 1000)  # on a smaller problem the search soon has nothing new to try
    expected = run(*data, 0.02)
    ctrl_c_after(0.3)
    with pytest.raises(KeyboardInterrupt):
        run(*data, 1e6)
    np.testing.assert_array_equal(run(*data, 0.02), expected)
