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
from tcnjax.inventory.items import ByStep, Items
from tcnjax.inventory.ordering import DUE_BEYOND, orders_for
from tcnjax.inventory.replaying import Ledger, Shop, order_steps
from tcnjax.inventory.rival import moving_average_order
from tcnjax.inventory.stock import Stock
from tcnjax.notes import Note, warning

RIVAL = "MovingAverage"
_SERVICE_LEVELS = (0.5, 0.75, 0.9, 0.97, 0.995)  # of the trade-off
_FEWEST_STEPS = 13  # of the moving average
_SEASONS = 4  # of the moving average
_LONGEST_SEASON = 30  # of the moving average


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Orders replayed on history, as ``Forecaster.simulate`` returns them.

    An item's steps count from the arrival of its first order, since no rule can change the others.

    Attributes:
        notes: Where the table did not tell the demand or the plan.
        trade_off: A frame like ``metrics``, with a row for each rule and ``target``. The replay is
            repeated with that service level for all items, in place of their own targets and
            shortage costs. It shows how much stock each fill rate takes.

    Example:
        >>> print(simulation.notes[0])
        The last forecasts reach beyond the table, ...
    """

    notes: tuple[Note, ...]
    trade_off: pd.DataFrame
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
        ``stock`` the mean number of units held at a step's end, over all items. ``waste`` is the
        units that were thrown away.

        Example:
            >>> print(*simulation.metrics.index, *simulation.metrics.columns[:6])
            MLP MovingAverage cost holding_cost shortage_cost fill_rate service_level stock
            >>> print(*simulation.metrics.columns[6:])
            waste waste_cost order_cost
        """
        return _metrics(self._items, self._demand, self._ledgers).rename_axis("model")

    @cached_property
    def by_series(self) -> Any:
        """A frame of the same figures, with a row for each rule and item.

        Example:
            >>> list(simulation.by_series)[:3]
            ['model', 'unique_id', 'cost']
        """
        sums = {k: _sums(self._items, self._demand, v) for k, v in self._ledgers.items()}
        return self._stacked({k: self._start.keys.join(_rates(v)) for k, v in sums.items()})

    @cached_property
    def steps(self) -> Any:
        """A frame with a row for each rule, item and step. Stock and backlog are at its end.

        Example:
            >>> print(*simulation.steps)
            model unique_id ds demand order received shortage backlog stock waste cost
        """
        start = self._start
        series, step = ragged.ranges(np.full(len(start), self._demand.shape[1]))
        keys = start.keys.take(series).reset_index(drop=True)
        keys = keys.assign(ds=start.times_ahead(series, step))
        frames = {}
        for name, ledger in self._ledgers.items():
            cost = sum(_costs(self._items, ledger).values())
            columns = {"demand": self._demand, **ledger._asdict(), "cost": cost}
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
        counted = steps >= self._items.first_step[:, None]
        shown = {k: v._replace(shortage=v.shortage * counted) for k, v in self._ledgers.items()}
        return stock_curves(times, shown, series)

    def plot_trade_off(self) -> Any:
        """Plot ``trade_off``: the fill rate against the stock. A ring marks the replay itself.

        Returns:
            A Matplotlib figure.

        Example:
            >>> simulation.plot_trade_off().savefig("trade_off.png")
        """
        from tcnjax.inventory.charts import trade_off_curves

        return trade_off_curves(self.trade_off, self.metrics)

    def _stacked(self, frames: dict[str, pd.DataFrame]) -> Any:
        frame = pd.concat(frames, names=["model"]).reset_index(level=0).reset_index(drop=True)
        return self._start.source.kind.convert(frame)


def _costs(items: Items, ledger: Ledger) -> dict[str, ByStep]:
    """NaN for an item that has none. A supplier's is shared among the items that were ordered."""
    short, placed = (
        np.where(items.backorders[:, None], ledger.backlog, ledger.shortage),
        ledger.order > 0,
    )
    together = pd.DataFrame(placed).groupby(items.supplier).transform("sum").to_numpy().clip(1)
    costs = {
        "holding_cost": items.holding_cost[:, None] * ledger.stock,
        "shortage_cost": items.shortage_cost[:, None] * short,
        "order_cost": placed * (items.order_cost[:, None] + items.joint_cost[:, None] / together),
        "waste_cost": items.unit_cost[:, None] * ledger.waste,
    }
    return {name: np.where(items.holding_cost[:, None], x, np.nan) for name, x in costs.items()}


def _sums(items: Items, demand: ByStep, ledger: Ledger) -> pd.DataFrame:
    """A row for each item, of figures that add up over items."""
    since = np.arange(demand.shape[1]) - items.first_step[:, None]
    counted, cycle = since >= 0, since // items.review[:, None]
    short = np.where(counted & (ledger.shortage + ledger.backlog > 1e-9), cycle, -1)
    failed, costs = np.diff(np.maximum.accumulate(short, 1), prepend=-1) > 0, _costs(items, ledger)
    cells = {"demand": demand, "shortage": ledger.shortage, "failed": failed, "waste": ledger.waste}
    cells |= costs | {"stock": ledger.stock / counted.sum(1, keepdims=True)}
    sums = {name: np.sum(values * counted, 1) for name, values in cells.items()}
    return pd.DataFrame(sums).assign(cycles=cycle[:, -1] + 1, order_cost=costs["order_cost"].sum(1))


def _rates(sums: pd.DataFrame) -> pd.DataFrame:
    rates = sums.assign(
        cost=sums.filter(like="_cost").sum(axis=1, min_count=1),
        fill_rate=1 - sums["shortage"] / sums["demand"].where(sums["demand"] > 0),
        service_level=1 - sums["failed"] / sums["cycles"],
    )
    first = ["cost", "holding_cost", "shortage_cost", "fill_rate", "service_level", "stock"]
    return rates[[*first, "waste", "waste_cost", "order_cost"]]


def _metrics(items: Items, demand: ByStep, ledgers: dict[Any, Ledger]) -> pd.DataFrame:
    sums = {name: _sums(items, demand, one).sum(min_count=1) for name, one in ledgers.items()}
    return _rates(pd.DataFrame(sums).T)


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
    read, usable, notes = stock.for_series(before, horizon, periods + horizon + DUE_BEYOND)
    if (longest := read.lead_time.max()) >= periods:
        raise InputError(
            f"No order for {history.names[read.lead_time.argmax()]!r} arrives within {periods} "
            f"periods, since its lead_time is {longest:g}. Replay more."
        )
    values = history.window(history.y, start, periods)
    demand, known = np.nan_to_num(values).clip(0), np.where(history.scored, history.y, np.nan)
    ordering = order_steps(read, periods) & usable[:, None]
    backs = periods - np.flatnonzero(ordering.any(0))
    season = config.season or (*history.grid.seasons, 1)[0]
    length = max(
        _FEWEST_STEPS, _SEASONS * season * (season <= _LONGEST_SEASON and history.grid.days < 7)
    )
    none = np.zeros(len(read))
    aims = {None: read} | {
        level: replace(read, service_level=none + level, fill_rate=none, shortage_cost=none)
        for level in _SERVICE_LEVELS
    }
    own, rivals = ([Shop(items, demand) for items in aims.values()] for _ in range(2))
    for step, (fitted, forecast) in zip(
        (periods - backs).tolist(), rolling(backs.tolist()), strict=True
    ):
        begun = history.positions(forecast._history.names)
        seen = fitted.cleaned(forecast._history).history
        states = [shop.before(step)[begun] for shop in own]
        found = orders_for(forecast._demand(), states, ordering[begun, step])
        recent = np.full((len(read), length), np.nan)
        recent[begun] = seen.window(
            np.where(seen.scored, seen.y, np.nan), seen.lengths - length, length
        )
        for shop, rival, orders in zip(own, rivals, found, strict=True):
            shop.place(step, np.bincount(begun, np.nan_to_num(orders.order), len(read)))
            rival.place(step, moving_average_order(recent, rival.before(step), ordering[:, step]))
    notes += _unknowns(history, known, start, periods, int(periods - backs[-1]) + horizon)
    ledgers = {
        (name, level): Ledger(*(x[usable] for x in shop.ledger()))
        for name, shops in ((type(config.model).__name__, own), (RIVAL, rivals))
        for level, shop in zip(aims, shops, strict=True)
    }
    chosen = {name: ledgers.pop((name, level)) for name, level in list(ledgers) if level is None}
    read, demand, before = read[usable], demand[usable], before.select(np.flatnonzero(usable))
    trade_off = _metrics(read, demand, ledgers).rename_axis(["model", "target"])
    return Simulation(tuple(notes), trade_off, before, read, demand, chosen)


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
