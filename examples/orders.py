"""
From a log of sales to orders
=============================

A till writes a row for each sale. This turns such a log into this week's orders, and then checks
on past weeks that they would have paid. Run it with ``python examples/orders.py``.
"""

# %%
# The log here is simulated. Yours can be a file, with any column names.
import numpy as np
import pandas as pd

import tcnjax as tj

days = tj.simulated_retail(series=20, days=400, new_items=0, end="2025-10-12")
sold = days.loc[days.index.repeat(days["y"].astype(int))]
hours = pd.to_timedelta(np.random.default_rng(0).uniform(8, 20, len(sold)), unit="h").round("s")
log = pd.DataFrame({"sku": sold["unique_id"], "time": sold["ds"] + hours, "units": 1})
log.to_csv("receipts.csv", index=False)
print(log.head())

# %%
# The reader sums the log to days, and a day without a sale becomes 0. The horizon must reach
# the delivery after next.
model = tj.Forecaster(horizon=21, freq="D", aggregate="sum").fit("receipts.csv")
forecast = model.predict()
forecast.plot(["item_02", "item_03"]).savefig("forecast.png")

# %%
# Each item has 20 units in stock, is ordered every 7 days in packs of 6, and takes 3 days to come.
# A unit on the shelf costs 0.05 a day, and a lost sale 2.
items = pd.DataFrame({"sku": forecast.ids, "on_hand": 20, "lead_time": 3, "review": 7, "pack": 6})
items = items.assign(holding_cost=0.05, shortage_cost=2.0)
orders = forecast.orders(items)
orders.to_csv("orders.csv", index=False)
print(orders[["unique_id", "order", "ds", "stockout_probability"]].head())

# %%
# Would such orders have paid? Replay the last eight weeks, beside the textbook rule: a moving
# average with a safety stock.
replay = model.simulate("receipts.csv", items, periods=56)
replay.metrics.to_csv("replay.csv")
print(replay.metrics[["cost", "fill_rate", "stock"]].round(2))
