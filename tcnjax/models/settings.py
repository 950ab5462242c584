"""The settings that all models share: how they are checked, and how open ones are filled in."""

import dataclasses
import functools
import typing
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.config import limits
from tcnjax.config.registry import Registry, full_name
from tcnjax.errors import InputError, check_choice, check_share, check_whole, listing
from tcnjax.heads import Head
from tcnjax.layers.batch import Batch
from tcnjax.layers.inputs import Features
from tcnjax.layers.scaling import SCALINGS, Scale, Scaling, fit_scale, scale_hints

# Fields with these annotations are checked when a model is made.
Size = Annotated[int, check_whole]
OpenSize = Annotated[int | None, check_whole]
Width = Annotated[int | None, functools.partial(check_whole, low=0)]
Rate = Annotated[float, check_share]

MODELS = Registry("model")
_TRACED_RATE = 0.5


@dataclass(frozen=True)
class Summary:
    """The facts about a data set that a model's defaults may depend on.

    Args:
        horizon: Steps to forecast.
        series: The number of series.
        steps: The number of steps, over all series.
        length: The length of the median series, rounded down a little.
        seasons: The lengths of the seasons, shortest first.
        counts: Whether the values are small whole numbers of at least 0.
        long: A length that nine series in ten stay within, with room to grow. Default: 0.

    Example:
        >>> tj.MLP().defaults(core.Summary(7, 10, 3000, 300, (7, 364), False))["context"]
        28
    """

    horizon: int
    series: int
    steps: int  # over all series
    length: int  # of the median series
    seasons: tuple[int, ...]
    counts: bool
    long: int = 0

    @property
    def season(self) -> int:
        """The shortest season, or 1."""
        return (*self.seasons, 1)[0]


class ModelSettings(nn.Module, kw_only=True):  # type: ignore[call-arg]
    """The base of ``Model``: its five settings, and the helpers that apply them."""

    head: Head | None = None
    scaling: Scaling | None = None
    context: OpenSize = None
    hints: bool = True
    faithful: bool = False

    # These affect speed alone.
    traced_dropout: ClassVar[bool] = False  # `dropout` reaches only our Dropout, so one program
    plain_loops: ClassVar[bool] = False  # the argument of `core.jit` under which it runs faster
    steps_at_once: ClassVar[int] = 0  # a CPU trains on parts of a batch with so many time steps
    rows: ClassVar[int] = 128  # series forecast at once on a CPU; an accelerator takes more

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not cls.__module__.startswith("tcnjax."):
            # Its loss may compare windows, and its code may read the dropout rate.
            cls.steps_at_once = vars(cls).get("steps_at_once", 0)
            cls.traced_dropout = vars(cls).get("traced_dropout", False)
        settings = {item.name for item in dataclasses.fields(cls)}
        ours = [base for base in cls.__mro__ if full_name(base) in ("Model", "ModelSettings")]
        taken = {name for base in ours for name in vars(base)}
        shared = {item.name for item in dataclasses.fields(ModelSettings)}
        if hiding := settings & taken - shared:
            raise InputError(
                f"{cls.__name__} cannot have a setting named {listing(hiding)}: every model has a "
                "method of that name. Rename it."
            )
        MODELS.add(cls)

    def __post_init__(self) -> None:
        for item in dataclasses.fields(self):
            value = vars(self).get(item.name)
            if isinstance(value, list):
                object.__setattr__(self, item.name, tuple(value))
            if value is not None and typing.get_origin(item.type) is Annotated:
                for each in value if isinstance(value, list | tuple) else [value]:
                    typing.get_args(item.type)[1](item.name, each)
        if self.head is not None and not isinstance(self.head, Head):
            raise InputError(f"head must be a head such as tj.StudentT(), not {self.head!r}.")
        check_choice("scaling", self.scaling, (None, *SCALINGS))
        check_choice("faithful", self.faithful, (True, False))
        if self.faithful:
            object.__setattr__(self, "hints", False)
        if self.context is not None:
            check_whole("context", self.context, 1, limits.CONTEXT)
        super().__post_init__()

    def configure(self, data: Summary) -> Self:
        """Fill in every open setting from the data, and return the new model."""
        chosen = {name: v for name, v in self.defaults(data).items() if getattr(self, name) is None}
        model = self.clone(**chosen)
        head = model.output.as_published() if self.faithful else model.output
        head = head.configure(data.counts)
        scaling = "mean" if head.domain and head.whole else "standard"
        return model.clone(head=head, scaling=model.scaling or scaling)

    @property
    def output(self) -> Head:
        """The model's head. Raises ``InputError`` if the head is still open."""
        if self.head is None:
            raise InputError("The model has no head yet. Give it one, or use core.prepare.")
        return self.head

    @nn.nowrap
    def scale(self, batch: Batch) -> Scale:
        """The scale of each window, from the steps before its origin."""
        end = batch.spec.history
        y, observed = batch.y[:, :end], batch.observed[:, :end]
        return fit_scale(self.scaling, y, observed, batch.level[:, end], batch)

    @nn.nowrap
    def constants(self, batch: Batch, scale: Scale, features: Features) -> Float[Array, "batch n"]:
        """The inputs that are the same at each step: static features and, with hints, the size."""
        hints = [batch.cast(scale_hints(scale, batch.level[:, -1]))] * self.hints
        return jnp.concatenate([features.static, *hints], -1)


def with_traced_dropout(model: Any) -> tuple[Any, float]:
    """The model to compile, and the factor on its dropout rate that goes in ``Batch.dropout``.

    The rate is then a value and not a constant, so a search over it compiles only once.
    """
    if model.traced_dropout and model.dropout > 0:
        return model.clone(dropout=_TRACED_RATE), model.dropout / _TRACED_RATE
    return model, 1.0


def steps_for(data: Summary, batch_size: int, most: int, passes: float) -> int:
    """Enough steps to forecast each value ``passes`` times, from 200 to ``most``."""
    return int(min(max(passes * data.steps / (batch_size * data.horizon), 200), most))


def usual_validation(data: Summary) -> int:
    """The steps to hold out: up to four horizons, for about a thousand windows in all."""
    horizons = min(1000 // data.series, 4, data.length // (10 * data.horizon))
    return min(max(horizons, 1) * data.horizon, max(data.length // 3, 1))


def least(*sizes: int | None) -> int | None:
    """The smallest of the sizes that are set."""
    return min(filter(None, sizes), default=None)
