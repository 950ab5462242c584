"""ForkTCN: the settings of the default model, and its forecast as one Flax module.

A Forecaster runs ``blended.py``. The module serves ``core.forecast`` and ``as_function``, with the
same functions in JAX.
"""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.config import Preparation, Training
from tcnjax.core.rewriting import with_finite_slopes
from tcnjax.errors import InputError, check_choice
from tcnjax.layers.batch import Batch
from tcnjax.methods.default.blending import UNTRAINED, USUAL_SHARE, blend, cues
from tcnjax.methods.default.forecasting import prior_knots
from tcnjax.methods.default.network import shipped_weights
from tcnjax.methods.default.views import useful_context
from tcnjax.models.base import Stage, Variables
from tcnjax.models.ensembles.ensemble import Ensemble
from tcnjax.models.fork import ForkNetwork
from tcnjax.models.settings import OpenSize, Summary, least, usual_validation

_VALIDATION_WINDOWS = 300
_MOST_HORIZONS = 24
_SHARE_WARMUP_STEPS = 200
_STEPS_BESIDE_PRIOR = Fraction(3, 5)  # of those that the TCN takes alone
_LENGTH_PER_HORIZON_HELD = 8


class ForkTCN(ForkNetwork):
    """The default model: a pretrained network, blended with a TCN that is trained on the table.

    The pretrained *prior* forecasts any series from its own history and future covariates. A fit
    tunes it a little and trains the TCN, and validation windows decide how much to use of each.
    With ``Training(steps=0)``, the prior forecasts alone. docs/pretrained.md has the design.

    The first eight settings, ``scaling`` and ``hints`` are the TCN's. It also takes the other
    settings of ``core.Model``.

    Args:
        hidden: Width of the encoder. Default: 48.
        decoder: Width of the decoder. Default: 32.
        dropout: On the state that joins them. Default: 0.2.
        origins: Forecast origins in a training window. Default: 8.
        stride: Steps between origins, and in a patch. Default: 1 to 7, from the data.
        memory: The latest steps, which give the scale and which dense layers see. Default: the
            most of a horizon, two seasons and 28.
        embedding: Width for each static category. Default: at least 3.
        ids: Embed the series' id too, which overfits short series. Default: no.
        pretrained: Use the prior. Without it, the model is the TCN alone. Default: yes.
        network_context: How much of the context the TCN sees. Default: ``context`` if that is
            given, and otherwise a few horizons and seasons.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> zero_shot = tj.Forecaster(horizon=7, future="promotion", training=tj.Training(steps=0))
        >>> zero_shot.fit(sales).predict(future=plan)
        Forecast(ForkTCN, 6 series, horizon 7)
    """

    pretrained: bool = True
    network_context: OpenSize = None

    def __post_init__(self) -> None:
        check_choice("pretrained", self.pretrained, (True, False))
        if self.faithful:
            raise InputError("ForkTCN is tcnjax's own model, so it has no paper to be faithful to.")
        vars(self).update(further_inputs=("hours", "scored") * self.pretrained)
        super().__post_init__()

    @property
    def steps_seen(self) -> int | None:
        return least(self.network_context, self.context)

    def loss(self, batch: Batch) -> tuple[Array, Array]:
        """The TCN's loss. In a loop of your own, each step moves its share toward the usual one."""
        blends = self.has_variable("blend", "share") and self.is_mutable_collection("blend")
        if batch.training and blends:
            share: Array = self.get_variable("blend", "share")
            self.put_variable("blend", "share", share + (USUAL_SHARE - share) / _SHARE_WARMUP_STEPS)
        return super().loss(batch)

    def forecast(self, batch: Batch) -> Float[Array, "batch horizon knots"]:
        if not self.pretrained:
            return super().forecast(batch)
        head, own = self.output, super().forecast(batch) if self.variables.get("params") else None

        @with_finite_slopes
        def blended(variables: Variables, batch: Batch, own: Array | None) -> Array:
            # The prior is free of scale, so it has no derivative where all values are 0.
            y = jnp.where(batch.y.any(1, keepdims=True), batch.y, jax.lax.stop_gradient(batch.y))
            weights, batch = variables["prior"], batch.but(y=y)
            with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision("highest"):
                prior = head.restrict(prior_knots(weights, batch, head.whole))
                found = cues(weights, batch, head.whole)
            return blend(prior, prior if own is None else own, found, **variables["blend"])

        return blended(
            {name: dict(self.variables[name]) for name in ("prior", "blend")}, batch, own
        )

    def starting_weights(self) -> Variables | None:
        if not self.pretrained:
            return None
        return {"prior": dict(shipped_weights()), "blend": dict(UNTRAINED)}

    def preparation(self) -> Preparation:
        return Preparation(screen=self.pretrained)

    @nn.nowrap
    def training_stages(self) -> tuple[Stage, ...]:
        alone = self.clone(pretrained=False, context=self.steps_seen, network_context=None)
        return (Stage("model", alone),)

    def defaults(self, data: Summary) -> dict[str, Any]:
        own = super().defaults(data)
        if not self.pretrained:
            return own
        useful = min(useful_context(data.seasons, data.horizon), max(data.long, data.length, 32))
        return {**own, "network_context": own["context"], "context": max(useful, own["context"])}

    def training(self, data: Summary) -> Training:
        """Beside the prior, the TCN trains for less, and few series get more validation windows."""
        alone = super().training(data)
        if not self.pretrained:
            return alone
        steps = int((alone.steps or 0) * _STEPS_BESIDE_PRIOR)
        room = data.length // (_LENGTH_PER_HORIZON_HELD * data.horizon)
        horizons = min(_VALIDATION_WINDOWS // data.series, _MOST_HORIZONS, room)
        validation = min(max(horizons, 1) * data.horizon, max(data.length // 3, 1))
        return replace(alone, steps=steps, validation=max(validation, usual_validation(data)))


def uses_prior(model: Any) -> bool:
    """Whether ``model`` is a pretrained ForkTCN, or an Ensemble of them."""
    base = model.bases[0] if isinstance(model, Ensemble) else model
    return isinstance(base, ForkTCN) and base.pretrained
