"""DeepTCN (Chen, Kang, Chen and Wang, 2020)."""

from typing import Annotated, Any

import jax.numpy as jnp
from flax import linen as nn
from jax.nn import relu
from jaxtyping import Array, Float

from tcnjax.config import Training
from tcnjax.errors import InputError, check_whole
from tcnjax.heads import Quantiles
from tcnjax.layers.batch import Batch
from tcnjax.layers.blocks import ResidualBlock, ResnetV, fused_training
from tcnjax.layers.conv import Sequence
from tcnjax.layers.forms import backward_by_hand
from tcnjax.layers.inputs import Covariates, over_time
from tcnjax.layers.noise import Dropout
from tcnjax.layers.norm import BatchNorm
from tcnjax.layers.scaling import Scale
from tcnjax.layers.stack import Stack, within
from tcnjax.models.direct import Direct
from tcnjax.models.settings import Rate, Size, Summary, Width, steps_for


class DeepTCN(Direct):
    """Residual dilated convolutions over the context, and a decoder for the future covariates.

    From Chen, Kang, Chen and Wang (2020), https://arxiv.org/abs/1906.04397. It forecasts all steps
    at once (equations 2 and 3) from causal convolutions (equation 4) with as many channels as
    inputs. The head is Gaussian (equation 5) or, by default, quantiles (equation 6). It also takes
    the settings of ``core.Model``.

    Args:
        dilations: One for each block; the receptive field is 1 + 2 * their sum. Default: doubling
            until they cover the context.
        hidden: Width of the decoder's dense layers. Default: 64.
        dropout: Before the output layer. Default: 0.2.
        embedding: Width for the id and each static category, or 0 for none. Default: 8.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.Forecaster(tj.DeepTCN(dilations=(1, 2, 4)), horizon=7)
        Forecaster(DeepTCN, horizon=7, not fitted)
    """

    dilations: Annotated[tuple[int, ...] | None, check_whole] = None
    hidden: Size = 64
    dropout: Rate = 0.2
    embedding: Width = 8

    traced_dropout = True

    def defaults(self, data: Summary) -> dict[str, Any]:
        usual = 2 + 2 * sum(self.dilations) if self.dilations else super().defaults(data)["context"]
        context = self.context or usual
        if context < 1 + 2 * sum(self.dilations or ()):
            raise InputError(f"These dilations need a context of {usual - 1}, not {context}.")
        dilations: list[int] = []
        while (room := (context - 2) // 2 - sum(dilations)) > 0:
            dilations.append(min(2 ** len(dilations), room))
        chosen = {"head": Quantiles(), "context": context, "dilations": tuple(sorted(dilations))}
        return chosen | (
            {"head": Quantiles((0.5, 0.9)), "scaling": "none"} if self.faithful else {}
        )

    def training(self, data: Summary) -> Training:
        return Training(steps=steps_for(data, 128, 1200, 40), batch_size=128, learning_rate=1e-2)

    @nn.compact
    def __call__(self, batch: Batch, scale: Scale) -> Float[Array, "batch horizon size"]:
        context, horizon = batch.spec.context, batch.spec.horizon
        features = Covariates(self.embedding)(batch)
        constants = self.constants(batch, scale, features)
        varying = (self.history(batch, scale), features.past, features.known[:, :context])
        x = self._encode(jnp.concatenate(varying, -1), constants, batch)
        ahead = [features.known[:, context : context + horizon], over_time(constants, horizon)]
        if self.hints:  # the decoder is shared by the steps, and would not know how far ahead it is
            lead = batch.cast(jnp.log1p(jnp.arange(horizon)))[None, :, None]
            ahead.append(jnp.broadcast_to(lead, (len(x), horizon, 1)))
        return self._decode(x.reshape(len(x), -1), jnp.concatenate(ahead, -1), batch)

    @nn.nowrap
    def _decode(self, state: Float[Array, "batch n"], ahead: Sequence, batch: Batch) -> Sequence:
        """The head's inputs, from the encoder's state and the covariates of the horizon."""
        y = ResnetV(self.hidden)(state, ahead, batch)
        y = Dropout(self.dropout)(relu(BatchNorm()(nn.Dense(self.hidden)(y), batch)), batch)
        return nn.Dense(self.output.size, kernel_init=nn.initializers.normal(0.02))(y)

    @nn.nowrap
    def _encode(
        self, varying: Sequence, constants: Float[Array, "batch n"], batch: Batch
    ) -> Sequence:
        """The steps that survive the residual blocks."""
        steps, dilations = varying.shape[1], self.dilations or ()
        stack = within(self, Stack(ResidualBlock, dilations, prefix="ResidualBlock"))
        if dilations and batch.training and backward_by_hand() and varying.dtype == jnp.float32:
            fixed = jnp.broadcast_to(constants.T[None], (steps, *constants.T.shape))
            x = jnp.concatenate([varying.transpose(1, 2, 0), fixed], 1)
            return fused_training(stack.blocks(), x, batch).transpose(2, 0, 1)
        x = jnp.concatenate([varying, over_time(constants, steps)], -1)
        return stack(x, batch, keep=steps - 2 * sum(dilations))
