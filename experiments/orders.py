"""Replay a shop's orders on 150 items of M5, zero-shot, beside the moving average.

    python -m experiments.orders --data FOLDER

The items are ordered for 84 days, mostly daily, and take two days to come. M5 has no costs or shelf
lives, so they are made up. The folder holds m5_foods3_tx3.parquet; experiments.prepare makes
it.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import tcnjax as tj

USUAL = {"holding_cost": 0.05, "shortage_cost": 2.0}
SHOPS = {
    "usual costs": USUAL,
    "cheap shelves": {"holding_cost": 0.01, "shortage_cost": 4.0},
    "ordered weekly": {"review": 7, "holding_cost": 0.02, "shortage_cost": 1.0},
    "an order costs 3": USUAL | {"order_cost": 3.0},
    "keeps for 3 days": USUAL | {"shelf_life": 3, "unit_cost": 1.0},
}


def replays(sales: pd.DataFrame, periods: int, shops: Sequence[str]) -> pd.DataFrame:
    """The metrics of both rules in each of the ``SHOPS``. Each begins with empty shelves."""
    model = tj.Forecaster(horizon=21, training=tj.Training(steps=0))
    items = pd.DataFrame({"unique_id": sales["unique_id"].unique(), "on_hand": 0, "lead_time": 2})
    found = {
        name: model.simulate(sales, items.assign(**SHOPS[name]), periods=periods).metrics
        for name in shops
    }
    return pd.concat(found, names=["shop"])[["cost", "fill_rate", "stock", "waste"]]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.orders", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--items", type=int, default=150)
    parser.add_argument("--periods", type=int, default=84)
    parser.add_argument("--shops", nargs="+", choices=SHOPS, default=list(SHOPS))
    options = parser.parse_args(arguments)
    if not (file := options.data / "m5_foods3_tx3.parquet").exists():
        raise SystemExit(f"{file} is missing: python -m experiments.prepare m5_foods3_tx3")
    sales = pd.read_parquet(file, columns=["unique_id", "ds", "y"])
    ids = np.random.default_rng(0).permutation(sales["unique_id"].unique().tolist())[
        : options.items
    ]
    found = replays(sales[sales["unique_id"].isin(ids)], options.periods, options.shops)
    print(found.round(3).to_string())


if __name__ == "__main__":
    main()
