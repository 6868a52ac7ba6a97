"""The plots."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from estimator_data import X, truth, y
from helpers import close, squares
from matplotlib.figure import Figure

import nhtp_jax as nhtp
from nhtp_jax import plot
from nhtp_jax.estimators import SparseRegressor


def test_plots_draw_what_they_are_given():
    first, second, third = Figure().subplots(3)
    result = nhtp.solve(squares, np.zeros(14), 3, args=(X, y), options=nhtp.Options(effort=0, history=True))
    assert plot.signal(result, truth, ax=first) is first
    close(first.lines[1].get_ydata(), result.x[result.support])
    close(plot.convergence(result, ax=second).lines[0].get_ydata(), result.history.residual[: result.iterations])
    assert plot.coefficient_path(SparseRegressor().fit(X, y), ax=third).lines[-1].get_xdata()[0] == 3
    with pytest.raises(ValueError, match="history"):
        plot.convergence(nhtp.Result(*[None] * 7))


def test_the_curve_has_a_standard_error_for_each_size():
    model = SparseRegressor().fit(X, y)
    line, _, (bars,) = plot.cross_validation(model, ax=Figure().subplots()).containers[0]
    close(line.get_xydata(), np.c_[model.path_.sizes, model.path_.scores])
    close(np.ptp(bars.get_segments(), axis=1)[:, 1] / 2, scipy.stats.sem(model.path_.fold_scores))


def test_frequencies_are_drawn_beside_their_names():
    model = SparseRegressor([6]).fit(X, y)
    ax = plot.selection_frequency(model, top=8, ax=Figure().subplots())
    shown = [int(label.get_text()[1:]) for label in ax.get_yticklabels()]
    widths = [bar.get_width() for bar in sorted(ax.patches, key=lambda bar: bar.get_y())]
    close(widths, model.selection_frequency_[shown])
    close(widths, np.sort(model.selection_frequency_)[::-1][:8])
    assert len(ax.containers[0]) == model.support_[shown].sum()


@pytest.mark.parametrize("draw", [plot.cross_validation, plot.selection_frequency])
def test_a_model_without_folds_is_refused(draw):
    with pytest.raises(ValueError, match="no folds"):
        draw(SparseRegressor(3).fit(X, y))


def test_the_names_of_columns_stay_text():
    names = ["income_$10k_$20k", "_private", r"$\frac$"]
    table = pd.DataFrame(X).rename(columns=dict(zip(np.flatnonzero(truth), names))).rename(columns=str)
    table["site"] = np.resize(["east", "$we_$t"], 60)
    model, figure = SparseRegressor([4]).fit(table, y + 3 * (table.site == "east")), Figure()
    legend = plot.coefficient_path(model, ax=figure.add_subplot(211)).get_legend()
    ticks = plot.selection_frequency(model, ax=figure.add_subplot(212)).get_yticklabels()
    figure.savefig(io.BytesIO())
    assert {text.get_text() for text in legend.get_texts()} == {*names, "site[east]", "chosen: 4"}
    assert {text.get_text() for text in ticks} == {*names, "site"}
