"""A distribution given by some of its quantiles."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array

from tcnjax.heads.distributions.scalar import ByQuantiles
from tcnjax.uncertainty.levels import normal_scores, scores_of, values_at


class Quantiles(ByQuantiles):
    """The distribution through given quantiles, joined as in ``uncertainty/levels.py``."""

    def __init__(self, values: Array, levels: tuple[float, ...], whole: bool = False) -> None:
        self.values, self.levels, self.whole = values, levels, whole

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.values.shape[:-1]

    def cdf(self, value: Array) -> Array:
        value = jnp.broadcast_to(jnp.floor(value) + 0.5 if self.whole else value, self.batch_shape)
        return ndtr(scores_of(self.values, value[..., None], normal_scores(self.levels))[..., 0])

    def mean(self) -> Array:
        scores = normal_scores(list((np.arange(200) + 0.5) / 200))
        return values_at(self.values, scores, normal_scores(self.levels)).mean(-1)

    def _from_uniform(self, u: Array) -> Array:
        draw = values_at(self.values, ndtri(u[0])[..., None], normal_scores(self.levels))[..., 0]
        return jnp.maximum(jnp.round(draw), 0) if self.whole else draw
