"""Runs a method from a start to its end."""

from typing import Any, Protocol

from jax import Array, lax

from .._api.options import PaperOptions
from .._objective.problem import Problem
from .default import DefaultMethod
from .paper import PaperMethod
from .settings import Settings
from .state import Solution


class Method(Protocol):
    def init(self, x0: Array) -> Any: ...
    def running(self, state: Any) -> Array: ...
    def is_costly(self, state: Any) -> Array: ...
    def step(self, state: Any) -> Any: ...
    def finish(self, state: Any) -> Solution: ...


def method_for(
    settings: Settings, problem: Problem, limit: Any = None, share: Any = 1.0, keeps_blocks: bool = True
) -> Method:
    """`keeps_blocks` lets the state hold the gathered columns, which a batch could not afford to move."""
    if isinstance(settings.options, PaperOptions):
        return PaperMethod(settings, problem)
    return DefaultMethod(
        settings,
        problem,
        settings.limit if limit is None else limit,
        share,
        keeps_blocks and settings.keeps_blocks,
    )


def minimise(method: Method, x0: Array) -> Solution:
    return method.finish(lax.while_loop(method.running, method.step, method.init(x0)))
