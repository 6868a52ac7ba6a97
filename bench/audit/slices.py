"""The problems that share one compiled solver, and the calls that solve them."""

from typing import Any, NamedTuple

import jax
import numpy as np

import nhtp_jax as nhtp

from .features import FEATURES
from .losses import LOSSES
from .problems import Data, Problems, objective


class Slice(NamedTuple):
    loss: str
    dtype: str
    features: str
    route: str = "grad"  # "grad" differentiates a jitted solve_batch; "batch" and "solve" are direct calls
    effort: float = 0.0
    method: str = "auto"
    is_uneven: bool = False  # whether its problems come from `draw_uneven`


_SPARSITY = [
    Slice("squares", "float32", "plain", "batch"),
    Slice("squares", "float32", "free"),
    Slice("squares", "float32", "free+groups+bounds"),
    Slice("squares", "float32", "intercept", "solve", effort=1),
    Slice("squares", "float64", "groups", "batch", effort=1),
    Slice("squares", "float64", "bounds"),
    Slice("logistic", "float32", "intercept"),
    Slice("logistic", "float32", "bounds", "batch"),
    Slice("logistic", "float64", "free+groups"),
    Slice("logistic", "float64", "plain", "solve", effort=1),
    Slice("poisson", "float32", "free"),
    Slice("poisson", "float32", "groups", "batch", effort=1),
    Slice("poisson", "float64", "free+bounds", "batch"),
    Slice("cauchy", "float32", "plain"),
    Slice("cauchy", "float32", "free+bounds", "batch"),
    Slice("cauchy", "float64", "free"),
]
LIMITS = [
    Slice("squares", "float32", "limits", "batch", effort=1),
    Slice("logistic", "float64", "free+groups+limits"),
]
EQUALITIES = [
    Slice("squares", "float32", "plane+bounds"),
    Slice("squares", "float64", "free+sphere"),
    Slice("logistic", "float64", "plane", "batch", effort=1),
]
# "auto" pivots on the small quadratics above that it can take. Here the other methods get them too.
OTHER_METHODS = [
    *(_SPARSITY[k]._replace(method="newton") for k in (0, 1, 3)),
    LIMITS[0]._replace(method="newton"),
    Slice("squares", "float64", "free", method="pivoting"),
    Slice("squares", "float64", "plain", "batch", effort=1, method="pivoting"),
    *(_SPARSITY[k]._replace(method="splitting") for k in (0, 1, 3)),
    LIMITS[0]._replace(method="splitting"),
    Slice("squares", "float64", "free", method="splitting"),
]
REGIONS = [
    Slice("squares", "float32", "plane through zero", "batch"),
    Slice("logistic", "float32", "half-space+bounds"),
    Slice("logistic", "float64", "free+ball"),
    Slice("squares", "float32", "minimum+bounds", "batch", effort=1),
    Slice("poisson", "float64", "free+minimum"),
    Slice("logistic", "float64", "minimum+half-space", "batch"),
]
CURVED_IN_FLOAT32 = [Slice("squares", "float32", "free+sphere"), Slice("logistic", "float32", "free+ball")]
UNEVEN = [
    case._replace(is_uneven=True)
    for case in (
        Slice("squares", "float32", "plain", "batch"),
        Slice("squares", "float32", "free", "solve", effort=1),
        Slice("squares", "float32", "plain", "batch", effort=1, method="newton"),
        Slice("squares", "float32", "plain", "batch", effort=1, method="splitting"),
        Slice("squares", "float32", "groups", "batch"),
        Slice("squares", "float32", "bounds", "batch"),
        Slice("squares", "float32", "limits", "batch"),
        Slice("squares", "float64", "plain", "batch", effort=1),
        Slice("squares", "float64", "free+bounds"),
    )
]
SLICES = [*_SPARSITY, *LIMITS, *EQUALITIES, *OTHER_METHODS, *REGIONS, *CURVED_IN_FLOAT32, *UNEVEN]


def call_of(case: Slice) -> tuple[Any, int, dict[str, Any]]:
    """f, `s` and the keywords, without the data."""
    features = FEATURES[case.features]
    keywords = features.keywords() | {"options": nhtp.Options(effort=case.effort, method=case.method)}
    return objective(LOSSES[case.loss], features), features.s, keywords


def solve(case: Slice, problems: Problems) -> tuple[nhtp.Result, np.ndarray | None]:
    """The results in NumPy arrays, and the derivatives by the responses if the route takes them."""
    f, s, keywords = call_of(case)

    def probed(b: Any, data: Any, x0: Any, probe: Any) -> tuple[Any, nhtp.Result]:
        result = nhtp.solve_batch(f, x0, s, data._replace(b=b), x0_axis=0, **keywords)
        return (probe * result.x).sum(), result

    data, x0, derivative = problems.data, problems.x0, None
    with jax.enable_x64(case.dtype == "float64"):
        if case.route == "grad":
            derivative, result = jax.jit(jax.grad(probed, has_aux=True))(data.b, data, x0, problems.probe)
        elif case.route == "batch":
            result = nhtp.solve_batch(f, x0, s, data, x0_axis=0, **keywords)
        elif case.route == "solve":
            items = (Data(*arrays) for arrays in zip(*data))
            results = [nhtp.solve(f, start, s, args=(item,), **keywords) for start, item in zip(x0, items)]
            result = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
        else:
            raise ValueError(f"route must be 'grad', 'batch' or 'solve', not {case.route!r}.")
    return jax.tree.map(np.asarray, (result, derivative))
