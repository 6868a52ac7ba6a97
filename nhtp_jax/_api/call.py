"""Checks a call, and splits it into a static description and the arrays that it runs on."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._constraints.bounds import Bounds
from .._constraints.units import Units
from .._kernels import hardware
from .._kernels.matrices import may_be_sharded
from .._methods.description import Description, PaperConstants
from .._objective.jaxpr.capture import capture
from .._objective.jaxpr.program import Program
from .._objective.jaxpr.stacking import call_stacked
from .._objective.layout import Layout
from .._runtime.devices import without_debug_checks
from .data import check_unmasked, check_whole, may_have_lost
from .keywords import read_bounds, read_start
from .options import Options, PaperOptions
from .sparsity import read_sparsity

_SMALL_WORKING_SET = 64  # slots
_FEW_LEAVES = 16  # an x0 with more leaves is concatenated into a few flat arrays
_MOST_CONSTRAINTS = 4096  # of each kind
_CONSTRAINTS = {
    "equalities": "that are zero at the answer. Write a - b for a == b, and give real and imaginary parts a row each.",
    "inequalities": "that are at most zero at the answer. Write a - b for a <= b.",
}
_NOT_JAX = (
    "f must compute with JAX, but it hands a traced value to NumPy, SciPy or pandas, or one of their objects to JAX. "
    "Use jax.numpy for numpy. Wrap a SciPy sparse matrix in nhtp_jax.sparse_matrix, convert a DataFrame with "
    ".to_numpy(), and write a LinearOperator as a JAX function."
)


class Inputs(NamedTuple):
    x0: list[Any]
    data: list[Any]  # an item's arrays come first
    bounds: Bounds | None
    target: Any


class Call(NamedTuple):
    description: Description
    inputs: Inputs
    options: Options
    s: int  # the most units that may be in use


@dataclass(frozen=True, kw_only=True)
class Keywords:
    """The arguments that the public functions share, as the user gave them."""

    args: Any = ()
    free: Any = None
    groups: Any = None
    bounds: Any = None
    limits: Any = None
    equalities: Any = None
    inequalities: Any = None
    min_magnitude: Any = None
    target: Any = None
    has_aux: Any = False
    options: Any = None

    @property
    def has_constraints(self) -> bool:
        return self.equalities is not None or self.inequalities is not None


def _is_dynamic(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
    return isinstance(leaf, jax.Array | float | complex)


@without_debug_checks()
def describe(
    f: Callable[..., Any], x0: Any, s: Any, keywords: Keywords, *, batch: Any = None, in_batch: bool = False
) -> Call:
    """Checks the arguments and traces `f`. For a batch, `x0` is one start, and `batch` holds the items or None."""
    _check_types(f, keywords)
    check_unmasked("x0", x0)
    for name in ("free", "groups", "bounds", "limits", "min_magnitude", "target"):
        if (value := getattr(keywords, name)) is not None:
            check_unmasked(name, value)
    arrays, tree = read_start(x0)
    layout, options = Layout.of(tree, arrays), keywords.options or Options()
    paper = options if isinstance(options, PaperOptions) else None
    units, limits, most = read_sparsity(layout, s, keywords.free, keywords.groups, keywords.limits)
    if paper is not None:
        _check_paper_mode(layout, keywords, s)
    bounds = read_bounds(layout, units, keywords.bounds, keywords.min_magnitude)
    items = jax.tree.leaves(batch)
    flat = layout.joined() if len(layout.leaves) > _FEW_LEAVES else layout
    check_whole("args", keywords.args)
    check_whole("batch", batch, first_axis=1)
    program, data = _trace(f, layout, flat, keywords, batch)
    _check_closure(data, given=(batch, keywords.args), trace=partial(_trace, f, layout, flat, keywords, batch))
    data, sides = items + data[len(items) :], list(program.sides)
    description = Description(
        program=program,
        constraints=sides.pop(0) if keywords.has_constraints else None,
        aux=sides.pop(0) if keywords.has_aux else None,
        layout=flat,
        given=layout,
        units=units,
        limits=limits,
        places=max(most, 1) if paper else _places(most, units, in_batch=in_batch),
        items=len(items) if in_batch else None,
        method="paper" if paper else options.method,
        paper=PaperConstants(paper.eta, paper.sigma, paper.beta, paper.ftol, paper.monotone) if paper else None,
        has_target=keywords.target is not None,
        bounded=bounds is not None,
        has_minimum=bounds is not None and bounds.minimum is not None,
        sharded=any(may_be_sharded(value) for value in data[len(items) :]),
        hardware=hardware.hardware_of((data, arrays, bounds, keywords.target)),
    )
    return Call(
        description, Inputs(arrays, data, bounds, _read_target(keywords.target, layout, in_batch)), options, most
    )


def _places(s: int, units: Units, *, in_batch: bool) -> int:
    """The number of places in a working set: `s` rounded up, so that nearby values share a compilation.

    A batch rounds up less, because every item pays for the spare places.
    """
    step = 4 if in_batch else 16
    if s > 32 or units.capacity(min(step, units.count)) > _SMALL_WORKING_SET + len(units.free):
        step = max(1, (1 << (s - 1).bit_length()) // 16) if s > 16 else min(step, 1 << max(s - 1, 0).bit_length())
    return max(1, min(-(-max(s, 1) // step) * step, units.count))


def _trace(
    f: Callable[..., Any], layout: Layout, flat: Layout, keywords: Keywords, batch: Any
) -> tuple[Program, list[Any]]:
    """Traces `f` and the constraints. They take the leaves of `layout`, and the program takes those of `flat`."""
    items, item_tree = jax.tree.flatten(batch)
    leaves, args_tree = jax.tree.flatten(keywords.args)
    dynamic = {id(leaf): leaf for leaf in leaves if isinstance(leaf, np.ndarray | jax.Array) and _is_dynamic(leaf)}
    # An array passed twice becomes one input. Floats are not merged, or the program would depend on their identity.
    keys = [id(leaf) if id(leaf) in dynamic else -1 - i if _is_dynamic(leaf) else None for i, leaf in enumerate(leaves)]
    dynamic = {key: leaf for key, leaf in zip(keys, leaves) if key is not None}

    def objective(x: list[Any], data: list[Any]) -> Any:
        traced = dict(zip(dynamic, data[len(items) :]))
        rest = jax.tree.unflatten(args_tree, [leaf if key is None else traced[key] for key, leaf in zip(keys, leaves)])
        member = () if batch is None else (jax.tree.unflatten(item_tree, data[: len(items)]),)
        call = lambda function: function(jax.tree.unflatten(layout.tree, x), *member, *rest)
        value, *aux = _pair(call(f)) if keywords.has_aux else (call(f),)
        rows = lambda name, function: (
            np.zeros(0, layout.dtype) if function is None else _checked_rows(name, call(function))
        )
        constraints = [rows(name, getattr(keywords, name)) for name in _CONSTRAINTS if keywords.has_constraints]
        return _checked(value), [constraints] * keywords.has_constraints + aux

    function = objective if flat is layout else partial(call_stacked, objective, layout.shapes)
    try:
        return capture(function, flat.shapes, [*map(one_member, items), *dynamic.values()])
    except TypeError as error:
        is_foreign = any(hasattr(leaf, "shape") for key, leaf in zip(keys, leaves) if key is None)
        if is_foreign or isinstance(error, jax.errors.TracerArrayConversionError):
            raise TypeError(f"{_NOT_JAX} JAX says: {error}") from error
        raise


def _check_closure(data: list[Any], *, given: Any, trace: Callable[[], tuple[Program, list[Any]]]) -> None:
    """JAX narrows the arrays that f closes over while it traces, so only a trace in 64 bits shows them as they were."""
    known = set(map(id, jax.tree.leaves(given)))
    suspects = [k for k, array in enumerate(data) if id(array) not in known and may_have_lost(array)]
    if not suspects:
        return
    for k in suspects:  # JAX reuses a converted array for as long as it lives, whatever the precision
        data[k] = np.array(data[k])
    wide = []
    with jax.enable_x64(True), suppress(TypeError, ValueError):  # f may insist on 32 bits
        wide = [np.array(array) for array in trace()[1] if id(array) not in known and isinstance(array, np.ndarray)]
    for array in wide:
        check_whole(f"An array of shape {array.shape} that f closes over", array)


def one_member(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape[1:], jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True))


def _check_types(f: Any, keywords: Keywords) -> None:
    if not callable(f):
        raise TypeError(f"f must be a function f(x, *args), not {type(f).__name__}.")
    if not isinstance(keywords.args, tuple):
        raise TypeError(
            f"args must be a tuple, not {type(keywords.args).__name__}. For one argument, pass args=(value,)."
        )
    if not isinstance(keywords.options, Options | None):
        raise TypeError(f"options must be an Options or None, not {type(keywords.options).__name__}.")
    if not isinstance(keywords.has_aux, bool | np.bool_):
        raise TypeError(f"has_aux must be True or False, not {keywords.has_aux!r}.")
    for name in _CONSTRAINTS:
        if not ((function := getattr(keywords, name)) is None or callable(function)):
            raise TypeError(
                f"{name} must be a function with the arguments of f, not {type(function).__name__}. "
                "For several, return them in one array."
            )


def _pair(returned: Any) -> tuple[Any, Any]:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError(f"With has_aux=True, f must return a pair (value, aux), not {type(returned).__name__}.")
    return returned[0], returned[1]


def _checked(value: Any) -> Any:
    if not (isinstance(value, float) or hasattr(value, "dtype")):
        raise TypeError(
            f"f must return a real scalar, not {type(value).__name__}. For (value, aux), pass has_aux=True."
        )
    value = jnp.asarray(value)
    if value.shape:
        raise ValueError(f"f must return a scalar, but its result has shape {value.shape}. Sum it, or take its mean.")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"f must return a real float, not {value.dtype}. For complex residuals, sum abs(r)**2.")
    return value


def _checked_rows(name: str, values: Any) -> Any:
    parts = jax.tree.leaves(values)
    if not parts or not all(isinstance(part, float) or hasattr(part, "dtype") for part in parts):
        raise TypeError(f"{name} must return a real scalar or array, not {values!r}.")
    parts = [jnp.ravel(part) for part in map(jnp.asarray, parts)]
    if wrong := [part.dtype for part in parts if not jnp.issubdtype(part.dtype, jnp.floating)]:
        raise TypeError(f"{name} must return real floats, not {wrong[0]}. Return values {_CONSTRAINTS[name]}")
    if (count := sum(part.size for part in parts)) > _MOST_CONSTRAINTS:
        raise ValueError(
            f"{name} returned {count} values, and the limit is {_MOST_CONSTRAINTS}. Pass limits on single entries as "
            "bounds, and leave out constraints that cannot bind."
        )
    if not count:
        raise ValueError(f"{name} returned an empty array. Pass {name}=None if there are none.")
    return jnp.concatenate(parts)


def _read_target(target: Any, layout: Layout, in_batch: bool) -> Any:
    if target is None:
        return None
    value = target if isinstance(target, jax.Array) else np.asarray(target)
    if value.dtype.kind not in "iuf":
        raise TypeError(f"target must be a real number, a value of f that is good enough, not {target!r}.")
    if value.ndim > in_batch:
        wanted = "a scalar, or have one entry for each item" if in_batch else "a scalar"
        raise ValueError(f"target must be {wanted}, but has shape {value.shape}.")
    if not isinstance(value, jax.core.Tracer) and np.isnan(np.asarray(value)).any():
        raise ValueError("target must not be NaN. Pass None for no target.")
    return value.astype(layout.dtype)


def _check_paper_mode(layout: Layout, keywords: Keywords, s: Any) -> None:
    names = ("free", "groups", "bounds", "limits", "equalities", "inequalities", "min_magnitude", "target")
    given = [name for name in names if getattr(keywords, name) is not None]
    given += ["a complex x0"] * any(leaf.width == 2 for leaf in layout.leaves)
    given += ["s as a tree"] * (not jax.tree_util.all_leaves([s]) and s is not None)
    if given:
        raise ValueError(f"Options.paper() does not support {' or '.join(given)}. Pass options=Options() instead.")
