"""Section 4 of Zhou, Xiu and Qi (JMLR 2021), in paper mode and by default, beside the published figures."""

import math
from collections.abc import Callable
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
from ..harness import Config, Row, Table, in_parallel, relative_error, timed, warm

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


def sweep(config: Config, kind: str = "gaussian", axis: str = "s", *, points: tuple[float, ...], trials: int) -> Table:
    """The success rate or the mean loss at n = 256. `points` are values of `s`, or with `axis="m"` of m/n."""
    m = 52 if kind in _LOGISTIC else 64
    shapes = [(m, point) if axis == "s" else (math.ceil(256 * point), 13) for point in points]
    # The hardest points go first, so that the cores finish together.
    means = in_parallel(config, _means, [(kind, *shape, trials) for shape in reversed(shapes)])[::-1]
    rows = [{"s" if axis == "s" else "m/n": point} | found for point, found in zip(points, means)]
    title = f"Mean loss, {kind} data" if kind in _LOGISTIC else f"Success rate, {_MATRICES[kind]} matrices"
    return Table(f"sweep_{kind}_{axis}", f"{title}, {trials} trials", rows)


def large(config: Config, kind: str = "dct", n: int = 5000, s: int = 50, *, with_baselines: bool = False) -> Table:
    """One trial beside the paper's mean: the distance from the true signal or the logistic loss, and the time."""
    is_logistic, rows = kind in _LOGISTIC, []
    p, figure = _draw(kind, 0, n // (5 if is_logistic else 4), n, s), "loss" if is_logistic else "error"
    known = published.BASELINES.get((kind, n, s), {}) | {"paper mode": published.NHTP.get((kind, n, s), (None, None))}
    for name, method in (_ours(is_logistic) | (_baselines(is_logistic) if with_baselines else {})).items():
        call = partial(method, *p.args, s)
        x, seconds = warm(call, 1) if name in _OURS else timed(call)
        found = _loss(p, x) if is_logistic else float(np.linalg.norm(np.asarray(x) - np.asarray(p.x_true)))
        theirs, their_seconds = known.get(name, (None, None))
        row = {"data": _MATRICES.get(kind, kind), "n": n, "s": s, "method": name}
        rows.append(
            row | {figure: found, f"published {figure}": theirs, "seconds": seconds, "published seconds": their_seconds}
        )
    return Table("paper_logistic" if is_logistic else "paper_sensing", "Large problems", rows)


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


def real(config: Config, s: int = 10, *, names: tuple[str, ...] = ("arcene", "colon", "leukemia", "duke")) -> Table:
    if config.data is None:
        return Table("paper_real", "Logistic loss on real data", [], data.NO_DATA)
    return Table("paper_real", "Logistic loss on real data", in_parallel(config, _supplied, [(n, s) for n in names]))


def libsvm(config: Config, *, sizes: tuple[int, ...] = (200, 1000)) -> Table:
    rows = []
    for files in config.libsvm:
        X, y, training = data.load_libsvm(files.split(","))
        rows += [_real_row(Path(files.split(",")[0]).name, X, y, training, s) for s in sizes]
    return Table("paper_real", "Logistic loss on real data", rows)
