"""Spans of a forecast's steps, as users name them: by number, by date, or by calendar period."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from tcnjax.config import Reading
from tcnjax.data import ragged
from tcnjax.data.aggregation import period_stamps
from tcnjax.data.calendar.features import days_ahead
from tcnjax.data.history import History
from tcnjax.data.origins import span_of, steps_to
from tcnjax.errors import InputError, check_span, check_whole, listing
from tcnjax.io.raw import as_text
from tcnjax.times.grid import Grid

Edges = Shaped[np.ndarray, "series spans"]


class Spans(NamedTuple):
    """Each runs from step ``starts`` up to, but without, step ``stops``. Some may be empty, and
    some may hold only a part of a step."""

    starts: Edges
    stops: Edges

    @property
    def steps(self) -> slice:
        """The steps that any of them holds."""
        held = self.stops > self.starts
        return slice(int(self.starts[held].min()), int(np.ceil(self.stops[held].max())))

    def sums(
        self, values: Float[np.ndarray, "rows paths steps"], rows: slice
    ) -> Float[np.ndarray, "rows paths spans"]:
        """The sums of ``values``, which are those of the series ``rows`` at ``steps``."""
        steps = np.arange(self.steps.start, self.steps.stop)[:, None]
        inside = np.minimum(steps + 1, self.stops[rows, None]) - np.maximum(
            steps, self.starts[rows, None]
        )
        return values.astype(float) @ inside.clip(0).astype(float)


class Periods(NamedTuple):
    """The calendar periods that a forecast touches."""

    spans: Spans
    stamps: pd.Index  # of the spans that are not empty
    partial: Bool[np.ndarray, "series spans"]
    sold: Float[np.ndarray, "series spans"]  # before the forecast begins


def for_each_series(history: History, given: Any, what: str) -> Float[np.ndarray, " series"]:
    """One number, or a mapping from id to number, as an array."""
    names = history.names
    if not isinstance(given, Mapping | pd.Series | Real):
        raise InputError(f"The {what} must be a number, or a dictionary of one for each id.")
    given = pd.Series(given, names if isinstance(given, Real) else None)
    by_name = dict(zip(as_text(given.index), pd.to_numeric(given, errors="coerce"), strict=True))
    numbers = np.array([by_name.get(name, np.nan) for name in names], float)
    if np.isnan(numbers).any():
        lacking = listing(np.array(names)[np.isnan(numbers)])
        raise InputError(f"No number is given as the {what} of {lacking}.")
    return numbers


def chosen_span(history: History, horizon: int, start: Any, length: Any, end: Any) -> Spans:
    """One span for each series. ``start`` is a step or a time, and ``end`` its last time."""
    if length is not None and end is not None:
        raise InputError("Give length or end, not both.")
    if isinstance(start, Real) and end is None and not isinstance(length, Mapping | pd.Series):
        span = check_span(start, length, horizon)  # type: ignore[arg-type]
        return Spans(*(np.full((len(history), 1), step) for step in (span.start, span.stop)))
    reading = Reading()
    if isinstance(start, Real | Mapping | pd.Series):
        starts = _whole_steps(history, start, "start", 0)
    else:
        starts = steps_to(history, start, reading) - history.lengths
    if end is not None:
        stops = steps_to(history, end, reading, "end", after=True) - history.lengths
    elif length is not None:
        stops = starts + _whole_steps(history, length, "length", 1)
    else:
        stops = np.full(len(history), horizon)
    for wrong, fault in (
        (starts < 0, "begins before the forecast"),
        ((stops > horizon) | (starts >= horizon), f"ends beyond the horizon of {horizon}"),
        (stops <= starts, "holds no step"),
    ):
        if wrong.any():
            series = np.full(2, wrong.argmax())
            times = history.times_ahead(series, [0, horizon - 1])
            raise InputError(
                f"The span of {listing(history.ids(wrong), 5)} {fault}. The forecast "
                f"of {history.names[series[0]]!r} is for {span_of(times)}."
            )
    return Spans(starts[:, None], stops[:, None])


def _whole_steps(history: History, given: Any, what: str, least: int) -> ragged.Sizes:
    if not isinstance(given, Integral | Mapping | pd.Series):
        check_whole(what, given, least)
    numbers = for_each_series(history, given, what)
    if (wrong := (numbers < least) | (numbers != np.rint(numbers)) | (numbers > 1e9)).any():
        raise InputError(
            f"The {what} of {listing(history.ids(wrong), 5)} must be a whole number "
            f"of at least {least}, not {numbers[wrong][0]:g}."
        )
    return numbers.astype(int)


def calendar_periods(
    history: History, horizon: int, freq: Any, actuals: bool, kept: int | None
) -> Periods:
    """A step counts toward the period that its stamp falls in, but a week is split between months
    by its days. With ``actuals``, the first period has the history's values too. If only
    the history's last steps were ``kept``, they must reach back to its start."""
    period, grid = Grid.parse(freq), history.grid
    if "step" in (grid.unit, period.unit):
        raise InputError(
            "Calendar totals need dates, and a freq such as W-SUN or MS. For step numbers, use "
            "total."
        )
    if period.days < 0.99 * grid.days:
        raise InputError(f"The forecast is in steps of {grid}, so it has no totals by {period}.")
    pieces = grid.count if (grid.unit, period.unit) == ("day", "month") else 1
    back = 1 + actuals * int(1.1 * period.days / grid.days + 1)  # a step more than a period holds
    series, step = ragged.ranges(np.full(len(history), back + horizon + 1))
    times = history.times_ahead(series, step - back)
    if pieces > 1:
        days = days_ahead(history, series, step - back)[0][:, None] + np.arange(pieces)
        own = pd.DatetimeIndex(days.ravel().astype("M8[D]")).as_unit("us")
        times = own.tz_localize(
            getattr(times, "tz", None), np.ones(days.size, bool), "shift_forward"
        )
    codes, stamps = period_stamps(pd.Series(times), freq)
    before, inside, after = np.hsplit(codes.reshape(len(history), -1), [back * pieces, -pieces])
    numbers = np.cumsum(np.diff(inside, prepend=inside[:, :1]) != 0, 1)
    sizes = np.zeros((len(history), numbers.max() + 1), int)
    np.add.at(sizes, (np.arange(len(history))[:, None], numbers), 1)
    stops, begun = np.cumsum(sizes, 1), before == inside[:, :1]
    if kept and begun[:, : max(back - kept, 0) * pieces].any():
        raise InputError(
            f"This forecast was joined from parts and holds only {kept} steps of the history, but "
            "the period began before them. Use predict_parts, or the command with --actuals."
        )
    ends = np.take_along_axis(inside, stops - 1, 1)
    past = history.window(history.y, history.lengths - back, back).repeat(pieces, 1) / pieces
    known, partial, sold = actuals & ~np.isnan(past), ends == after[:, :1], np.zeros(sizes.shape)
    partial[:, 0] |= (begun & ~known).any(1)
    sold[:, 0] = np.sum(past, 1, where=begun & known)
    edges = (x / pieces if pieces > 1 else x for x in (stops - sizes, stops))
    return Periods(Spans(*edges), stamps[ends[sizes > 0]], partial, sold)
