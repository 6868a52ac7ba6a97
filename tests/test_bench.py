"""The benchmark command's errors, its data readers, its baselines and its report."""

import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import compilations, planted
from sklearn.datasets import dump_svmlight_file

from bench import baselines, data, harness, report
from bench.harness import Config
from bench.suites import paper, peers

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["sped"], "no suite or case is called sped"),
        (["--libsvm", "absent.svm"], "no file absent.svm"),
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


@pytest.mark.parametrize("name", baselines.LOGISTIC)
def test_logistic_baselines_find_an_easy_support(name):
    A, b, x = planted(m=600, n=30, s=3)
    y = (b + np.random.default_rng(1).logistic(size=600) > 0) * 1.0
    np.testing.assert_array_equal(baselines.LOGISTIC[name](A, y, 3) != 0, x != 0)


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
    (table,) = peers.run(Config("tiny", "cpu", "float64", None, ()))
    assert [row["error or loss"] for row in table.rows] == ["skipped: not installed"]


def test_the_tables_of_the_docs_are_the_recorded_ones(tmp_path):
    pages = list(ROOT.glob("docs/*.md"))
    for page in pages:
        (tmp_path / page.name).write_text(page.read_text("utf-8"), "utf-8")
    report.write_docs(ROOT / "docs/results", tmp_path)
    assert all((tmp_path / page.name).read_text("utf-8") == page.read_text("utf-8") for page in pages)
    assert {json.loads(file.read_text())["setting"]["mode"] for file in ROOT.glob("docs/results/*.json")} <= {"full"}


def test_a_slow_first_call_of_ours_is_not_taken_for_a_warm_one(monkeypatch):
    times = iter([60.0, 1.0])
    monkeypatch.setattr(peers, "timed", lambda call: (np.zeros(20), next(times)))
    measured = peers.measure(Config("tiny", "cpu", "float64", None, ()), "nhtp_jax", "Gaussian", (10, 20, 2), 0)
    assert (measured.first_seconds, measured.seconds) == (60.0, 1.0)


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
    runs = lambda *times: [peers.Measured(0.0, seconds, 9.0, 0.0) for seconds in times]
    found = {"nhtp_jax": runs(1, 2, 1), "one": runs(50, 6, 9), "other": runs(60, 9, 4)}
    assert peers._verdict("case", found, is_logistic=False)["measured"].startswith("4.0 times")


def test_on_a_gpu_a_pass_and_the_memory_are_the_devices(monkeypatch):
    monkeypatch.setattr(harness, "on_gpu", lambda: True)
    for A in (np.ones((3, 2)), scipy.sparse.csr_array(np.ones((3, 2)))):
        with compilations() as seen:
            assert harness.pass_time(A) > 0 and seen
    stats = {"bytes_in_use": 100, "peak_bytes_in_use": 100}
    monkeypatch.setattr(jax, "devices", lambda: [SimpleNamespace(memory_stats=lambda: stats)])
    assert harness.added_memory(lambda: stats.update(peak_bytes_in_use=350))[1] == 250
    assert harness.peak_memory() == 350
