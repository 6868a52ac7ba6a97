"""Several devices, several processes, and the program that a GPU would get."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import logistic, squares

import nhtp_jax as nhtp


def run_together(*commands):
    script = Path(__file__).with_name("on_devices.py")
    processes = [
        subprocess.Popen([sys.executable, script, *words], stderr=subprocess.PIPE, text=True) for words in commands
    ]
    try:
        for process in processes:
            errors = process.communicate(timeout=400)[1]
            assert process.returncode == 0, errors[-3000:]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("axes", ["Auto", pytest.param("Explicit", marks=pytest.mark.slow)])
def test_forced_host_devices(axes):
    run_together([axes])


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{listener.getsockname()[1]}"
    run_together(["Auto", address, "0"], ["Auto", address, "1"])


START = np.zeros(8000, np.float32)
PROGRAMS = {
    "solve": lambda A, B: nhtp.solve(logistic, START, 10, args=(A, B[0])).x,
    "gradient": jax.grad(lambda A, B: nhtp.solve(squares, START, 40, args=(A, B[0])).x.sum(), (0, 1)),
    "batch": lambda A, B: nhtp.solve_batch(lambda x, b: squares(x, A, b), START, 10, B).x,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_lowering_for_cuda(name):
    shapes = jax.ShapeDtypeStruct((300, 8000), jnp.float32), jax.ShapeDtypeStruct((8, 300), jnp.float32)
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(PROGRAMS[name]), platforms=["cuda"])(*shapes).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)
    program = re.sub(r'"[^"\n]*/[^"\n]*\.py"', "", text)  # the paths of source files may hold any letters
    assert "f64" not in program and "lapack" not in program and not re.search(r"custom_call @\w*callback", program)
    assert name == "batch" or "_norms_by_reduction" in text
    assert not re.search("_sum_over_rows|_divide_by_rows|one_by_one", text), "a loop that is written for CPUs"
