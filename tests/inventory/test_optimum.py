"""Orders beside the best possible ones, by dynamic programming."""

import numpy as np
import pytest

from experiments.optimum import KINDS, Problem, random_problem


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
