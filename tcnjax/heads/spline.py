"""A head whose quantile function is a linear spline, trained on the CRPS."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from tcnjax.errors import check_whole
from tcnjax.heads.base import Cells, Distribution, Knots, Raw, positive, row
from tcnjax.heads.quantiles import Pinball
from tcnjax.layers.scaling import Scale
from tcnjax.uncertainty.levels import LEVELS

_JITTER = (np.arange(4) - 1.5) / 4  # the midpoint rule for uniform noise on (-0.5, 0.5)


@dataclass(frozen=True)
class Spline(Pinball):
    """A quantile function of straight pieces, trained on the CRPS in closed form.

    From Gasthaus et al. (2019), https://proceedings.mlr.press/v89/gasthaus19a.html. The network
    gives the mean, then each piece's slope, then each piece's share of the levels.

    Args:
        pieces: How many, from 1 to 100. Default: 10.
        counts: As for ``Quantiles``.
        units: As for ``Quantiles``.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.DeepAR(head=tj.Spline(5)).output.size  # network outputs for a step
        11
    """

    pieces: int = 10
    counts: bool | None = None

    def __post_init__(self) -> None:
        check_whole("pieces", self.pieces, 1, 100)
        super().__post_init__()

    @property
    def size(self) -> int:
        return 1 + 2 * self.pieces

    def parameters(self, raw: Raw, scale: Scale) -> Raw:
        """The lowest value, the slopes and the widths."""
        mean, slopes, widths = jnp.split(raw, [1, 1 + self.pieces], -1)
        slopes, widths = 3 * positive(slopes), jax.nn.softmax(widths)
        above = 1 - jnp.cumsum(widths, -1) + widths / 2
        lowest = mean - (slopes * widths * above).sum(-1, keepdims=True)
        return jnp.concatenate([lowest, slopes, widths], -1)

    def loss(self, theta: Raw, scale: Scale, y: Cells, unit: Cells) -> Cells:
        one = jnp.ones_like(scale.spread)
        spline = self.distribution(theta[..., None, :], Scale(0 * one, one, one).expand())
        noise = row(_JITTER if self.counts else [0], theta)
        crps = spline.crps(scale.expand().apply(y[..., None] + noise)).mean(-1)
        return crps * self.weight(scale, unit)

    def distribution(self, theta: Raw, scale: Scale) -> Distribution:
        from tcnjax.heads import distributions

        lowest, slopes, widths = jnp.split(theta, [1, 1 + self.pieces], -1)
        lowest, slopes = scale.loc + scale.spread * lowest[..., 0], scale.spread[..., None] * slopes
        return distributions.Spline(lowest, slopes, widths, self.whole)

    def knots(self, theta: Raw, scale: Scale) -> Knots:
        return self.distribution(theta[..., None, :], scale.expand()).quantile(row(LEVELS, theta))
