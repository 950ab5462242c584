"""A model's orders, replayed on history beside those of a moving average."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tcnjax.config import FitConfig
from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.errors import InputError, check_whole
from tcnjax.inventory.items import Amounts, Items
from tcnjax.inventory.ordering import orders_for
from tcnjax.inventory.replaying import ByStep, Ledger, moving_average_order, order_steps, replay
from tcnjax.inventory.stock import Stock
from tcnjax.notes import Note, warning

RIVAL = "MovingAverage"
_FEWEST_STEPS = 13  # of the moving average
_SEASONS = 4  # of the moving average
_LONGEST_SEASON = 30  # of the moving average


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Orders replayed on history, as ``Forecaster.simulate`` returns them.

    An item's steps count from the arrival of its first order, since no rule can change the others.

    Attributes:
        notes: Where the table did not tell the demand or the plan.

    Example:
        >>> print(simulation.notes[0])
        The last forecasts reach beyond the table, ...
    """

    notes: tuple[Note, ...]
    _start: History  # its lengths are the steps before the replay
    _items: Items
    _demand: ByStep
    _ledgers: dict[str, Ledger]

    def __repr__(self) -> str:
        series, steps = self._demand.shape
        return f"Simulation({series:,} items, {steps} steps)\n{self.metrics.round(3)}"

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """A frame with a row for the model and one for the moving average.

        The costs are sums, and NaN if no item has any. ``fill_rate`` is the share of the demand
        that was met at once, ``service_level`` the share of review periods without a shortage, and
        ``stock`` the mean number of units held at a step's end, over all items.

        Example:
            >>> print(*simulation.metrics.index, *simulation.metrics)
            MLP MovingAverage cost holding_cost shortage_cost fill_rate service_level stock
        """
        sums = {name: self._sums(one).sum(min_count=1) for name, one in self._ledgers.items()}
        return _rates(pd.DataFrame(sums).T).rename_axis("model")

    @cached_property
    def by_series(self) -> Any:
        """A frame of the same figures, with a row for each rule and item.

        Example:
            >>> list(simulation.by_series)[:3]
            ['model', 'unique_id', 'cost']
        """
        keys = self._start.keys
        return self._stacked(
            {k: keys.join(_rates(self._sums(v))) for k, v in self._ledgers.items()}
        )

    @cached_property
    def steps(self) -> Any:
        """A frame with a row for each rule, item and step. Stock and backlog are at its end.

        Example:
            >>> print(*simulation.steps)
            model unique_id ds demand order received shortage backlog stock cost
        """
        start = self._start
        series, step = ragged.ranges(np.full(len(start), self._demand.shape[1]))
        keys = start.keys.take(series).reset_index(drop=True)
        keys = keys.assign(ds=start.times_ahead(series, step))
        frames = {}
        for name, ledger in self._ledgers.items():
            columns = {"demand": self._demand, **ledger._asdict(), "cost": sum(self._costs(ledger))}
            frames[name] = keys.assign(**{k: np.ravel(values) for k, values in columns.items()})
        return self._stacked(frames)

    def plot(self, ids: Sequence[Any] | None = None) -> Any:
        """Plot the stock and the unmet demand of each rule, step by step.

        Args:
            ids: The items to add up. Default: all.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: An id is unknown.

        Example:
            >>> simulation.plot().savefig("simulation.png")
        """
        from tcnjax.inventory.charts import stock_curves

        start, steps = self._start, np.arange(self._demand.shape[1])
        series = np.arange(len(start)) if (found := start.find(ids)) is None else found
        times = start.times(np.full(len(steps), series[0]), start.lengths[series[0]] + steps)
        counted = steps >= self._items.lead_time[:, None]
        shown = {k: v._replace(shortage=v.shortage * counted) for k, v in self._ledgers.items()}
        return stock_curves(times, shown, series)

    def _stacked(self, frames: dict[str, pd.DataFrame]) -> Any:
        frame = pd.concat(frames, names=["model"]).reset_index(level=0).reset_index(drop=True)
        return self._start.source.kind.convert(frame)

    def _costs(self, ledger: Ledger) -> tuple[ByStep, ByStep]:
        items = self._items
        short = np.where(items.backorders[:, None], ledger.backlog, ledger.shortage)
        return items.holding_cost[:, None] * ledger.stock, items.shortage_cost[:, None] * short

    def _sums(self, ledger: Ledger) -> pd.DataFrame:
        """A row for each item, of figures that add up over items."""
        items = self._items
        since = np.arange(self._demand.shape[1]) - items.lead_time[:, None]
        counted, cycle = since >= 0, since // items.review[:, None]
        holding, shortage = self._costs(ledger)
        short = np.where(counted & (ledger.shortage + ledger.backlog > 1e-9), cycle, -1)
        failed = np.diff(np.maximum.accumulate(short, 1), prepend=-1) > 0
        cells = {"holding_cost": holding, "shortage_cost": shortage, "demand": self._demand}
        cells |= {"shortage": ledger.shortage, "failed": failed}
        cells["stock"] = ledger.stock / counted.sum(1, keepdims=True)
        sums = {name: np.sum(values * counted, 1) for name, values in cells.items()}
        return pd.DataFrame(sums).assign(cycles=cycle[:, -1] + 1)


def _rates(sums: pd.DataFrame) -> pd.DataFrame:
    costs = sums[["holding_cost", "shortage_cost"]]
    return pd.concat([costs.sum(axis=1, min_count=1).rename("cost"), costs], axis=1).assign(
        fill_rate=1 - sums["shortage"] / sums["demand"].where(sums["demand"] > 0),
        service_level=1 - sums["failed"] / sums["cycles"],
        stock=sums["stock"],
    )


def simulate(
    config: FitConfig,
    history: History,
    stock: Stock,
    periods: int,
    rolling: Callable[[list[int]], Iterator[Any]],
) -> Simulation:
    """Replay the last ``periods`` steps of ``history``.

    ``rolling`` gives a model and its forecast from each of some numbers of steps before the end.
    """
    check_whole("periods", periods)
    horizon, start = config.horizon, history.end - periods - history.first_ticks
    if not (start > 0)[history.lengths > 0].any():
        raise InputError(
            f"A replay of {periods} steps leaves nothing to train on: the longest series has "
            f"{history.lengths.max()}. Use fewer periods."
        )
    before = replace(history, lengths=start)
    read, arriving, usable, notes = stock.for_series(before, horizon, periods + horizon)
    if (longest := read.lead_time.max()) >= periods:
        raise InputError(
            f"No order for {history.names[read.lead_time.argmax()]!r} arrives within {periods} "
            f"periods, since its lead_time is {longest}. Replay more."
        )
    values = history.window(history.y, start, periods)
    demand, known = np.nan_to_num(values).clip(0), np.where(history.scored, history.y, np.nan)
    backs = periods - np.flatnonzero(order_steps(read, periods)[usable].any(0))
    forecasts = rolling(backs.tolist())

    def by_forecast(_: int, stock: Amounts, coming: ByStep) -> Amounts:
        forecast, order = next(forecasts)[1], np.zeros(len(stock))
        begun = history.positions(forecast._history.names)
        now = replace(read, on_hand=stock).where(usable)[begun]
        order[begun] = orders_for(forecast._paths, now, coming[begun, :horizon]).order
        return order

    season = config.season or (*history.grid.seasons, 1)[0]
    length = max(
        _FEWEST_STEPS, _SEASONS * season * (season <= _LONGEST_SEASON and history.grid.days < 7)
    )

    def by_average(step: int, stock: Amounts, coming: ByStep) -> Amounts:
        recent = history.window(known, start + step - length, length)
        return moving_average_order(recent, replace(read, on_hand=stock), coming)

    rules = {type(config.model).__name__: by_forecast, RIVAL: by_average}
    read = replace(read, lead_time=np.where(usable, read.lead_time, periods))  # so never ordered
    ledgers = {name: replay(rule, demand, read, arriving) for name, rule in rules.items()}
    notes += _unknowns(history, known, start, periods, int(periods - backs[-1]) + horizon)
    ledgers = {name: Ledger(*(x[usable] for x in one)) for name, one in ledgers.items()}
    before = before.select(np.flatnonzero(usable))
    return Simulation(tuple(notes), before, read[usable], demand[usable], ledgers)


def _unknowns(
    history: History, known: np.ndarray, start: ragged.Sizes, periods: int, reach: int
) -> list[Note]:
    """Notes on the demand and the plan that the replay needed, and the table lacks."""
    notes = []
    if unknown := np.isnan(history.window(known, start, periods)).sum():
        notes.append(
            warning(
                "unknown_demand",
                f"The demand of {unknown:,} steps is not known, since they are empty or not "
                "available. Their recorded sales, or 0, stand in for it.",
            )
        )
    beyond = history.window(history.present, start + periods, max(reach - periods, 0))
    if history.covariates.future and (beyond != 1).any():
        notes.append(
            warning(
                "no_plan",
                "The last forecasts reach beyond the table, where each future covariate keeps its "
                "last value. To give them a plan, add rows with an empty target.",
            )
        )
    return notes
