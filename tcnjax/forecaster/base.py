"""What a ``Forecaster`` holds, and how its methods open their tables."""

from collections.abc import Sequence
from typing import Any, Self, TypeGuard

from tcnjax.config import (
    FitConfig,
)
from tcnjax.data.later import paired
from tcnjax.errors import InputError
from tcnjax.forecast.overrides import Overrides
from tcnjax.inventory.stock import inherited
from tcnjax.io.files import Source
from tcnjax.pipeline import tables
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.pipeline.forecast import Forecasting
from tcnjax.tables.opening import Opened, open_table, read_whole
from tcnjax.tables.parted import PartedTable
from tcnjax.tables.spark import InSpark
from tcnjax.tables.whole import WholeTable
from tcnjax.training.trainer import Callback


class Base:
    """Each other file of this folder adds the methods of one job."""

    _config: FitConfig
    _state: FittedModel | None
    _versions: dict[str, str]  # of the folders that it was loaded from or saved to
    _parted: PartedTable | None = None  # the table of the fit, if the model does not hold it

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_parted": None}

    @classmethod
    def _of(cls, fitted: FittedModel, versions: dict[str, str] | None = None) -> Self:
        forecaster = cls.__new__(cls)
        forecaster._config, forecaster._state = fitted.config, fitted
        forecaster._versions = dict(versions or {})
        return forecaster

    @property
    def _fitted(self) -> FittedModel:
        if self._state is None:
            raise InputError("This Forecaster is not fitted yet. Call fit, or Forecaster.load.")
        return self._state

    @property
    def _spelling(self) -> dict[str, Any]:
        """The options of the training table that hold for a planner's sheets too."""
        return inherited(self._config.reading)

    def _sheet(self, overrides: Source) -> Overrides | None:
        return None if overrides is None else Overrides.of(overrides, self._spelling)

    def _open(self, data: Source, reading: dict[str, Any], **options: Any) -> Opened:
        """A table to forecast. With none, that of the fit."""
        request = tables.later_request(self._fitted, reading)
        if data is None:
            return self._parted or WholeTable(self._fitted.table, request)
        return open_table(data, request, **options)

    def _whole(self, data: Source, **reading: Any) -> WholeTable:
        request = tables.later_request(self._fitted, reading)
        return WholeTable(
            self._fitted.table if data is None else read_whole(data, request), request
        )

    def _forecasting(
        self, table: Opened, plan: Source, start: Any, seed: int | None = None
    ) -> Forecasting:
        if is_in_spark(table):
            raise InputError("Spark forecasts its own parts. Call predict.")
        return Forecasting(self._config, table, plan, start, seed)


def with_reading(plan: Source, data: Source, reading: dict[str, Any]) -> Source:
    """With no ``data``, the options of a call are the plan's."""
    return plan if data is not None else paired(plan, reading)


def is_in_spark(table: Opened) -> TypeGuard[PartedTable]:
    return isinstance(table, PartedTable) and isinstance(table.parts, InSpark)


def checked(callbacks: Sequence[Callback]) -> Sequence[Callback]:
    if not isinstance(callbacks, list | tuple) or not all(map(callable, callbacks)):
        raise InputError(f"callbacks must be a list of functions, not {callbacks!r}.")
    return callbacks
