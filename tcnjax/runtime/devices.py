"""A training state on the devices, and the compiled programs that work on it."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from tcnjax.config import Training
from tcnjax.core.sampling import Sampler, make_sampler
from tcnjax.core.statistics import STATISTICS
from tcnjax.core.step import StepInfo, TrainState
from tcnjax.data.panel import Panel, bucket, padded
from tcnjax.errors import InputError
from tcnjax.layers.batch import Batch, Spec
from tcnjax.models.base import VARIANT, Copy, Model, Variables
from tcnjax.models.settings import with_traced_dropout
from tcnjax.runtime import programs
from tcnjax.runtime.building import builds_ahead
from tcnjax.runtime.mesh import as_placed, copied, make_mesh, place, replicated, to_host

_POWERS = {"scale": 1.0, "sqrt": 0.5, "uniform": 0.0, "scale+1": 1.0}
_MEASURED_BATCHES = 8
_HEAVY = 8000  # time steps in a batch, from which splitting it over the cores pays
_BLOCK_STEPS = 16
_BLOCK_VALUES = 2**24


class DeviceState:
    """Holds one stage's weights and data on the mesh, and runs its steps.

    Each of the ``copies`` trains exactly as a lone model would with its seed and its rate, unless
    they all train on the ``same_batches``.
    """

    def __init__(
        self,
        model: Model,
        spec: Spec,
        panel: Panel,
        training: Training,
        copies: tuple[Copy, ...],
        same_batches: bool = False,
    ) -> None:
        # A user's optimiser may reduce over all the weights, so one model's stay on one device.
        whole = "optimizer" in training.own
        if whole and any(copy.decay is not None for copy in copies):
            raise InputError(
                "An optax optimiser has its own weight decay. Leave out weight_decays."
            )
        members = len(copies) or (1 if whole else model.member_count)
        windows = training.batch_size or 1
        heavy = windows * (spec.context + spec.horizon) >= _HEAVY * spec.origins
        mesh = make_mesh(members, training.devices, heavy=heavy)
        self.layout = programs.Placement(mesh, bool(copies), same_batches)
        self.shape = (len(copies),) * bool(copies)
        self.model, dropout = with_traced_dropout(model)
        self.options, self.training, self.panel = programs.StepOptions.of(training), training, panel
        copies = copies or (Copy(0, None),)
        self.rates = np.array([copy.rate or training.learning_rate for copy in copies])
        self.decays = [
            training.weight_decay if copy.decay is None else copy.decay for copy in copies
        ]
        self.variants = np.array([copy.variant for copy in copies], np.int32)
        self.each_seed = [training.seed + copy.seed for copy in copies]
        self.seeds = self._each(np.array(self.each_seed, np.uint32))
        self.dropout = np.float32(dropout)
        # Padded to sizes that a little more data does not change.
        self.placed = replicated(Panel(*(padded(x, bucket(len(x))) for x in panel)), mesh)
        self.block_steps = _block_steps(spec, panel, windows * len(self.rates))
        self.draw = programs.draw_program(
            self.layout, spec, training.batch_size, training.id_dropout, training.recency
        )
        self.train = programs.step_program(self.layout, self.model, self.options)
        self.borrowed = self.layout.borrowed(model, spec)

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
        padding = zip(sampler, (2**32 - 1, 0, 0), strict=True)
        parts = (padded(part, bucket(len(ends)), fill) for part, fill in padding)
        self.sampler = replicated(Sampler(*parts), self.layout.mesh)
        self.drawn: dict[int, Batch] = {}

    def block(self, number: int) -> Batch:
        """The block that holds the batch of this step number. The latest is kept."""
        if (first := number - number % self.block_steps) not in self.drawn:
            self.drawn = {first: self.draw(*self.draw_arguments(first))}
        return self.drawn[first]

    def draw_arguments(self, first: int) -> tuple[Any, ...]:
        """Of the program that draws the block from step number ``first`` on."""
        steps = first + np.arange(self.block_steps, dtype=np.uint32)
        return self.placed, self.sampler, self.seeds, steps, self.dropout

    def compile_ahead(self, finished: dict[str, Variables]) -> None:
        """Trace the programs of the first step, each while those before it compile."""
        if not builds_ahead():
            return
        layout, start = self.layout, programs.init_program(self.layout, self.model, self.options)
        block = as_placed(self.draw.ahead(*self.draw_arguments(0)), layout.mesh, layout.blocks)
        state = start.ahead(block, self.seeds, self.put(finished))
        state = as_placed(state, layout.mesh, layout.specs(state))
        self.train.ahead(state, block, *self.no_steps())

    def start(self, finished: dict[str, Variables], weights: Variables | None) -> None:
        """Initialise the state; with ``weights``, go on from those."""
        start = programs.init_program(self.layout, self.model, self.options)
        self.state: TrainState = start(self.block(0), self.seeds, self.put(finished))
        if VARIANT in self.state.stats:
            self.state.stats[VARIANT] = self.put({"index": self.variants})
        if weights is not None:
            stats = {name: self.put(weights[name]) for name in self.state.stats}
            average = self.put(weights["params"]) if self.options.average else None
            params = self.put(weights["params"])
            self.state = self.state._replace(params=params, stats=stats, average=average)

    def no_steps(self) -> tuple[Any, Any, Any]:
        """The train program's last arguments, with which it takes no step."""
        controls = self._each(np.zeros((len(self.rates), self.block_steps, 4), np.float32))
        return controls, np.zeros(2, np.int32), self.borrowed

    def advance(
        self, number: int, progress: Sequence[float], pace: float, cuts: Float[Any, " members"]
    ) -> list[StepInfo]:
        """Take a step for each ``progress``, from the batch of ``number`` on.

        Under a time limit, each stands for ``pace`` steps. All blocks are begun before the first
        one's losses are waited for.
        """
        ema_rate = min(2 * pace / ((self.training.average or 1) * (self.training.steps or 1)), 1)
        rates, calls = self.rates * 0.5 ** np.array(cuts), []
        while progress:
            first = number % self.block_steps
            count = min(len(progress), self.block_steps - first)
            controls = np.zeros((len(rates), self.block_steps, 4), np.float32)
            controls[..., 3] = np.array(self.decays)[:, None]
            controls[..., 0], controls[..., 2] = rates[:, None], ema_rate
            controls[:, first : first + count, 1] = progress[:count]
            span = np.array([first, first + count], np.int32)
            with jax.profiler.StepTraceAnnotation("train", step_num=number):
                given = (self.block(number), self._each(controls), span, self.borrowed)
                self.state, infos = self.train(self.state, *given)
            calls.append((infos, span))
            number, progress = number + count, progress[count:]
        return [
            StepInfo(*(figures[..., index] for figures in fetched))
            for infos, span in calls
            for fetched in [to_host(infos)]
            for index in range(*span)
        ]

    def measure_statistics(self) -> None:
        """Give averaged weights their own batch-norm statistics. No training step reads them."""
        if self.state.average is None or STATISTICS not in self.state.stats:
            return
        move = programs.statistics_program(self.layout, self.model)
        for number in range(_MEASURED_BATCHES):
            index, share = np.int32(number % self.block_steps), np.float32(1 / (number + 1))
            stats = move(self.state.variables, self.block(number), index, share)
            self.state = self.state._replace(stats={**self.state.stats, STATISTICS: stats})

    def keep(self, best: TrainState | None, better: Bool[np.ndarray, " members"]) -> TrainState:
        """A copy of the state for the ``better`` members, and ``best`` for the others."""
        if best is None or better.all():
            return copied(self.state)
        if not better.any():
            return best
        return programs.choose_program(self.layout)(self._each(better), self.state, best)


def _block_steps(spec: Spec, panel: Panel, windows: int) -> int:
    """How many batches of so many ``windows`` to draw at once; fewer where they are large."""
    columns = (panel.past, panel.past_codes, panel.future, panel.future_codes, panel.calendar)
    width = 4 + sum(each.shape[1] for each in columns)
    values = windows * (spec.history + spec.horizon + spec.lookahead) * width
    return int(np.clip(_BLOCK_VALUES // values, 1, _BLOCK_STEPS))
