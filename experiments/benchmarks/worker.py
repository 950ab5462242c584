"""One model on one task in a process of its own; the last line printed is the result as JSON.

Seconds cover fitting and forecasting, compilation included. Imports and reading the file are
left out, for every library alike.
"""

import json
import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from experiments.baselines.peers import PEERS, Runner
from experiments.benchmarks.tasks import COLUMNS, QUANTILES, Task, read_tasks, score

_ALIASES = {"zero-shot": None, "tcnjax-best": "best", "chronos2-tuned": "chronos2"}
_STEPS = {"zero-shot": 0, "chronos2-tuned": 200}


def ours(name: str, results: list[Any]) -> Runner:
    """A tcnjax model with its defaults. ``ensemble:lstm`` is an Ensemble with that base.

    ``zero-shot`` is the default model without training, and ``tcn-alone`` without its prior.
    ``tcnjax-best`` is ``Best``, and ``chronos2-tuned`` is ``Chronos2`` with steps to fine-tune.
    """
    from tcnjax import Ensemble, Forecaster, ForkTCN, Training

    def run(task: Task, table: pd.DataFrame, seed: int) -> pd.DataFrame:
        model = Ensemble(name.partition(":")[2]) if ":" in name else name
        model = _ALIASES.get(name, model)
        model = ForkTCN(pretrained=False) if name in ("tcn-alone", "first-release") else model
        training = Training(seed=seed, steps=_STEPS.get(name))
        forecaster = Forecaster(model, horizon=task.horizon, future=task.future, training=training)
        results.append(forecaster.backtest(table, windows=task.windows, quantiles=QUANTILES))
        return results[0].forecasts

    return run


def intervals(result: Any) -> dict[str, float]:
    """The coverage of 80% intervals with ties broken at random: of single steps, of the total
    over the scored steps, and of that total once the paths' steps are shuffled."""
    rng, ranks = np.random.default_rng(0), {"total80": [], "shuffled80": []}
    for forecast, y in zip(result.windows, result.actuals, strict=True):
        paths, actual = forecast.paths(200) * ~np.isnan(y)[:, None], np.nansum(y, 1, keepdims=True)
        for name, drawn in zip(ranks, (paths, rng.permuted(paths, axis=1)), strict=True):
            sums = drawn.sum(-1)
            ranks[name] += list(
                (sums < actual).mean(1) + rng.random(len(y)) * (sums == actual).mean(1)
            )
    totals = {
        name: float(np.mean(np.abs(np.array(rank) - 0.5) < 0.4)) for name, rank in ranks.items()
    }
    return {**result.metrics.iloc[0][["mase", "coverage80"]], **totals}


def beyond_wql(result: Any) -> dict[str, float]:
    """The tail loss, how the mean does, and what a blemish costs, unless that takes long."""
    rows, own = result.forecasts, result.metrics.iloc[0]
    of_median = np.sqrt(np.mean((rows["y"] - rows["q0.5"]) ** 2))
    means = {**own[["tail", "bias", "rmse"]], "rmse over median": own["rmse"] / of_median}
    slow = result.windows[0].name in ("Best", "Chronos2")
    return means | ({} if slow else result.blemished["over_clean"].to_dict())


@contextmanager
def kept_members() -> Iterator[list[np.ndarray]]:
    """Keep what a Combination's members forecast for the test windows."""
    from tcnjax.methods.combination import Weighted

    kept, mix = [], Weighted.mix

    def keep(self: Any, variables: Any, windows: Any, forecasts: list[np.ndarray]) -> np.ndarray:
        if windows.at_ends:
            kept.append(np.stack(forecasts))
        return mix(self, variables, windows, forecasts)

    with patch.object(Weighted, "mix", keep):
        yield kept


def members(result: Any, task: Task, table: pd.DataFrame, kept: np.ndarray) -> dict[str, float]:
    """The weight of each member of a Combination, and the WQL that it has alone."""
    fitted, found = result._fitted, {}
    weights, ends = (
        fitted.variables["combiner"]["weights"],
        np.cumsum([len(w.ids) for w in result.windows]),
    )
    for member, weight, knots in zip(fitted.configured.members, weights, kept, strict=True):
        with patch.object(
            type(fitted.method), "quantiles", side_effect=np.split(knots.copy(), ends)
        ):
            alone = [fitted.forecast(w._history, 0).to_frame(QUANTILES) for w in result.windows]
        name = type(member.model).__name__
        found[f"wql {name}"] = score(task, table, pd.concat(alone))["wql"]
        found[f"weight {name}"] = float(weight)
    return found


def main(folder: str, tasks: str, task_name: str, model: str, seed: str, stem: str = "") -> None:
    """The members' forecasts are written beside the ``stem``, to try other weights on."""
    task, results = Task.of(read_tasks(Path(tasks)).loc[task_name]), []
    table = task.load(Path(folder))
    run = PEERS[model]() if model in PEERS else ours(model, results)
    with nullcontext([]) if model in PEERS else kept_members() as kept:
        began = time.perf_counter()
        forecasts = run(task, table, int(seed))[["unique_id", "ds", *COLUMNS]]
        seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    if model in PEERS and table["y"].min() >= 0:  # as tcnjax does by itself
        forecasts[COLUMNS] = forecasts[COLUMNS].clip(lower=0)
    more = intervals(results[0]) | beyond_wql(results[0]) if results else {}
    if kept:
        more |= members(results[0], task, table, knots := np.concatenate(kept, 1))
        if stem:
            np.savez(f"{stem}.npz", members=knots, actuals=np.concatenate(results[0].actuals))
    print(
        json.dumps({**score(task, table, forecasts), "seconds": seconds, "peak_mb": peak, **more})
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
