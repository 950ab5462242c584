"""The inventory simulator. It chooses orders, replays them, and has gradients.

In each step an order may be placed, then what is due arrives, then the demand is met, and then what
has spoiled is thrown away. The oldest units go first. So the stock needs no list of ages: it is all
that has arrived less all that has gone, and a unit spoils if it has not gone in time.

An item's numbers are broadcast over its *lanes*, such as paths and candidate orders.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from tcnjax.errors import InputError, check_whole

Units = Float[Array, "*lanes"]
ByStep = Float[Array, "steps *lanes"]


class Item(NamedTuple):
    """One item, as the simulator sees it. Times are in its steps."""

    on_hand: Any
    due: Any  # [steps]: all that comes up to each step, beside the simulated orders
    lead: Any
    review: Any
    life: Any  # None if it does not spoil
    life_left: Any  # of the stock on hand. Of 1.4, 60% lasts for one step and 40% for two
    backorders: Any
    holding_cost: Any
    shortage_cost: Any
    unit_cost: Any
    parts: Any = 1  # so many steps make one of the table's, and stock is paid for after the last


class Shelf(NamedTuple):
    """The state. ``ordered`` is a ring with all that was ordered up to each of the last reviews."""

    gone: Units  # sold, promised or thrown away
    ordered: Float[Array, "kept *lanes"]

    @classmethod
    def empty(cls, lanes: tuple[int, ...], kept: int = 1) -> "Shelf":
        """To place orders, ``kept`` must be at least ``reviews_kept``."""
        return cls(jnp.zeros(lanes), jnp.zeros((kept, *lanes)))


class Flow(NamedTuple):
    """What happened in a step."""

    shortage: Units  # the demand that found no stock
    waste: Units
    net: Units  # the stock at its end, or minus the backlog


def reviews_kept(lead: Any, review: Any, life: Any) -> Any:
    """For how many reviews an order matters. ``life`` is 0 if it does not spoil."""
    return (lead + life) // review + 2


def ordered(item: Item, shelf: Shelf, step: Any) -> Units:
    """All that was ordered up to ``step``. Before step 0, the ring still holds its zeros."""
    return _at(shelf.ordered, _slot(item, shelf, step))


def known(item: Item, step: Any) -> Units:
    """The stock on hand, and what is due up to ``step``."""
    return item.on_hand + _at(item.due, jnp.clip(step, 0, len(item.due) - 1)) * (step >= 0)


def received(item: Item, shelf: Shelf, step: Any) -> Units:
    """All that has arrived up to ``step``."""
    return known(item, step) + ordered(item, shelf, step - item.lead)


def expired(item: Item, shelf: Shelf, step: Any) -> Units:
    """All that cannot be sold after ``step``."""
    fresh = item.on_hand * jnp.clip(item.life_left - step - 1, 0, 1)
    return received(item, shelf, step + 1 - item.life) - fresh


def place(item: Item, shelf: Shelf, step: Any, order: Units) -> Shelf:
    """Every review must place an order, if only one of 0."""
    total, slot = ordered(item, shelf, step - 1) + order, _slot(item, shelf, step)
    return shelf._replace(
        ordered=jax.lax.dynamic_update_index_in_dim(shelf.ordered, total, slot, 0)
    )


def advance(item: Item, shelf: Shelf, step: Any, demand: Units) -> tuple[Shelf, Flow]:
    """Receive, sell and throw away."""
    supply, wanted = received(item, shelf, step), shelf.gone + demand
    shortage = _larger(0, wanted - _larger(supply, shelf.gone))
    sold = jnp.where(item.backorders | (wanted <= supply), wanted, supply)
    gone = sold if item.life is None else _larger(expired(item, shelf, step), sold)
    return shelf._replace(gone=gone), Flow(shortage, gone - sold, supply - gone)


def cost_of(item: Item, step: Any, flow: Flow) -> Units:
    """That of a step's stock, shortage and waste."""
    is_end = divided(step + 1, item.parts)[1] == 0
    short = jnp.where(item.backorders, _larger(0, -flow.net) * is_end, flow.shortage)
    held = item.holding_cost * is_end * _larger(flow.net, 0)
    return held + item.shortage_cost * short + item.unit_cost * flow.waste


def play(
    item: Item, shelf: Shelf, demand: ByStep, order: Callable[[Shelf, Any], Units] | None = None
) -> tuple[Flow, ByStep]:
    """Each step's flow and order. ``order(shelf, step)`` is asked at the reviews."""

    def one(shelf: Shelf, given: tuple[Any, Units]) -> tuple[Shelf, tuple[Flow, Units]]:
        (step, wanted), amount = given, jnp.zeros_like(shelf.gone)
        if order is not None:
            amount = jnp.where(step % item.review == 0, order(shelf, step), amount)
            shelf = place(item, shelf, step, amount)
        shelf, flow = advance(item, shelf, step, wanted)
        return shelf, (flow, amount)

    return jax.lax.scan(one, shelf, (jnp.arange(len(demand)), demand))[1]


def inventory_cost(
    demand: Float[ArrayLike, "*lanes steps"],
    *,
    orders: Float[ArrayLike, "*lanes steps"] | None = None,
    levels: Float[ArrayLike, "*lanes steps"] | None = None,
    holding_cost: Float[ArrayLike, "*lanes"],
    shortage_cost: Float[ArrayLike, "*lanes"],
    on_hand: Float[ArrayLike, "*lanes"] = 0.0,
    due: Float[ArrayLike, "*lanes steps"] = 0.0,
    lead_time: int = 0,
    review: int = 1,
    shelf_life: int | None = None,
    unit_cost: Float[ArrayLike, "*lanes"] = 0.0,
    order_cost: Float[ArrayLike, "*lanes"] = 0.0,
    backorders: bool = False,
) -> Float[Array, "*lanes steps"]:
    """Simulate an inventory, and give each step's cost, under ``jit``, ``grad`` and ``vmap``.

    The arrays are broadcast against each other, so the leading axes may be items, paths or both.
    The settings mean what the columns of ``items`` do in docs/orders.md.

    Args:
        demand: The demand of each step.
        orders: What is ordered at each step. Only the reviews are read.
        levels: In place of ``orders``: each review orders what brings the stock, and all that
            comes before the next order does, up to that step's level.
        holding_cost: For a unit that is left at a step's end.
        shortage_cost: For a lost sale, or for a unit that waits for a step.
        on_hand: The stock before the first step. Default: 0.
        due: What arrives at each step beside the orders. Default: nothing.
        lead_time: Whole steps until an order can be sold. Default: 0.
        review: Steps between orders, from step 0. Default: 1.
        shelf_life: The steps on which a unit can be sold. Default: no limit.
        unit_cost: For a unit that is thrown away. Default: 0.
        order_cost: For each order above 0. It has no gradient in the orders. Default: 0.
        backorders: Whether unmet demand waits. Default: no.

    Returns:
        The cost of each step.

    Raises:
        InputError: Both ``orders`` and ``levels`` are given, or neither; or a time is not whole.

    Example:
        >>> costs = {"holding_cost": 1.0, "shortage_cost": 4.0, "lead_time": 1}
        >>> core.inventory_cost([2, 2, 2], orders=[3, 0, 0], **costs).tolist()
        [8.0, 1.0, 4.0]
    """
    if (orders is None) == (levels is None):
        raise InputError("Give either orders or levels.")
    check_whole("lead_time", lead_time, 0)
    check_whole("review", review)
    check_whole("shelf_life", 1 if shelf_life is None else shelf_life)
    numbers = (on_hand, holding_cost, shortage_cost, unit_cost, order_cost)
    each = [jnp.asarray(x, float)[..., None] for x in numbers]
    by_step = (jnp.asarray(x, float) for x in (demand, levels if orders is None else orders, due))
    wanted, given, coming, *each = (
        jnp.moveaxis(x, -1, 0) for x in jnp.broadcast_arrays(*by_step, *each)
    )
    life_left = max((shelf_life or 0) - 1, 1)
    times = (lead_time, review, shelf_life, life_left)
    item = Item(each[0][0], coming.cumsum(0), *times, backorders, *each[1:4])

    def order(shelf: Shelf, step: Any) -> Units:
        supply = known(item, step + lead_time + review - 1) + ordered(item, shelf, step - 1)
        amount = _at(given, step) - (supply - shelf.gone if orders is None else 0)
        return _larger(amount, 0)

    shelf = Shelf.empty(wanted.shape[1:], reviews_kept(lead_time, review, shelf_life or 0))
    flows, amounts = play(item, shelf, wanted, order)
    return jnp.moveaxis(cost_of(item, 0, flows) + each[4] * (amounts > 0), 0, -1)


def divided(step: Any, steps: Any) -> tuple[Any, Any]:
    """``divmod`` as a product. XLA fuses that with what follows, and gives a division a
    kernel of its own in every step."""
    times = jnp.floor((step + 0.5) * (1 / steps)).astype(jnp.int32)
    return times, step - times * steps


def _larger(first: Any, second: Any) -> Any:
    """Counts often tie. The gradient is then the first's, and so that of ordering a little more."""
    return jnp.where(first >= second, first, second)


def _slot(item: Item, shelf: Shelf, step: Any) -> Any:
    return divided(divided(step, item.review)[0], len(shelf.ordered))[1]


def _at(array: Any, index: Any) -> Any:
    return jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)
