"""What the autoregressive baselines of BiTCN's paper share: their inputs, head and defaults."""

from typing import Any

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.config import Training
from tcnjax.heads import NegativeBinomial, StudentT
from tcnjax.layers.batch import Batch
from tcnjax.layers.conv import Sequence
from tcnjax.layers.inputs import Covariates, over_time
from tcnjax.layers.scaling import Scale
from tcnjax.models.autoregressive import Autoregressive, Lagged
from tcnjax.models.settings import Summary, Width, steps_for

Step = Float[Array, "batch paths channels"]


class Convolutional(Autoregressive, kw_only=True):  # type: ignore[call-arg]
    """Subclasses define ``network``, a module made for a number of input channels, with:

    - ``__call__(x, batch, keep)``: the outputs at the last ``keep`` steps;
    - ``prime(x, horizon, paths)``: caches of the context;
    - ``step(caches, x, t)``: the next caches, and the outputs at step ``t`` of the horizon.
    """

    embedding: Width = None

    traced_dropout = True
    steps_at_once = 3200

    def defaults(self, data: Summary) -> dict[str, Any]:
        head = NegativeBinomial() if data.counts else StudentT(df=3)
        return {**super().defaults(data), "head": head}

    def training(self, data: Summary) -> Training:
        return Training(steps=steps_for(data, 64, 1000, 20), batch_size=64, learning_rate=3e-3)

    def setup(self) -> None:
        self.covariates = Covariates(self.embedding)
        self.out = nn.Dense(self.output.size, kernel_init=nn.initializers.normal(0.05))

    @nn.nowrap
    def network(self, inputs: int) -> nn.Module:
        raise NotImplementedError

    @nn.compact
    def _body(self, method: str, inputs: int, *arguments: Any) -> Any:
        return getattr(self.network(inputs), method)(*arguments)

    def __call__(
        self, lagged: Lagged, batch: Batch, scale: Scale
    ) -> Float[Array, "batch horizon size"]:
        x = jnp.concatenate([lagged, self.given(batch, scale)], -1)
        return self.out(self._body("__call__", x.shape[-1], x, batch, batch.spec.horizon))

    def encode(self, lagged: Lagged, batch: Batch, scale: Scale, paths: int) -> tuple[Any, Array]:
        given, context = self.given(batch, scale), batch.spec.context
        x = jnp.concatenate([lagged, given[:, :context]], -1)
        return self._body("prime", x.shape[-1], x, batch.spec.horizon, paths), given[
            :, context:
        ].swapaxes(0, 1)

    def step(self, state: Any, lagged: Step, given: Array, t: Array) -> tuple[Any, Array]:
        x = jnp.concatenate([lagged, over_time(given, lagged.shape[1])], -1)
        state, y = self._body("step", x.shape[-1], state, x, t)
        return state, self.out(y)

    def given(self, batch: Batch, scale: Scale) -> Sequence:
        """The covariates of the context and the horizon, the static ones last."""
        features = self.covariates(batch)
        known = features.known[:, : batch.spec.context + batch.spec.horizon]
        return jnp.concatenate(
            [known, over_time(self.constants(batch, scale, features), known.shape[1])], -1
        )
