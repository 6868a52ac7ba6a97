"""A case: one function of a suite, with its arguments."""

import importlib
from collections.abc import Callable, Iterator
from typing import Any

from .harness import Config, Table

_ON_REQUEST = ("gpu", "objectives")


class Case:
    """`Case("batches.signals", 12, seeds=1)` is called `batches.signals.12`, and calls that function of `suites`.

    The function takes a `Config` first, and returns a table or yields several. Tables of one name are joined.
    """

    def __init__(self, function: str, *labels: Any, **sizes: Any) -> None:
        self.suite, self._function = function.split(".")
        self.labels, self.sizes = labels, sizes
        self.name = ".".join([function, *map(str, labels)]).replace(" ", "_")

    def function(self) -> Callable[..., Table | Iterator[Table]]:
        return getattr(importlib.import_module(f"bench.suites.{self.suite}"), self._function)

    def run(self, config: Config) -> Iterator[Table]:
        found = self.function()(config, *self.labels, **self.sizes)
        yield from [found] if isinstance(found, Table) else found


def select(cases: list[Case], names: list[str], *, everything: bool = False) -> list[Case]:
    """The cases whose names start with any of `names`, up to a dot."""
    matches = lambda case, name: f"{case.name}.".startswith(f"{name}.")
    if unknown := [name for name in names if not any(matches(case, name) for case in cases)]:
        raise LookupError(f"no suite or case is called {', '.join(unknown)}")
    if names:
        return [case for case in cases if any(matches(case, name) for name in names)]
    return [case for case in cases if everything or case.suite not in _ON_REQUEST]
