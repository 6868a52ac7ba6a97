"""Calls a suite's functions under another Python, which may have other versions of everything.

`multiprocessing` cannot do that, since it hands its own import path and pickles to the child. So calls and results
travel as lines of JSON.
"""

import importlib
import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from .harness import Config

Start = Callable[..., Callable[[], Any]]


@contextmanager
def interpreter(python: str | Path, config: Config) -> Iterator[Start]:
    """Gives `start(function, *args)`, which starts that call and returns a function that waits for its result."""
    command = [python, "-m", __name__, config.device, config.dtype, *([config.checkout] if config.checkout else [])]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=Path(__file__).parents[1], **pipes) as process:

        def result() -> Any:
            if not (line := process.stdout.readline()):
                raise ChildProcessError(f"{python} ended early. Its own error is printed above.")
            return json.loads(line)

        def start(function: Callable[..., Any], *args: Any) -> Callable[[], Any]:
            print(json.dumps([function.__module__, function.__name__, args]), file=process.stdin, flush=True)
            return result

        yield start


def _serve(device: str, dtype: str, checkout: str | None = None) -> None:
    Config(device=device, dtype=dtype, checkout=checkout and Path(checkout)).activate()
    for module, name, args in map(json.loads, sys.stdin):
        with redirect_stdout(sys.stderr):
            result = getattr(importlib.import_module(module), name)(*args)
        print(json.dumps(result), flush=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
