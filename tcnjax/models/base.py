"""The model contract. Nothing outside this package asks which model it has."""

import dataclasses
import functools
import typing
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Bool, Float

from tcnjax import limits
from tcnjax.batch import Batch
from tcnjax.errors import InputError, check_choice, check_share, check_whole, listing
from tcnjax.heads import Head, NegativeBinomial, StudentT
from tcnjax.layers.inputs import Features
from tcnjax.layers.scaling import SCALINGS, Scale, Scaling, fit_scale, scale_hints
from tcnjax.options import Preparation, Training
from tcnjax.registry import Registry

# Fields with these annotations are checked when a model is made.
Size = Annotated[int, check_whole]
OpenSize = Annotated[int | None, check_whole]
Sizes = Annotated[tuple[int, ...], check_whole]
Width = Annotated[int | None, functools.partial(check_whole, low=0)]
Rate = Annotated[float, check_share]

Variables = dict[str, Any]
MODELS = Registry("model")
MEMBERS = "members"  # arrays below this name have a leading axis that the mesh splits
_TRACED_RATE = 0.5


@dataclass(frozen=True)
class Summary:
    """All that a model's defaults may depend on."""

    horizon: int
    series: int
    steps: int  # over all series
    length: int  # of the median series
    seasons: tuple[int, ...]
    counts: bool

    @property
    def season(self) -> int:
        """The shortest season, or 1."""
        return (*self.seasons, 1)[0]


class Stage(NamedTuple):
    """One run of the training loop: ``share`` of the steps, with some settings changed."""

    name: str
    model: "Model"
    share: float = 1.0
    changes: Mapping[str, Any] = {}
    cost: float = 1.0  # of a step, beside the other stages'; it divides a time limit
    forecasts: bool = True  # if not, the stage is not validated


class Model(nn.Module, kw_only=True):  # type: ignore[call-arg]
    """A Flax module with a ``loss`` and a ``forecast``. Subclass ``Direct`` or ``Autoregressive``.

    Attributes:
        head: The output distribution; by default one that suits the data.
        scaling: How each window is scaled; see docs/models.md.
        context: Steps of history that the network sees.
        hints: Also give the network a flag for missing values and the size that scaling hides.
    """

    head: Head | None = None
    scaling: Scaling | None = None
    context: OpenSize = None
    hints: bool = True

    describes: ClassVar[tuple[str, ...]] = ()  # further methods that give a vector for a window
    uses: ClassVar[tuple[str, ...]] = ("static", "past", "future")
    traced_dropout: ClassVar[bool] = False  # whether `dropout` reaches only tcnjax's Dropout

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        settings = {item.name for item in dataclasses.fields(cls)}
        taken = vars(Model).keys() - {item.name for item in dataclasses.fields(Model)}
        if hiding := settings & taken:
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
        if self.context is not None:
            check_whole("context", self.context, 1, limits.CONTEXT)
        super().__post_init__()

    # What the core calls, through ``apply``.

    def loss(self, batch: Batch) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The summed loss, and the number of values that it is summed over."""
        raise NotImplementedError

    def forecast(self, batch: Batch) -> Float[Array, "batch horizon knots"]:
        """The quantiles at ``tcnjax.levels.LEVELS``, from the last origin."""
        raise NotImplementedError

    # Defaults, chosen from the data before anything is traced.

    @nn.nowrap
    def defaults(self, data: Summary) -> dict[str, Any]:
        """Values for the fields that are None."""
        context = min(max(2 * data.horizon, 4 * data.season, 24), max(data.length // 2, 8))
        head = NegativeBinomial() if data.counts else StudentT()
        return {"head": head, "context": context}

    @nn.nowrap
    def configure(self, data: Summary) -> Self:
        """The model with every open field settled."""
        chosen = {name: v for name, v in self.defaults(data).items() if getattr(self, name) is None}
        model = self.clone(**chosen)
        head = model.output.configure(data.counts)
        scaling = "mean" if head.domain and head.whole else "standard"
        return model.clone(head=head, scaling=model.scaling or scaling)

    @nn.nowrap
    def spec_fields(self, data: Summary) -> dict[str, int]:
        """Any of ``origins``, ``stride`` and ``lookahead`` for the ``Spec``."""
        return {}

    @nn.nowrap
    def training(self, data: Summary) -> Training:
        """The training settings that suit this model."""
        return Training()

    @nn.nowrap
    def preparation(self) -> Preparation:
        """The preparation that suits this model."""
        return Preparation()

    @nn.nowrap
    def search_space(self, data: Summary) -> tuple[dict[str, Any], tuple[dict[str, Any], ...]]:
        """What ``tcnjax.search`` tries if given no space, and the landmarks to try first."""
        rate = self.configure(data).training(data).learning_rate or 3e-3
        return {"learning_rate": (rate / 5, rate * 3)}, ({"learning_rate": rate},)

    # How it is trained and run. Only composite models change these.

    @nn.nowrap
    def stages(self) -> tuple[Stage, ...]:
        """The runs of the training loop; the last gives the model's weights."""
        return (Stage("model", self),)

    @nn.nowrap
    def adopt(self, variables: Variables, finished: Mapping[str, Variables]) -> Variables:
        """Fresh ``variables`` with what the ``finished`` stages learned put in."""
        return variables

    @nn.nowrap
    def assemble(self, trained: Variables, errors: Float[Any, "ids copies"] | None) -> Variables:
        """The model's variables from the last stage's, and each copy's validation errors."""
        return trained

    @nn.nowrap
    def disassemble(self, variables: Variables) -> Variables:
        """The inverse of ``assemble``, to train on from."""
        return variables

    @nn.nowrap
    def split(self, variables: Variables) -> list[tuple["Model", Variables]]:
        """Each member, with its variables."""
        raise InputError(f"{type(self).__name__} has no members; an Ensemble or a Forchestra has.")

    @nn.nowrap
    def program(self) -> tuple[Self, float]:
        """The model to compile and its ``Batch.dropout``, so that all rates share one program."""
        if self.traced_dropout and self.dropout > 0:
            return self.clone(dropout=_TRACED_RATE), self.dropout / _TRACED_RATE
        return self, 1.0

    @property
    def copies(self) -> tuple[float | None, ...]:
        """The learning rate, if its own, of each copy that is trained apart; empty for none."""
        return ()

    @property
    def weighs_copies(self) -> bool:
        """Whether ``assemble`` needs the validation errors."""
        return False

    @property
    def member_count(self) -> int:
        """How many members the mesh may spread over devices."""
        return 1

    @property
    def frozen(self) -> tuple[str, ...]:
        """The top-level parameters that training leaves alone."""
        return ()

    @property
    def draws(self) -> int:
        """The number of sample paths behind a forecast; 0 if the model has none of its own."""
        return 0

    @property
    def rows(self) -> int:
        """Series forecast at once on a device."""
        return 128

    @property
    def plain_loops(self) -> bool:
        """The argument of ``core.jit`` under which this network runs faster."""
        return False

    @property
    def accepts(self) -> tuple[str, ...]:
        """The kinds of covariate that this instance can use."""
        return self.uses

    @property
    def output(self) -> Head:
        """The head, which must be settled by now."""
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
        """The static features and, with ``hints``, what scaling hides."""
        hints = [batch.cast(scale_hints(scale, batch.level[:, -1]))] * self.hints
        return jnp.concatenate([features.static, *hints], -1)


def masked_total(
    losses: Float[Array, "batch *cells"], scored: Bool[Array, "batch *cells"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The sum of the scored losses, and their number."""
    return jnp.where(scored, losses, 0).sum(), scored.sum().astype(jnp.float32)


def units(batch: Batch, ndim: int) -> Array:
    """``batch.unit`` with ``ndim`` axes, and 1 in padding rows."""
    return jnp.where(batch.unit > 0, batch.unit, 1).reshape(-1, *(1,) * (ndim - 1))


def steps_for(data: Summary, batch_size: int, most: int, passes: float) -> int:
    """Enough steps to forecast each value ``passes`` times, from 200 to ``most``."""
    return int(min(max(passes * data.steps / (batch_size * data.horizon), 200), most))
