"""ForkTCN, the default model."""

from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.config import Training
from tcnjax.errors import InputError, check_choice
from tcnjax.models.base import Variables
from tcnjax.models.composition import Composition, Stage
from tcnjax.models.default.network import ForkNetwork
from tcnjax.models.settings import OpenSize, Summary, usual_validation
from tcnjax.nn.batch import Batch
from tcnjax.nn.prior.blending import USUAL_SHARE, blend, cues
from tcnjax.nn.prior.forecasting import prior_knots
from tcnjax.nn.prior.network import shipped_weights
from tcnjax.nn.prior.views import useful_context

_VALIDATION_WINDOWS, _MOST_HORIZONS = 300, 24
_EARNING_STEPS = 200
_WIDTH = 1.02  # real series surprise a little more than generated ones


class ForkTCN(ForkNetwork, Composition):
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

    format_1_settings: ClassVar[dict[str, Any]] = {"pretrained": False, "network_context": None}

    def __post_init__(self) -> None:
        check_choice("pretrained", self.pretrained, (True, False))
        if self.faithful:
            raise InputError("ForkTCN is tcnjax's own model, so it has no paper to be faithful to.")
        vars(self).update(has_prior=self.pretrained)
        super().__post_init__()

    @property
    def steps_seen(self) -> int | None:
        return min(filter(None, (self.network_context, self.context)), default=None)

    def loss(self, batch: Batch) -> tuple[Array, Array]:
        """The TCN's loss. In a loop of your own, each step moves its share toward the usual one."""
        if (
            batch.training
            and self.has_variable("blend", "share")
            and self.is_mutable_collection("blend")
        ):
            share: Array = self.get_variable("blend", "share")
            self.put_variable("blend", "share", share + (USUAL_SHARE - share) / _EARNING_STEPS)
        return super().loss(batch)

    def forecast(self, batch: Batch) -> Float[Array, "batch horizon knots"]:
        if not self.pretrained:
            return super().forecast(batch)
        prior, hints = batch.precomputed or self._prior(dict(self.variables["prior"]), batch)
        own = super().forecast(batch) if self.variables.get("params") else prior
        return blend(prior, own, hints, **jax.tree.map(jnp.asarray, self.variables["blend"]))

    @nn.nowrap
    def precompute(self, variables: Variables, batch: Batch) -> Any:
        """The prior's forecast in NumPy, since its many small operations are slow to compile."""
        return self._prior(variables["prior"], batch) if self.pretrained else None

    @nn.nowrap
    def blended(self, variables: Variables, batch: Batch, own: Any) -> Any:
        prior, hints = self._prior(variables["prior"], batch)
        return blend(prior, prior if own is None else own, hints, **variables["blend"])

    @nn.nowrap
    def _prior(self, weights: Variables, batch: Batch) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision("highest"):
            knots = prior_knots(weights, batch, self.output.whole)
            return self.output.restrict(knots), cues(weights, batch, self.output.whole)

    @nn.nowrap
    def starting_weights(self) -> Variables | None:
        if not self.pretrained:
            return None
        untrained = {"share": np.zeros((), np.float32), "width": np.array(_WIDTH, np.float32)}
        return {"prior": dict(shipped_weights()), "blend": untrained}

    @nn.nowrap
    def stages(self) -> tuple[Stage, ...]:
        alone = self.clone(pretrained=False, context=self.steps_seen, network_context=None)
        return (Stage("model", alone),)

    @nn.nowrap
    def defaults(self, data: Summary) -> dict[str, Any]:
        own = super().defaults(data)
        if not self.pretrained:
            return own
        useful = min(useful_context(data.seasons, data.horizon), max(data.long, data.length, 32))
        return {**own, "network_context": own["context"], "context": max(useful, own["context"])}

    @nn.nowrap
    def training(self, data: Summary) -> Training:
        """Beside the prior, the TCN trains for less, and few series get more validation windows."""
        alone = super().training(data)
        if not self.pretrained:
            return alone
        steps = (alone.steps or 0) * 3 // 5
        horizons = min(
            _VALIDATION_WINDOWS // data.series, _MOST_HORIZONS, data.length // (8 * data.horizon)
        )
        validation = min(max(horizons, 1) * data.horizon, max(data.length // 3, 1))
        return replace(alone, steps=steps, validation=max(validation, usual_validation(data)))
