"""A Transformer encoder (Vaswani et al., 2017), read at its last step."""

from typing import ClassVar

from flax import linen as nn

from tcnjax.batch import Batch
from tcnjax.errors import InputError
from tcnjax.layers.conv import Sequence
from tcnjax.layers.inputs import Project
from tcnjax.layers.noise import Dropout
from tcnjax.models.base import Rate, Size
from tcnjax.models.plain import Plain, Vector


class Transformer(Plain):
    """Learned positions, then post-norm layers whose feed-forward part is four times as wide."""

    hidden: Size = 32
    layers: Size = 2
    heads: Size = 4
    dropout: Rate = 0.1

    traced_dropout: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hidden % self.heads:
            raise InputError(f"hidden ({self.hidden}) must be a multiple of heads ({self.heads}).")

    @nn.nowrap
    def summarise(self, x: Sequence, constants: Vector, batch: Batch) -> Vector:
        positions = self.param(
            "positions", nn.initializers.normal(0.3), (1, x.shape[1], self.hidden)
        )
        x = Project(self.hidden)(x, constants) + positions
        for depth in range(self.layers):
            asking = x[:, -1:] if depth == self.layers - 1 else x
            x = nn.LayerNorm()(
                asking + Dropout(self.dropout)(nn.MultiHeadAttention(self.heads)(asking, x), batch)
            )
            wide = nn.relu(nn.Dense(4 * self.hidden)(x))
            x = nn.LayerNorm()(x + Dropout(self.dropout)(nn.Dense(self.hidden)(wide), batch))
        return x[:, -1]
