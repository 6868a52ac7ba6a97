"""Noisy 8 x 8 patches of a photograph, and dictionaries for them."""

from functools import cache

import numpy as np
from numpy import ndarray

NOISE = 20 / 255
NOISE_LEVEL = 64 * (1.15 * NOISE) ** 2  # the squared residual at which denoising customarily stops


@cache
def _windows() -> ndarray:
    from sklearn.datasets import load_sample_image

    return np.lib.stride_tricks.sliding_window_view(load_sample_image("china.jpg").mean(axis=2) / 255, (8, 8))


def draw(seed: int, count: int) -> tuple[ndarray, ndarray]:
    """Clean and noisy patches as rows, both less the noisy patch's mean."""
    rng, windows = np.random.default_rng(seed), _windows()
    clean = windows[rng.integers(windows.shape[0], size=count), rng.integers(windows.shape[1], size=count)]
    clean = clean.reshape(count, 64)
    noisy = clean + NOISE * rng.standard_normal(clean.shape)
    mean = noisy.mean(axis=1, keepdims=True)
    return clean - mean, noisy - mean


def cosine() -> ndarray:
    """The overcomplete cosine dictionary, 64 x 256, with unit columns."""
    waves = np.cos(np.pi * np.outer(np.arange(8), np.arange(16)) / 16)
    waves[:, 1:] -= waves[:, 1:].mean(axis=0)
    waves /= np.linalg.norm(waves, axis=0)
    return np.kron(waves, waves)


def _pursue(A: ndarray, B: ndarray, s: int) -> ndarray:
    """Orthogonal matching pursuit on all the rows of `B` at once."""
    X, support, rows = np.zeros((len(B), A.shape[1])), np.zeros((len(B), 0), int), np.arange(len(B))[:, None]
    gram, projections = A.T @ A, B @ A
    for _ in range(s):
        support = np.c_[support, np.abs((B - X @ A.T) @ A).argmax(axis=1)]
        blocks = gram[support[:, :, None], support[:, None]]
        X[rows, support] = np.linalg.solve(blocks, projections[rows, support, None])[..., 0]
    return X


@cache
def learned() -> ndarray:
    """The cosine dictionary after ten rounds of the method of optimal directions, on patches of its own."""
    A, B = cosine(), draw(1000, 6000)[1]
    for _ in range(10):
        X = _pursue(A, B, 4)
        # The pull towards the old atoms keeps those that no patch uses.
        A = np.linalg.solve(X.T @ X + 1e-3 * np.eye(256), X.T @ B + 1e-3 * A.T).T
        A /= np.linalg.norm(A, axis=0)
    return np.ascontiguousarray(A)


DICTIONARIES = {"cosine": cosine, "learned": learned}
