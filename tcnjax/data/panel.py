"""The arrays that training and forecasting gather their windows from."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class Panel(NamedTuple):
    """A table as the arrays that windows are gathered from. ``core.prepare`` makes it.

    Series lie end to end: step ``t`` of series ``s`` is row ``offsets[s] + t``. It is a pytree
    of NumPy or JAX arrays. Numeric covariates are standardised. Categories are codes from 1,
    with 0 for unknown; the first static code is the series' id.

    Attributes:
        lengths: Each series' steps, up to its last value.

    Example:
        >>> panel.lengths.tolist()
        [63, 63, 63, 63, 63, 63]
    """

    y: Float[Any, " rows"]
    observed: Bool[Any, " rows"]  # the network may see y
    scored: Bool[Any, " rows"]  # y counts in the loss
    level: Float[Any, " rows"]  # the mean of |y| over all earlier steps; positive
    past: Float[Any, "rows past"]
    past_codes: Int[Any, "rows past_categories"]
    future: Float[Any, "rows future"]
    future_codes: Int[Any, "rows future_categories"]
    calendar: Float[Any, "times features"]
    offsets: Int[Any, " series"]
    lengths: Int[Any, " series"]  # steps up to the last value
    extents: Int[Any, " series"]  # the same, with the steps of future covariates after it
    calendar_offsets: Int[Any, " series"]
    static: Float[Any, "series static"]
    static_codes: Int[Any, "series static_categories"]
    moments: Float[Any, "series 2"]  # the mean and deviation of y in the training data
    hours: Int[Any, " times"] = np.zeros(0, np.int32)  # of each row of `calendar`, if it is wanted


def bucket(size: int) -> int:
    """Round up by at most a quarter, so that a little more data keeps the compiled shapes."""
    grain = 2 ** max(int(size).bit_length() - 3, 3)
    return -(-size // grain) * grain


def padded(array: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
    """``array`` extended to ``size`` along its first axis."""
    widths = [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1)
    return np.pad(array, widths, constant_values=fill)
