"""The peers on the same problems, each in a process of its own."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np
import scipy.linalg  # noqa: F401  (every solver needs it, so no first call is charged for the import)

import nhtp_jax as nhtp
from nhtp_jax import problems

from .. import data
from ..harness import Config, Row, Table, installed, isolated, progress, skipped, target, timed

_PROBLEMS = {
    "Gaussian": problems.gaussian,
    "partial DCT": problems.partial_dct,
    "correlated": problems.correlated_logistic,
    "independent": problems.independent_logistic,
}
_LOGISTIC = ("correlated", "independent")
_CASES = [
    ("Gaussian", (64, 256, 10)),
    ("partial DCT", (2500, 10000, 100)),
    ("partial DCT", (2500, 10000, 500)),
    ("correlated", (2000, 10000, 100)),
    ("independent", (2000, 10000, 100)),
]
_MODULES = {
    "nhtp_jax": "nhtp_jax",
    "scikit-learn OMP": "sklearn",
    "abess": "abess",
    "skscope": "skscope",
    "PyLops OMP": "pylops",
}
_COMPILING = ("nhtp_jax", "skscope")  # their first call never stands for a warm one
_SLOW = 10  # seconds of a first call, beyond which it stands for a warm one too


def _skscope(p: problems.Problem) -> Callable[[], Any]:
    """It wraps the objective anew in each solve, and would compile it again. Here all calls share its wrappers."""
    from skscope import ScopeSolver
    from skscope.base_solver import BaseSolver

    objective, n = lambda x, args: p.f(x, *args), len(p.x0)
    wrappers = BaseSolver._set_objective(objective, gradient=None, jit=True)

    def call() -> Any:
        with patch.object(BaseSolver, "_set_objective", return_value=wrappers):
            return ScopeSolver(n, p.s).solve(objective, data=p.args, jit=True)

    return call


def _solver(name: str, p: problems.Problem, is_logistic: bool) -> Callable[[], Any]:
    (A, b), x0 = map(np.array, p.args), p.x0
    if name == "nhtp_jax":
        return lambda: nhtp.solve(lambda x: p.f(x, *p.args), x0, p.s).x
    if name == "scikit-learn OMP":
        from sklearn.linear_model import orthogonal_mp

        A = np.asfortranarray(A)
        return lambda: orthogonal_mp(A, b, n_nonzero_coefs=p.s)
    if name == "abess":
        import abess

        model = abess.LogisticRegression if is_logistic else abess.LinearRegression
        # It stops at an absolute gain in the loss, and misses much of a signal whose measurements are small.
        units = 1 if is_logistic else 1e6
        return lambda: model(support_size=[p.s], fit_intercept=False, thread=0).fit(A, units * b).coef_ / units
    if name == "skscope":
        return _skscope(p)
    import pylops
    from pylops.optimization.sparsity import omp

    return lambda: omp(pylops.MatrixMult(A), b, niter_outer=p.s, sigma=1e-12)[0]


class Measured(NamedTuple):
    error: float  # the distance from the true signal, or the logistic loss
    seconds: float
    first_seconds: float
    objective: float


def measure(config: Config, name: str, problem: str, shape: tuple[int, ...], seed: int) -> Measured:
    p, is_logistic = _PROBLEMS[problem](jax.random.key(seed), *shape), problem in _LOGISTIC
    call = _solver(name, p, is_logistic)
    x, first = timed(call)
    once = first > _SLOW and name not in _COMPILING
    seconds = first if once else np.median([timed(call)[1] for _ in range(1 if first > 3 else 3)])
    x, (A, b) = np.asarray(x, float), map(np.asarray, p.args)
    if is_logistic:
        loss = data.logistic_loss(A @ x, b)
        return Measured(loss, float(seconds), first, loss + float(1e-6 / len(b) * x @ x))
    distance = float(np.linalg.norm(x - np.asarray(p.x_true)))
    return Measured(distance, float(seconds), first, float(np.sum((A @ x - b) ** 2) / 2))


def _median(runs: list[Measured]) -> Measured:
    return Measured(*np.median(runs, axis=0))


def _verdict(case: str, found: dict[str, list[Measured]], is_logistic: bool) -> Row:
    """`found` has one run of each solver for each seed."""
    our_runs = found.pop("nhtp_jax")
    if not found:
        return skipped(case, "no peer is installed")
    fastest = np.min([[run.seconds for run in runs] for runs in found.values()], axis=0)
    ratio = np.median(fastest / [run.seconds for run in our_runs])
    quality = "objective" if is_logistic else "error"
    ours, least = getattr(_median(our_runs), quality), min(getattr(_median(runs), quality) for runs in found.values())
    measured = f"{ratio:.1f} times faster than the fastest; {quality} {ours:.2g} against the lowest, {least:.2g}"
    met = ratio > 1 and ours <= least
    return target(case, "faster than every peer, and no worse", measured, met)


def run(config: Config) -> Iterator[Table]:
    rows, verdicts, seeds = [], [], range(config.by_mode(1, 1, 3))
    for problem, shape in progress(_CASES[: config.by_mode(1, 1, len(_CASES))], "peers"):
        case, found = "{}, {} x {}, s = {}".format(problem, *shape), {}
        for name, module in _MODULES.items():
            if "OMP" in name and problem in _LOGISTIC:
                continue
            cells: Row = {"error or loss": "skipped: not installed"}
            if installed(module):
                found[name] = [isolated(config, measure, name, problem, shape, seed) for seed in seeds]
                m = _median(found[name])
                cells = {"error or loss": f"{m.error:.2g}", "objective": f"{m.objective:.2g}"}
                cells |= {"warm s": f"{m.seconds:.3g}", "first s": f"{m.first_seconds:.3g}"}
            rows.append({"problem": case, "solver": name, **cells})
        if shape[1] == 10000:
            verdicts.append(_verdict(case, found, problem in _LOGISTIC))
    note = (
        f"{f'Medians over {len(seeds)} seeds' if len(seeds) > 1 else 'Seed 0'}. "
        "The error is the distance from the true signal. "
        f"A call of over {_SLOW} s is timed once, if its solver compiles nothing."
    )
    yield Table("peers", "Peers", rows, note)
    if verdicts:
        yield Table("peer_targets", "Against every peer, warm", verdicts)
