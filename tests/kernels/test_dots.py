"""The precision and the form of matrix products, by the device that a program is lowered for."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, logistic, lowered, squares
from jax import lax

import nhtp_jax as nhtp
from nhtp_jax._kernels.dots import at_full_precision

pytestmark = pytest.mark.device
START, SHAPES = np.zeros(8000, np.float32), [(300, 8000), (8, 300)]


def fit(f, A, b):
    return nhtp.solve(f, START, 10, args=(A, b), options=nhtp.Options(effort=0)).x


def rounded(x, A, b):
    blurred = jnp.convolve(jnp.dot(A, x, precision="bfloat16"), jnp.ones(3), "same")
    return jnp.sum(jax.scipy.sparse.linalg.cg(lambda v: v + A @ (v @ A), blurred - b)[0] ** 2)


PROGRAMS = {
    "vmap": lambda A, B: jax.vmap(lambda b: fit(squares, A, b))(B),
    "gradient": jax.grad(lambda A, B: fit(logistic, A, B[0]).sum(), (0, 1)),
    "f asks for less": lambda A, B: fit(rounded, A, B[0]),
}


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("vmap", None),
        ("gradient", "tensorfloat32"),
        pytest.param("vmap", "TF32_TF32_F32", marks=pytest.mark.slow),
        pytest.param("f asks for less", "bfloat16", marks=pytest.mark.slow),
    ],
)
def test_only_a_gpu_is_asked_for_the_highest_precision_and_in_every_product(name, setting):
    with jax.default_matmul_precision(setting):
        texts = lowered(PROGRAMS[name], SHAPES, "cuda", "cpu")
    on_gpu, on_cpu = (re.findall(r"stablehlo\.(?:dot_general|convolution).*", text) for text in texts)
    assert on_gpu and all("HIGHEST" in product for product in on_gpu)
    assert on_cpu and not any("HIGH" in product for product in on_cpu)
    assert not any("algorithm" in product for product in on_gpu + on_cpu)


@pytest.mark.parametrize("subscripts", ["j,ij->i", "j,ikj->ik", "bj,bij->bi", "jb,ibj->bi", "kj,ij->ki", "jk,ikj->i"])
def test_a_product_keeps_its_value_and_its_derivative(subscripts):
    rng, (left, right) = np.random.default_rng(0), subscripts.split("->")[0].split(",")
    v, M = (rng.standard_normal([2 + "bijk".index(axis) for axis in axes]) for axes in (left, right))
    positions = lambda axes: ([left.index(axis) for axis in axes], [right.index(axis) for axis in axes])
    summed, batch = [axis for axis in left if axis not in subscripts.split("->")[1]], "b" * ("b" in left)
    product = lambda v: at_full_precision(
        lambda v, M: lax.dot_general(v, M, (positions(summed), positions(batch))), v, M
    )
    for found in jax.jvp(jax.jit(product), (v,), (v,)):
        close(found, np.einsum(subscripts, v, M))


def test_a_cpu_gets_the_vector_on_the_right_of_a_transposed_matrix():
    pull = lambda r, M: at_full_precision(lambda r, M: jax.linear_transpose(lambda v: v @ M, M[:, 0])(r), r, M)
    assert "(tensor<5x7xf32>, tensor<7xf32>) -> tensor<5xf32>" in lowered(pull, [(7,), (5, 7)], "cpu")[0]
