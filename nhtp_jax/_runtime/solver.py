"""The compiled side of a call: built once for each description, and kept in a bounded cache."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from .._api.call import Description
from .._constraints.bounds import Bounds
from .._constraints.equalities import Constraint
from .._constraints.region import Region
from .._constraints.sparsity import Sparsity
from .._kernels.control import solver_arithmetic
from .._methods.gram import Gram, measure_gram
from .._methods.newton.plans import Plans
from .._methods.task import Controls, Task
from .._objective.jaxpr.program import Values, dependents
from .._objective.objective import Objective
from .._objective.quadratic import Root, compressed_data, expansion, hessian_depends_on, hessian_root, is_linear
from .._objective.structure import Structure
from .compiler import compiler_options
from .devices import on_automatic_axes


class Derived(NamedTuple):
    """What is computed from the data once, for all the members of a batch."""

    constants: Values
    root: Root | None
    gram: Gram | None


class SharedData(NamedTuple):
    data: list[Any]
    bounds: Bounds
    controls: Controls
    derived: Derived


class ItemData(NamedTuple):
    """What belongs to one member of a batch, or to a lone problem."""

    items: list[Any]
    target: Any
    constants: Values
    expansion: tuple[Array, ...] | None


class Solver:
    def __init__(self, description: Description) -> None:
        self.description = d = description
        self.program, self.layout, self.units = d.program, d.layout, d.units
        self.structure = structure = Structure(d.program, d.layout, d.units, d.places, d.bounded, d.sharded)
        self.item_count = d.items or 0
        items = d.program.data[: self.item_count]
        self._own = (dependents(d.program.ops, items) - set(items)) & set(structure.constants)
        self._derived = set(structure.constants) - set(d.program.data) - self._own
        self.equalities = sum(d.program.types[v].size for v in d.equalities.outputs) if d.equalities else 0
        self.curved = d.equalities is not None and not is_linear(d.program, d.equalities)
        self.plans = Plans(
            structure,
            d.hardware,
            shares_hessian=structure.quadratic and d.paper is None and not hessian_depends_on(structure, items),
            equalities=self.equalities,
            curved=self.curved,
            in_batch=d.items is not None,
        )
        self._called: set[Any] = set()
        self._compiled: dict[Any, Callable[..., Any]] = {}

    def compiled(
        self,
        function: Callable[..., Any],
        *static: Any,
        outermost: bool,
        automatic: bool = True,
        donated: tuple[int, ...] = (),
    ) -> Any:
        """`function(self, *static, *arrays)` as a jitted function of the arrays.

        Only an `outermost` program may set options of the compiler.
        """
        key = (function, static, outermost)
        if key not in self._compiled:

            def program(*arrays: Any) -> Any:
                with solver_arithmetic():
                    bound = partial(function, self, *static)
                    return on_automatic_axes(bound, arrays) if automatic else bound(*arrays)

            program.__name__ = "_".join(["nhtp", function.__name__, *(s for s in static if isinstance(s, str))])
            is_brief = self.plans.is_small and not {"search", "paper"} & set(static)
            options = compiler_options(
                self.description, self.structure, is_brief=is_brief, has_gram=self.plans.has_gram
            )
            self._compiled[key] = jax.jit(
                program, donate_argnums=donated, compiler_options=options if outermost else None
            )
        return self._compiled[key]

    def ahead_of_time(self, jitted: Any, *arrays: Any) -> Callable[..., Any]:
        """A function from `compiled`, for just these types. It never traces, so any thread may call it."""
        leaves, tree = jax.tree.flatten(arrays)
        key = (jitted, tree, *((leaf.shape, leaf.dtype, getattr(leaf, "sharding", None)) for leaf in leaves))
        if key not in self._compiled:
            self._compiled[key] = jitted.lower(*arrays).compile()
        return self._compiled[key]

    def is_new(self, key: Any, arrays: Any) -> bool:
        """Whether this is the first call with this key. Arrays that are tied to devices never count as one."""
        new, self._called = key not in self._called, self._called | {key}
        return new and not any(getattr(array, "committed", False) for array in jax.tree.leaves(arrays))

    @property
    def derives(self) -> bool:
        return bool(self._derived) or self.plans.has_gram or self.description.items is not None

    @property
    def item_entries(self) -> int:
        return sum(self.program.types[v].size for v in [*self.program.data[: self.item_count], *self._own])

    @property
    def derived_entries(self) -> int:
        """The size of what f computes from its data alone."""
        return sum(self.program.types[v].size for v in self._derived)

    def derive(self, data: list[Any]) -> Derived:
        """`data` holds no item."""
        plans, types = self.plans, self.program.types
        # No item reaches what is computed here, so any will do.
        items = [lax.full(types[v].shape, 1, types[v].dtype) for v in self.program.data[: self.item_count]]
        constants = self.structure.prepare(items + data)
        objective, root, gram = Objective(self.structure, constants), None, None
        if plans.compresses:
            root = hessian_root(objective, plans.footprint)
            objective = self._compressed(root, None)
        if plans.has_gram:
            footprint = plans.cost.largest_value + objective.size
            gram = measure_gram(
                objective, plans.gradient.tables, absorbs_free=plans.gradient.absorbs_free, footprint=footprint
            )
        kept = {v: constants[v] for v in self._derived}
        return Derived(kept | self._transposes(constants), root, gram)

    def _transposes(self, constants: Values) -> Values:
        """For a batch, a transposed copy of each shared matrix, from which columns are gathered ten times faster."""
        if self.description.items is None or self.plans.compresses:
            return {}
        varying = self._own | set(self.program.data[: self.item_count])
        products = [p for p in self.structure.products if not (p.is_sparse or p.by_column or p.matrix[0] in varying)]
        return {p.transposed_key: p.view(constants)[0].T for p in products}

    def own(self, common: SharedData, items: list[Any], target: Any) -> ItemData:
        constants = self.structure.prepare(items + common.data) if self._own else {}
        own = ItemData(items, target, {v: value for v, value in constants.items() if v in self._own}, None)
        return self.expanded(common, own, None) if self.plans.compresses else own

    def expanded(self, common: SharedData, own: ItemData, x: Array | None) -> ItemData:
        """`own`, with the compressed f expanded about `x`."""
        assert common.derived.root is not None
        return own._replace(expansion=expansion(self.objective(common, own), common.derived.root, x))

    def objective(self, common: SharedData, own: ItemData) -> Objective:
        """The user's f."""
        given = dict(zip(self.program.data, own.items + common.data))
        return Objective(self.structure, given | common.derived.constants | own.constants)

    def _compressed(self, root: Root, about: tuple[Array, ...] | None) -> Objective:
        return Objective(self.plans.structure, self.plans.structure.prepare(compressed_data(root, about)))

    def constraint(self, data: list[Any]) -> Constraint | None:
        """The equalities as one vector function of the flat `x`."""
        side = self.description.equalities
        if side is None:
            return None
        return lambda x: self.program.evaluate(side, self.layout.split(x), data).ravel().astype(x.dtype)

    def task(self, common: SharedData, own: ItemData) -> Task:
        root, d = common.derived.root, self.description
        return Task(
            objective=self.objective(common, own) if root is None else self._compressed(root, own.expansion),
            sparsity=Sparsity(self.units, d.limits, d.places, common.controls.s),
            region=Region(common.bounds, self.constraint(own.items + common.data), self.equalities, self.curved),
            controls=common.controls,
            target=own.target,
            gram=common.derived.gram,
        )

    def check_differentiable(self) -> None:
        """Raises a clear error if the failure to build a solver lies in the derivatives of the user's functions."""

        def of_f(x: Array, data: list[Any]) -> Array:
            objective = Objective(self.structure, self.structure.prepare(data))
            return objective.outer(x, objective.full_products(x))

        functions = {"f": of_f}
        if self.equalities:
            functions["equalities"] = lambda x, data: self.constraint(data)(x).sum()  # type: ignore[misc]
        x = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
        data = [jax.ShapeDtypeStruct(*self.program.types[v]) for v in self.program.data]
        for name, function in functions.items():
            twice = lambda x, data, function=function: jax.jvp(lambda x: jax.grad(function)(x, data), (x,), (x,))
            try:
                jax.eval_shape(twice, x, data)
            except (TypeError, ValueError, NotImplementedError) as error:
                raise TypeError(
                    f"{name} must be twice differentiable in reverse mode. Replace a while_loop by scan, and give a "
                    f"callback a rule written in JAX. JAX says: {error}"
                ) from error


@lru_cache(maxsize=32)
def solver_for(description: Description) -> Solver:
    return Solver(description)
