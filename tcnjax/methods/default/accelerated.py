"""The prior's JAX form, on the mesh. It pays for a large table, on an accelerator."""

import functools

import jax
import numpy as np
from jax.sharding import PartitionSpec as P

from tcnjax.data.history import History
from tcnjax.heads import Head
from tcnjax.layers.batch import Batch, Spec
from tcnjax.layers.forms import on_cpu
from tcnjax.methods.default.forecasting import Knots, only_inputs, prior_knots
from tcnjax.methods.default.network import Weights
from tcnjax.runtime.building import Program
from tcnjax.runtime.mesh import DATA, make_mesh, place
from tcnjax.runtime.programs import Placement
from tcnjax.runtime.runner import Located, one_ahead

_FEWEST_SERIES = 60_000  # an estimate of what the host forecasts while a GPU compiles
_CELLS = 2**15  # of the horizon, on a device at once
_STEPS = 2**21  # of the context's columns, likewise


def pays_on_mesh(history: History) -> bool:
    """Whether there is an accelerator, and a table that would take the host's cores longer."""
    return not on_cpu() and (history.is_part or len(history) >= _FEWEST_SERIES)


def on_mesh(
    weights: Weights, windows: Located, spec: Spec, head: Head, devices: int | None
) -> Knots:
    """The prior's quantiles, from batches of one shape."""
    mesh, count = make_mesh(1, devices, local=True), len(windows.series)
    windows = windows._replace(panel=only_inputs(windows.panel, spec))
    columns = 1 + spec.drivers + sum(spec.future_sizes)
    most = max(min(_CELLS // spec.horizon, _STEPS // (spec.context * columns)), 1)
    enough = ((count - 1) // mesh.shape[DATA]).bit_length()  # doublings, to hold all at once
    rows = mesh.shape[DATA] << min(most.bit_length() - 1, enough)
    program, placed = prior_program(Placement(mesh), head), place(weights, mesh)
    begun = (program(placed, windows.filled(spec, first, rows)) for first in range(0, count, rows))
    return np.concatenate([np.asarray(part) for part in one_ahead(begun)])[:count]


@functools.lru_cache(8)
def prior_program(layout: Placement, head: Head) -> Program:
    """``run(weights, batch)``, with the windows split over the mesh."""

    def forecast(weights: Weights, batch: Batch) -> Knots:
        with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision("highest"):
            return head.restrict(prior_knots(weights, batch, head.whole))

    run = layout.spread(forecast, (P(), P(DATA)), P(DATA))

    def prior(weights: Weights, batch: Batch) -> Knots:
        return run(weights, batch)

    return Program(jax.jit(prior))
