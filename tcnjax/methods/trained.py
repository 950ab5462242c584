"""Any Flax model as a method: the Trainer fits it, and a Runner forecasts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from tcnjax.config import Training
from tcnjax.core import step
from tcnjax.layers.batch import Batch
from tcnjax.methods.base import Fit, Members, Method
from tcnjax.models.base import Model, Variables
from tcnjax.runtime.runner import Runner
from tcnjax.training.logs import dropped_notes
from tcnjax.training.settings import settle
from tcnjax.training.trainer import Job, Trainer
from tcnjax.training.windows import Knots, Windows

_WINDOWS = 1024  # of the holdout
_SAMPLED_WINDOWS = 256  # fewer where each takes sample paths
_NEXT_BLOCK = 0x9E3779B9  # added to a window's seed for each further block of paths


class Trained(Method):
    """Its variables are the model's Flax variables."""

    def settle(self, training: Training) -> Training:
        return settle(training, self.configured)

    @property
    def holdout_windows(self) -> int:
        draws = self.configured.model.last_stage().draws
        return _SAMPLED_WINDOWS if draws else _WINDOWS

    @property
    def context(self) -> int:
        return self.configured.training_spec.context

    @property
    def runner(self) -> Runner:
        """The model on the devices."""
        return Runner.of(self.configured.model, self.configured.spec, self.devices)

    def fit(self, job: Job, start: Variables | None) -> Fit:
        if job.training.steps == 0:
            given = start or self.configured.model.starting_weights() or {}
            return Fit(given, given)
        trainer = Trainer(self.configured, job, start if start and "params" in start else None)
        (final, best), model = trainer.run(), trainer.model
        state, errors = trainer.state, None
        if best and model.weighs_members:
            errors = np.where(state.alive, _errors_by_id(trainer, best), np.inf)
        elif not state.alive.all():
            errors = np.where(state.alive, 1, np.inf)[None]
        score = float(np.mean(state.stopping.best, where=state.alive)) if best else None
        final, held_out = (model.from_last_stage(each, errors) for each in (final, best or final))
        return Fit(final, held_out, state.log, score, notes=dropped_notes(state.log))

    def quantiles(self, variables: Variables, windows: Windows) -> Knots:
        return windows.forecast(self.configured, self.runner, variables)

    def paths(
        self, variables: Variables, windows: Windows, count: int
    ) -> Float[np.ndarray, "windows paths horizon"]:
        located, blocks = windows.locate(self.configured), []
        for block in range(-(-count // self.configured.model.draws)):
            seeds = located.seeds + np.uint32(block * _NEXT_BLOCK % 2**32)
            blocks.append(self.runner(step.sample_paths, variables, located._replace(seeds=seeds)))
        return self.configured.preprocessor.restore(np.concatenate(blocks, 1)[:, :count])

    def fitted_members(self, variables: Variables) -> Members:
        members = self.configured.model.split_members(variables)
        return [(replace(self.configured, model=model), own) for model, own in members]

    def describe(
        self, variables: Variables, windows: Windows, what: str
    ) -> Float[np.ndarray, "windows n"] | None:
        if what not in self.configured.model.describes:
            return None
        return self.runner(_Calling(what), variables, windows.locate(self.configured))


def _errors_by_id(trainer: Trainer, variables: Variables) -> Float[np.ndarray, "ids members"]:
    """Each member's error on all the holdout windows of each id. Ids without any get the mean."""
    configured, holdout, metric = trainer.configured, trainer.holdout, trainer.training.metric
    every = holdout.from_steps(holdout.ends, None)
    knots = every.forecast(configured, trainer.runner, variables)
    knots = np.where(trainer.state.alive[:, None, None, None], knots, 0)
    errors = every.errors(knots, metric).T
    codes = trainer.panel.static_codes[every.series, 0]
    totals = np.zeros((configured.spec.static_sizes[0] + 1, errors.shape[1]))
    np.add.at(totals, codes, errors)
    counts = np.bincount(codes, minlength=len(totals))[:, None]
    own = (counts > 0) & (np.arange(len(totals)) > 0)[:, None]
    return np.where(own, totals / np.maximum(counts, 1), every.score(knots, metric))


@dataclass(frozen=True)
class _Calling:
    method: str

    def __call__(self, model: Model, variables: Variables, batch: Batch) -> Any:
        return model.apply(variables, batch, method=self.method)
