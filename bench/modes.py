"""What each mode runs. A function's default sizes are those of full mode."""

from .cases import Case

_WHOLE = [
    Case(f"{suite}.run")
    for suite in ("speed", "quality", "transforms", "structure", "estimators", "peers", "paper", "gpu", "audit")
] + [Case("objectives.run")]
_ONE = {"seeds": 1, "dtypes": ("float64",)}

FULL = [
    Case("batches.patches", "cosine"),
    Case("batches.patches", "learned"),
    Case("batches.denoising", "cosine"),
    Case("batches.denoising", "learned"),
    Case("batches.signals", 12),
    Case("batches.signals", 22, efforts=(1, 10)),
    Case("batches.million"),
    Case("batches.tall_path"),
    Case("batches.own_matrices"),
    Case("batches.logistic"),
    Case("constraints.small", "limits"),
    Case("constraints.small", "equalities"),
    Case("constraints.tracking", "float64"),
    Case("constraints.tracking", "float32"),
    Case("constraints.components"),
    Case("constraints.large_tracking"),
    Case("constraints.infeasible"),
    Case("constraints.derivative"),
    Case("constraints.pruning", "2:4"),
    Case("constraints.pruning", "half"),
    *_WHOLE,
]
QUICK = [
    Case("batches.patches", "cosine", **_ONE),
    Case("batches.patches", "learned", **_ONE),
    Case("batches.denoising", "cosine", **_ONE),
    Case("batches.signals", 12, **_ONE),
    Case("batches.signals", 22, efforts=(1, 10), **_ONE),
    Case("batches.million", count=100_000),
    Case("batches.tall_path", seeds=1),
    Case("batches.own_matrices"),
    Case("batches.logistic"),
    Case("constraints.small", "limits", others=("pytree",)),
    Case("constraints.small", "equalities", others=("bounds",)),
    Case("constraints.tracking", "float64"),
    Case("constraints.components"),
    Case("constraints.large_tracking", seeds=1),
    Case("constraints.infeasible"),
    Case("constraints.derivative"),
    Case("constraints.pruning", "2:4", columns=16),
    Case("constraints.pruning", "half", columns=16),
    *_WHOLE,
]
TINY = [Case("batches.patches", "cosine", count=40, **_ONE), Case("constraints.tracking", "float64", seeds=2), *_WHOLE]
MODES = {"tiny": TINY, "quick": QUICK, "full": FULL}
