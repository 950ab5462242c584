"""Charts that compare models on a backtest."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from tcnjax.charts.forecasts import COLOURS, GREY, INK, panels
from tcnjax.evaluation.scores import NAIVE
from tcnjax.forecast.scores import Scores


def _styled(scores: Sequence[Scores]) -> Iterator[tuple[Scores, dict[str, Any]]]:
    for n, one in enumerate(scores):
        colour = GREY if n and one.name.startswith(NAIVE) else COLOURS[n % len(COLOURS)]
        yield one, {"color": colour, "label": one.name, "marker": "."}


def calibration_curves(scores: Sequence[Scores]) -> Figure:
    """The share of values below each quantile. An honest forecast lies on the diagonal."""
    figure, (axis,) = panels(height=3.6)
    levels = [0.025, *(n / 10 for n in range(1, 10)), 0.975]
    axis.plot([0, 1], [0, 1], color=INK, lw=0.8, ls=":", label="ideal")
    for one, style in _styled(scores):
        if not one.point:
            axis.plot(levels, one.calibration(levels), **style)
    axis.set(xlabel="quantile", ylabel="share of actual values below it")
    for side in (axis.xaxis, axis.yaxis):
        side.set_major_formatter(PercentFormatter(1))
    axis.legend(frameon=False)
    return figure


def errors_by_step(scores: Sequence[Scores]) -> Figure:
    """WQL at each step of the horizon."""
    figure, (axis,) = panels(height=3.6)
    for one, style in _styled(scores):
        axis.plot(one.grouped(1 + np.arange(one.y.shape[1])[None])["wql"], **style)
    axis.set(xlabel="steps ahead", ylabel="error (WQL)", ylim=(0, 1.1 * axis.get_ylim()[1]))
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axis.legend(frameon=False)
    return figure
