"""The chart of a replay's stock."""

import pandas as pd
from matplotlib.figure import Figure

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
