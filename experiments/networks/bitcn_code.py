"""The Gaussian that BiTCN's paper sets against its Student-t."""

from dataclasses import dataclass

import tcnjax as tj
from tcnjax.heads.base import Raw, positive
from tcnjax.layers.scaling import Scale


@dataclass(frozen=True)
class PositiveGaussian(tj.Gaussian):
    """It has the Student-t's softplus on its mean, so that the two differ in their tails alone."""

    def parameters(self, raw: Raw, scale: Scale) -> Raw:
        return super().parameters(raw, scale).at[..., 0].set(positive(raw[..., 0], 0))
