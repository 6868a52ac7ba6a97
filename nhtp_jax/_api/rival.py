"""Solves a problem again by another method, where the first may have done far worse, and keeps the better answer."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from .._core.status import Status, has_failed
from .._kernels.control import when
from .._kernels.packing import fetch
from .._methods.task import Ending, Solution
from .._runtime.driver import Driver
from .._runtime.solver import solver_for
from .call import Call
from .setup import history_length


def _is_open(ending: Any, status: Any) -> Any:
    return (ending == Ending.RIVALLED) | (status == Status.STALLED) | (status == Status.MAX_ITER)


@jax.jit
def _better(first: Solution, second: Solution) -> Solution:
    wins = _is_open(first.ending, first.status) & (second.value < first.value) & ~has_failed(second.status)
    return jax.tree.map(lambda a, b: jnp.where(jnp.expand_dims(wins, range(wins.ndim, a.ndim)), b, a), first, second)


def with_rival(driver: Driver, call: Call, solve: Callable[[Driver, Call], Solution]) -> Solution:
    """`solve(driver, call)` finds one solution, or a stack of them, by the method of the driver's solver."""
    first, rival = solve(driver, call), driver.solver.rival
    if rival is None:
        return first
    if call.options.history:  # both histories must have one length
        call = call._replace(options=replace(call.options, max_iter=history_length(driver.solver, call)))
    again = lambda first: _better(first, solve(replace(driver, solver=solver_for(rival)), call))
    if driver.from_host:
        return again(first) if _is_open(fetch(first.ending), fetch(first.status)).any() else first
    return when(_is_open(first.ending, first.status).any(), again, first)
