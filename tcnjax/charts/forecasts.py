"""Fan charts and training curves. Figures are made without pyplot, so no window opens."""

import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tcnjax.config.reading import SHARE
from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.errors import InputError, check_whole

Fans = Float[np.ndarray, "series horizon levels"]
COLOURS = ("#1f6fb2", "#d1622b", "#2e8b57", "#8a5bb5", "#b8860b", "#c2407a", "#1a9ba1")
_MARK_COLOURS = (COLOURS[2], COLOURS[3], COLOURS[4], COLOURS[6])
INK = "#222222"
GREY = "#888888"
_FAN = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
_MOST_PANELS = 100
_USUAL_STEPS = 29  # whose median is a price's usual one
_CHANGED = 0.04  # the least share by which a price must differ from it, to be marked
_OFFSETS = ["", "", "%Y", "%Y", "%d %b %Y", "%d %b %Y %H:%M"]  # by the unit of the ticks


class Chart(Figure):
    """A figure that a notebook shows by itself, and in which a user's $ is no mathematics."""

    def draw(self, renderer: Any) -> None:
        for legend in (*self.legends, *filter(None, (axis.get_legend() for axis in self.axes))):
            for text in legend.get_texts():
                text.set_parse_math(False)
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def panels(count: int = 1, width: float = 5.5, height: float = 3.0) -> tuple[Figure, list[Any]]:
    """A figure with ``count`` plain axes, in up to two columns."""
    columns, rows = min(count, 2), -(-count // 2)
    figure = Chart((width * columns, height * rows), dpi=110, layout="constrained")
    axes = [figure.add_subplot(rows, columns, n + 1) for n in range(count)]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(axis="y", alpha=0.25)
    return figure, axes


def on_time_axis(axis: Any, times: pd.Index) -> np.ndarray:
    """Label ``axis`` for ``times``, and return them as it takes them."""
    if not isinstance(times, pd.DatetimeIndex):
        return times.to_numpy()
    axis.xaxis.set_major_locator(ticks := AutoDateLocator(minticks=3, maxticks=7))
    axis.xaxis.set_major_formatter(ConciseDateFormatter(ticks, offset_formats=_OFFSETS))
    return times.tz_localize(None).to_numpy()


def legend_below(figure: Figure) -> Figure:
    """One legend for all panels."""
    pairs = (zip(*axis.get_legend_handles_labels(), strict=True) for axis in figure.axes)
    entries = {label: handle for each in pairs for handle, label in each}
    style = {"ncols": 5 * min(len(figure.axes), 2), "fontsize": 8, "columnspacing": 1}
    figure.legend(entries.values(), entries, loc="outside lower center", frameon=False, **style)
    return figure


def series_to_draw(history: History, series: ragged.Sizes | None) -> ragged.Sizes:
    """The given ones, or else six from large to small."""
    if series is None:
        sizes = np.nan_to_num(ragged.means(np.abs(history.y), history.extents))
        order = np.argsort(-sizes, kind="stable")
        ranks = (np.array([0, 0.05, 0.2, 0.4, 0.6, 0.85]) * len(order)).astype(int)
        return order if len(order) <= 6 else pd.unique(order[ranks])
    if len(series) > _MOST_PANELS:
        raise InputError(f"A figure holds at most {_MOST_PANELS} series, not {len(series):,}.")
    return series


def fan_charts(
    history: History,
    quantiles: Callable[[Sequence[float], ragged.Sizes], Fans],
    series: ragged.Sizes | None,
    actuals: Float[np.ndarray, "series horizon"] | None = None,
    steps: int | None = None,
    set_aside: Sequence[int] | np.ndarray = (),
) -> Figure:
    """A panel for each of ``series``: its history, the median, and 50, 80 and 95% intervals.

    ``quantiles`` gives those at some levels of some series. ``set_aside`` are rows of the history.
    """
    fans = quantiles(_FAN, series := series_to_draw(history, series))
    horizon = fans.shape[1]
    steps = max(3 * horizon, 30) if steps is None else steps
    check_whole("history", steps, 0)
    figure, axes = panels(len(series), height=2.6)
    for axis, one, bands in zip(axes, series, fans, strict=True):
        own, end = (
            history.select(np.array([one]), history.lengths[[one]] + horizon),
            history.lengths[one],
        )
        shown = np.arange(max(end - steps, 0), end + horizon)
        times = on_time_axis(axis, history.times(np.full(len(shown), one), shown))
        before, after, past = times[:-horizon], times[-horizon:], shown[:-horizon]
        y, wrong = own.y[past], np.isin(history.offsets[one] + past, set_aside)
        axis.plot(before, np.where(wrong, np.nan, y), color=INK, lw=1, label="history")
        for n, name in enumerate(("95%", "80%", "50%")):
            style = {"color": COLOURS[0], "alpha": 0.12 + 0.09 * n, "label": name}
            axis.fill_between(after, bands[:, n], bands[:, -1 - n], lw=6 * (horizon == 1), **style)
        axis.plot(after, bands[:, 3], color=COLOURS[0], marker="o" * (horizon == 1), label="median")
        if actuals is not None:
            axis.plot(after, actuals[one], ".", color=COLOURS[1], ms=5, label="actual")
        if (out := ~own.scored[past] & ~np.isnan(y)).any():
            axis.plot(
                before[out], y[out], "o", color=GREY, mfc="white", ms=4, label="not available"
            )
        if wrong.any():  # at the panel's edge, if they would flatten the rest
            edges = axis.get_ylim()
            style = {"color": COLOURS[5], "clip_on": False, "scaley": False}
            axis.plot(before[wrong], y[wrong].clip(*edges), "x", label="set aside", **style)
        _mark_promotions(axis, own, shown, times)
        axis.set_title(history.names[one][:60], loc="left", fontsize=10, parse_math=False)
    return legend_below(figure)


def _mark_promotions(axis: Any, own: History, shown: np.ndarray, times: np.ndarray) -> None:
    """A row of ticks for each future covariate, where it leaves its usual value."""
    names = [name for name in own.covariates.future if name != SHARE]
    for number, (name, colour) in enumerate(zip(names, _MARK_COLOURS, strict=False)):
        for label, marker, rows in _unusual(own, name):
            if (marked := rows[shown]).any():
                style = {"color": colour, "label": label, "ms": 4, "scaley": False}
                height = np.full(marked.sum(), 0.98 - 0.04 * number)
                axis.plot(
                    times[marked], height, marker, transform=axis.get_xaxis_transform(), **style
                )


def _unusual(own: History, name: str) -> list[tuple[str, str, Bool[np.ndarray, " rows"]]]:
    """A label, a marker and the rows for each kind of mark. None if most rows would have one.

    A number that is always positive, as a price is, is set beside its median in the steps before.
    Any other covariate is set beside its commonest value.
    """
    column = own.columns[name]
    values = column.codes if isinstance(column, pd.Categorical) else column
    kinds, counts = np.unique(values[known := ~np.isnan(values)], return_counts=True)
    if not len(kinds):
        return []
    if values is column and kinds[0] > 0 and name not in own.covariates.categorical:
        change = values / pd.Series(values).rolling(_USUAL_STEPS, 1).median().to_numpy() - 1
        least = max(_CHANGED, 2 * np.nanmedian(np.abs(change)))
        marks = [(f"{name} down", "v", change < -least), (f"{name} up", "^", change > least)]
    else:
        usual = kinds[counts.argmax()]
        label = f"{name} = 0" if kinds.tolist() == [0, 1] and usual == 1 else name
        marks = [(label, "v", known & (values != usual))]
    return marks if 2 * sum(rows.sum() for *_, rows in marks) <= known.sum() else []


def training_curves(log: pd.DataFrame) -> Figure:
    """The training loss and the validation score, a panel for each stage."""
    stages = log.groupby("stage", sort=False)
    figure, axes = panels(stages.ngroups)
    for axis, (stage, rows) in zip(axes, stages, strict=True):
        axis.plot(rows["step"], rows["loss"], ".-", color=COLOURS[0])
        axis.set(xlabel="step", title=f"Training the {stage}")
        axis.set_ylabel("training loss", color=COLOURS[0])
        if rows["validation"].notna().any():
            twin = axis.twinx()
            twin.plot(rows["step"], rows["validation"], ".-", color=COLOURS[1])
            twin.set_ylabel("validation score", color=COLOURS[1])
    return figure


def member_curves(logs: Sequence[pd.DataFrame], members: pd.DataFrame) -> Figure:
    """The last stage of each member of a sweep, with a colour for each learning rate.

    A member that was dropped is dashed, and does not widen the axes.
    """
    figure, axes = panels(2)
    rates, named = members["learning_rate"].unique().tolist(), set()
    for log, rate, dropped in zip(logs, members["learning_rate"], members["dropped"], strict=True):
        rows, label = (
            log[log["stage"] == log["stage"].iloc[-1]],
            f"{rate:g}" + ", dropped" * bool(dropped),
        )
        style: dict[str, Any] = {"color": COLOURS[rates.index(rate) % len(COLOURS)], "marker": "."}
        style |= {"linestyle": "--" if dropped else "-", "label": "" if label in named else label}
        named.add(label)
        for axis, column in zip(axes, ("loss", "validation"), strict=True):
            if dropped:
                axis.add_artist(Line2D(rows["step"], rows[column], **style))
            else:
                axis.plot(rows["step"], rows[column], **style)
    axes[0].set(xlabel="step", ylabel="training loss")
    axes[1].set(xlabel="step", ylabel="validation score")
    axes[0].legend(title="learning rate", frameon=False)
    return figure
