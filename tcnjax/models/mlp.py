"""A multilayer perceptron over the whole context."""

from typing import ClassVar

import jax.numpy as jnp
from flax import linen as nn

from tcnjax.batch import Batch
from tcnjax.layers.conv import Sequence
from tcnjax.layers.noise import Dropout
from tcnjax.models.base import Rate, Size
from tcnjax.models.plain import Plain, Vector


class MLP(Plain):
    """A first layer on the flattened context, and ``layers`` more, each with a ReLU."""

    hidden: Size = 128
    layers: Size = 1
    dropout: Rate = 0.1

    traced_dropout: ClassVar[bool] = True

    @nn.nowrap
    def summarise(self, x: Sequence, constants: Vector, batch: Batch) -> Vector:
        x = jnp.concatenate([x.reshape(len(x), -1), constants], -1)
        for _ in range(self.layers + 1):
            x = Dropout(self.dropout)(nn.relu(nn.Dense(self.hidden)(x)), batch)
        return x
