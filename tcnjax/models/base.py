"""The contract of a model. Nothing outside ``models`` asks which model it has."""

from typing import Any, ClassVar

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Bool, Float

from tcnjax.config import Preparation, Training
from tcnjax.models.settings import ModelSettings, Summary
from tcnjax.nn.batch import Batch
from tcnjax.nn.heads import NegativeBinomial, StudentT

Variables = dict[str, Any]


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

    def loss(self, batch: Batch) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The summed loss, and the number of values that it is summed over."""
        raise NotImplementedError

    def forecast(self, batch: Batch) -> Float[Array, "batch horizon knots"]:
        """The quantiles at ``core.LEVELS``, from each window's last origin."""
        raise NotImplementedError

    @nn.nowrap
    def defaults(self, data: Summary) -> dict[str, Any]:
        """Choose the settings that were left at None, by name, from a ``Summary`` of the data."""
        context = min(max(2 * data.horizon, 4 * data.season, 24), max(data.length // 2, 8))
        head = NegativeBinomial() if data.counts else StudentT()
        return {"head": head, "context": context}

    @nn.nowrap
    def training(self, data: Summary) -> Training:
        """Choose the training settings that the user left open, from a ``Summary`` of the data."""
        return Training()

    @nn.nowrap
    def preparation(self) -> Preparation:
        """Choose the preparation settings that the user left open."""
        return Preparation()

    @nn.nowrap
    def search_space(self, data: Summary) -> tuple[dict[str, Any], tuple[dict[str, Any], ...]]:
        """Give the space that ``search`` tries by default, and the points in it to try first."""
        rate = self.configure(data).training(data).learning_rate or 3e-3
        return {"learning_rate": (rate / 5, rate * 3)}, ({"learning_rate": rate},)

    @nn.nowrap
    def spec_fields(self, data: Summary) -> dict[str, int]:
        """Give any of ``origins``, ``stride`` and ``lookahead``, for windows of another shape."""
        return {}

    @nn.nowrap
    def starting_weights(self) -> Variables | None:
        """The Flax variables that the model brings, or ``{}`` if it has nothing to learn.

        They replace the random ones of the same names, and allow ``Training(steps=0)``.
        """
        return None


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
