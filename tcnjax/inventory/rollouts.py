"""The two programs that orders are chosen with. Each plays the paths of one item forward, and is
mapped over items and sharded over devices."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P
from jaxtyping import Array, Float

from tcnjax.core import inventory as simulator
from tcnjax.core.inventory import Item, Shelf, Units, divided
from tcnjax.layers.forms import on_cpu
from tcnjax.runtime.building import Program
from tcnjax.runtime.compiler import jit_loops
from tcnjax.runtime.mesh import DATA

Each = Any  # [candidates]
_LONGEST_WAIT = 1e5  # the most steps for which a unit is charged, however slowly it sells


class Paths(NamedTuple):
    """An item's demand. It is read where it lies among all items', so that nothing is copied."""

    values: Float[Array, "items steps paths"]  # the last step repeats the first
    item: Any

    def at(self, step: Any, count: int) -> Float[Array, " count"]:
        """Of the first paths. Beyond the horizon, each goes on with another path's steps."""
        _, rows, paths = self.values.shape
        turn, row = divided(step, rows - 1)
        shift = divided(turn * (count + 1), paths)[1].clip(0, paths)
        first = (self.item * rows + row) * paths + shift
        return jax.lax.dynamic_slice_in_dim(
            self.values.ravel(), first, count, allow_negative_indices=False
        )


class Policy(NamedTuple):
    """How later orders are made. A review projects the stock to the delivery at the mean demand.
    If that is less than the review period's mean demand and a safety stock, it orders what is
    missing and ``extra``."""

    mean: Any  # [horizon + 1]: the mean demand before each step
    usual: Any  # the mean demand of a lead time and a review, at which the safety stock is as given
    extra: Any
    least: Any
    pack: Any
    order_cost: Any


class Trial(NamedTuple):
    """Candidates, and what counts in their cost. Review period 0 begins when the order arrives."""

    order: Each  # NaN leaves it to the policy
    safety: Each
    on_hand: Each
    spread: Any  # the paths begin with 0 to this many grains more
    grain: Any
    skipped: Any  # review periods that do not count
    fading: Any  # so many of the last count less and less
    doubt: Any  # by so much must an order beat the policy's own
    best_stock: Any  # at the end; NaN if that counts for nothing


class Cycle(NamedTuple):
    """From the arrival of an order until that of the next, with no later order."""

    need: Any  # [paths]: how much more would have avoided every shortage
    shortage: Any
    stock: Any  # at its end
    cost: Any  # of the stock and the shortage
    waste: Any  # of what arrived with the order, whenever it spoils
    shortage_before: Any


def cycle(demand: Paths, steps: Any, item: Item) -> Cycle:
    """The order is among what is due."""
    count, end = demand.values.shape[2], item.lead + item.review

    def one(step: Any, carried: tuple[Shelf, Cycle]) -> tuple[Shelf, Cycle]:
        shelf, flow = simulator.advance(item, carried[0], step, demand.at(step, count))
        sums, inside = carried[1], (item.lead <= step) & (step < end)
        need = jnp.where(
            item.backorders, jnp.maximum(sums.need, -flow.net), sums.need + flow.shortage
        )
        spoils = item.life is not None and step == item.lead + item.life - 1
        return shelf, Cycle(
            jnp.where(inside, need, sums.need),
            sums.shortage + inside * flow.shortage,
            jnp.where(inside, jnp.maximum(flow.net, 0), sums.stock),
            sums.cost + inside * simulator.cost_of(item._replace(unit_cost=0), step, flow),
            sums.waste + spoils * flow.waste,
            sums.shortage_before + (step < item.lead) * flow.shortage,
        )

    shelf = Shelf.empty((count,))
    return jax.lax.fori_loop(0, steps, one, (shelf, Cycle(*[shelf.gone] * 6)))[1]


def costs(
    kept: int, count: int, demand: Paths, steps: Any, item: Item, policy: Policy, trial: Trial
) -> Float[Array, " candidates"]:
    """Each candidate's mean cost on ``count`` paths, with later orders by the policy."""
    item = item._replace(on_hand=trial.on_hand[:, None])
    periods = (steps - item.lead) // item.review

    def weight(period: Any) -> Any:
        return (period >= trial.skipped) * jnp.clip((periods - period) * (1 / trial.fading), 0, 1)

    def one_step(step: Any, carried: tuple[Shelf, Units]) -> tuple[Shelf, Units]:
        shelf, flow = simulator.advance(item, carried[0], step, demand.at(step, count)[None])
        share = weight(divided(step - item.lead, item.review)[0])
        return shelf, carried[1] + share * simulator.cost_of(item, step, flow)

    def one_review(number: Any, carried: tuple[Shelf, Units]) -> tuple[Shelf, Units]:
        (shelf, cost), step, given = carried, number * item.review, trial.order[:, None]
        order = _later_order(item, policy, trial.safety[:, None], shelf, step)
        is_given = (number == 0) & ~jnp.isnan(given)
        cost += weight(number) * policy.order_cost * ((order > 0) & ~is_given)
        cost -= trial.doubt * (is_given & (given == order))
        shelf = simulator.place(item, shelf, step, jnp.where(is_given, given, order))
        stop = jnp.minimum(step + item.review, steps)
        return jax.lax.fori_loop(step, stop, one_step, (shelf, cost))

    shelf = Shelf.empty((len(trial.order), count), kept)
    more = trial.grain * jnp.floor(trial.spread * (jnp.arange(count) + 0.5) / count)
    start = (shelf._replace(gone=shelf.gone - more[None]), shelf.gone)
    shelf, cost = jax.lax.fori_loop(0, -(-steps // item.review), one_review, start)
    above = simulator.received(item, shelf, steps - 1) - shelf.gone - trial.best_stock
    after = _cost_after(item, policy, above, policy.mean[-1] / (len(policy.mean) - 1))
    return (cost + jnp.where(jnp.isnan(trial.best_stock), 0, after)).mean(1)


def _later_order(item: Item, policy: Policy, safety: Any, shelf: Shelf, step: Any) -> Units:
    horizon, arrival = len(policy.mean) - 1, step + item.lead
    served = item.review if item.life is None else jnp.minimum(item.review, item.life)
    now, then, after = (
        turns * policy.mean[-1] + policy.mean[rest]
        for turns, rest in (divided(t, horizon) for t in (step, arrival, arrival + served))
    )
    gone = shelf.gone + (then - now)
    if item.life is not None:
        gone = jnp.maximum(gone, simulator.expired(item, shelf, arrival - 1))
    supply = simulator.known(item, arrival + item.review - 1)
    left = supply + simulator.ordered(item, shelf, step - 1) - gone
    level = after - then + safety * jnp.sqrt(jnp.maximum((after - now) / policy.usual, 1e-12))
    missing = level - jnp.where(item.backorders, left, jnp.maximum(left, 0))
    if (
        item.life is not None
    ):  # The safety stock is bought bit by bit, and so does not spoil at once.
        bit = jnp.maximum(level - (after - then), 0) * jnp.sqrt(served / item.life)
        most = jnp.maximum(after - then + bit - policy.pack / 2, policy.least)
        missing = jnp.where(item.backorders, missing, jnp.minimum(missing, most))
    amount = jnp.maximum(missing + policy.extra, policy.least)
    amount = jnp.where(policy.pack > 0, policy.pack * jnp.ceil(amount / policy.pack), amount)
    return jnp.where(missing > 0, amount, 0)


def _cost_after(item: Item, policy: Policy, above: Units, rate: Any) -> Units:
    """What ending ``above`` the best stock, or below it, costs in all later steps.

    At the best stock, holding costs as much a step as the item does in the long run. Each unit more
    is held at a higher cost until it is sold. Each unit less brings the next order nearer, so a low
    stock never costs more than ordering at once.
    """

    def holding(units: Units) -> Units:
        return item.holding_cost / item.parts * units * jnp.minimum(units / rate, _LONGEST_WAIT) / 2

    ordering = policy.order_cost + holding(jnp.maximum(above + policy.least, 0))
    return jnp.minimum(holding(jnp.abs(above)), ordering)


@functools.lru_cache(32)
def program(mesh: Mesh, function: Callable[..., Any], *constants: Any) -> Program:
    """``function`` for many items. A CPU takes one at a time, which stays in its cache and runs for
    only as many steps as it needs."""

    def local(values: Array, *inputs: Any) -> Any:
        def one(own: tuple[Any, ...]) -> Any:
            return function(*constants, Paths(values, own[0]), *own[1:])

        items = (jnp.arange(len(values)), *inputs)
        return jax.lax.map(one, items) if on_cpu() else jax.vmap(one)(items)

    spread = jax.shard_map(local, mesh=mesh, in_specs=P(DATA), out_specs=P(DATA), check_vma=False)
    return Program(jit_loops(spread))
