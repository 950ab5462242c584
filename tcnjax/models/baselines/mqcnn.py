"""MQ-CNN (Wen, Torkkola, Narayanaswamy and Madeka, 2017)."""

import jax.numpy as jnp
from flax import linen as nn

from tcnjax.layers.batch import Batch
from tcnjax.layers.conv import Conv, Sequence
from tcnjax.layers.inputs import Project
from tcnjax.models.baselines.multihorizon import MultiHorizon
from tcnjax.models.baselines.plain import Vector


class MQCNN(MultiHorizon):
    """A convolutional encoder, with a global and a local MLP as its decoder.

    From Wen, Torkkola, Narayanaswamy and Madeka (2017), "A Multi-Horizon Quantile Recurrent
    Forecaster". The kernel is 3, with dilations 1, 3, 9, ... until they cover the context. It also
    takes the settings of ``core.Model``.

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
        >>> tj.Forecaster(tj.MQCNN(hidden=20), horizon=7)
        Forecaster(MQCNN, horizon=7, not fitted)
    """

    @nn.nowrap
    def summarise(self, x: Sequence, constants: Vector, batch: Batch) -> Vector:
        x = Project(self.hidden)(x, constants)
        while x.shape[1] > 1:  # only the last step is read, so a stride stands for the dilation
            x = jnp.pad(x, ((0, 0), (-x.shape[1] % 3, 0), (0, 0)))
            x = nn.relu(Conv(self.hidden, 3)(x, stride=3))
        return x[:, 0]
