"""Section 4 of Zhou, Xiu and Qi (JMLR 2021), in paper mode and by default, beside the published figures."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import nhtp_jax as nhtp
from nhtp_jax import Options, problems

from .. import baselines, data, published
from ..harness import Config, Row, Table, in_parallel, progress, relative_error, timed

_OURS = {"default": Options(), "paper mode": Options.paper()}
_SENSING = {"gaussian": problems.gaussian, "dct": problems.partial_dct}
_MATRICES = {"gaussian": "Gaussian", "dct": "partial DCT"}
_LOGISTIC = {"independent": problems.independent_logistic, "correlated": problems.correlated_logistic}


def _draw(kind: str, seed: int, m: int, n: int, s: int) -> problems.Problem:
    return jax.block_until_ready((_SENSING | _LOGISTIC)[kind](jax.random.key(seed), m, n, s))


def _ours(is_logistic: bool) -> dict[str, Callable[..., Any]]:
    def solve(options: Options, A: Any, b: Any, s: int) -> Any:
        f = data.logistic if is_logistic else data.squares
        return nhtp.solve(f, np.zeros(A.shape[1], b.dtype), s, args=(A, b), options=options).x

    return {name: partial(solve, options) for name, options in _OURS.items()}


def _baselines(is_logistic: bool) -> dict[str, Callable[..., Any]]:
    solve = lambda method, A, b, s: method(np.asarray(A), np.asarray(b, float), s)
    return {name: partial(solve, m) for name, m in (baselines.LOGISTIC if is_logistic else baselines.SENSING).items()}


def _loss(p: problems.Problem, x: Any) -> float:
    return data.logistic_loss(np.asarray(p.A) @ np.asarray(x), p.b)


def _means(config: Config, kind: str, m: int, s: int, trials: int) -> Row:
    is_logistic = kind in _LOGISTIC
    score = _loss if is_logistic else lambda p, x: relative_error(x, p.x_true) < 0.01
    drawn = [_draw(kind, seed, m, 256, s) for seed in range(trials)]
    methods = _ours(is_logistic) | _baselines(is_logistic)
    return {name: float(np.mean([score(p, method(*p.args, s)) for p in drawn])) for name, method in methods.items()}


def _points(config: Config, is_logistic: bool, axis: str) -> list[tuple[float, int, int]]:
    """The label, `m` and `s` of each point of a sweep."""
    if axis == "s":
        points = [(s, 52, s) for s in (10, 15, 20, 30)] if is_logistic else [(s, 64, s) for s in range(10, 35, 4)]
    else:
        ratios = (0.1, 0.2, 0.3, 0.5, 0.7) if is_logistic else (0.1, 0.14, 0.18, 0.22, 0.26, 0.3)
        points = [(ratio, math.ceil(256 * ratio), 13) for ratio in ratios]
    middle = len(points) // 2
    return points[config.by_mode(slice(1), slice(middle, middle + 1), slice(None))]


def _sweeps(config: Config) -> Iterator[Table]:
    """The success rate or the mean loss at n = 256, along `s` and along m/n."""
    trials = lambda kind: config.by_mode(1, 3, 20) if kind in _LOGISTIC else config.by_mode(1, 20, 100)
    kinds, axes = list(_SENSING | _LOGISTIC)[:: config.by_mode(2, 2, 1)], ("s", "m/n")[: config.by_mode(1, 1, 2)]
    sweeps = {(kind, axis): _points(config, kind in _LOGISTIC, axis) for kind in kinds for axis in axes}
    jobs = [(kind, m, s, trials(kind)) for (kind, _), points in sweeps.items() for _, m, s in points]
    means = dict(zip(jobs, in_parallel(config, _means, jobs)))
    for (kind, axis), points in sweeps.items():
        rows = [{axis: label, **means[kind, m, s, trials(kind)]} for label, m, s in points]
        title = f"Mean loss, {kind} data" if kind in _LOGISTIC else f"Success rate, {_MATRICES[kind]} matrices"
        yield Table(f"sweep_{kind}_{axis[0]}", title, rows, f"{title}, over {trials(kind)} trials.")


def _cell(error: float, seconds: float) -> str:
    return f"{error:.2g}, {seconds:.2f} s"


def _large_case(config: Config, case: tuple[str, int, int], methods: dict[str, Any], trials: int) -> dict[str, str]:
    """The mean error or loss of each method, and its mean time."""
    (kind, n, s), runs = case, {name: [] for name in methods}
    for seed in range(trials):
        p = _draw(kind, seed, *config.size(n // (5 if kind in _LOGISTIC else 4), n, s))
        for name, method in methods.items():
            if name in _OURS and not seed:  # compiles
                jax.block_until_ready(method(*p.args, p.s))
            x, seconds = timed(partial(method, *p.args, p.s))
            error = _loss(p, x) if kind in _LOGISTIC else np.linalg.norm(np.asarray(x) - np.asarray(p.x_true))
            runs[name].append((error, seconds))
    jax.clear_caches()
    return {name: _cell(*np.mean(found, axis=0)) for name, found in runs.items()}


def _large(config: Config, is_logistic: bool) -> Iterator[Table]:
    if is_logistic and config.mode == "quick":  # one case would take over a minute
        return
    cases = lambda known: [case for case in known if (case[0] in _LOGISTIC) == is_logistic][: config.by_mode(1, 1, 99)]
    label = lambda kind, n, s: ({"problem": kind} if is_logistic else {}) | {"n": n, "s": s}
    name, title = ("logistic", "Logistic loss and time") if is_logistic else ("sensing", "Error and time, partial DCT")
    rows = []
    for case in progress(cases(published.NHTP), name):
        found = _large_case(config, case, _ours(is_logistic), config.by_mode(1, 1, 3 if case[1] <= 10000 else 1))
        rows.append(label(*case) | {"published": _cell(*published.NHTP[case])} | found)
    yield Table(f"paper_{name}", title, rows)
    rows = []
    for case in progress(cases(published.BASELINES), "baselines"):
        for method, found in _large_case(config, case, _baselines(is_logistic), 1).items():
            known = _cell(*published.BASELINES[case][method])
            rows.append(label(*case) | {"method": method, "published": known, "measured": found})
    yield Table(f"baselines_{name}", f"{title}: the baselines", rows)


def _real_row(name: str, X: Any, y: np.ndarray, training: int, s: int) -> Row:
    is_sparse = scipy.sparse.issparse(X)
    A, labels = (nhtp.sparse_matrix if is_sparse else jnp.asarray)(X[:training]), jnp.asarray(y[:training])
    restricted = nhtp.explain(data.logistic, np.zeros(X.shape[1]), s, args=(A, labels)).restricted
    row = {"data": name, "s": s, "fast path": "yes" if restricted else "no"}
    for method_name, method in (_ours(True) | ({} if is_sparse else _baselines(True))).items():
        z = X @ np.asarray(method(A, labels, s))
        test = f" / {data.logistic_loss(z[training:], y[training:]):.2g}" if training < len(y) else ""
        row[method_name] = f"{data.logistic_loss(z[:training], y[:training]):.2g}{test}"
    return row


def _supplied(config: Config, name: str, s: int) -> Row:
    X, y, training = data.load(config, name, with_test=True)
    return _real_row(name, data.standardised(X, training), y, training, s)


def _real(config: Config) -> Table:
    rows, note = [], "Training loss / test loss."
    if config.data is None:
        note += f" Skipped colon, leukemia, duke and arcene: each {data.NO_DATA}."
    else:
        names = ("colon", "leukemia", "duke", "arcene")[: config.by_mode(1, 2, 4)]
        rows = in_parallel(
            config, _supplied, [(name, s) for name in names for s in config.by_mode([10], [10], [10, 30])]
        )
    for files in config.libsvm:
        X, y, training = data.load_libsvm(files.split(","))
        rows += [_real_row(Path(files.split(",")[0]).name, X, y, training, s) for s in config.size(200, 1000)]
    return Table("paper_real", "Logistic loss on real data", rows, note)


def run(config: Config) -> Iterator[Table]:
    yield from _sweeps(config)
    yield from _large(config, is_logistic=False)
    yield from _large(config, is_logistic=True)
    yield _real(config)
