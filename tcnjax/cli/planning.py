"""The commands of a planner's week: update, order, explain, simulate and evaluate."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import tcnjax as tj
from tcnjax.cli import startup
from tcnjax.cli.flags import (
    Output,
    Plan,
    ReadingFlags,
    Refit,
    Report,
    Setup,
    Start,
    changes_of,
    reading_of,
    split,
)
from tcnjax.config import Reading
from tcnjax.errors import InputError
from tcnjax.io.places import place_of
from tcnjax.notes import logger

Data = Annotated[
    Path | None, Parameter(help="The history to forecast from; by default, the stored one.")
]
Due = Annotated[
    Path | None, Parameter(help="A table of the stock on its way: unique_id, ds and quantity.")
]
Encoding = Annotated[str | None, Parameter(help="Of the text files; by default, as in the fit.")]
Chart = Annotated[Path | None, Parameter(help="Also draw it into this .png, .svg or .pdf file.")]


def update(
    model: Path,
    rows: Path | None = None,
    /,
    *,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    ended: Sequence[str] = (),
    refit: Literal["never", "drift", "always"] = "never",
    reading: ReadingFlags = Reading(),
) -> None:
    """Add new rows to a saved model, and say how its last forecast did.

    Parameters
    ----------
    model
        The folder that fit or search wrote.
    rows
        Later values, corrections and new series.
    output
        The folder to write; by default, the model's own.
    ended
        The ids of series to remove.
    refit
        When to train anew on the updated history: drift does so if the errors call for it.
    """
    output = output or model
    startup.start()
    from tcnjax.storage.folder import check_model_folder

    check_model_folder(place_of(output))
    result = tj.Forecaster.load(model)
    if rows or ended or refit == "never":
        result = result.update(rows, ended=split(ended) or None, **changes_of(reading))
    if refit == "always" or (refit == "drift" and result.track_record["drift"].tail(1).any()):
        result = result.refit()
        logger.info("Fitted the model anew.")
    result.save(output)
    logger.info("Saved the model in %s", place_of(output))


def order(
    model: Path,
    items: Path,
    /,
    *,
    due: Due = None,
    output: Output = None,
    plan: Plan = None,
    start: Start = None,
    data: Data = None,
    paths: int = 1000,
    seed: int | None = None,
    memory: str | None = None,
    encoding: Encoding = None,
) -> None:
    """Say how much of each item to order, with a saved model.

    Parameters
    ----------
    model
        The folder that fit or search wrote.
    items
        A table of unique_id, on_hand, lead_time, and a service_level or a holding_cost and a
        shortage_cost. It may have review, pack, minimum and backorders.
    paths
        The sample paths to decide on.
    seed
        Decides the sample paths.
    memory
        The most memory to take, such as 2GB. Larger data is worked on in parts.
    """
    from tcnjax.cli.output import TABLES, check_outputs

    check_outputs([items, due, plan, data], (output, TABLES))
    startup.start()
    from tcnjax.cli.run import Run
    from tcnjax.inventory.items import check_items, open_items

    loaded = tj.Forecaster.load(model)
    reading = changes_of(Reading(memory=memory, encoding=encoding))
    stock, coming = open_items(items, due, encoding or loaded._config.reading.encoding)
    Run(loaded, data, plan, start, output, [model, items, due], paths, seed, reading).write(
        lambda forecast: forecast.orders(stock, due=coming, paths=paths),
        check=lambda series, every: check_items(stock, coming, series, loaded.horizon, every),
    )


def explain(
    model: Path,
    /,
    *,
    output: Output = None,
    plan: Plan = None,
    start: Start = None,
    data: Data = None,
    plot: Chart = None,
    ids: Sequence[str] = (),
    encoding: Encoding = None,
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

    out.check_outputs([plan, data], (output, out.TABLES), (plot, out.FIGURES))
    if ids and not plot:
        raise InputError("--ids chooses the series to draw. Pass --plot too.")
    startup.start()
    loaded = tj.Forecaster.load(model)
    given: Any = {"future": plan, "start": start, **changes_of(Reading(encoding=encoding))}
    figure = plot and loaded.plot_explanation(split(ids) or None, data, **given)
    out.write_table(loaded.explain(data, **given), startup.own_file(output))
    if path := startup.own_file(plot):
        out.write_figure(figure, path)


def simulate(
    file: Path,
    items: Path,
    /,
    *,
    setup: Setup,
    periods: int,
    due: Due = None,
    refit: Refit = None,
    output: Output = None,
    plot: Chart = None,
) -> None:
    """Replay a model's orders on the last steps of a table, beside a moving average.

    Parameters
    ----------
    items
        As for order, with the stock before the first of those steps.
    periods
        How many steps to replay.
    output
        Also write each step's demand, order and stock to this file.
    """
    from tcnjax.cli import output as out

    out.check_outputs([file, items, due], (output, out.TABLES), (plot, out.FIGURES))
    startup.start()
    model = tj.Forecaster(setup.choice.one(), **setup.arguments())
    result = model.simulate(file, items, periods=periods, due=due, refit=refit)
    out.print_scores(result.metrics)
    if output:
        out.write_table(result.steps, output)
    if plot:
        out.write_figure(result.plot(), plot)


def evaluate(
    forecasts: Path,
    actuals: Path,
    /,
    *,
    name: str | None = None,
    season: int | None = None,
    available: str | None = None,
    output: Output = None,
    report: Report = None,
    reading: ReadingFlags = Reading(),
) -> None:
    """Score a table of forecasts from anywhere, beside seasonal naive.

    Parameters
    ----------
    forecasts
        Ids, times, and a point forecast, quantiles or both.
    actuals
        What happened, with the values before it. The reading flags are for this table.
    name
        What to call the forecasts. It also picks one of several columns or models.
    season
        Steps in a season, if not the calendar's.
    available
        A column of the actuals that is 0 in the rows that are not scored.
    output
        Also write each series' scores to this file.
    """
    from tcnjax.cli import output as out

    out.check_outputs([forecasts, actuals], (output, out.TABLES), (report, out.PAGES))
    startup.start()
    options = {"name": name, "season": season, "available": available, **vars(reading_of(reading))}
    result = tj.evaluate(forecasts, actuals, **options)
    out.print_scores(result.metrics)
    if output:
        out.write_table(result.by_series, output)
    if report:
        result.report(report)
