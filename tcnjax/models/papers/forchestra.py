"""Forchestra (Park et al., 2022): base predictors, mixed by a neural conductor."""

from collections.abc import Mapping
from dataclasses import field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.config import Training, names
from tcnjax.errors import InputError, check_choice
from tcnjax.heads import Point
from tcnjax.layers import noise
from tcnjax.layers.batch import Batch, widened
from tcnjax.layers.scaling import Scale
from tcnjax.layers.stack import within
from tcnjax.layers.ts2vec import Conductor, Encoder, contrastive_loss, standardised
from tcnjax.models.base import MEMBERS, Model, Stage, Variables
from tcnjax.models.baselines.lstm import LSTM
from tcnjax.models.direct import Direct
from tcnjax.models.ensembles.composite import Composite
from tcnjax.models.ensembles.members import Members, own_members
from tcnjax.models.settings import OpenSize, Size, Summary, steps_for

_PARTS = ("predictors", "conductor", "meta")
_TS2VEC = {
    "learning_rate": 1e-3,
    "schedule": "constant",
    "average": 0.99,
    "batch_size": 16,
    "sampling": "uniform",
}


class _Pretraining(Model):
    """TS2Vec's task: match two crops of a window, each three quarters of it, where they overlap."""

    conductor: Encoder
    compress: bool
    availability: bool = False

    def loss(self, batch: Batch) -> tuple[Array, Array]:
        y, observed = standardised(
            batch, self.context or batch.spec.context, self.compress, self.availability
        )
        margin, real = y.shape[1] // 4, batch.unit > 0
        length = y.shape[1] - margin
        y, observed = (jnp.concatenate([v[:, :length], v[:, margin:]]) for v in (y, observed))
        kept = jnp.concatenate([noise.uniform(batch.seeds, view, (length,)) < 0.5 for view in "ab"])
        one, other = jnp.split(widened(self.conductor(y, observed & kept)), 2)
        views = jnp.stack([one[:, margin:], other[:, : length - margin]])
        return jnp.sum(real * contrastive_loss(views, real, batch.data_axis)), jnp.sum(
            real, dtype=jnp.float32
        )


class Forchestra(Composite, Direct):
    """Several predictors, mixed for each window by a neural conductor.

    From Park et al. (2022), https://arxiv.org/abs/2402.19402. The conductor describes the window
    (equation 3) and weighs (equation 4) the predictors' head parameters (equation 5). It is
    pretrained with TS2Vec (equations 7 to 9). It also takes the settings of ``core.Model``.

    Args:
        base: The predictor: any direct model or its name, or a list of unlike ones. A ForkTCN goes
            without its pretrained part. If one reads the ``availability``, so does the
            published conductor.            Default: ``"lstm"``.
        size: The number of predictors, K, shared out among the bases in their order. Default: 4.
        conductor_context: Steps that the conductor sees, W. Default: up to 64.
        conductor_width: Channels of its convolutions. Default: 32.
        conductor_blocks: Its residual blocks. Default: 5.
        representation: The size of its output, D. Default: 32.
        pretrain_predictor: Start every predictor from one that was trained alone. Default: yes.
        pretrain_conductor: Start the conductor from TS2Vec. Default: yes.
        freeze: Which of ``"predictors"``, ``"conductor"`` and ``"meta"`` the joint stage leaves
            alone. Default: none.
        conductor: A Flax module of your own, in place of ``layers.Conductor``. It is not
            pretrained. It gets the standardised values and a flag for the observed ones, as
            ``[batch, time, 2]``, and gives ``[batch, size]`` weights that sum to 1. Default: none.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.Forecaster(tj.Forchestra(base="mlp", size=3), horizon=7)
        Forecaster(Forchestra, horizon=7, not fitted)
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
    conductor: Any = field(default=None, kw_only=True)

    describes = ("member_weights", "representations")

    def __post_init__(self) -> None:
        object.__setattr__(self, "freeze", names(self.freeze))
        for part in self.freeze:
            check_choice("A part to freeze", part, _PARTS)
        if self.conductor is not None:
            if not isinstance(self.conductor, nn.Module) or "meta" in self.freeze:
                raise InputError(
                    "A conductor of your own is a Flax module, and has no 'meta' part."
                )
            vars(self).update(describes=("member_weights",), pretrain_conductor=False)
        super().__post_init__()
        predictors = [kind.name for kind in self.kinds() if "predictors" in self.freeze]
        vars(self).update(
            frozen_parameters=(*predictors, *(p for p in self.freeze if p != "predictors"))
        )

    @nn.nowrap
    def checked_base(self, base: Any) -> Model:
        base = super().checked_base(base)
        if base.further_inputs:  # only its trained part has head parameters to mix
            base = base.last_stage()
        if not isinstance(base, Direct):
            raise InputError(
                "Forchestra's base must give the whole horizon at once, which "
                f"{type(base).__name__} does not. Use a direct model such as LSTM or MLP, or "
                "an Ensemble."
            )
        return base

    @classmethod
    def paper(cls, size: int = 100, hidden: int = 512, layers: int = 4, **changes: Any) -> Self:
        """Build the paper's network: LSTM predictors with an L1 point forecast. They and the
        conductor read the sales and their availability (section IV-A).

        Args:
            size: The number of predictors. Default: 100.
            hidden: Cells in each LSTM layer. Default: 512.
            layers: LSTM layers. Default: 4.
            **changes: Other settings of ``Forchestra``.

        Returns:
            The model.

        Example:
            >>> tj.Forchestra.paper(size=5, hidden=16).base.head == tj.Point(softplus=True)
            True
        """
        plain: Any = {"covariates": False, "hints": False, "scaling": "clamped", "context": 84}
        base = LSTM(hidden, layers, 0.2, head=Point(softplus=True), availability=True, **plain)
        published = {"base": base, "size": size, "conductor_context": 200, "conductor_width": 64}
        return cls(**{**published, **changes})

    def setup(self) -> None:
        for kind in self.kinds():
            setattr(self, kind.name, Members(kind.size))
        if self.conductor is None:
            self.published = Conductor(self.size, *self._sizes)
            within(self, self.published)

    def representations(self, batch: Batch) -> Float[Array, "batch representation"]:
        """The conductor's description of each window (equation 3)."""
        return self.published.describe(*self._window(batch))

    def member_weights(self, batch: Batch) -> Float[Array, "batch members"]:
        """Each predictor's weight in each window (equation 4)."""
        y, observed = self._window(batch)
        if self.conductor is None:
            return self.published(y, observed)
        weights = self.conductor(jnp.concatenate([y[..., :1], batch.cast(observed[..., None])], -1))
        if weights.shape != (len(y), self.size):
            raise InputError(f"The conductor gives {weights.shape}, not [batch, {self.size}].")
        return widened(weights)

    def outputs(self, batch: Batch) -> tuple[Float[Array, "batch origins horizon size"], Scale]:
        weights, parts, first = self.member_weights(batch).T, [], 0
        for name, base, size in self.kinds():
            theta, scale = getattr(self, name)(base, "outputs", batch)
            own = weights[first + own_members(size, batch)]
            parts.append((own[..., None, None, None] * theta).sum(0))
            first += size
        mixed = sum(parts[1:], parts[0])
        mixed = jax.lax.psum(mixed, batch.member_axis) if batch.member_axis else mixed
        return mixed, Scale(*(part[0] for part in scale))

    def configure(self, data: Summary) -> Self:
        published = {"head": Point(softplus=True), "scaling": "clamped"} if self.faithful else {}
        shared = self.with_base(data, **published)
        seen = self.conductor_context or self.context or min(64, max(data.length // 2, 8))
        return self.clone(
            **{**shared, "context": max(shared["context"], seen)}, conductor_context=seen
        )

    def training(self, data: Summary) -> Training:
        usual = Training(steps=steps_for(data, 128, 1000, 20), batch_size=128, learning_rate=2e-3)
        return replace(usual, schedule="restarts", warmup=0.02) if self.faithful else usual

    @nn.nowrap
    def training_stages(self) -> tuple[Stage, ...]:
        encoder = Encoder(*self._sizes, parent=None)
        ts2vec = _Pretraining(
            encoder, not self.faithful, self._availability, context=self.conductor_context
        )
        kinds, cost = self.kinds() * self.pretrain_predictor, 1 / (self.size + 1)
        first = [Stage(_stage_of(kind.name), kind.base, cost=cost) for kind in kinds]
        second = [
            Stage("conductor", ts2vec, 0.2, _TS2VEC, 0.5, forecasts=False)
        ] * self.pretrain_conductor
        return (*first, *second, Stage("model", self))

    @nn.nowrap
    def adopt_stages(self, variables: Variables, finished: Mapping[str, Variables]) -> Variables:
        adopted = {name: dict(tree) for name, tree in variables.items()}
        for kind, _, _ in self.kinds():
            for name, tree in finished.get(_stage_of(kind), {}).items():
                adopted[name][kind] = jax.tree.map(
                    lambda one, all: jnp.broadcast_to(one, all.shape), tree, variables[name][kind]
                )
        if "conductor" in finished:
            adopted["params"]["conductor"] = finished["conductor"]["params"]["conductor"]
        return adopted

    @property
    def _availability(self) -> bool:
        return any(getattr(kind.base, "availability", None) for kind in self.kinds())

    @property
    def _sizes(self) -> tuple[int, int, int]:
        return self.conductor_width, self.conductor_blocks, self.representation

    @nn.nowrap
    def _window(self, batch: Batch) -> tuple[Array, Array]:
        return standardised(
            batch,
            self.conductor_context or batch.spec.context,
            not self.faithful,
            self._availability,
        )


def _stage_of(kind: str) -> str:
    return kind.replace(MEMBERS, "predictor")
