"""From the arrays of a call to the task that a stage is given."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._constraints.bounds import Bounds, tightened
from .._constraints.general import General, with_slopes_at_zero
from .._constraints.region import Region
from .._constraints.sparsity import Sparsity
from .._objective.compressed import Compression, Root, hessian_root
from .._objective.jaxpr.program import Values, dependents
from .._objective.layout import flatten
from .._objective.objective import Objective
from .._objective.slices import Slices
from .._objective.structure import HESSIAN, Structure
from .description import Description
from .patience import is_near_the_limit
from .stored_hessian import StoredHessian, terms_at_zero
from .stored_quadratic import StoredQuadratic
from .task import Controls, Task


class Derived(NamedTuple):
    """What is computed from data once, before the first stage."""

    constants: Values  # the part of f that does not depend on x
    hessian: Any = None  # a `StoredHessian`, or the `Root` of a compressed f
    terms: Any = None  # the value and slope of that quadratic
    is_hard: Any = None  # as in `Controls`


class SharedData(NamedTuple):
    """What all the items of a batch have in common."""

    arrays: list[Any]
    bounds: Bounds | None
    controls: Controls
    x0: list[Any] | None
    derived: Derived = Derived({})


class ItemData(NamedTuple):
    """What belongs to one item of a batch, or to a lone problem. `x0` and `s` replace the shared ones."""

    arrays: list[Any]
    target: Any
    x0: list[Any] | None = None
    s: Any = None
    is_real: Any = None  # False for an item that need not be solved, such as the padding of a chunk
    derived: Derived = Derived({})

    def controls(self, shared: SharedData) -> Controls:
        is_hard = shared.derived.is_hard if self.derived.is_hard is None else self.derived.is_hard
        return replace(shared.controls, s=shared.controls.s if self.s is None else self.s, is_hard=is_hard)


def without_f(shared: SharedData, item: ItemData) -> tuple[SharedData, ItemData]:
    """Drops f's data, so that the programs of a `StoredQuadratic` do not depend on that data's shapes and dtypes."""
    strip = lambda data: data._replace(arrays=[], derived=data.derived._replace(constants={}))
    return strip(shared), strip(item)


class Formulation:
    """Builds the `Task` of the stages that see f.

    Args:
        quadratic: Builds the task of the other stages, if the method stores f as a quadratic.
        compressed: On tall data, the structure of f rewritten with a square matrix. Newton's method then works on that.
        footprint: The number of entries that one product with the Hessian of f holds at once.
    """

    def __init__(
        self,
        description: Description,
        structure: Structure,
        *,
        footprint: int,
        quadratic: StoredQuadratic | None = None,
        compressed: Structure | None = None,
    ) -> None:
        self.description, self.structure, self.program = description, structure, description.program
        self.quadratic, self.compressed, self.footprint = quadratic, compressed, footprint
        self.slices = quadratic.slices if quadratic else Slices(description.units)
        program, items = self.program, description.item_variables
        self.item_constants = (dependents(program.ops, items) - set(items)) & set(structure.constants)
        self.shared_constants = set(structure.constants) - set(program.data) - self.item_constants
        self.shares_hessian = description.shares_hessian
        self.counts = description.counts

    @property
    def forms_hessian(self) -> bool:
        return bool(self.quadratic or self.compressed) or self.structure.knows_hessian

    @property
    def derives(self) -> bool:
        """Whether a lone problem needs anything computed before its first stage."""
        return bool(self.shared_constants) or self.forms_hessian

    def entries(self, variables: Any) -> int:
        return sum(self.program.types[v].size for v in variables)

    @property
    def item_entries(self) -> int:
        """About how many numbers an `ItemData` holds."""
        own = self.entries([*self.description.item_variables, *self.item_constants])
        return own + (self.quadratic.kept_entries if self.quadratic and not self.shares_hessian else 0)

    @property
    def hessian_entries(self) -> int:
        """About how many numbers are held while the whole Hessian is formed."""
        size, matrices = self.slices.units.size, self.quadratic.matrices if self.quadratic else 3
        return 3 * min(size * self.footprint, 2**22) + (8 if self.compressed else matrices) * size**2

    @property
    def item_footprint(self) -> int:
        """About how many numbers `derive_item` holds at once."""
        return 4 * self.footprint + bool(self.quadratic and not self.shares_hessian) * self.hessian_entries

    def derive_shared(self, arrays: list[Any]) -> Derived:
        return self._assessed(self._derive_shared(arrays))

    def _assessed(self, derived: Derived) -> Derived:
        d, hessian = self.description, derived.hessian[0] if derived.hessian else derived.constants.get(HESSIAN)
        if d.items is None or d.is_tight or hessian is None or len(hessian) <= 2 * d.places or self.slices.axes:
            return derived
        return derived._replace(is_hard=is_near_the_limit(hessian, d.places * d.units.width))

    def _derive_shared(self, arrays: list[Any]) -> Derived:
        # Nothing that is kept here depends on an item's data, so arrays of ones can stand in for that data.
        types = self.program.types
        items = [lax.full(types[v].shape, 1, types[v].dtype) for v in self.description.item_variables]
        constants = self.structure.prepare(items + arrays)
        objective, kept = Objective(self.structure, constants), {v: constants[v] for v in self.shared_constants}
        if self.compressed:
            return Derived(kept, hessian_root(objective, self.footprint))
        if self.quadratic:
            return Derived(kept, self.quadratic.store(objective, self.footprint) if self.shares_hessian else None)
        if self.structure.knows_hessian:
            kept[HESSIAN] = objective.hessian(self.footprint)
        return Derived(kept | self._transposes(constants))

    def _transposes(self, constants: Values) -> Values:
        """For a batch, a transposed copy of each shared matrix, from which columns are gathered ten times faster."""
        if self.description.items is None:
            return {}
        varying = self.item_constants | set(self.description.item_variables)
        products = [p for p in self.structure.products if not (p.is_sparse or p.by_column or p.matrix[0] in varying)]
        return {p.transposed_key: p.view(constants)[0].T for p in products}

    def derive_item(self, shared: SharedData, item: ItemData) -> Derived:
        constants = self.structure.prepare(item.arrays + shared.arrays) if self.item_constants else {}
        derived = Derived({v: constants[v] for v in self.item_constants})
        objective = self._objective(shared, item._replace(derived=derived))
        if self.compressed:
            return derived._replace(
                terms=Compression(objective, self.compressed, shared.derived.hessian).terms_at(None)
            )
        if self.quadratic:
            own = None if self.shares_hessian else self.quadratic.store(objective, self.footprint)
            terms = terms_at_zero(objective, self.slices, own or shared.derived.hessian)
            return self._assessed(derived._replace(hessian=own, terms=terms))
        return derived

    def _objective(self, shared: SharedData, item: ItemData) -> Objective:
        given = dict(zip(self.program.data, item.arrays + shared.arrays))
        return Objective(self.structure, given | shared.derived.constants | item.derived.constants)

    def constraints(self, data: list[Any]) -> Callable[[Array], Array]:
        """The equalities and the inequalities, as one vector function of the flat `x`."""
        side, layout = self.description.constraints, self.description.layout
        assert side is not None
        rows = lambda x: jnp.concatenate(self.program.evaluate(side, layout.split(x), data), dtype=x.dtype)
        return with_slopes_at_zero(rows) if self.counts.curved and self.counts.inequalities else rows

    def general(self, data: list[Any]) -> General:
        layout = self.description.layout
        return General.scaled(self.counts, self.constraints(data), jnp.zeros(layout.size, layout.dtype))

    def task(self, shared: SharedData, item: ItemData) -> Task:
        d, objective, terms = self.description, self._objective(shared, item), item.derived.terms
        hessian: StoredHessian | Root | None = item.derived.hessian or shared.derived.hessian
        compression = Compression(objective, self.compressed, shared.derived.hessian) if self.compressed else None
        controls = item.controls(shared)
        return Task(
            objective=compression.objective(terms) if compression else objective,
            sparsity=Sparsity(d.units, d.limits, d.places, controls.s),
            region=Region(
                tightened(shared.bounds), self.general(item.arrays + shared.arrays) if self.counts.rows else None
            ),
            controls=controls,
            x0=flatten(item.x0 or shared.x0 or [], d.layout.dtype),
            target=item.target,
            stored=hessian if isinstance(hessian, StoredHessian) else None,
            terms=terms if self.quadratic else None,
            slices=self.slices,
            compression=compression,
        )
