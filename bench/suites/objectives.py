"""Whether the solver's view of f is f: random objectives against plain JAX."""

from collections.abc import Iterator

from ..audit.objectives import compare
from ..harness import Config, Table, in_parallel, quick_compilation

_SEEDS_PER_JOB = 25  # compiled programs are freed after each job


def _compare(config: Config, seeds: range) -> list[tuple[int, str, list[str], bool, bool]]:
    cases = [(seed, "float32" if seed % 5 == 4 else "float64") for seed in seeds]
    return [(*case, *compare(*case)[1:]) for case in cases]


def run(config: Config) -> Iterator[Table]:
    seeds = range(config.by_mode(2, 100, 2000))
    with quick_compilation():
        jobs = in_parallel(config, _compare, [(seeds[i : i + _SEEDS_PER_JOB],) for i in seeds[::_SEEDS_PER_JOB]])
    found = [case for job in jobs for case in job]
    wrong = [f"seed {seed}, {dtype}: {', '.join(names)}" for seed, dtype, names, *_ in found if names]
    row = {
        "objectives": len(found),
        "with a restricted product": sum(is_restricted for *_, is_restricted, _ in found),
        "quadratic": sum(is_quadratic for *_, is_quadratic in found),
        "disagreements": "; ".join(wrong) or "none",
    }
    yield Table("objectives", "Random objectives", [row], "Value, gradient and Hessian block. One in five is float32.")
