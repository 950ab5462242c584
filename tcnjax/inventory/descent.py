"""The lowest points of many curves that fall and then rise, found together."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from tcnjax.inventory.items import Amounts, Flags

Candidates = Float[np.ndarray, "series candidates"]
CANDIDATES = 4  # that are simulated at once


def descend(
    cost: Callable[[Candidates, Flags], Candidates],
    is_open: Flags,
    guess: Amounts,
    stride: Amounts,
    last: Amounts,
    close: Amounts,
) -> tuple[Amounts, Amounts]:
    """The whole number from 0 to ``last`` with the least ``cost``, and that cost.

    The first round tries numbers that lie a ``stride`` apart around a ``guess``. Each later one
    tries those around the best that are not ruled out, until these span no more than ``close``.
    """
    order, stride = np.arange(CANDIDATES), np.maximum(np.rint(stride), 1)
    first = np.minimum(np.rint(guess) - 2 * stride, last - order[-1] * stride).clip(0)
    tried, costs = np.empty((2, len(last), 0))
    numbers, reach = np.minimum(first[:, None] + stride[:, None] * order, last[:, None]), 2 * stride
    while True:
        tried = np.hstack([tried, np.where(is_open[:, None], numbers, np.nan)])
        costs = np.hstack([costs, np.where(is_open[:, None], cost(numbers, is_open), np.inf)])
        least, reach = costs.min(1), 2 * reach
        best = np.where(costs == least[:, None], np.fmin(tried, last[:, None]), np.inf).min(1)
        low = np.max(tried, 1, initial=-1, where=tried < best[:, None]) + 1
        high = np.minimum(np.min(tried, 1, initial=np.inf, where=tried > best[:, None]) - 1, last)
        if not (is_open := is_open & np.isfinite(least) & (high - low > close)).any():
            return best, least
        low, high = np.maximum(low, best - reach), np.minimum(high, best + reach)
        numbers = low[:, None] + np.floor((order + 0.5) / CANDIDATES * (high - low)[:, None])
        numbers += numbers >= best[:, None]
