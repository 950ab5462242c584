"""Accuracy at every level of a hierarchy: with ``hierarchy``, with paths simply summed, and MinT.

    python -m experiments.hierarchies --data data --peers .venv-peers/bin/python

The levels are the total, each of a task's columns alone, and the series. Each fit has a process of
its own, and only that imports its library.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.recording import add_record_option, record
from experiments.benchmarks.tasks import COLUMNS, QUANTILES, Task, read_tasks, score

TABLE = Path(__file__).parent / "benchmarks/hierarchies.csv"
TOTAL, SERIES = "total", "unique_id"
Forecasts = dict[str, pd.DataFrame]  # for each level: its label as unique_id, ds and the deciles


def with_hierarchy(task: Task, table: pd.DataFrame, columns: list[str], seed: int) -> Forecasts:
    """The default model, told the levels."""
    from tcnjax import Forecaster, Training

    model = Forecaster(horizon=task.horizon, hierarchy=columns, training=Training(seed=seed))
    result = model.backtest(table, windows=task.windows)
    sums = {name: result.by([name]).forecasts for name in columns}
    return {TOTAL: result.by([]).forecasts, **sums, SERIES: result.forecasts}


def summed(task: Task, table: pd.DataFrame, columns: list[str], seed: int) -> Forecasts:
    """The default model without a hierarchy. Its series' paths are independent."""
    from tcnjax import Forecaster, Training

    model = Forecaster(horizon=task.horizon, training=Training(seed=seed))
    result = model.backtest(table.drop(columns=columns), windows=task.windows)
    labels, frames = table.assign(total=TOTAL).groupby(SERIES).first(), {}
    for window in result.windows:
        paths, times = window.paths(1000), window.to_frame()["ds"][: task.horizon]
        for name in (TOTAL, *columns):
            owners = labels.loc[window.ids, name].to_numpy()
            for label in np.unique(owners):
                deciles = np.quantile(paths[owners == label].sum(0), QUANTILES, axis=0).T
                frame = pd.DataFrame(deciles, columns=COLUMNS).assign(unique_id=label, ds=times)
                frames.setdefault(name, []).append(frame)
    return {name: pd.concat(each) for name, each in frames.items()} | {SERIES: result.forecasts}


def mint(task: Task, table: pd.DataFrame, columns: list[str], seed: int) -> Forecasts:
    """AutoETS on every series and sum, fitted anew for each window, and reconciled by
    HierarchicalForecast's MinT with the shrunk covariance and normal intervals."""
    from hierarchicalforecast.core import HierarchicalReconciliation
    from hierarchicalforecast.methods import MinTrace
    from hierarchicalforecast.utils import aggregate
    from statsforecast import StatsForecast, models

    from experiments.baselines.peers import LEVELS, deciles_of

    spec = [[TOTAL], *([TOTAL, name] for name in columns), [TOTAL, *columns, "item"]]
    labelled = table.rename(columns={SERIES: "item"}).assign(total=TOTAL)
    labelled = labelled.assign(**{c: f"{n}:" + labelled[c] for n, c in enumerate(columns)})
    every, matrix, tags = aggregate(labelled, spec)
    frames = []
    for past, _ in task.splits(every):
        peer = StatsForecast([models.AutoETS(task.season)], freq=task.freq, n_jobs=-1)
        base = peer.forecast(df=past, h=task.horizon, level=LEVELS, fitted=True)
        frame = HierarchicalReconciliation([MinTrace("mint_shrink")]).reconcile(
            Y_hat_df=base, Y_df=peer.forecast_fitted_values(), S_df=matrix, tags=tags,
            level=LEVELS, intervals_method="normality", seed=seed,
        )  # fmt: skip
        name = "AutoETS/MinTrace_method-mint_shrink"
        frames.append(deciles_of(frame, name, name))
    both, found = pd.concat(frames), {}
    if table["y"].min() >= 0:  # as tcnjax does by itself
        both[COLUMNS] = both[COLUMNS].clip(lower=0)
    for name, level, ids in zip((TOTAL, *columns, SERIES), spec, tags.values(), strict=True):
        rows = both[both[SERIES].isin(ids)]
        label = rows[SERIES].str.split("/", n=len(level) - 1).str[-1]
        found[name] = rows.assign(
            unique_id=label.str.partition(":")[2] if name in columns else label
        )
    return found


METHODS = {"hierarchy": with_hierarchy, "summed": summed, "mint": mint}


def scores(task: Task, table: pd.DataFrame, forecasts: Forecasts) -> dict[str, float]:
    """WQL as the mean over the levels, the series' own, and the coverage of the sums' intervals."""
    rows = {}
    for name, frame in forecasts.items():
        labels = table.assign(total=TOTAL)[name].rename(SERIES)
        actual = table.groupby([labels, "ds"])["y"].sum().reset_index()
        rows[name] = score(task, actual, frame)
        if rows[name]["scored"] != labels.nunique() * task.windows * task.horizon:
            raise SystemExit(f"The level {name} has values without a forecast, or holes.")
    levels = pd.DataFrame(rows).T
    return {
        "wql": levels["wql"].mean(),
        "series_wql": levels.loc[SERIES, "wql"],
        "sums_coverage80": levels["coverage"].drop(SERIES).mean(),
    }


def run_here(data: Path, row: pd.Series, method: str, seed: int) -> dict[str, float]:
    """One method on one task. Seconds include its library's import."""
    task, columns = Task.of(row), row["levels"].split()
    table = pd.read_parquet(data / f"{task.file}.parquet", columns=[SERIES, "ds", "y", *columns])
    table = table.astype({"y": float, **dict.fromkeys([SERIES, *columns], str)})
    began = time.perf_counter()
    forecasts = METHODS[method](task, table, columns, seed)
    return {"seconds": time.perf_counter() - began, **scores(task, table, forecasts)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--peers", help="a Python that has the peers group; without it, no MinT")
    parser.add_argument("--table", type=Path, default=TABLE, help="a CSV file of tasks")
    parser.add_argument("--seeds", type=int, default=2, help="for tcnjax; MinT runs once")
    parser.add_argument("--here", nargs=3, help=argparse.SUPPRESS)
    add_record_option(parser)
    options, rows = parser.parse_args(), []
    tasks = read_tasks(options.table)
    if options.here:
        task, method, seed = options.here
        return print(json.dumps(run_here(options.data, tasks.loc[task], method, int(seed))))
    runs = [
        (sys.executable, m, seed) for m in ("hierarchy", "summed") for seed in range(options.seeds)
    ]
    for task in tasks.index:
        for python, method, seed in runs + [(options.peers, "mint", 0)] * bool(options.peers):
            command = [
                python,
                "-m",
                __spec__.name,
                "--data",
                options.data,
                "--table",
                options.table,
            ]
            done = subprocess.run(
                [*command, "--here", task, method, str(seed)], stdout=subprocess.PIPE, check=True
            )
            rows.append(
                {"task": task, "method": method, **json.loads(done.stdout.splitlines()[-1])}
            )
            print(rows[-1], file=sys.stderr, flush=True)
    table = pd.DataFrame(rows).groupby(["method", "task"], sort=False).mean()
    record(options.record, table)
    overall = np.exp(np.log(table).groupby("method", sort=False).mean())
    overall["sums_coverage80"] = table["sums_coverage80"].groupby("method").mean()
    print(table.to_string(float_format="{:.4g}".format), overall.round(4).to_string(), sep="\n\n")


if __name__ == "__main__":
    main()
