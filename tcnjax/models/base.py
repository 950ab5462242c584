"""The contract of a model. Nothing outside ``models`` asks which model it has."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Bool, Float

from tcnjax.config import Preparation, Training
from tcnjax.heads import NegativeBinomial, StudentT
from tcnjax.layers import batch
from tcnjax.layers.batch import Batch
from tcnjax.models.settings import ModelSettings, Summary

Variables = dict[str, Any]
SearchSpace = tuple[dict[str, Any], tuple[dict[str, Any], ...]]  # and the points to try first
# Arrays below this name, or below "members:1" and so on, have a leading axis that the mesh splits.
MEMBERS = "members"
VARIANT = "variant"  # the collection whose "index" is a member's `Copy.variant`


class Stage(NamedTuple):
    """One run of the training loop, on ``share`` of the steps and with some settings changed."""

    name: str
    model: "Model"
    share: float = 1.0
    changes: Mapping[str, Any] = {}
    cost: float = 1.0  # of a step, beside the other stages'; it divides a time limit
    forecasts: bool = True  # if not, the stage is not validated


class Copy(NamedTuple):
    """A member that trains apart."""

    seed: int  # added to the training's
    rate: float | None  # None for the training's own
    decay: float | None = None  # of the weights, likewise
    variant: int = 0  # its place among the models of an Ensemble's list


class Model(ModelSettings):
    """The contract of a model: a Flax module with a ``loss`` and a ``forecast``.

    ``Direct`` and ``Autoregressive`` define those two, so subclass one of them. The other
    methods are optional. Every model takes the five settings below, as keywords.

    Args:
        head: The output distribution. Default: one that suits the model and the data.
        scaling: How each window is scaled; see docs/models.md. Default: ``"standard"``, or
            ``"mean"`` with a count head.
        context: Steps of history that the network sees. Default: chosen from the data.
        hints: Also give the network a flag for missing values, and the size that scaling hides.
            Default: yes.
        faithful: Turn off what tcnjax adds to the model's paper, in its inputs, its loss and its
            training, ``hints`` included. docs/models.md lists all of it. Default: no.

    Attributes:
        uses: The kinds of covariate that the model reads. A Forecaster refuses the others.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.DeepAR(head=tj.Gaussian(), context=28).uses
        ('static', 'future')
    """

    uses: ClassVar[tuple[str, ...]] = ("static", "past", "future")  # the covariates that it reads
    draws: ClassVar[int] = 0  # sample paths behind a forecast, if it has a method `sample`
    is_network: ClassVar[bool] = True
    further_inputs: ClassVar[tuple[str, ...]] = ()  # of a Batch, that it reads: hours, scored
    describes: ClassVar[tuple[str, ...]] = ()  # further methods that give a vector for each window
    frozen_parameters: ClassVar[tuple[str, ...]] = ()  # top-level ones that training leaves alone
    # Large pretrained weights, which ``borrowed(dtype)`` gives. They are no part of the variables,
    # so they are never trained or saved. The programs hand them over in ``Batch.precomputed``.
    borrows_weights: ClassVar[bool] = False

    # For a model that has members.
    combined_models: ClassVar[tuple["Model", ...]] = ()  # each with its own context and encoding
    member_count: ClassVar[int] = 1  # within one network, which the mesh may spread over devices
    member_copies: ClassVar[tuple[Copy, ...]] = ()  # that train apart, under vmap
    shares_batches: ClassVar[bool] = False  # whether the copies train on the same windows
    weighs_members: ClassVar[bool] = False  # whether their validation errors are needed

    def loss(self, batch: Batch) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The summed loss, and the number of values that it is summed over."""
        raise NotImplementedError

    def forecast(self, batch: Batch) -> Float[Array, "batch horizon knots"]:
        """The quantiles at ``core.LEVELS``, from each window's last origin."""
        raise NotImplementedError

    def defaults(self, data: Summary) -> dict[str, Any]:
        """Choose the settings that were left at None, by name, from a ``Summary`` of the data."""
        context = min(max(2 * data.horizon, 4 * data.season, 24), max(data.length // 2, 8))
        head = NegativeBinomial() if data.counts else StudentT()
        return {"head": head, "context": context}

    def training(self, data: Summary) -> Training:
        """Choose the training settings that the user left open, from a ``Summary`` of the data."""
        return Training()

    def preparation(self) -> Preparation:
        """Choose the preparation settings that the user left open."""
        return Preparation()

    def search_space(self, data: Summary) -> SearchSpace:
        """Give the space that ``search`` tries by default, and the points in it to try first."""
        rate = self.configure(data).training(data).learning_rate or 3e-3
        return {"learning_rate": (rate / 5, rate * 3)}, ({"learning_rate": rate},)

    def spec_fields(self, data: Summary) -> dict[str, int]:
        """Give any of ``origins``, ``stride`` and ``lookahead``, for windows of another shape."""
        return {}

    def starting_weights(self) -> Variables | None:
        """The Flax variables that the model brings, or ``{}`` if it has nothing to learn.

        They replace the random ones of the same names, and allow ``Training(steps=0)``.
        """
        return None

    @nn.nowrap
    def training_stages(self) -> tuple[Stage, ...]:
        """The runs of the training loop. The last gives the model's weights."""
        return (Stage("model", self),)

    @nn.nowrap
    def last_stage(self) -> "Model":
        """The network that the last run trains."""
        return self.training_stages()[-1].model

    @nn.nowrap
    def adopt_stages(self, variables: Variables, finished: Mapping[str, Variables]) -> Variables:
        """A stage's fresh ``variables``, on one device, with what ``finished`` stages learned."""
        return variables

    @nn.nowrap
    def from_last_stage(
        self, trained: Variables, errors: Float[Any, "ids members"] | None
    ) -> Variables:
        """The model's variables, from the last stage's and each member's validation errors.

        A member that is dropped has infinite ones.
        """
        return trained

    @nn.nowrap
    def of_last_stage(self, variables: Variables) -> Variables:
        """The last stage's variables, from the model's. Fine-tuning starts from these."""
        return variables

    @nn.nowrap
    def split_members(self, variables: Variables) -> list[tuple["Model", Variables]]:
        """Each member within the network, with its variables."""
        return []


class WithoutNetwork(Model):
    """A model such as ETS, whose method does all the work. Of a network's settings, it has only
    ``context``."""

    head: ClassVar[None] = None  # type: ignore[misc]
    scaling: ClassVar[None] = None  # type: ignore[misc]
    hints: ClassVar[bool] = False  # type: ignore[misc]
    faithful: ClassVar[bool] = False  # type: ignore[misc]

    uses = ()
    is_network = False

    def configure(self, data: Summary) -> Self:
        return self

    def search_space(self, data: Summary) -> SearchSpace:
        return {}, ()

    def starting_weights(self) -> Variables | None:
        return {}


def masked_total(
    losses: Float[Array, "batch *cells"], scored: Bool[Array, "batch *cells"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The sum of the scored losses, and their number."""
    return jnp.where(scored, losses, 0).sum(), scored.sum().astype(jnp.float32)


def units(batch: Batch, ndim: int) -> Array:
    """``batch.unit`` with ``ndim`` axes, and 1 in padding rows."""
    return jnp.where(batch.unit > 0, batch.unit, 1).reshape(-1, *(1,) * (ndim - 1))


def overlaid(fresh: Variables, given: Variables) -> Variables:
    """The nested dictionaries ``fresh``, with the arrays of ``given`` in place of their own."""
    both = {
        name: overlaid(fresh.get(name, {}), part) if isinstance(part, dict) else part
        for name, part in given.items()
    }
    return {**fresh, **both}
