"""Several devices, several processes, and JAX's debugging switches."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import correlated, squares

import nhtp_jax as nhtp


def run_together(*commands, script="on_devices.py"):
    script = Path(__file__).with_name(script)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}  # for `helpers`
    processes = [
        subprocess.Popen([sys.executable, script, *words], env=environment, stderr=subprocess.PIPE, text=True)
        for words in commands
    ]
    try:
        for process in processes:
            errors = process.communicate(timeout=400)[1]
            assert process.returncode == 0, errors[-3000:]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
@pytest.mark.parametrize("axes", ["Auto", "Explicit"])
def test_forced_host_devices(axes):
    run_together([axes])


@pytest.mark.slow
def test_data_goes_once_to_the_device_that_runs_it():
    run_together([], script="on_second_device.py")


@pytest.mark.slow
@pytest.mark.parametrize("script", ["on_devices.py", "on_slow_host.py"])
def test_two_processes(script):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{listener.getsockname()[1]}"
    run_together(["Auto", address, "0"], ["Auto", address, "1"], script=script)


def every_entry_point(A, B, start, limit):
    robust = lambda x, b, A: jnp.sum(jnp.sqrt(1 + (A @ x - b) ** 2))
    b, recorded = B[0], nhtp.Options(history=True, effort=0.1)
    fit = lambda b: nhtp.solve(squares, start, 3, args=(A, b))
    return [
        lambda: nhtp.solve(robust, start, 3, args=(b, A), options=recorded, bounds=(-5, 5)).fun,
        lambda: nhtp.solve(squares, start, 3, args=(A, b), target=limit, options=recorded).fun,
        lambda: nhtp.path(squares, start, [1, 2, 3], args=(A, b)).fun,
        lambda: nhtp.solve_batch(lambda x, b: squares(x, A, b), start, 3, B, target=limit).fun,
        lambda: jax.jvp(lambda b: fit(b).x, (b,), (b,))[1],
        lambda: jax.vjp(lambda b: fit(b).x, b)[1](start)[0],
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "switch", [lambda: jax.debug_nans(True), lambda: jax.debug_infs(True), lambda: jax.transfer_guard("disallow")]
)
def test_the_debugging_switches_change_nothing(switch):
    A, b = correlated(0, 30, 14)
    for call in every_entry_point(*jax.device_put((A, np.outer(np.linspace(1, 2, 64), b), np.ones(14), 1e-3))):
        with switch():
            found = call()
        np.testing.assert_array_equal(found, call())
