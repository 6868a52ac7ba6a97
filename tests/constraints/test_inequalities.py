"""`inequalities`, and constraints that leave little room, against closed forms, SciPy and enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, correlated, squares
from scipy.optimize import brentq, minimize

import nhtp_jax as nhtp
from bench import desks, hard_constraints
from nhtp_jax import Options, Status
from nhtp_jax._constraints.active_set import least_excess
from nhtp_jax._constraints.bounds import Bounds
from nhtp_jax._kernels.row_space import row_space

QUICK = Options(effort=0)
C = np.array([3.0, 2.0, 0.1, -1.0])


def distance(x, *_):
    return jnp.sum((x - C) ** 2)


def capped(x, cap):
    return x.sum() - cap


def desk(seed, **changes):
    rules = {"sectors": 3, "sector_cap": 0.45, "most": 0.4, "least": 0.15, "share": 0.9}
    return desks.draw(seed, 12, 4, **rules | changes)


def test_the_row_space_solves_as_the_pseudo_inverse_does(dtype):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((6, 9)).astype(dtype)
    rows[1], rows[4] = 0, rows[0] - 2 * rows[2]
    space, inverse = jax.jit(row_space)(rows), np.linalg.pinv(rows.astype(float), rtol=1e-5)
    values, v = (rng.standard_normal(length).astype(dtype) for length in rows.shape)
    close(space.solve(values), inverse @ values, dtype)
    close(space.solve_transposed(v), v @ inverse, dtype)
    close(space.solve_gram(values), inverse.T @ inverse @ values, dtype)
    close(space.project(v), inverse @ rows @ v, dtype)


@pytest.mark.parametrize("shape", [(4, 9), (9, 4)])
def test_the_least_excess_is_scipys(shape):
    allowed, solve = Bounds(np.resize([0, -np.inf], shape[0]), 0), lambda rows, values: row_space(rows).solve(values)
    bounds, nothing = Bounds(np.resize([0, -0.2], shape[1]), np.full(shape[1], 0.3)), np.zeros(shape[1], bool)
    find = jax.jit(
        lambda M, b: least_excess(M, b, bounds=bounds, allowed=allowed, noise=0 * b, released=nothing, solve=solve)
    )
    for seed in range(30):
        rng = np.random.default_rng(seed)
        M, b = rng.integers(-2, 3, shape) * 1.0, rng.integers(-2, 3, shape[0]) * 1.0
        excess = lambda y, M=M, b=b: np.sum((b + M @ y - np.clip(b + M @ y, *allowed[:2])) ** 2)
        y = np.asarray(find(M, b))
        assert (bounds.lower <= y).all() and (y <= bounds.upper).all()
        assert excess(y) <= minimize(excess, 0 * y, bounds=np.c_[bounds[:2]]).fun + 1e-12


def test_a_cap_binds_only_where_it_must(dtype):
    solve = lambda cap: nhtp.solve(distance, np.zeros(4), 2, args=(cap,), inequalities=capped)
    for cap, expected in {4.0: [2.5, 1.5, 0, 0], 9.0: [3, 2, 0, 0], np.inf: [3, 2, 0, 0], -2.0: [1, 0, 0, -3]}.items():
        close(solve(cap).x, expected, dtype)
        assert solve(cap).converged
    assert solve(np.nan).status == Status.INFEASIBLE and "NaN" in solve(np.nan).message


@pytest.mark.slow
def test_a_desks_rules_give_the_optimum(dtype):
    for seed, share in enumerate([0.5, 0.9, 0.97, 0.97, 0.999]):
        rules = desk(seed, share=share)
        result, slack = desks.solve(rules), 1e-12 if dtype is np.float64 else 1e-5
        assert result.converged and rules.allows(np.asarray(result.x, float), slack)
        np.testing.assert_allclose(result.fun, desks.by_enumeration(rules), rtol=1e3 * slack)


@pytest.mark.slow
def test_a_feasible_point_is_sought_even_without_effort():
    for seed in range(10):
        rules = desk(seed, share=0.99)
        result = desks.solve(rules, options=QUICK)
        assert result.converged and rules.allows(np.asarray(result.x), 1e-12)


@pytest.mark.slow
def test_the_highest_return_under_a_cap_on_volatility():
    """f is linear, and the constraint has no slope at the start."""
    for seed in range(4):
        rules = desk(seed)
        S, means, cap = rules.covariance[:7, :7], rules.means[:7], 0.23
        constraints = {
            "equalities": lambda w, *_: w.sum() - 1,
            "inequalities": lambda w, S, _, cap=cap: jnp.sqrt(w @ S @ w) - cap,
        }
        result = nhtp.solve(
            lambda w, _, means: -means @ w, np.zeros(7), 3, args=(S, means), bounds=(0, 1), **constraints
        )
        best = np.inf
        for T in map(list, itertools.combinations(range(7), 3)):
            block = S[np.ix_(T, T)]
            room = lambda w, block=block, cap=cap: cap**2 - w @ block @ w
            rows = [{"type": "eq", "fun": lambda w: w.sum() - 1}, {"type": "ineq", "fun": room}]
            found = minimize((-means[T]).dot, np.full(3, 1 / 3), bounds=[(0, 1)] * 3, constraints=rows, tol=1e-13)
            best = min(best, found.fun) if room(found.x) > -1e-10 else best
        assert result.converged and result.x @ S @ result.x <= cap**2 + 1e-14
        np.testing.assert_allclose(result.fun, best, rtol=1e-6)


@pytest.mark.slow
def test_a_cap_on_a_norm_that_is_zero_on_many_supports(dtype):
    def solve(power, rules):
        def risk_of_first_sector(w, covariance, _, sectors, *rest):
            return ((sectors[0] * w) @ covariance @ (sectors[0] * w)) ** power - 0.05 ** (2 * power)

        return desks.solve(rules, inequalities=risk_of_first_sector)

    for seed in range(4):
        by_volatility, by_variance = (solve(power, desk(seed, least=0, share=0)) for power in (0.5, 1))
        assert by_volatility.converged
        close(by_volatility.fun, by_variance.fun, dtype)


@pytest.mark.slow
def test_a_large_support_by_conjugate_gradients(cpu_plan):
    c = np.random.default_rng(0).uniform(0, 1, 6000)
    keywords = {"bounds": (0, 0.7), "inequalities": lambda x: x.sum() - 1500, "options": QUICK}
    f, largest = lambda x: jnp.sum((x - c) ** 2), c * (c >= np.sort(c)[-3000])
    assert nhtp.explain(f, np.zeros(6000), 3000, **keywords).newton_solver == "conjugate gradients"
    result = nhtp.solve(f, np.zeros(6000), 3000, **keywords)
    shifted = lambda shift: np.clip(largest - shift, 0, 0.7)
    close(result.x, shifted(brentq(lambda shift: shifted(shift).sum() - 1500, 0, 1, xtol=1e-14)))
    assert result.converged


@pytest.mark.slow
def test_with_groups_limits_a_free_entry_and_a_target():
    groups, free = np.arange(13) // 2, np.arange(13) == 12
    A, b = correlated(0, 30, 13)
    keywords = {"args": (A, b), "groups": groups, "free": free, "inequalities": lambda x, *_: x.sum() + 2}

    def least(chosen):
        kept = A[:, np.isin(groups, chosen) | free]
        z = desks.least_quadratic(kept.T @ kept, -b @ kept, np.ones((1, kept.shape[1])), np.array([-2.0]))
        return np.sum((kept @ z - b) ** 2) / 2

    result = nhtp.solve(squares, np.zeros(13), 2, limits=(groups // 3, 1), **keywords)
    close(result.fun, min(map(least, itertools.product(range(3), range(3, 6)))))
    target = min(map(least, itertools.combinations(range(6), 2))) * 1.001
    trimmed = nhtp.solve(squares, np.zeros(13), 5, target=target, **keywords)
    assert trimmed.fun <= target and trimmed.support.sum() <= 5 and trimmed.x.sum() <= -2 + 1e-12


@pytest.mark.slow
def test_a_frontier_in_a_batch_and_under_vmap():
    rules = desk(0, share=1)
    floors = rules.floor * np.array([0.3, 0.7, 0.9, 0.99, 1.01])
    expected = [desks.by_enumeration(rules._replace(floor=floor)) for floor in floors[:-1]]
    call = desks.call_of(rules) | {
        "f": lambda w, floor: w @ rules.covariance @ w,
        "inequalities": lambda w, floor: (rules.sectors @ w - rules.sector_cap, floor - rules.means @ w),
        "args": (),
    }
    mapped = jax.jit(jax.vmap(lambda floor: nhtp.solve(**call | {"args": (floor,)})))
    for result in nhtp.solve_batch(batch=floors, **call), mapped(floors):
        assert result.status.tolist() == [Status.CONVERGED] * 4 + [Status.INFEASIBLE]
        close(result.fun[:-1], expected)


def test_a_path_is_infeasible_only_where_it_must_be():
    rules = desk(1, share=0.7)
    call = desks.call_of(rules)
    result = nhtp.path(call.pop("f"), call.pop("x0"), range(2, call.pop("s") + 4), **call)
    assert result.status.tolist() == [Status.INFEASIBLE] + [Status.CONVERGED] * 5
    close(result.fun[1:], [desks.by_enumeration(rules._replace(s=s)) for s in range(3, 8)])


@pytest.mark.slow
def test_derivatives_by_a_floor_two_caps_and_a_minimum():
    rules = desks.draw(6, 12, 5, sectors=3, sector_cap=0.42, most=0.28, least=0.13, share=0.88)
    names = ["floor", "sector_cap", "most", "least"]

    def output(values):
        result = desks.solve(rules._replace(**dict(zip(names, values))))
        return jnp.sum(jnp.sin(5 * result.x + np.arange(12))) + 30 * result.fun

    both, at = jax.jit(jax.value_and_grad(output)), np.array([getattr(rules, name) for name in names])
    expected = [(both(at + step)[0] - both(at - step)[0]) / 2e-7 for step in 1e-7 * np.eye(4)]
    assert np.abs(expected).min() > 1e-2
    np.testing.assert_allclose(both(at)[1], expected, rtol=1e-6)


@pytest.mark.slow
def test_second_derivatives_on_a_ball_and_none_by_a_cap_that_is_slack():
    def value(radius, cap):
        rows = lambda x: jnp.array([x @ x - radius**2, x.sum() - cap])
        return nhtp.solve(distance, np.zeros(4), 2, inequalities=rows, options=QUICK).fun

    slopes, curvature = jax.jit(lambda *at: (jax.grad(value, (0, 1))(*at), jax.hessian(value)(*at)))(1.0, np.inf)
    close([*slopes, curvature], [-2 * (13**0.5 - 1), 0, 2])


@pytest.mark.slow
@pytest.mark.parametrize("effort", [0, 1])
def test_entries_that_cannot_move_alone(dtype, effort):
    assert all(hard_constraints.sum_to_zero(seed, options=Options(effort=effort)) for seed in range(8))


@pytest.mark.slow
def test_zero_is_converged_where_no_other_point_is_allowed():
    result = nhtp.solve(distance, np.zeros(4), 1, equalities=lambda x: x.sum())
    assert result.converged and not result.x.any()


@pytest.mark.slow
def test_known_coefficients_of_the_lorenz_equations():
    assert all(map(hard_constraints.lorenz, range(4)))


@pytest.mark.slow
@pytest.mark.parametrize("losing", [False, True])
def test_the_sharpe_ratio_from_zeros(losing):
    assert all(hard_constraints.sharpe(seed, losing=losing) for seed in range(6))


@pytest.mark.slow
def test_f_that_is_undefined_at_the_start_is_told_from_data_that_is_not_finite():
    returns = 1 + 0.1 * correlated(0, 60, 12)[0]
    keywords = {"bounds": (0, 1), "equalities": lambda w, _: w.sum() - 1}
    solve = lambda R: nhtp.solve(lambda w, R: -jnp.log(R @ w).mean(), np.zeros(12), 3, args=(R,), **keywords)
    result = solve(returns)
    assert result.converged and result.fun <= -np.log(returns).mean(axis=0).max() + 1e-12
    returns[5, 11] = np.nan
    assert solve(returns).status == Status.NONFINITE


@pytest.mark.slow
def test_nearly_parallel_equalities_in_float32():
    with jax.enable_x64(False):
        assert all(hard_constraints.nearly_parallel(seed, years=seed % 2) for seed in range(8))


@pytest.mark.slow
def test_the_units_of_a_constraint_do_not_matter(dtype):
    assert all(hard_constraints.rescaled(seed, factor=factor) for seed in range(2) for factor in (1e-20, 1e20))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("low", "s", "options", "words"),
    [
        (2.5, 2, None, "Raise s"),
        (2.5, 2, Options(max_iter=1), "max_iter"),
        (-1.0, 3, None, "contradict each other"),
    ],
)
def test_the_advice_for_an_infeasible_problem_fits_its_cause(low, s, options, words):
    rows = lambda x, low: jnp.array([low - x.sum(), x.sum() - 2 * low])
    result = nhtp.solve(distance, np.zeros(4), s, args=(low,), bounds=(0, 1), inequalities=rows, options=options)
    assert result.status == Status.INFEASIBLE and words in result.message


@pytest.mark.slow
def test_the_advice_for_a_stall_fits_its_cause():
    kinked = nhtp.solve(
        lambda x: x[0] + 2 * x[1] + jnp.abs(x[0] - 3 * x[1]), np.zeros(2), 2, equalities=lambda x: x.sum() - 1
    )
    endless = nhtp.solve(lambda x: x[0] ** 2 - x[1] ** 2, np.zeros(2), 1)
    assert kinked.status == endless.status == Status.STALLED
    assert "active constraints" in kinked.message and "negative curvature" in endless.message
    assert "ftol" not in kinked.message + endless.message


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"inequalities": [jnp.sum]}, "^inequalities must be a function"),
        ({"inequalities": lambda x: x.sum() <= 1}, "^inequalities must return real.*a <= b"),
        ({"inequalities": lambda x: x[:0]}, "^inequalities returned an empty"),
        ({"inequalities": jnp.sum, "options": Options.paper()}, "^Options.paper.*inequalities"),
        ({"inequalities": jnp.sum, "options": Options(method="pivoting")}, "because it has inequalities"),
    ],
)
def test_wrong_calls_name_the_argument(change, words):
    for function in nhtp.solve, nhtp.explain:
        with pytest.raises((TypeError, ValueError), match=words):
            function(distance, np.zeros(4), 1, **change)
