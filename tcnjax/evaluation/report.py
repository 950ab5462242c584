"""A backtest as one HTML page for a planner."""

from html import escape
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax.charts.forecasts import fan_charts
from tcnjax.data import ragged
from tcnjax.data.origins import span_of
from tcnjax.evaluation.charts import calibration_curves, errors_by_step
from tcnjax.evaluation.pages import html_image, html_table, write_page
from tcnjax.evaluation.scores import ReportData
from tcnjax.forecast.scores import Scores

_SHOWN = 2  # series that are drawn of each kind
_FIRST = 10  # series that are to be looked at first
_LISTED = 50  # rows of anomalies
_MOST_SERIES = 1000  # rows of series
_ERRATIC = 1.25  # times the WQL of all series
_BIASED = 0.2  # a series with more bias than this is named in the report
_COVERED = 0.6  # so is one with less coverage


def write_report(path: Path, data: ReportData) -> None:
    """Write the page."""
    scores, rows, history = data.scores, data.rows, data.rows.history
    summary = pd.DataFrame({one.name: one.summary() for one in scores}).T
    gain = 1 - summary["wql"] / (summary["wql"].iloc[-1] if data.naive else np.nan)
    best = int(np.argmin(summary["wql"].iloc[: len(data.models)].fillna(np.inf)))
    overview = {
        "Error (WQL)": summary["wql"].map(_number),
        "Against naive": gain.map(_gain)[: len(data.models)].reindex(summary.index, fill_value=""),
        "Inside the 80% range": summary["coverage80"].map(_share),
        "Typical miss (MAE)": summary["mae"].map(_number),
        "MASE": summary["mase"].map(_number),
        "Tail loss": summary["tail"].map(_number),
        "Bias of the mean": summary["bias"].map(_bias),
    }
    model, count = scores[best], rows.windows.max() + 1
    by_series = rows.by_series(model, data.naive).set_index("unique_id").rename_axis("Series")
    sizes = np.nan_to_num(ragged.means(np.abs(history.y), history.extents))[rows.series]
    write_page(
        path,
        "report.html",
        name=escape(model.name),
        verdict=_verdict(gain.iloc[best], summary.iloc[best]),
        setting=escape(
            f"Tested on {span_of(rows.times(model.y))}: {len(by_series):,} series in steps of "
            f"{history.grid}, with {count} forecast{'s' * int(count > 1)} of {model.y.shape[1]} "
            f"steps for each, and {np.sum(~np.isnan(model.y)):,} values in all."
        ),
        overview=html_table(pd.DataFrame(overview).rename_axis("Model")),
        notes="\n".join(f'<p class="note">{escape(note)}</p>' for note in data.notes),
        first=html_table(_look_at_first(by_series)),
        windows=html_table(_by_window(data, model)),
        levels=_levels(data.levels),
        calibration=html_image(calibration_curves(scores), "Calibration curves"),
        steps=html_image(errors_by_step(scores), "Error by step of the horizon"),
        sizes=html_table(_by_quarter(data, sizes, "Mean value")),
        lengths=html_table(_by_quarter(data, rows.lengths, "Steps of history")),
        blemished=_blemished(data.blemished),
        anomalies=_anomalies(data.anomalies),
        examples=_examples(data, model),
        listed=f"The first {_MOST_SERIES:,}" if len(by_series) > _MOST_SERIES else "All",
        series=html_table(_scores(by_series[:_MOST_SERIES])),
    )


def _number(value: float) -> str:
    return "n/a" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def _share(value: float) -> str:
    return "n/a" if np.isnan(value) else f"{value:.0%}"


def _bias(value: float) -> str:
    return "n/a" if np.isnan(value) else f"{value:+.1%}"


def _verdict(gain: float, scores: pd.Series) -> str:
    """What follows the best model's name at the top of the page."""
    said = f"had an error (WQL) of <strong>{_number(scores['wql'])}</strong>."
    if np.isfinite(gain):
        said = f"was <strong>{_gain(gain)}</strong> than repeating last season's values."
    if np.isnan(covered := scores["coverage80"]):
        return said
    honesty = "too narrow" if covered < 0.75 else "too wide" if covered > 0.85 else "about right"
    return (
        f"{said} Its 80% ranges held <strong>{covered:.0%}</strong> of what happened, so they were "
        f"{honesty}."
    )


def _scores(table: pd.DataFrame) -> pd.DataFrame:
    """The columns that the tables by window and by series share."""
    columns = {
        "Actual": table["y"].map(_number),
        "Forecast": table["mean"].map(_number),
        "Bias": table["bias"].map(_bias),
        "Error (WQL)": table["wql"].map(_number),
        "Naive's error": table["naive_wql"].map(_number),
        "Inside the 80% range": table["coverage80"].map(_share),
        "Share of all error": table["loss_share"].map("{:.1%}".format).replace("nan%", "n/a"),
    }
    return pd.DataFrame(columns)


def _by_window(data: ReportData, model: Scores) -> pd.DataFrame:
    table = data.rows.by_window(model, data.naive)
    shown = _scores(table).drop(columns="Share of all error")
    for other in (one for one in data.models if one is not model):
        shown[f"{other.name}'s error"] = data.rows.by_window(other)["wql"].map(_number)
    dates = [span_of(pd.Index(ends)) for ends in zip(table["first"], table["last"], strict=True)]
    return shown.set_axis(pd.Index(dates, name="Test dates"))


def _look_at_first(every: pd.DataFrame) -> pd.DataFrame:
    table, size = every[:_FIRST], every["y"].abs()
    usual = (every["wql"] * size).sum() / (size.sum() or np.nan)
    faults = {
        "too high": table["mean"] - table["y"] > _BIASED * table["y"].abs(),
        "too low": table["y"] - table["mean"] > _BIASED * table["y"].abs(),
        "worse than naive": table["wql"] > table["naive_wql"],
        "ranges too narrow": table["coverage80"] < _COVERED,
    }
    named = np.array([", ".join(row.index[row]) for _, row in pd.DataFrame(faults).iterrows()])
    other = np.where(
        table["wql"] > _ERRATIC * usual, "varies more than most", "high volume, usual error"
    )
    why = np.where(named != "", named, other)
    return _scores(table)[["Share of all error", "Actual", "Forecast"]].assign(Why=why)


def _gain(share: float) -> str:
    if not np.isfinite(share):
        return "not comparable"
    return f"{abs(share):.0%} {'better' if share >= 0 else 'worse'}"


def _levels(levels: dict[str, pd.DataFrame]) -> str:
    """A section with a table for each model that has a hierarchy."""
    parts = []
    for name, scores in levels.items():
        table = {
            "Series": scores["series"].map("{:,}".format),
            "Error (WQL)": scores["wql"].map(_number),
            "Against naive": (1 - scores["wql"] / scores["naive_wql"]).map(_gain),
            "Inside the 80% range": scores["coverage80"].map("{:.0%}".format),
        }
        parts += [f"<h3>{escape(name)}</h3>"] * (len(levels) > 1)
        parts.append(html_table(pd.DataFrame(table).rename_axis("Level")))
    title = (
        '<h2>Each level of the hierarchy</h2>\n<p class="note">Sums are smoother than single '
        "series, so their error is lower. A level with few series has few values to judge by.</p>"
    )
    return "\n".join([title, *parts]) if parts else ""


def _blemished(scores: dict[str, pd.DataFrame]) -> str:
    if not scores:
        return ""
    ratios = pd.DataFrame({name: frame["over_clean"] for name, frame in scores.items()}).T
    words = {"last zero": "A last value of 0", "spike": "A value 1,000 times too large"}
    table = ratios.map(_number).rename(columns=words).rename_axis(index="Model", columns=None)
    return (
        '<h2>What would one wrong value cost?</h2>\n<p class="note">Some steady series were '
        "forecast again with a wrong recent value. This is their error over that without it; 1 is "
        f"no harm.</p>\n{html_table(table)}"
    )


def _anomalies(found: pd.DataFrame) -> str:
    if found.empty:
        return ""
    shown = found[:_LISTED].set_index("unique_id")[["ds", "y", "expected", "reason"]]
    shown = shown.assign(y=shown["y"].map(_number), expected=shown["expected"].map(_number))
    shown = shown.set_axis(["Time", "Value", "Expected", "Reason"], axis=1).rename_axis("Series")
    more = f" These are the first {_LISTED}." * (len(found) > _LISTED)
    note = (
        f"{len(found):,} values are far more likely errors than demand, so no forecast uses them."
    )
    return (
        f'<h2>Values that are set aside</h2>\n<p class="note">{note}{more}</p>\n{html_table(shown)}'
    )


def _by_quarter(data: ReportData, values: Float[np.ndarray, " rows"], title: str) -> pd.DataFrame:
    """WQL in up to four groups of series, by one value for each."""
    values = pd.Series(values).groupby(data.rows.series).transform("min").to_numpy()
    groups = np.searchsorted(np.quantile(values, [0.25, 0.5, 0.75]), values)
    table = pd.DataFrame({s.name: s.grouped(groups[:, None])["wql"] for s in data.scores})
    table = table.map(_number)
    table.insert(0, "Series", [f"{len(set(data.rows.series[groups == n])):,}" for n in table.index])
    ends = ((_number(f(values[groups == n])) for f in (np.min, np.max)) for n in table.index)
    return table.set_axis(pd.Index([" to ".join(dict.fromkeys(pair)) for pair in ends], name=title))


def _examples(data: ReportData, model: Scores) -> str:
    """Series ranked by their loss over seasonal naive's, or else over their size. Each is drawn in
    its last scored window."""
    history, groups = data.rows.history, data.rows.series[:, None]
    own = model.grouped(groups)
    scale = data.naive.grouped(groups)["loss"] if data.naive else own["size"]
    ratios = (own["loss"] / scale.where(scale > 0)).sort_values()
    ratios = ratios.dropna() if ratios.notna().any() else ratios
    middle, parts = max(len(ratios) - _SHOWN, 0) // 2, []
    picks = {
        "Best": ratios.iloc[:_SHOWN],
        "Typical": ratios.iloc[middle : middle + _SHOWN],
        "Worst": ratios.iloc[::-1].iloc[:_SHOWN],
    }
    for title, chosen in picks.items():
        parts.append(f'<h3>{title}</h3><div class="pair">')
        for series, ratio in zip(chosen.index, chosen, strict=True):
            rows = np.flatnonzero((data.rows.series == series) & ~np.isnan(model.y).all(1))[-1:]
            past = history.select(data.rows.series[rows], data.rows.lengths[rows])
            chart = fan_charts(past, model.marginals[rows].quantiles, np.array([0]), model.y[rows])
            verdict = f"{_gain(1 - ratio)} than naive" if data.naive else f"WQL {_number(ratio)}"
            caption = f"{escape(past.names[0])}: {verdict}"
            image = html_image(chart, past.names[0])
            parts.append(f"<figure>{image}<figcaption>{caption}</figcaption></figure>")
        parts.append("</div>")
    return "\n".join(parts)
