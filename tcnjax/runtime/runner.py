"""Running a trained model over any number of windows, in batches of one fixed shape."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int, UInt32

from tcnjax.core import step
from tcnjax.core.windows import windows_at
from tcnjax.data.panel import Panel
from tcnjax.models.base import Model, Variables
from tcnjax.models.composition import composition
from tcnjax.nn.batch import Batch, Spec
from tcnjax.nn.levels import LEVELS
from tcnjax.runtime.mesh import DATA, make_mesh, place
from tcnjax.runtime.programs import Function, Layout, apply_program, with_traced_dropout
from tcnjax.runtime.threads import in_threads

Rows = Int[np.ndarray, " windows"]
Seeds = UInt32[np.ndarray, " windows"]
_HOST_CELLS, _HOST_ROWS = 1200, (8, 128)  # on a thread at once; this bounds the memory


def series_seeds(names: Sequence[str], seed: int) -> Seeds:
    """A seed for each series that depends on its id and on no other series."""
    return np.array([zlib.crc32(f"{seed}/{name}".encode()) for name in names], np.uint32)


@dataclass(frozen=True)
class Runner:
    """A model on this host's devices."""

    model: Model
    spec: Spec
    layout: Layout

    @classmethod
    def of(cls, model: Model, spec: Spec, devices: int | None = None, copies: int = 0) -> "Runner":
        """With ``copies``, the variables and the results have a leading axis of that size."""
        members = copies or composition(model).member_count
        mesh = make_mesh(members, devices, local=True, heavy=model.draws > 0)
        return cls(with_traced_dropout(model)[0], spec, Layout(mesh, copies > 0))

    @property
    def rows(self) -> int:
        """Windows in a batch."""
        return self.model.rows * self.layout.mesh.shape[DATA]

    def batch(
        self, variables: Variables, panel: Panel, series: Rows, origins: Rows, seeds: Seeds
    ) -> Batch:
        """Up to ``rows`` windows, filled up with copies of the last."""
        batch = windows_at(panel, self.spec, series, origins, seeds)
        batch = batch.but(precomputed=composition(self.model).precompute(variables, batch))
        rows = np.minimum(np.arange(self.rows), len(series) - 1)
        return jax.tree.map(lambda x: x[rows], batch)

    def compile(self, function: Function, variables: Variables, panel: Panel) -> None:
        """Compile for variables like these, without running; it is safe on another thread."""
        one = np.zeros(1, np.int32)
        batch = self.batch(variables, panel, one, one, one.astype(np.uint32))
        placed = place(variables, self.layout.mesh, self.layout.stacked)
        apply_program(self.layout, self.model, function).compiled(placed, batch)

    def forecast(
        self, variables: Variables, panel: Panel, series: Rows, origins: Rows, seeds: Seeds
    ) -> Float[np.ndarray, "*copies windows horizon knots"]:
        """``core.forecast``. Of a model with a prior, only the trained network runs on the devices.

        Validation has compiled that program already, and zero-shot needs none.
        """
        parts, windows = composition(self.model), (series, origins, seeds)
        if not parts.has_prior or parts.copies or self.layout.stacked:
            return self(step.forecast, variables, panel, *windows)
        own = {name: x for name, x in variables.items() if name not in ("prior", "blend")}
        if trained := bool(own.get("params")):
            network = parts.stages()[-1].model
            alone = Runner(network, replace(self.spec, context=network.context or 1), self.layout)
            knots = alone(step.forecast, own, panel, *windows)
        else:
            knots = np.empty((len(series), self.spec.horizon, len(LEVELS)), np.float32)

        def blend(rows: slice) -> None:
            batch = windows_at(panel, self.spec, *(each[rows] for each in windows))
            knots[rows] = parts.blended(variables, batch, knots[rows] if trained else None)

        size = int(np.clip(_HOST_CELLS // self.spec.horizon, *_HOST_ROWS))
        in_threads(blend, [slice(first, first + size) for first in range(0, len(series), size)])
        return knots

    def __call__(
        self,
        function: Function,
        variables: Variables,
        panel: Panel,
        series: Rows,
        origins: Rows,
        seeds: Seeds,
    ) -> Float[np.ndarray, "..."]:
        """``function(model, variables, batch)`` for the windows of ``series`` at ``origins``."""
        program = apply_program(self.layout, self.model, function)
        placed = place(variables, self.layout.mesh, self.layout.stacked)
        parts: list[Any] = []
        for first in range(0, len(series), self.rows):
            rows = slice(first, first + self.rows)
            parts.append(
                program(
                    placed, self.batch(variables, panel, series[rows], origins[rows], seeds[rows])
                )
            )
            if len(parts) > 1:  # fetch one batch while the device works on the next
                parts[-2] = jax.device_get(parts[-2])
        axis = int(self.layout.stacked)
        return np.concatenate(parts, axis)[(slice(None),) * axis + (slice(len(series)),)]
