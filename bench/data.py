"""Objectives, synthetic signals and the real data sets."""

import json
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .harness import Config

REGRESSIONS = ("hitters", "diabetes64", "eyedata", "riboflavin")
CLASSIFICATIONS = ("colon", "leukemia", "duke", "arcene", "basehock")
NO_DATA = "Skipped: it needs --data."


def squares(x: Array, A: Any, b: Array) -> Array:
    return 0.5 * jnp.sum((A @ x - b) ** 2)


def logistic(x: Array, A: Any, y: Array) -> Array:
    z = A @ x
    return jnp.mean(jax.nn.softplus(z) - y * z) + 1e-6 / len(y) * jnp.sum(x**2)


def logistic_loss(z: Any, y: Any) -> float:
    """The mean, without the ridge term."""
    z = np.asarray(z, float)
    return float(np.mean(np.logaddexp(0, np.where(np.asarray(y) > 0, -z, z))))


def derivative_error(outcome: Callable[[Array], Array]) -> float:
    """The relative gap at zero between JAX's derivative and a central difference."""
    both = jax.jit(jax.value_and_grad(outcome))
    return float(abs((both(1e-5)[0] - both(-1e-5)[0]) / 2e-5 / both(0.0)[1] - 1))


def signals(seed: int, count: int, m: int, n: int, s: int) -> tuple[Array, np.ndarray, Array]:
    """A Gaussian matrix with unit columns, sparse signals, and their measurements."""
    rng = np.random.default_rng(seed)
    A, X = rng.standard_normal((m, n)), np.zeros((count, n))
    A /= np.linalg.norm(A, axis=0)
    for x in X:
        x[rng.choice(n, s, replace=False)] = rng.standard_normal(s)
    return jnp.asarray(A), X, jnp.asarray(X @ A.T)


def with_noise(b: Array, share: float, seed: int) -> Array:
    noise = np.random.default_rng(seed).standard_normal(b.shape)
    return jnp.asarray(np.asarray(b) + share * np.linalg.norm(b) / np.linalg.norm(noise) * noise)


def load(config: Config, name: str, with_test: bool = False) -> tuple[np.ndarray, np.ndarray, int]:
    """The rows and targets, and how many of them are for training."""
    assert config.data is not None
    file = np.load(config.data / f"{name}.npz")
    parts = ["", "_test"] if with_test and "X_test" in file else [""]
    X, y = (np.concatenate([file[key + part] for part in parts]).astype(float) for key in "Xy")
    return X, y, len(file["y"])


def load_libsvm(files: list[str]) -> tuple[Any, np.ndarray, int]:
    """As `load`, from a training file and perhaps a test file. Columns are scaled to [-1, 1], as in the paper."""
    # Imported here, so that they add nothing to measured memory and take nothing off a first call.
    import scipy.sparse
    from sklearn.datasets import load_svmlight_files
    from sklearn.preprocessing import MaxAbsScaler

    parts = load_svmlight_files(files)
    X = MaxAbsScaler().fit(parts[0]).transform(scipy.sparse.vstack(parts[::2], format="csr"))
    labels = np.concatenate(parts[1::2])
    if len(np.unique(labels)) != 2:
        raise ValueError(f"--libsvm: {files[0]} must have two classes, but has {len(np.unique(labels))}.")
    return X, (labels == labels.max()).astype(float), parts[0].shape[0]


def standardised(X: np.ndarray, training: int) -> np.ndarray:
    """The paper's scaling: each row, then each column by the training rows, to mean 0 and variance 1."""
    X = (X - X.mean(axis=1, keepdims=True)) / X.std(axis=1, keepdims=True)
    spread = X[:training].std(axis=0)
    return (X - X[:training].mean(axis=0)) / np.where(spread > 0, spread, 1)


def reference_problem(config: Config, name: str) -> tuple[Array, Array]:
    X, y, rows = load(config, name)
    if name in REGRESSIONS:
        return jnp.asarray(X - X.mean(axis=0)), jnp.asarray(y - y.mean())
    return jnp.asarray(X / X.max(axis=0) if name == "basehock" else standardised(X, rows)), jnp.asarray(y)


def references(config: Config) -> list[dict[str, Any]]:
    assert config.data is not None
    return json.loads((config.data / "references.json").read_text())
