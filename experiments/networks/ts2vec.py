"""The TS2Vec baseline of Forchestra's paper (appendix A)."""

from collections.abc import Mapping
from dataclasses import dataclass

from flax import linen as nn
from jaxtyping import Array, Float

import tcnjax as tj
from tcnjax.models.base import Variables
from tcnjax.models.composition import Composition, Stage
from tcnjax.models.direct import Direct
from tcnjax.nn.batch import Batch
from tcnjax.nn.heads.base import Cells, Raw
from tcnjax.nn.layers.scaling import Scale
from tcnjax.nn.layers.ts2vec import Encoder


@dataclass(frozen=True)
class LeastSquares(tj.Point):
    """A point forecast of the mean."""

    def loss(self, theta: Raw, scale: Scale, y: Cells, unit: Cells) -> Cells:
        return ((self.knots(theta, scale)[..., 0] - y) / unit) ** 2


class TS2Vec(Direct, Composition):
    """A linear regression of the horizon on the last step's pretrained representation."""

    width: int = 64

    frozen = ("conductor",)

    @nn.compact
    def __call__(self, batch: Batch, scale: Scale) -> Float[Array, "batch horizon 1"]:
        encoder = Encoder(self.width, 5, 32, compress=False, name="conductor")
        vectors = encoder.at_origin(batch, batch.spec.context)
        return nn.DenseGeneral((batch.spec.horizon, 1), kernel_init=nn.initializers.zeros)(vectors)

    @nn.nowrap
    def stages(self) -> tuple[Stage, ...]:
        sizes = {"conductor_context": self.context, "conductor_width": self.width}
        pretraining, _ = tj.Forchestra(pretrain_predictor=False, faithful=True, **sizes).stages()
        return (pretraining, Stage("model", self))

    @nn.nowrap
    def adopt(self, variables: Variables, finished: Mapping[str, Variables]) -> Variables:
        return {"params": variables["params"] | finished["conductor"]["params"]}
