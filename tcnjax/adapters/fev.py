"""Answering a task of fev, the library behind fev-bench."""

from typing import Any

import numpy as np
import pandas as pd

from tcnjax.adapters import series

with series.extra("fev"):
    import datasets
    import fev

_SQUARED = ("MSE", "RMSE", "RMSSE")  # the mean is best for these, and the median for the others


def predict(
    task: fev.Task, model: Any = None, *, covariates: bool = True, **options: Any
) -> list[datasets.DatasetDict]:
    """Fit on what precedes a task's first window, and forecast each window.

    Each target column is a series of its own. The point forecast is the mean if the task's metric
    squares errors, and otherwise the median.

    Args:
        task: The task.
        model: As for ``Forecaster``. Default: the default model.
        covariates: Read the task's known, past and static columns. Default: yes.
        **options: Other arguments of ``Forecaster``, such as ``training``.

    Returns:
        The predictions for each window, as ``task.evaluation_summary`` takes them.

    Raises:
        InputError: An option is wrong, or the model cannot use a kind of covariate.
    """
    metric = task.eval_metric if isinstance(task.eval_metric, str) else task.eval_metric["name"]
    point = 0 if metric.upper() in _SQUARED else 1
    columns = {"predictions": point} | {str(q): 2 + n for n, q in enumerate(task.quantile_levels)}
    fitted, answers = None, []
    for window in task.iter_windows(num_proc=0):  # fev would fork, which is unsafe beside JAX
        each = _series(window, covariates)
        fitted = fitted or series.fit(each, model, options)
        values = series.forecast(fitted, each, [0.5, *task.quantile_levels])
        step = len(task.target_columns)
        answer = {
            target: datasets.Dataset.from_dict(
                {name: values[number::step, :, n] for name, n in columns.items()}
            )
            for number, target in enumerate(task.target_columns)
        }
        answers.append(datasets.DatasetDict(answer))
    return answers


def _series(window: fev.EvaluationWindow, covariates: bool) -> list[series.Series]:
    """Each item's targets, in the window's order."""
    past, ahead = (
        table.with_format("pandas")[:].to_dict("records") for table in window.get_input_data()
    )
    found, time = [], window.timestamp_column
    for row, later in zip(past, ahead, strict=True):
        roles: dict[str, Any] = {
            "future": {n: np.append(row[n], later[n]) for n in window.known_dynamic_columns},
            "past": {name: row[name] for name in window.past_dynamic_columns},
            "static": {name: row[name] for name in window.static_columns},
        }
        times = pd.Index(row[time]), pd.Index(later[time])
        found += [
            series.Series(
                f"{row[window.id_column]}/{target}",
                *times,
                row[target],
                **(roles if covariates else {}),
            )
            for target in window.target_columns
        ]
    return found
