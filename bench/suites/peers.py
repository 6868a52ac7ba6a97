"""The peers on the same problems, each in a process of its own."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nhtp_jax as nhtp
from nhtp_jax import problems

from .. import data
from ..harness import Config, Table, installed, isolated, progress, timed

_PROBLEMS = {
    "Gaussian": problems.gaussian,
    "partial DCT": problems.partial_dct,
    "correlated": problems.correlated_logistic,
    "independent": problems.independent_logistic,
}
_MODULES = {
    "nhtp_jax": "nhtp_jax",
    "scikit-learn OMP": "sklearn",
    "abess": "abess",
    "skscope": "skscope",
    "PyLops OMP": "pylops",
}
_SLOW = 10  # seconds of a first call, beyond which it stands for a warm one too


def _solver(name: str, p: problems.Problem, is_logistic: bool) -> Callable[[], Any]:
    (A, b), n, x0 = map(np.array, p.args), len(p.x0), p.x0
    if name == "nhtp_jax":
        return lambda: nhtp.solve(lambda x: p.f(x, *p.args), x0, p.s).x
    if name == "scikit-learn OMP":
        from sklearn.linear_model import orthogonal_mp

        A = np.asfortranarray(A)
        return lambda: orthogonal_mp(A, b, n_nonzero_coefs=p.s)
    if name == "abess":
        import abess

        model = abess.LogisticRegression if is_logistic else abess.LinearRegression
        return lambda: model(support_size=[p.s], fit_intercept=False, thread=0).fit(A, b).coef_
    if name == "skscope":
        from skscope import ScopeSolver

        return lambda: ScopeSolver(n, p.s).solve(
            lambda x, args: p.f(x, *args), data=(jnp.asarray(A), jnp.asarray(b)), jit=True
        )
    import pylops
    from pylops.optimization.sparsity import omp

    return lambda: omp(pylops.MatrixMult(A), b, niter_outer=p.s, sigma=1e-12)[0]


def measure(config: Config, name: str, problem: str, shape: tuple[int, ...], seed: int) -> tuple[float, float, float]:
    """The error or the logistic loss, the warm time and the first time."""
    p, is_logistic = (
        _PROBLEMS[problem](jax.random.key(seed), *shape),
        problem in ("correlated", "independent"),
    )
    call = _solver(name, p, is_logistic)
    x, first = timed(call)
    seconds = first if first > _SLOW else np.median([timed(call)[1] for _ in range(1 if first > 3 else 3)])
    x = np.asarray(x)
    return (
        data.logistic_loss(np.asarray(p.A) @ x, p.b)
        if is_logistic
        else float(np.linalg.norm(x - np.asarray(p.x_true))),
        float(seconds),
        first,
    )


def run(config: Config) -> Iterator[Table]:
    cases = [
        ("Gaussian", (64, 256, 10)),
        ("partial DCT", (2500, 10000, 100)),
        ("partial DCT", (2500, 10000, 500)),
    ]
    cases += [("correlated", (2000, 10000, 100)), ("independent", (2000, 10000, 100))]
    rows = []
    for (problem, shape), name in progress(
        [(case, name) for case in cases[: config.by_mode(1, 1, 5)] for name in _MODULES], "peers"
    ):
        if "OMP" in name and problem in ("correlated", "independent"):
            continue
        row = {"problem": "{}, {} x {}, s = {}".format(problem, *shape), "solver": name}
        if installed(_MODULES[name]):
            rows.append(
                row
                | dict(
                    zip(
                        ("error or loss", "warm s", "first s"),
                        isolated(config, measure, name, problem, shape, 0),
                    )
                )
            )
        else:
            rows.append(row | {"error or loss": "skipped: not installed"})
    note = f"Seed 0. The error is the distance from the true signal. A call of over {_SLOW} s is timed once."
    yield Table("peers", "Peers", rows, note)
