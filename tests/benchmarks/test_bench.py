"""The benchmark command's errors, its data readers, its baselines and its report."""

import inspect
import itertools
import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import close, compilations, planted
from scipy.optimize import minimize
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import orthogonal_mp

from bench import baselines, data, harness, layer, portfolios, pruners, pursuits, record, report
from bench.cases import Case, select
from bench.harness import Config
from bench.modes import MODES
from bench.suites import paper, peers, sweep

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["sped"], "no suite or case is called sped"),
        (["--libsvm", "absent.svm"], "no file absent.svm"),
        (["--against", "docs"], "not a checkout"),
        (["--device", "gpu"], "finds no GPU"),
    ],
)
def test_wrong_flags(flags, words):
    if "gpu" in flags and jax.default_backend() == "gpu":
        pytest.skip("there is a GPU")
    run = subprocess.run([sys.executable, "-m", "bench", *flags], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 2 and words in run.stderr


@pytest.mark.parametrize("name", baselines.SENSING)
def test_sensing_baselines_recover_an_easy_signal(name):
    A, b, x = planted(m=80)
    np.testing.assert_allclose(baselines.SENSING[name](A / 9, b / 9, 5), x, atol=1e-5)


@pytest.mark.parametrize("count", [1, 40])  # the Gram matrix is stored only for the second
def test_the_pursuits_in_jax_agree_with_scikit_learn_and_recover_easy_signals(count):
    A, X, B = data.signals(0, count, 100, 120, 5)
    A, noisy = np.asarray(A), np.asarray(data.with_noise(B, 0.5, 0))
    close(pursuits.batch_omp(A, noisy, 5), orthogonal_mp(A, noisy.T, n_nonzero_coefs=5).T.reshape(X.shape))
    close(pursuits.htp(A, B, 5), X)


def test_the_logistic_pursuit_fits_an_easy_support():
    A, b, x = planted(m=600, n=30, s=3)
    y = (b + np.random.default_rng(1).logistic(size=600) > 0) * 1.0
    found = pursuits.logistic_htp(A, y, 3, 1e-6)
    assert np.array_equal(found != 0, x != 0) and abs(jax.grad(data.logistic)(found, A, y)[x != 0]).max() < 1e-4


def test_a_gpu_runs_its_own_suite_first():
    command = [sys.executable, "-m", "bench", "--device", "gpu", "--list"]
    names = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.split()
    assert names[0] == "gpu.patches" and "gpu.published.8064.1207.30" in names and "audit.run" in names


@pytest.mark.slow
def test_the_sweep_compares_neighbours_and_interpreters():
    config = Config(oldest=Path(sys.executable))
    tables = sweep.doubling(config, "solve", "squares", shapes=((30, 40),), sizes=(2, 4))
    (first, second), (worst,) = (table.rows for table in tables)
    assert worst["over the oldest JAX, at most"] == max(row["over the oldest JAX"] for row in (first, second))
    assert second["over half the s"] == second["ms"] / first["ms"] and second["objective"] < first["objective"]
    assert first["objective over the oldest's"] == 1 and first["over the oldest JAX"] > 0


@pytest.mark.parametrize("name", baselines.LOGISTIC)
def test_logistic_baselines_find_an_easy_support(name):
    A, b, x = planted(m=600, n=30, s=3)
    y = (b + np.random.default_rng(1).logistic(size=600) > 0) * 1.0
    np.testing.assert_array_equal(baselines.LOGISTIC[name](A, y, 3) != 0, x != 0)


@pytest.mark.slow
def test_libsvm_files_with_a_test_set(tmp_path):
    A, b, _ = planted(m=200, n=30, s=2)
    files = [str(tmp_path / name) for name in ("train", "test")]
    for file, rows in zip(files, (slice(150), slice(150, None))):
        dump_svmlight_file(A[rows], np.sign(b[rows]), file)
    X, y, training = data.load_libsvm(files)
    assert training == 150 and np.array_equal(y, b > 0) and abs(X[:150]).max() == pytest.approx(1)
    row = paper._real_row("train", X, y, training, 2)
    train, test = map(float, row["default"].split(" / "))
    assert row["fast path"] == "yes" and train < 0.05 and test < 0.5


def test_a_missing_peer_is_reported_as_skipped(monkeypatch):
    monkeypatch.setattr(peers, "_MODULES", {"absent": "no_such_module"})
    monkeypatch.setattr(peers, "isolated", lambda *_: [{"warm, seconds": 1.0}])
    table = peers.compare(Config(), peers=("absent",))
    assert len(table.rows) == 1 and "not installed: absent" in table.note


@pytest.mark.parametrize("mode", MODES)
def test_each_case_has_its_own_name_and_fits_its_function(mode):
    assert len({case.name for case in MODES[mode]}) == len(MODES[mode])
    for case in MODES[mode]:
        inspect.signature(case.function()).bind(Config(), *case.labels, **case.sizes)


def test_cases_are_chosen_by_name():
    cases = [Case("a.f", 1), Case("a.f", 12), Case("a.g", optional=True), Case("b.f", optional=True)]
    chosen = lambda *names, **flags: [case.name for case in select(cases, list(names), **flags)]
    assert chosen() == chosen("a") == ["a.f.1", "a.f.12"] and len(chosen(everything=True)) == 4
    assert chosen("b", "a.f.1", "a.g") == ["a.f.1", "a.g", "b.f"]


@pytest.mark.slow
def test_a_failing_case_loses_no_other(tmp_path):
    cases = [Case("paper.absent"), Case("paper.libsvm")]
    for found in record.run_cases(Config(), cases):
        record.save(found, tmp_path / "paper.json", [case.name for case in cases])
    failed, passed = json.loads((tmp_path / "paper.json").read_text())["cases"]
    assert "AttributeError" in failed["error"] and passed["error"] is None and passed["tables"]


def test_ratios_match_rows_by_their_labels():
    ours = {"rows": [{"call": "a", "s": 3, "time": 1.0}, {"call": "b", "s": 3, "time": 3.0}]}
    assert report.ratios(ours, {"rows": [{"call": "b", "time": 6.0}]})["rows"] == [{"call": "b", "s": 3, "time": 0.5}]


def test_portfolio_references_agree_with_a_general_solver():
    returns, index = portfolios.market(0, 60, 7)

    def refit(assets):
        error = lambda w: 1e3 * np.sum((returns[:, assets] @ w - index) ** 2)
        invested = {"type": "eq", "fun": lambda w: w.sum() - 1}
        return minimize(error, np.ones(3) / 3, bounds=[(0, 1)] * 3, constraints=invested, tol=1e-12).fun / 1e3

    best = min(refit(list(assets)) for assets in itertools.combinations(range(7), 3))
    assert portfolios.optimum(returns, index, 3) == pytest.approx(best, rel=1e-6)
    assert portfolios.greedy(returns, index, 3) >= best * (1 - 1e-6)
    assert portfolios.greedy(returns, index, 1) == pytest.approx(portfolios.optimum(returns, index, 1))


@pytest.mark.parametrize("within", ["run", "output", "layer"])
def test_sparse_gpt_keeps_its_pattern_and_matches_explicit_inverses(within):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 16)) @ rng.standard_normal((16, 16))
    dense = layer.Layer(rng.standard_normal((30, 16)), X.T @ X, X.T @ X)
    pattern = pruners.Pattern(0.5, within)
    pruned = pattern.checked(pruners.sparse_gpt(dense.weights, dense.hessian, pattern))
    assert np.count_nonzero(pruned) == pruned.size // 2
    W = dense.weights.copy()
    for j in range(16):
        inverse = np.linalg.inv(dense.hessian[j:, j:])
        W[:, j:] -= np.outer(W[:, j] * (pruned[:, j] == 0), inverse[0] / inverse[0, 0])
    np.testing.assert_allclose(pruned, W, atol=1e-8)
    assert dense.error(pruners.refitted(dense.weights, dense.hessian, pruned != 0)) < dense.error(pruned)


def test_the_tables_of_the_docs_are_the_recorded_ones(tmp_path):
    pages = list(ROOT.glob("docs/*.md"))
    for page in pages:
        (tmp_path / page.name).write_text(page.read_text("utf-8"), "utf-8")
    report.write_docs(ROOT / "docs/results", tmp_path)
    assert all((tmp_path / page.name).read_text("utf-8") == page.read_text("utf-8") for page in pages)
    assert {json.loads(file.read_text())["setting"]["mode"] for file in ROOT.glob("docs/results/*.json")} <= {"full"}


def test_a_slow_first_call_of_ours_is_not_taken_for_a_warm_one(monkeypatch):
    monkeypatch.setattr(peers, "timed", lambda call: (np.zeros(20), 60.0))
    monkeypatch.setattr(peers, "steady", lambda call: (np.zeros(20), 1.0))
    (row,) = peers._measure(Config(), "nhtp_jax", "gaussian", 20, 2, 1)
    assert (row["first, seconds"], row["warm, seconds"]) == (60.0, 1.0)


@pytest.mark.slow
def test_skscopes_second_call_compiles_nothing():
    pytest.importorskip("skscope")
    problem = peers.problems.gaussian(jax.random.key(0), 20, 30, 2)
    call = peers._solver("skscope", problem, is_logistic=False)
    call()
    with compilations() as seen:
        np.testing.assert_allclose(call(), problem.x_true, atol=1e-3)
    assert not seen


def test_a_ratio_to_peers_is_the_median_over_seeds():
    runs = lambda *times: [{"warm, seconds": float(seconds)} for seconds in times]
    assert peers._against(runs(1, 2, 1), runs(50, 6, 4))["warm, over ours"] == 4


def test_on_a_gpu_a_pass_and_the_memory_are_the_devices(monkeypatch):
    monkeypatch.setattr(harness, "on_gpu", lambda: True)
    for A in (np.ones((3, 2)), scipy.sparse.csr_array(np.ones((3, 2)))):
        with compilations() as seen:
            assert harness.pass_time(A) > 0 and seen
    stats = {"bytes_in_use": 100, "peak_bytes_in_use": 100}
    monkeypatch.setattr(jax, "devices", lambda: [SimpleNamespace(memory_stats=lambda: stats)])
    assert harness.added_memory(lambda: stats.update(peak_bytes_in_use=350))[1] == 250
    assert harness.peak_memory() == 350
