"""
A model of your own, and a sweep
================================

This writes a network in a few lines, and trains six copies of it in one program under ``vmap``.
To split them over devices, run it with ``JAX_NUM_CPU_DEVICES=4 python examples/sweep.py``.
"""

# %%
# A direct model maps the scaled past of each window to its head's inputs for each step.
import jax
import optax
from flax import linen as nn

import tcnjax as tj
from tcnjax import core


class Gated(core.Direct):
    hidden: int = 32
    uses = ()  # the kinds of covariate that it reads

    @nn.compact
    def __call__(self, batch: core.Batch, scale: core.Scale) -> jax.Array:
        x = self.history(batch, scale).reshape(len(batch.y), -1)
        x = nn.glu(nn.Dense(2 * self.hidden)(x))
        raw = nn.Dense(batch.spec.horizon * self.output.size)(x)
        return raw.reshape(len(x), batch.spec.horizon, -1)


# %%
# Cross two seeds with three learning rates. Any optax optimiser will do. A member's rate
# multiplies its updates, so the schedule starts at 1.
sales = tj.simulated_retail(series=40, days=300, new_items=0)[["unique_id", "ds", "y"]]
sweep = tj.Ensemble(Gated(), seeds=[0, 1], learning_rates=[1e-4, 1e-3, 1e3])
optimizer = optax.lion(optax.linear_schedule(1.0, 0.0, 200))
training = tj.Training(steps=200, checks=5, optimizer=optimizer)


def report(told: dict) -> None:
    if "score" in told:
        print(f"step {told['step']}:", *(f"{score:.3g}" for score in told["each_score"]))


model = tj.Forecaster(sweep, horizon=14, training=training).fit(sales, callbacks=[report])

# %%
# The highest rate diverges, so its members are dropped and the others go on.
scores = model.member_scores()
scores.to_csv("scores.csv")
print(scores[["seed", "learning_rate", "score"]])
model.plot_training().savefig("sweep.png")

# %%
# A member is a whole Forecaster, with quantiles, paths and orders.
best = model.members()[scores["score"].idxmin()]
best.save("best")
print(best.predict().total(start=0, length=7).head())
