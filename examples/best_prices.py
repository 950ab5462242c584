"""
The prices that earn the most
=============================

A fitted model is a function of the prices that you plan. This climbs the gradient of next week's
expected profit, through the default model, and checks the result against the known optimum.
"""

# %%
# Demand falls as the price to the power of -3, so the best price is 1.5 times the cost.
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import tcnjax as tj

rng, days, horizon = np.random.default_rng(0), pd.date_range("2024-01-01", periods=407), 7
cost = rng.uniform(2, 6, (8, 1))
price = cost * rng.uniform(1.15, 2.1, (8, len(days)))
week = 1 + 0.3 * (days.day_of_week.to_numpy() >= 5)
demand = rng.poisson(200 * week * (price / cost / 1.5) ** -3)
index = pd.MultiIndex.from_product([range(8), days], names=["unique_id", "ds"])
table = pd.DataFrame({"y": demand.ravel(), "price": price.ravel()}, index).reset_index()
sales, plan = table[table.ds < days[-horizon]], table[table.ds >= days[-horizon]].drop(columns="y")

# %%
# ``f.inputs["price"]`` holds each item's past prices, and then the planned ones.
model = tj.Forecaster(horizon=horizon, future="price").fit(sales)
f = model.as_function(future=plan)


def profit(markup: jax.Array) -> jax.Array:
    prices = f.inputs["price"].at[:, -horizon:].set(markup * cost)
    return (f.mean({**f.inputs, "price": prices}) * (markup - 1) * cost).sum()


# %%
# Each item gets one price for the week. It stays within the range that the history has seen.
optimizer = optax.adam(optax.linear_schedule(0.05, 0, 60))
markup, slope = jnp.full((8, 1), 1.9), jax.jit(jax.grad(profit))
state = optimizer.init(markup)
for _ in range(60):
    updates, state = optimizer.update(-slope(markup), state)
    markup = jnp.clip(markup + updates, 1.15, 2.1)

prices = pd.DataFrame({"found": np.ravel(markup * cost), "best": 1.5 * cost.ravel()}, f.ids)
prices.to_csv("prices.csv")
print(prices.round(2))
