"""Replay the VN2 inventory challenge: 599 items, ordered once a week for six weeks.

    python -m experiments.vn2 --data FOLDER

The folder holds vn2.parquet and vn2_stock.csv; experiments.prepare makes them. With
--back, the same game is played on earlier weeks, which are the ones to choose on.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import tcnjax as tj

WEEKS, LEAD_TIME, HOLDING, SHORTAGE = 8, 2, 0.2, 1.0
_AVERAGED, _COVERED = 13, 4  # weeks, in the organiser's benchmark
_WEEK = pd.Timedelta(weeks=1)


def benchmark_target(known: pd.DataFrame) -> pd.Series:
    """The organiser's order-up-to level: four weeks of a seasonal moving average.

    ``known`` has a row for each item and a column for each week, and is empty where out of stock.
    """
    weeks = pd.DatetimeIndex(known.columns)
    season = known.mean().groupby(weeks.isocalendar().week.to_numpy()).mean()
    adjusted = known / season[weeks.isocalendar().week].to_numpy()
    ahead = pd.date_range(weeks[-1] + _WEEK, periods=_COVERED, freq=_WEEK).isocalendar().week
    return (adjusted.iloc[:, -_AVERAGED:].mean(axis=1) * season[ahead].sum()).fillna(0)


def play_benchmark(sales: pd.DataFrame, stock: pd.DataFrame) -> tuple[float, pd.DataFrame]:
    """The benchmark's cost of the last weeks of ``sales``, and its stock after them.

    It shares no code with ``simulate``. ``stock`` has on_hand, due_1 and due_2 for each id.
    """
    y, there = (sales.pivot(index="unique_id", columns="ds", values=v) for v in ("y", "in_stock"))
    known, cost = y.where(there == 1), 0.0
    held, first, second = (stock[name].reindex(y.index) for name in ("on_hand", "due_1", "due_2"))
    for week, now in enumerate(range(y.shape[1] - WEEKS, y.shape[1])):
        order = (benchmark_target(known.iloc[:, :now]) - held - first - second).clip(0).round()
        left = held + first - y.iloc[:, now]
        held, first, second = left.clip(0), second, order
        cost += (week >= LEAD_TIME) * (HOLDING * held.sum() + SHORTAGE * (-left).clip(0).sum())
    return cost, pd.DataFrame({"on_hand": held, "due_1": first, "due_2": second})


def game(folder: Path, back: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The sales up to ``back`` weeks before the end, and the stock before their last eight.

    An earlier game begins with the stock that eight weeks of the benchmark leave.
    """
    files = [folder / "vn2.parquet", folder / "vn2_stock.csv"]
    if missing := [file for file in files if not file.exists()]:
        raise SystemExit(f"{missing[0]} is missing: python -m experiments.prepare vn2 vn2_stock")
    sales = pd.read_parquet(files[0]).drop(columns="is_test", errors="ignore")
    stock = pd.read_csv(files[1], index_col="unique_id")
    if back:
        sales = sales[sales["ds"] <= sales["ds"].max() - back * _WEEK]
        stock = play_benchmark(sales[sales["ds"] <= sales["ds"].max() - WEEKS * _WEEK], 0 * stock)[
            1
        ]
    return sales, stock


def play(sales: pd.DataFrame, stock: pd.DataFrame, training: tj.Training) -> pd.DataFrame:
    """The metrics of ``simulate``, and the benchmark's cost."""
    first = sales["ds"].max() - (WEEKS - 1) * _WEEK
    items = stock[["on_hand"]].reset_index()
    items = items.assign(lead_time=LEAD_TIME, holding_cost=HOLDING, shortage_cost=SHORTAGE)
    due = pd.concat(
        pd.DataFrame({"ds": first + week * _WEEK, "quantity": stock[f"due_{week + 1}"]})
        for week in range(LEAD_TIME)
    ).reset_index()
    static = [name for name in ("store", "product", "group", "department") if name in sales]
    model = tj.Forecaster(horizon=WEEKS, available="in_stock", static=static, training=training)
    metrics = model.simulate(sales, items, periods=WEEKS, due=due).metrics
    metrics.loc["Organiser's benchmark"] = np.nan
    metrics.loc["Organiser's benchmark", "cost"] = play_benchmark(sales, stock)[0]
    return metrics


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.vn2", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--back", type=int, nargs="+", default=[0], help="weeks before the end")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--steps", type=int, help="of training; 0 is zero-shot")
    options = parser.parse_args(arguments)
    results = {
        (back, seed): play(*game(options.data, back), tj.Training(seed=seed, steps=options.steps))
        for back in options.back
        for seed in range(options.seeds)
    }
    table = pd.concat(results, names=["back", "seed"]).reset_index()
    formats = dict.fromkeys(("fill_rate", "service_level"), "{:.3f}".format)
    print(
        table.to_string(index=False, na_rep="", formatters=formats, float_format="{:,.1f}".format)
    )


if __name__ == "__main__":
    main()
