"""Section 4 of Zhou, Xiu and Qi (JMLR 2021), in paper mode and by default, beside the published figures."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import nhtp_jax as nhtp
from nhtp_jax import Options, problems

from .. import baselines, data
from ..harness import Config, Row, Table, in_parallel, progress, relative_error, skipped, timed

_OURS = {"default": Options(), "paper mode": Options.paper()}
_SENSING = {"gaussian": problems.gaussian, "dct": problems.partial_dct}
_LOGISTIC = {"independent": problems.independent_logistic, "correlated": problems.correlated_logistic}
# The paper's NHTP: its mean error or loss, and its seconds on the authors' machine.
_PUBLISHED = {
    ("dct", 5000, 50): (4.59e-16, 0.06),
    ("dct", 10000, 100): (1.10e-15, 0.16),
    ("dct", 25000, 250): (2.47e-15, 1.13),
    ("dct", 5000, 250): (5.94e-15, 0.28),
    ("dct", 10000, 500): (1.18e-14, 0.79),
    ("dct", 25000, 1250): (2.86e-14, 6.58),
    ("independent", 10000, 100): (2.26e-1, 0.313),
    ("independent", 10000, 500): (6.50e-7, 0.987),
    ("correlated", 10000, 100): (1.51e-1, 0.245),
    ("correlated", 10000, 500): (1.54e-6, 0.880),
}


def _methods(is_logistic: bool, with_baselines: bool = True) -> dict[str, Callable[..., Any]]:
    f = data.logistic if is_logistic else data.squares
    ours = lambda options: (
        lambda A, b, s: nhtp.solve(f, np.zeros(A.shape[1], b.dtype), s, args=(A, b), options=options).x
    )
    theirs = lambda method: lambda A, b, s: method(np.asarray(A), np.asarray(b, float), s)
    others = (baselines.LOGISTIC if is_logistic else baselines.SENSING) if with_baselines else {}
    return {name: ours(options) for name, options in _OURS.items()} | {
        name: theirs(method) for name, method in others.items()
    }


def _means(config: Config, kind: str, m: int, s: int, trials: int) -> Row:
    def score(p: problems.Problem, x: Any) -> float:
        return data.logistic_loss(p.A @ x, p.b) if kind in _LOGISTIC else float(relative_error(x, p.x_true) < 0.01)

    drawn = [(_LOGISTIC | _SENSING)[kind](jax.random.key(seed), m, 256, s) for seed in range(trials)]
    methods = _methods(kind in _LOGISTIC)
    return {name: float(np.mean([score(p, method(*p.args, s)) for p in drawn])) for name, method in methods.items()}


def _sweep(config: Config, kind: str, axis: str) -> Table:
    """The success rate or the mean loss at n = 256, along `s` or `m/n`."""
    is_logistic = kind in _LOGISTIC
    trials = config.by_mode(1, 3, 10) if is_logistic else config.by_mode(1, 20, 50)
    if axis == "s":
        points = [(s, 52 if is_logistic else 64, s) for s in (range(10, 31, 10) if is_logistic else range(10, 35, 4))]
    else:
        points = [
            (r, math.ceil(256 * r), 13)
            for r in ((0.1, 0.3, 0.5, 0.7) if is_logistic else (0.1, 0.14, 0.18, 0.22, 0.26))
        ]
    points = points[config.by_mode(slice(1), slice(1, 2), slice(None))]
    means = in_parallel(config, _means, [(kind, m, s, trials) for _, m, s in points])
    rows = [{axis: point[0], **row} for point, row in zip(points, means)]
    title = f"{'Mean loss' if is_logistic else 'Success rate'}, {kind}, by {axis}"
    return Table(f"sweep_{kind}_{axis[0]}", title, rows, f"{trials} trials; the paper has 500.")


def _large(config: Config, kinds: Any) -> Iterator[Row]:
    cases = [case for case in _PUBLISHED if case[0] in kinds]
    for kind, n, s in progress(cases[: config.by_mode(1, 1, 99)], "large"):
        is_logistic = kind in _LOGISTIC
        p = (_LOGISTIC | _SENSING)[kind](jax.random.key(0), *config.size(n // (5 if is_logistic else 4), n, s))
        row = {
            "problem": kind,
            "n": n,
            "s": s,
            "published": "{:.3g}, {:.2f} s".format(*_PUBLISHED[kind, n, s]),
        }
        for name, method in _methods(is_logistic, n == 5000 or (n, s) == (10000, 100)).items():
            if name in _OURS:
                jax.block_until_ready(method(*p.args, p.s))
            x, seconds = timed(lambda method=method, p=p: method(*p.args, p.s))
            error = data.logistic_loss(p.A @ x, p.b) if is_logistic else np.linalg.norm(x - p.x_true)
            row[name] = f"{error:.3g}, {seconds:.2f} s"
        yield row
        jax.clear_caches()


def _real_rows(name: str, X: Any, y: np.ndarray, training: int, sizes: Any) -> Iterator[Row]:
    is_sparse = scipy.sparse.issparse(X)
    A, labels = (nhtp.sparse_matrix if is_sparse else jnp.asarray)(X[:training]), jnp.asarray(y[:training])
    for s in sizes:
        row = {
            "data": name,
            "s": s,
            "fast path": "yes"
            if nhtp.explain(data.logistic, np.zeros(X.shape[1]), s, args=(A, labels)).restricted
            else "no",
        }
        for method_name, method in _methods(True, not is_sparse).items():
            z = X @ np.asarray(method(A, labels, s))
            test = f" / {data.logistic_loss(z[training:], y[training:]):.2g}" if training < len(y) else ""
            row[method_name] = f"{data.logistic_loss(z[:training], y[:training]):.2g}{test}"
        yield row


def _real(config: Config) -> Iterator[Row]:
    if config.data is None:
        yield skipped("colon, leukemia, duke and arcene", data.NO_DATA)
    else:
        for name in progress(("colon", "leukemia", "duke", "arcene")[: config.by_mode(1, 2, 4)], "real"):
            X, y, training = data.load(config, name, with_test=True)
            yield from _real_rows(
                name, data.standardised(X, training), y, training, (10, 30)[: config.by_mode(1, 1, 2)]
            )
    for files in config.libsvm:
        from sklearn.datasets import load_svmlight_files
        from sklearn.preprocessing import MaxAbsScaler

        parts = load_svmlight_files(files.split(","))
        X = MaxAbsScaler().fit(parts[0]).transform(scipy.sparse.vstack(parts[::2], format="csr"))
        y = (np.concatenate(parts[1::2]) > 0).astype(float)
        yield from _real_rows(files.split(",")[0].rsplit("/")[-1], X, y, parts[0].shape[0], config.size(200, 1000))


def run(config: Config) -> Iterator[Table]:
    for kind in list(_SENSING | _LOGISTIC)[:: config.by_mode(2, 2, 1)]:
        for axis in ("s", "m/n")[: config.by_mode(1, 1, 2)]:
            yield _sweep(config, kind, axis)
        jax.clear_caches()
    note = (
        "One trial; the paper has 50. Published times are from the authors' machine. "
        "Baselines run at the smallest sizes only."
    )
    yield Table("paper_sensing", "Error and time, partial DCT", list(_large(config, _SENSING)), note)
    yield Table(
        "paper_logistic",
        "Logistic loss and time",
        list(_large(config, _LOGISTIC)),
        f"{note} The paper goes on to n = 40000.",
    )
    yield Table("paper_real", "Logistic loss on real data", list(_real(config)), "Training loss / test loss.")
