"""
Training on the cost of orders
==============================

``core.inventory_cost`` is the inventory simulator with gradients. This trains one network twice, on
the weighted quantile loss (WQL) and on the cost of its orders, and replays both on later days.
"""

# %%
# An order takes two days, and demand that finds no stock is lost. Each day, the network forecasts
# quantiles of the next three days' demand from the last 28 days. The shop orders up to one of them.
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from flax import linen as nn

import tcnjax as tj
from tcnjax import core

table = tj.simulated_retail(series=100, days=600, new_items=0)
sales = np.float32(table.pivot(index="unique_id", columns="ds", values="y").fillna(0))
windows = np.lib.stride_tricks.sliding_window_view(sales, 28 + 3, axis=1)
past, ahead = windows[..., :28], windows[..., 28:]
data = (past, ahead[..., 0], ahead.sum(-1))
train, test = (tuple(x[:, days] for x in data) for days in (slice(400), slice(403, None)))
levels = np.arange(1, 40) / 40


class Network(nn.Module):
    @nn.compact
    def __call__(self, past: jax.Array) -> jax.Array:
        scale = past.mean(-1, keepdims=True) + 0.1
        hidden = nn.relu(nn.Dense(32)(jnp.concatenate([past / scale, jnp.log(scale)], -1)))
        return 3 * scale * nn.softplus(nn.Dense(len(levels))(hidden))


def wql(quantiles: jax.Array, days: tuple, level: int) -> jax.Array:
    error = days[2][..., None] - quantiles
    return 2 * jnp.maximum(error * levels[None, None], error * (levels[None, None] - 1)).mean()


def cost(quantiles: jax.Array, days: tuple, level: int) -> jax.Array:
    terms = {"lead_time": 2, "holding_cost": 0.2, "shortage_cost": 1.0}
    return core.inventory_cost(days[1], levels=quantiles[..., level], **terms)[:, 2:].mean()


# %%
# The textbook level is 1 / (1 + 0.2) = 0.83, which is right only where demand waits. So the network
# that was trained on WQL also gets the level that was cheapest on the training days.
def trained(loss: Callable, seed: int, level: int = 32, steps: int = 1500) -> dict:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, steps))

    def step(carried: tuple, key: jax.Array) -> tuple:
        weights, state = carried
        items = jax.random.randint(key, (16,), 0, len(sales))
        days = tuple(jnp.asarray(x)[items] for x in train)
        slopes = jax.grad(lambda w: loss(Network().apply(w, days[0]), days, level))(weights)
        updates, state = optimizer.update(slopes, state)
        return (optax.apply_updates(weights, updates), state), None

    key = jax.random.key(seed)
    weights = Network().init(key, past[:1])
    return jax.lax.scan(step, (weights, optimizer.init(weights)), jax.random.split(key, steps))[0][
        0
    ]


rows = []
for seed in range(3):
    by_wql, by_cost = trained(wql, seed), trained(cost, seed)
    each = jax.vmap(cost, (None, None, 0))(Network().apply(by_wql, train[0]), train, jnp.arange(39))
    rules = {
        "WQL, textbook level": (by_wql, 32),
        "WQL, cheapest level": (by_wql, int(each.argmin())),
        "cost of orders": (by_cost, 32),
    }
    rows.append(
        {k: float(cost(Network().apply(w, test[0]), test, n)) for k, (w, n) in rules.items()}
    )
costs = pd.DataFrame(rows).rename_axis("seed")
costs.to_csv("order_costs.csv")
print(costs.round(3))
