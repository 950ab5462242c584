"""Dense layers on arrays of any rank, as one flat matrix product."""

import math
from functools import partial

from flax import linen as nn
from jaxtyping import Array, Float


def product(
    x: Float[Array, "*cells inputs"], kernel: Float[Array, "inputs outputs"]
) -> Float[Array, "*cells outputs"]:
    """``x @ kernel`` with the cells in one axis, so that its gradient needs no transposed copy."""
    flat = x.reshape(math.prod(x.shape[:-1]), x.shape[-1])
    return (flat @ kernel).reshape(*x.shape[:-1], kernel.shape[1])


Dense = partial(nn.Dense, dot_general=lambda x, kernel, *_, **__: product(x, kernel))
