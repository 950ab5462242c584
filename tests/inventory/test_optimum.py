"""Orders beside the best possible ones, by dynamic programming."""

import itertools

import numpy as np
import pytest
from scipy import stats

from experiments.optimum import KINDS, Problem, random_problem
from tests.inventory.shelves import decide, items_of, paths_of


def test_value_iteration_gives_the_published_optimum():
    """Zipkin (2008), Old and new methods for lost-sales inventory systems, for a lead time of 1."""
    found = [Problem(5, penalty, 24).cost() for penalty in (4, 9, 19)]
    assert found == pytest.approx([4.04, 5.44, 6.68], abs=0.01)


@pytest.mark.parametrize(
    "problem",
    [
        Problem(5, 9, 24),
        Problem(0.1, 40, 6),  # a slow mover is worth stocking
        Problem(2, 40, 45, order_cost=200, horizon=2),
        Problem(0.08, 370, 28, order_cost=1370),  # an order lasts for half a year
        Problem(0.05, 100, 18, pack=6),
        Problem(2, 150, 8, shelf_life=2),
        Problem(2, 200, 9, order_cost=150, shelf_life=3),
    ],
)
def test_orders_cost_within_three_percent_of_the_optimum(problem):
    assert 0.998 < problem.ratio() < 1.03


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_random_problems_cost_within_two_percent_on_average(kind):
    rng = np.random.default_rng(1)
    assert np.mean([random_problem(kind, rng).ratio() for _ in range(20)]) < 1.02


def lost_sales_cost(rate, penalty, policy=None, most=22):
    """The long-run cost of a step with a lead time of 2, by value iteration. A state is the stock
    after this step's delivery, and the next delivery. Without a policy, that of the best one."""
    stock, demand = np.arange(2 * most), np.arange(60)
    chance, left = stats.poisson(rate).pmf(demand), np.maximum(stock[:, None] - demand, 0)
    cost = (left + penalty * np.maximum(demand - stock[:, None], 0)) @ chance
    after, value = (
        np.minimum(left[:, None] + stock[:most, None], stock[-1]),
        np.zeros((2 * most, most)),
    )
    for _ in range(150):
        each = cost[:, None, None] + np.einsum("sndq,d->snq", value[after], chance)
        new = (
            each.min(2)
            if policy is None
            else np.take_along_axis(each, policy[..., None], 2)[..., 0]
        )
        gain, value = new[0, 0] - value[0, 0], new - new[0, 0]
    return gain


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "penalty"), [(5, 4), (5, 9), (5, 19), (2, 5)])
def test_with_a_delivery_on_its_way_orders_cost_within_three_percent(rate, penalty):
    states = np.array(list(itertools.product(range(44), range(22))), float)
    demand = np.broadcast_to(paths_of(stats.poisson(rate), 8, 2000), (len(states), 8, 2000))
    costs = {"holding_cost": 1.0, "shortage_cost": float(penalty)}
    due = states[:, 1:] * np.eye(32)[1]
    items = items_of(len(states), on_hand=states[:, 0], due=due, lead_time=2, **costs)
    policy = decide(demand, items).order.reshape(44, 22).astype(int)
    best = lost_sales_cost(rate, penalty)
    if rate == 5:  # Zipkin (2008), Old and new methods for lost-sales inventory systems
        assert best == pytest.approx({4: 4.40, 9: 6.09, 19: 7.66}[penalty], abs=0.01)
    assert best <= lost_sales_cost(rate, penalty, policy) < 1.03 * best
