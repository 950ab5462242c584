"""The flags that commands share. Each has the name of the Python argument that it stands for."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Group, Parameter

from tcnjax.config import Preparation, Reading, Training, filled
from tcnjax.errors import InputError, check_levels

if TYPE_CHECKING:
    from tcnjax.models import Model

_GROUPS = ("Columns", "Model", "Reading", "Preparation", "Training")
COLUMNS, MODEL, READING, PREPARATION, TRAINING = (
    Group(name, sort_key=n) for n, name in enumerate(_GROUPS)
)


@dataclass(frozen=True, kw_only=True)
class Columns:
    """The roles of the covariates.

    Parameters
    ----------
    future
        Columns whose values are known ahead. Repeat the flag, or separate names by commas.
    past
        Columns that are known only up to the present.
    static
        Columns that have one value for each series.
    categorical
        Those of the above whose numbers are labels.
    available
        A column that is 0 in the rows that losses and metrics must skip.
    rivals
        Series that agree in these columns take demand from each other.
    """

    future: Sequence[str] = ()
    past: Sequence[str] = ()
    static: Sequence[str] = ()
    categorical: Sequence[str] = ()
    available: str | None = None
    rivals: Sequence[str] = ()

    def roles(self) -> dict[str, Any]:
        """As keyword arguments."""
        return {k: v if k == "available" else split(v) for k, v in vars(self).items()}


@dataclass(frozen=True, kw_only=True)
class Choice:
    """The model.

    Parameters
    ----------
    model
        forktcn (the default), best, chronos2, deepar, deeptcn, bitcn, tcnforecaster, forchestra,
        ensemble, a baseline, ets, theta, croston, arima or seasonalnaive. Join names by + to
        combine them, as in forktcn+ets. backtest and search take several.
    set
        A setting of the model, as NAME=VALUE: hidden=24, head=gaussian, dilations=[1,2,4].
    context
        Steps of history that the model sees.
    """

    model: Annotated[Sequence[str], Parameter(alias="-m")] = ()
    set: Sequence[str] = ()
    context: int | None = None

    def models(self, default: str = "forktcn") -> list["Model"]:
        """Each named model, with the settings."""
        import tcnjax.methods  # noqa: F401  (for its models' names)
        from tcnjax.models.naming import make_model

        settings = {name: parse_value(text) for name, text in pairs(self.set, "--set").items()}
        settings |= {} if self.context is None else {"context": self.context}
        return [make_model(name, **settings) for name in split(self.model) or [default]]

    def one(self) -> "Model":
        """The one model that most commands take."""
        if len(models := self.models()) > 1:
            raise InputError("Name one model. backtest and search compare several.")
        return models[0]


ColumnFlags = Annotated[Columns, Parameter(name="*", group=COLUMNS)]
ChoiceFlags = Annotated[Choice, Parameter(name="*", group=MODEL)]
ReadingFlags = Annotated[Reading, Parameter(name="*", group=READING)]
# The same flags for one of several tables, as in --due.sheet.
PlanFlags = Annotated[Reading, Parameter(name="plan", show=False)]
DataFlags = Annotated[Reading, Parameter(name="data", show=False)]
ItemsFlags = Annotated[Reading, Parameter(name="items", show=False)]
DueFlags = Annotated[Reading, Parameter(name="due", show=False)]
SuppliersFlags = Annotated[Reading, Parameter(name="suppliers", show=False)]
OverridesFlags = Annotated[Reading, Parameter(name="overrides", show=False)]
PricesFlags = Annotated[Reading, Parameter(name="prices", show=False)]
LikeFlags = Annotated[Reading, Parameter(name="like", show=False)]
TrainingFlags = Annotated[Training, Parameter(name="*", group=TRAINING)]
Output = Annotated[
    Path | None,
    Parameter(
        alias="-o", help="A .csv, .tsv, .parquet or .xlsx file; by default, standard output."
    ),
]
Folder = Annotated[Path, Parameter(alias="-o", help="The folder to write.")]
Plan = Annotated[
    Path | None,
    Parameter(
        help="A table of the future covariates; Python's predict(future=...). "
        "A reading flag for it alone is written as "
        "--plan.sheet."
    ),
]
Sheet = Annotated[
    Path | None,
    Parameter(
        help="A table of overrides: unique_id or static columns; start and end; factor, add or "
        "value; and reason. A reading flag for it is written as --overrides.sheet."
    ),
]
Prices = Annotated[
    str | None,
    Parameter(
        help="Work in money: a table of unique_id, price and perhaps ds, or the name of a "
        "covariate. Python's times. A reading flag for it is written as --prices.sheet."
    ),
]
Data = Annotated[
    Path | None, Parameter(help="The history to forecast from; by default, the stored one.")
]
Chart = Annotated[Path | None, Parameter(help="Also draw it into this .png, .svg or .pdf file.")]
Start = Annotated[
    str | None,
    Parameter(help="The first time to forecast; by default, the plan's or each series' next."),
]
By = Annotated[
    Sequence[str],
    Parameter(help="Give the sums of this level of the hierarchy: its columns, or total."),
]
Plot = Annotated[
    Path | None, Parameter(help="Also draw fan charts into this .png, .svg or .pdf file.")
]
Quantiles = Annotated[
    Sequence[str],
    Parameter(help="Levels between 0 and 1, such as 0.1,0.5,0.9.", consume_multiple=True),
]
Refit = Annotated[
    int | None, Parameter(help="Fit anew at every so many forecasts; by default, never.")
]
Report = Annotated[Path | None, Parameter(help="Also write this HTML page.")]
ValidationData = Annotated[
    Path | None, Parameter(help="Later rows to validate on; Python's fit(validation=...).")
]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Setup:
    """The arguments of a Forecaster.

    Parameters
    ----------
    horizon
        Steps to forecast.
    season
        Steps in a season, if not the calendar's; 1 for none.
    calibrate
        Correct the quantiles by their coverage on the validation span.
    hierarchy
        A level to sum the series by, as columns between commas. Repeat the flag for each level;
        total gives the total alone.
    allow_negative
        Let a series that was never negative be forecast below zero, and keep returns as they are.
    """

    horizon: int
    season: Annotated[int | None, Parameter(group=MODEL)] = None
    calibrate: Annotated[bool, Parameter(group=MODEL)] = False
    allow_negative: Annotated[bool, Parameter(group=MODEL)] = False
    hierarchy: Annotated[Sequence[str], Parameter(group=COLUMNS)] = ()
    columns: ColumnFlags = Columns()
    choice: ChoiceFlags = Choice()
    reading: ReadingFlags = Reading()
    preparation: Annotated[Preparation, Parameter(name="*", group=PREPARATION)] = Preparation()
    training: TrainingFlags = Training()

    def arguments(self) -> dict[str, Any]:
        """All but the model, as keyword arguments."""
        names = ("horizon", "season", "calibrate", "allow_negative", "preparation")
        own = {name: getattr(self, name) for name in names}
        own["training"] = filled(self.training, Training(progress=True))
        own["hierarchy"] = [level_of(text) for text in self.hierarchy] or None
        return own | self.columns.roles() | vars(reading_of(self.reading))


def reading_of(reading: Reading) -> Reading:
    """With the id columns split at commas."""
    return replace(reading, id_col=reading.id_col and split(reading.id_col))


def changes_of(reading: Reading) -> dict[str, Any]:
    """The reading flags that were given, for a table that is otherwise read as an earlier one."""
    return {k: v for k, v in vars(reading_of(reading)).items() if v != getattr(Reading(), k)}


def with_flags(table: Path | None, *readings: Reading) -> tuple[Path, dict[str, Any]] | None:
    """A table with its reading flags, of which the later ones go first."""
    options = {name: x for each in readings for name, x in changes_of(each).items()}
    return (table, options) if table else None


def quantile_levels(quantiles: Sequence[str]) -> list[float]:
    """Those of ``--quantiles``."""
    return check_levels([parse_value("0" * x.startswith(".") + x) for x in split(quantiles)])


def prices_with_flags(prices: str | None, reading: Reading) -> Any:
    """``--prices`` as Python takes it. A covariate has no flags."""
    return (prices, changes_of(reading)) if changes_of(reading) and prices else prices


def level_of(text: str) -> list[str]:
    """The columns of a level. The total has none."""
    return [] if text.strip() == "total" else split([text])


def split(values: Sequence[str]) -> list[str]:
    """The items of a flag that may be repeated, or hold several between commas."""
    return [item.strip() for value in values for item in value.split(",") if item.strip()]


def pairs(values: Sequence[str], flag: str) -> dict[str, str]:
    """NAME=VALUE items as a dictionary."""
    if wrong := [value for value in values if "=" not in value]:
        raise InputError(f"{flag} takes NAME=VALUE, not {wrong[0]!r}.")
    parts = (value.partition("=") for value in values)
    return {name.strip().replace("-", "_"): text for name, _, text in parts}


def parse_value(text: str) -> Any:
    """JSON if it is that, and otherwise the text."""
    try:
        return json.loads(text.lower() if text in ("True", "False") else text)
    except ValueError:
        return text
