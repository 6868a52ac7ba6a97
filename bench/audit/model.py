"""Many problems on their supports, in float64 NumPy: values, rounding errors and Newton systems."""

from typing import NamedTuple

import numpy as np

from .features import Features
from .losses import Loss
from .problems import Data

_WIDTH = 7  # the largest support that any features allow
# How far a computed f may be from the true one, in units of the rounding of its terms and of its predictor.
_TERM_ROUNDINGS, _PREDICTOR_ROUNDINGS = 100, 4


class Arrays(NamedTuple):
    """Each has a leading axis for the problems. Places outside a support have zero columns and bounds."""

    A: np.ndarray
    b: np.ndarray
    spread: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    total: np.ndarray


class System(NamedTuple):
    """The inverse of a Hessian, `basis @ inv(signature) @ basis.T`, found without squaring its condition number."""

    basis: np.ndarray
    signature: np.ndarray  # the identity, where every term is convex
    singular_values: np.ndarray


class Model(NamedTuple):
    arrays: Arrays
    loss: Loss
    equality_power: int
    eps: float
    cap_power: int = 0  # if positive, the level with this power must not rise above the total

    def as_cap(self) -> "Model":
        """The same model with the equality turned into a cap. Steps ignore the cap, but points above it are refused."""
        return self._replace(equality_power=0, cap_power=self.equality_power)

    def is_under_cap(self, x: np.ndarray) -> np.ndarray | bool:
        return not self.cap_power or self._replace(equality_power=self.cap_power).level(x) <= self.arrays.total

    def is_at_total(self, x: np.ndarray) -> np.ndarray:
        return abs(self.level(x) - self.arrays.total) <= self.eps**0.6 * self.level_size(x)

    def select(self, which: np.ndarray | list[int]) -> "Model":
        return self._replace(arrays=Arrays(*(array[which] for array in self.arrays)))

    def predictor(self, x: np.ndarray) -> np.ndarray:
        return apply(self.arrays.A, x)

    def _penalty(self, x: np.ndarray) -> np.ndarray:
        return self.loss.ridge * ((self.arrays.spread * x) ** 2).sum(axis=-1)

    def value(self, x: np.ndarray) -> np.ndarray:
        return np.sum(sum(self.loss.terms(self.predictor(x), self.arrays.b)), axis=-1) + self._penalty(x)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        A, b, spread, *_ = self.arrays
        return apply(A.mT, self.loss.slope(self.predictor(x), b)) + 2 * self.loss.ridge * spread**2 * x

    def hessian_times(self, x: np.ndarray, v: np.ndarray, multiplier: np.ndarray | float = 0.0) -> np.ndarray:
        """The Lagrangian's, in extended precision, since the judge must be more accurate than a float64 solve."""
        A, b, spread, *_ = self.arrays
        A, power = A.astype(np.longdouble), self.equality_power
        diagonal = (2 * self.loss.ridge + power * (power - 1) * np.reshape(multiplier, (-1, 1))) * spread**2
        return apply(A.mT, self.loss.curvature(self.predictor(x), b) * apply(A, v)) + diagonal * v

    def predictor_error(self, x: np.ndarray) -> np.ndarray:
        return self.eps * apply(abs(self.arrays.A), abs(x))

    def rounding(self, x: np.ndarray) -> np.ndarray:
        """The change in f that the working precision explains at `x`."""
        z, b = self.predictor(x), self.arrays.b
        size = sum(abs(term).sum(axis=-1) for term in self.loss.terms(z, b)) + self._penalty(x)
        error = _PREDICTOR_ROUNDINGS * self.predictor_error(x)
        first_order = np.linalg.norm(self.loss.slope(z, b) * error, axis=-1)
        second_order = (abs(self.loss.curvature(z, b)) * error**2).sum(axis=-1) / 2
        return _TERM_ROUNDINGS * self.eps * size + first_order + second_order

    def level(self, x: np.ndarray) -> np.ndarray:
        """The sum that the equality sets equal to `total`."""
        return ((self.arrays.spread * x) ** self.equality_power).sum(axis=-1)

    def level_size(self, x: np.ndarray) -> np.ndarray:
        return (abs(self.arrays.spread * x) ** self.equality_power).sum(axis=-1)

    def normal(self, x: np.ndarray) -> np.ndarray:
        power, spread = self.equality_power, self.arrays.spread
        return power * spread * (spread * x) ** (power - 1) if power else np.zeros_like(x)

    def system(self, x: np.ndarray, moving: np.ndarray, multiplier: np.ndarray | float = 0.0) -> System:
        """The Lagrangian's Hessian on the `moving` entries, along the equality."""
        A, b, spread, *_ = self.arrays
        identity, power = np.eye(_WIDTH), self.equality_power
        diagonal = (2 * self.loss.ridge + power * (power - 1) * np.reshape(multiplier, (-1, 1))) * spread**2
        weights = np.concatenate([self.loss.curvature(self.predictor(x), b), diagonal], axis=1)
        root = np.sqrt(abs(weights))[..., None] * np.concatenate([A, np.tile(identity, (len(A), 1, 1))], axis=1)
        root = np.nan_to_num(root, posinf=0, neginf=0)
        scale = moving * reciprocal(np.linalg.norm(root, axis=1))
        normal = self.normal(x) * scale
        normal *= reciprocal(np.linalg.norm(normal, axis=1, keepdims=True))
        tangent = identity * (scale > 0)[:, None] - normal[:, :, None] * normal[:, None]
        to_x = scale[..., None] * tangent
        # Directions that may not move get unit curvature, and `to_x` then leaves them out.
        left, values, right = np.linalg.svd(np.concatenate([root @ to_x, identity - tangent], axis=1), False)
        signs = np.concatenate([np.where(weights < 0, -1, 1), np.ones_like(x)], axis=1)
        values = np.maximum(values, 1e-16)
        return System(to_x @ right.mT / values[:, None], left.mT @ (signs[..., None] * left), values)

    def multiplier(self, x: np.ndarray, moving: np.ndarray) -> np.ndarray:
        """The equality's multiplier.

        It is estimated after a Newton step along the equality, as rounding `x` leaves a large slope where f is stiff.
        """
        if not self.equality_power:
            return np.zeros(len(x))
        basis, normal = self.system(x, moving).basis, moving * self.normal(x)
        slope = self.gradient(x)
        slope = slope - self.hessian_times(x, apply(basis, apply(basis.mT, slope))).astype(float)
        weighted = normal * reciprocal(self.arrays.spread**2)
        return -(weighted * slope).sum(axis=1) * reciprocal((weighted * normal).sum(axis=1))


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def reciprocal(values: np.ndarray) -> np.ndarray:
    """`1 / values`, or zero where a value is zero."""
    return np.divide(1, values, out=np.zeros_like(values), where=values != 0)


def on_support(support: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The entries of the last axis that each problem's support holds, padded with zeros."""
    shape = (len(support), *[1] * (values.ndim - 2), _WIDTH)
    places = np.argsort(~support, axis=1, kind="stable")[:, :_WIDTH]
    present = np.take_along_axis(support, places, axis=1).reshape(shape)
    return np.where(present, np.take_along_axis(values, places.reshape(shape), axis=-1), 0).astype(np.float64)


def restricted(
    loss: Loss, features: Features, data: Data, x: np.ndarray, added: np.ndarray | bool = False
) -> tuple[Model, np.ndarray]:
    """The problems on the supports of `x` with the entries `added`, and `x` there."""
    support = features.support(np.where(added, 1, x))
    lower, upper = features.box_around(x)
    A, spread, lower, upper, x = (on_support(support, values) for values in (data.A, data.spread, lower, upper, x))
    arrays = Arrays(A, data.b.astype(np.float64), spread, lower, upper, data.total.astype(np.float64))
    return Model(arrays, loss, features.equality_power, float(np.finfo(data.A.dtype).eps)), x
