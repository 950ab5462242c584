"""The regression that finds an effect which the series of a table share."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Slopes(NamedTuple):
    """One for each column, with its squared t-value."""

    values: Float[np.ndarray, " columns"]
    t2: Float[np.ndarray, " columns"]

    def shrunk(self) -> Float[np.ndarray, " columns"]:
        """0 within two standard errors, so that a useless covariate costs nothing."""
        return self.values * np.maximum(1 - 4 / self.t2, 0)


def pooled_slopes(
    x: Float[np.ndarray, "rows columns"],
    y: Float[np.ndarray, " rows"],
    precision: Float[np.ndarray, " #rows"],
    times: Int[np.ndarray, " rows"],
) -> Slopes:
    """A ridge regression of ``y`` on ``x``, over the rows of all series.

    The rows of one time share their shocks, so in the standard errors they count as one.
    """
    weighted = x.T * precision.astype(x.dtype)
    gram = (weighted @ x).astype(float)
    inverse = np.linalg.inv(gram + np.diag(1e-3 * np.diag(gram) + 1))
    slopes, times = inverse @ (weighted @ y), np.unique(times, return_inverse=True)[1]
    misses = y - x @ slopes.astype(x.dtype)
    errors = inverse @ np.array([np.bincount(times, column * misses) for column in weighted])
    return Slopes(slopes, slopes**2 / (np.square(errors).sum(1) + 1e-12) + 1e-12)
