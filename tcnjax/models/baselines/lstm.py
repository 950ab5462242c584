"""A direct LSTM: Forchestra's base predictor."""

from flax import linen as nn

from tcnjax import layers
from tcnjax.layers.batch import Batch
from tcnjax.layers.conv import Sequence
from tcnjax.layers.inputs import Project
from tcnjax.layers.noise import Dropout
from tcnjax.models.baselines.plain import Plain, Vector
from tcnjax.models.settings import Rate, Size


class LSTM(Plain):
    """A dense layer and LSTM layers, whose last output gives the whole horizon.

    It is the base predictor of Forchestra's paper (equation 1). It also takes the settings of
    ``core.Model``.

    Args:
        hidden: Cells in each layer. Default: 32.
        layers: LSTM layers. Default: 1.
        dropout: Between the layers. Default: 0.1.
        covariates: Use the id, the calendar and the covariates; if not, the values alone. Default:
            yes.
        embedding: Width for the id and each static category, or 0 for none. Default: the fourth
            root of their number, and at least 3.
        availability: Also read a flag for the steps that lack a value or were not ``available``.
            Default: no.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.Forecaster(tj.LSTM(layers=2), horizon=7)
        Forecaster(LSTM, horizon=7, not fitted)
    """

    hidden: Size = 32
    layers: Size = 1
    dropout: Rate = 0.1

    traced_dropout = True

    @nn.nowrap
    def summarise(self, x: Sequence, constants: Vector, batch: Batch) -> Vector:
        x = Project(self.hidden)(x, constants).swapaxes(0, 1)
        for depth in range(self.layers):
            x = Dropout(self.dropout, batch_axis=1)(x, batch) if depth else x
            layer = layers.LSTM(self.hidden, name=f"LSTMLayer_{depth}")
            x = layer.time_first(x, unroll=batch.spec.unroll)[0]
        return nn.relu(x[-1])
