"""Choosing a number on validation windows without overfitting them."""

import numpy as np
import scipy
from jaxtyping import Float


def posterior_mean(
    grid: Float[np.ndarray, " tried"],
    losses: Float[np.ndarray, " tried"],
    evidence: float,
    usual: float,
    doubt: float,
) -> float:
    """Start from a normal belief about ``grid``, and weigh each point by its forecast's loss.

    The pinball loss is a Laplace log-likelihood, so ``evidence`` independent values weigh it as
    loss ** -evidence.
    """
    losses = np.nan_to_num(losses, nan=1e30) + 1e-30
    belief = np.log(np.gradient(grid)) - ((grid - usual) / doubt) ** 2 / 2
    return float(scipy.special.softmax(belief - evidence * np.log(losses)) @ grid)
