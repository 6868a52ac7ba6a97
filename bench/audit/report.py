"""Judges the answers to one slice of problems."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import nhtp_jax as nhtp

from .derivatives import closed_form
from .features import FEATURES, Features
from .losses import LOSSES
from .model import Model, on_support, restricted
from .problems import Data, Problems, draw, draw_uneven
from .refit import Gains, refit
from .slices import Slice, call_of, solve

UNCONVERGED = "well posed, not converged"  # the one check that a few problems may fail
_DERIVATIVE_ERROR = 0.01
# Thresholds on a derivative's sensitivity to rounding. Above the first it may be NaN. Above the second the Hessian is
# singular to the working precision, and the least-norm derivative that is promised then is not the closed form.
_BEYOND_PRECISION, _SINGULAR = 1e-3, 0.1


@dataclass(repr=False)
class Report:
    case: Slice
    problems: Problems
    result: Any  # a Result of NumPy arrays
    failures: dict[str, np.ndarray] = field(default_factory=dict)  # a mask over the problems for each check
    figures: dict[str, np.ndarray] = field(default_factory=dict)

    def failing(self, check: str) -> list[int]:
        return np.flatnonzero(self.failures[check]).tolist()

    @property
    def wrong(self) -> dict[str, list[int]]:
        """The problems with a wrong answer, by check."""
        return {check: found for check in self.failures if check != UNCONVERGED and (found := self.failing(check))}

    @property
    def converged_share(self) -> float:
        """The share of the well-posed problems that converged."""
        return float(np.mean(self.result.converged[self.problems.is_well_posed]))

    def call(self, index: int) -> tuple[Any, np.ndarray, int, dict[str, Any]]:
        """The arguments of `solve` for one problem. It needs x64 set as the slice has it."""
        f, s, keywords = call_of(self.case)
        item = Data(*(array[index] for array in self.problems.data))
        return f, self.problems.x0[index], s, keywords | {"args": (item,)}

    def describe(self, index: int) -> str:
        problems, result = self.problems, self.result
        figures = ", ".join(f"{name} {values[index]:.7g}" for name, values in self.figures.items())
        return (
            f"{index}: {problems.kind[index]} {problems.severity[index]:.2g}, "
            f"{nhtp.Status(result.status[index]).name} after {result.iterations[index]}, {figures}"
        )

    def __repr__(self) -> str:
        lines = [f"{self.case}: {len(self.problems.kind)} problems, {self.converged_share:.2%} of well posed converged"]
        for check, mask in self.failures.items():
            if mask.any():
                lines.append(f"  {check}: {dict(Counter(self.problems.kind[mask].tolist()))}")
                lines.extend(f"    {self.describe(index)}" for index in self.failing(check)[:3])
        return "\n".join(lines)


def audit(case: Slice, count: int, seed: int = 0) -> Report:
    problems = (draw_uneven if case.is_uneven else draw)(
        LOSSES[case.loss], FEATURES[case.features], case.dtype, count, seed
    )
    return judge(case, problems, *solve(case, problems))


@np.errstate(all="ignore")  # trial points overflow, and are then passed over
def judge(case: Slice, problems: Problems, result: nhtp.Result, derivative: np.ndarray | None) -> Report:
    report = Report(case, problems, result)
    _check_points(report)
    _check_status(report)
    _check_room(report)
    if case.is_uneven and case.effort and case.method != "splitting":  # splitting tries no swaps
        _check_support(report)
    if derivative is not None:
        _check_derivatives(report, derivative)
    return report


def _check_points(report: Report) -> None:
    loss, features = LOSSES[report.case.loss], FEATURES[report.case.features]
    data, x0, result = report.problems.data, report.problems.x0, report.result
    model, x = restricted(loss, features, data, result.x)
    value, rounding = model.value(x), model.rounding(x)
    is_feasible = features.allows(result.x)
    if features.equality_power:
        holds = model.is_at_total(x) | (features.is_cap & model.as_cap().is_under_cap(x))
        is_feasible &= holds | ~result.converged
    overflows = ~np.isfinite(result.fun) & ~np.isfinite(value.astype(report.case.dtype))
    at_start, start = restricted(loss, features, data, x0)
    has_risen = value - at_start.value(start) > rounding + at_start.rounding(start)
    report.failures["infeasible"] = ~is_feasible
    report.failures["wrong support"] = (result.support != features.support(result.x)).any(axis=1)
    report.failures["fun is not f(x)"] = ~(abs(result.fun - value) <= rounding) & ~overflows
    report.failures["above the start"] = has_risen & features.allows(x0) & (features.equality_power == 0)
    report.figures |= {"fun": result.fun, "f(x)": value, "rounding": rounding, "largest entry": abs(x).max(axis=1)}


def _gains(model: Model, x: np.ndarray, features: Features) -> Gains:
    gains = refit(model, x)
    if not features.is_cap:
        return gains
    within = refit(model.as_cap(), x)  # a better point may lie along the cap, or within it
    return gains._make(np.where(within.excess > gains.excess, within, gains))


def _check_status(report: Report) -> None:
    loss, features = LOSSES[report.case.loss], FEATURES[report.case.features]
    model, x = restricted(loss, features, report.problems.data, report.result.x)
    converged = report.result.converged
    gains = _gains(model, x, features)
    report.failures["falsely converged"] = converged & ((gains.excess > 1) | ~np.isfinite(gains.start))
    report.failures[UNCONVERGED] = report.problems.is_well_posed & ~converged
    report.figures |= {"refit": gains.value, "gain in roundings": gains.excess}


def _check_room(report: Report) -> None:
    """Refits each converged answer that has a place to spare, with each unit that could take that place."""
    loss, features, x = LOSSES[report.case.loss], FEATURES[report.case.features], report.result.x
    excess, is_judged = np.zeros(len(x)), report.result.converged & (features.minimum == 0)
    for label in np.unique(features.labels[~features.is_free]):
        added = (features.labels == label) & ~features.is_free
        which = np.flatnonzero(is_judged & ~x[:, added].any(axis=1) & features.has_room(np.where(added, 1, x)))
        if len(which):
            data = Data(*(array[which] for array in report.problems.data))
            excess[which] = np.fmax(
                excess[which], _gains(*restricted(loss, features, data, x[which], added), features).excess
            )
    report.failures["a spare place would gain"] = excess > 1
    report.figures["gain of a spare place in roundings"] = excess


def _check_support(report: Report) -> None:
    model, x = restricted(
        LOSSES[report.case.loss], FEATURES[report.case.features], report.problems.data, report.problems.truth
    )
    planted = refit(model, x).value
    report.failures["twice the planted fit"] = report.result.converged & (
        report.result.fun > 2 * planted + model.rounding(x)
    )
    report.figures["planted fit"] = planted


def _check_derivatives(report: Report, derivative: np.ndarray) -> None:
    loss, features = LOSSES[report.case.loss], FEATURES[report.case.features]
    model, x = restricted(loss, features, report.problems.data, report.result.x)
    probe = on_support(features.support(report.result.x), report.problems.probe)
    expected, sensitivity = closed_form(model, x, probe)
    if features.is_cap:
        is_slack, within = ~model.is_at_total(x), closed_form(model.as_cap(), x, probe)
        expected[is_slack], sensitivity[is_slack] = (part[is_slack] for part in within)
    # The probes and columns make a derivative's size about 0.1, unless the constraints leave nothing to move.
    size = np.maximum(np.linalg.norm(expected, axis=1), 100 * model.eps)
    error = np.linalg.norm(derivative - expected, axis=1) / size
    is_finite, converged = np.isfinite(derivative).all(axis=1), report.result.converged
    is_off = is_finite & (error > _DERIVATIVE_ERROR)
    report.failures["wrong derivative"] = converged & is_off & (sensitivity < _SINGULAR)
    report.failures["needless NaN derivative"] = converged & ~is_finite & (sensitivity < _BEYOND_PRECISION)
    report.figures |= {"derivative's error": error, "its sensitivity": sensitivity}
