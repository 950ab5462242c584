"""The part of ForkTCN that is trained on the table. One pass trains several forecast origins."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.config import Training
from tcnjax.heads import Quantiles
from tcnjax.layers.batch import Batch, widened
from tcnjax.layers.conv import Conv
from tcnjax.layers.dense import Dense
from tcnjax.layers.inputs import Covariates, Features, Project, over_time
from tcnjax.layers.noise import Dropout
from tcnjax.layers.scaling import Scale, fit_scale, scale_hints
from tcnjax.layers.seasons import driver_effects, seasonal_views
from tcnjax.models.direct import Direct, ahead, behind, cropped
from tcnjax.models.settings import OpenSize, Rate, Size, Summary, Width

_CELLS = 12_000  # values forecast in a training step
_LONGEST_SEASON = 200
_LONGEST_CONTEXT = 2048
_LAYERS = 4
_RANK = 4
_RATIO = 10
_SLOW = 0.3  # of the linear paths, whose many inputs would otherwise make Adam's steps too large


class ForkNetwork(Direct):
    """A TCN over short patches, a dense view of the latest steps, and a decoder for each step.

    Every origin, and every patch, is scaled by its own past. ``ForkTCN`` describes the settings.
    """

    hidden: Size = 48
    decoder: Size = 32
    dropout: Rate = 0.2
    origins: Size = 8
    stride: OpenSize = None
    memory: OpenSize = None
    embedding: Width = None
    ids: bool = False

    traced_dropout = True
    plain_loops = True

    @property
    def steps_seen(self) -> int | None:
        """The context of this network."""
        return self.context

    def defaults(self, data: Summary) -> dict[str, Any]:
        seasons = [s for s in data.seasons if s < _LONGEST_SEASON]
        wanted = max(6 * data.horizon, *(n * s for n, s in zip((8, 2), seasons, strict=False)), 48)
        room = max(data.length // 2, 12, *(s for s in seasons if 1.3 * s < data.length))
        context = self.steps_seen or min(wanted, room, _LONGEST_CONTEXT)
        strides = (1,) if data.length < 64 else (3, 5, 7) if data.length < 400 else (5, 3, 7)
        stride = next((s for s in strides if data.season % s), 1)  # so the origins differ in phase
        memory = min(max(data.horizon, 2 * data.season, 28), context)
        return {"head": Quantiles(), "context": context, "stride": stride, "memory": memory}

    def spec_fields(self, data: Summary) -> dict[str, int]:
        return {"origins": self.origins, "stride": self.stride or 1}

    def training(self, data: Summary) -> Training:
        batch = int(np.clip(8 * round(_CELLS / (8 * data.horizon * self.origins)), 8, 128))
        steps = int(np.clip(1000 * (data.steps / 250_000) ** 0.25, 400, 3000) // 100 * 100)
        return Training(
            steps=steps, batch_size=batch, learning_rate=1e-2, weight_decay=0.3, sampling="sqrt",
            checks=3, final_pass=0.4,
        )  # fmt: skip

    @nn.compact
    def outputs(self, batch: Batch) -> tuple[Float[Array, "batch origins horizon size"], Scale]:
        batch = cropped(batch, self.steps_seen).without_targets()
        batch = batch.but(known=batch.known[..., 1:])  # a series' age would let it be memorised
        spec, features = batch.spec, Covariates(self.embedding, self.ids)(batch)
        memory = min(self.memory or spec.context, spec.context)
        ends = spec.context + spec.stride * np.arange(spec.origins)
        scale, hints = self._scale_at(batch, ends, memory)
        observed = behind(batch.observed, ends, spec.context)
        x = scale.expand().as_input(behind(batch.y, ends, spec.context), observed)
        seen = observed.astype(jnp.float32)

        near = x[..., -memory:]  # a dense view of the whole context would memorise it
        shares = jnp.stack([seen[..., -memory:].mean(-1), seen.mean(-1)], -1)
        latest = batch.cast(jnp.concatenate([near, hints, shares], -1))
        state = Project(self.hidden)(latest, features.static)
        state += self._encode(batch, features, min(memory, max(spec.context // 2, 1)))
        state += Dense(self.hidden)(nn.relu(Dense(2 * self.hidden)(state)))
        state = Dropout(self.dropout)(state, batch)

        views = [view for s in spec.seasons for view in seasonal_views(x, seen, s, spec.horizon)]
        cells, gated = [ahead(features.known, batch)], [view[..., None] for view in views]
        if spec.drivers:
            drivers = batch.known[..., -spec.drivers :]
            now, before = ahead(drivers, batch), behind(drivers, ends, spec.context)
            change, effect = driver_effects(x, seen, before, memory, now)
            ratio = jnp.clip(scale.loc / scale.spread, -_RATIO, _RATIO)[..., None, None]
            gated += [effect, change * ratio / 2]  # the second is a lift in percent of the level
            following = jnp.concatenate([now[:, :, 1:], now[:, :, -1:]], 2)
            cells += [change, ahead(drivers, batch, -1), following]
        raw, shift = self._decode(state, batch.cast(jnp.concatenate(cells + gated, -1)))

        zeros = nn.initializers.zeros
        shift += _SLOW * Dense(spec.horizon, use_bias=False, kernel_init=zeros)(batch.cast(near))
        if gated:
            terms = batch.cast(jnp.concatenate(gated, -1))
            static = over_time(features.static, spec.origins)
            inputs = jnp.concatenate([_SLOW * state, static], -1)
            gates = Dense(terms.shape[-1], kernel_init=zeros)(inputs)
            shift += (gates[:, :, None] * terms).sum(-1)
        location = np.arange(self.output.size) == self.output.location
        raw += shift[..., None] * location[None, None, None]
        return self.output.parameters(widened(raw), scale.expand()), scale.expand()

    @nn.nowrap
    def _scale_at(
        self, batch: Batch, ends: np.ndarray, steps: int
    ) -> tuple[Scale, Float[Array, "batch ends hints"]]:
        """The scale of the ``steps`` before each of ``ends``. Size is a hint only for counts."""
        level = batch.level[:, ends]
        y, observed = (behind(values, ends, steps) for values in (batch.y, batch.observed))
        scale = fit_scale(self.scaling, y, observed, level, batch)
        return scale, scale_hints(scale, level)[..., int(not batch.spec.counts) : 3 * self.hints]

    @nn.nowrap
    def _encode(
        self, batch: Batch, features: Features, memory: int
    ) -> Float[Array, "batch origins hidden"]:
        """Unpadded dilated convolutions over patches, reaching no further back than the context."""
        spec, dilations = batch.spec, list[int]()
        patch = min(self.stride or 1, spec.context)
        room = (spec.context - max(memory, patch)) // patch // 2
        while sum(dilations) < room and len(dilations) < _LAYERS:
            dilations.append(min(2 ** len(dilations), room - sum(dilations)))
        last = (spec.history - spec.context) // patch
        ends = spec.context + patch * np.arange(-2 * sum(dilations), last + 1)
        scale, hints = self._scale_at(batch, ends, memory)
        drivers = batch.known[..., batch.known.shape[-1] - spec.drivers :]
        y, seen, past, drivers = (
            behind(values, ends, patch).reshape(len(batch.y), len(ends), -1)
            for values in (batch.y, batch.observed, features.past, drivers)
        )
        scaled = scale.expand().as_input(y, seen)
        parts = [scaled, seen, hints, past, drivers, features.known[:, ends - 1]]
        x = Project(self.hidden)(batch.cast(jnp.concatenate(parts, -1)), features.static)
        for dilation in dilations:
            x = x[:, 2 * dilation :] + Conv(self.hidden, 3, dilation)(nn.relu(x))
        return x

    @nn.nowrap
    def _decode(
        self,
        state: Float[Array, "batch origins hidden"],
        cells: Float[Array, "batch origins horizon n"],
    ) -> tuple[Float[Array, "batch origins horizon size"], Float[Array, "batch origins horizon"]]:
        """A small network shared by the steps, and the state's own guess at each."""
        horizon, small = cells.shape[2], nn.initializers.normal(0.01)
        own = Dense(horizon * _RANK, kernel_init=small)(nn.relu(state))
        own = own.reshape(*cells.shape[:3], _RANK)
        lead = self.param("lead", nn.initializers.normal(0.1), (1, 1, horizon, self.decoder))
        z = Dense(self.decoder, use_bias=False)(jnp.concatenate([cells, own], -1))
        z = nn.relu(z + Dense(self.decoder)(state)[:, :, None] + lead)
        return Dense(self.output.size, kernel_init=small)(z), own[..., 0]
