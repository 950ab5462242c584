"""A direct LSTM: Forchestra's base predictor."""

from typing import ClassVar

from flax import linen as nn

from tcnjax.batch import Batch
from tcnjax.layers.conv import Sequence
from tcnjax.layers.inputs import Project
from tcnjax.layers.lstm import LSTMLayer
from tcnjax.layers.noise import Dropout
from tcnjax.models.base import Rate, Size
from tcnjax.models.plain import Plain, Vector


class LSTM(Plain):
    """A dense layer, LSTM layers with dropout between them, and a ReLU on the last output."""

    hidden: Size = 32
    layers: Size = 1
    dropout: Rate = 0.1

    traced_dropout: ClassVar[bool] = True

    @nn.nowrap
    def summarise(self, x: Sequence, constants: Vector, batch: Batch) -> Vector:
        x = Project(self.hidden)(x, constants).swapaxes(0, 1)
        for depth in range(self.layers):
            x = LSTMLayer(self.hidden)(
                Dropout(self.dropout, batch_axis=1)(x, batch) if depth else x
            )[0]
        return nn.relu(x[-1])
