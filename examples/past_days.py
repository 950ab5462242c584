"""
Which past days a forecast rests on
===================================

The gradient of a forecast by its history says how far one more sale on each past day would move it.
"""

# %%
# Fit any network. These sales have a strong week, whose shape drifts.
import jax
import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import tcnjax as tj

rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=364)
weeks = 100 + 20 * rng.normal(size=(30, 1, 7)) + 2 * rng.normal(size=(30, 52, 7)).cumsum(1)
index = pd.MultiIndex.from_product([range(30), days], names=["unique_id", "ds"])
sales = pd.DataFrame({"y": rng.normal(weeks, 3).ravel()}, index).reset_index()
training = tj.Training(steps=600)
f = tj.Forecaster(tj.MLP(context=28), horizon=7, training=training).fit(sales).as_function()

# %%
# A series' forecast depends on its own history alone, so one gradient of the sum serves them all.
slopes = jax.jit(jax.grad(lambda y: f.mean({"y": y})[:, 0].sum()))(f.inputs["y"])
weights = pd.Series(slopes.mean(0), np.arange(28, 0, -1), name="weight").rename_axis("days before")
weights.to_csv("past_days.csv")
print(weights.nlargest(4))

# %%
# Tomorrow rests on the same weekday in the last weeks.
plt.bar(-weights.index, weights)
plt.gca().set(xlabel="days before tomorrow", ylabel="weight in tomorrow's forecast")
plt.savefig("past_days.png")
