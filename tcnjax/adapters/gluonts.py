"""A GluonTS Predictor, which is what GIFT-Eval takes."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax.adapters import series
from tcnjax.errors import InputError, check_choice, check_levels, check_whole
from tcnjax.forecaster import Forecaster
from tcnjax.uncertainty.levels import DECILES

with series.extra("gluonts"):
    from gluonts.model.forecast import QuantileForecast
    from gluonts.model.predictor import Predictor

Entry = Mapping[str, Any]
_ROLES = {
    "feat_dynamic_real": "future",
    "past_feat_dynamic_real": "past",
    "feat_static_real": "static",
    "feat_static_cat": "static",
}


class TcnjaxPredictor(Predictor):
    """Forecasts a GluonTS data set. Each dimension of a target is a series of its own.

    Without ``train``, each call of ``predict`` first fits on the earliest window of each item.

    Args:
        prediction_length: Steps to forecast.
        model: As for ``Forecaster``. Default: the default model.
        quantiles: The levels that a forecast holds beside its mean. Default: the nine deciles.
        fields: The covariates to read, where the entries have them. ``feat_static_cat`` and
            ``feat_static_real`` may be added. Default: the two dynamic ones.
        **options: Other arguments of ``Forecaster``, such as ``training``.
    """

    def __init__(
        self,
        prediction_length: int,
        model: Any = None,
        *,
        quantiles: Sequence[float] = DECILES,
        fields: Sequence[str] = ("feat_dynamic_real", "past_feat_dynamic_real"),
        **options: Any,
    ) -> None:
        check_whole("prediction_length", prediction_length)
        for name in fields:
            check_choice("A field", name, _ROLES)
        super().__init__(prediction_length)
        self._model, self._options = model, options
        self._quantiles, self._fields = check_levels(quantiles), list(fields)
        self._fitted: Forecaster | None = None

    def train(self, training_data: Iterable[Entry]) -> Self:
        """A copy that is fitted on a data set. Of several windows of an item, it takes the last."""
        entries, trained = list(training_data), copy(self)
        ids = _ids(entries)
        latest = {ids[n]: n for turn in _turns(entries, ids) for n in turn}
        trained._fitted = self._fit([self._series(entries[n], ids[n]) for n in latest.values()])
        return trained

    def predict(self, dataset: Iterable[Entry], **kwargs: Any) -> Iterator[QuantileForecast]:
        """A forecast for each entry, in their order, from the step after its target's end.

        GluonTS's ``num_samples`` and any other of ``kwargs`` have no effect.
        """
        entries, fitted, found = list(dataset), self._fitted, dict[int, np.ndarray]()
        ids = _ids(entries)
        for turn in _turns(entries, ids):
            each = [self._series(entries[n], ids[n]) for n in turn]
            fitted = fitted or self._fit(each)
            values = series.forecast(fitted, [s for own in each for s in own], self._quantiles)
            ends = np.cumsum(list(map(len, each)))
            found |= dict(zip(turn, np.split(values, ends[:-1]), strict=True))
        return (self._forecast(entry, found[n]) for n, entry in enumerate(entries))

    def serialize(self, path: Path) -> None:
        """Write a trained predictor into a folder, for ``Predictor.deserialize``."""
        if self._fitted is None:
            raise InputError("Only a trained predictor can be written. Call train first.")
        self._fitted.save(path / "model", table=False)
        settings = {"quantiles": self._quantiles, "fields": self._fields}
        (path / "tcnjax.json").write_text(json.dumps(settings))
        super().serialize(path)

    @classmethod
    def deserialize(cls, path: Path, **kwargs: Any) -> Self:
        """Open what ``serialize`` wrote. ``kwargs``, such as a device, have no effect."""
        fitted = Forecaster.load(path / "model")
        settings = json.loads((path / "tcnjax.json").read_text())
        predictor = cls(fitted.horizon, fitted.model, **settings)
        predictor._fitted = fitted
        return predictor

    def _fit(self, each: list[list[series.Series]]) -> Forecaster:
        return series.fit([one for own in each for one in own], self._model, self._options)

    def _series(self, entry: Entry, name: str) -> list[series.Series]:
        """One for each dimension of the target."""
        targets = np.atleast_2d(entry["target"])
        roles: dict[str, Any] = {role: {} for role in series.ROLES}
        for field in filter(entry.__contains__, self._fields):
            for number, value in enumerate(np.asarray(entry[field])):
                is_label = field == "feat_static_cat"
                roles[_ROLES[field]][f"{field} {number}"] = f"#{value}" if is_label else value
        length = targets.shape[1]
        times = series.stamps(
            pd.period_range(entry["start"], periods=length + self.prediction_length)
        )
        return [
            series.Series(f"{name}/{number}", times[:length], times[length:], y, **roles)
            for number, y in enumerate(targets)
        ]

    def _forecast(
        self, entry: Entry, values: Float[np.ndarray, "dimensions horizon keys"]
    ) -> QuantileForecast:
        arrays = values.T if np.ndim(entry["target"]) == 2 else values[0].T
        keys = ["mean", *map(str, self._quantiles)]
        return QuantileForecast(arrays, _end(entry), keys, entry.get("item_id"))


def _end(entry: Entry) -> pd.Period:
    return entry["start"] + np.shape(entry["target"])[-1]


def _ids(entries: Sequence[Entry]) -> list[str]:
    """Without ``item_id``, items are numbered. An entry that continues the one before it is a
    later window of the same item."""
    numbers = np.cumsum([0, *(not _continues(*pair) for pair in pairwise(entries))])
    return [str(entry.get("item_id", numbers[n])) for n, entry in enumerate(entries)]


def _continues(first: Entry, second: Entry) -> bool:
    if "item_id" in second or not first["start"] <= second["start"] < _end(first) < _end(second):
        return False
    skipped = (second["start"].ordinal - first["start"].ordinal) // first["start"].freq.n
    shared = np.asarray(first["target"])[..., skipped:]
    return np.array_equal(shared, np.asarray(second["target"])[..., : shared.shape[-1]], True)


def _turns(entries: Sequence[Entry], ids: Sequence[str]) -> list[list[int]]:
    """The numbers of each item's first window, then of its second, and so on. So no call has a
    window beside a later one, which would hold its future."""
    windows = pd.DataFrame({"id": ids, "end": [_end(entry).ordinal for entry in entries]})
    turn = windows.groupby("id")["end"].rank(method="first")
    return [list(numbers) for numbers in windows.groupby(turn).groups.values()]
