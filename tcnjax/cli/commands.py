"""The commands that train or forecast."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

import tcnjax as tj
from tcnjax.cli import startup
from tcnjax.cli.flags import (
    By,
    Folder,
    Output,
    OverridesFlags,
    Plan,
    PlanFlags,
    Plot,
    Prices,
    PricesFlags,
    Quantiles,
    ReadingFlags,
    Refit,
    Report,
    Setup,
    Sheet,
    Start,
    ValidationData,
    changes_of,
    level_of,
    pairs,
    parse_value,
    prices_with_flags,
    quantile_levels,
    reading_of,
    split,
    with_flags,
)
from tcnjax.config import Reading
from tcnjax.errors import InputError, check_whole
from tcnjax.io.drafts import tidy_on_sigterm
from tcnjax.io.places import Remote, place_of
from tcnjax.notes import Note, logger

if TYPE_CHECKING:
    from tcnjax.cli.run import Run

Total = Annotated[
    str | None,
    Parameter(
        help="Give each series' sum over a span: the first so many steps, the dates FIRST..LAST, "
        "or a table with the number of steps for each id."
    ),
]
Actuals = Annotated[
    bool,
    Parameter(negative=(), help="With --per, add what has been sold to the period that has begun."),
]
Per = Annotated[
    str | None,
    Parameter(
        help="Give totals by calendar period, such as W-SUN or MS; Python's to_frame(freq=)."
    ),
]
_USUAL = ("0.1,0.5,0.9",)
_DECILES = ("0.1,0.2,0.3,0.4,0.5,0.6,0.7,0.8,0.9",)


def forecast(
    file: Path,
    /,
    *,
    setup: Setup,
    output: Output = None,
    plan: Plan = None,
    start: Start = None,
    quantiles: Quantiles = _USUAL,
    total: Total = None,
    per: Per = None,
    actuals: Actuals = False,
    overrides: Sheet = None,
    prices: Prices = None,
    by: By = (),
    plot: Plot = None,
    plan_reading: PlanFlags = Reading(),
    overrides_reading: OverridesFlags = Reading(),
    prices_reading: PricesFlags = Reading(),
) -> None:
    """Train on a table, and forecast what follows."""
    from tcnjax.cli.output import FIGURES, TABLES, check_outputs

    levels = quantile_levels(quantiles)
    check_outputs([file, plan, overrides, Path(prices or "")], (output, TABLES), (plot, FIGURES))
    span = _span(total, per, actuals, output, setup.horizon)
    startup.start()
    from tcnjax.cli.run import Run

    model = tj.Forecaster(setup.choice.one(), **setup.arguments())
    run = Run(model, file, with_flags(plan, plan_reading), start, output, level=_columns(model, by))
    run = run.changed(
        with_flags(overrides, overrides_reading), prices_with_flags(prices, prices_reading)
    )
    _write_forecast(run, levels, span, per, actuals, plot)


def fit(
    file: Path,
    /,
    *,
    setup: Setup,
    output: Folder = Path("checkpoints/model"),
    validation_data: ValidationData = None,
    table: Annotated[bool, Parameter(help="Save the table with the model.")] = True,
) -> None:
    """Train on a table, and save the model."""
    startup.start()
    from tcnjax.storage.folder import check_model_folder

    check_model_folder(place_of(output))
    model = tj.Forecaster(setup.choice.one(), **setup.arguments())
    with tidy_on_sigterm():  # of a large table's parts
        model.fit(file, validation=validation_data)
    model.save(output, table=table)
    logger.info("Saved the model in %s", place_of(output))


def predict(
    model: Path,
    file: Path | None = None,
    /,
    *,
    output: Output = None,
    plan: Plan = None,
    start: Start = None,
    quantiles: Quantiles = _USUAL,
    total: Total = None,
    per: Per = None,
    actuals: Actuals = False,
    overrides: Sheet = None,
    prices: Prices = None,
    by: By = (),
    plot: Plot = None,
    seed: int | None = None,
    reading: ReadingFlags = Reading(),
    plan_reading: PlanFlags = Reading(),
    overrides_reading: OverridesFlags = Reading(),
    prices_reading: PricesFlags = Reading(),
) -> None:
    """Forecast with a saved model.

    Parameters
    ----------
    model
        The folder that fit or search wrote.
    file
        The history to forecast from; by default, the stored one.
    seed
        Decides the sample paths.
    """
    from tcnjax.cli.output import FIGURES, TABLES, check_outputs
    from tcnjax.data.description import summary

    levels = quantile_levels(quantiles)
    check_outputs([file, plan, overrides, Path(prices or "")], (output, TABLES), (plot, FIGURES))
    startup.start()
    from tcnjax.cli.run import Run

    loaded = tj.Forecaster.load(model)
    columns, span = _columns(loaded, by), _span(total, per, actuals, output, loaded.horizon)
    if file is None:
        logger.info(summary(loaded._fitted.table))
    planned = with_flags(plan, Reading() if file else reading, plan_reading)
    run = Run(
        loaded, file, planned, start, output, [model], None, seed, changes_of(reading), columns
    )
    run = run.changed(
        with_flags(overrides, overrides_reading), prices_with_flags(prices, prices_reading)
    )
    _write_forecast(run, levels, span, per, actuals, plot)


def backtest(
    file: Path,
    /,
    *,
    setup: Setup,
    windows: int = 1,
    stride: int | None = None,
    refit: Refit = None,
    same_cutoff: bool = False,
    beside: Sequence[Path] = (),
    output: Output = None,
    quantiles: Quantiles = _DECILES,
    by: By = (),
    report: Report = None,
    plot: Plot = None,
) -> None:
    """Score one model or several on the last windows, beside seasonal naive.

    Parameters
    ----------
    windows
        How many windows to forecast.
    stride
        Steps between them; by default, the horizon.
    same_cutoff
        Count the windows back from the table's end, not from each series' own.
    beside
        A table of other forecasts to put in the report, as evaluate reads them.
    output
        Also write the forecasts, with the actual values, to this file.
    """
    import pandas as pd

    from tcnjax.cli import output as out

    levels = quantile_levels(quantiles)
    outputs = (output, out.TABLES), (plot, out.FIGURES), (report, out.PAGES)
    out.check_outputs([file, *beside], *outputs)
    if beside and (not report or by):
        raise InputError("--beside adds to the report of the series. Pass --report, and no --by.")
    startup.start()
    from tcnjax.runtime import hosts

    models = [tj.Forecaster(model, **setup.arguments()) for model in setup.choice.models()]
    if len(models) > 1 and setup.training.checkpoint_dir:
        raise InputError("A checkpoint folder belongs to one model. Name one, or leave it out.")
    columns = _columns(models[0], by)
    reading = vars(reading_of(setup.reading)) | {"available": setup.columns.available}
    others = [tj.evaluate(table, file, season=setup.season, **reading) for table in beside]
    cuts: Any = {"windows": windows, "stride": stride, "refit": refit, "same_cutoff": same_cutoff}
    results = [model.backtest(file, quantiles=levels, **cuts) for model in models]
    results = results if columns is None else [result.by(columns) for result in results]
    metrics = pd.concat([*(result.metrics[:1] for result in results), results[0].metrics[1:]])
    out.print_scores(metrics)
    if setup.hierarchy:
        scores = pd.concat([r.levels for r in results], keys=metrics.index[:-1], names=["model"])
        print()
        out.print_scores(scores)
    if not hosts.is_first():  # all have the same results
        return
    if output:
        frames = [result.forecasts.assign(model=result.metrics.index[0]) for result in results]
        out.write_table(pd.concat(frames), output)
    if plot:
        out.write_figure(results[0].plot(), plot)
    if report:
        results[0].report(report, *results[1:], *others)


def search(
    file: Path,
    /,
    *,
    setup: Setup,
    output: Folder = Path("checkpoints/best"),
    space: Sequence[str] = (),
    trials: int | None = None,
    search_patience: int = 20,
    trial_time_limit: float | None = None,
    study: Path | None = None,
    validation_data: ValidationData = None,
) -> None:
    """Search a model's settings (by default TCNForecaster's), print the leaderboard, save the best.

    Here --time-limit is for the whole search: 600 seconds, unless --trials is given.

    Parameters
    ----------
    space
        Values to try, as NAME=A,B,C or a range NAME=LOW:HIGH; by default, the model's own.
    trials
        The most trials.
    search_patience
        Stop after this many trials without a better score.
    trial_time_limit
        Seconds for each trial.
    study
        The folder that lets the same command continue; by default the output's name with .study,
        or none if the output is in an object store.
    """
    startup.start()
    from tcnjax.storage.folder import check_model_folder

    check_model_folder(place_of(output))
    arguments = setup.arguments()
    arguments["training"] = replace(setup.training, time_limit=None)
    result = tj.search(
        file,
        setup.choice.models("tcnforecaster"),
        space=_space(space),
        time_limit=setup.training.time_limit,
        trials=trials,
        search_patience=search_patience,
        trial_time_limit=trial_time_limit,
        study=study
        or (None if isinstance(place_of(output), Remote) else f"{output.resolve()}.study"),
        validation=validation_data,
        **arguments,
    )
    result.best.save(output)
    print(result.leaderboard.to_string(index=False, float_format="{:.4g}".format))
    logger.info("Saved the best model in %s", place_of(output))


def _columns(model: "tj.Forecaster", by: Sequence[str]) -> Sequence[str] | None:
    """The columns of ``--by``, checked before any work; None for the series."""
    return model._config.covariates.level(level_of(",".join(by))) if by else None


def _span(
    total: str | None, per: str | None, actuals: bool, output: Path | None, horizon: int
) -> dict[str, Any]:
    """The arguments of ``Forecast.total`` for ``--total``, checked as far as is possible early."""
    from tcnjax.cli.output import check_outputs
    from tcnjax.times.grid import Grid

    if per is not None:
        Grid.parse(per)
    elif actuals:
        raise InputError("--actuals completes a calendar period. Name one with --per, as MS.")
    if total is None:
        return {}
    if per is not None:
        raise InputError("Give --total or --per, not both.")
    if Path(total).is_file():
        check_outputs([Path(total)], (output, (output.suffix.lower(),) if output else ()))
        return {"length": Path(total)}
    if ".." in total and not total.startswith("../"):
        first, _, last = total.partition("..")
        return {"start": first or 0, "end": last or None}
    check_whole("total", length := parse_value(total), 1, max(horizon, 1))
    return {"length": length}


def _space(items: Sequence[str]) -> dict[str, Any] | None:
    space: dict[str, Any] = {}
    for name, text in pairs(items, "--space").items():
        kind, parts = (tuple, text.split(":")) if ":" in text else (list, split([text]))
        space[name] = kind(map(parse_value, parts))
    return space or None


def _write_forecast(
    run: "Run",
    levels: list[float],
    span: dict[str, Any],
    per: str | None,
    actuals: bool,
    plot: Path | None,
) -> None:
    from tcnjax.inventory.cells import read_numbers
    from tcnjax.io.files import read_cells

    lengths = span["length"] if isinstance(span.get("length"), Path) else None
    encoding = run.reading.get("encoding", run.model._config.reading.encoding)
    cells = lengths and read_cells(lengths, Reading(encoding=encoding))

    def produce(result: "tj.Forecast") -> tuple[Any, list[Note]]:
        own = span if cells is None else {"length": read_numbers(cells, result._history)}
        if own:
            return result.total(quantiles=levels, **own), []
        return result.to_frame(levels, freq=per, actuals=actuals), []

    replace(run, inputs=[*run.inputs, lengths], options=(levels, span, per, actuals)).write(
        produce, plot
    )
