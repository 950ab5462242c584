"""A trained model, and its forecasts from any history."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax.cleaning.cleaner import Cleaned, Cleaner, ForForecast
from tcnjax.cleaning.look_alikes import LookAlikes
from tcnjax.config import FitConfig
from tcnjax.core.setup import ConfiguredModel
from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.errors import InputError, TrainingError, listing
from tcnjax.forecast.result import Forecast
from tcnjax.hierarchy.joint import Joint
from tcnjax.hierarchy.reconciling import (
    Comparison,
    Reconciliation,
    compare,
    first_loadings,
    shifted,
)
from tcnjax.hierarchy.summing import Drivers
from tcnjax.hierarchy.tree import Levels, Tree
from tcnjax.io.budget import check_forecast_size
from tcnjax.methods.base import Method
from tcnjax.methods.selection import method_for
from tcnjax.models.base import Variables
from tcnjax.models.settings import MODELS
from tcnjax.notes import Note
from tcnjax.training.logs import of_member
from tcnjax.training.windows import Knots, Windows
from tcnjax.uncertainty.levels import scores_of, values_at, with_doubt
from tcnjax.uncertainty.marginals import Marginals
from tcnjax.uncertainty.paths import Copula, Drawn, Paths, PathSource, with_lasting, without_falls
from tcnjax.uncertainty.residuals import Residuals


@dataclass(frozen=True)
class FittedModel:
    """All that a fitted Forecaster holds. ``score`` is the best validation score, if any."""

    config: FitConfig
    configured: ConfiguredModel
    history: History  # the training data, and any updates; or no series, if it is not held
    variables: Variables
    residuals: Residuals
    log: list[dict[str, Any]]
    score: float | None
    notes: list[Note]
    reconciliation: Reconciliation | None = None  # with a hierarchy
    sums: "FittedModel | None" = None  # forecasts its sums, if it has any
    drivers: Drivers = field(default_factory=dict)  # their future covariates
    cleaner: Cleaner = field(default_factory=Cleaner)
    record: list[dict[str, Any]] = field(default_factory=list)  # a line for each scored update
    update_notes: list[Note] = field(default_factory=list)  # of the latest
    look_alikes: LookAlikes = field(default_factory=LookAlikes)

    @cached_property
    def method(self) -> Method:
        """What runs the model."""
        return method_for(self.configured, self.config.training.devices)

    @property
    def table(self) -> History:
        """The stored history."""
        if not len(self.history):
            raise InputError(
                "This model does not hold its table, which was too large or was not saved with "
                "it. Give it the data to forecast from; to add rows, add them there."
            )
        return self.history

    def without_table(self) -> "FittedModel":
        """With only the table's grid and columns."""
        return replace(self, history=self.history.emptied(), look_alikes=LookAlikes())

    def portable(self) -> "FittedModel":
        """With settings that hold on any machine."""
        return replace(self, config=self.config.portable(), sums=self.sums and self.sums.portable())

    def forecast(self, history: History, seed: int, notes: Sequence[Note] = ()) -> Forecast:
        """Forecast from the end of each series. ``history`` holds the future covariates too."""
        cleaned = self.cleaned(history := self.cleaner.with_rivals(history))
        unknown = self.configured.preprocessor.unknown_labels(history)
        notes = [*notes, *unknown]
        forecast = self.base_forecast(cleaned, seed, notes)
        forecast = replace(forecast, _history=history, _set_aside=cleaned.anomalies.rows)
        if self.reconciliation is None:
            return forecast
        tree = self.tree(cleaned.history)
        forecast = replace(forecast, notes=(*forecast.notes, *tree.notes()))
        comparison = self.compared(tree, forecast._marginals)
        marginals = shifted(forecast._marginals, comparison.shifts(self.reconciliation.pull))
        residuals = self.residuals, (self.sums or self).residuals
        joint = Joint(marginals, comparison.loadings, comparison.shared(), *residuals, seed)
        paths = Drawn(len(history), tree.horizon, joint.paths)
        return replace(forecast, _marginals=marginals, _paths=paths, _levels=Levels(tree, joint))

    def cleaned(self, history: History) -> Cleaned:
        """``history`` without the values that say nothing of demand."""
        return self.cleaner.cleaned(self.look_alikes.before_launch(history))

    def as_seen(self, history: History) -> History:
        """``history`` as the model sees it: cleaned, and without the times of closures."""
        return self.cleaner.while_open(self.cleaned(history).history)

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
            own, has_weight = self.sums.forecast(history, 0)._marginals, tree.has_weight(history)
        else:
            own = series[np.zeros(len(tree.sums), int)]
            has_weight = np.zeros((len(tree.sums), tree.horizon), bool)
        return compare(series, start, tree.sums, own, has_weight, learned)

    def base_forecast(self, cleaned: Cleaned, seed: int, notes: Sequence[Note] = ()) -> Forecast:
        """Forecast each series on its own, before any hierarchy reconciles them."""
        model, head, own = self.configured.model, self.configured.head, cleaned.history
        history = (cleaned := self.look_alikes.lent_to(cleaned)).history
        cleaning = self.cleaner.for_forecast(cleaned, self.config.horizon, head.whole)
        windows = self.ahead(cleaning.history, seed)
        raw = self.method.quantiles(self.variables, windows)
        if (broken := ~np.isfinite(raw).all((1, 2))).any():
            raise TrainingError(
                f"The forecast of {listing(history.ids(broken))} is not finite. Train "
                "with a lower learning rate, or another head or scaling."
            )
        knots = cleaning.finish(self.calibrated(np.maximum.accumulate(raw, axis=-1, out=raw)))
        marginals = Marginals(knots, *self.limits(history, cleaning, windows))
        if (new := cleaned.doubt > 0).any():
            knots[new], shares = with_doubt(knots[new], cleaned.doubt[new, None])
            marginals = replace(
                marginals, lasting=np.bincount(new.nonzero()[0], shares.mean(1), len(new))
            )
        source: PathSource = Copula(marginals, self.residuals, windows.seeds)
        if model.draws:
            draw = partial(self._own_paths, windows, raw, marginals, cleaning.factor)
            source = Drawn(len(history), self.config.horizon, draw)
        said = (*notes, *cleaned.notes, *cleaning.notes)
        return Forecast(type(model).__name__, own, marginals, source, said)

    def limits(self, history: History, cleaning: ForForecast, windows: Windows) -> tuple[Any, ...]:
        """Each series' floor, whether it is whole, its ceiling, and whether it only rises."""
        ceiling = np.clip(self.cleaner.ceilings(history), *self.bounds)
        floor = np.minimum(np.maximum(windows.floor, cleaning.reached), ceiling)
        return floor, cleaning.whole, ceiling, np.isfinite(cleaning.reached)

    def _own_paths(
        self,
        windows: Windows,
        raw: Knots,
        marginals: Marginals,
        factor: Float[np.ndarray, "series horizon"],
        rows: slice,
        count: int,
    ) -> Paths:
        """The model's paths, changed as its ``raw`` quantiles were to give the ``marginals``."""
        paths = self.method.paths(self.variables, windows[rows], count)
        own, seeds = marginals[rows], windows.seeds[rows]
        plain = own.finish(paths * factor[rows, None])
        if not np.any(reshaped := (np.asarray(own.lasting) > 0) | self.config.calibrate):
            return without_falls(plain, own)
        draws = map(np.random.default_rng, seeds)
        ties = np.stack([rng.random(paths.shape[1:]) - 0.5 for rng in draws])
        scores = scores_of(raw[rows], (paths + ties * self.configured.head.whole).swapaxes(1, 2))
        paths = own.at(with_lasting(scores, own, seeds)).swapaxes(1, 2)
        return without_falls(np.where(np.reshape(reshaped, (-1, 1, 1)), paths, plain), own)

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the most that the user and the head allow."""
        low, high = self.config.preparation.bounds or (-np.inf, np.inf)
        head = self.configured.head
        low, high = (np.ceil(low), np.floor(high)) if head.whole else (low, high)
        return low, min(high, head.ceiling)

    def calibrated(self, knots: Any) -> Any:
        """Ordered quantiles, read at the levels that the holdout showed right. NumPy or JAX."""
        return values_at(knots, np.array(self.residuals.scores)) if self.config.calibrate else knots

    def ahead(self, history: History, seed: int) -> Windows:
        """A window at each series' end. One that was never negative gets a floor of 0."""
        check_forecast_size(len(history), self.config.horizon)
        signed = ragged.sums(history.y < 0, history.extents) > 0
        signed |= (history.lengths == 0) & (not self.configured.preprocessor.never_negative)
        signed = (signed | self.config.allow_negative) & (not self.configured.head.domain)
        return Windows.after(
            history, seed, np.maximum(np.where(signed, -np.inf, 0), self.bounds[0])
        )

    def members(self) -> list["FittedModel"]:
        """The models within this one."""
        if not (members := self.method.fitted_members(self.variables)):
            raise self._lacks("members", "member_weights")
        found = []
        for number, (configured, variables) in enumerate(members):
            history = self.history.with_roles(configured.model.uses)
            config = replace(self.config, model=configured.model, covariates=history.covariates)
            member = replace(self, config=config, configured=configured, variables=variables)
            found.append(replace(member, history=history, log=of_member(self.log, number)))
        return found

    def describe(self, history: History, what: str) -> Float[np.ndarray, "series n"]:
        """The ``member_weights`` or the ``representations`` at the end of each series."""
        windows = self.ahead(self.look_alikes.lent_to(Cleaned(self.as_seen(history))).history, 0)
        if (found := self.method.describe(self.variables, windows, what)) is None:
            raise self._lacks(what.replace("_", " "), what)
        return found

    def _lacks(self, words: str, what: str) -> InputError:
        kinds = MODELS.choices().values()
        able = listing(kind.__name__ for kind in kinds if what in kind.describes)
        return InputError(f"{type(self.configured.model).__name__} has no {words}; {able} has.")
