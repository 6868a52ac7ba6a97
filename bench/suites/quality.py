"""The supports that the search finds."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import nhtp_jax as nhtp
from nhtp_jax import Options, problems

from .. import data
from ..harness import (
    Config,
    Row,
    Table,
    installed,
    isolated,
    pass_time,
    progress,
    relative_error,
    skipped,
    target,
    timed,
    warm,
)
from .peers import measure


def _recovery(config: Config, s: int, options: Options) -> tuple[float, float]:
    """The share recovered, and the mean time."""
    runs = []
    for seed in progress(range(config.by_mode(3, 100, 500)), f"s = {s}"):
        p = problems.gaussian(jax.random.key(seed), 64, 256, s)
        result, seconds = timed(lambda p=p: nhtp.solve(p.f, p.x0, s, args=p.args, options=options))
        runs.append((relative_error(result.x, p.x_true) < 0.01, seconds))
    return np.mean(runs, axis=0)[0], np.mean(runs[1:], axis=0)[1]


def _recoveries(config: Config) -> Iterator[Row]:
    cases = [
        ("default", Options(), {22: 0.98, 26: 0.88, 30: 0.65}),
        ("effort 10", Options(effort=10), {22: 0.99, 26: 0.92, 30: 0.73}),
    ]
    cases += [("effort 0", Options(effort=0), {22: 0.0}), ("paper mode", Options.paper(), {22: 0.85})]
    for name, options, goals in cases[:: config.by_mode(3, 3, 1)]:
        for s, goal in list(goals.items())[: config.by_mode(1, 1, 3)]:
            rate, seconds = _recovery(config, s, options)
            row = target(
                f"Recovery, 64 x 256, s = {s}, {name}",
                f"{goal}",
                f"{rate:.3f}, {1e3 * seconds:.0f} ms each",
                rate >= goal,
            )
            yield row if goal else {**row, "target": "", "met": ""}


def _step_signals(config: Config) -> Row:
    (n, s), runs = config.size(600, 50), []
    for seed in range(config.by_mode(2, 10, 10)):
        rng, jumps = np.random.default_rng(seed), np.zeros(n)
        jumps[rng.choice(n, s, replace=False)] = rng.uniform(2, 10, s) * rng.choice([-1, 1], s)
        y = np.cumsum(jumps) + 0.5 * rng.standard_normal(n)
        sums, powers, ends = np.r_[0, np.cumsum(y)], np.r_[0, np.cumsum(y**2)], np.arange(n + 1)
        lengths = ends - ends[:, None]
        segments = np.where(
            lengths > 0, powers - powers[:, None] - (sums - sums[:, None]) ** 2 / lengths.clip(1), np.inf
        )
        best = powers
        for _ in range(s):
            best = np.minimum(best, (best[:, None] + segments).min(axis=0))
        result, seconds = timed(lambda y=y: nhtp.solve(lambda x: jnp.sum((jnp.cumsum(x) - y) ** 2), jnp.zeros(n), s))
        runs.append((result.fun <= best[-1] * (1 + 1e-6), seconds))
    found = sum(bool(run[0]) for run in runs)
    return target(
        "Step signal, 600 points, 50 jumps",
        "the optimum in 9 of 10",
        f"{found} of {len(runs)}, {np.median(runs, axis=0)[1]:.2f} s each",
        found >= 0.9 * len(runs),
    )


def _phase_retrieval(config: Config) -> Row:
    runs = []
    for seed in range(config.by_mode(2, 30, 100)):
        A, (truth,), (b,) = data.signals(seed, 1, 200, 400, 5)
        result, seconds = timed(
            lambda A=A, y=b**2: nhtp.solve(lambda x: jnp.sum(((A @ x) ** 2 - y) ** 2), jnp.zeros(400), 5)
        )
        runs.append((min(relative_error(result.x, truth), relative_error(result.x, -truth)) < 0.01, seconds))
    rate, seconds = np.mean(runs, axis=0)[0], np.mean(runs[1:], axis=0)[1]
    return target("Phase retrieval, 200 x 400, s = 5", "0.90", f"{rate:.2f}, {1e3 * seconds:.0f} ms each", rate >= 0.9)


def _large(config: Config) -> Iterator[Row]:
    seeds, correlated, independent, noisy = range(config.by_mode(1, 1, 5)), [], [], []
    for seed in progress(seeds, "large"):
        for draw, runs in (
            (problems.correlated_logistic, correlated),
            (problems.independent_logistic, independent),
        ):
            p = draw(jax.random.key(seed), *config.size(2000, 10000, 100))
            unit = pass_time(p.A)
            result, seconds = warm(lambda p=p: nhtp.solve(p.f, p.x0, p.s, args=p.args), 1)
            runs.append((data.logistic_loss(p.A @ result.x, p.b), seconds, seconds / unit))
        p = problems.gaussian(jax.random.key(seed), *config.size(2500, 10000, 100))
        b, unit = data.with_noise(p.b, 0.05, seed), pass_time(p.A)
        result, seconds = warm(lambda p=p, b=b: nhtp.solve(p.f, p.x0, p.s, args=(p.A, b)), 1)
        noisy.append((2 * result.fun / np.linalg.lstsq(np.asarray(p.A)[:, p.x_true != 0], b)[1][0], seconds / unit))
    loss, passes = np.max(correlated, axis=0)[0], np.median(correlated, axis=0)[2]
    yield target(
        "Correlated logistic, 2000 x 10000, s = 100",
        "loss under 1e-3, 200 passes",
        f"at most {loss:.0e}, {passes:.0f} passes",
        loss < 1e-3 and passes <= 200,
    )
    ratio, passes = np.max(noisy, axis=0)[0], np.median(noisy, axis=0)[1]
    yield target(
        "Noisy least squares, 2500 x 10000, s = 100",
        "the true support's fit, 60 passes",
        f"at most {ratio:.3f} of it, {passes:.0f} passes",
        ratio <= 1 + 1e-6 and passes <= 60,
    )
    case = "Independent logistic, 2000 x 10000, s = 100"
    if not installed("abess"):
        yield skipped(case, "abess is not installed")
        return
    peer = np.array(
        [isolated(config, measure, "abess", "independent", config.size(2000, 10000, 100), seed)[:2] for seed in seeds]
    )
    ours, theirs, wins = (
        np.median(independent, axis=0),
        np.median(peer, axis=0),
        int((np.array(independent)[:, 0] < peer[:, 0]).sum()),
    )
    measured = (
        f"{ours[0]:.3f} in {ours[1]:.1f} s; abess {theirs[0]:.3f} in {theirs[1]:.1f} s; "
        f"lower on {wins} of {len(peer)} seeds"
    )
    yield target(case, "below abess, in less time", measured, (ours[:2] < theirs).all())


def _references(config: Config) -> Iterator[Row]:
    for row in progress(data.references(config)[:: config.by_mode(48, 30, 1)], "references"):
        A, y = data.reference_problem(config, row["data"])
        f = data.logistic if row["loss"] == "logistic" else lambda x, A, y: 2 * data.squares(x, A, y)
        solve = lambda effort, f=f, A=A, y=y, s=row["s"]: nhtp.solve(
            f, jnp.zeros(A.shape[1]), s, args=(A, y), options=Options(effort=effort)
        )
        result, seconds = warm(lambda solve=solve: solve(1), 1)
        longer = float(solve(10).fun) if row["data"] in ("eyedata", "riboflavin") else None
        known = {"best known": row["best_known"], "abess": row["abess"], "OMP": row.get("omp")}
        yield {
            "data": row["data"],
            "s": row["s"],
            "default": float(result.fun),
            "seconds": seconds,
            "effort 10": longer,
            **known,
        }
        jax.clear_caches()


def _real(exact: list[Row], others: list[Row]) -> Iterator[Row]:
    for case, wanted, rows, passes, allowed in [
        (
            "hitters and diabetes64",
            "the optimum on all 28",
            exact,
            lambda r: r["default"] <= r["best known"] * (1 + 1e-8),
            0,
        ),
        (
            "The other reference rows",
            "never above abess or OMP",
            others,
            lambda r: r["default"] <= min(r["abess"], r["OMP"] or np.inf) * (1 + 1e-8),
            0,
        ),
        (
            "Their regressions, effort 10",
            "within 5% of the best known on 7 of 8",
            [r for r in others if r["effort 10"]],
            lambda r: r["effort 10"] <= 1.05 * r["best known"],
            1,
        ),
    ]:
        count = sum(map(passes, rows))
        yield target(case, wanted, f"{count} of {len(rows)}", count >= len(rows) - allowed)
    slowest = max(row["seconds"] for row in exact + others if row["data"] != "basehock")
    yield target("The slowest of them, basehock aside", "2 s", f"{slowest:.2f} s", slowest < 2)


def run(config: Config) -> Iterator[Table]:
    rows = [*_recoveries(config), _step_signals(config), _phase_retrieval(config), *_large(config)]
    if config.data is None:
        yield Table("quality", "Supports", [*rows, skipped("Real data", data.NO_DATA)])
        return
    found = list(_references(config))
    exact = [row for row in found if row["data"] in ("hitters", "diabetes64")]
    others = [row for row in found if row not in exact]
    yield Table("quality", "Supports", [*rows, *_real(exact, others)])
    note = (
        "Residual sums of squares, or the logistic objective. "
        "The last three columns are supplied with the data, not measured here."
    )
    yield Table("references", "Real data", others, note)
