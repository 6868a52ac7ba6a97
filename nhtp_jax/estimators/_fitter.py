"""Penalised fits to one design, under any row weights."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._api.cheap_paths import cheap_paths
from .._api.options import Options
from .._api.path import path
from .._api.result import Result
from .._api.solve import solve
from .._core.status import Status
from .._kernels.dots import at_full_precision
from ._constraints import Constraints
from ._design import Design, rounded_up
from ._families.family import Family

_STEPS = 3  # pursuit steps for each size of a cheap path, at an effort of 1
_POLISHES = 2
_MOST_ENTRIES = 2**25  # in the output of one call to `cheap_paths`


class Setting(NamedTuple):
    """The inputs of a fit that differ between folds and ridge weights."""

    weights: Any
    scale: Any  # standardises the columns under these weights
    alpha: Any


class _DeviceSetting(NamedTuple):
    """A `Setting` as the objective takes it, padded to the shape of the design."""

    weights: Any
    scale: Any  # converts the solver's unknowns to coefficients
    ridge: Any  # the weight of each unknown's square


class Fits(NamedTuple):
    """One fit for each size. Only the columns that some fit uses are held."""

    columns: np.ndarray
    coefficients: np.ndarray  # (sizes, columns, outputs), in the units of X
    intercepts: np.ndarray  # in the family's parametrisation, and for centred columns
    status: np.ndarray
    iterations: np.ndarray

    def at(self, indices: Any) -> "Fits":
        return Fits(self.columns, *(values[indices] for values in self[1:]))

    def nonzero(self, index: int) -> np.ndarray:
        return self.columns[self.coefficients[index].any(axis=1)]

    def on(self, columns: np.ndarray) -> np.ndarray:
        """The first fit's coefficients of these ascending `columns`."""
        coefficients = np.zeros((len(columns), self.coefficients.shape[2]), self.coefficients.dtype)
        coefficients[np.isin(columns, self.columns)] = self.coefficients[0, np.isin(self.columns, columns)]
        return coefficients


def _objective(model: dict[str, Array], setting: _DeviceSetting, X: Any, family: Family) -> Array:
    loss = family.loss(X @ (setting.scale * model["w"]), model.get("b", 0.0), setting.weights)
    return loss + jnp.sum(setting.ridge * model["w"] ** 2) / 2


_value_and_gradient = jax.jit(partial(at_full_precision, jax.value_and_grad(_objective)))


@dataclass(frozen=True)
class Fitter:
    design: Design
    family: Family
    constraints: Constraints
    start: np.ndarray  # the initial intercepts; empty if there are none
    scale: np.ndarray  # standardises the columns over all rows
    effort: float

    def search(self, setting: Setting, sizes: Sequence[int]) -> Fits:
        """The best fit at each size that the solver finds with its full search."""
        fits = self._search(setting, sizes, self._x0())
        if (surrogate := self.family.surrogate()) is None:
            return fits
        guesses = replace(self, family=surrogate)._search(setting._replace(alpha=0.0), sizes, self._x0())
        others = self._search(setting, sizes, self._x0(setting, guesses.at([-1])))
        others_win = self._values(setting, others) < self._values(setting, fits)
        return joined([fits, others]).at(np.arange(len(sizes)) + len(sizes) * others_win)

    def refit(self, setting: Setting, fit: Fits, room: int) -> Fits:
        """Minimises the objective on the support of `fit`.

        `room` is the sparsity passed to the solver, and at least the size of `fit`. Calls with the same `room` share
        a compilation.
        """
        return replace(self, effort=0.0)._search(self._confined(setting, fit), [room], self._x0(setting, fit))

    def search_within(self, setting: Setting, room: int) -> Fits:
        """Like `refit`, but from zero, and on the features that `setting.scale` leaves."""
        return replace(self, effort=0.0)._search(setting, [room], self._x0())

    def polish(self, setting: Setting, fit: Fits, room: int) -> Fits:
        """Like `refit`, but first tries the cheap path's program, which is already compiled."""
        confined = self._confined(setting, fit)
        for _ in range(_POLISHES):
            (fit,) = self.grow([confined], [room], [fit], together=1)
            if fit.status[0] != Status.NONFINITE and self._is_stationary(confined, fit):
                return fit._replace(status=np.array([Status.CONVERGED]))
        return self.refit(setting, fit, room)

    def grow(
        self, settings: Sequence[Setting], sizes: Sequence[int], starts: Sequence[Fits | None], *, together: int
    ) -> Iterator[Fits]:
        """A cheap path (a few steps per size, and no search) for each setting, at most `together` at a time."""
        steps, unknowns = max(1, round(_STEPS * self.effort)), self.design.device.shape[1] * self.family.outputs
        together = int(np.clip(_MOST_ENTRIES // (len(sizes) * unknowns + self.design.rows), 1, together))
        for first in range(0, len(settings), together):
            some = settings[first : first + together]
            batch = _DeviceSetting(*map(np.stack, zip(*map(self._on_device, some))))
            x0 = jax.tree.map(lambda *parts: np.stack(parts), *map(self._x0, some, starts[first:]))
            x, values = cheap_paths(_objective, x0, sizes, batch, args=self._data(), steps=steps, **self._keywords())
            for index, setting in enumerate(some):
                status = np.where(np.isfinite(values[index]), Status.MAX_ITER, Status.NONFINITE)
                yield self._fits(setting, {name: x[name][index] for name in x}, status, np.full(len(sizes), steps))

    def _confined(self, setting: Setting, fit: Fits) -> Setting:
        return setting._replace(scale=setting.scale * self.constraints.support(fit.nonzero(0)))

    def _is_stationary(self, setting: Setting, fit: Fits) -> bool:
        """Whether a gradient step, at the loss's typical curvature, would gain less than the rounding error."""
        x = self._x0(setting, fit)
        value, gradient = jax.device_get(_value_and_gradient(x, self._on_device(setting), *self._data()))
        curvature = self.family.curvature(setting.weights)
        if self.constraints.is_bounded:
            lower, upper = map(self._by_feature, self.standardised_bounds())
            gradient["w"] = gradient["w"].clip(curvature * (x["w"] - upper), curvature * (x["w"] - lower))
        squares = sum(np.square(slopes, dtype=float).sum() for slopes in gradient.values())
        return bool(squares <= np.finfo(value.dtype).eps * abs(value) * curvature)

    def predictions(self, fits: Fits) -> np.ndarray:
        """The linear predictors without their intercepts: (sizes, rows, outputs)."""
        (sizes, used, outputs), columns = fits.coefficients.shape, self.design.host[:, fits.columns]
        together = columns @ fits.coefficients.swapaxes(0, 1).reshape(used, sizes * outputs)
        return together.reshape(-1, sizes, outputs).swapaxes(0, 1)

    def losses(self, fits: Fits, weights: np.ndarray) -> np.ndarray:
        """The weighted mean loss of each fit, or infinity."""
        design, count = self.design, len(fits.status)
        room = rounded_up(count, least=32, steps=1) if count > 1 else 1
        predictions = np.zeros((room, design.device.shape[0], self.family.outputs), design.dtype)
        predictions[:count, : design.rows] = self.predictions(fits)
        losses = self.family.padded(design.device.shape[0]).losses(
            predictions.reshape(room, -1, *self._tail),
            fits.intercepts[np.arange(room).clip(max=count - 1)],
            self._row_weights(weights),
        )[:count]
        return np.where((fits.status != Status.NONFINITE) & np.isfinite(losses), losses, np.inf)

    def supports(self, fits: Fits) -> np.ndarray:
        """The mask of the features that each fit uses."""
        return np.array([self.constraints.support(fits.nonzero(k)) for k in range(len(fits.status))])

    def sizes_of(self, fits: Fits) -> np.ndarray:
        """The number of groups in each fit, not counting the features that are always selected."""
        labels, forced = self.constraints.labels, self.constraints.forced
        return np.array([len(np.unique(labels[support & ~forced])) for support in self.supports(fits)])

    def in_user_units(self, fits: Fits) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients (sizes, outputs, features) and the intercepts."""
        coefficients = np.zeros((len(fits.status), self.family.outputs, self.design.features), self.design.dtype)
        lower, upper = self.constraints.lower[fits.columns], self.constraints.upper[fits.columns]
        used = fits.coefficients.swapaxes(1, 2).clip(lower, upper)  # removes rounding error
        if self.family.ignores_shift:  # takes the least norm, as any ridge would
            used -= used.mean(axis=1, keepdims=True) * (np.isinf(lower) & np.isinf(upper))
        coefficients[..., fits.columns] = used
        if not self.start.size:
            return coefficients, np.zeros(coefficients.shape[:2])
        at_centre = self.design.centre[fits.columns].astype(float) @ fits.coefficients
        return coefficients, self.family.intercepts(fits.intercepts.astype(float)) - at_centre

    def _search(self, setting: Setting, sizes: Sequence[int], x0: dict[str, np.ndarray]) -> Fits:
        keywords: dict[str, Any] = self._keywords() | {
            "args": (self._on_device(setting), *self._data()),
            "options": Options(effort=self.effort),
        }
        one = len(sizes) == 1
        result: Result = (
            solve(_objective, x0, int(sizes[0]), **keywords) if one else path(_objective, x0, sizes, **keywords)
        )
        by_size = lambda values: np.asarray(values)[None] if one else np.asarray(values)
        x = {name: by_size(values) for name, values in result.x.items()}
        return self._fits(setting, x, by_size(result.status), by_size(result.iterations))

    def _values(self, setting: Setting, fits: Fits) -> np.ndarray:
        standardised = fits.coefficients / setting.scale[fits.columns, None]
        return self.losses(fits, setting.weights) + setting.alpha / 2 * np.sum(standardised**2, axis=(1, 2))

    @property
    def _tail(self) -> tuple[int, ...]:
        return (self.family.outputs,) if self.family.outputs > 1 else ()

    def _by_feature(self, values: np.ndarray, fill: Any = 0) -> np.ndarray:
        return self.against_outputs(self.design.pad(values, axis=1, fill=fill))

    def against_outputs(self, values: np.ndarray) -> np.ndarray:
        """A value for each feature, in a shape that broadcasts against the coefficients."""
        return values.reshape(-1, *[1] * len(self._tail))

    def _row_weights(self, weights: np.ndarray) -> np.ndarray:
        return self.design.pad(self.family.weigh(weights).astype(self.design.dtype), axis=0)

    def standardised_bounds(self) -> np.ndarray:
        """The lower and the upper bounds of the solver's unknowns."""
        return np.array([self.constraints.lower, self.constraints.upper]) / np.where(self.scale > 0, self.scale, 1)

    def _scale_of_unknowns(self, setting: Setting) -> np.ndarray:
        """All folds share one set of bounds, so a feature with a nonzero bound takes `self.scale`, not its fold's."""
        return np.where(self.constraints.limits_magnitude & (setting.scale > 0), self.scale, setting.scale)

    def _on_device(self, setting: Setting) -> _DeviceSetting:
        scale = self._scale_of_unknowns(setting)
        ridge = setting.alpha * np.divide(scale, setting.scale, out=np.ones(len(scale)), where=scale > 0) ** 2
        padded = lambda values, fill: self._by_feature(values.astype(self.design.dtype), fill)
        return _DeviceSetting(self._row_weights(setting.weights), padded(scale, 0), padded(ridge, setting.alpha))

    def _data(self) -> tuple[Any, Family]:
        return self.design.device, self.family.padded(self.design.device.shape[0])

    def model(self, w: Any, b: Any) -> dict[str, Any]:
        return {"w": w, "b": b} if self.start.size else {"w": w}

    def _x0(self, setting: Setting | None = None, fit: Fits | None = None) -> dict[str, np.ndarray]:
        w, b = np.zeros((self.design.device.shape[1], self.family.outputs), self.design.dtype), self.start
        if setting is not None and fit is not None:
            used = fit.nonzero(0)
            w[used] = fit.on(used) / self._scale_of_unknowns(setting)[used, None]
            b = fit.intercepts[0]
        return self.model(w.reshape(-1, *self._tail), b.astype(w.dtype))

    def _keywords(self) -> dict[str, Any]:
        labels, groups, bounds = self.constraints.labels, None, None
        if self.constraints.is_bounded:
            sides = zip(self.standardised_bounds(), (-np.inf, np.inf))
            bounds = tuple(self.model(self._by_feature(side, fill), None) for side, fill in sides)
        if self._tail or self.constraints.is_grouped:
            padding = labels.max() + 1 + np.arange(self.design.device.shape[1] - len(labels))
            groups = self.model(self._by_feature(np.r_[labels, padding]), None)
        free = self.model(self._by_feature(self.constraints.forced, False), True)
        return {"free": free, "groups": groups, "bounds": bounds}

    def _fits(self, setting: Setting, x: dict[str, np.ndarray], status: np.ndarray, iterations: np.ndarray) -> Fits:
        w = x["w"].reshape(len(status), -1, self.family.outputs)[:, : self.design.features]
        columns = np.flatnonzero(w.any(axis=(0, 2)) & (setting.scale > 0))
        coefficients = (w[:, columns] * self._scale_of_unknowns(setting)[columns, None]).astype(w.dtype)
        return Fits(columns, coefficients, x.get("b", np.zeros((len(status), 1), w.dtype)), status, iterations)


def joined(parts: Sequence[Fits]) -> Fits:
    columns, coefficients = np.unique(np.concatenate([fits.columns for fits in parts])), []
    for fits in parts:
        count, _, outputs = fits.coefficients.shape
        coefficients.append(np.zeros((count, len(columns), outputs), fits.coefficients.dtype))
        coefficients[-1][:, np.searchsorted(columns, fits.columns)] = fits.coefficients
    return Fits(columns, np.concatenate(coefficients), *map(np.concatenate, zip(*(fits[2:] for fits in parts))))
