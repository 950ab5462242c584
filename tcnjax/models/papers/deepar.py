"""DeepAR (Salinas, Flunkert, Gasthaus and Januschowski, 2020)."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.config import Training
from tcnjax.heads import Gaussian, NegativeBinomial
from tcnjax.layers.batch import Batch
from tcnjax.layers.dense import Dense
from tcnjax.layers.inputs import Covariates, over_time
from tcnjax.layers.lstm import LSTM, State
from tcnjax.layers.noise import Dropout
from tcnjax.layers.scaling import Scale
from tcnjax.models.autoregressive import Autoregressive, Lagged
from tcnjax.models.base import SearchSpace
from tcnjax.models.settings import Rate, Size, Summary, Width, steps_for

Known = Float[Array, "batch steps known"]
Constants = Float[Array, "batch constants"]


class DeepAR(Autoregressive):
    """An autoregressive LSTM whose outputs are the parameters of a likelihood.

    From Salinas, Flunkert, Gasthaus and Januschowski (2020), https://arxiv.org/abs/1704.04110. One
    network (equation 2) runs over the context and the horizon, and the log-likelihood (equation 3)
    covers both. It also takes the settings of ``core.Autoregressive``.

    Args:
        hidden: Cells in each layer. Default: 40.
        layers: LSTM layers; the head reads all of them. Default: 3.
        dropout: Between the layers. Default: 0.1.
        embedding: Width for the id and each static category, or 0 for none. Default: the fourth
            root of their number, and at least 3.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.Forecaster(tj.DeepAR(hidden=20, head=tj.NegativeBinomial()), horizon=7)
        Forecaster(DeepAR, horizon=7, not fitted)
    """

    hidden: Size = 40
    layers: Size = 3
    dropout: Rate = 0.1
    embedding: Width = None

    traced_dropout = True

    def defaults(self, data: Summary) -> dict[str, Any]:
        if not self.faithful:
            return super().defaults(data)
        head = NegativeBinomial() if data.counts else Gaussian()
        return {**super().defaults(data), "head": head, "scaling": "mean+1"}

    def training(self, data: Summary) -> Training:
        usual = Training(steps=steps_for(data, 64, 1500, 30), batch_size=64, learning_rate=5e-3)
        return replace(usual, sampling="scale+1") if self.faithful else usual

    def search_space(self, data: Summary) -> SearchSpace:
        """The paper searches the cells and the embedding."""
        return {"hidden": [20, 40, 80, 120], "embedding": [1, 5, 20]}, (
            {"hidden": 40, "embedding": 5},
        )

    def setup(self) -> None:
        self.covariates = Covariates(self.embedding)
        self.lstm = [LSTM(self.hidden) for _ in range(self.layers)]
        self.drop = [Dropout(self.dropout, batch_axis=1) for _ in range(self.layers - 1)]
        small = nn.initializers.normal(0.02)
        self.out = [Dense(self.output.size, n == 0, kernel_init=small) for n in range(self.layers)]

    def __call__(
        self, lagged: Lagged, batch: Batch, scale: Scale
    ) -> Float[Array, "batch steps size"]:
        outputs, _ = self._run(lagged, *self._given(batch, scale), batch)
        return self._read(outputs).swapaxes(0, 1)

    def encode(
        self, lagged: Lagged, batch: Batch, scale: Scale, paths: int
    ) -> tuple[list[State], Array]:
        (known, constants), context = self._given(batch, scale), batch.spec.context
        _, states = self._run(lagged, known[:, :context], constants, batch)
        given = jnp.concatenate([known[:, context:], over_time(constants, batch.spec.horizon)], -1)
        return [(over_time(h, paths), over_time(c, paths)) for h, c in states], given.swapaxes(0, 1)

    def step(
        self, state: list[State], lagged: Array, given: Array, t: Array
    ) -> tuple[list[State], Array]:
        x, states = lagged, []
        for layer, before in zip(self.lstm, state, strict=True):
            states.append(layer.step(before, x, given))
            x, given = states[-1][0], given[:, :0]
        return states, self._read([h for h, _ in states])

    def _read(self, outputs: list[Array]) -> Array:
        """One dense layer over all the layers' outputs, as a sum that needs no joined copy."""
        return sum(dense(h) for dense, h in zip(self.out, outputs, strict=True))  # type: ignore[return-value]

    def _given(self, batch: Batch, scale: Scale) -> tuple[Known, Constants]:
        features = self.covariates(batch)
        known = features.known[:, : batch.spec.context + batch.spec.horizon]
        return known, self.constants(batch, scale, features)

    def _run(
        self, lagged: Lagged, known: Known, constants: Constants, batch: Batch
    ) -> tuple[list[Array], list[State]]:
        x, outputs, states = jnp.concatenate([lagged, known], -1).swapaxes(0, 1), [], []
        for depth, layer in enumerate(self.lstm):
            given = (self.drop[depth - 1](x, batch),) if depth else (x, constants)
            x, state = layer.time_first(*given, unroll=batch.spec.unroll)
            outputs.append(x)
            states.append(state)
        return outputs, states
