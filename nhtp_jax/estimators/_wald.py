"""A fit of given columns with no ridge and no bounds, and its standard errors from the Hessian."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from .._api.solve import solve
from ._families.family import Covariance, Family

_SINGULAR = 1e-12  # an eigenvalue ratio below which the Hessian, on standardised columns, counts as singular


def _predictions(theta: Any, Z: Any, family: Family) -> tuple[Any, Any]:
    """Splits `theta`, and returns `Z` times the coefficients, and the family's own parameters (the intercepts)."""
    own, w = jnp.split(theta, [len(theta) - Z.shape[1] * family.outputs])
    return Z @ (w.reshape(-1, family.outputs) if family.outputs > 1 else w), own if own.size else 0.0


def _loss(theta: Array, Z: Array, family: Family, weights: Array) -> Array:
    return family.loss(*_predictions(theta, Z, family), weights)


def _derivatives(theta: Array, Z: Array, family: Family, weights: Array) -> tuple[Array, Array]:
    """The Hessian with respect to `theta`, and the gradient with respect to each row's prediction."""
    slopes = jax.grad(family.loss)(*_predictions(theta, Z, family), weights)
    return jax.hessian(_loss)(theta, Z, family, weights), slopes


_compiled_derivatives = jax.jit(_derivatives)


@dataclass(frozen=True, kw_only=True)
class _Refit:
    """The unknowns `theta` are the intercepts, if any, and then the coefficients of the standardised columns `Z`."""

    Z: np.ndarray
    family: Family
    weights: np.ndarray
    start: np.ndarray  # the initial intercepts
    names: list[Any]  # one for each unknown

    @property
    def _args(self) -> tuple[np.ndarray, Family, np.ndarray]:
        return self.Z, self.family, self.family.weigh(self.weights)

    def _solve(self) -> tuple[np.ndarray, bool]:
        x0 = np.r_[self.start, np.zeros(self.Z.shape[1] * self.family.outputs)]
        result = solve(_loss, x0, 0, args=self._args, free=True)
        return np.asarray(result.x), bool(result.converged)

    def pilot(self, family: Family) -> np.ndarray:
        theta, _ = replace(self, family=family)._solve()
        return np.add(*_predictions(theta, self.Z, family))

    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """`theta` and its covariance matrix."""
        observations, unknowns = self.weights.sum(), len(self.names)
        if observations <= unknowns:
            raise ValueError(
                f"summary needs more rows than its {unknowns} parameters, but has {observations:g}. "
                "A row counts as often as its sample_weight says."
            )
        theta, converged = self._solve()
        derivatives = (
            jax.jit(lambda *args: _derivatives(*args)) if self.family.calls_user_code else _compiled_derivatives
        )
        hessian, slopes = map(np.asarray, derivatives(theta, *self._args))
        inverse = self._inverse(hessian, converged)
        if self.family.covariance is Covariance.LIKELIHOOD:
            return theta, inverse / observations
        shares = self.weights / observations
        squares = np.divide(slopes**2, shares, out=np.zeros_like(shares), where=shares > 0)
        if self.family.covariance is Covariance.DISPERSION:
            return theta, squares.sum() * inverse / (observations - unknowns)
        influence = np.c_[np.ones((len(shares), len(self.start))), self.Z] @ inverse
        return theta, (influence.T * squares) @ influence / (observations - unknowns)

    def _inverse(self, hessian: np.ndarray, converged: bool) -> np.ndarray:
        remedy = (
            "Columns may be constant or repeat each other on these rows (drop one level of each category), "
            "separate the outcomes, or enter a loss that is not smooth."
        )
        if np.isfinite(hessian).all():
            curvatures, directions = np.linalg.eigh(hessian)
            is_flat = curvatures <= _SINGULAR * max(curvatures[-1], self.family.curvature(self.weights))
            if is_flat.any():
                shares = np.sum(directions[:, is_flat] ** 2, axis=1)
                names = [name for name, share in zip(self.names, shares) if share > shares.max() / 100]
                raise ValueError(f"These rows do not determine the coefficients of {names}. {remedy}")
            if converged:
                return directions / curvatures @ directions.T
        raise ValueError(f"The fit without a ridge did not converge. {remedy}")


def estimates(
    X: np.ndarray, family: Family, weights: np.ndarray, *, intercepts: Sequence[str], features: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The intercepts and coefficients in the units of `X`, and their standard errors: (terms, outputs) each."""
    outputs, names = family.outputs, [*intercepts, *features]
    if not names:
        return np.zeros((0, outputs)), np.zeros((0, outputs))
    start = family.start(weights) if intercepts else np.zeros(0)
    # Cox's model has no intercept, but a shift of the columns does not change it, so it is centred too.
    centre, scale = _standardisation(X, weights, centred=bool(intercepts) or not family.start(weights).size)
    refit = _Refit(
        Z=(X - centre) * scale, family=family, weights=weights, start=start, names=np.repeat(names, outputs).tolist()
    )
    with jax.enable_x64(True):
        theta, covariance = replace(refit, family=family.calibrated(refit.pilot, weights)).estimate()
    own, w = np.split(theta, [len(start)])
    # Unscaling the coefficients and moving the intercepts to the origin is one linear map, the same for each output.
    for_one_output = np.diag(np.r_[np.ones(len(intercepts)), scale])
    for_one_output[: len(intercepts), len(intercepts) :] = -centre * scale
    in_user_units = np.kron(for_one_output, np.eye(outputs))
    values = in_user_units @ np.r_[family.intercepts(own) if own.size else own, w]
    jacobian = in_user_units @ scipy.linalg.block_diag(family.intercept_jacobian(own), np.eye(len(w)))
    errors = np.sqrt(np.sum(jacobian @ covariance * jacobian, axis=1))
    return values.reshape(-1, outputs), errors.reshape(-1, outputs)


def _standardisation(X: np.ndarray, weights: np.ndarray, *, centred: bool) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the scale of each column. A constant column gets scale 0, which makes the Hessian singular."""
    centre = centred * np.average(X, axis=0, weights=weights)
    spread = np.sqrt(np.average((X - centre) ** 2, axis=0, weights=weights))
    return centre, np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-13 * np.abs(centre))
