"""The estimators' times and memory."""

import io
import subprocess
import sys
import tempfile
import warnings
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.preprocessing import StandardScaler

from nhtp_jax.estimators import SparseRegressor

from ... import data
from ...harness import Config, Row, added_memory, in_turns, isolated, skipped, target, timed, warm
from .models import MODELS, error, l1, ours, predictor

_ROOT = Path(__file__).parents[3]
_RELEASE = "f327edb"  # 0.1.0
_FIRST_FIT = """
import sys, time, numpy
from nhtp_jax.estimators import SparseClassifier
file = numpy.load(sys.argv[1])
X, y, start = file["X"].astype(float), file["y"], time.process_time()
SparseClassifier().fit(X, y)
print(time.process_time() - start)
"""


def warm_fits(config: Config) -> tuple[list[Row], Row]:
    warnings.simplefilter("ignore")
    dense = [name for name in data.REGRESSIONS + data.CLASSIFICATIONS if name != "basehock"]
    times = {}
    for name in dense[: config.by_mode(1, 3, 8)]:
        (X, y, _), classifies = data.load(config, name), name in data.CLASSIFICATIONS
        own = warm(partial(ours(classifies).fit, X, y), 1)[1]
        times[name] = (
            own,
            timed(partial(l1(classifies, default_grid=True).fit, StandardScaler().fit_transform(X), y))[1],
        )
    rows = [{"data": name, "ours, s": f"{own:.2f}", "L1, s": f"{theirs:.2f}"} for name, (own, theirs) in times.items()]
    met = [own <= max(2 * theirs, 0.3) for own, theirs in times.values()]
    worst = max(times, key=lambda name: times[name][0] / max(2 * times[name][1], 0.3))
    measured = "on {} of {}; least well on {}, {:.2f} s against {:.2f} s".format(
        sum(met), len(met), worst, *times[worst]
    )
    return rows, target("A warm default fit, each dense set", "2 times L1's time, or 0.3 s", measured, all(met))


def _first_fit(package: Path, file: Path) -> float:
    command = [sys.executable, "-c", _FIRST_FIT, str(file.resolve())]
    return float(subprocess.run(command, cwd=package, capture_output=True, check=True, text=True).stdout)


def first_fit(config: Config) -> Row:
    assert config.data is not None
    case, file = "The first default fit of a process, colon", config.data / "colon.npz"
    if config.mode != "full":
        return skipped(case, "needs --full")
    try:
        command = ["git", "archive", "--format=zip", _RELEASE, "nhtp_jax"]
        archive = subprocess.run(command, cwd=_ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return skipped(case, "needs the git history")
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        now, then = _first_fit(_ROOT, file), _first_fit(Path(folder), file)
    measured = f"{now / then:.2f}: {now:.1f} s against {then:.1f} s"
    return target(case, "0.35 of the CPU time of 0.1.0", measured, now <= 0.35 * then)


def tall(config: Config) -> list[Row]:
    rng, rows = np.random.default_rng(0), []
    X = rng.standard_normal((*config.size(200_000), config.by_mode(10, 50, 50))).astype(config.dtype)
    y = X[:, :5].sum(axis=1) + rng.standard_normal(len(X))
    models = [SparseRegressor(), SparseRegressor("bic"), l1(False, default_grid=True)]
    fits = [partial(model.fit, X, y) for model in models]
    *times, lasso = in_turns(fits, config.by_mode(1, 1, 3))[1]
    for model, fit, seconds in zip(models, fits, times):
        copies = added_memory(fit)[1] / X.nbytes
        rows.append(
            target(
                f'200,000 x 50, "{model.sparsity}", warm',
                "2 times LassoCV's time, and 2 copies of X",
                f"{seconds:.2f} s against {lasso:.2f} s; {copies:.1f} copies; {model.sparsity_} features, 5 true",
                seconds <= 2 * lasso and copies <= 2,
            )
        )
    return rows


def _large_fit(config: Config, method: str, classifies: bool) -> tuple[float, float]:
    (m, n, s), rng = config.size(5000, 10000, 100), np.random.default_rng(0)
    X, w = rng.standard_normal((m, n)).astype(config.dtype), np.zeros(n)
    w[rng.choice(n, s, replace=False)] = rng.standard_normal(s)
    y = (X @ w / 3 + rng.logistic(size=m) > 0).astype(float) if classifies else X @ w + rng.standard_normal(m)
    model, seconds = warm(lambda: MODELS[method](classifies, s).fit(X, y), 1)
    return error(predictor(model, X), y, classifies), seconds


def large(config: Config) -> list[Row]:
    rows = []
    for classifies in (False, True)[: config.by_mode(1, 0, 2)]:
        own, theirs = (isolated(config, _large_fit, method, classifies) for method in ("ours", "abess"))
        rows.append(
            target(
                f"{'Logistic' if classifies else 'Linear'}, 5000 x 10000, sparsity 100",
                "abess's loss, 3 times faster",
                "loss {:.4f} in {:.2f} s; abess {:.4f} in {:.2f} s".format(*own, *theirs),
                own[0] <= theirs[0] * (1 + 1e-9) and 3 * own[1] <= theirs[1],
            )
        )
    return rows
