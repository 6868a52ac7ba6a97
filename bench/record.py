"""Runs the cases of a suite, and records what they measured and what they ran on."""

import json
import os
import platform
import re
import time
import traceback
from collections.abc import Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from .cases import Case
from .harness import Config, installed, new_process

_PACKAGES = {
    "jax": "jax",
    "numpy": "numpy",
    "sklearn": "scikit-learn",
    "abess": "abess",
    "skscope": "skscope",
    "pylops": "pylops",
    "pyscipopt": "pyscipopt",
    "spams": "spams-bin",
    "orthogonal_matching_pursuit_gpu": "orthogonal-matching-pursuit-gpu",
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


def _setting(config: Config) -> dict[str, Any]:
    versions = {package: version(package) for module, package in _PACKAGES.items() if installed(module)}
    return {
        "mode": config.mode,
        "device": config.device,
        "dtype": config.dtype,
        "hardware": _hardware(config),
        "versions": {"Python": platform.python_version()} | versions,
    }


def _measure(config: Config, case: Case) -> dict[str, Any]:
    tables, error = [], None
    try:
        for table in case.run(config):
            tables.append(json.loads(json.dumps(asdict(table), default=lambda scalar: scalar.item())))
    except Exception:
        error = traceback.format_exc()
    return {"tables": tables, "error": error, "setting": _setting(config)}


def run_cases(config: Config, cases: list[Case]) -> Iterator[dict[str, Any]]:
    """A record of each case. They share a process, and so their compiled programs, until one crashes it."""
    with ExitStack() as stack:
        process = stack.enter_context(new_process(config))
        for case in cases:
            start = time.perf_counter()
            try:
                record = process.submit(_measure, config, case).result()
            except BrokenProcessPool:
                record = {"tables": [], "error": "Its process died.", "setting": None}
                process = stack.enter_context(new_process(config))
            yield {"case": case.name, "seconds": round(time.perf_counter() - start, 1)} | record


def save(record: dict[str, Any], file: Path, order: list[str]) -> None:
    """Puts a record in its suite's file. Other cases in `order` keep their records if the setting is unchanged."""
    old = json.loads(file.read_text()) if file.exists() else {}
    setting = record["setting"] or old.get("setting")
    records = {kept["case"]: kept for kept in old.get("cases", []) if old["setting"] == setting}
    records[record["case"]] = {key: value for key, value in record.items() if key != "setting"}
    suite = {"setting": setting, "cases": [records[name] for name in order if name in records]}
    file.write_text(json.dumps(suite, indent=1) + "\n")
