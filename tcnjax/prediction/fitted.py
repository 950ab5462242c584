"""A trained model, and its forecasts from any history."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax.config import FitConfig, limits
from tcnjax.core import step
from tcnjax.core.setup import ConfiguredModel
from tcnjax.data import ragged
from tcnjax.data.closures import closed_ahead
from tcnjax.data.history import History
from tcnjax.data.origins import without_long_gaps
from tcnjax.data.summing import Drivers
from tcnjax.errors import InputError, TrainingError, listing
from tcnjax.models.base import Model, Variables
from tcnjax.models.composition import composition
from tcnjax.models.settings import MODELS
from tcnjax.nn.batch import Batch
from tcnjax.nn.levels import scores_of, values_at
from tcnjax.prediction.forecast import Forecast, Paths
from tcnjax.prediction.hierarchy import Levels, Tree
from tcnjax.prediction.joint import Joint
from tcnjax.prediction.marginals import Marginals
from tcnjax.prediction.reconciling import (
    Comparison,
    Reconciliation,
    compare,
    first_loadings,
    shifted,
)
from tcnjax.prediction.residuals import Residuals
from tcnjax.runtime import hosts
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
    reconciliation: Reconciliation | None = None  # with a hierarchy
    sums: "FittedModel | None" = None  # forecasts its sums, if it has any
    drivers: Drivers = field(default_factory=dict)  # their future covariates

    def forecast(self, history: History, seed: int, notes: Sequence[str] = ()) -> Forecast:
        """Forecast from the end of each series. ``history`` holds the future covariates too."""
        if self.reconciliation is None:
            return self.apart(history, seed, notes)
        hosts.check_alone()
        tree = self.tree(history)
        forecast = self.apart(history, seed, [*notes, *tree.notes()])
        comparison = self.compared(tree, forecast._marginals)
        marginals = shifted(forecast._marginals, comparison.shifts(self.reconciliation.pull))
        residuals = self.residuals, (self.sums or self).residuals
        joint = Joint(marginals, comparison.loadings, comparison.shared(), *residuals, seed)
        return replace(
            forecast, _marginals=marginals, _own_paths=joint.paths, _levels=Levels(tree, joint)
        )

    def tree(self, history: History) -> Tree:
        """The hierarchy over ``history``."""
        return Tree(history, self.config.horizon, self.configured.summary.season)

    def compared(self, tree: Tree, series: Marginals) -> Comparison:
        """Forecast the sums, and set the forecast of the ``series`` beside them.

        The idle ones among these become 0 in place.
        """
        series.knots[tree.idle] = 0
        names, learned = tree.history.names, self.reconciliation
        assert learned is not None
        found = pd.Index(self.configured.preprocessor.ids).get_indexer(pd.Index(names))
        errors = learned.errors[found] * (found >= 0)[:, None]
        start = first_loadings(names, errors, learned.redundancy, tree.horizon)
        if self.sums and len(tree.sums):
            history = tree.history_of_sums(self.drivers)
            own, heeded = self.sums.apart(history, 0)._marginals, tree.heeded(history)
        else:
            own = series[np.zeros(len(tree.sums), int)]
            heeded = np.zeros((len(tree.sums), tree.horizon), bool)
        return compare(series, start, tree.sums, own, heeded, learned)

    def apart(self, history: History, seed: int, notes: Sequence[str] = ()) -> Forecast:
        """Forecast each series on its own."""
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
        return self._runner(history, 0)(_Calling(method))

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


@dataclass(frozen=True)
class _Calling:
    method: str

    def __call__(self, model: Model, variables: Variables, batch: Batch) -> Any:
        return model.apply(variables, batch, method=self.method)
