"""A Transformer encoder (Vaswani et al., 2017), read at its last step."""

from flax import linen as nn

from tcnjax.errors import InputError
from tcnjax.layers.batch import Batch
from tcnjax.layers.conv import Sequence
from tcnjax.layers.inputs import Project
from tcnjax.layers.noise import Dropout
from tcnjax.models.baselines.plain import Plain, Vector
from tcnjax.models.settings import Rate, Size


class Transformer(Plain):
    """A Transformer encoder with learned positions, read at its last step.

    From Vaswani et al. (2017), with post-norm layers whose feed-forward part is four times as
    wide. It also takes the settings of ``core.Model``.

    Args:
        hidden: The width, a multiple of ``heads``. Default: 32.
        layers: The number of layers. Default: 2.
        heads: Attention heads. Default: 4.
        dropout: After attention and after the feed-forward part. Default: 0.1.
        covariates: Use the id, the calendar and the covariates; if not, the values alone. Default:
            yes.
        embedding: Width for the id and each static category, or 0 for none. Default: the fourth
            root of their number, and at least 3.
        availability: Also read a flag for the steps that lack a value or were not ``available``.
            Default: no.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.Forecaster(tj.Transformer(layers=3), horizon=7)
        Forecaster(Transformer, horizon=7, not fitted)
    """

    hidden: Size = 32
    layers: Size = 2
    heads: Size = 4
    dropout: Rate = 0.1

    traced_dropout = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hidden % self.heads:
            raise InputError(f"hidden ({self.hidden}) must be a multiple of heads ({self.heads}).")

    @nn.nowrap
    def summarise(self, x: Sequence, constants: Vector, batch: Batch) -> Vector:
        shape = (1, x.shape[1], self.hidden)
        positions = self.param("positions", nn.initializers.normal(0.3), shape)
        x = Project(self.hidden)(x, constants) + positions
        for depth in range(self.layers):
            asking = x[:, -1:] if depth == self.layers - 1 else x
            attended = nn.MultiHeadAttention(self.heads)(asking, x)
            x = nn.LayerNorm()(asking + Dropout(self.dropout)(attended, batch))
            wide = nn.relu(nn.Dense(4 * self.hidden)(x))
            x = nn.LayerNorm()(x + Dropout(self.dropout)(nn.Dense(self.hidden)(wide), batch))
        return x[:, -1]
