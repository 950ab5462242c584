"""Statistical models, fitted to each series anew at every forecast. Most are StatsForecast's."""

import warnings
from dataclasses import replace
from importlib.util import find_spec
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax.data import ragged
from tcnjax.errors import InputError
from tcnjax.methods.base import Fit, Method
from tcnjax.methods.naive import seasonal_naive
from tcnjax.models.base import Variables, WithoutNetwork
from tcnjax.models.settings import Summary
from tcnjax.training.trainer import Job
from tcnjax.training.windows import Knots, Windows
from tcnjax.uncertainty.levels import LEVELS, SCORES
from tcnjax.uncertainty.marginals import chunks

Values = Float[np.ndarray, " steps"]
Ahead = Float[np.ndarray, "horizon knots"]
_CYCLES = 6  # of the longest season
_CONTEXT = (300, 2500)  # the usual context's range
_SMOOTHS_A_SEASON = 6  # STL interpolates its trend between so many points
_FEWEST_VALUES = 8
_LONGEST_GAP = 10_000
_INTERVALS = [round(200 * level - 100, 1) for level in LEVELS if level > 0.5]
_COLUMNS = [*(f"lo-{n}" for n in _INTERVALS[::-1]), "mean", *(f"hi-{n}" for n in _INTERVALS)]


class Classical(WithoutNetwork):
    """A StatsForecast model. ``context`` is how many of the latest steps it is fitted to."""

    longest_season: ClassVar[float] = np.inf  # longer ones are taken out by STL, and added back

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self, SeasonalNaive) and find_spec("statsforecast") is None:
            raise InputError(
                f"{type(self).__name__} needs StatsForecast, which is in the classical extra: "
                "pip install 'tcnjax[classical]'."
            )

    def configure(self, data: Summary) -> Self:
        usual = np.clip(_CYCLES * max(data.seasons, default=1) * (data.season > 12), *_CONTEXT)
        return self.clone(context=self.context or int(usual))

    def estimator(self, models: Any, season: int) -> Any:
        """One of ``statsforecast.models``."""
        raise NotImplementedError

    def forecast_series(self, y: Values, horizon: int, data: Summary) -> Ahead | None:
        """The quantiles after ``y``, which is NaN in gaps. None leaves it to seasonal naive."""
        from statsforecast import models

        seasons = [season for season in data.seasons if 2 * season < len(y)]
        if (season := (*seasons, 1)[0]) > self.longest_season:
            jump = season // _SMOOTHS_A_SEASON + 1
            quick = {"trend_jump": jump, "low_pass_jump": jump}
            model = models.MSTL(seasons, self.estimator(models, 1), stl_kwargs=quick)
        else:
            model = self.estimator(models, season)
        y = _filled(y, season)
        size = np.abs(y).mean()  # the optimisers' tolerances suit values near 1
        found = model.forecast(y / size, horizon, level=_INTERVALS)
        return size * np.stack([found[column] for column in _COLUMNS], -1)


class ETS(Classical):
    """Exponential smoothing, with the trend and season that have the lowest AICc."""

    longest_season = 13  # as in R's forecast package; a state for each hour forecasts badly

    def estimator(self, models: Any, season: int) -> Any:
        # Multiplicative errors explode on series that come near zero.
        return models.AutoETS(season, model="AZZ" if season > 1 else "AZN")


class Theta(Classical):
    """The Theta method of Assimakopoulos and Nikolopoulos (2000), or a variant that fits better."""

    def estimator(self, models: Any, season: int) -> Any:
        return models.AutoTheta(season)


class ARIMA(Classical):
    """Seasonal ARIMA, with the orders from a short stepwise search."""

    longest_season = 12

    def estimator(self, models: Any, season: int) -> Any:
        return models.AutoARIMA(season_length=season, approximation=True, nmodels=10)


class Croston(Classical):
    """Croston's (1972) mean for intermittent demand. It gives no distribution, so a demand has one
    of the series' past sizes, with the chance that gives that mean."""

    def forecast_series(self, y: Values, horizon: int, data: Summary) -> Ahead | None:
        from statsforecast.models import CrostonClassic

        if (y := y[~np.isnan(y)]).min() < 0:
            return None
        mean, sizes = float(CrostonClassic().forecast(y, 1)["mean"][0]), y[y > 0]
        chance = min(mean / sizes.mean(), 1)
        values, counts = np.unique(sizes * mean / (chance * sizes.mean()), return_counts=True)
        edges = np.cumsum([0, 1 - chance, *(chance * counts / len(sizes))])
        ends = np.append(0, values)[:, None] + data.counts * np.array([-0.499, 0.499])
        return np.tile(np.interp(LEVELS, edges.repeat(2)[1:-1], ends.ravel()), (horizon, 1))


class SeasonalNaive(Classical):
    """The value of a season ago, as in the baseline of a backtest."""

    def configure(self, data: Summary) -> Self:
        return self

    def forecast_series(self, y: Values, horizon: int, data: Summary) -> Ahead | None:
        return None


class EachSeries(Method):
    """It learns nothing from the table. Seasonal naive stands in where the model cannot be fitted,
    and a series without a value is spread as the known series are."""

    usual_count = 0.5

    def fit(self, job: Job, start: Variables | None) -> Fit:
        return Fit({}, {})

    def quantiles(self, variables: Variables, windows: Windows) -> Knots:
        data, preprocessor = self.configured.summary, self.configured.preprocessor
        knots = np.empty((len(windows), data.horizon, len(LEVELS)), np.float32)
        means, deviations = np.transpose(preprocessor.series_moments["y"])
        for rows in chunks(len(windows), int(windows.origins.max(initial=1))):
            past = windows.history.select(windows.series[rows], windows.origins[rows])
            past = replace(past, y=preprocessor.transform(np.where(past.scored, past.y, np.nan)))
            knots[rows] = seasonal_naive(past, data.season, data.horizon)
            for own, steps in zip(knots[rows], ragged.spans(past.extents), strict=True):
                if np.isnan(y := past.y[steps]).all():
                    own[:] = np.quantile(means, LEVELS) + np.median(deviations) * SCORES
                elif (found := self._forecast(y)) is not None:
                    own[:] = found
        return preprocessor.restore(knots)

    def _forecast(self, y: Values) -> Ahead | None:
        """A series that ends in a gap is forecast across it."""
        model, data, seen = self.configured.model, self.configured.summary, ~np.isnan(y)
        gap = int(seen[::-1].argmax())
        y = y[seen.argmax() : len(y) - gap][-(model.context or len(y)) :]
        values = y[~np.isnan(y)]
        if len(values) < _FEWEST_VALUES or not np.ptp(values) or gap > _LONGEST_GAP:
            return None
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            try:
                found = model.forecast_series(y, gap + data.horizon, data)
            except ImportError:
                raise
            except Exception:  # StatsForecast raises a bare one when no model fits
                return None
        usable = found is not None and (np.abs(found[gap:]) < np.finfo(np.float32).max).all()
        return np.sort(found[gap:]) if usable else None


def _filled(y: Values, season: int) -> Values:
    """A gap gets the line between its neighbours, plus the usual offset of its phase."""
    series = pd.Series(y)
    offsets = series.groupby(series.index % season).transform("mean").fillna(series.mean())
    between = (series - offsets).interpolate(limit_direction="both")
    return series.fillna(between + offsets).to_numpy()
