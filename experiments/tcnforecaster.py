"""TCNForecaster with its defaults against the searched model. Azure publishes no figures."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax

import tcnjax as tj
from experiments.datasets.protocols import Data
from experiments.harness.evidence import Scores
from experiments.harness.runner import Run
from experiments.harness.scoring import Trial, measured

MODEL = tj.TCNForecaster(faithful=True)


def searched(run: Run, data: Data, training: tj.Training, trials: int) -> Trial:
    """Search on the data before the test windows, then score the best model on them."""
    result = tj.search(
        next(data.splits())[0],
        MODEL,
        horizon=data.horizon,
        trials=trials,
        training=training,
        study=run.cache.path("studies", data, training),
        **data.roles,
    )
    name = f"leaderboard-{data.name}-{training.seed}.csv"
    result.leaderboard.to_csv(run.folder / name, index=False)
    return measured(data, result.best)


def compare(name: str, run: Run) -> None:
    """The first twelve trials are the landmarks. A full run has the model's own 100 epochs."""
    data, trials, searches = run.load(name), run.pick(2, 12, 100), []
    training = tj.Training(steps=run.steps(400, 400), batch_size=64, checks=run.pick(2, 8, 8))
    training = tj.Training(steps=run.options.steps) if run.size == "full" else training
    for seed in range(run.seeds * (alone := jax.process_count() == 1 and not run.planning)):
        own = replace(training, seed=seed)
        compute = partial(searched, run, data, own, trials)
        searches.append(run.cache.result(data, (own, trials), compute, Path(__file__)))
    rows: dict[str, Scores | str] = {"default": run.neural(data, MODEL, training)}
    rows["searched"] = Scores(searches) if alone else "A search runs on one host"
    if run.size != "quick":
        rows["default, with the horizon's covariates"] = run.neural(
            data, MODEL.clone(future=True), training
        )
    length = f" of {training.steps} steps" if training.steps else ""
    caption = f"{data.size}; {run.seeds} seeds of {trials} trials{length}."
    found = run.table(f"search-{name}", caption, rows, ["nrmse", "wql", "parameters"])
    for metric in ("nrmse", "wql"):
        found.claim("searched", "lower", "default", metric)


def main(arguments: Sequence[str] | None = None) -> None:
    every = {name: partial(compare, name) for name in ("pasta", "rossmann")}
    Run("tcnforecaster", __doc__, list(every), arguments).each(every)


if __name__ == "__main__":
    main()
