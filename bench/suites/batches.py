"""Many problems at once: image patches, exact signals, and a path on tall data."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import nhtp_jax as nhtp

from .. import coders, data
from .. import patches as photograph
from ..coders import OMP, SPAMS, Coded, Job
from ..harness import Config, Row, Table, added_memory, isolated, over_seeds, relative_error, steady, timed, warm

_BOTH = ("float64", "float32")
Judge = Callable[[int, Coded, Coded], Row]  # the figures of one seed's answer, given OMP's


def _compare(
    config: Config, jobs: list[Job], efforts: tuple[float, ...], dtypes: tuple[str, ...], judge: Judge
) -> Iterator[Row]:
    """A row for each solver and dtype. There is a job for each seed, and float32 takes only the first."""
    typed = {
        dtype: [job._replace(dtype=dtype) for job in jobs[: 1 if dtype == "float32" else None]] for dtype in dtypes
    }
    runs = {(f"nhtp_jax, effort {e:g}", dtype): coders.ours(typed[dtype], e) for dtype in dtypes for e in efforts}
    omp = runs[OMP, "float64"] = coders.peer(config, OMP, jobs)  # Python's overhead sets its time in either dtype
    spams = coders.peer(config, SPAMS, [job for dtype in dtypes for job in typed[dtype]])
    runs |= {(SPAMS, dtype): [spams.pop(0) for _ in typed[dtype]] for dtype in dtypes if spams}
    for (solver, dtype), found in runs.items():
        times = [
            {"µs each": 1e6 * run.seconds / len(run.X), "times faster than OMP": other.seconds / run.seconds}
            for run, other in zip(found, omp)
        ]
        figures = [judge(seed, *pair) | times[seed] for seed, pair in enumerate(zip(found, omp))]
        yield {"solver": solver, "dtype": dtype} | over_seeds(figures)


def _psnr(clean: np.ndarray, estimate: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((estimate - clean) ** 2)))


def patches(
    config: Config,
    dictionary: str = "cosine",
    *,
    count: int = 4000,
    s: int = 8,
    seeds: int = 3,
    efforts: tuple[float, ...] = (0, 1),
    dtypes: tuple[str, ...] = _BOTH,
) -> Table:
    A, drawn = photograph.DICTIONARIES[dictionary](), [photograph.draw(seed, count) for seed in range(seeds)]

    def judge(seed: int, found: Coded, omp: Coded) -> Row:
        residual, reference = (np.sum((run.X @ A.T - drawn[seed][1]) ** 2) for run in (found, omp))
        return {"residual over OMP's": residual / reference, "largest coefficient": np.abs(found.X).max()}

    rows = _compare(config, [Job(A, noisy, s) for _, noisy in drawn], efforts, dtypes, judge)
    return Table("patches", f"Patches, s = {s}", [{"dictionary": dictionary} | row for row in rows])


def denoising(
    config: Config,
    dictionary: str = "cosine",
    *,
    count: int = 4000,
    most: int = 32,
    seeds: int = 3,
    efforts: tuple[float, ...] = (0, 1),
    dtypes: tuple[str, ...] = _BOTH,
) -> Table:
    A, drawn = photograph.DICTIONARIES[dictionary](), [photograph.draw(seed, count) for seed in range(seeds)]

    def judge(seed: int, found: Coded, omp: Coded) -> Row:
        atoms, psnr = np.count_nonzero(found.X) / count, _psnr(drawn[seed][0], found.X @ A.T)
        return {"mean atoms": atoms, "PSNR, dB": psnr, "largest coefficient": np.abs(found.X).max()}

    rows = _compare(config, [Job(A, noisy, most, photograph.NOISE_LEVEL) for _, noisy in drawn], efforts, dtypes, judge)
    return Table("denoising", "Patches, to the noise level", [{"dictionary": dictionary} | row for row in rows])


def signals(
    config: Config,
    s: int = 12,
    *,
    count: int = 1000,
    seeds: int = 3,
    efforts: tuple[float, ...] = (1,),
    dtypes: tuple[str, ...] = _BOTH,
) -> Table:
    drawn = [[np.asarray(part) for part in data.signals(seed, count, 64, 256, s)] for seed in range(seeds)]
    judge = lambda seed, found, omp: {"recovered, %": 100 * np.mean(relative_error(found.X, drawn[seed][1]) < 0.01)}
    rows = _compare(config, [Job(A, B, s) for A, _, B in drawn], efforts, dtypes, judge)
    return Table("signals", "Exact signals, 64 x 256", [{"s": s} | row for row in rows])


def _million(config: Config, count: int) -> Row:
    job = Job(photograph.cosine(), photograph.draw(0, count)[1], 8, dtype="float32")
    with jax.enable_x64(False):
        few, many = coders.batch_call(job._replace(B=job.B[: count // 10]), 0), coders.batch_call(job, 0)
        tenth = warm(few, 1)[1]
        (result, seconds), memory = added_memory(lambda: timed(many))
    beyond = memory - sum(leaf.nbytes for leaf in jax.tree.leaves(result))
    return {
        "patches": count,
        "seconds": seconds,
        "over a tenth's time": seconds / tenth,
        "GB beyond inputs and results": max(beyond, 0) / 1e9,
    }


def million(config: Config, *, count: int = 10**6) -> Table:
    """The large batch runs once, after a tenth of it has compiled the programs."""
    return Table("million", "Many patches, effort 0, float32", [isolated(config, _million, count)])


def _gram_time(config: Config, m: int, n: int) -> float:
    A = np.random.default_rng(0).standard_normal((m, n)).astype(config.dtype)
    return steady(lambda: A.T @ A)[1]


def tall_path(config: Config, *, m: int = 200_000, n: int = 50, seeds: int = 3) -> Table:
    rows, gram = [], isolated(config, _gram_time, m, n)
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((m, n)) + 0.5 * rng.standard_normal((m, 1))
        b = A @ (rng.standard_normal(n) * (np.arange(n) % 5 == 0)) + rng.standard_normal(m)
        call = partial(nhtp.path, data.squares, jnp.zeros(n), range(1, n + 1), args=(jnp.asarray(A), jnp.asarray(b)))
        result, seconds = steady(call) if seed else warm(call, 1)
        least = np.sum((A @ np.linalg.solve(A.T @ A, b @ A) - b) ** 2) / 2
        figures = {"seconds": seconds, "NumPy's `A.T @ A`, seconds": gram}
        rows.append(figures | {"last objective over the full fit's": float(result.fun[-1] / least)})
    return Table("tall_path", "A path on tall data", [{"problem": f"{m} x {n}, {n} sizes"} | over_seeds(rows)])


def _unshared(case: str, call: Callable[[], nhtp.Result], figure: Callable[[nhtp.Result], Row]) -> Table:
    result, seconds = warm(call, 1)
    row = {"batch": case, "µs each": 1e6 * seconds / len(result.fun)} | figure(result)
    return Table("unshared", "Batches that share no Hessian", [row])


def own_matrices(config: Config, *, count: int = 300, s: int = 12) -> Table:
    A, X, B = (np.stack(part) for part in zip(*(data.signals(seed, 1, 64, 256, s) for seed in range(count))))
    f, batch = lambda x, item: data.squares(x, *item), (jnp.asarray(A), jnp.asarray(B[:, 0]))
    return _unshared(
        f"{count} signals with a matrix each, 64 x 256, s = {s}",
        partial(nhtp.solve_batch, f, jnp.zeros(256), s, batch),
        lambda result: {"recovered, %": 100 * np.mean(relative_error(result.x, X[:, 0]) < 0.01)},
    )


def logistic(config: Config, *, count: int = 50, s: int = 5) -> Table:
    A, _, Z = data.signals(0, count, 200, 256, s)
    A, Y = 200**0.5 * A, jnp.asarray(200**0.5 * Z + np.random.default_rng(1).logistic(size=Z.shape) > 0, float)
    return _unshared(
        f"{count} logistic regressions, 200 x 256, s = {s}",
        partial(nhtp.solve_batch, lambda x, y, A: data.logistic(x, A, y), jnp.zeros(256), s, Y, args=(A,)),
        lambda result: {"mean objective": float(result.fun.mean())},
    )
