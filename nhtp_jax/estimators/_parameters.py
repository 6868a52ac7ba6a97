"""The parameters that the supervised estimators share, and checks of parameters."""

from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

VALIDATED_RULES = ("auto", "cv")
CRITERIA = ("aic", "bic", "ebic")
_WEIGHT_TYPES = ("frequency", "sampling")


@dataclass(eq=False, repr=False)
class Parameters:
    sparsity: Any = "auto"
    _: KW_ONLY
    max_sparsity: int | None = None
    cv: Any = 5
    scoring: Any = None
    alpha: Any = "auto"
    positive: bool = False
    bounds: Any = None
    groups: Any = None
    always_select: Any = None
    holdout: float | None = None
    weight_type: str | None = None
    effort: float = 1.0
    exact: bool | float = False
    verbose: bool = False


def is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def is_amount(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < np.inf


def is_flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


def is_among(value: Any, names: tuple[str, ...]) -> bool:
    return isinstance(value, str) and value in names


def is_grid(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1


def require(estimator: Any, name: str, valid: bool, wanted: str) -> None:
    if not valid:
        raise ValueError(
            f"The '{name}' parameter of {type(estimator).__name__} must be {wanted}. "
            f"Got {getattr(estimator, name)!r} instead."
        )


def check_shared_parameters(model: Parameters) -> None:
    one_or_more = lambda value, test: (len(value) > 0 and all(map(test, value))) if is_grid(value) else test(value)
    rules = VALIDATED_RULES + CRITERIA
    require(
        model,
        "sparsity",
        one_or_more(model.sparsity, is_count) or is_among(model.sparsity, rules),
        f"an integer of 0 or more, a sequence of them, or one of {rules}",
    )
    require(
        model,
        "alpha",
        one_or_more(model.alpha, is_amount) or is_among(model.alpha, ("auto",)),
        "'auto', a number of 0 or more, or a sequence of them",
    )
    if is_among(model.sparsity, CRITERIA):
        require(model, "alpha", not is_grid(model.alpha), "one number, since a criterion does not cross-validate")
    require(
        model,
        "max_sparsity",
        model.max_sparsity is None or is_count(model.max_sparsity),
        "None or an integer of 0 or more",
    )
    require(
        model,
        "scoring",
        model.scoring is None or isinstance(model.scoring, str) or callable(model.scoring),
        "None, the name of a scikit-learn scorer, or a function (estimator, X, y)",
    )
    require(model, "effort", is_amount(model.effort), "a number of 0 or more")
    require(
        model,
        "exact",
        is_flag(model.exact) or (is_amount(model.exact) and model.exact > 0),
        "True, False or a number of seconds above 0",
    )
    require(model, "positive", is_flag(model.positive), "True or False")
    is_share = model.holdout is not None and is_amount(model.holdout) and 0 < model.holdout < 1
    require(model, "holdout", model.holdout is None or is_share, "None or a share above 0 and below 1")
    is_known = model.weight_type is None or is_among(model.weight_type, _WEIGHT_TYPES)
    require(model, "weight_type", is_known, f"None or one of {_WEIGHT_TYPES}")
