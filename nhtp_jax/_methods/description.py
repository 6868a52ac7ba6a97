"""All that the compiled programs of a call depend on. It holds no user data."""

from typing import NamedTuple

from .._constraints.general import Counts
from .._constraints.limits import Limits
from .._constraints.units import Units
from .._kernels.hardware import Hardware
from .._objective.degree import degree
from .._objective.jaxpr.program import Program, Side
from .._objective.layout import Layout


class PaperConstants(NamedTuple):
    """As in `Options.paper`."""

    eta: float | None
    sigma: float
    beta: float
    ftol: float
    monotone: bool


class Description(NamedTuple):
    program: Program
    constraints: Side | None  # the equalities and then the inequalities, as two vectors
    aux: Side | None
    layout: Layout  # of the leaves that the program takes
    given: Layout  # of the user's leaves; it differs from `layout` if many leaves were stacked
    units: Units
    limits: Limits | None
    places: int
    items: int | None  # the number of arrays in an item, for a batch
    method: str  # as the user asked for it, or "paper"
    paper: PaperConstants | None
    has_target: bool
    bounded: bool  # by `bounds` or by a minimum
    has_minimum: bool
    sharded: bool
    hardware: Hardware
    may_split: bool = True  # whether "auto" may choose splitting

    @property
    def item_variables(self) -> tuple[int, ...]:
        return self.program.data[: self.items or 0]

    @property
    def shares_hessian(self) -> bool:
        """Whether all items of a batch have the same Hessian, since their data reaches no term of second degree."""
        program = self.program
        return degree(program, program.ops, [program.output], marked=self.item_variables).marked < 2

    @property
    def is_tight(self) -> bool:
        """Whether few supports may be feasible: with inequalities, or with equalities and minimums."""
        return self.counts.inequalities > 0 or (self.counts.equalities > 0 and self.has_minimum)

    @property
    def counts(self) -> Counts:
        """The numbers of equalities and of inequalities, and whether any of them is nonlinear."""
        if (side := self.constraints) is None:
            return Counts(0, 0, curved=False)
        equalities, inequalities = (self.program.types[v].size for v in side.outputs)
        return Counts(equalities, inequalities, curved=degree(self.program, side.ops, side.outputs).total > 1)
