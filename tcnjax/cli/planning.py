"""The commands of a planner's week: update, order, simulate and evaluate."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

import tcnjax as tj
from tcnjax.cli import startup
from tcnjax.cli.flags import (
    Chart,
    Data,
    DataFlags,
    DueFlags,
    ItemsFlags,
    LikeFlags,
    Output,
    OverridesFlags,
    Plan,
    PlanFlags,
    ReadingFlags,
    Refit,
    Report,
    Setup,
    Sheet,
    Start,
    SuppliersFlags,
    changes_of,
    pairs,
    reading_of,
    split,
    with_flags,
)
from tcnjax.config import Reading
from tcnjax.errors import InputError
from tcnjax.io.places import place_of
from tcnjax.notes import logger

Due = Annotated[
    Path | None,
    Parameter(
        help="A table of the stock on its way: unique_id, ds and quantity. A reading flag for one "
        "table alone is written as --due.sheet or --items.sheet."
    ),
]
Suppliers = Annotated[
    Path | None,
    Parameter(
        help="A table of supplier and any of minimum, maximum, unit and order_cost, which hold "
        "for all its items together."
    ),
]
Column = Annotated[
    Sequence[str],
    Parameter(help="Your name for a column of the items or the due stock, as in on_hand=Stock."),
]


def update(
    model: Path,
    rows: Path | None = None,
    /,
    *,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    ended: Sequence[str] = (),
    like: Path | None = None,
    overrides: Sheet = None,
    overlap: Literal["add", "replace"] | None = None,
    undo: Annotated[bool, Parameter(negative=())] = False,
    refit: Literal["never", "drift", "always"] = "never",
    reading: ReadingFlags = Reading(),
    like_reading: LikeFlags = Reading(),
    overrides_reading: OverridesFlags = Reading(),
) -> None:
    """Add new rows to a saved model, and say how its last forecast did.

    With --overrides, it prints which of them helped.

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
    like
        A table of new items: unique_id, the item that each is like, and a factor.
    overlap
        For a log: whether rows at stored times are further sales, or replace the stored rows.
    undo
        Go back to the version before the last update. A second time, it comes back.
    refit
        When to train anew on the updated history: drift does so if the errors call for it.
    """
    output = output or model
    changes = rows or ended or like or overrides
    if undo and (changes or refit != "never"):
        raise InputError("--undo takes no rows and no other change. Run it by itself first.")
    startup.start()
    from tcnjax.cli.output import print_scores
    from tcnjax.pipeline.record import calls_for_refit
    from tcnjax.pipeline.update import is_unchanged
    from tcnjax.storage.folder import check_model_folder

    check_model_folder(place_of(output))
    result = loaded = tj.Forecaster.load(model, previous=undo)
    if changes or not (undo or refit != "never"):
        result = result.update(
            rows,
            ended=split(ended) or None,
            overlap=overlap,
            like=with_flags(like, like_reading),
            overrides=with_flags(overrides, overrides_reading),
            **changes_of(reading),
        )
    if len(scored := result.override_record[len(loaded.override_record) :]):
        print_scores(scored.set_index("dates"))
    if refit == "always" or (refit == "drift" and calls_for_refit(result._fitted)):
        result = result.refit()
        logger.info("Fitted the model anew.")
    if output == model and not undo and is_unchanged(loaded._fitted, result._fitted):
        return logger.info("Nothing has changed, so %s stays as it is.", place_of(output))
    result.save(output)
    logger.info("Saved %s in %s", "the version before" if undo else "the model", place_of(output))


def order(
    model: Path,
    items: Path,
    /,
    *,
    due: Due = None,
    suppliers: Suppliers = None,
    output: Output = None,
    plan: Plan = None,
    start: Start = None,
    data: Data = None,
    overrides: Sheet = None,
    paths: int = 1000,
    seed: int | None = None,
    column: Column = (),
    reading: ReadingFlags = Reading(),
    items_reading: ItemsFlags = Reading(),
    due_reading: DueFlags = Reading(),
    suppliers_reading: SuppliersFlags = Reading(),
    plan_reading: PlanFlags = Reading(),
    data_reading: DataFlags = Reading(),
    overrides_reading: OverridesFlags = Reading(),
) -> None:
    """Say how much of each item to order, with a saved model.

    The reading flags are for the items, the due stock and the suppliers. --encoding, --dayfirst
    and --memory are for the plan and the data too, whose other flags are written as --plan.sheet
    and --data.sheet.

    Parameters
    ----------
    model
        The folder that fit or search wrote.
    items
        A table of unique_id, on_hand, lead_time, and a service_level, a fill_rate, or a
        holding_cost and a shortage_cost. It may have review, pack, minimum, backorders, order_cost,
        unit_cost, shelf_life, life_left and supplier.
    paths
        The sample paths to decide on.
    seed
        Decides the sample paths.
    """
    from tcnjax.cli.output import TABLES, check_outputs

    check_outputs([items, due, suppliers, plan, data, overrides], (output, TABLES))
    startup.start()
    from tcnjax.cli.run import Run
    from tcnjax.inventory.stock import Stock

    loaded = tj.Forecaster.load(model)
    tables = (
        with_flags(items, items_reading),
        with_flags(due, due_reading),
        with_flags(suppliers, suppliers_reading),
    )
    shared = loaded._spelling | changes_of(reading)
    stock = Stock.of(*tables, pairs(column, "--column"), shared)
    for_all = Reading(memory=reading.memory, encoding=reading.encoding, dayfirst=reading.dayfirst)
    of_data = changes_of(for_all) | changes_of(data_reading)
    given = (loaded, data, with_flags(plan, plan_reading), start, output)
    Run(
        *given, [model, items, due, suppliers], (paths, column, tables, shared), seed, of_data
    ).changed(with_flags(overrides, overrides_reading)).write(
        lambda forecast: forecast._orders(stock, paths),
        check=lambda series: stock.check(series, loaded.horizon),
    )


def simulate(
    file: Path,
    items: Path,
    /,
    *,
    setup: Setup,
    periods: int,
    due: Due = None,
    suppliers: Suppliers = None,
    refit: Refit = None,
    output: Output = None,
    plot: Chart = None,
    trade_off: Path | None = None,
    column: Column = (),
    items_reading: ItemsFlags = Reading(),
    due_reading: DueFlags = Reading(),
    suppliers_reading: SuppliersFlags = Reading(),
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
    trade_off
        Also print stock against fill rate at several service levels, and draw it into this file.
    """
    from tcnjax.cli import output as out

    charts = (plot, out.FIGURES), (trade_off, out.FIGURES)
    out.check_outputs([file, items, due, suppliers], (output, out.TABLES), *charts)
    startup.start()
    model = tj.Forecaster(setup.choice.one(), **setup.arguments())
    tables = {"items": with_flags(items, items_reading), "due": with_flags(due, due_reading)}
    tables["suppliers"] = with_flags(suppliers, suppliers_reading)
    result = model.simulate(
        file, **tables, periods=periods, refit=refit, columns=pairs(column, "--column")
    )
    out.print_scores(result.metrics)
    if output:
        out.write_table(result.steps, output)
    if plot:
        out.write_figure(result.plot(), plot)
    if trade_off:
        print()
        out.print_scores(result.trade_off[["fill_rate", "stock", "waste", "cost"]])
        out.write_figure(result.plot_trade_off(), trade_off)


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
