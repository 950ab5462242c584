"""A training state on the devices, and the compiled programs that work on it."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from tcnjax.config import Training
from tcnjax.core.sampling import make_sampler
from tcnjax.core.statistics import STATISTICS
from tcnjax.core.step import StepInfo, TrainState
from tcnjax.data.panel import Panel, bucket, padded
from tcnjax.models.base import Model, Variables
from tcnjax.models.composition import composition
from tcnjax.nn.batch import Batch, Spec
from tcnjax.runtime import hosts, programs
from tcnjax.runtime.mesh import make_mesh, place, place_share, to_host

_POWERS = {"scale": 1.0, "sqrt": 0.5, "uniform": 0.0, "scale+1": 1.0}
_MEASURED_BATCHES = 8


class DeviceState:
    """Holds one stage's weights and data on the mesh, and runs its steps.

    With ``copies``, member ``i`` trains exactly as a lone model would with the seed ``seed + i``.
    """

    def __init__(
        self,
        model: Model,
        spec: Spec,
        panel: Panel,
        training: Training,
        copies: tuple[float | None, ...],
    ) -> None:
        mesh = make_mesh(len(copies) or composition(model).member_count, training.devices)
        self.layout = programs.Layout(mesh, bool(copies))
        self.shape = (len(copies),) * bool(copies)
        self.model, dropout = programs.with_traced_dropout(model)
        self.options, self.training, self.panel = programs.StepOptions.of(training), training, panel
        self.rates = np.array([rate or training.learning_rate for rate in copies or (None,)])
        self.seeds = self._each(training.seed + np.arange(len(self.rates), dtype=np.uint32))
        self.dropout = np.float32(dropout)
        self.placed = place_share(_bucketed(panel), mesh)
        self.draw = programs.draw_program(
            self.layout, spec, training.batch_size, training.id_dropout, training.recency
        )
        self.train = programs.step_program(self.layout, self.model, self.options)

    def _each(self, values: np.ndarray) -> Any:
        """Put one value for each copy on the mesh."""
        values = values.reshape(self.shape + values.shape[1:])
        return self.put(values) if jax.process_count() > 1 else values

    def put(self, tree: Any) -> Any:
        """NumPy weights, or a whole state, on the mesh."""
        return place(tree, self.layout.mesh, self.layout.stacked)

    def draw_before(self, ends: Int[np.ndarray, " series"]) -> None:
        """Draw batches from the steps before ``ends``."""
        kind = self.training.sampling or "scale"
        sampler = make_sampler(self.panel, ends, power=_POWERS[kind], capped=kind != "scale+1")
        size, fills = max(hosts.pool([bucket(len(ends))])), (2**32 - 1, 0, 0)
        parts = [padded(part, size, fill) for part, fill in zip(sampler, fills, strict=True)]
        self.sampler = place_share(type(sampler)(*parts), self.layout.mesh)

    def batch(self, number: int) -> Batch:
        """The batch of this step number."""
        return self.draw(self.placed, self.sampler, self.seeds, np.uint32(number), self.dropout)

    def start(self, finished: dict[str, Variables], weights: Variables | None) -> None:
        """Initialise the state; with ``weights``, go on from those."""
        start = programs.init_program(self.layout, self.model, self.options)
        self.state: TrainState = start(self.batch(0), self.seeds, self.put(finished))
        if weights is not None:
            stats = {name: self.put(weights[name]) for name in self.state.stats}
            average = self.put(weights["params"]) if self.options.average else None
            self.state = self.state._replace(
                params=self.put(weights["params"]), stats=stats, average=average
            )

    def trace(self) -> None:
        """Trace and lower the train step now, so that the first step only has to compile it."""
        controls = self._each(np.zeros((len(self.rates), 3), np.float32))
        self.train.lower(self.state, self.batch(0), controls)

    def advance(
        self, number: int, progress: float, pace: float, cuts: Float[Any, " copies"]
    ) -> StepInfo:
        """Start one step, and do not wait. Under a time limit it stands for ``pace`` steps."""
        span = (self.training.average or 1) * (self.training.steps or 1) / 2
        controls = np.broadcast_arrays(
            self.rates * 0.5 ** np.array(cuts), progress, min(pace / span, 1)
        )
        packed = self._each(np.stack(controls, -1).astype(np.float32))
        self.state, info = self.train(self.state, self.batch(number), packed)
        return info

    def measure_statistics(self) -> None:
        """Give averaged weights their own batch-norm statistics. No training step reads them."""
        if self.state.average is None or STATISTICS not in self.state.stats:
            return
        move = programs.statistics_program(self.layout, self.model)
        for number in range(_MEASURED_BATCHES):
            stats = move(self.state.variables, self.batch(number), np.float32(1 / (number + 1)))
            self.state = self.state._replace(stats={**self.state.stats, STATISTICS: stats})

    def keep(self, best: TrainState | None, better: Bool[np.ndarray, " copies"]) -> TrainState:
        """A host copy of the state for the ``better`` copies, and ``best`` for the others."""
        if best is None or better.all():
            return to_host(self.state)
        if not better.any():
            return best

        def choose(new: np.ndarray, old: np.ndarray) -> np.ndarray:
            return np.where(better.reshape(-1, *(1,) * (new.ndim - 1)), new, old)

        return jax.tree.map(choose, to_host(self.state), best)


def _bucketed(panel: Panel) -> Panel:
    """Padded to sizes that all hosts share, and that a little more data does not change."""
    sizes = np.max(hosts.pool([[bucket(len(array)) for array in panel]]), axis=0)
    return Panel(*(padded(array, size) for array, size in zip(panel, sizes, strict=True)))
