"""Other libraries on a benchmark task. Runs in the peers' own environment."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from experiments.benchmarks.tasks import COLUMNS, QUANTILES, Task

Runner = Callable[[Task, pd.DataFrame, int], pd.DataFrame]
QUIET = {"enable_progress_bar": False, "logger": False, "enable_model_summary": False}
LEVELS = [20, 40, 60, 80]


def _regular(task: Task, table: pd.DataFrame) -> pd.DataFrame:
    """Add the absent rows, which the peers need, as zeros marked unavailable."""
    from utilsforecast.preprocessing import fill_gaps

    full = fill_gaps(table, freq=task.freq, start="per_serie", end="per_serie")
    return full.assign(available_mask=full["y"].notna().astype(float)).fillna(0)


def deciles_of(frame: pd.DataFrame, name: str, median: str) -> pd.DataFrame:
    low = [f"{name}-lo-{level}" for level in reversed(LEVELS)]
    high = [f"{name}-hi-{level}" for level in LEVELS]
    frame = frame.rename(columns=lambda column: column.removesuffix(".0"))
    frame = frame.rename(columns=dict(zip([*low, median, *high], COLUMNS, strict=True)))
    return frame[["unique_id", "ds", *COLUMNS]]


def neuralforecast(name: str) -> Runner:
    """Defaults, but for the nine-quantile loss, standard scaling and 256 windows a batch."""
    from neuralforecast import NeuralForecast, models
    from neuralforecast.losses.pytorch import MQLoss

    def run(task: Task, table: pd.DataFrame, seed: int) -> pd.DataFrame:
        splits = list(task.splits(_regular(task, table)))
        model = getattr(models, name)(
            h=task.horizon,
            input_size=task.peer_context,
            loss=MQLoss(level=LEVELS),
            scaler_type="standard",
            windows_batch_size=256,
            futr_exog_list=list(task.future) or None,
            random_seed=seed + 1,
            enable_checkpointing=False,
            **QUIET,
        )
        peer = NeuralForecast([model], freq=task.freq)
        peer.fit(splits[0][0])
        frames = [peer.predict(past, futr_df=test.drop(columns="y")) for past, test in splits]
        return deciles_of(pd.concat(frames), name, f"{name}-median")

    return run


def gluonts_deepar() -> Runner:
    """Defaults, with a negative binomial on small counts and Student-t otherwise."""
    import lightning
    from gluonts.torch import DeepAREstimator
    from gluonts.torch.distributions import NegativeBinomialOutput, StudentTOutput

    def run(task: Task, table: pd.DataFrame, seed: int) -> pd.DataFrame:
        lightning.seed_everything(seed)
        freq = re.sub(r"(?<=[MQY])S\b", "", task.freq)  # a period has no start and end
        counts = (table["y"] % 1 == 0).all() and table["y"].median() < 20

        def entries(past: pd.DataFrame, test: pd.DataFrame) -> list[dict[str, Any]]:
            found = []
            for _, rows in pd.concat([past, test.assign(y=np.inf)]).groupby("unique_id"):
                y = rows["y"].where(rows["available_mask"] > 0)[np.isfinite(rows["y"])]
                entry = {"start": pd.Period(rows["ds"].iloc[0], freq), "target": y.to_numpy("f")}
                if task.future:
                    entry["feat_dynamic_real"] = rows[list(task.future)].to_numpy("f").T
                found.append(entry)
            return found

        splits = list(task.splits(_regular(task, table)))
        predictor = DeepAREstimator(
            freq,
            task.horizon,
            num_feat_dynamic_real=len(task.future),
            distr_output=NegativeBinomialOutput() if counts else StudentTOutput(),
            trainer_kwargs=QUIET,
        ).train(entries(splits[0][0], splits[0][1][:0]))
        frames = []
        for past, test in splits:
            paths = [forecast.samples for forecast in predictor.predict(entries(past, test))]
            frame = test.sort_values(["unique_id", "ds"])[["unique_id", "ds"]]
            frame[COLUMNS] = np.quantile(np.concatenate(paths, axis=1), QUANTILES, axis=0).T
            frames.append(frame)
        return pd.concat(frames)

    return run


def statsforecast(name: str) -> Runner:
    """A local model with the task's season, fitted anew for each window."""
    from statsforecast import StatsForecast, models

    def run(task: Task, table: pd.DataFrame, seed: int) -> pd.DataFrame:
        peer = StatsForecast([getattr(models, name)(task.season)], freq=task.freq, n_jobs=-1)
        frames = [
            peer.forecast(df=past[["unique_id", "ds", "y"]], h=task.horizon, level=LEVELS)
            for past, _ in task.splits(_regular(task, table))
        ]
        return deciles_of(pd.concat(frames), name, name)

    return run


def chronos2() -> Runner:
    """Zero-shot, with the future covariates. Loading the weights is not timed.

    As in its technical report, the series of a batch of 100 inform each other.
    """
    from chronos import Chronos2Pipeline

    pipeline = Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")

    def run(task: Task, table: pd.DataFrame, seed: int) -> pd.DataFrame:
        full, frames = _regular(task, table), []
        full["y"] = full["y"].where(full["available_mask"] > 0)

        def known(rows: pd.DataFrame) -> dict[str, np.ndarray]:
            return {name: rows[name].to_numpy("f") for name in task.future}

        for past, test in task.splits(full):
            before = past.groupby("unique_id")
            inputs = [
                {
                    "target": (seen := before.get_group(name))["y"].to_numpy("f"),
                    "past_covariates": known(seen),
                    "future_covariates": known(ahead),
                }
                for name, ahead in test.groupby("unique_id")
            ]
            found, _ = pipeline.predict_quantiles(
                inputs, task.horizon, QUANTILES, cross_learning=True, batch_size=100
            )
            frame = test.sort_values(["unique_id", "ds"])[["unique_id", "ds"]]
            frame[COLUMNS] = np.concatenate([each[0].numpy() for each in found])
            frames.append(frame)
        return pd.concat(frames)

    return run


OFFLINE: dict[str, Callable[[], Runner]] = {
    "nf-nhits": partial(neuralforecast, "NHITS"),
    "nf-bitcn": partial(neuralforecast, "BiTCN"),
    "gluonts-deepar": gluonts_deepar,
    "sf-naive": partial(statsforecast, "SeasonalNaive"),
    "sf-ets": partial(statsforecast, "AutoETS"),
}
PEERS = {**OFFLINE, "chronos-2": chronos2}  # which downloads its weights, so it runs only by name
