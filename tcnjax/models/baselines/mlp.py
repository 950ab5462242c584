"""A multilayer perceptron over the whole context."""

import jax.numpy as jnp
from flax import linen as nn

from tcnjax.layers.batch import Batch
from tcnjax.layers.conv import Sequence
from tcnjax.layers.noise import Dropout
from tcnjax.models.baselines.plain import Plain, Vector
from tcnjax.models.settings import Rate, Size


class MLP(Plain):
    """A multilayer perceptron over the flattened context.

    It is a baseline in Forchestra's paper. It also takes the settings of ``core.Model``.

    Args:
        hidden: Width of each layer. Default: 128.
        layers: Hidden layers after the first. Default: 1.
        dropout: After each layer. Default: 0.1.
        covariates: Use the id, the calendar and the covariates; if not, the values alone. Default:
            yes.
        embedding: Width for the id and each static category, or 0 for none. Default: the fourth
            root of their number, and at least 3.
        availability: Also read a flag for the steps that lack a value or were not ``available``.
            Default: no.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.Forecaster(tj.MLP(hidden=64), horizon=7)
        Forecaster(MLP, horizon=7, not fitted)
    """

    hidden: Size = 128
    layers: Size = 1
    dropout: Rate = 0.1

    traced_dropout = True

    @nn.nowrap
    def summarise(self, x: Sequence, constants: Vector, batch: Batch) -> Vector:
        x = jnp.concatenate([x.reshape(len(x), -1), constants], -1)
        for _ in range(self.layers + 1):
            x = Dropout(self.dropout)(nn.relu(nn.Dense(self.hidden)(x)), batch)
        return x
