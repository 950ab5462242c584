"""Items that are simulated together, with their paths on the devices."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxtyping import Float

from tcnjax.core.inventory import reviews_kept
from tcnjax.data.ragged import Sizes
from tcnjax.inventory import rollouts
from tcnjax.inventory.items import SLACK, Amounts, ByPath, Items
from tcnjax.runtime.mesh import DATA, aligned_zeros

StepPaths = Float[np.ndarray, "series horizon paths"]
_LONGEST = 1024  # steps of shelf life that are simulated
_FRESH = 4  # stock that would sell so many times over within its life does not spoil


def groups(
    items: Items, demand: StepPaths, mesh: Mesh, size: int
) -> Iterator[tuple[Sizes, "Group"]]:
    """The rows of the items that can share a program, and their group of that ``size``."""
    rate, reach = demand.mean((1, 2)), np.ceil(items.lead_time + items.review)
    most = _sums(demand, 0 * reach, reach).max(1) + items.economic_order(rate) + items.least_order
    most += items.on_hand.clip(0) + items.due.sum(1) + items.joint_minimum / items.size
    life = np.minimum(items.life_left, _LONGEST + 1)
    spoils = (life <= _LONGEST) & (rate * life <= _FRESH * most)
    life = np.where(spoils, np.minimum(items.shelf_life, _LONGEST), items.shelf_life)
    items = replace(items, shelf_life=life)
    kept = reviews_kept(items.first_step + 1, items.review, np.where(spoils, life, 0))
    kinds = np.stack([items.parts, spoils, 4 ** np.ceil(np.log2(kept) / 2)], 1).astype(int)
    for kind in np.unique(kinds, axis=0):
        rows = np.flatnonzero((kinds == kind).all(1))
        own = items[rows].in_parts(demand[rows] if len(rows) < len(demand) else demand)
        yield rows, Group(items[rows], own, mesh, size, bool(kind[1]), int(kind[2]))


class Group:
    """Its times and its paths are in the simulator's steps.

    Attributes:
        item: The items, as the simulator sees them.
        mean: The mean demand before each step.
        rate: That of a step.
        asked: Each path's demand in the review period that begins when the order arrives.
        window: The same, with that of the lead time.
        kept: The reviews for which the simulator must remember an order.
    """

    def __init__(
        self, items: Items, demand: StepPaths, mesh: Mesh, size: int, spoil: bool, kept: int
    ) -> None:
        self.items, self.kept, self._mesh, self._size = items, kept, mesh, size
        self.item = item = items.simulated(spoil)
        self.mean = np.pad(demand.mean(2).cumsum(1, float), ((0, 0), (1, 0)))
        self.rate = self.mean[:, -1] / demand.shape[1]
        self.asked = _sums(demand, item.lead, item.lead + item.review)
        self.window = self.asked + _sums(demand, 0 * item.lead, item.lead)
        self._demand = self.placed(_with_first_step_again(demand, size))

    def placed(self, tree: Any) -> Any:
        """On the devices, filled up to the group's size."""
        return jax.device_put(self._filled(tree), NamedSharding(self._mesh, P(DATA)))

    def run(
        self, function: Callable[..., Any], constants: tuple[Any, ...], steps: Sizes, *inputs: Any
    ) -> Any:
        """One of the ``rollouts`` for so many ``steps``; 0 for an item that needs no answer."""
        program, count = rollouts.program(self._mesh, function, *constants), len(self.items)
        steps = np.pad(steps, (0, self._size - count))
        found = program(self._demand, steps, *self._filled(inputs))
        return jax.tree.map(lambda x: np.asarray(x)[:count], found)

    def cycle(self, order: Amounts, until_spoiled: bool = False) -> rollouts.Cycle:
        """What each path makes of an ``order``."""
        item = self.item
        span = np.maximum(item.review, item.life if until_spoiled and item.life is not None else 0)
        due = item.due + order[:, None] * (np.arange(item.due.shape[1]) >= item.lead[:, None])
        found = self.run(rollouts.cycle, (), item.lead + span, item._replace(due=due))
        noise = SLACK * (self.window.max(1) + abs(item.on_hand))
        return found._replace(need=found.need * (found.need > noise[:, None]))

    def _filled(self, tree: Any) -> Any:
        def one(x: Any) -> Any:
            if isinstance(x, jax.Array) or len(x) == self._size:
                return x
            return x[np.arange(self._size) % len(x)]

        return jax.tree.map(one, tree)


def _with_first_step_again(demand: StepPaths, size: int) -> StepPaths:
    count, steps, paths = demand.shape
    longer = aligned_zeros((size, steps + 1, paths), demand.dtype)
    longer[:count, :-1], longer[:count, -1] = demand, demand[:, 0]
    return longer


def _sums(demand: StepPaths, first: np.ndarray, stop: np.ndarray) -> ByPath:
    steps = np.arange(min(demand.shape[1], int(stop.max())))
    inside = (first[:, None] <= steps) & (steps < stop[:, None])
    return (inside[:, None].astype(demand.dtype) @ demand[:, : len(steps)])[:, 0]
