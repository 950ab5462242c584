"""The chart of the parts of a forecast."""

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from tcnjax.charts.forecasts import COLOURS, GREY, INK, legend_below, on_time_axis, panels
from tcnjax.data.history import History
from tcnjax.data.ragged import Sizes


def part_bars(
    history: History, parts: dict[str, Float[np.ndarray, "series horizon"]], series: Sizes
) -> Figure:
    """A panel for each of ``series``: the level, the other parts stacked on it, and the mean."""
    level, mean = parts["level"], parts["mean"]
    shown = [name for name in parts if name not in ("level", "mean") and parts[name][series].any()]
    figure, axes = panels(len(series), height=2.6)
    for axis, one in zip(axes, series, strict=True):
        steps = history.lengths[one] + np.arange(mean.shape[1] + 1)
        edges = on_time_axis(axis, history.times(np.full(len(steps), one), steps))
        times, width = edges[:-1], 0.8 * np.diff(edges).min()
        up, down = level[one].copy(), level[one].copy()
        for number, name in enumerate(shown):
            values, colour = parts[name][one], COLOURS[number % len(COLOURS)]
            base = np.where(values >= 0, up, down)
            axis.bar(times, values, width, base, color=colour, alpha=0.8, label=name)
            up, down = up + values.clip(0), down + values.clip(None, 0)
        axis.plot(times, level[one], color=GREY, label="level")
        axis.plot(times, mean[one], ".", color=INK, label="mean")
        axis.use_sticky_edges = False
        axis.set_title(history.names[one][:60], loc="left", fontsize=10, parse_math=False)
    return legend_below(figure)
