"""What rivals and look-alikes are worth on real sales.

    python -m experiments.planning --data FOLDER

rivals backtests the default model with and without them. As a control, the groups are also drawn
at random. look-alikes hides the history of some real items, and forecasts them as new. A table that
the folder lacks is passed over.
"""

import argparse
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tcnjax as tj

LEVELS = np.arange(1, 10) / 10
GUESS = 0.3  # the standard deviation of the logarithm of a planner's error about the level
Row = dict[str, Any]
MARKETS = {  # the horizon, the windows, the covariates, and the column of the groups
    "tuna": (8, 6, ["price", "display"], None),
    "journey": (4, 3, ["mailer", "display"], "category"),
    "cheese": (6, 2, ["price", "display"], None),
    "pasta": (14, 4, ["promotion"], "brand"),
}
LAUNCHES = {  # the horizon, the covariates, the static columns, and what a look-alike shares
    "pasta": (14, ["promotion"], ["brand"], ["brand"]),
    "m5_all_447d": (28, ["snap"], ["item_id", "store_id"], ["item_id", "state_id"]),
}


def rivals(name: str, table: pd.DataFrame, seeds: int) -> Iterator[Row]:
    """The WQL of each way to group the series. Without a column for that, they are one group."""
    horizon, windows, future, column = MARKETS[name]
    own = table.groupby("unique_id", observed=True)[column or "unique_id"].first()
    groupings = {"none": None, "real": own if column else own.map(lambda _: "all")}
    if column:
        groupings["random"] = pd.Series(np.random.default_rng(0).permutation(own), own.index)
    for grouping, groups in groupings.items():
        grouped = table if groups is None else table.assign(group=table["unique_id"].map(groups))
        for steps, seed in [(0, 0), *((None, seed) for seed in range(seeds))]:
            model = tj.Forecaster(
                horizon=horizon,
                future=future,
                rivals=None if groups is None else "group",
                training=tj.Training(steps=steps, seed=seed),
            )
            wql = model.backtest(grouped, windows=windows).metrics["wql"].iloc[0]
            fit = "zero-shot" if steps == 0 else "fitted"
            yield {"table": name, "fit": fit, "groups": grouping, "wql": wql}


def look_alikes(name: str, table: pd.DataFrame, seeds: int) -> Iterator[Row]:
    """A fifth of the items are new to the model, and have 0, 7 or 14 days of their own.

    Each is like a random item that shares its columns. The factor is 1, or a guess: the true ratio
    of their sales in the last 56 hidden days, with an error.
    """
    horizon, future, static, shared = LAUNCHES[name]
    table = table.astype({"unique_id": str})
    if "item_id" in table:  # for time's sake
        table = table[table["item_id"].isin(table["item_id"].unique()[::15])]
    table = table[[*dict.fromkeys(["unique_id", "ds", "y", *future, *static, *shared])]]
    origin = table["ds"].max() - pd.Timedelta(days=horizon + 83)  # before any benchmark's windows
    past = table[table["ds"] < origin]
    later = table[table["ds"].between(origin, origin + pd.Timedelta(days=horizon - 1))]
    labels = table.groupby("unique_id")[shared].first()
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        new = labels.sample(frac=0.2, random_state=rng)
        pairs = new.reset_index().merge(labels.drop(new.index).rename_axis("like").reset_index())
        pairs = pairs.sample(frac=1, random_state=rng).drop_duplicates("unique_id")
        like = pairs[["unique_id", "like"]].join(
            table.groupby("unique_id")[static].first(), "unique_id"
        )
        training = tj.Training(seed=seed)
        model = tj.Forecaster(horizon=horizon, future=future, static=static, training=training)
        model.fit(past[~past["unique_id"].isin(new.index)])
        actual = later[later["unique_id"].isin(like["unique_id"])]
        for days in (0, 7, 14):
            launch = origin - pd.Timedelta(days=days)
            hidden = past[past["ds"].between(launch - pd.Timedelta(days=56), launch, "left")]
            level = hidden.groupby("unique_id")["y"].mean() + 0.02
            ratio = level[like["unique_id"]].to_numpy() / level[like["like"]].to_numpy()
            guess = like.assign(factor=ratio * rng.lognormal(0, GUESS, len(like)))
            rows = past[past["unique_id"].isin(like["unique_id"]) & (past["ds"] >= launch)]
            for way, links in {"cold start": None, "factor 1": like, "a guess": guess}.items():
                own = model.update(rows) if days else model
                own = own if links is None else own.update(like=links)
                forecast = own.predict(future=actual.drop(columns="y")).to_frame(LEVELS)
                both = actual.merge(forecast.astype({"unique_id": str}), on=["unique_id", "ds"])
                assert len(both) == len(actual)
                wql = tj.metrics.wql(
                    both["y"].to_numpy(), both.filter(like="q0").to_numpy(), LEVELS
                )
                yield {"table": name, "own days": days, "way": way, "wql": wql}


def main(arguments: Sequence[str] | None = None) -> None:
    parts: dict[str, tuple[Callable[..., Iterator[Row]], dict[str, Any]]] = {
        "rivals": (rivals, MARKETS),
        "look-alikes": (look_alikes, LAUNCHES),
    }
    parser = argparse.ArgumentParser("python -m experiments.planning", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args(arguments)
    logging.getLogger("tcnjax").setLevel(logging.ERROR)
    for measure, names in map(parts.__getitem__, options.only):
        files = [options.data / f"{name}.parquet" for name in names]
        if not (files := [*filter(Path.exists, files)]):
            raise SystemExit(f"No table is there: python -m experiments.prepare {' '.join(names)}")
        rows = (measure(file.stem, pd.read_parquet(file), options.seeds) for file in files)
        found = pd.concat(map(pd.DataFrame, rows))
        index, column = list(found.columns[:2]), found.columns[2]
        print(found.pivot_table("wql", index, column, sort=False).round(4).to_string(), "\n")


if __name__ == "__main__":
    main()
