"""An audit of the solver's answers, which shares no code with it.

    from bench.audit import Slice, audit

    report = audit(Slice("logistic", "float32", "free"), count=500)
    print(report)  # the failures of each check, by kind of problem
    index = report.failing("falsely converged")[0]
    print(report.describe(index))
    f, x0, s, keywords = report.call(index)  # for nhtp.solve(f, x0, s, **keywords)

`bench.audit.objectives` compares random objectives with plain JAX.
"""

from .report import Report, audit
from .slices import SLICES, Slice

__all__ = ["SLICES", "Report", "Slice", "audit"]
