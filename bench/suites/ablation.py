"""What each heuristic buys: the objective without it, over the objective with it."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import nhtp_jax as nhtp
from nhtp_jax._methods import descend, gram
from nhtp_jax._methods.newton.search import plan, stage, swaps, walk
from nhtp_jax._objective.curvature import CurvaturePlan
from nhtp_jax._runtime.solver import solver_for

from ..families import FAMILIES
from ..harness import Config, Table, in_parallel, quick_compilation


def _with_fields(kind: type, **fields: Any) -> Any:
    """Overrides these fields of each plan of this kind."""
    build = kind.__init__  # type: ignore[misc]

    def overridden(self: Any, *args: Any, **keywords: Any) -> None:
        build(self, *args, **keywords)
        vars(self).update(fields)

    return patch.object(kind, "__init__", overridden)


class Heuristic(NamedTuple):
    without: Callable[[], Any]  # a context in which it is off
    effort: float
    families: tuple[str, ...]  # the first is where it matters most


HEURISTICS = {
    "gradual growth": Heuristic(
        lambda: _with_fields(descend.DescentPlan, growth_steps=1, selects_forwards=False),
        0,
        ("noisy", "coherent", "bounded", "classes"),
    ),
    "slower growth": Heuristic(lambda: patch.object(descend, "COHERENT", 0), 0, ("large",)),
    "halving eta": Heuristic(lambda: patch.object(descend, "MOST_HALVINGS", 0), 0, ("large", "noisy", "classes")),
    "restraint": Heuristic(lambda: patch.object(gram, "RESTRAINT", 0), 0, ("noisy", "coherent")),
    "momentum": Heuristic(lambda: patch.object(stage, "MOMENTUM", 0), 1, ("noisy", "coherent", "classes")),
    "swaps": Heuristic(
        lambda: _with_fields(plan.SwapPlan, affordable=False), 1, ("bounded", "coherent", "noisy", "grouped", "classes")
    ),
    "tabu": Heuristic(lambda: patch.object(walk, "_tenure", lambda *_: 0), 1, ("noisy", "coherent", "classes")),
    "restarts": Heuristic(lambda: patch.object(stage, "PATIENCE", 10**9), 1, ("classes", "coherent", "noisy")),
    "stand-ins": Heuristic(lambda: patch.object(swaps, "STAND_INS", 0), 1, ("grouped",)),
    "broadening": Heuristic(lambda: _with_fields(CurvaturePlan, broadens=False), 0, ("creased", "classes")),
}


def objectives(heuristic: str | None, families: tuple[str, ...], effort: float, seeds: int) -> dict[str, np.ndarray]:
    """For each family, the values reached without this heuristic."""
    found, options = {}, nhtp.Options(effort=effort)
    solver_for.cache_clear()
    with nullcontext() if heuristic is None else HEURISTICS[heuristic].without():
        for family in families:
            problems = (FAMILIES[family](np.random.default_rng(seed)) for seed in range(seeds))
            solve = lambda p: nhtp.solve(p.f, p.x0, p.s, args=p.args, options=options, **(p.keywords or {}))
            found[family] = np.array([solve(problem).fun for problem in problems])
    solver_for.cache_clear()
    return found


def ratio(without: np.ndarray, baseline: np.ndarray) -> float:
    return float(np.exp(np.mean(np.log(without / baseline))))


def _job(config: Config, *job: Any) -> dict[str, np.ndarray]:
    return objectives(*job)


def run(config: Config, *, seeds: int = 16, names: tuple[str, ...] = tuple(HEURISTICS)) -> Table:
    chosen = {name: HEURISTICS[name] for name in names}
    needed = {
        e: tuple(f for f in FAMILIES if any(h.effort == e and f in h.families for h in chosen.values())) for e in (0, 1)
    }
    jobs = [(None, needed[e], e, seeds) for e in (0, 1)] + [(n, h.families, h.effort, seeds) for n, h in chosen.items()]
    with quick_compilation():
        found = in_parallel(config, _job, jobs)
    rows = [
        {"without": name, "effort": h.effort}
        | {f: f"{ratio(values[f], found[int(h.effort)][f]):.2f}" if f in values else "" for f in FAMILIES}
        for (name, h), values in zip(chosen.items(), found[2:])
    ]
    note = f"The objective without each heuristic over that with it: geometric means of {seeds}. Blank is not run."
    return Table("ablation", "The ablation", rows, note)
