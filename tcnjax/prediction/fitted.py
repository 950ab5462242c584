"""A trained model, and its forecasts from any history."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from jaxtyping import Float

from tcnjax.config import FitConfig, limits
from tcnjax.core import step
from tcnjax.core.setup import ConfiguredModel
from tcnjax.data import ragged
from tcnjax.data.closures import closed_ahead
from tcnjax.data.history import History
from tcnjax.data.origins import without_long_gaps
from tcnjax.errors import InputError, TrainingError, listing
from tcnjax.models.base import Model, Variables
from tcnjax.models.composition import composition
from tcnjax.models.settings import MODELS
from tcnjax.nn.batch import Batch
from tcnjax.nn.levels import scores_of, values_at
from tcnjax.prediction.forecast import Forecast, Paths
from tcnjax.prediction.marginals import Marginals
from tcnjax.prediction.residuals import Residuals
from tcnjax.runtime.programs import Function
from tcnjax.runtime.runner import Runner, series_seeds

Run = Callable[..., np.ndarray]
_NEXT_BLOCK = 0x9E3779B9  # added to a series' seed for each further block of paths


@dataclass(frozen=True)
class FittedModel:
    """All that a fitted Forecaster holds. ``score`` is the best validation score, if any."""

    config: FitConfig
    configured: ConfiguredModel
    history: History  # the training data
    variables: Variables
    residuals: Residuals
    log: list[dict[str, Any]]
    score: float | None
    notes: list[str]

    def forecast(self, history: History, seed: int, notes: Sequence[str] = ()) -> Forecast:
        """Forecast from the end of each series. ``history`` holds the future covariates too."""
        model, preprocessor = self.configured.model, self.configured.preprocessor
        run, head = self._runner(history, seed), model.output
        raw = preprocessor.restore(run(step.forecast))
        if (broken := ~np.isfinite(raw).all((1, 2))).any():
            raise TrainingError(
                f"The forecast of {listing(np.array(history.names)[broken])} is not finite. Train "
                "with a lower learning rate, or another head or scaling."
            )
        raw = np.maximum.accumulate(raw, axis=-1, out=raw)
        knots = values_at(raw, np.array(self.residuals.scores)) if self.config.calibrate else raw
        closed = closed_ahead(history, self.config.horizon)
        if closed.any():
            knots = np.where(closed[..., None], 0, knots)
            notes = [
                *notes,
                f"Forecast 0 for {closed.sum():,} steps at hours or on weekdays for which their "
                "series has never had a row. If it is not closed then, add such rows with an "
                "empty target.",
            ]
        marginals = Marginals(knots, self.floor(history), head.whole, head.ceiling)
        seeds = series_seeds(history.names, seed)

        def own_paths(rows: slice, count: int) -> Paths:
            blocks = [run(step.sample_paths, rows, n) for n in range(-(-count // model.draws))]
            paths = preprocessor.restore(np.concatenate(blocks, 1)[:, :count])
            if not self.config.calibrate:
                return marginals[rows].finish(np.where(closed[rows, None], 0, paths))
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
            own_paths if model.draws else None,
            tuple(notes),
        )

    def members(self) -> list["FittedModel"]:
        """The models within a composite one."""
        parts = composition(self.configured.model).split(self.variables)
        return [
            replace(
                self,
                config=replace(self.config, model=model),
                configured=replace(self.configured, model=model),
                variables=own,
            )
            for model, own in parts
        ]

    def floor(self, history: History) -> Float[np.ndarray, " series"]:
        """0 for a series that may not be forecast below it, and minus infinity for the others."""
        signed = ragged.sums(history.y < 0, history.extents) > 0
        signed |= (history.lengths == 0) & (not self.configured.preprocessor.never_negative)
        return np.where(
            (signed | self.config.allow_negative) & (not self.configured.model.output.domain),
            -np.inf,
            0,
        )

    def describe(self, history: History, method: str) -> Float[np.ndarray, "series n"]:
        """Run one of the methods in the model's ``describes``, at the end of each series."""
        model = self.configured.model
        if method not in composition(model).describes:
            able = [
                c.__name__
                for c in MODELS.choices().values()
                if method in getattr(c, "describes", ())
            ]
            raise InputError(
                f"{type(model).__name__} has no {method.replace('_', ' ')}; {listing(able)} has."
            )
        return self._runner(history, 0)(_calling(method))

    def _runner(self, history: History, seed: int) -> Run:
        configured = self.configured
        check_forecast_size(len(history), self.config.horizon)
        runner = Runner.of(configured.model, configured.spec, self.config.training.devices)
        history = without_long_gaps(
            history, configured.training_spec.context, configured.summary.season
        )
        panel, seeds = configured.encode(history), series_seeds(history.names, seed)

        def run(function: Function, rows: slice = slice(None), block: int = 0) -> np.ndarray:
            series, shift = np.arange(len(history))[rows], np.uint32(block * _NEXT_BLOCK % 2**32)
            call = runner.forecast if function is step.forecast else partial(runner, function)
            return call(self.variables, panel, series, panel.lengths[series], seeds[series] + shift)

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
