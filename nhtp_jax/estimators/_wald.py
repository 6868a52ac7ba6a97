"""A fit of given columns with no ridge and no bounds, and its standard errors from the Hessian."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from .._api.solve import solve
from ._families.family import Covariance, Family

_SINGULAR = 1e-12  # an eigenvalue ratio below which the Hessian, on standardised columns, counts as singular


class Sampling(NamedTuple):
    """How the rows were drawn."""

    weights: np.ndarray
    clusters: np.ndarray | None
    are_counts: bool  # whether a weight stands for that many rows

    @property
    def observations(self) -> float:
        return float(self.weights.sum() if self.are_counts else np.count_nonzero(self.weights))


class Estimates(NamedTuple):
    values: np.ndarray
    covariance: np.ndarray
    freedom: float | None  # of Student's t, where that is the exact distribution


def _predictions(theta: Any, Z: Any, family: Family) -> tuple[Any, Any]:
    """Splits `theta`, and returns `Z` times the coefficients, and the family's own parameters (the intercepts)."""
    own, w = jnp.split(theta, [len(theta) - Z.shape[1] * family.outputs])
    return Z @ (w.reshape(-1, family.outputs) if family.outputs > 1 else w), own if own.size else 0.0


def _loss(theta: Array, Z: Array, family: Family, weights: Array) -> Array:
    return family.loss(*_predictions(theta, Z, family), weights)


def _derivatives(theta: Array, Z: Array, family: Family, weights: Array, *, by_row: bool) -> tuple[Array, Array]:
    """The Hessian with respect to `theta`, and the gradient with respect to each row's prediction.

    With `by_row`, the second is instead the derivative of the gradient in `theta` with respect to each weight.
    """
    if by_row:
        slopes = jax.jacfwd(jax.grad(_loss, 3))(theta, Z, family, weights)
    else:
        slopes = jax.grad(family.loss)(*_predictions(theta, Z, family), weights)
    return jax.hessian(_loss)(theta, Z, family, weights), slopes


_compiled_derivatives = jax.jit(_derivatives, static_argnames="by_row")


@dataclass(frozen=True, kw_only=True)
class _Refit:
    """The unknowns `theta` are the intercepts, if any, and then the coefficients of the standardised columns `Z`."""

    Z: np.ndarray
    family: Family
    sampling: Sampling
    start: np.ndarray  # the initial intercepts
    names: list[Any]  # one for each unknown

    @property
    def _args(self) -> tuple[np.ndarray, Family, np.ndarray]:
        return self.Z, self.family, self.family.weigh(self.sampling.weights)

    def _solve(self) -> tuple[np.ndarray, bool]:
        x0 = np.r_[self.start, np.zeros(self.Z.shape[1] * self.family.outputs)]
        result = solve(_loss, x0, 0, args=self._args, free=True)
        return np.asarray(result.x), bool(result.converged)

    def pilot(self, family: Family) -> np.ndarray:
        theta, _ = replace(self, family=family)._solve()
        return np.add(*_predictions(theta, self.Z, family))

    def estimate(self) -> Estimates:
        family, (weights, clusters, are_counts) = self.family, self.sampling
        observations, unknowns = self.sampling.observations, len(self.names)
        if observations <= unknowns:
            raise ValueError(
                f"summary needs more rows than its {unknowns} parameters, but has {observations:g}. "
                "A row counts as often as its frequency weight says."
            )
        theta, converged = self._solve()
        is_robust = family.covariance is Covariance.SANDWICH or clusters is not None or not are_counts
        if family.calls_user_code:
            hessian, slopes = jax.jit(lambda *args: _derivatives(*args, by_row=is_robust))(theta, *self._args)
        else:
            hessian, slopes = _compiled_derivatives(theta, *self._args, by_row=is_robust)
        inverse, slopes = self._inverse(np.asarray(hessian), converged), np.asarray(slopes)
        if is_robust:
            return Estimates(theta, self._sandwich(family.row_gradients(slopes, weights) @ inverse), None)
        if family.covariance is Covariance.LIKELIHOOD:
            return Estimates(theta, inverse / observations, None)
        squares = np.divide(slopes**2 * observations, weights, out=np.zeros_like(weights), where=weights > 0)
        freedom = observations - unknowns
        return Estimates(theta, squares.sum() * inverse / freedom, freedom if family.is_gaussian else None)

    def _sandwich(self, influence: np.ndarray) -> np.ndarray:
        """The covariance, from how much each row moves the estimates."""
        (weights, clusters, are_counts), count = self.sampling, self.sampling.observations
        influence, weights = influence[weights > 0], weights[weights > 0]
        if clusters is None:  # each observation is a cluster
            totals, units = influence / np.sqrt(weights[:, None] if are_counts else 1), count
        else:
            labels, cluster = np.unique(clusters[self.sampling.weights > 0], return_inverse=True)
            if (units := len(labels)) < 2:
                raise ValueError("summary needs at least two clusters, but groups has one label.")
            totals = np.zeros((len(labels), influence.shape[1]))
            np.add.at(totals, cluster, influence)
        correction = units / (units - 1) * (count - 1) / (count - len(self.names))
        return totals.T @ totals * (correction if self.family.corrects_sandwich else 1)

    def _inverse(self, hessian: np.ndarray, converged: bool) -> np.ndarray:
        remedy = (
            "Columns may be constant or repeat each other on these rows, separate the outcomes (merge rare levels), "
            "or enter a loss that is not smooth."
        )
        if np.isfinite(hessian).all():
            curvatures, directions = np.linalg.eigh(hessian)
            is_flat = curvatures <= _SINGULAR * max(curvatures[-1], self.family.curvature(self.sampling.weights))
            if is_flat.any():
                shares = np.sum(directions[:, is_flat] ** 2, axis=1)
                names = [name for name, share in zip(self.names, shares) if share > shares.max() / 100]
                raise ValueError(f"These rows do not determine the coefficients of {names}. {remedy}")
            if converged:
                return directions / curvatures @ directions.T
        raise ValueError(f"The fit without a ridge did not converge. {remedy}")


def estimates(
    X: np.ndarray, family: Family, sampling: Sampling, *, intercepts: Sequence[str], features: Sequence[str]
) -> Estimates:
    """The intercepts and then the coefficients, in the units of `X`, for one output after another."""
    outputs, names, weights = family.outputs, [*intercepts, *features], sampling.weights
    if not names:
        return Estimates(np.zeros(0), np.zeros((0, 0)), None)
    start = family.start(weights) if intercepts else np.zeros(0)
    # Cox's model has no intercept, but a shift of the columns does not change it, so it is centred too.
    centre, scale = _standardisation(X, weights, centred=bool(intercepts) or not family.start(weights).size)
    refit = _Refit(
        Z=(X - centre) * scale, family=family, sampling=sampling, start=start, names=np.repeat(names, outputs).tolist()
    )
    with jax.enable_x64(True):
        theta, covariance, freedom = replace(refit, family=family.calibrated(refit.pilot, weights)).estimate()
    own, w = np.split(theta, [len(start)])
    # Unscaling the coefficients and moving the intercepts to the origin is one linear map, the same for each output.
    for_one_output = np.diag(np.r_[np.ones(len(intercepts)), scale])
    for_one_output[: len(intercepts), len(intercepts) :] = -centre * scale
    in_user_units = np.vstack([np.kron(for_one_output, output) for output in np.eye(outputs)])
    values = in_user_units @ np.r_[family.intercepts(own) if own.size else own, w]
    jacobian = in_user_units @ scipy.linalg.block_diag(family.intercept_jacobian(own), np.eye(len(w)))
    return Estimates(values, jacobian @ covariance @ jacobian.T, freedom)


def _standardisation(X: np.ndarray, weights: np.ndarray, *, centred: bool) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the scale of each column. A constant column gets scale 0, which makes the Hessian singular."""
    centre = centred * np.average(X, axis=0, weights=weights)
    spread = np.sqrt(np.average((X - centre) ** 2, axis=0, weights=weights))
    return centre, np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-13 * np.abs(centre))
