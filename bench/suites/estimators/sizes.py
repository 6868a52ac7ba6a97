"""Whether the size that the estimators choose is the true one."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp
from sklearn.linear_model import LassoCV
from sklearn.preprocessing import PolynomialFeatures

from nhtp_jax.estimators import SparseRegressor

from ...harness import Config, Row, Table, added_memory, in_parallel, isolated, timed
from .models import figure, figures


def _trajectory(field: Callable, start: np.ndarray, *, points: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The monomials of the states, 0.02 apart in time, and the derivatives there."""
    times = 5 + 0.02 * np.arange(points)
    states = solve_ivp(lambda _, state: field(state), (0, times[-1]), start, t_eval=times, rtol=1e-6).y
    return PolynomialFeatures(degree, include_bias=False).fit_transform(states.T), field(states).T


def lorenz(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    field = lambda s: np.array([10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]])
    return _trajectory(field, rng.normal([0, 0, 25], 5), points=500, degree=3)


def lorenz_96(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    field = lambda s: (np.roll(s, -1, 0) - np.roll(s, 2, 0)) * np.roll(s, 1, 0) - s + 8
    return _trajectory(field, rng.normal(2, 3, 10), points=1000, degree=2)


_SYSTEMS = {"Lorenz": lorenz, "Lorenz-96": lorenz_96}


def _equations(config: Config, system: str, samples: int) -> Row:
    found = []
    for rng in map(np.random.default_rng, range(samples)):
        monomials, derivatives = _SYSTEMS[system](rng)
        for derivative in derivatives.T:
            truth = np.abs(np.linalg.lstsq(np.c_[monomials, np.ones(len(monomials))], derivative)[0][:-1]) > 1e-3
            noisy = derivative + rng.normal(0, 0.01 * derivative.std(), len(derivative))
            found.append(np.array_equal(SparseRegressor().fit(monomials, noisy).support_, truth))
    case = "{}, {} x {}, 1% noise".format(system, *monomials.shape)
    return figure(case, f"equations with exactly the true terms, of {len(found)}", int(np.sum(found)))


def equations(config: Config, *, lorenz: int = 40, lorenz_96: int = 12) -> Table:
    """The arguments are the numbers of trajectories."""
    return figures(in_parallel(config, _equations, [job for job in zip(_SYSTEMS, (lorenz, lorenz_96)) if job[1]]))


def pure_noise(config: Config, *, samples: int = 100) -> Table:
    draws = (np.random.default_rng(seed).standard_normal((120, 601)) for seed in range(samples))
    sizes = [SparseRegressor().fit(draw[:, 1:], draw[:, 0]).support_.sum() for draw in draws]
    return figures([figure("120 x 600, pure noise", f"mean features, {samples} samples", float(np.mean(sizes)))])


def _genotypes(config: Config, is_ours: bool, shape: tuple[int, int]) -> tuple[float, float, float, int]:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    X = rng.binomial(2, rng.uniform(0.05, 0.5, shape[1]), shape).astype(np.int8)
    y = X[:, :15] @ rng.choice([-0.4, 0.4], 15) + rng.standard_normal(shape[0])
    model = SparseRegressor("ebic") if is_ours else LassoCV()
    (_, seconds), memory = added_memory(lambda: timed(lambda: model.fit(X, y)))
    again = added_memory(lambda: model.fit(X, y))[1] if is_ours else memory
    return seconds, memory / (4 * X.size), again / (4 * X.size), np.count_nonzero(model.coef_)


def genotypes(config: Config, *, shape: tuple[int, int] = (2000, 20000)) -> Table:
    own, theirs = (isolated(config, _genotypes, is_ours, shape) for is_ours in (True, False))
    case = '{} x {} genotypes, "ebic"'.format(*shape)
    memory = "float32 copies of `X` in memory"
    measures = "seconds of a first fit", f"{memory}, compiler included", f"{memory}, warm", "features, 15 being true"
    return figures([figure(case, what, a, "L1", b) for what, a, b in zip(measures, own, theirs)])
