"""The scikit-learn estimators."""

from collections.abc import Iterator

from ... import data
from ...harness import Config, Table, installed, isolated, skipped
from . import agreement, prediction, speed


def run(config: Config) -> Iterator[Table]:
    rows, errors, times = [], [], []
    if config.data is None:
        rows.append(skipped("Real data", data.NO_DATA))
    else:
        errors, summaries = prediction.held_out(config)
        times, summary = isolated(config, speed.warm_fits)
        rows += [*summaries, summary, speed.first_fit(config)]
    rows += isolated(config, speed.tall)
    rows += prediction.synthetic(config)
    if installed("statsmodels"):
        rows += agreement.with_other_software(config)
    else:
        rows.append(skipped("Comparisons with statsmodels", "it is not installed"))
    if installed("abess"):
        rows += speed.large(config)
    else:
        rows.append(skipped("Comparisons with abess", "it is not installed"))
    if config.data is not None:
        rows.append(agreement.with_solve(config))
    yield Table("estimators", "Estimators", rows)
    note = (
        "Mean squared error or log loss on held-out rows, with the number of features in brackets. Three folds, for "
        "each of three seeds in full mode. L1 is `LassoCV` or L1 `LogisticRegressionCV` on standardised columns. "
        "Times are of a warm fit to all rows, with scikit-learn's default grids for L1."
    )
    seconds = {row["data"]: row for row in times}
    yield Table("held_out", "Estimators on real data", [row | seconds.get(row["data"], {}) for row in errors], note)
