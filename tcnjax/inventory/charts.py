"""The charts of a replay's stock."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from tcnjax.charts.forecasts import COLOURS, GREY, legend_below, on_time_axis, panels
from tcnjax.data.ragged import Sizes
from tcnjax.inventory.replaying import Ledger


def stock_curves(times: pd.Index, ledgers: dict[str, Ledger], series: Sizes) -> Figure:
    """The stock and the unmet demand of ``series`` together. The last rule is the baseline."""
    figure, axes = panels(2)
    titles = {"stock": "Units in stock at the end of a step", "shortage": "Units of demand not met"}
    for axis, (field, title) in zip(axes, titles.items(), strict=True):
        for (name, ledger), colour in zip(ledgers.items(), (COLOURS[0], GREY), strict=True):
            units = getattr(ledger, field)[series].sum(0)
            axis.plot(on_time_axis(axis, times), units, ".-", color=colour, label=name)
        axis.set_title(title, loc="left", fontsize=10)
        axis.set_ylim(bottom=0)
    return legend_below(figure)


def trade_off_curves(trade_off: pd.DataFrame, metrics: pd.DataFrame) -> Figure:
    """The last rule is the baseline."""
    figure, (axis,) = panels(1)
    for (name, own), colour in zip(metrics.iterrows(), (COLOURS[0], GREY), strict=True):
        curve = trade_off.loc[str(name)]
        axis.plot(curve["stock"], curve["fill_rate"], ".-", color=colour, label=name)
        axis.plot(own["stock"], own["fill_rate"], "o", color=colour, markersize=9, fillstyle="none")
    axis.set_title(
        "Fill rate at several service levels; a ring marks the replay", loc="left", fontsize=10
    )
    axis.set_xlabel("Mean units in stock")
    axis.yaxis.set_major_formatter(PercentFormatter(1))
    return legend_below(figure)
