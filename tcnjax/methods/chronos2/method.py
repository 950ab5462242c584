"""Chronos-2 as a method: a fit may train its adapters, and a forecast packs the windows."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.sharding import PartitionSpec as P
from jaxtyping import Int

from tcnjax.core import step
from tcnjax.errors import InputError, listing
from tcnjax.layers.forms import on_cpu
from tcnjax.methods.base import Fit, Traced
from tcnjax.methods.chronos2.budget import FEWEST_WINDOWS, Costs, within
from tcnjax.methods.chronos2.inputs import Shape, by_step, lane_count, tokenized
from tcnjax.methods.chronos2.model import encode
from tcnjax.methods.chronos2.network import Encoder, Tokens
from tcnjax.methods.chronos2.packing import RowShape, calls
from tcnjax.methods.trained import Trained
from tcnjax.models.base import Variables
from tcnjax.notes import info, warning
from tcnjax.runtime.building import Program
from tcnjax.runtime.mesh import DATA, make_mesh, place, placed_once
from tcnjax.runtime.programs import Placement
from tcnjax.runtime.runner import Located, one_ahead
from tcnjax.training.trainer import Job
from tcnjax.training.windows import Knots, Windows
from tcnjax.uncertainty.levels import LEVELS

_CPU_TOKENS = 800  # on a device at once
_ACCELERATOR_TOKENS = 32_768  # on a device at once
_HOLDOUT_TOKENS = 16_000
_MOST_WINDOWS = 512
_UNMOVED = info(
    "not_tuned", "Fine-tuning did not clearly beat Chronos2 as it was on the validation span."
)


class Packed(Trained):
    """Its variables are the adapters, as ``params``, and any ``limits`` that a time limit set."""

    usual_count = 4.0

    @property
    def holdout_windows(self) -> int:
        context, steps = self.configured.spec.context, self.configured.summary.length
        tokens = self._lanes * self._costs(np.array([steps])).tokens(context)
        return int(np.clip(_HOLDOUT_TOKENS // tokens, 2 * FEWEST_WINDOWS, _MOST_WINDOWS))

    @property
    def context(self) -> int:
        return 0  # it needs no training windows, and knows no more of a new series than ETS does

    @property
    def takes_time(self) -> bool:
        return True

    def fit(self, job: Job, start: Variables | None) -> Fit:
        self._group_columns()  # so that a refusal comes before any training
        model, training, given = self.configured.model, job.training, dict(start or {})
        plan = within(training, self._costs(job.holdout.lengths), len(job.holdout), self._mesh)
        notes = [warning("time_limit", text) for text in plan.cuts]
        if training.time_limit:
            given["limits"] = {"context": np.array(plan.context, np.int32)}
        untrained = Fit(given, given, notes=notes, max_windows=plan.windows)
        if not plan.trains:
            return untrained
        # From weights, the Trainer scores step 0 and keeps it unless it is clearly beaten.
        before = given.get("params") or model.adapters(training.seed, self._lanes > 1)
        holdout = job.holdout.at_most(plan.windows)
        job = replace(job, holdout=holdout, training=replace(training, time_limit=plan.seconds))
        fit = super().fit(job, {"params": before})
        if jax.tree.all(jax.tree.map(np.array_equal, before, fit.final["params"])):
            return replace(untrained, log=fit.log, notes=[*notes, _UNMOVED])
        return replace(
            untrained, final=given | fit.final, held_out=given | fit.held_out, log=fit.log
        )

    def quantiles(self, variables: Variables, windows: Windows) -> Knots:
        configured, mesh, located = self.configured, self._mesh, windows.locate(self.configured)
        model, summary, checkpoint = configured.model, configured.summary, configured.model.borrowed
        context = self._context(variables)
        spec, groups = replace(configured.spec, context=context), self._groups(windows)
        shape = Shape.of(checkpoint.sizes, context, spec.horizon)
        members = min(model.group_size, summary.series) if model.groups else 1
        budget = (_CPU_TOKENS if on_cpu() else _ACCELERATOR_TOKENS) // self._lanes
        lengths, devices = shape.tokens(located.origins), mesh.shape[DATA]
        rows = RowShape.of(shape, summary, lengths.max(initial=0), members, devices, budget)
        program = packed_program(Placement(mesh), Encoder(shape.sizes, self._lanes))
        weights = (
            placed_once(checkpoint, spec.dtype, mesh),
            place(variables.get("params", {}), mesh),
        )
        knots = np.empty((len(windows), spec.horizon, len(LEVELS)), np.float32)

        def begin(call: Any) -> Any:
            batch = Located(located.panel, *(x[call.windows] for x in located[1:])).batch(spec)
            scaled, found = tokenized(batch, shape), []
            for phase in range(shape.phases):
                each = Tokens(*(part[phase :: shape.phases] for part in scaled.tokens))
                found.append(program(*weights, call.packed(each, groups, shape.after)))
            return call, scaled, found

        for call, scaled, found in one_ahead(map(begin, calls(lengths, groups, rows))):
            phases = np.stack([call.unpacked(np.asarray(one)) for one in found], 1)
            knots[call.windows] = scaled.knots(by_step(phases, shape, spec.horizon), shape.sizes)
        return configured.preprocessor.restore(knots)

    def traced(self, variables: Variables, windows: Traced) -> Any:
        if (model := self.configured.model).groups:
            raise InputError(
                "As a function, Chronos2 forecasts each series alone. Leave out groups."
            )
        seen = model.clone(context=self._context(variables))
        found = step.forecast(seen, variables, windows.batch(self.configured))
        return self.configured.preprocessor.restore(found)

    def _context(self, variables: Variables) -> int:
        return int(variables.get("limits", {}).get("context", self.configured.spec.context))

    @property
    def _mesh(self) -> Any:
        """On a CPU, a row for each core pays only where there are rows enough for all."""
        many = self.configured.summary.series > 1 and not self.configured.model.groups
        return make_mesh(1, self.devices, local=True, heavy=many)

    @property
    def _lanes(self) -> int:
        spec, past = self.configured.spec, self.configured.preprocessor.covariates.past
        return lane_count(spec, len(past) - len(spec.past_sizes))

    def _costs(self, lengths: Int[np.ndarray, " series"]) -> Costs:
        model, spec = self.configured.model, self.configured.spec
        flops = self._lanes * model.borrowed.sizes.token_flops(
            self._lanes == 1 and not model.groups
        )
        return Costs(model.borrowed.sizes, spec, lengths, flops)

    def _group_columns(self) -> list[str]:
        wanted, static = (
            self.configured.model.groups,
            self.configured.preprocessor.covariates.static,
        )
        names = list(static if wanted is True else wanted or ())
        if others := [name for name in names if name not in static]:
            raise InputError(
                f"Chronos2's groups must be static columns. Add {listing(others)} there."
            )
        return names

    def _groups(self, windows: Windows) -> Int[np.ndarray, " windows"]:
        """The windows of a group are equally far from their series' ends, so that none shows what
        another has to forecast."""
        if not self.configured.model.groups:
            return np.arange(len(windows))
        labels = windows.history.labels[self._group_columns()].iloc[windows.series]
        back = windows.history.lengths[windows.series] - windows.origins
        keys = [back, *(pd.factorize(labels[name])[0] for name in labels)]
        return np.unique(np.stack(keys, 1), axis=0, return_inverse=True)[1].ravel()


@functools.lru_cache(8)
def packed_program(layout: Placement, encoder: Encoder) -> Program:
    """``run(weights, adapters, tokens)``, with the rows split over the mesh."""
    run = layout.spread(functools.partial(encode, encoder), (P(), P(), P(DATA)), P(DATA))

    def chronos2(weights: Variables, adapters: Variables, tokens: Tokens) -> Any:
        return run(weights, adapters, tokens)

    return Program(jax.jit(chronos2))
