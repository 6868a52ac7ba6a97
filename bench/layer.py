"""A real layer to prune, with its real inputs, and two pruning methods written from their descriptions."""

from functools import cache
from pydoc_data.topics import topics
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.linalg import cho_factor, cho_solve

MODEL = "distilbert/distilgpt2"
_CONTEXT, _DAMPING, _BLOCK = 1024, 0.01, 128


class Layer(NamedTuple):
    weights: ndarray  # an output column in each row
    hessian: ndarray  # the second moments of the calibration inputs, damped
    held_out: ndarray  # those of other inputs, not damped

    def error(self, pruned: ndarray) -> float:
        """The squared error of the held-out outputs, over their squared size."""
        size = lambda W: np.sum(W @ self.held_out * W)
        return float(size(pruned - self.weights) / size(self.weights))


@cache
def first_attention(columns: int, tokens: int) -> Layer:
    """The projection to queries, keys and values. Its inputs are the normalised embeddings of Python's manual."""
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer = tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer  # needed from version 1.0
    with safe_open(hf_hub_download(MODEL, "model.safetensors"), "numpy") as file:
        names = ("wte.weight", "wpe.weight", "h.0.ln_1.weight", "h.0.ln_1.bias", "h.0.attn.c_attn.weight")
        words, places, gain, shift, weights = (file.get_tensor(f"transformer.{name}") for name in names)

    def moments(paragraphs: list[str]) -> ndarray:
        ids = np.array(tokenizer.encode("\n\n".join(paragraphs)).ids[:tokens])
        X = (words[ids] + places[np.arange(len(ids)) % _CONTEXT]).astype(float)
        X = (X - X.mean(axis=1, keepdims=True)) / np.sqrt(X.var(axis=1, keepdims=True) + 1e-5) * gain + shift
        return X.T @ X / len(X)

    # The topics repeat each other, and no paragraph may be on both sides.
    paragraphs = list(dict.fromkeys(" ".join(p.split()) for key in sorted(topics) for p in topics[key].split("\n\n")))
    hessian, held_out = moments(paragraphs[: len(paragraphs) // 2]), moments(paragraphs[len(paragraphs) // 2 :])
    hessian += _DAMPING * hessian.diagonal().mean() * np.eye(len(hessian))
    chosen = np.linspace(0, weights.shape[1] - 1, columns).astype(int)
    return Layer(weights.T[chosen].astype(float), hessian, held_out)


def larger_half(scores: ndarray, run: int) -> ndarray:
    """A mask of the larger half of each `run` consecutive entries of a row."""
    ranks = scores.reshape(len(scores), -1, run).argsort(axis=2).argsort(axis=2)
    return (ranks >= run // 2).reshape(scores.shape)


def refitted(layer: Layer, kept: ndarray) -> ndarray:
    pruned = np.zeros_like(layer.weights)
    for row, pull, mask in zip(pruned, layer.weights @ layer.hessian, kept):
        row[mask] = cho_solve(cho_factor(layer.hessian[mask][:, mask], check_finite=False), pull[mask])
    return pruned


def by_magnitude(layer: Layer, run: int) -> ndarray:
    return refitted(layer, larger_half(np.abs(layer.weights), run))


def sparse_gpt(layer: Layer, run: int) -> ndarray:
    """Frantar and Alistarh's sweep over the inputs: later weights make up for each one that is dropped."""
    W, run = layer.weights.copy(), min(run, _BLOCK)
    U = np.linalg.cholesky(np.linalg.inv(layer.hessian)).T
    for start in range(0, W.shape[1], run):
        end = start + run
        kept, errors = larger_half((W[:, start:end] / U.diagonal()[start:end]) ** 2, run), np.zeros((len(W), run))
        for k, j in enumerate(range(start, end)):
            errors[:, k] = np.where(kept[:, k], 0, W[:, j] / U[j, j])
            W[:, j:end] -= np.outer(errors[:, k], U[j, j:end])
        W[:, start:end] *= kept
        W[:, end:] -= errors @ U[start:end, end:]
    return W
