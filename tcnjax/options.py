"""Settings that Python and the commands share. Nothing heavy is imported here."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

from tcnjax import limits
from tcnjax.errors import InputError, check_choice, check_positive, check_share, check_whole

Names = Sequence[str] | str | None


def names(value: Names) -> tuple[str, ...]:
    """One name, several or none, as a tuple."""
    if value is None:
        return ()
    return (str(value),) if isinstance(value, str | int) else tuple(map(str, value))


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read a table. What is left out is inferred.

    Parameters
    ----------
    id_col
        The column, or columns, that name a series.
    time_col
        The column of dates or step numbers.
    target_col
        The column to forecast.
    freq
        The time step, as a pandas alias (D, B, W, MS, h, 15min).
    layout
        long, or wide with a column for each series, or for each period.
    absent
        What a time with no row means.
    duplicates
        What to do with rows that share an id and a time.
    dayfirst
        Whether 01/02/2024 is 1 February, where both readings fit.
    time_format
        A strftime format, or step to take numbers as they are.
    timezone
        The zone that the times are in, such as Europe/Rome.
    decimal
        The decimal mark.
    encoding
        The text encoding, such as cp1250.
    delimiter
        The character between fields.
    header_row
        The line or row of the column names, counted from 1.
    sheet
        The name of the worksheet.
    calendar
        A table that gives the date of each period column, as M5's does.
    """

    id_col: Sequence[str] | None = None
    time_col: str | None = None
    target_col: str | None = None
    freq: str | None = None
    layout: Literal["long", "series", "periods"] | None = None
    absent: Literal["missing", "zero"] = "missing"
    duplicates: Literal["refuse", "sum"] = "refuse"
    dayfirst: bool | None = None
    time_format: str | None = None
    timezone: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    calendar: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "id_col", names(self.id_col) or None)
        check_choice("layout", self.layout, (None, "long", "series", "periods"))
        check_choice("absent", self.absent, ("missing", "zero"))
        check_choice("duplicates", self.duplicates, ("refuse", "sum"))
        check_choice("decimal", self.decimal, (None, ".", ","))
        if self.header_row is not None:
            check_whole("header_row", self.header_row)

    @classmethod
    def of(cls, options: dict[str, Any]) -> Self:
        """Build from keyword arguments, naming any that is not an option."""
        for name in options:
            check_choice("An option", name, [field.name for field in fields(cls)])
        return cls(**options)


@dataclass(frozen=True, kw_only=True)
class Training:
    """How to train. What is left out is chosen by the model, from the data.

    Parameters
    ----------
    steps
        The most gradient steps to take.
    epochs
        The same, counted in passes over the training windows.
    batch_size
        Windows in a step, over all devices.
    learning_rate
        The peak rate.
    schedule
        How the rate changes after its warm-up.
    warmup
        The share of the steps over which the rate rises.
    optimizer
        adamw, or muon for the weight matrices.
    weight_decay
        Decoupled weight decay.
    clip_norm
        The largest gradient norm.
    average
        Keep a moving average of the weights over about this share of the steps; 0 for none.
    sampling
        Draw series in proportion to their scale or to its square root, or all windows alike.
    recency
        How much to favour recent windows; 0 for not at all.
    id_dropout
        How often a window's id and static categories are hidden, to train the unknown ones.
    validation
        Time steps held out at the end of each series; 0 for none.
    metric
        What is measured on them.
    checks
        How many times to measure it; with epochs, once an epoch.
    patience
        Stop after this many checks without a gain.
    final_pass
        The last share of the steps, which also trains on the validation span.
    time_limit
        Seconds for training. The schedule is compressed to fit.
    seed
        Decides the initial weights, the batches and the sample paths.
    checkpoint_dir
        Save progress here, and continue from it when the same fit is started again.
    checkpoint_every
        Steps between checkpoints.
    devices
        How many of the local devices to use; all by default.
    precision
        The type that the network computes in. Weights and losses stay in float32.
    remat
        Recompute activations in the backward pass, to save memory.
    progress
        Show a progress bar on standard error; by default, in a terminal or a notebook.
    """

    steps: int | None = None
    epochs: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    schedule: Literal["cosine", "constant", "plateau", "restarts"] | None = None
    warmup: float | None = None
    optimizer: Literal["adamw", "muon"] | None = None
    weight_decay: float | None = None
    clip_norm: float | None = None
    average: float | None = None
    sampling: Literal["scale", "sqrt", "uniform"] | None = None
    recency: float | None = None
    id_dropout: float | None = None
    validation: int | None = None
    metric: Literal["wql", "nrmse", "nmae"] | None = None
    checks: int | None = None
    patience: int | None = None
    final_pass: float | None = None
    time_limit: float | None = None
    seed: int = 0
    checkpoint_dir: str | Path | None = None
    checkpoint_every: int | None = None
    devices: int | None = None
    precision: Literal["float32", "bfloat16"] = "float32"
    remat: bool = False
    progress: bool | None = None

    def __post_init__(self) -> None:
        for name, value in given(self).items():
            if name in ("steps", "epochs", "checks", "patience", "checkpoint_every", "devices"):
                check_whole(name, value)
            elif name in ("seed", "validation"):
                check_whole(name, value, 0, 2**31 - 1)
            elif name == "batch_size":
                check_whole(name, value, 1, limits.BATCH_SIZE)
            elif name in ("learning_rate", "clip_norm", "time_limit"):
                check_positive(name, value)
            elif name in ("warmup", "average", "id_dropout", "final_pass"):
                check_share(name, value)
            elif name in ("weight_decay", "recency") and value != 0:
                check_positive(name, value)
        check_choice("schedule", self.schedule, (None, "cosine", "constant", "plateau", "restarts"))
        check_choice("optimizer", self.optimizer, (None, "adamw", "muon"))
        check_choice("sampling", self.sampling, (None, "scale", "sqrt", "uniform"))
        check_choice("metric", self.metric, (None, "wql", "nrmse", "nmae"))
        check_choice("precision", self.precision, ("float32", "bfloat16"))
        if self.checkpoint_every is not None and self.checkpoint_dir is None:
            raise InputError("checkpoint_every needs a checkpoint_dir to write to.")
        if self.steps is not None and self.epochs is not None:
            raise InputError("Give steps or epochs, not both.")


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """Steps between the table and the network. They are fitted on the training data alone.

    Parameters
    ----------
    fill
        Hide missing targets from the network, or show it the last value before them.
    short
        Pad the series shorter than the context, or leave them out of training.
    date_features
        Add the position in the day, week, month and year.
    country
        Add the public holidays of this country (an ISO code).
    region
        The state or province within the country.
    events
        Your own events: a table with a date column and, optionally, a name column.
    log
        Train on log(1 + y): always, never, or where a test finds that the spread follows the level.
    zscore
        Standardise numeric covariates over all series, or within each.
    """

    fill: Literal["mask", "forward"] | None = None
    short: Literal["pad", "drop"] | None = None
    date_features: bool | None = None
    country: str | None = None
    region: str | None = None
    events: Any = None
    log: Literal["always", "never", "auto"] | None = None
    zscore: Literal["global", "series"] | None = None

    def __post_init__(self) -> None:
        check_choice("fill", self.fill, (None, "mask", "forward"))
        check_choice("short", self.short, (None, "pad", "drop"))
        check_choice("log", self.log, (None, "always", "never", "auto"))
        check_choice("zscore", self.zscore, (None, "global", "series"))
        if self.region and not self.country:
            raise InputError(f"The region {self.region!r} needs a country.")


Settings = TypeVar("Settings", Training, Preparation)


def given(settings: Training | Preparation) -> dict[str, Any]:
    """The settings that are not left open."""
    return {name: value for name, value in vars(settings).items() if value is not None}


def filled(settings: Settings, defaults: Settings) -> Settings:
    """``settings``, with the open ones taken from ``defaults``."""
    chosen = given(settings)
    length: dict[str, Any] = {"steps": None, "epochs": None}  # two ways to say one thing
    return replace(defaults, **(length | chosen if length.keys() & chosen else chosen))
