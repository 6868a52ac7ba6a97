"""The derivative of a solution with respect to the responses, in closed form."""

from typing import NamedTuple

import numpy as np

from .model import Model, apply, reciprocal


class Derivative(NamedTuple):
    by_response: np.ndarray
    sensitivity: np.ndarray  # its relative error, if the data and the predictor were off by one rounding


def closed_form(model: Model, x: np.ndarray, probe: np.ndarray) -> Derivative:
    """The derivative of `probe @ x`, by the implicit function theorem. Entries at a bound stay there."""
    A, b, _, lower, upper, _ = model.arrays
    moving = (lower < x) & (x < upper)
    multiplier = model.multiplier(x, moving)
    system = model.system(x, moving, multiplier)
    curvatures, axes = np.linalg.eigh(system.signature)
    basis = system.basis @ axes
    adjoint = np.zeros(x.shape, np.longdouble)
    for _ in range(3):
        adjoint += apply(basis, apply(basis.mT, probe - model.hessian_times(x, adjoint, multiplier)) / curvatures)
    z = model.predictor(x)
    by_response = -model.loss.slope_by_response(z, b) * apply(A, adjoint).astype(float)

    weights = model.loss.curvature(z, b)
    drift = model.loss.curvature(z + model.predictor_error(x), b) - weights
    rounding = model.eps * system.singular_values[:, 0] / system.singular_values[:, -1]
    rounding += np.linalg.norm(drift, axis=1) / np.linalg.norm(weights, axis=1)
    if model.equality_power > 1:  # the slope that is left at x blurs the multiplier, which is part of the curvature
        spread, slope = model.arrays.spread, model.gradient(x)
        leftover = moving * (slope + multiplier[:, None] * model.normal(x)) * reciprocal(spread)
        blur = np.linalg.norm(leftover, axis=1) * reciprocal(np.linalg.norm(moving * spread * x, axis=1))
        rounding += blur * np.linalg.norm(spread[:, :, None] * system.basis, axis=(1, 2)) ** 2
    return Derivative(by_response, rounding / abs(curvatures).min(axis=1))
