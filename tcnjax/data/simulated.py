"""A simulated retail panel, whose true distribution is known. None of it is real sales."""

import numpy as np
import pandas as pd

from tcnjax.errors import check_whole

_FESTIVAL_LIFT = {"drinks": 1.0, "food": 2.0, "gifts": 5.0}
_WEEK = np.array([0.85, 0.8, 0.85, 0.95, 1.15, 1.35, 1.05])
_PROMOTION_LIFT = 1.6
_DISPERSION = 0.1


def simulated_retail(
    series: int = 200,
    days: int = 1095,
    *,
    new_items: int = 10,
    end: str = "2025-11-20",
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate daily sales whose true distribution is known.

    Demand is negative binomial, with the mean ``true_mean`` and the variance ``true_mean + 0.1 *
    true_mean**2``. That mean is the product of:

    - the item's size, from a power law, and the day of the week;
    - 1.6 in a ``promotion``, which lasts four days;
    - on the ``festival``, 10 to 12 November, 1, 2 or 5 for the ``category`` drinks, food or gifts.

    In a stock-out, ``available`` is 0 and so are the sales.

    Args:
        series: The number of items. Default: 200.
        days: Their length. Default: 1,095.
        new_items: How many of the last items begin 40 to 120 days before the end, so that they
            have seen no earlier festival. Default: 10, and at most half.
        end: The last day. Default: 2025-11-20.
        seed: Decides the random numbers. Default: 0.

    Returns:
        A long pandas frame.

    Raises:
        InputError: A size is out of range.

    Example:
        >>> list(tj.simulated_retail(series=2, days=30))
        ['unique_id', 'ds', 'y', 'promotion', 'festival', 'available', 'category', 'true_mean']
    """
    check_whole("series", series, 1, 100_000)
    check_whole("days", days, 1, 500_000_000 // series)
    check_whole("new_items", new_items, 0)
    rng, dates = np.random.default_rng(seed), pd.date_range(end=end, periods=days)

    def runs(chance: float, length: int) -> np.ndarray:
        blocks = rng.random((series, days // length + 2)) < chance
        position = (np.arange(days) + rng.integers(length, size=(series, 1))) // length
        return np.take_along_axis(blocks, position, 1)

    size = np.minimum(2 * (1 + rng.pareto(1.1, (series, 1))), 1000)
    category = np.arange(series)[:, None] % len(_FESTIVAL_LIFT)
    promotion, available = runs(0.15, 4), ~runs(0.02, 3)
    festival = (dates.month == 11) & (dates.day >= 10) & (dates.day <= 12)
    mean = size * _WEEK[dates.day_of_week] * np.where(promotion, _PROMOTION_LIFT, 1)
    mean *= np.where(festival, np.array([*_FESTIVAL_LIFT.values()])[category], 1)
    demand = rng.poisson(mean * rng.gamma(1 / _DISPERSION, _DISPERSION, mean.shape))
    new = np.arange(series) >= series - min(new_items, series // 2)
    age = np.where(new, rng.integers(40, 121, series), days)
    item, day = np.nonzero(np.arange(days) >= days - age[:, None])
    columns = {
        "y": (demand * available).astype(float),
        "promotion": promotion.astype(int),
        "festival": festival.astype(int),
        "available": available.astype(int),
        "category": np.array([*_FESTIVAL_LIFT])[category],
        "true_mean": mean,
    }
    names = np.array([f"item_{n:0{len(str(series))}}" for n in range(series)])
    cells = {
        name: np.broadcast_to(values, mean.shape)[item, day] for name, values in columns.items()
    }
    return pd.DataFrame({"unique_id": names[item], "ds": dates[day], **cells})
