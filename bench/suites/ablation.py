"""What each heuristic buys: the objective without it, over the objective with it."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import nhtp_jax as nhtp
from nhtp_jax._api.call import Keywords, describe
from nhtp_jax._api.solve import run as run_solver
from nhtp_jax._methods.finish.reconsider import Reconsider
from nhtp_jax._methods.newton.descend import Descend
from nhtp_jax._methods.newton.search.stage import Search
from nhtp_jax._methods.newton.stepwise.stage import Stepwise
from nhtp_jax._methods.pivoting.search import PivotSearch
from nhtp_jax._methods.pivoting.stages import ForwardSelection, HardThresholding
from nhtp_jax._methods.splitting.stages import Sweeps
from nhtp_jax._methods.stored_quadratic import ForSplitting
from nhtp_jax._runtime.solver import Solver

from .. import desks
from ..families import FAMILIES
from ..harness import Config, Row, Table, in_parallel, quick_compilation


def _copy_with(plan: Any, **fields: Any) -> Any:
    changed = copy(plan)
    vars(changed).update(fields)
    return changed


def _fields(**fields: Any) -> Callable[[Any], Any]:
    return lambda stage: replace(stage, **fields)


def _no_swaps(search: Search) -> Search:
    return replace(search, plan=_copy_with(search.plan, swaps=None, swap_round=0))


def _swap_fields(**fields: Any) -> Callable[[Search], Search]:
    return lambda search: replace(search, plan=_copy_with(search.plan, swaps=_copy_with(search.plan.swaps, **fields)))


def _no_broadening(descend: Descend) -> Descend:
    curvature = _copy_with(descend.gradient.curvature, broadens=False)
    return replace(descend, gradient=_copy_with(descend.gradient, curvature=curvature))


def _no_slower_growth(stage: Descend | Reconsider) -> Descend | Reconsider:
    """Growing too fast leaves huge coefficients that cancel, on which the careful finish would then try swaps."""
    return replace(stage, swaps=None) if isinstance(stage, Reconsider) else replace(stage, least_kept=0)


class Heuristic(NamedTuple):
    stage: Any  # or the formulation that its stages share
    without: Callable[[Any], Any]  # returns the same stage without the heuristic
    effort: float
    families: tuple[str, ...]  # the first is where it matters most


_QUADRATICS = ("noisy", "coherent", "blurred")
HEURISTICS = {
    "newton: gradual growth": Heuristic(
        Descend, _fields(growth_steps=1), 0, ("noisy", "coherent", "bounded", "classes")
    ),
    "newton: slower growth and careful swaps": Heuristic(Descend | Reconsider, _no_slower_growth, 0, ("mixed",)),
    "newton: careful swaps": Heuristic(Reconsider, _fields(swaps=None), 1, ("penalised",)),
    "newton: halving eta": Heuristic(Descend, _fields(most_halvings=0), 0, ("words", "classes")),
    "newton: broadening": Heuristic(Descend, _no_broadening, 0, ("creased", "classes")),
    "newton: momentum": Heuristic(Search, _fields(momentum=0), 1, ("noisy", "coherent", "classes")),
    "newton: swaps": Heuristic(Search, _no_swaps, 1, ("bounded", "coherent", "noisy", "pairs", "classes")),
    "newton: tabu": Heuristic(Search, _fields(longest_tabu=0), 1, ("noisy", "coherent", "classes")),
    "newton: restarts": Heuristic(Search, _fields(restart_after=10**9), 1, ("classes", "coherent", "noisy")),
    "newton: calibration": Heuristic(Search, _swap_fields(calibrates=False), 1, ("words",)),
    "newton: new supports": Heuristic(Search, _swap_fields(shuns_known=False), 1, ("ratio",)),
    "newton: crowding": Heuristic(
        Descend, _fields(crowded_steps=None), 0, ("spots", "field", "steps", "bearings", "large", "grouped", "spikes")
    ),
    "newton: stepwise swaps": Heuristic(Stepwise, _fields(swaps=False), 0, ("spots", "steps", "bearings")),
    "newton: stepwise restarts": Heuristic(Stepwise, _fields(restarts=False), 1, ("spots", "steps", "bearings")),
    "pivoting: damping": Heuristic(ForwardSelection, _fields(damping=0), 0, _QUADRATICS),
    "pivoting: hard thresholding": Heuristic(HardThresholding, _fields(most_steps=0), 0, ("easy", "coherent")),
    "pivoting: momentum": Heuristic(PivotSearch, _fields(momentum=0), 1, _QUADRATICS),
    "pivoting: swaps": Heuristic(PivotSearch, _fields(swaps=1), 1, ("blurred", "coherent", "noisy")),
    "pivoting: tabu": Heuristic(PivotSearch, _fields(longest_tabu=0), 1, ("coherent", "blurred", "noisy")),
    "splitting: pivot scaling": Heuristic(ForSplitting, _fields(pivot_ridge=1e6), 1, ("layer",)),
    "splitting: unequal ridges": Heuristic(ForSplitting, _fields(ridge_spread=1), 1, ("copies", "layer")),
    "splitting: rising penalty": Heuristic(Sweeps, _fields(penalties=(0.5, 0.5)), 1, ("layer", "copies")),
}


def method_of(heuristic: str) -> str:
    return heuristic.split(":")[0]


def _without(heuristic: Heuristic, solver: Solver) -> None:
    change = lambda stage: heuristic.without(stage) if isinstance(stage, heuristic.stage) else stage
    solver.method = replace(solver.method, stages=tuple(map(change, solver.method.stages)))
    solver.formulation.quadratic = change(solver.formulation.quadratic)


def objectives(
    method: str, effort: float, families: tuple[str, ...], seeds: int, without: str | None = None
) -> dict[str, np.ndarray]:
    """For each family, the values that the method reaches."""
    found, options = {}, nhtp.Options(effort=effort, method=method)
    for family in families:
        problems = (FAMILIES[family](np.random.default_rng(seed)) for seed in range(seeds))
        calls = [
            describe(p.f, p.x0, p.s, Keywords(args=p.args, options=options, **(p.keywords or {}))) for p in problems
        ]
        solver = Solver(calls[0].description)
        if without is not None:
            _without(HEURISTICS[without], solver)
        found[family] = np.array([run_solver(solver, call).fun for call in calls])
    return found


def ratio(without: np.ndarray, baseline: np.ndarray) -> float:
    return float(np.exp(np.mean(np.log(without / baseline))))


def _job(config: Config, *job: Any) -> dict[str, np.ndarray]:
    return objectives(*job)


def cycles(config: Config, *, seeds: int = 100) -> Table:
    """Leaving cycles decides whether the last fraction of a percent is found, which a mean would hide."""
    rules = {"sectors": 5, "sector_cap": 0.4, "most": 0.35, "least": 0.15, "share": 0.9}
    drawn = [desks.draw(seed, 20, 6, **rules) for seed in range(seeds)]
    optima, calls = np.array(list(map(desks.by_enumeration, drawn))), []
    for call in map(desks.call_of, drawn):
        calls.append(describe(call.pop("f"), call.pop("x0"), call.pop("s"), Keywords(**call)))
    row: Row = {"problem": "6 of 20 assets, at least 15% each, sector caps and a floor", "draws": seeds}
    for name, leaves in {"optimal": True, "optimal without leaving cycles": False}.items():
        solver = Solver(calls[0].description)
        _without(Heuristic(Search, _fields(leaves_cycles=leaves), 1, ()), solver)
        row[name] = int(np.sum([run_solver(solver, call).fun for call in calls] <= optima * (1 + 1e-6)))
    return Table("cycles", "Leaving cycles of momentum", [row])


def run(config: Config, *, seeds: int = 16, names: tuple[str, ...] = tuple(HEURISTICS)) -> Table:
    chosen = {name: HEURISTICS[name] for name in names}
    needed: dict[tuple[str, float], dict[str, None]] = {}
    for name, h in chosen.items():
        needed.setdefault((method_of(name), h.effort), {}).update(dict.fromkeys(h.families))
    jobs = [(*setting, tuple(families), seeds) for setting, families in needed.items()]
    jobs += [(method_of(name), h.effort, h.families, seeds, name) for name, h in chosen.items()]
    with quick_compilation():
        found = in_parallel(config, _job, jobs)
    baselines = dict(zip(needed, found))
    rows = [
        {"without": name, "effort": h.effort}
        | {
            f: f"{ratio(values[f], baselines[method_of(name), h.effort][f]):.2f}" if f in values else ""
            for f in FAMILIES
        }
        for (name, h), values in zip(chosen.items(), found[len(needed) :])
    ]
    note = f"The objective without each heuristic over that with it: geometric means of {seeds}. Blank is not run."
    return Table("ablation", "The ablation", rows, note)
