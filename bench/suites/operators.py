"""Spots under a blur, steps, bearings and scans, each beside what people use for it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nhtp_jax as nhtp

from .. import operators
from ..data import squares
from ..harness import Config, Row, Table, isolated, timed, warm

_EFFORTS = (1, 0)
Fitter = Callable[[np.ndarray, np.ndarray], Any]


def _spots_by_omp(config: Config) -> Row:
    from sklearn.linear_model import orthogonal_mp

    G, X = operators.isolated_spots()
    A, y = np.kron(G, G).astype(config.dtype), (G @ X @ G.T).ravel().astype(config.dtype)
    A = np.asfortranarray(A / np.linalg.norm(A, axis=0))
    x, seconds = warm(lambda: orthogonal_mp(A, y, n_nonzero_coefs=25))
    return {
        "solver": "scikit-learn OMP, dense",
        "found": operators.matched(x.reshape(X.shape), X, 0),
        "seconds": seconds,
    }


def spots(config: Config) -> Table:
    (G, X), rows = operators.isolated_spots(), [isolated(config, _spots_by_omp)]
    Y = G @ X @ G.T
    forms = {
        "operator": (operators.blurred_squares, X, (G, Y)),
        "dense": (squares, X.ravel(), (np.kron(G, G), Y.ravel())),
    }
    for form, (f, like, args) in forms.items():
        solve = partial(nhtp.solve, f, jnp.zeros(like.shape), 25, args=jax.device_put(args))
        for effort in _EFFORTS:
            result, seconds = warm(partial(solve, options=nhtp.Options(effort=effort)))
            found = operators.matched(np.reshape(result.x, X.shape), X, 0)
            rows.append({"solver": f"nhtp_jax, {form}, effort {effort}", "found": found, "seconds": seconds})
    return Table(
        "spots",
        "25 isolated spots, no noise",
        [row | {"over OMP's": row["seconds"] / rows[0]["seconds"]} for row in rows],
    )


def counted_spots(config: Config, *, seeds: int = 10) -> Table:
    """Richardson-Lucy takes the number of steps that is best over all seeds."""
    problems = [operators.counted_spots(seed) for seed in range(seeds)]

    def row(name: str, fit: Fitter, *, is_sparse: bool) -> Row:
        fits, seconds = zip(*(timed(partial(fit, G, Y)) for G, _, Y in problems))
        found = [operators.matched(np.asarray(X), truth, 2) for X, (_, truth, _) in zip(fits, problems)]
        f = lambda X, G, Y: operators.poisson_loss(np.asarray(X, float), G, Y, xp=np)
        lower = sum(f(X, G, Y) <= f(truth, G, Y) for X, (G, truth, Y) in zip(fits, problems)) if is_sparse else None
        counts = {"within 2 pixels, by seed": ", ".join(map(str, found)), "mean": np.mean(found)}
        return {"solver": name} | counts | {"`f` no higher than at the truth": lower, "seconds": np.median(seconds)}

    def ours(effort: int) -> Fitter:
        keywords = {"bounds": (0, None), "options": nhtp.Options(effort=effort)}
        return lambda G, Y: nhtp.solve(operators.poisson_loss, jnp.zeros((128, 128)), 40, args=(G, Y), **keywords).x

    theirs = lambda steps: lambda G, Y: operators.peaks(operators.richardson_lucy(G, Y, steps), 40)
    rows = [row(f"nhtp_jax, effort {effort}", ours(effort), is_sparse=True) for effort in _EFFORTS]
    peers = [row(f"Richardson-Lucy, {k} steps", theirs(k), is_sparse=False) for k in (300, 1000, 3000, 10000)]
    return Table("counted_spots", "40 spots with counting noise", [*rows, max(peers, key=lambda peer: peer["mean"])])


def steps(config: Config, *, seeds: int = 10, length: int = 10000, count: int = 20) -> Table:
    series = [operators.steps(seed, length, count) for seed in range(seeds)]
    optima, seconds = np.array([timed(partial(operators.best_segmentation, y, count)) for y in series]).T
    rows = [{"solver": "dynamic programming", "seconds": np.median(seconds)}]
    for effort in _EFFORTS:
        solve = partial(
            nhtp.solve, operators.step_squares, jnp.zeros(length), count, options=nhtp.Options(effort=effort)
        )
        results, seconds = zip(*(warm(partial(solve, args=(jnp.asarray(y),)), 1) for y in series))
        excess = 100 * (np.array([result.fun for result in results]) / optima - 1)
        figures = {"mean excess, %": excess.mean(), "worst, %": excess.max()}
        rows.append({"solver": f"nhtp_jax, effort {effort}", "seconds": np.median(seconds)} | figures)
    return Table("steps", f"{count} steps in {length} samples", rows)


def bearings(config: Config, *, seeds: int = 10) -> Table:
    A, rows = operators.steering(), []
    on_device, x0, groups = jnp.asarray(A), jnp.zeros((A.shape[1], 20), complex), np.arange(A.shape[1])[:, None]

    def ours(Y: np.ndarray) -> np.ndarray:
        return np.asarray(nhtp.solve(operators.complex_squares, x0, 4, args=(on_device, Y), groups=groups).x).any(
            axis=1
        )

    for sources in ("independent", "two coherent"):
        problems = [operators.bearings(seed, coherent=sources != "independent") for seed in range(seeds)]
        for name, fit in {
            "nhtp_jax": ours,
            "greedy with swaps": lambda Y: operators.greedy_with_swaps(A, Y, 4),
        }.items():
            chosen, seconds = zip(*(warm(partial(fit, Y)) for _, Y in problems))
            errors = [abs(np.sort(operators.DEGREES[own]) - truth).max() for own, (truth, _) in zip(chosen, problems)]
            figures = {"all four within 1°": int(np.sum(np.array(errors) <= 1)), "ms": 1e3 * np.median(seconds)}
            rows.append({"sources": sources, "solver": name} | figures)
    return Table("bearings", f"Four bearings from 20 snapshots, {seeds} seeds", rows)


def scans(config: Config) -> Table:
    rows = []
    for lines in ("random", "lowest"):
        image, args = operators.scan(0, ill_posed=lines == "lowest")
        args = jax.device_put(args)
        peers = [warm(partial(operators.fista, args, penalty)) for penalty in np.geomspace(1e-3, 1, 13)]
        X, unit = max(peers, key=lambda peer: operators.decibels(peer[0], image))[0], np.median([t for _, t in peers])
        figures = lambda X, t, image=image, unit=unit: {
            "dB": operators.decibels(X, image),
            "over FISTA's time": t / unit,
        }
        rows.append({"lines": lines, "solver": "FISTA, 60 steps"} | figures(X, unit))
        solve = partial(nhtp.solve, operators.scan_squares, jnp.zeros_like(X), round(0.075 * X.size), args=args)
        for max_iter in (4, None):
            result, seconds = warm(partial(solve, options=nhtp.Options(max_iter=max_iter)), 3 if max_iter else 1)
            status = {"status": nhtp.Status(int(result.status)).name}
            rows.append(
                {"lines": lines, "solver": f"nhtp_jax, `max_iter={max_iter}`"} | figures(result.x, seconds) | status
            )
    return Table("scans", "MRI with four coils, 128 x 128, s = 7.5%", rows)


def photograph(config: Config) -> Table:
    """One coil: a photograph from a quarter of its Fourier lines."""
    from sklearn.datasets import load_sample_image

    image, lines = load_sample_image("china.jpg")[40:296, 70:326].mean(axis=2) / 255, operators.scan(0, 256)[1][1]
    args = jax.device_put((np.ones((1, 256, 256), complex), lines, lines[:, None] * np.fft.fft2(image, norm="ortho")))
    x0, options = jnp.zeros((256, 256), complex), nhtp.Options(effort=0)
    result, seconds = warm(lambda: nhtp.solve(operators.scan_squares, x0, 3000, args=args, options=options))
    row = {"solver": "nhtp_jax, effort 0", "dB": operators.decibels(result.x, image), "objective": float(result.fun)}
    return Table("photograph", "A photograph by one coil, 256 x 256, s = 3000", [row | {"seconds": seconds}])
