"""MQ-CNN (Wen, Torkkola, Narayanaswamy and Madeka, 2017)."""

import jax.numpy as jnp
from flax import linen as nn

from tcnjax.batch import Batch
from tcnjax.layers.conv import Conv, Sequence
from tcnjax.layers.inputs import Project
from tcnjax.models.multihorizon import MultiHorizon
from tcnjax.models.plain import Vector


class MQCNN(MultiHorizon):
    """Causal convolutions of kernel 3 and dilations 1, 3, 9, ... until they cover the context."""

    @nn.nowrap
    def summarise(self, x: Sequence, constants: Vector, batch: Batch) -> Vector:
        x = Project(self.hidden)(x, constants)
        while x.shape[1] > 1:  # only the last step is read, so a stride stands for the dilation
            x = jnp.pad(x, ((0, 0), (-x.shape[1] % 3, 0), (0, 0)))
            x = nn.relu(Conv(self.hidden, self.hidden, 3)(x, stride=3))
        return x[:, 0]
