"""Derivatives, and a batch against a loop."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import nhtp_jax as nhtp

from .. import data
from ..harness import Config, Table, in_turns, relative_error


def derivative(config: Config, loss: str = "squares") -> Table:
    A, _, (b, direction) = data.signals(0, 2, 100, 40, 4)
    f, y = {"squares": (data.squares, b), "logistic": (data.logistic, jax.nn.sigmoid(b))}[loss]
    outcome = lambda t: jnp.sum(jnp.sin(nhtp.solve(f, jnp.zeros(40), 4, args=(A, y + t * direction)).x))
    row = {"derivative": f"Loss: {loss}", "relative error": data.derivative_error(outcome)}
    return Table("derivatives", "Against central differences", [row])


def gradient(config: Config, *, m: int = 2500, n: int = 10000, s: int = 100) -> Table:
    A, _, (b,) = data.signals(0, 1, m, n, s)
    loss = lambda b, A: jnp.sum(nhtp.solve(data.squares, jnp.zeros(n), s, args=(A, b)).x ** 2)
    alone, both = in_turns([partial(jax.jit(g), b, A) for g in (loss, jax.grad(loss))], 9)[1]
    row = {"case": f"The gradient by `b`, {m} x {n}, s = {s}", "against": "the solve", "time ratio": both / alone}
    return Table("overheads", "Relative times", [row])


def loop(config: Config, *, count: int = 256, m: int = 1000, n: int = 4000, s: int = 40) -> Table:
    (A, X, B), x0 = data.signals(0, count, m, n, s), jnp.zeros(n)
    together = lambda: nhtp.solve_batch(lambda x, b: data.squares(x, A, b), x0, s, B).x
    apart = lambda: [nhtp.solve(data.squares, x0, s, args=(A, b)).x for b in B]
    (found, _), (seconds, looped) = in_turns([together, apart], 1)
    row = {"case": f"A batch of {count}, {m} x {n}, s = {s}", "against": "a loop", "time ratio": seconds / looped}
    return Table("overheads", "Relative times", [row | {"relative error": np.max(relative_error(found, X))}])
