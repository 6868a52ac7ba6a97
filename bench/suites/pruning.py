"""Pruning a language model: single layers, and all of them. It is in float32 throughout."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nhtp_jax as nhtp

from .. import gpt2, layer, pruners
from ..harness import Config, Row, Table, added_memory, installed, isolated, steady, timed
from ..pruners import PATTERNS, Pattern

_LAYERS = {"attention": "attn.c_attn", "mlp": "mlp.c_proj"}


def _output_error(w: Array, dense: Array, hessian: Array) -> Array:
    """Of one output, or of all."""
    return jnp.sum((w - dense) @ hessian * (w - dense))


def pruned_by_splitting(W: Array, H: Array, pattern: Pattern, effort: float = 1) -> nhtp.Result:
    keywords: dict[str, Any] = {"options": nhtp.Options(effort=effort)}
    if pattern.within == "run":
        keywords["limits"] = (np.arange(len(H)) // 4, pattern.budget(W))
    if pattern.within == "layer":
        return nhtp.solve(_output_error, jnp.zeros_like(W), pattern.budget(W), args=(W, H), **keywords)
    s = int(pattern.share * len(H))
    return nhtp.solve_batch(_output_error, jnp.zeros(len(H), W.dtype), s, W, args=(H,), **keywords)


def by_splitting(weights: np.ndarray, hessian: np.ndarray, pattern: Pattern, effort: float = 1) -> np.ndarray:
    with jax.enable_x64(False):
        result = pruned_by_splitting(jnp.asarray(weights), jnp.asarray(hessian), pattern, effort)
    if not np.all(result.converged):
        raise AssertionError(f"The statuses are {np.unique(result.status)}.")
    return np.asarray(result.x, float)


def _needs_model(name: str, title: str) -> Callable[[Callable[..., list[Row]]], Callable[..., Table]]:
    """Makes a case from a function that returns rows."""

    def decorate(rows: Callable[..., list[Row]]) -> Callable[..., Table]:
        @wraps(rows)
        def case(*args: Any, **keywords: Any) -> Table:
            if not all(map(installed, ("huggingface_hub", "safetensors", "tokenizers"))):
                return Table(name, title, [], "Skipped: it needs huggingface_hub, safetensors and tokenizers.")
            try:
                gpt2.load(), gpt2.texts(gpt2.CONTEXT)
            except OSError as error:
                return Table(name, title, [], f"Skipped: the model could not be downloaded ({type(error).__name__}).")
            return Table(name, title, rows(*args, **keywords))

        return case

    return decorate


def _ours(config: Config, real: layer.Layer, pattern: Pattern, effort: float) -> tuple[np.ndarray, Row]:
    call = partial(by_splitting, real.weights, real.hessian, pattern, effort)
    first = timed(call)[1]
    pruned, seconds = steady(call)
    return pruned, {"seconds": seconds, "first, seconds": first}


def _peers(config: Config, real: layer.Layer, pattern: Pattern, refits: bool) -> dict[str, tuple[np.ndarray, Row]]:
    calls = {"SparseGPT": partial(pruners.sparse_gpt, real.weights, real.hessian, pattern)}
    if refits:
        refitted = partial(pruners.refitted, real.weights, real.hessian)
        calls["SparseGPT, refitted"] = lambda: refitted(calls["SparseGPT"]() != 0)
        calls["magnitude, refitted"] = lambda: refitted(pattern.largest(np.abs(real.weights)))
    runs = {method: steady(call) for method, call in calls.items()}
    return {method: (pruned, {"seconds": seconds}) for method, (pruned, seconds) in runs.items()}


@_needs_model("pruning", f"Layers of the first block of {gpt2.MODEL}")
def one_layer(
    config: Config,
    name: str = "attention",
    pattern: str = "2:4",
    *,
    outputs: int = 256,
    tokens: int = 32768,
    efforts: tuple[float, ...] = (1,),
    refits: bool = True,
) -> list[Row]:
    """`refits` adds the peers that factorise a matrix for each output."""
    real, wanted = layer.of_first_block(_LAYERS[name], outputs, tokens), PATTERNS[pattern]
    found = {f"nhtp_jax, effort {effort:g}": isolated(config, _ours, real, wanted, effort) for effort in efforts}
    found |= isolated(config, _peers, real, wanted, refits)
    rows = []
    for method, (pruned, times) in found.items():
        error = real.error(wanted.checked(pruned))
        row = {"outputs x inputs": "{} x {}".format(*pruned.shape), "pattern": pattern, "method": method}
        row |= {"objective, %": 100 * real.objective(pruned), "held-out error, %": 100 * error}
        rows.append(row | {"over SparseGPT's": error / real.error(found["SparseGPT"][0])} | times)
    return rows


def _first_call(config: Config, made: layer.Layer) -> tuple[tuple[np.ndarray, float], int]:
    return added_memory(lambda: timed(lambda: by_splitting(made.weights, made.hessian, PATTERNS["2:4"])))


def wide(config: Config, inputs: int = 8192, *, outputs: int = 256) -> Table:
    made, pattern = layer.synthetic(0, inputs, outputs, samples=2 * inputs), PATTERNS["2:4"]
    (pruned, seconds), added = isolated(config, _first_call, made)
    theirs = pruners.sparse_gpt(made.weights, made.hessian, pattern)
    row = {"outputs x inputs": f"{outputs} x {inputs}"}
    row |= {"objective over SparseGPT's": made.objective(pattern.checked(pruned)) / made.objective(theirs)}
    row |= {"first, seconds": seconds}
    row |= {"GB added": added / 1e9, "in Hessians": added / (4 * inputs**2)}
    return Table("wide_layer", "A synthetic layer, 2:4", [row])


_METHODS = {
    "magnitude": pruners.by_magnitude,
    "Wanda": pruners.wanda,
    "SparseGPT": lambda weights, moments, pattern: pruners.sparse_gpt(weights, layer.damped(moments), pattern),
    "nhtp_jax": lambda weights, moments, pattern: by_splitting(weights, layer.damped(moments), pattern),
}


@_needs_model("whole_model", f"Every linear layer in the blocks of {gpt2.MODEL}")
def whole_model(config: Config, pattern: str = "dense", method: str = "", *, tokens: int = 32768) -> list[Row]:
    """The time includes the passes over the calibration text, and compilation."""
    (calibration, held_out), model = gpt2.texts(tokens), gpt2.load()
    with jax.enable_x64(False):
        if pattern == "dense":
            return [{"pattern": pattern, "method": method, "perplexity": gpt2.perplexity(model, held_out)}]
        wanted = PATTERNS[pattern]
        calibration = calibration[:1] if method == "magnitude" else calibration  # it ignores the inputs
        prune = lambda weights, moments: wanted.checked(_METHODS[method](weights, moments, wanted))
        model, seconds = timed(lambda: gpt2.pruned(model, calibration, prune))
        perplexity = gpt2.perplexity(model, held_out)
    return [{"pattern": pattern, "method": method, "perplexity": perplexity, "seconds": seconds}]
