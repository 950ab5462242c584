"""Forchestra (Park et al., 2022): base predictors, mixed by a neural conductor."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.batch import Batch
from tcnjax.errors import InputError, check_choice
from tcnjax.heads import Point
from tcnjax.layers.scaling import Scale
from tcnjax.models.base import MEMBERS, OpenSize, Size, Stage, Summary, Variables, steps_for
from tcnjax.models.composite import Composite
from tcnjax.models.direct import Direct
from tcnjax.models.lstm import LSTM
from tcnjax.models.members import Members, own_members
from tcnjax.models.ts2vec import Encoder, _Pretraining
from tcnjax.options import Training, names

_PARTS = {"predictors": MEMBERS, "conductor": "conductor", "meta": "meta"}
_TS2VEC = {
    "learning_rate": 1e-3,
    "schedule": "constant",
    "average": 0.99,
    "batch_size": 16,
    "sampling": "uniform",
}


class Forchestra(Composite, Direct):
    """The forecast is the weighted sum of the predictors' head parameters (equation 5).

    Attributes:
        base: Any direct model, or its name.
        size: The number of base predictors, K.
        conductor_context: Steps that the conductor sees, W.
        conductor_width: Channels of its convolutions.
        conductor_blocks: Its residual blocks.
        representation: The size of its output, D.
        pretrain_predictor: Start every predictor from one that was trained alone.
        pretrain_conductor: Start the conductor from TS2Vec.
        freeze: Which of predictors, conductor and meta the joint stage leaves alone.
    """

    base: Any = "lstm"
    size: int = 4
    conductor_context: OpenSize = None
    conductor_width: Size = 32
    conductor_blocks: Size = 5
    representation: Size = 32
    pretrain_predictor: bool = True
    pretrain_conductor: bool = True
    freeze: tuple[str, ...] = ()

    describes: ClassVar[tuple[str, ...]] = ("member_weights", "representations")

    def __post_init__(self) -> None:
        object.__setattr__(self, "freeze", names(self.freeze))
        for part in self.freeze:
            check_choice("A part to freeze", part, _PARTS)
        super().__post_init__()
        if not isinstance(self.base, Direct):
            raise InputError(
                "Forchestra's base must give the whole horizon at once, which "
                f"{type(self.base).__name__} does not. Use a direct model such as LSTM or MLP, or "
                "an Ensemble."
            )

    @classmethod
    def paper(cls, size: int = 100, hidden: int = 512, layers: int = 4, **changes: Any) -> Self:
        """The paper's network on sales alone, with its L1 point forecast."""
        base = LSTM(
            hidden,
            layers,
            0.2,
            covariates=False,
            hints=False,
            head=Point(softplus=True),
            scaling="clamped",
            context=84,
        )
        return cls(
            **{
                "base": base,
                "size": size,
                "conductor_context": 200,
                "conductor_width": 64,
                **changes,
            }
        )

    def setup(self) -> None:
        self.members = Members(self.size)
        self.conductor = self._encoder()
        self.meta = nn.Dense(self.size)

    def representations(self, batch: Batch) -> Float[Array, "batch representation"]:
        """Equation 3."""
        return self.conductor.at_origin(batch, self.conductor_context or batch.spec.context).astype(
            jnp.float32
        )

    def member_weights(self, batch: Batch) -> Float[Array, "batch members"]:
        """Equation 4."""
        return jax.nn.softmax(self.meta(self.representations(batch)))

    def outputs(self, batch: Batch) -> tuple[Float[Array, "batch origins horizon size"], Scale]:
        theta, scale = self.members(self.base, "outputs", batch)
        weights = self.member_weights(batch).T[own_members(self.size, batch)]
        mixed = (weights[..., None, None, None] * theta).sum(0)
        mixed = jax.lax.psum(mixed, batch.member_axis) if batch.member_axis else mixed
        return mixed, Scale(*(part[0] for part in scale))

    @nn.nowrap
    def configure(self, data: Summary) -> Self:
        shared = self.with_base(data)
        seen = self.conductor_context or self.context or min(64, max(data.length // 2, 8))
        return self.clone(
            **{**shared, "context": max(shared["context"], seen)}, conductor_context=seen
        )

    @nn.nowrap
    def training(self, data: Summary) -> Training:
        return Training(steps=steps_for(data, 128, 1000, 20), batch_size=128, learning_rate=2e-3)

    @nn.nowrap
    def stages(self) -> tuple[Stage, ...]:
        ts2vec = _Pretraining(self._encoder(parent=None), context=self.conductor_context)
        first = [Stage("predictor", self.base, cost=1 / (self.size + 1))] * self.pretrain_predictor
        second = [
            Stage("conductor", ts2vec, 0.2, _TS2VEC, 0.5, forecasts=False)
        ] * self.pretrain_conductor
        return (*first, *second, Stage("model", self))

    @nn.nowrap
    def adopt(self, variables: Variables, finished: Mapping[str, Variables]) -> Variables:
        adopted = {name: dict(tree) for name, tree in variables.items()}
        for name, tree in finished.get("predictor", {}).items():
            fresh = variables[name][MEMBERS]
            adopted[name][MEMBERS] = jax.tree.map(
                lambda one, all: jnp.broadcast_to(one, all.shape), tree, fresh
            )
        if "conductor" in finished:
            adopted["params"]["conductor"] = finished["conductor"]["params"]["conductor"]
        return adopted

    @property
    def frozen(self) -> tuple[str, ...]:
        return tuple(_PARTS[part] for part in self.freeze)

    @nn.nowrap
    def _encoder(self, **options: Any) -> Encoder:
        return Encoder(self.conductor_width, self.conductor_blocks, self.representation, **options)
