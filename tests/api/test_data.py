"""Data arrives whole, or is refused. So is a problem that is past a stated limit."""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import close, planted, squares
from jax.experimental.sparse import BCSR
from scipy.sparse.linalg import aslinearoperator

import nhtp_jax as nhtp

A, b, truth = planted()
TIMES = np.c_[np.ones(60), 1.7e9 + np.linspace(0, 3600, 60), A[:, 0]]
LOSSY = {
    "wrap around": np.array([2**32 + 5, 7, 1]),
    "vary by only 3.6e.03.*jax_enable_x64": TIMES,
    "vary by only": TIMES.T.astype(np.int64),
    "beyond the range": np.array([1e40, 7, 1]),
    "as large as 7e-50": np.array([1e-50, 7e-50, 0]),
}


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


def distance(x, c):
    return jnp.sum((x - jnp.ravel(c)[:3]) ** 2)


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
@pytest.mark.parametrize("loss", LOSSY)
def test_what_32_bits_would_lose_is_refused_by_name(loss):
    data = LOSSY[loss]
    with pytest.raises(ValueError, match=rf"args\[0\]\['c'\] .*{loss}"):
        nhtp.solve(lambda x, data: distance(x, data["c"]), np.zeros(3), 1, args=({"c": data},))
    with pytest.raises(ValueError, match=f"batch .*{loss}"):
        nhtp.solve_batch(distance, np.zeros(3), 1, data[None])
    with pytest.raises(ValueError, match=f"closes over .*{loss}"):
        nhtp.solve(lambda x: distance(x, data), np.zeros(3), 1)
    with jax.enable_x64(True):
        assert nhtp.explain(distance, np.zeros(3), 1, args=(data,)).method == "pivoting"


@pytest.mark.filterwarnings("error")
def test_ordinary_data_is_taken_in_silence():
    t = np.linspace(0, 1, 60)
    odd = np.c_[
        np.full(60, 3.7), 5 * (np.sin(t) ** 2 + np.cos(t) ** 2), np.exp(-1e-6 * t), np.exp(-900 * t), 1e4 + A[:, 0]
    ]
    for data in (
        odd,
        odd.T,
        odd.astype(int),
        TIMES.astype(np.float32),
        np.ma.masked_invalid(odd).filled(),
        np.zeros(3),
    ):
        nhtp.explain(distance, np.zeros(3), 1, args=(data,))
        nhtp.explain(lambda x, data=data: distance(x, data), np.zeros(3), 1)
    close(nhtp.solve(squares, np.zeros(120), 5, args=(A, b)).x, truth, np.float32)


def test_masked_entries_are_refused():
    masked = np.ma.masked_equal([[3.0, -999, 1]], -999)
    with pytest.raises(ValueError, match="batch has masked entries"):
        nhtp.solve_batch(distance, np.zeros(3), 1, masked)
    for name, keywords in {"args": {"args": (masked,)}, "bounds": {"bounds": (None, masked[0])}}.items():
        with pytest.raises(ValueError, match=f"{name}.* has masked entries"):
            nhtp.solve(distance, np.zeros(3), 1, **keywords)


@pytest.mark.parametrize("convert", [scipy.sparse.csr_array, aslinearoperator, pd.DataFrame])
def test_a_foreign_matrix_gets_its_remedy(convert):
    for f in (squares, lambda x, A, b: jnp.sum(jnp.dot(A, x) ** 2), lambda x, *_: squares(x, convert(A), b)):
        with pytest.raises(TypeError, match=r"sparse_matrix.*to_numpy.*LinearOperator"):
            nhtp.solve(f, np.zeros(120), 5, args=(convert(A), b))


def test_a_table_as_a_batch():
    table = pd.DataFrame({"a": [3.0, 0.5], "b": [-5, 0], "c": [1.0, 2.0]})
    close(nhtp.solve_batch(distance, np.zeros(3), 1, table).x, [[0, -5, 0], [0, 0, 2]], np.float32)
    with pytest.raises(TypeError, match="batch holds values that are not numbers"):
        nhtp.solve_batch(distance, np.zeros(3), 1, table.assign(c="text"))


def test_compressed_rows():
    close(nhtp.sparse_matrix(BCSR.fromdense(jnp.asarray(A * (A > 1)))) @ truth, (A * (A > 1)) @ truth, np.float32)


def test_a_dict_stands_for_any_container_with_its_keys():
    class Layer(NamedTuple):
        kernel: np.ndarray
        bias: np.ndarray

    f, x0 = lambda p: squares(p.kernel, A, b + 7 - p.bias), Layer(np.zeros(120), np.zeros(()))
    close(nhtp.solve(f, x0, 5, free={"bias": True, "kernel": False}).x.bias, 7, np.float32)
    close(nhtp.solve(f, x0, {"bias": None, "kernel": 5}).x.kernel, truth, np.float32)
    with pytest.raises(ValueError, match=r"keys \['bias'\] where x0 has a Layer with the keys \['kernel', 'bias'\]"):
        nhtp.solve(f, x0, 5, free={"bias": True})


def test_too_many_constraints_are_refused():
    with pytest.raises(ValueError, match="inequalities returned 10000 values, and the limit is 4096"):
        nhtp.solve(lambda x: x @ x, np.zeros(3), 1, inequalities=lambda x: np.ones((10000, 3)) @ x)


@pytest.mark.slow
def test_thousands_of_inequalities_hold_and_can_be_interrupted(ctrl_c_after, optimised):
    G = np.random.default_rng(0).standard_normal((2000, 120))
    call = lambda effort: nhtp.solve(
        lambda x: squares(x, A, b),
        np.zeros(120),
        5,
        inequalities=lambda x: G @ x - 3,
        options=nhtp.Options(effort=effort),
    )
    result = call(0.01)
    assert result.converged and np.max(G @ result.x) == pytest.approx(3, abs=1e-4)
    ctrl_c_after(0.3)
    began = time.perf_counter()
    with pytest.raises(KeyboardInterrupt):
        for _ in range(100):
            call(1e6)
    assert time.perf_counter() - began < 10


def test_a_call_that_cannot_fit_in_memory_is_refused(cpu_plan):
    items = np.zeros(10**7, np.float32)
    with pytest.raises(MemoryError, match=r"about 4e\+04 GB of memory, but the device has [\d.e+]+ GB. Solve fewer"):
        nhtp.solve_batch(lambda x, c: jnp.sum((x - c) ** 2), np.zeros(10**6), 1, items)
    rows = np.broadcast_to(np.float32(1), (10**6, 10**6))
    with pytest.raises(MemoryError, match="Lower s"):
        nhtp.solve(lambda x, A: jnp.sum((A @ x - 1) ** 4), np.zeros(10**6), 10**5 * 5, args=(rows,))
