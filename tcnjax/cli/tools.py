"""The commands that look at a table, a model or the machine."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import tcnjax as tj
from tcnjax.cli import startup
from tcnjax.cli.flags import (
    Choice,
    ChoiceFlags,
    ColumnFlags,
    Columns,
    Folder,
    ReadingFlags,
    TrainingFlags,
    pairs,
    parse_value,
    reading_of,
    split,
)
from tcnjax.config import Reading, Training
from tcnjax.errors import TrainingError, listing
from tcnjax.io.places import place_of
from tcnjax.notes import logger, tell

_CHECKED = ("forktcn", "deepar", "deeptcn", "bitcn", "tcnforecaster", "forchestra")


def inspect(
    file: Path,
    /,
    *,
    output: Annotated[Path | None, Parameter(alias="-o", allow_leading_hyphen=True)] = None,
    columns: ColumnFlags = Columns(),
    reading: ReadingFlags = Reading(),
) -> None:
    """Print what is understood of a table, and each guess that was made.

    Parameters
    ----------
    output
        Write the table as it was read to this file; with -, print it instead.
    """
    from tcnjax.cli.output import TABLES, check_outputs, write_table
    from tcnjax.config import CovariateRoles
    from tcnjax.data.description import describe, on_gaps
    from tcnjax.data.history import History
    from tcnjax.data.table import load_table

    check_outputs([file], (output, TABLES))
    covariates = CovariateRoles(**columns.roles())
    table = load_table(file, reading_of(reading), covariates)
    history = History.of(table, covariates)
    if str(output) != "-":
        print(describe(table, history))
    tell(n for n in (*table.source.notes, *on_gaps(table, history)) if n.severity == "warning")
    if output:
        write_table(table.long(), output)


def export(model: Path, /, *, output: Folder) -> None:
    """Write a saved model's forecast function for jax.export, for CPU, CUDA and TPU."""
    startup.start()
    from tcnjax.storage.folder import check_export_folder

    check_export_folder(place_of(output))
    tj.Forecaster.load(model).export(output)
    logger.info("Wrote %s; description.json there says how to call it", output)


def profile(
    *,
    horizon: int = 24,
    series: int = 100,
    length: int = 1000,
    sweep: Sequence[str] = (),
    future: int = 0,
    past: int = 0,
    static: int = 0,
    xla_option: Sequence[str] = (),
    repeats: int = 1,
    eager: bool = True,
    platform: Literal["cpu", "cuda", "rocm", "tpu"] | None = None,
    show: Literal["jaxpr", "stablehlo"] | None = None,
    choice: ChoiceFlags = Choice(),
    training: TrainingFlags = Training(),
) -> None:
    """Time the tracing, compiling and running of a model's train and forecast steps.

    Parameters
    ----------
    horizon
        Steps to forecast.
    series
        Series in the simulated data.
    length
        Their length in days.
    sweep
        Values to try, as NAME=A,B,C: of a setting of the model, or of horizon, future and the like.
    future
        The number of future covariates.
    past
        That of past ones.
    static
        That of static ones.
    xla_option
        An option of the compiler, as NAME=VALUE.
    repeats
        How often each program is built and timed.
    eager
        Also run the steps uncompiled, to find when compiling has paid for itself.
    platform
        Lower for this platform. For another than this machine's, nothing is compiled or run.
    show
        Print the two programs in this form, in place of the figures.
    """
    startup.start(cache=False)
    sizes: dict[str, Any] = {"horizon": horizon, "series": series, "length": length}
    sizes |= {"future": future, "past": past, "static": static}
    swept = {k: [*map(parse_value, split([x]))] for k, x in pairs(sweep, "--sweep").items()}
    sizes |= {name: swept.pop(name) for name in sizes.keys() & swept}
    options = {name: parse_value(x) for name, x in pairs(xla_option, "--xla-option").items()}
    sizes |= {"settings": swept, "xla_options": options, "repeats": repeats}
    models: Any = choice.models()
    eager, text = eager and not show, bool(show)
    table = tj.profile(
        models if len(models) > 1 else models[0],
        **sizes,
        training=training,
        eager=eager,
        platform=platform,
        text=text,
    )
    if show:
        return print(*(f"// {name}\n{program}" for name, program in table[show].items()), sep="\n")
    rows = table.dropna(axis=1, how="all")
    rows = rows.T if len(rows) == 2 else rows
    print(rows.to_string(float_format=_number))


def check(
    *,
    models: Annotated[tuple[str, ...], Parameter(consume_multiple=True)] = _CHECKED,
    batch_size: int | None = None,
) -> None:
    """Time the train steps on this machine's devices, and check their values against the CPU's.

    Parameters
    ----------
    models
        The models to run, on simulated sales.
    batch_size
        Windows in a step. Default: each model's own.
    """
    startup.start(cache=False)
    from tcnjax.models.naming import make_network
    from tcnjax.profiling.check import check_model, machine

    chosen = [make_network(Choice(model=[name]).one(), "The check") for name in models]
    rows: list[dict[str, object]] = []
    print(machine(), end="\n\n")
    for row in (row for model in chosen for row in check_model(model, batch_size)):
        if not rows:
            print(_line(row), _line(["---"] * len(row)), sep="\n")
        rows.append(row)
        print(_line(row.values()), flush=True)
    if wrong := {row["model"] for row in rows if not row["agrees"]}:
        raise TrainingError(f"The steps of {listing(wrong)} do not give the reference's values.")


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _line(cells: Iterable[object]) -> str:
    """A row of a Markdown table."""

    def text(cell: object) -> str:
        if isinstance(cell, bool):
            return "yes" if cell else "NO"
        return _number(cell) if isinstance(cell, float) else str(cell)

    return f"| {' | '.join(map(text, cells))} |"
