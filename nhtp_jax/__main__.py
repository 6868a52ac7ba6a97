"""`python -m nhtp_jax`: solves one of the paper's problems, and reports on it."""

import argparse
import time
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from . import Options, Result, Status, problems, solve

_PROBLEMS = {
    "gaussian": problems.gaussian,
    "dct": problems.partial_dct,
    "independent": problems.independent_logistic,
    "correlated": problems.correlated_logistic,
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m nhtp_jax", description="Solve one of the NHTP paper's problems.")
    parser.add_argument("--problem", choices=_PROBLEMS, default="gaussian", help="the last two are logistic")
    parser.add_argument("--n", type=int, default=5000, help="unknowns (default: 5000)")
    parser.add_argument("--m", type=int, help="measurements (default: n / 4)")
    parser.add_argument("--s", type=int, help="nonzeros (default: n / 100)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    parser.add_argument("--paper", action="store_true", help="use the paper's algorithm and constants")
    parser.add_argument("--plot", metavar="FILE", help="save the signal and the convergence (needs the plot extra)")
    return parser


def _save_plot(result: Result, truth: jax.Array | None, file: str) -> None:
    from . import plot

    figure, (left, right) = plot._pyplot().subplots(1, 2, figsize=(11, 4), layout="constrained")
    plot.signal(result, truth, ax=left)
    plot.convergence(result, ax=right)
    figure.savefig(file)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    flags = parser.parse_args(arguments)
    m = max(1, flags.n // 4) if flags.m is None else flags.m
    s = max(1, flags.n // 100) if flags.s is None else flags.s
    options = replace(Options.paper() if flags.paper else Options(), history=bool(flags.plot))
    with jax.enable_x64(flags.dtype == "float64"):
        try:
            problem = jax.block_until_ready(_PROBLEMS[flags.problem](jax.random.key(flags.seed), m, flags.n, s))
        except ValueError as error:
            parser.error(str(error))
        x0, times = problem.x0, []
        for _ in range(2):
            start = time.perf_counter()
            result = jax.block_until_ready(solve(problem.f, x0, s, args=problem.args, options=options))
            times.append(time.perf_counter() - start)

    print(f"problem     {flags.problem}, {m} x {flags.n}, s = {s}, {flags.dtype}")
    print(f"device      {next(iter(result.x.devices()))}")
    print(f"status      {Status(int(result.status)).name}")
    print(f"objective   {float(result.fun):.3g}")
    if flags.problem in ("gaussian", "dct"):
        print(f"error       {np.linalg.norm(np.asarray(result.x) - np.asarray(problem.x_true)):.2g}")
    print(f"iterations  {int(result.iterations)}")
    print(f"first call  {times[0]:.2f} s, compilation included")
    print(f"warm call   {1e3 * times[1]:.1f} ms")
    if flags.plot:
        try:
            _save_plot(result, problem.x_true, flags.plot)
        except (ImportError, OSError, ValueError) as error:
            parser.error(f"--plot: {error}")


if __name__ == "__main__":
    main()
