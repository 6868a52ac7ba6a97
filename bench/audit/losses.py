"""Losses of a linear predictor `z` and a response `b`: in JAX for the solver, and by hand for the checks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

Entrywise = Callable[[Any, Any], Any]


class Loss(NamedTuple):
    in_jax: Entrywise
    terms: Callable[[Any, Any], tuple[Any, ...]]  # their sum is the loss, and their sizes set its rounding error
    slope: Entrywise
    curvature: Entrywise
    slope_by_response: Entrywise
    respond: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    ridge: float = 0.0
    farthest_start: float = 1e5
    is_convex: bool = True


def _with_noise(rng: np.random.Generator, z: np.ndarray) -> np.ndarray:
    levels = rng.choice([0.0, 1e-3, 0.1, 0.1, 1.0], (len(z), 1))
    return z + levels * rng.standard_normal(z.shape)


def _cauchy_curvature(z: Any, b: Any) -> Any:
    squares = (z - b) ** 2
    return 2 * (1 - squares) / (1 + squares) ** 2


LOSSES = {
    "squares": Loss(
        in_jax=lambda z, b: (z - b) ** 2,
        terms=lambda z, b: ((z - b) ** 2,),
        slope=lambda z, b: 2 * (z - b),
        curvature=lambda z, b: np.full_like(z, 2),
        slope_by_response=lambda z, b: np.full_like(z, -2),
        respond=_with_noise,
    ),
    "logistic": Loss(
        in_jax=lambda z, b: jnp.logaddexp(z, 0) - b * z,
        terms=lambda z, b: (np.logaddexp(z, 0), -b * z),
        slope=lambda z, b: expit(z) - b,
        curvature=lambda z, b: expit(z) * expit(-z),
        slope_by_response=lambda z, b: np.full_like(z, -1),
        respond=lambda rng, z: 1.0 * (rng.random(z.shape) < expit(z)),
        ridge=0.05,  # the classes are often separable
    ),
    "poisson": Loss(
        in_jax=lambda z, b: jnp.exp(z) - b * z,
        terms=lambda z, b: (np.exp(z), -b * z),
        slope=lambda z, b: np.exp(z) - b,
        curvature=lambda z, b: np.exp(z),
        slope_by_response=lambda z, b: np.full_like(z, -1),
        respond=lambda rng, z: 1.0 * rng.poisson(np.exp(1 + z / 4)),
        farthest_start=3.0,  # float32 overflows soon after
    ),
    "cauchy": Loss(
        in_jax=lambda z, b: jnp.log1p((z - b) ** 2),
        terms=lambda z, b: (np.log1p((z - b) ** 2),),
        slope=lambda z, b: 2 * (z - b) / (1 + (z - b) ** 2),
        curvature=_cauchy_curvature,
        slope_by_response=lambda z, b: -_cauchy_curvature(z, b),
        respond=_with_noise,
        is_convex=False,
    ),
}
