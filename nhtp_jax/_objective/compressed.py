"""Rewrites a quadratic f on tall data with a square matrix, so that Newton's method need not read the rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._kernels.spectrum import spectrum
from .jaxpr.capture import capture
from .layout import Layout
from .objective import Objective
from .structure import HESSIAN, Structure


class Root(NamedTuple):
    """A signed square root of the Hessian: `hessian = (columns * signs) @ columns.T`.

    `(inverse.T * signs) @ inverse` inverts the Hessian on the directions whose curvature is not zero.
    """

    hessian: Array
    columns: Array
    signs: Array
    inverse: Array


def hessian_root(objective: Objective, footprint: int) -> Root:
    products, epsilon = objective.hessian_products(footprint), objective.structure.epsilon
    hessian = objective.hessian(footprint)
    size = jnp.abs(jnp.diagonal(hessian))
    found = spectrum(hessian, products, jnp.where(size == 0, 0, 1 / jnp.sqrt(size)), epsilon)
    roots = jnp.where(found.flat, 0, jnp.sqrt(jnp.abs(found.curvatures)))[:, None]
    signs = jnp.where((found.curvatures < 0) & ~found.flat, -1, 1).astype(roots.dtype)
    return Root(hessian, (roots * found.duals).T, signs, jnp.where(roots > 0, found.directions / roots, 0))


def _compressed(leaves: list[Array], data: list[Array]) -> tuple[Array, list]:
    (x,), (columns, halves, image, slope, level) = leaves, data
    return level + slope @ x + jnp.sum(halves * (x @ columns - image) ** 2), []


def compress(structure: Structure) -> Structure:
    """The structure of a quadratic in the same unknowns whose data is square."""
    size, dtype = structure.layout.size, structure.layout.dtype
    shaped = lambda *shape: jax.ShapeDtypeStruct(shape, dtype)
    vector = shaped(size)
    program, _ = capture(_compressed, [vector], [shaped(size, size), vector, vector, vector, shaped()])
    layout = Layout.of(jax.tree.structure(0), [vector])
    return Structure(
        program, layout, structure.units, structure.places, bounded=structure.bounded, sharded=False
    ).with_known_hessian()


class Compression(NamedTuple):
    original: Objective
    structure: Structure  # from `compress`
    root: Root

    def terms_at(self, x: Array | None) -> tuple[Array, ...]:
        """The `image`, `slope` and `level` that give `_compressed` the value and the gradient of f at `x`.

        None stands for a stationary point of f. Near the chosen point no large terms cancel, so small differences of f
        keep their digits.
        """
        root = self.root
        if x is None:
            newton_step = lambda x: (
                -(root.signs * (root.inverse @ self.original.value_and_gradient(x)[1])) @ root.inverse
            )
            x = newton_step(None)
            x += newton_step(x)  # one step can miss a large intercept by more than the noise in the data
        value, slope = self.original.value_and_gradient(x)
        return x @ root.columns, slope, value - slope @ x

    def objective(self, terms: tuple[Array, ...]) -> Objective:
        constants = self.structure.prepare([self.root.columns, self.root.signs / 2, *terms])
        return Objective(self.structure, constants | {HESSIAN: self.root.hessian})
