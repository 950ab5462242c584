"""The long-run cost of our orders over that of the best possible ones, on small random problems.

    python -m experiments.optimum

Demand is Poisson and is lost if it is not met. An order can be sold in the next step. Each state of
the stock is an item with paths of its own, so one call gives the whole policy. Value iteration
gives its cost, and that of the best policy.
"""

import argparse
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.stats import poisson

from tcnjax.inventory.items import Items
from tcnjax.inventory.ordering import Demand, orders_for
from tcnjax.uncertainty.paths import USUAL_PATHS, Drawn

KINDS = ("plain", "order cost", "pack or minimum", "shelf life")


@dataclass(frozen=True)
class Problem:
    """Costs are in those of holding a unit for a step."""

    rate: float
    shortage_cost: float
    most: int  # units in an order, or left at a step's end
    order_cost: float = 0
    pack: int = 1
    minimum: int = 0
    shelf_life: int | None = None
    unit_cost: float = 50
    horizon: int = 14

    def states(self) -> Int[np.ndarray, "states ages"]:
        """The units of each age, the oldest first. The last have just arrived. Without a shelf
        life, all others are of one age."""
        return np.array(list(itertools.product(range(self.most + 1), repeat=self.shelf_life or 2)))

    def policy(self) -> Int[np.ndarray, " states"]:
        """Our order in each state."""
        states, life = self.states(), self.shelf_life
        # Without a shelf life only the sum matters.
        own, back = np.unique(
            states if life else states.sum(1)[:, None] * [1, 0], axis=0, return_inverse=True
        )
        held = own[:, :-1].sum(1)
        left = own[:, :-1] @ np.arange(1, life) / held.clip(1) if life else np.nan
        given = vars(self) | {"shelf_life": life or np.inf, "life_left": np.maximum(left, 1)}
        due = own[:, -1:] * (np.arange(self.horizon) == 0)
        items = Items.of(*due.shape, on_hand=held, due=due, lead_time=1, holding_cost=1, **given)

        def draw(rows: slice, count: int) -> Float[np.ndarray, "states paths steps"]:
            draws = map(np.random.default_rng, range(len(items))[rows])
            return np.stack([rng.poisson(self.rate, (count, self.horizon)) for rng in draws])

        source, rates = Drawn(*due.shape, draw), np.full(len(items), self.rate)
        demand = Demand(source, self.horizon, lambda: rates, USUAL_PATHS)
        order = orders_for(demand, [items], rates > 0)[0].order[back.ravel()]
        return np.minimum(order, self.most // self.pack * self.pack).astype(int)

    def cost(self, policy: Int[np.ndarray, " states"] | None = None) -> float:
        """That of a step in the long run. Without a policy, that of the best one."""
        states, orders = self.states(), np.arange(self.most + 1)
        demand = np.arange(poisson.ppf(1 - 1e-8, self.rate) + 2).astype(int)
        chance = poisson.pmf(demand, self.rate) / poisson.cdf(demand[-1], self.rate)
        left = np.diff((states.cumsum(1)[:, None] - demand[:, None]).clip(0), prepend=0)
        waste = left[..., 0] * bool(self.shelf_life)
        kept = left[..., 1:] if self.shelf_life else left.sum(2, keepdims=True)
        lost = (demand - states.sum(1)[:, None]).clip(0)
        now = (kept.sum(2) + self.unit_cost * waste + self.shortage_cost * lost) @ chance
        after = kept.clip(0, self.most) @ len(orders) ** np.arange(kept.shape[2])[::-1]
        allowed = (orders % self.pack == 0) & (orders >= self.minimum * (orders > 0))
        placing, value = np.where(allowed, self.order_cost * (orders > 0), np.inf), 0 * now
        for _ in range(50_000):
            each = now[:, None] + placing + chance @ value.reshape(-1, len(orders))[after]
            new = each.min(1) if policy is None else each[np.arange(len(each)), policy]
            gain, value = new - value, (value + new - new[0]) / 2
            if np.ptp(gain) < 1e-3 * gain[0]:
                break
        return float(gain[0])

    def ratio(self) -> float:
        """Our cost over the best."""
        return self.cost(self.policy()) / self.cost()


def random_problem(kind: str, rng: np.random.Generator) -> Problem:
    """One of the ``KINDS``."""

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    if kind == "shelf life":
        life = int(rng.integers(2, 5))
        fastest, most = {2: (6, 18), 3: (2.5, 10), 4: (0.8, 5)}[life]
        order_cost = rng.uniform(0, 150) * (rng.random() < 0.3)
        return Problem(between(0.08, fastest), between(50, 750), most, order_cost, shelf_life=life)
    rate, shortage, size = between(0.02, 3), between(4, 600), int(rng.integers(2, 25))
    if kind == "plain":
        return Problem(rate, shortage, 14)
    shortage, horizon = max(shortage, rng.uniform(0, 3) * size / rate), int(rng.choice([2, 14, 28]))
    if kind == "order cost":
        return Problem(rate, shortage, size * 3 // 2 + 10, size**2 / 2 / rate, horizon=horizon)
    pack, minimum = (size, 0) if rng.random() < 0.5 else (1, size)
    return Problem(rate, shortage, 2 * size + 10, pack=pack, minimum=minimum, horizon=horizon)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.optimum", description=__doc__)
    parser.add_argument("--problems", type=int, default=100, help="of each kind")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    rng = np.random.default_rng(options.seed)
    ratios = pd.DataFrame(
        {
            kind: [random_problem(kind, rng).ratio() for _ in range(options.problems)]
            for kind in KINDS
        }
    )
    found = {"mean": ratios.mean(), "worst": ratios.max(), "within 5%": (ratios <= 1.05).mean()}
    print(pd.DataFrame(found).round(3).to_string())


if __name__ == "__main__":
    main()
