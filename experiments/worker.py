"""One model on one task in a process of its own; the last line printed is the result as JSON.

Seconds cover fitting and forecasting, compilation included. Imports and reading the file are
left out, for every library alike.
"""

import json
import resource
import sys
import time
from pathlib import Path

import pandas as pd

from experiments.peers import PEERS, Runner
from experiments.tasks import COLUMNS, QUANTILES, TASKS, Task, score


def ours(name: str) -> Runner:
    """A tcnjax model with its defaults, used through the public interface."""
    from tcnjax import Forecaster, Training

    def run(task: Task, table: pd.DataFrame, seed: int) -> pd.DataFrame:
        model = Forecaster(
            name, horizon=task.horizon, future=task.future, training=Training(seed=seed)
        )
        return model.backtest(table, windows=task.windows, quantiles=QUANTILES).forecasts

    return run


def main(folder: str, task_name: str, model: str, seed: str) -> None:
    task = TASKS[task_name]
    table = task.load(Path(folder))
    run = PEERS[model]() if model in PEERS else ours(model)
    began = time.perf_counter()
    forecasts = run(task, table, int(seed))[["unique_id", "ds", *COLUMNS]]
    seconds = time.perf_counter() - began
    forecasts[COLUMNS] = forecasts[COLUMNS].clip(lower=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps({**score(table, forecasts), "seconds": seconds, "peak_mb": peak}))


if __name__ == "__main__":
    main(*sys.argv[1:])
