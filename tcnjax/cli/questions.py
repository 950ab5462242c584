"""The commands that ask a saved model a question: exceptions, explain, what-if and anomalies."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tcnjax as tj
from tcnjax.cli import startup
from tcnjax.cli.flags import (
    Chart,
    Data,
    Output,
    OverridesFlags,
    Plan,
    PlanFlags,
    Prices,
    PricesFlags,
    Quantiles,
    ReadingFlags,
    Report,
    Sheet,
    Start,
    changes_of,
    level_of,
    prices_with_flags,
    quantile_levels,
    split,
    with_flags,
)
from tcnjax.config import Reading
from tcnjax.errors import InputError


def exceptions(
    model: Path,
    /,
    *,
    output: Output = None,
    plan: Plan = None,
    count: int = 20,
    steps: int | None = None,
    prices: Prices = None,
    overrides: Sheet = None,
    report: Report = None,
    plan_reading: PlanFlags = Reading(),
    prices_reading: PricesFlags = Reading(),
    overrides_reading: OverridesFlags = Reading(),
) -> None:
    """List the few series to look at this week: missed, changed, or with a warning.

    Parameters
    ----------
    model
        The folder that fit or search wrote.
    count
        The most series to list.
    steps
        The latest steps to look at; by default those of the last update, and at least a week.
    """
    from tcnjax.cli import output as out

    out.check_outputs(
        [plan, overrides, Path(prices or "")], (output, out.TABLES), (report, out.PAGES)
    )
    startup.start()
    found = tj.Forecaster.load(model).exceptions(
        future=with_flags(plan, plan_reading),
        count=count,
        steps=steps,
        prices=prices_with_flags(prices, prices_reading),
        overrides=with_flags(overrides, overrides_reading),
        report=startup.own_file(report),
    )
    out.write_table(found, startup.own_file(output))


def explain(
    model: Path,
    /,
    *,
    output: Output = None,
    plan: Plan = None,
    start: Start = None,
    data: Data = None,
    overrides: Sheet = None,
    plot: Chart = None,
    ids: Sequence[str] = (),
    reading: ReadingFlags = Reading(),
    plan_reading: PlanFlags = Reading(),
    overrides_reading: OverridesFlags = Reading(),
) -> None:
    """Split a saved model's forecast into level, season, holidays and each covariate.

    Parameters
    ----------
    model
        The folder that fit or search wrote.
    ids
        The series to draw; by default six, from large to small.
    """
    from tcnjax.cli import output as out

    out.check_outputs([plan, data, overrides], (output, out.TABLES), (plot, out.FIGURES))
    if ids and not plot:
        raise InputError("--ids chooses the series to draw. Pass --plot too.")
    startup.start()
    loaded = tj.Forecaster.load(model)
    given: Any = {"future": with_flags(plan, plan_reading), "start": start, **changes_of(reading)}
    given["overrides"] = with_flags(overrides, overrides_reading)
    figure = plot and loaded.plot_explanation(split(ids) or None, data, **given)
    out.write_table(loaded.explain(data, **given), startup.own_file(output))
    if path := startup.own_file(plot):
        out.write_figure(figure, path)


def what_if(
    model: Path,
    base: Path,
    alternative: Path,
    /,
    *,
    output: Output = None,
    start: Start = None,
    data: Data = None,
    quantiles: Quantiles = ("0.1,0.5,0.9",),
    by: Sequence[str] = (),
    prices: Prices = None,
    reading: ReadingFlags = Reading(),
    prices_reading: PricesFlags = Reading(),
) -> None:
    """Compare a saved model's forecasts under two plans. The reading flags are for both.

    Parameters
    ----------
    model
        The folder that fit or search wrote.
    base
        A table of the future covariates.
    alternative
        Another.
    by
        Columns to sum the series by, such as that of the rivals; or total.
    """
    from tcnjax.cli import output as out

    levels, columns = quantile_levels(quantiles), level_of(",".join(by)) if by else None
    out.check_outputs([base, alternative, data, Path(prices or "")], (output, out.TABLES))
    startup.start()
    one, other = (with_flags(plan, reading) for plan in (base, alternative))
    loaded = tj.Forecaster.load(model)
    found = loaded.what_if(
        one,
        other,
        data,
        quantiles=levels,
        start=start,
        by=columns,
        prices=prices_with_flags(prices, prices_reading),
    )
    out.write_table(found, startup.own_file(output))


def anomalies(model: Path, /, *, output: Output = None, data: Data = None) -> None:
    """List the values that a saved model does not believe, and why.

    Parameters
    ----------
    model
        The folder that fit or search wrote.
    """
    from tcnjax.cli import output as out

    out.check_outputs([data], (output, out.TABLES))
    startup.start()
    out.write_table(tj.Forecaster.load(model).anomalies(data), startup.own_file(output))
