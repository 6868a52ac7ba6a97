"""Whether answers that look right are right: the audit of `bench.audit` at length."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ..audit import SLICES, Slice, audit
from ..audit.polytopes import POLYTOPE_SLICES, PolytopeSlice, audit_polytopes
from ..audit.proofs import KINDS, audit_proof
from ..audit.quadratics import QUADRATIC_SLICES, QuadraticSlice, audit_quadratics
from ..audit.report import UNCONVERGED
from ..audit.rewritings import REWRITINGS, ratios
from ..harness import Config, Row, Table, in_parallel, quick_compilation


def _count(config: Config, case: Slice) -> int:
    """The search costs many times the descent, so its slices are smaller."""
    return config.by_mode(12, 120, 300) if case.effort else config.by_mode(12, 900, 8400)


def _problems(config: Config, case: Slice, seed: int) -> Row:
    report = audit(case, _count(config, case), seed)
    counts = {"problems": len(report.problems.kind), "well posed": int(report.problems.is_well_posed.sum())}
    counts["derivatives"] = int(report.result.converged.sum()) if case.route == "grad" else 0
    return case._asdict() | counts | {check: int(mask.sum()) for check, mask in report.failures.items()}


def _quadratics(config: Config, case: QuadraticSlice, seed: int) -> Row:
    count = config.by_mode(6, 120, 1200)
    counts = {check: int(mask.sum()) for check, mask in audit_quadratics(case, count, seed).items()}
    return case._asdict() | {"problems": count} | counts


def _polytopes(config: Config, case: PolytopeSlice, seed: int) -> Row:
    count = config.by_mode(2, 20, 100)
    counts = {check: int(mask.sum()) for check, mask in audit_polytopes(case, count, seed).items()}
    return case._asdict() | {"bounds": str(case.bounds), "problems": count} | counts


def polytopes(config: Config) -> Table:
    cases = POLYTOPE_SLICES[: config.by_mode(1, len(POLYTOPE_SLICES), len(POLYTOPE_SLICES))]
    with quick_compilation():
        rows = in_parallel(config, _polytopes, [(case, seed) for seed, case in enumerate(cases)])
    return Table("audit_polytopes", "Tight linear constraints, against enumeration", rows)


def _rewritten(config: Config, name: str, dtype: str) -> Row:
    found = ratios(name, dtype, range(config.by_mode(2, 40, 200)))
    row = {"rewriting": name, "dtype": dtype, "problems": len(found)}
    return row | {
        "within 1%": int(np.sum(abs(found - 1) <= 0.01)),
        "least ratio": found.min(),
        "largest ratio": found.max(),
    }


def rewritings(config: Config) -> Table:
    cases = list(product(REWRITINGS, ("float32", "float64")))
    rows = in_parallel(config, _rewritten, cases[: config.by_mode(1, len(cases), len(cases))])
    return Table("audit_rewritings", "The sum of squares of a rewritten problem, over that of the plain form", rows)


def _proofs(config: Config, kind: str) -> Row:
    found = [audit_proof(kind, seed) for seed in range(config.by_mode(2, 25, 250))]
    return {"large term": kind, "problems": len(found)} | {
        name: sum(bool(one[name]) for one in found) for name in found[0]
    }


def proofs(config: Config) -> Table:
    with quick_compilation():
        rows = in_parallel(config, _proofs, [(kind,) for kind in KINDS[: config.by_mode(1, len(KINDS), len(KINDS))]])
    return Table("audit_proofs", "Proofs beside a very large term, against enumeration", rows)


def _totals(rows: list[Row]) -> list[Row]:
    counted = dict.fromkeys(key for row in rows for key in row if key not in Slice._fields + QuadraticSlice._fields)
    totals = {key: sum(row.get(key, 0) for row in rows) for key in counted}
    share = 1 - totals[UNCONVERGED] / totals["well posed"]
    return [{"count of": key, "total": total} for key, total in totals.items()] + [
        {"count of": "well posed, converged", "total": f"{share:.2%}"}
    ]


def run(config: Config) -> Iterator[Table]:
    cases = SLICES[: config.by_mode(2, len(SLICES), len(SLICES))]
    quadratics = QUADRATIC_SLICES[: config.by_mode(1, len(QUADRATIC_SLICES), len(QUADRATIC_SLICES))]
    with quick_compilation():
        rows = in_parallel(config, _problems, [(case, seed) for seed, case in enumerate(cases)])
        small = in_parallel(config, _quadratics, [(case, seed) for seed, case in enumerate(quadratics)])
    yield Table(
        "audit", "The audit", _totals(rows + small), "Both precisions. A slice's seed is its place in its list."
    )
    yield Table("audit_slices", "The audit, slice by slice", rows)
    yield Table("audit_quadratics", "Quadratics that may be indefinite or singular", small)
