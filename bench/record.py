"""Runs one suite, and records what it ran on."""

import importlib
import os
import platform
import re
import time
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from .harness import Config, installed

_PACKAGES = {
    "jax": "jax",
    "numpy": "numpy",
    "sklearn": "scikit-learn",
    "abess": "abess",
    "skscope": "skscope",
    "pylops": "pylops",
}


def has_gpu(config: Config) -> bool:
    try:
        return bool(jax.devices("gpu"))
    except (RuntimeError, AssertionError):
        return False


def _hardware(config: Config) -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cpu = f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}"
    return f"{jax.devices()[0].device_kind} with {cpu}" if config.device == "gpu" else cpu


def run_suite(config: Config, name: str) -> dict[str, Any]:
    start = time.perf_counter()
    tables = [asdict(table) for table in importlib.import_module(f"bench.suites.{name}").run(config)]
    versions = {"Python": platform.python_version()} | {
        p: version(p) for module, p in _PACKAGES.items() if installed(module)
    }
    setting = {
        "mode": config.mode,
        "device": config.device,
        "dtype": config.dtype,
        "hardware": _hardware(config),
    }
    return {
        "suite": name,
        **setting,
        "versions": versions,
        "seconds": round(time.perf_counter() - start),
        "tables": tables,
    }
