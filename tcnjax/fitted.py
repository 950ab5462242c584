"""A trained model, and its forecasts from any history."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Float

from tcnjax import limits
from tcnjax.batch import Batch
from tcnjax.core import step
from tcnjax.core.problem import Problem
from tcnjax.core.programs import Function
from tcnjax.core.runner import Runner, series_seeds
from tcnjax.data import ragged
from tcnjax.data.frames import FrameKind
from tcnjax.data.history import History
from tcnjax.errors import InputError, TrainingError, listing
from tcnjax.forecast import Forecast, Paths
from tcnjax.levels import scores_of, values_at
from tcnjax.marginals import Marginals
from tcnjax.models.base import MODELS, Model, Variables
from tcnjax.recipe import Recipe
from tcnjax.residuals import Residuals

Run = Callable[..., np.ndarray]
_NEXT_BLOCK = 0x9E3779B9  # added to a series' seed for each further block of paths


@dataclass(frozen=True)
class Fitted:
    """``score`` is the best validation score, if there was validation."""

    problem: Problem
    variables: Variables
    residuals: Residuals
    log: list[dict[str, Any]]
    score: float | None
    notes: list[str]

    def forecast(self, recipe: Recipe, history: History, kind: FrameKind, seed: int) -> Forecast:
        """From the end of each series in ``history``, which holds the future covariates."""
        model, schema = self.problem.model, self.problem.schema
        run, head = self._runner(recipe, history, seed), model.output
        raw = schema.restore(run(step.forecast))
        if (broken := ~np.isfinite(raw).all((1, 2))).any():
            raise TrainingError(
                f"The forecast of {listing(np.array(history.names)[broken])} is not finite. Train "
                "with a lower learning rate, or another head or scaling."
            )
        raw = np.maximum.accumulate(raw, axis=-1, out=raw)
        knots = values_at(raw, np.array(self.residuals.scores)) if recipe.calibrate else raw
        marginals = Marginals(knots, self.floor(recipe, history), head.whole, head.ceiling)
        seeds = series_seeds(history.names, seed)

        def own_paths(rows: slice, count: int) -> Paths:
            blocks = [run(step.sample_paths, rows, n) for n in range(-(-count // model.draws))]
            paths = schema.restore(np.concatenate(blocks, 1)[:, :count])
            if not recipe.calibrate:
                return marginals[rows].finish(paths)
            ties = [np.random.default_rng(own).random(paths.shape[1:]) - 0.5 for own in seeds[rows]]
            scores = scores_of(raw[rows], (paths + head.whole * np.stack(ties)).swapaxes(1, 2))
            return marginals[rows].at(scores).swapaxes(1, 2)

        name = type(model).__name__
        return Forecast(
            name,
            history,
            marginals,
            self.residuals,
            seeds,
            kind,
            own_paths if model.draws else None,
        )

    def members(self) -> list["Fitted"]:
        """The models within a composite one."""
        parts = self.problem.model.split(self.variables)
        return [
            replace(self, problem=replace(self.problem, model=model), variables=own)
            for model, own in parts
        ]

    def floor(self, recipe: Recipe, history: History) -> Float[np.ndarray, " series"]:
        """0 for a series that may not be forecast below it, and minus infinity for the others."""
        signed = ragged.sums(history.y < 0, history.extents) > 0
        signed |= (history.lengths == 0) & (not self.problem.schema.never_negative)
        return np.where(
            (signed | recipe.allow_negative) & (not self.problem.model.output.domain), -np.inf, 0
        )

    def describe(
        self, recipe: Recipe, history: History, method: str
    ) -> Float[np.ndarray, "series n"]:
        """One of the vectors that the model ``describes``, at the end of each series."""
        model = self.problem.model
        if method not in model.describes:
            able = [c.__name__ for c in MODELS.choices().values() if method in c.describes]
            raise InputError(
                f"{type(model).__name__} has no {method.replace('_', ' ')}; {listing(able)} has."
            )
        return self._runner(recipe, history, 0)(_calling(method))

    def _runner(self, recipe: Recipe, history: History, seed: int) -> Run:
        problem = self.problem
        check_forecast_size(len(history), recipe.horizon)
        runner = Runner.of(problem.model, problem.spec, recipe.training.devices)
        panel, seeds = problem.encode(history), series_seeds(history.names, seed)

        def run(function: Function, rows: slice = slice(None), block: int = 0) -> np.ndarray:
            series, shift = np.arange(len(history))[rows], np.uint32(block * _NEXT_BLOCK % 2**32)
            return runner(
                function,
                self.variables,
                panel,
                series,
                panel.lengths[series],
                seeds[series] + shift,
            )

        return run


def check_forecast_size(series: int, horizon: int) -> None:
    """Refuse a forecast that would exhaust the machine."""
    if series * horizon > limits.FORECAST_CELLS:
        raise InputError(
            f"{series:,} series by {horizon:,} steps is past the limit of "
            f"{limits.FORECAST_CELLS:,}. Forecast fewer series at a time."
        )


@cache
def _calling(method: str) -> Function:
    def call(model: Model, variables: Variables, batch: Batch) -> Any:
        return model.apply(variables, batch, method=method)

    return call
