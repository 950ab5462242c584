"""The TS2Vec baseline of Forchestra's paper (appendix A)."""

from collections.abc import Mapping
from dataclasses import dataclass

from flax import linen as nn
from jaxtyping import Array, Float

import tcnjax as tj
from tcnjax.heads.base import Cells, Raw
from tcnjax.layers.batch import Batch
from tcnjax.layers.scaling import Scale
from tcnjax.layers.ts2vec import Encoder, standardised
from tcnjax.models.base import Stage, Variables
from tcnjax.models.direct import Direct


@dataclass(frozen=True)
class LeastSquares(tj.Point):
    """A point forecast of the mean."""

    def loss(self, theta: Raw, scale: Scale, y: Cells, unit: Cells) -> Cells:
        return ((self.knots(theta, scale)[..., 0] - y) / unit) ** 2


class TS2Vec(Direct):
    """A linear regression of the horizon on the last step's pretrained representation."""

    width: int = 64

    frozen_parameters = ("conductor",)

    @nn.compact
    def __call__(self, batch: Batch, scale: Scale) -> Float[Array, "batch horizon 1"]:
        encoder = Encoder(self.width, 5, 32, name="conductor")
        vectors = encoder(*standardised(batch, batch.spec.context, False), last=True)[:, 0]
        return nn.DenseGeneral((batch.spec.horizon, 1), kernel_init=nn.initializers.zeros)(vectors)

    @nn.nowrap
    def training_stages(self) -> tuple[Stage, ...]:
        sizes = {"conductor_context": self.context, "conductor_width": self.width}
        pretraining, _ = tj.Forchestra(
            pretrain_predictor=False, faithful=True, **sizes
        ).training_stages()
        return (pretraining, Stage("model", self))

    @nn.nowrap
    def adopt_stages(self, variables: Variables, finished: Mapping[str, Variables]) -> Variables:
        return {"params": variables["params"] | finished["conductor"]["params"]}
