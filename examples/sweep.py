"""Sweep three learning rates with two seeds each, in one program, with an optimiser of optax's.

JAX_NUM_CPU_DEVICES=4 python examples/sweep.py
"""

import optax

import tcnjax as tj

sales = tj.simulated_retail(series=40, days=300, new_items=0)[["unique_id", "ds", "y"]]

# A member's learning rate multiplies the optimiser's updates, so the schedule starts at 1.
optimizer = optax.lion(optax.linear_schedule(1.0, 0.0, 200))
sweep = tj.Ensemble(tj.MLP(hidden=32), seeds=[0, 1], learning_rates=[1e-4, 1e-3, 1e3])
training = tj.Training(steps=200, checks=5, optimizer=optimizer)


def report(told: dict) -> None:
    if "score" in told:
        print(f"step {told['step']}:", *(f"{score:.3g}" for score in told["each_score"]))


model = tj.Forecaster(sweep, horizon=14, training=training).fit(sales, callbacks=[report])
scores = model.member_scores()  # the highest rate diverges, and its members are dropped
scores.to_csv("scores.csv")
print(scores)
model.plot_training().savefig("sweep.png")
model.members()[scores["score"].idxmin()].save("best")
