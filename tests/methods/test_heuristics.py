"""Each heuristic buys something on the family where it matters most."""

from functools import cache

import pytest

from bench.suites.ablation import HEURISTICS, method_of, objectives, ratio

# Damping gives up some of the objective for smaller coefficients, which test_shared_hessian.py checks.
LOWER_THE_OBJECTIVE = [name for name in HEURISTICS if name != "pivoting: damping"]
shared_objectives = cache(objectives)  # several heuristics have one baseline


@pytest.mark.slow
@pytest.mark.parametrize("name", LOWER_THE_OBJECTIVE)
def test_the_objective_rises_without_it(name, optimised, cpu_plan):
    *_, effort, (family, *_) = HEURISTICS[name]
    without, baseline = (shared_objectives(method_of(name), effort, (family,), 16, off)[family] for off in (name, None))
    assert ratio(without, baseline) > 1.005
