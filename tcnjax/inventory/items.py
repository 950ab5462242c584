"""What an order depends on besides demand: each item's stock, times, costs and supplier."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from tcnjax.core.inventory import Item
from tcnjax.data.ragged import Sizes

Amounts = Float[np.ndarray, " series"]
ByStep = Float[np.ndarray, "series steps"]
ByPath = Float[np.ndarray, "series paths"]
Flags = Bool[np.ndarray, " series"]
SLACK = 1e-6  # of a pack, a step or a sum; less is rounding error
TINY = 1e-30  # stands in for 0 in a divisor
_NEVER = 2**24  # steps
_NOMINAL = 1e-3  # of its size: the holding cost of an item that has none


@dataclass(frozen=True)
class Items:
    """A value for each series of a history. docs/orders.md explains the columns.

    One that is not given is 0, or infinity if it is a limit.
    """

    on_hand: Amounts
    lead_time: Amounts
    review: Amounts
    service_level: Amounts
    fill_rate: Amounts
    holding_cost: Amounts
    shortage_cost: Amounts
    order_cost: Amounts
    unit_cost: Amounts
    shelf_life: Amounts
    life_left: Amounts
    pack: Amounts  # 0 where any amount can be ordered
    minimum: Amounts
    backorders: Flags
    due: ByStep  # what arrives in each step, at the point where the item's orders do
    supplier: Sizes  # its number, from 1
    size: Amounts  # of a unit, in the measure of the supplier's limits
    joint_minimum: Amounts  # these three are the supplier's
    joint_maximum: Amounts
    joint_cost: Amounts
    shared_cost: Amounts  # the item's share of the supplier's cost, in later orders
    interval: Amounts  # the steps for which its supplier's minimum lasts

    @classmethod
    def of(cls, count: int, steps: int, **given: object) -> Self:
        """With the defaults for all that is not ``given``, or is NaN."""
        usual = dict.fromkeys(cls.__annotations__, 0.0) | {"review": 1.0, "size": 1.0}
        usual |= {"shelf_life": np.inf, "joint_maximum": np.inf, "life_left": np.nan}
        values = {}
        for name, default in usual.items():
            shape = (count, steps) if name == "due" else count
            own = np.broadcast_to(np.asarray(given.get(name, default), float), shape)
            values[name] = np.where(np.isnan(own), default, own)
        # The stock on hand came with the last step's delivery, if that has not spoiled.
        left = values["shelf_life"] - 1 + values["lead_time"] % 1
        left = np.where(np.isnan(values["life_left"]), left + (left == 0), values["life_left"])
        kinds = {
            "backorders": values["backorders"] == 1,
            "supplier": values["supplier"].astype(int),
        }
        return cls(**(values | kinds | {"life_left": left}))

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return replace(self, **{name: values[rows] for name, values in vars(self).items()})

    def __len__(self) -> int:
        return len(self.on_hand)

    @property
    def first_step(self) -> Sizes:
        """The step in which an order arrives."""
        return self.lead_time.astype(int)

    @property
    def parts(self) -> Sizes:
        """2 where a delivery comes within a step, which is then simulated in two parts."""
        return 1 + (self.lead_time % 1 > 0)

    @property
    def holding(self) -> Amounts:
        """The holding cost to decide by."""
        return np.where(self.holding_cost > 0, self.holding_cost, _NOMINAL * self.size)

    @property
    def least_order(self) -> Amounts:
        """Above 0."""
        return self.in_packs(self.pack + TINY)

    @property
    def critical_ratio(self) -> Amounts:
        """The newsvendor's service level. A unit too many is held for a review period, and may be
        wasted: surely if it lasts for one period, and with a chance of a quarter if for two."""
        served = np.minimum(self.review, self.shelf_life)
        over = self.holding * np.where(self.backorders, 1, served)
        over += self.unit_cost * (served / self.shelf_life) ** 2
        return np.minimum(self.shortage_cost / (self.shortage_cost + over), 1 - SLACK)

    def economic_order(self, rate: Amounts) -> Amounts:
        """The economic order quantity at a demand of ``rate``, as far as it sells in time."""
        holding = self.holding + self.unit_cost / self.shelf_life**2
        economic = np.sqrt(2 * (self.order_cost + self.shared_cost) * rate / holding)
        return np.minimum(economic, rate * np.minimum(self.shelf_life, _NEVER))

    def least_for_targets(self, need: ByPath, demand: ByPath) -> Amounts:
        """The least amount that meets the service level and the fill rate of a review period. Each
        path has a ``demand`` in it, and would ``need`` so much to have no shortage."""
        least = np.zeros(len(self))
        if (rows := np.flatnonzero(self.service_level)).size:
            rank = np.ceil(self.service_level[rows] * need.shape[1] - SLACK).astype(int).clip(1)
            least[rows] = np.sort(need[rows])[np.arange(len(rows)), rank - 1].clip(0)
        if (rows := np.flatnonzero(self.fill_rate)).size:
            need, demand = need[rows], demand[rows]
            allowed = (1 - self.fill_rate[rows]) * demand.mean(1)
            low, gap = np.zeros(len(rows)), need.max(1).clip(0).astype(float)
            for _ in range(24):
                gap = gap / 2
                low += gap * (np.clip(need - (low + gap)[:, None], 0, demand).mean(1) > allowed)
            least[rows] = np.maximum(least[rows], low)
        return least

    def in_packs(self, amounts: np.ndarray, up: bool = True) -> np.ndarray:
        """Round ``amounts [series, ...]`` up, or down, to an order that is allowed."""
        pack, least = (x.reshape(-1, *[1] * (amounts.ndim - 1)) for x in (self.pack, self.minimum))
        amounts = np.where(amounts > SLACK * pack, np.maximum(amounts, least * up), 0)
        packs = amounts / np.where(pack > 0, pack, 1)
        packs = np.ceil(packs - SLACK) if up else np.floor(packs + SLACK)
        amounts = np.where(pack > 0, pack * packs, amounts)
        return amounts * (amounts >= least * (1 - SLACK)) + 0.0

    def simulated(self, spoil: bool) -> Item:
        """For the simulator, in whose steps each delivery comes at the start of one. All items must
        have the same number of ``parts``."""
        parts, within = int(self.parts[0]), self.lead_time % 1
        due = np.zeros((*self.due.shape, parts))
        due[..., -1] = self.due
        rest, whole = np.modf(self.life_left.clip(0, _NEVER))
        if parts == 2:
            rest = np.where(rest < within, rest / within, 1 + (rest - within) / (1 - within))
        return Item(
            self.on_hand,
            due.reshape(len(self), -1).cumsum(1),
            parts * self.first_step + parts - 1,
            parts * self.review.astype(int),
            parts * self.shelf_life.clip(0, _NEVER).astype(int) if spoil else None,
            parts * whole + rest,
            self.backorders,
            self.holding,
            self.shortage_cost,
            self.unit_cost,
            self.parts,
        )

    def in_parts(
        self, demand: Float[np.ndarray, "series steps paths"]
    ) -> Float[np.ndarray, "series simulated paths"]:
        """The demand of the simulator's steps. Where it is whole, each unit comes before the
        delivery or after it by chance; other demand is spread evenly."""
        if self.parts[0] == 1:
            return demand
        both = np.empty((*demand.shape[:2], 2, demand.shape[2]), demand.dtype)
        for own, share, parts in zip(demand, self.lead_time % 1, both, strict=True):
            units = np.floor(own)
            early = np.random.default_rng(0).binomial(units.astype(np.int64), share)
            parts[:, 0] = np.where(units == own, early, share * own)
            parts[:, 1] = own - parts[:, 0]
        return both.reshape(len(demand), -1, demand.shape[2])
