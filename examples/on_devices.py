"""
A fit on all devices
====================

This fits a Forchestra on all the devices, with checkpoints, and forecasts from the saved model.
To try it without an accelerator, run ``JAX_NUM_CPU_DEVICES=4 python examples/on_devices.py``.
"""

# %%
# The predictors are split over the devices. The compiler's plan says whether each has room.
import jax

import tcnjax as tj

model = tj.Forchestra(tj.MLP(hidden=32), size=4, conductor_width=8, conductor_blocks=2)
training = tj.Training(steps=100, batch_size=64, checkpoint_dir="checkpoints/orchestra")
planned = tj.profile(model, horizon=14, length=300, training=training, eager=False)
print(f"{planned['memory_mb']['train']:.1f} MB on each of {jax.device_count()} devices")

# %%
# Run it again after a kill, and it goes on from its last checkpoint.
sales = tj.simulated_retail(series=40, days=300, new_items=0)[["unique_id", "ds", "y"]]
tj.Forecaster(model, horizon=14, training=training).fit(sales).save("model")
forecast = tj.Forecaster.load("model").predict().to_frame()
forecast.to_csv("forecast.csv", index=False)
print(forecast.head())
