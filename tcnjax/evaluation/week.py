"""The week's exceptions as one HTML page, each with its chart."""

from html import escape
from pathlib import Path

import numpy as np
import pandas as pd

from tcnjax.charts.forecasts import COLOURS, fan_charts, legend_below, on_time_axis
from tcnjax.evaluation.exceptions import Week, amount
from tcnjax.evaluation.pages import html_image, html_table, write_page

_MOST_CHARTS = 50


def write_week(path: Path, week: Week, count: int, notes: list[str]) -> None:
    """With the first ``count`` exceptions."""
    found, series = week.found[:count], len({*week.table.names, *week.now._history.names})
    lead = f"<strong>{len(week.found):,}</strong> of {series:,} series call for a look."
    lead += f" These are the {count:,} with the most at stake." * (len(week.found) > count)
    listed = pd.DataFrame({"At stake": found["at_stake"].map(amount), "Why": found["reason"]})
    write_page(
        path,
        "week.html",
        dates=escape(week.dates),
        lead=lead if len(found) else f"None of the {series:,} series calls for a look.",
        setting=escape(f"The values of {week.dates}, and the forecast of {week.now.name}."),
        notes="\n".join(f'<p class="note">{escape(note)}</p>' for note in notes),
        listed=html_table(listed.rename_axis("Series")) * bool(len(found)),
        unit="money" if week.in_money else "the table's units",
        charts="\n".join(_chart(week, *row) for row in found["reason"][:_MOST_CHARTS].items()),
    )


def _chart(week: Week, name: object, reason: str) -> str:
    """The history, the forecast and the mean of the one before. Empty without a forecast."""
    now, before = week.now, week.before
    if (series := now._history.positions([str(name)]))[0] < 0:
        return ""
    figure = fan_charts(now._history, now._quantiles, series, set_aside=now._set_aside)
    if before and (own := before._history.positions([str(name)])[0]) >= 0:
        axis, leads = figure.axes[0], np.arange(before.horizon)
        times = on_time_axis(axis, before._history.times_ahead(0 * leads + own, leads))
        style = {"color": COLOURS[1], "marker": "o" * (len(leads) == 1), "label": "last forecast"}
        axis.plot(times, before._mean[own], "--", lw=1.2, **style)  # type: ignore[arg-type]
        figure.legends.clear()
        legend_below(figure)
    caption = f"<figcaption>{escape(reason)}</figcaption>"
    return f"<figure>{html_image(figure, str(name))}{caption}</figure>"
