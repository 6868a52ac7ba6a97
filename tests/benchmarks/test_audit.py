"""A quick size of the audit, and proof that it can tell right answers from wrong ones."""

from dataclasses import replace
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nhtp_jax as nhtp
from bench.audit import Slice, audit
from bench.audit.features import FEATURES, Features
from bench.audit.losses import LOSSES
from bench.audit.objectives import compare
from bench.audit.polytopes import POLYTOPE_SLICES, audit_polytopes
from bench.audit.problems import draw, objective
from bench.audit.proofs import KINDS, audit_proof
from bench.audit.quadratics import QUADRATIC_SLICES, audit_quadratics
from bench.audit.report import judge
from bench.audit.rewritings import REWRITINGS, ratios
from bench.audit.slices import SLICES

SPARE = "a spare place would gain"
FIRST = [
    Slice("squares", "float32", "free"),
    Slice("squares", "float32", "free", method="newton"),
    Slice("logistic", "float32", "free+groups+bounds", "batch"),
    Slice("cauchy", "float64", "plain", "solve"),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [*FIRST, *(case for case in SLICES if case not in FIRST)],
    ids=lambda case: "-".join([*case[:4], case.method, *["uneven"] * case.is_uneven]),
)
def test_no_answer_is_wrong(case):
    report = audit(case, 300)
    assert not report.wrong, report
    assert report.converged_share >= 0.99, report


@pytest.mark.parametrize(
    "case",
    [QUADRATIC_SLICES[0], *(pytest.param(case, marks=pytest.mark.slow) for case in QUADRATIC_SLICES[1:])],
    ids=str,
)
def test_indefinite_and_singular_quadratics(case):
    found = audit_quadratics(case, 60)
    assert not found["falsely converged"].any() and not found["well posed, not converged"].any()
    assert found["well posed"].sum() == (60 if case.bounded else 20)


@pytest.mark.slow
@pytest.mark.parametrize("case", POLYTOPE_SLICES[2::3], ids=str)
def test_tight_linear_constraints(case):
    found = audit_polytopes(case, 30)
    assert found.pop("not optimal").sum() <= 2 and not np.any(list(found.values()))


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", REWRITINGS)
def test_the_way_that_f_is_written_does_not_matter(name, dtype, cpu_plan):
    np.testing.assert_allclose(ratios(name, dtype, range(12)), 1, rtol=0.01)


@pytest.mark.parametrize("kind", [KINDS[0], *(pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS[1:])])
def test_proofs_beside_a_very_large_term(kind):
    found = [audit_proof(kind, seed) for seed in range(20)]
    assert not any(one["falsely optimal"] or one["bound above the optimum"] for one in found)
    assert sum(one["proved"] for one in found) >= 14


def by_newtons_method(case, problems):
    """The stationary point of the first problem on four entries, and its derivative by differences."""
    features, kept = FEATURES[case.features], np.array([0, 7, 8, 14])
    f, equality = objective(LOSSES[case.loss], features), features.keywords().get("equalities")
    data = jax.tree.map(lambda array: array[0], problems.data)
    expand = lambda u: jnp.zeros(24).at[kept].set(u[:4])

    def lagrangian(u, data):
        return f(expand(u), data) + u[4] * (equality(expand(u), data) if equality else u[4])

    @jax.jit
    def newton_system(u, data):
        return jax.hessian(lagrangian)(u, data), jax.grad(lagrangian)(u, data), f(expand(u), data), expand(u)

    def fit(u, b):
        for _ in range(30):
            hessian, gradient, value, x = map(np.asarray, newton_system(u, data._replace(b=b)))
            u = u - np.linalg.solve(hessian, gradient)
        return u, x, value

    start = np.r_[np.linalg.lstsq(data.A[:, kept], data.b)[0] * (case.loss == "squares"), 0.0]
    u, x, value = fit(start, data.b)
    changes = [fit(u, data.b + step)[1] - x for step in 1e-6 * np.eye(50)]
    zero = np.zeros(1, int)
    result = nhtp.Result(x[None], value[None], x[None] != 0, zero, zero, zero, None)
    return result, (1e6 * np.array(changes) @ problems.probe[0])[None], lambda x: np.asarray(f(x[0], data))[None]


@pytest.mark.parametrize(("loss", "features"), [("poisson", "free"), ("logistic", "plane"), ("squares", "free+sphere")])
def test_the_checks_pass_a_right_answer_and_catch_wrong_ones(loss, features):
    case = Slice(loss, "float64", features)
    problems = draw(LOSSES[loss], FEATURES[features], "float64", 1, seed=3)
    result, slope, f = by_newtons_method(case, problems)
    failed = lambda slope=slope, **fields: set(judge(case, problems, replace(result, **fields), slope).wrong) - {SPARE}
    assert set(judge(case, problems, result, slope).wrong) == {SPARE}  # it uses only four entries
    assert not failed()
    assert failed(fun=result.fun * (1 + 1e-9)) == {"fun is not f(x)"}
    assert failed(slope=1.02 * slope) == {"wrong derivative"}
    assert failed(slope=np.nan * slope) == {"needless NaN derivative"}
    assert "infeasible" in failed(x=np.ones((1, 24)))
    moved = result.x + 1e-5 * (np.eye(24)[7] - np.eye(24)[8])
    assert failed(x=moved, fun=f(moved)) - {"infeasible"} == {"falsely converged"}


@pytest.mark.parametrize("rounding", [-1e-15, 0, 1e-15])  # either side of the cap
def test_the_checks_catch_a_point_that_a_cap_or_a_minimum_should_not_hold(rounding):
    problems = draw(LOSSES["squares"], FEATURES["plane"], "float64", 1, seed=3)
    on_plane, _, _ = by_newtons_method(Slice("squares", "float64", "plane"), problems)
    on_plane = replace(on_plane, x=on_plane.x * (1 + rounding))
    failed = lambda features, problems: (
        set(judge(Slice("squares", "float64", features), problems, on_plane, None).wrong) - {SPARE}
    )
    data = problems.data
    from_above = problems._replace(data=data._replace(spread=-data.spread, total=-data.total))
    with patch.dict(FEATURES, cap=Features(equality_power=1, is_cap=True), large=Features(minimum=9)):
        assert sorted(map(sorted, [failed("cap", problems), failed("cap", from_above)])) == [[], ["falsely converged"]]
        assert "infeasible" in failed("large", problems)


def test_what_limits_allow():
    x = np.zeros((3, 24))
    x[0, [0, 4, 2, 6, 1]] = x[1, [2, 6, 10]] = x[2, [1, 5]] = 1
    assert FEATURES["limits"].allows(x).tolist() == [True, False, False]


@pytest.mark.parametrize("seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 63))])
def test_random_objectives_agree_with_plain_jax(seed):
    comparison = compare(seed, "float32" if seed % 5 == 4 else "float64")
    assert not comparison.disagreements, comparison.objective
