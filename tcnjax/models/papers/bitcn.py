"""BiTCN (Sprangers, Schelter and de Rijke, 2023)."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.config import Training
from tcnjax.heads import NegativeBinomial, StudentT
from tcnjax.layers.batch import Batch
from tcnjax.layers.blocks import TemporalBlock
from tcnjax.layers.conv import Cache, Sequence
from tcnjax.layers.inputs import Covariates, Project
from tcnjax.layers.noise import Dropout
from tcnjax.layers.scaling import Scale
from tcnjax.layers.stack import Stack, within
from tcnjax.models.autoregressive import Autoregressive, Lagged
from tcnjax.models.base import SearchSpace
from tcnjax.models.settings import OpenSize, Rate, Size, Summary, Width, steps_for

Given = tuple[Sequence, Float[Array, "batch n"], Sequence]  # known, constants, forward output


class BiTCN(Autoregressive):
    """Two TCNs: one looks back over values and covariates, and one ahead over covariates alone.

    From Sprangers, Schelter and de Rijke (2023), https://arxiv.org/abs/2112.02905. It is
    autoregressive (equation 1), with forward convolutions (equation 2), GELU (equation 3) and,
    unless the values are counts, a Student-t(3) loss (equations 4 and 5). It also takes the
    settings of ``core.Autoregressive``.

    Args:
        hidden: The state size d. Default: 12.
        layers: Blocks in the backward branch. Default: enough to cover the context.
        kernel: Taps of each convolution. Default: 9.
        dropout: After the input layers and in each block. Default: 0.1.
        embedding: Width for the id and each static category, or 0 for none. Default: the fourth
            root of their number, and at least 3.
        forward_layers: Blocks in the forward branch, or 0 for none. Default: as ``layers``.
        lookahead: Steps beyond the horizon for which the forward branch sees the calendar.
            Default: a season, and at most a horizon.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.Forecaster(tj.BiTCN(hidden=24), horizon=7)
        Forecaster(BiTCN, horizon=7, not fitted)
    """

    hidden: Size = 12
    layers: OpenSize = None
    kernel: Size = 9
    dropout: Rate = 0.1
    embedding: Width = None
    forward_layers: Width = None
    lookahead: Width = None

    traced_dropout = True
    steps_at_once = 3200

    def __post_init__(self) -> None:
        if self.faithful and self.feedback is None:
            object.__setattr__(self, "feedback", "mean")
        super().__post_init__()

    def defaults(self, data: Summary) -> dict[str, Any]:
        context = self.context or super().defaults(data)["context"]
        reach = context / max(self.kernel - 1, 1)
        published = {"head": StudentT(df=3, softplus=True), "scaling": "mean+1"}
        return {
            "head": NegativeBinomial() if data.counts else StudentT(df=3),
            "context": context,
            "layers": next((n for n in range(2, 10) if 2**n - 1 >= reach), 10),
            "lookahead": min(data.season, data.horizon),
            **(published if self.faithful else {}),
        }

    def spec_fields(self, data: Summary) -> dict[str, int]:
        return {"lookahead": self.lookahead or 0}

    def training(self, data: Summary) -> Training:
        return Training(steps=steps_for(data, 128, 1200, 40), batch_size=128, learning_rate=1e-2)

    def search_space(self, data: Summary) -> SearchSpace:
        """The paper's grid, with two higher rates for runs that are shorter than its own."""
        space = {"learning_rate": [1e-2, 3e-3, 1e-3, 5e-4, 1e-4], "batch_size": [128, 256, 512]}
        return space, ({"learning_rate": 1e-2, "batch_size": 128},)

    def setup(self) -> None:
        def branch(name: str, layers: int) -> Stack:
            forward = name == "forward"
            block = partial(
                TemporalBlock, kernel=self.kernel, dropout=self.dropout, forward=forward
            )
            return Stack(block, [2**n for n in range(layers)], prefix=name)

        layers = self.layers or 5
        self.covariates = Covariates(self.embedding)
        self.lag_in, self.known_in = Project(self.hidden), Project(self.hidden)
        self.lag_drop, self.known_drop = Dropout(self.dropout), Dropout(self.dropout)
        self.backward = branch("backward", layers)
        self.forward = branch(
            "forward", layers if self.forward_layers is None else self.forward_layers
        )
        within(self, self.backward), within(self, self.forward)
        self.out = nn.Dense(self.output.size, kernel_init=nn.initializers.normal(0.05))

    def __call__(
        self, lagged: Lagged, batch: Batch, scale: Scale
    ) -> Float[Array, "batch horizon size"]:
        known, constants, ahead = self._given(batch, scale)
        x = self.lag_drop(self.lag_in(jnp.concatenate([lagged, known], -1), constants), batch)
        behind = self.backward(x, batch, batch.spec.horizon)
        return self.out(jnp.concatenate([ahead, behind], -1))

    def encode(self, lagged: Lagged, batch: Batch, scale: Scale, paths: int) -> tuple[Any, Any]:
        known, constants, ahead = self._given(batch, scale)
        context = batch.spec.context
        x = self.lag_in(jnp.concatenate([lagged, known[:, :context]], -1), constants)
        caches = self.backward.prime(x, batch.spec.horizon, paths)
        return (caches, constants), (known[:, context:].swapaxes(0, 1), ahead.swapaxes(0, 1))

    def step(
        self, state: tuple[list[Cache], Array], lagged: Array, given: Any, t: Array
    ) -> tuple[Any, Array]:
        (caches, constants), (known, ahead) = state, given
        x = self.lag_in(lagged, jnp.concatenate([known, constants], -1))
        caches, behind = self.backward.step(caches, x, t)
        ahead = jnp.broadcast_to(ahead[:, None], (*behind.shape[:2], ahead.shape[-1]))
        return (caches, constants), self.out(jnp.concatenate([ahead, behind], -1))

    def _given(self, batch: Batch, scale: Scale) -> Given:
        """The forward branch looks only ahead, so it skips the context."""
        context, horizon = batch.spec.context, batch.spec.horizon
        features = self.covariates(batch)
        constants = self.constants(batch, scale, features)
        ahead = features.known[:, context : context + horizon, :0]
        if self.forward.dilations:
            reach = horizon + (self.kernel - 1) * sum(self.forward.dilations)
            x = self.known_in(features.known[:, context : context + reach], constants)
            ahead = self.forward(self.known_drop(x, batch), batch, horizon)
        return features.known[:, : context + horizon], constants, ahead
