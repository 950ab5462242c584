"""An sktime forecaster with quantiles."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from tcnjax.adapters import series
from tcnjax.config import Training
from tcnjax.errors import InputError

with series.extra("sktime"):
    from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

_FRAMES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]


class TcnjaxForecaster(BaseForecaster):
    """Fits one model to all instances and columns of ``y``. ``X`` holds future covariates.

    ``predict`` gives the mean. The fitted ``Forecaster`` is ``forecaster_``.

    Args:
        model: As for ``Forecaster``. Default: the default model.
        options: Other arguments of ``Forecaster``, such as ``{"training": ...}``. Default: none.

    Example:
        >>> import tcnjax as tj
        >>> from sktime.datasets import load_airline
        >>> from tcnjax.adapters.sktime import TcnjaxForecaster
        >>> zero_shot = TcnjaxForecaster(options={"training": tj.Training(steps=0)})
        >>> zero_shot.fit(load_airline(), fh=[1, 2, 3]).predict_quantiles(alpha=[0.1, 0.9]).shape
        (3, 2)
    """

    _tags: ClassVar = {
        "authors": "tcnjax",
        "maintainers": "tcnjax",
        "y_inner_mtype": _FRAMES,
        "X_inner_mtype": _FRAMES,
        "requires-fh-in-fit": True,
        "capability:multivariate": True,
        "capability:exogenous": True,
        "capability:non_contiguous_X": False,
        "capability:missing_values": True,
        "capability:insample": False,
        "capability:pred_int": True,
        "capability:pred_int:insample": False,
        "capability:update": True,
    }

    def __init__(self, model: Any = None, options: Mapping[str, Any] | None = None) -> None:
        self.model, self.options = model, options
        super().__init__()

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """The settings with which sktime's checks run."""
        untrained = {"training": Training(steps=0, validation=0)}
        return [{"options": untrained}, {"options": {**untrained, "allow_negative": True}}]

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon) -> Self:
        self._known_y, self._known_X = y.copy(), None if X is None else X.copy()
        each = self._series(self._ahead(int(max(fh.to_relative(self._origin)))), None)
        self.forecaster_ = series.fit(each, self.model, self.options or {})
        return self

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> Self:
        self._known_y = _with_rows(self._known_y, y)
        if self._known_X is not None:
            self._known_X = _with_rows(self._known_X, X)
        if update_params:
            each = self._series(self._ahead(self.forecaster_.horizon), None)
            self.forecaster_ = series.fit(each, self.model, self.options or {})
        return self

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None = None) -> pd.DataFrame:
        index, values = self._forecast(fh, X, [])
        return pd.DataFrame(values[..., 0], index, self._known_y.columns)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: Sequence[float]
    ) -> pd.DataFrame:
        index, values = self._forecast(fh, X, alpha)
        columns = self._get_columns(method="predict_quantiles", alpha=alpha)
        return pd.DataFrame(values[..., 1:].reshape(len(index), -1), index, columns)

    def _forecast(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, levels: Sequence[float]
    ) -> tuple[pd.Index, np.ndarray]:
        """The rows that sktime expects, and an array [rows, columns of y, 1 + levels]."""
        y, horizon = self._known_y, self.forecaster_.horizon
        steps = fh.to_relative(self._origin).to_numpy().astype(int) - 1
        if steps.min() < 0 or steps.max() >= horizon:
            raise InputError(f"fh must lie from 1 to {horizon} steps after the cutoff.")
        if self._known_X is not None and X is None:
            raise InputError("The model was fitted with X. Pass its values over the horizon.")
        values = series.forecast(self.forecaster_, self._series(self._ahead(horizon), X), levels)
        values = values.reshape(-1, y.shape[1], horizon, 1 + len(levels))[:, :, steps]
        times = fh.to_absolute_index(self._origin).rename(y.index.names[-1])
        rows = {key: pd.DataFrame(index=times) for key, _ in _instances(y)}
        index = times if y.index.nlevels == 1 else pd.concat(rows, names=y.index.names).index
        return index, values.swapaxes(1, 2).reshape(len(index), y.shape[1], -1)

    @property
    def _origin(self) -> pd.Index:
        """The cutoff with its frequency, which the times of a panel do not keep."""
        if not isinstance(self.cutoff, pd.DatetimeIndex) or self.cutoff.freq is not None:
            return self.cutoff
        times = self._known_y.index.unique(-1).sort_values()
        if (freq := pd.DatetimeIndex(times, freq="infer").freq) is None:
            raise InputError("The times of y have no regular step. Give them as periods.")
        return pd.DatetimeIndex(self.cutoff, freq=freq)

    def _ahead(self, horizon: int) -> pd.Index:
        steps = ForecastingHorizon(np.arange(1, horizon + 1), freq=self._origin)
        return steps.to_absolute_index(self._origin)

    def _series(self, ahead: pd.Index, X: pd.DataFrame | None) -> list[series.Series]:
        """Each instance's columns, up to the cutoff."""
        found, later = [], series.stamps(ahead)
        known = None if self._known_X is None else dict(_instances(_with_rows(self._known_X, X)))
        for key, y in _instances(self._known_y):
            y, future = y[y.index < ahead[0]], {}
            if known is not None:
                if X is not None and not ahead.isin(known[key].index).all():
                    raise InputError(f"X must have all {len(ahead)} steps after the cutoff.")
                rows = known[key].reindex(y.index.append(ahead))
                future = {str(name): column.to_numpy() for name, column in rows.items()}
            found += [
                series.Series(f"{key}/{n}", series.stamps(y.index), later, values, future)
                for n, values in enumerate(y.to_numpy(float, na_value=np.nan).T)
            ]
        return found


def _instances(frame: pd.DataFrame) -> Iterator[tuple[Any, pd.DataFrame]]:
    """Each one's labels, and its rows by time alone."""
    levels: Any = list(range(frame.index.nlevels - 1))
    if not levels:
        return iter([(None, frame)])
    groups = frame.groupby(level=levels if len(levels) > 1 else 0, sort=False, observed=True)
    return ((key, rows.droplevel(levels)) for key, rows in groups)


def _with_rows(old: pd.DataFrame, new: pd.DataFrame | None) -> pd.DataFrame:
    """A new row takes the place of an old one."""
    if new is None:
        return old
    return pd.concat([old[~old.index.isin(new.index)], new]).sort_index()
