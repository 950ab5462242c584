"""Running a trained model over any number of windows, in batches of one fixed shape."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, UInt32

from tcnjax.core.setup import ConfiguredModel
from tcnjax.core.windows import windows_at
from tcnjax.data.panel import Panel
from tcnjax.layers.batch import Batch, Spec
from tcnjax.layers.forms import on_cpu
from tcnjax.models.base import Model, Variables
from tcnjax.models.settings import with_traced_dropout
from tcnjax.runtime.mesh import DATA, MEMBER, as_placed, make_mesh, place
from tcnjax.runtime.programs import Function, Placement, apply_program

WindowIndex = Int[np.ndarray, " windows"]
Seeds = UInt32[np.ndarray, " windows"]
_MOST_DOUBLINGS = 5  # of a CPU's batch, on an accelerator


class Located(NamedTuple):
    """Windows within a panel."""

    panel: Panel
    series: WindowIndex
    origins: WindowIndex
    seeds: Seeds

    def batch(self, spec: Spec, rows: slice | WindowIndex = slice(None)) -> Batch:
        """Gather some of the windows."""
        return windows_at(self.panel, spec, self.series[rows], self.origins[rows], self.seeds[rows])

    def filled(self, spec: Spec, first: int, count: int) -> Batch:
        """``count`` windows from ``first`` on, filled up with repeats of the last."""
        return self.batch(spec, np.minimum(first + np.arange(count), len(self.series) - 1))


@dataclass(frozen=True)
class Runner:
    """A model on this host's devices."""

    model: Model
    spec: Spec
    layout: Placement
    copies: int = 1  # of the model, on each device

    @classmethod
    def of(cls, model: Model, spec: Spec, devices: int | None = None, stacked: int = 0) -> "Runner":
        """With ``stacked``, the variables and the results have a leading axis of that size."""
        members = stacked or model.member_count
        mesh = make_mesh(members, devices, local=True, heavy=model.draws > 0)
        copies = max(stacked // mesh.shape[MEMBER], 1)
        return cls(with_traced_dropout(model)[0], spec, Placement(mesh, stacked > 0), copies)

    @classmethod
    def of_last_stage(cls, configured: ConfiguredModel, devices: int | None = None) -> "Runner":
        """The network as training validates it: an ensemble's members each give a forecast."""
        model, spec = configured.model, configured.training_spec
        return cls.of(model.last_stage(), spec, devices, len(model.member_copies))

    def rows(self, count: int) -> int:
        """Windows in a batch, of ``count`` in all. A CPU's stays in its cache. An accelerator's
        doubles until it holds them all, so that there are few calls and few shapes."""
        rows = self.model.rows * self.layout.mesh.shape[DATA]
        most = 0 if on_cpu() else max(_MOST_DOUBLINGS - (self.copies - 1).bit_length(), 0)
        return rows << min(((count - 1) // rows).bit_length(), most)

    @property
    def borrowed(self) -> Variables | None:
        """The model's borrowed weights on the mesh, if it has any."""
        return self.layout.borrowed(self.model, self.spec)

    def batch(self, windows: Located, first: int = 0) -> Batch:
        """``rows`` windows from ``first`` on."""
        return windows.filled(self.spec, first, self.rows(len(windows.series)))

    def compile(self, function: Function, variables: Variables, windows: Located) -> None:
        """Compile for variables like these, without running; it is safe on another thread."""
        batch = self.batch(windows)
        placed = as_placed(variables, self.layout.mesh, self.layout.specs(variables))
        apply_program(self.layout, self.model, function).compiled(placed, batch, self.borrowed)

    def __call__(
        self, function: Function, variables: Variables, windows: Located
    ) -> Float[np.ndarray, "..."]:
        """``function(model, variables, batch)`` for all ``windows``."""
        program, count = apply_program(self.layout, self.model, function), len(windows.series)
        placed = place(variables, self.layout.mesh, self.layout.stacked)
        batches = (self.batch(windows, first) for first in range(0, count, self.rows(count)))
        begun = (program(placed, batch, self.borrowed) for batch in batches)
        parts = [jax.device_get(part) for part in one_ahead(begun)]
        axis = int(self.layout.stacked)
        return np.concatenate(parts, axis)[(slice(None),) * axis + (slice(count),)]


def one_ahead(begun: Iterable[Any]) -> Iterator[Any]:
    """Give each call's result once the next has begun, so that the devices work while it is
    fetched."""
    return (this for this, _ in pairwise(chain(begun, [None])))
