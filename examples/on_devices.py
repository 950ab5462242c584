"""Fit a Forchestra on all the devices, with checkpoints, and forecast from the saved model.

JAX_NUM_CPU_DEVICES=4 python examples/on_devices.py
"""

import jax

import tcnjax as tj

sales = tj.simulated_retail(series=40, days=300, new_items=0)[["unique_id", "ds", "y"]]
model = tj.Forchestra(tj.MLP(hidden=32), size=4, conductor_width=8, conductor_blocks=2)
training = tj.Training(steps=100, batch_size=64, checkpoint_dir="checkpoints")

# The predictors are split over the devices. The compiler's plan says whether each has room.
planned = tj.profile(model, horizon=14, length=300, training=training, eager=False)
print(f"{planned['memory_mb']['train']:.1f} MB on each of {jax.device_count()} devices")

# Run it again after a kill, and it goes on from its last checkpoint.
tj.Forecaster(model, horizon=14, training=training).fit(sales).save("model")
tj.Forecaster.load("model").predict().to_frame().to_csv("forecast.csv", index=False)
