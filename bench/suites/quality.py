"""The supports that the method finds."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import nhtp_jax as nhtp
from nhtp_jax import Options, problems

from .. import baselines, data
from ..hard import FAMILIES
from ..harness import Config, Row, Table, in_parallel, relative_error, timed

_EXACT = ("hitters", "diabetes64")  # their best known values are optima
_SETTINGS = ((22, 0), (22, 1), (26, 1), (30, 1))


def _recoveries(config: Config, settings: tuple[tuple[int, float], ...], seeds: range) -> np.ndarray:
    """For each setting and seed: whether we recover the signal, whether OMP does, and our time."""

    def trial(s: int, effort: float, seed: int) -> tuple[bool, bool, float]:
        p, x0 = jax.block_until_ready(problems.gaussian(jax.random.key(seed), 64, 256, s)), jnp.zeros(256)
        x, seconds = timed(lambda: nhtp.solve(p.f, x0, s, args=p.args, options=Options(effort=effort)).x)
        greedy = baselines.omp(np.asarray(p.A), np.asarray(p.b), s)
        return relative_error(x, p.x_true) < 0.01, relative_error(greedy, p.x_true) < 0.01, seconds

    return np.array([[trial(*setting, seed) for seed in seeds] for setting in settings])


def recovery(config: Config, *, settings: tuple[tuple[int, float], ...] = _SETTINGS, trials: int = 500) -> Table:
    """Each setting is `s` and an effort. The time is a median, since a few calls compile."""
    halves = in_parallel(config, _recoveries, [(settings, range(start, trials, 2)) for start in (0, 1)])
    rows = [
        {"s": s, "effort": effort, "recovered, %": 100 * ours.mean(), "by OMP, %": 100 * omp.mean()}
        | {"median ms": 1e3 * np.median(seconds), "90th percentile, ms": 1e3 * np.quantile(seconds, 0.9)}
        for (s, effort), (ours, omp, seconds) in zip(settings, np.concatenate(halves, axis=1).swapaxes(1, 2))
    ]
    return Table("recovery", "Recovery, 64 x 256", rows)


def _family(config: Config, name: str, trials: int | None) -> Row:
    family = FAMILIES[name]
    passed, ratios = zip(*map(family.trial, range(trials or family.trials)))
    row = {"problem": family.problem, "success is": family.success, "trials": len(passed), "successes": sum(passed)}
    return row | {"worst ratio": None if None in ratios else max(ratios)}


def hard(config: Config, *, names: tuple[str, ...] = tuple(FAMILIES), trials: int | None = None) -> Table:
    return Table("hard", "Hard supports", in_parallel(config, _family, [(name, trials) for name in names]))


def _data_set(config: Config, name: str, effort: float) -> list[Row]:
    args, rows = data.reference_problem(config, name), []
    f = data.logistic if name in data.CLASSIFICATIONS else lambda x, A, y: 2 * data.squares(x, A, y)
    for known in (row for row in data.references(config) if row["data"] == name):
        result = nhtp.solve(f, jnp.zeros(args[0].shape[1]), known["s"], args=args, options=Options(effort=effort))
        others = {"best known": known["best_known"], "abess": known["abess"], "OMP": known.get("omp")}
        rows.append({"data": name, "s": known["s"], "nhtp_jax": float(result.fun)} | others)
    return rows


def _tally(sets: str, rows: list[Row]) -> Row:
    reached = lambda solver: sum(row[solver] <= row["best known"] * (1 + 1e-8) for row in rows if row[solver])
    above = sum(row["nhtp_jax"] > min(row["abess"], row["OMP"] or np.inf) * (1 + 1e-8) for row in rows)
    counts = {f"{solver} reaches it": reached(solver) for solver in ("nhtp_jax", "abess", "OMP")}
    return {"the best value is": sets, "problems": len(rows)} | counts | {"nhtp_jax above a peer": above}


def references(
    config: Config, *, names: tuple[str, ...] = data.REGRESSIONS + data.CLASSIFICATIONS, effort: float = 1
) -> Iterator[Table]:
    if config.data is None:
        yield Table("references", "Real data", [], data.NO_DATA)
        return
    rows = [row for rows in in_parallel(config, _data_set, [(name, effort) for name in names]) for row in rows]
    exact, others = ([row for row in rows if (row["data"] in _EXACT) == is_exact] for is_exact in (True, False))
    tallies = [_tally("the optimum (hitters, diabetes64)", exact), _tally("the best known (the rest)", others)]
    yield Table("reference_counts", "Real data, in all", tallies)
    yield Table("references", "Real data", others)
