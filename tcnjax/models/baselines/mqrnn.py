"""MQ-RNN (Wen, Torkkola, Narayanaswamy and Madeka, 2017)."""

import jax.numpy as jnp
from flax import linen as nn

from tcnjax.layers.batch import Batch
from tcnjax.layers.conv import Sequence
from tcnjax.layers.inputs import over_time
from tcnjax.layers.lstm import LSTM
from tcnjax.models.baselines.multihorizon import MultiHorizon
from tcnjax.models.baselines.plain import Vector


class MQRNN(MultiHorizon):
    """An LSTM encoder, with a global and a local MLP as its decoder.

    From Wen, Torkkola, Narayanaswamy and Madeka (2017), "A Multi-Horizon Quantile Recurrent
    Forecaster". It also takes the settings of ``core.Model``.

    Args:
        hidden: The size of the encoder's state, and of each context vector. Default: 30.
        lookahead: Steps beyond the horizon for which the decoder sees the calendar. Default: 0.
        covariates: Use the id, the calendar and the covariates; if not, the values alone. Default:
            yes.
        embedding: Width for the id and each static category, or 0 for none. Default: the fourth
            root of their number, and at least 3.
        availability: Also read a flag for the steps that lack a value or were not ``available``.
            Default: no.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.Forecaster(tj.MQRNN(hidden=20), horizon=7)
        Forecaster(MQRNN, horizon=7, not fitted)
    """

    @nn.nowrap
    def summarise(self, x: Sequence, constants: Vector, batch: Batch) -> Vector:
        x = jnp.concatenate([x, over_time(constants, x.shape[1])], -1)
        layer = LSTM(self.hidden, name="LSTMLayer_0")
        return layer.time_first(x.swapaxes(0, 1), unroll=batch.spec.unroll)[0][-1]
