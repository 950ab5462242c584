"""MQ-RNN (Wen, Torkkola, Narayanaswamy and Madeka, 2017)."""

import jax.numpy as jnp
from flax import linen as nn

from tcnjax.batch import Batch
from tcnjax.layers.conv import Sequence
from tcnjax.layers.inputs import over_time
from tcnjax.layers.lstm import LSTMLayer
from tcnjax.models.multihorizon import MultiHorizon
from tcnjax.models.plain import Vector


class MQRNN(MultiHorizon):
    """One LSTM layer, and the multi-horizon decoder."""

    @nn.nowrap
    def summarise(self, x: Sequence, constants: Vector, batch: Batch) -> Vector:
        x = jnp.concatenate([x, over_time(constants, x.shape[1])], -1)
        return LSTMLayer(self.hidden)(x.swapaxes(0, 1))[0][-1]
