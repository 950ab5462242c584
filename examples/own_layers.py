"""
An autoregressive model from the layers
=======================================

A causal convolution feeds an LSTM, and a forward convolution looks at the promotions ahead. The
model then trains, draws paths and is backtested as the papers' are.
"""

# %%
# Training runs the layers over a whole window. Forecasting runs them over the context once, and
# then a step at a time for each path.
import jax
import jax.numpy as jnp
from flax import linen as nn

import tcnjax as tj
from tcnjax import core, layers


class ConvLSTM(core.Autoregressive):
    width: int = 16

    def setup(self) -> None:
        self.covariates = layers.Covariates()
        self.behind = layers.CausalConv(self.width, kernel=8)
        self.ahead = layers.ForwardConv(self.width, kernel=3)
        self.lstm = layers.LSTM(self.width)
        self.out = nn.Dense(self.output.size)

    def __call__(self, lagged: jax.Array, batch: core.Batch, scale: core.Scale) -> jax.Array:
        planned = self.ahead(self.covariates(batch).known)
        return self.out(self.lstm(self.behind(lagged) + planned))

    def encode(self, lagged: jax.Array, batch: core.Batch, scale: core.Scale, paths: int) -> tuple:
        context, planned = lagged.shape[1], self.ahead(self.covariates(batch).known)
        _, state = self.lstm.with_state(self.behind(lagged) + planned[:, :context])
        state = tuple(jnp.repeat(part[:, None], paths, 1) for part in state)
        cache = self.behind.prime(lagged, batch.spec.horizon, paths)
        return (cache, state), planned[:, context:].swapaxes(0, 1)

    def step(self, state: tuple, lagged: jax.Array, given: jax.Array, t: jax.Array) -> tuple:
        cache, x = self.behind.step(state[0], lagged, t)
        output, cell = self.lstm.step(state[1], x + given[:, None])
        return (cache, (output, cell)), self.out(output)


# %%
# Score it beside the seasonal naive forecast.
sales = tj.simulated_retail(series=40, days=300, new_items=0)[["unique_id", "ds", "y", "promotion"]]
training = tj.Training(steps=400, learning_rate=0.01)
model = tj.Forecaster(ConvLSTM(), horizon=14, future="promotion", training=training)
scores = model.backtest(sales, windows=2).metrics
scores.to_csv("own_layers.csv")
print(scores[["wql", "coverage80"]])
