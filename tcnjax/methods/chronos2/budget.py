"""What Chronos-2 has time for, under a limit that covers its fit and one forecast."""

import functools
import time
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Int

from tcnjax.config import Training
from tcnjax.layers.batch import Spec
from tcnjax.methods.chronos2.inputs import Shape
from tcnjax.methods.chronos2.network import Architecture
from tcnjax.runtime import hosts

FEWEST_WINDOWS = 16
_SHORTEST_CONTEXT = 64
_SHARE_OF_RATE = 0.6  # of a large product's, that a forecast reaches, padding included
# Reading the weights and compiling, and the least fine-tuning, take as long as so many tokens.
_START = 5000
_LEAST_TUNING = 30_000


class Costs(NamedTuple):
    """The size of a table's forecast."""

    sizes: Architecture
    spec: Spec
    lengths: Int[np.ndarray, " series"]
    flops: int  # for a token in each lane of a series

    def tokens(self, context: int) -> float:
        """In a lane of the average series."""
        shape = Shape.of(self.sizes, context, self.spec.horizon)
        return shape.phases * float(shape.tokens(self.lengths).mean())


class Allowance(NamedTuple):
    """What there is time for."""

    context: int
    trains: bool
    seconds: float | None = None  # for training
    windows: int | None = None  # to validate on; 0 if there is not even time to forecast
    cuts: Sequence[str] = ()  # what was given up, in words


def within(training: Training, costs: Costs, windows: int, mesh: Mesh) -> Allowance:
    """Give up fine-tuning, then validation windows, down to a few; then halve the context."""
    context, limit, trains = costs.spec.context, training.time_limit, training.steps != 0
    if limit is None:
        return Allowance(context, trains)
    rate = hosts.from_first(_SHARE_OF_RATE * product_rate(mesh, costs.spec.dtype))
    token = costs.sizes.token_flops(True) / rate
    left = limit - _START * token
    shortest = max(_SHORTEST_CONTEXT, 2 * costs.spec.horizon)

    def spare_windows(context: int) -> float:
        return left / (costs.tokens(context) * costs.flops / rate) - len(costs.lengths)

    while spare_windows(context) < min(FEWEST_WINDOWS, windows) and context // 2 >= shortest:
        context //= 2
    cuts, spare, start = [], spare_windows(context), f"To keep to {limit:.3g} s, Chronos2"
    if costs.tokens(context) < costs.tokens(costs.spec.context):
        cuts.append(f"{start} sees the last {context:,} steps, not {costs.spec.context:,}.")
    if spare < min(FEWEST_WINDOWS, windows):
        needed = limit + (FEWEST_WINDOWS - spare) * costs.tokens(context) * costs.flops / rate
        late = f"Chronos2 needs about {needed:,.0f} s at the least, and has {limit:.3g} s."
        return Allowance(context, False, None, 0, [late])
    if (scored := int(min(spare, windows))) < windows:
        cuts.append(f"{start} is validated on {scored} windows, not {windows}.")
    # Training validates at step 0 and after its last step, and the time for that comes on top.
    seconds = (spare - 3 * scored) * costs.tokens(context) * costs.flops / rate
    if trains and seconds < _LEAST_TUNING * token:
        cuts.append(f"{start} is not fine-tuned.")
        trains = False
    return Allowance(context, trains, seconds if trains else None, scored, cuts)


@functools.cache
def product_rate(mesh: Mesh, dtype: str) -> float:
    """The FLOP/s of a large matrix product on the mesh. A CPU's cores all work on one product."""
    device = mesh.devices.flat[0]
    size, count = (2048, 1) if device.platform == "cpu" else (4096, mesh.size)
    x = jax.device_put(np.ones((size, size), dtype), device)
    precision = "highest" if dtype == "float32" else None
    product = jax.jit(
        lambda x: jax.numpy.dot(x, x, precision=precision, preferred_element_type="f")
    )
    times = []
    for _ in range(4):
        began = time.perf_counter()
        product(x).block_until_ready()
        times.append(time.perf_counter() - began)
    return count * 2 * size**3 / min(times)
