"""A distribution whose quantile function is made of straight pieces."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tcnjax.heads.distributions.scalar import ByQuantiles

Cells = Float[Array, "*#cells"]
Pieces = Float[Array, "*#cells pieces"]


class Spline(ByQuantiles):
    """It rises from ``lowest``, by each of the ``slopes`` over ``widths`` that sum to 1."""

    def __init__(self, lowest: Cells, slopes: Pieces, widths: Pieces, whole: bool = False) -> None:
        self.lowest, self.slopes, self.widths, self.whole = lowest, slopes, widths, whole

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.lowest.shape

    def quantile(self, level: Cells) -> Cells:
        """The value below which ``level`` of the mass lies, before any rounding."""
        covered = jnp.clip(level[..., None] - _before(self.widths), 0, self.widths)
        return self.lowest + (self.slopes * covered).sum(-1)

    def crps(self, value: Cells) -> Cells:
        """Twice the pinball loss, integrated over all levels."""
        level = jax.lax.stop_gradient(self._level(value))  # the integral is stationary in it
        start = _before(self.widths)

        def hinge(at: Pieces) -> Pieces:
            """What a term ``max(level - at, 0)`` of the quantile function adds to the CRPS."""
            later = jnp.maximum(level[..., None], at)
            return (1 - at**3) / 3 - at - later * later + 2 * later * at

        pieces = self.slopes * (hinge(start) - hinge(start + self.widths))
        return (2 * level - 1) * (value - self.lowest) + pieces.sum(-1)

    def cdf(self, value: Array) -> Array:
        return self._level(jnp.floor(value) + 0.5 if self.whole else value)

    def mean(self) -> Array:
        above = 1 - _before(self.widths) - self.widths / 2
        return self.lowest + (self.slopes * self.widths * above).sum(-1)

    def _level(self, value: Cells) -> Cells:
        excess = (value - self.lowest)[..., None] - _before(self.slopes * self.widths)
        return jnp.clip(excess / self.slopes, 0, self.widths).sum(-1)

    def _from_uniform(self, u: Array) -> Array:
        draw = self.quantile(u[0])
        return jnp.maximum(jnp.round(draw), 0) if self.whole else draw


def _before(parts: Pieces) -> Pieces:
    """The sum of the parts before each."""
    return jnp.cumsum(parts, -1) - parts
