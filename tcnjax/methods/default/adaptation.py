"""The prior as a method. A fit learns the table's shared effects, and tunes the prior a little.

Each choice starts from a belief that depends on the size of the table. The holdout then moves it,
as far as the independent evidence in it allows. docs/pretrained.md has the reasons.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tcnjax.core.setup import ConfiguredModel
from tcnjax.core.windows import windows_at
from tcnjax.data.panel import Panel
from tcnjax.layers.batch import Batch
from tcnjax.methods.base import Fit, Method
from tcnjax.methods.default.accelerated import on_mesh, pays_on_mesh
from tcnjax.methods.default.blending import Cues, cues
from tcnjax.methods.default.effects.cold_start import fit_cold_start
from tcnjax.methods.default.effects.fitting import Sample, draw_sample, fit_shared
from tcnjax.methods.default.forecasting import forecaster, in_parts, prior_knots
from tcnjax.methods.default.network import Weights, shipped_weights
from tcnjax.methods.default.tuning import tune
from tcnjax.models.base import Variables
from tcnjax.runtime.runner import WindowIndex
from tcnjax.threads import in_background
from tcnjax.training.choosing import Belief
from tcnjax.training.holdout import Holdout
from tcnjax.training.trainer import Job
from tcnjax.training.windows import Knots, Windows
from tcnjax.uncertainty.levels import LEVELS

# These were chosen on the practice tasks.
_STRENGTH = Belief((0, 0.4, 0.7, 1, 1.2), usual=1.0, doubt=0.25)  # of the shared effects
_MOVE = Belief((0, 0.5, 1), usual=0.85, doubt=0.3)  # of the way to the tuned weights, times trust
_HALF_TRUSTED_VALUES = 4000
_FEWEST_VALUES_TO_TUNE = 300
_HOLDOUT_CELLS = 12_000
_HOLDOUT_WINDOWS = (16, 512)


@dataclass(frozen=True, kw_only=True)
class PriorFit(Fit):
    """With what the blend needs to know of the table and of the holdout's windows."""

    trust: float  # from 0 for a tiny table to 1 for a large one
    evidence: float
    cues: Cues


class _Study(NamedTuple):
    """What the helper thread finds. Each function forecasts the holdout with given top weights."""

    weights: Weights  # the starting ones, without effects that are learned anew
    change: Weights  # that tuning makes
    early: Weights  # the shared effects, from the steps before the holdout
    late: Weights  # the same, from all steps
    without_effects: Callable[[Weights], Knots]
    with_effects: Callable[[Weights], Knots]  # the early ones
    cues: Cues


class Prior(Method):
    """Its variables are the network's weights, the shared effects and the cold start."""

    @property
    def holdout_windows(self) -> int:
        return int(np.clip(_HOLDOUT_CELLS // self.configured.spec.horizon, *_HOLDOUT_WINDOWS))

    def quantiles(self, variables: Variables, windows: Windows) -> Knots:
        head, spec, located = (
            self.configured.head,
            self.configured.spec,
            windows.locate(self.configured),
        )
        if pays_on_mesh(windows.history):
            knots = on_mesh(variables, located, spec, head, self.devices)
            return self.configured.preprocessor.restore(knots)

        def forecast(batch: Batch, _: WindowIndex) -> Knots:
            return head.restrict(prior_knots(variables, batch, head.whole))

        return self.configured.preprocessor.restore(in_parts(forecast, located, spec))

    @property
    def has_prior(self) -> bool:
        return True

    def with_todays_prior(self, variables: Variables, job: Job | None) -> Variables:
        if job:
            return self.fit(job, None).final
        of_table = (name for name in variables if name.startswith(("shared.", "peers.")))
        return shipped_weights() | {name: variables[name] for name in of_table}

    def fit(self, job: Job, start: Variables | None) -> Fit:
        return self.begin(job, start)()

    def begin(self, job: Job, start: Variables | None) -> Callable[[], Fit]:
        spec, grid, holdout = (
            self.configured.spec,
            self.configured.preprocessor.grid,
            job.validation_windows,
        )
        panel, weights = holdout.panel(self.configured), dict(start or shipped_weights())
        values, cold_start, sample = int(panel.scored.sum()), {}, None
        if "peers.level" not in weights:
            weights |= fit_cold_start(panel, spec, holdout.ends)
            cold_start = fit_cold_start(panel, spec, panel.lengths)
        if job.training.steps != 0 and values >= _FEWEST_VALUES_TO_TUNE:
            sample = draw_sample(panel, spec, grid, holdout.ends)
        study = in_background(_study, self.configured, holdout, panel, weights, sample)
        trust = values / (values + _HALF_TRUSTED_VALUES)
        return lambda: self._choose(job, study.result(), trust, cold_start)

    def _choose(self, job: Job, study: _Study, trust: float, cold_start: Weights) -> PriorFit:
        """How much of the shared effects to use, then how far to tune."""
        holdout, restore = job.validation_windows, self.configured.preprocessor.restore
        change, plain = study.change, study.without_effects(study.weights)
        evidence = holdout.evidence(restore(plain)) if holdout.exists else 0.0

        def moved(move: float) -> Weights:
            tuned = {k: study.weights[k] + np.float32(move) * x for k, x in change.items()}
            return study.weights | tuned

        def forecasts(move: float, *strengths: float) -> Knots:
            """To first order in the strength, since each would need the views anew."""
            knots = study.without_effects(moved(move)) if move else plain
            step = study.with_effects(moved(move)) - knots if study.early else 0
            return restore(np.stack([knots + np.float32(each) * step for each in strengths]))

        strength, move = _STRENGTH.usual, 0.0
        if study.early and holdout.exists:
            strength = _STRENGTH.after(holdout.score(forecasts(0, *_STRENGTH.grid)), evidence)
        if change and holdout.exists:
            tried = np.concatenate([forecasts(each, strength) for each in _MOVE.grid])
            move = _MOVE._replace(usual=_MOVE.usual * trust).after(holdout.score(tried), evidence)
        final = moved(move) | _scaled(study.late, strength) | cold_start
        held_out, knots = moved(move) | _scaled(study.early, strength), forecasts(move, strength)[0]
        found: Any = {"trust": trust, "evidence": evidence, "cues": study.cues}
        return PriorFit(final, held_out, knots=knots, **found)


def _study(
    configured: ConfiguredModel,
    holdout: Holdout,
    panel: Panel,
    weights: Weights,
    sample: Sample | None,
) -> _Study:
    """Without a ``sample``, nothing is learned."""
    spec, head = replace(configured.spec, origins=1), configured.head
    grid, early, late = configured.preprocessor.grid, Weights(), Weights()
    # Fine-tuning on a shorter table keeps the shared effects that the longer one gave.
    if sample and sample.seen.any(1).sum() >= weights.get("shared.steps", 0):
        weights = {k: v for k, v in weights.items() if not k.startswith("shared.")}
        early = fit_shared(sample, sample.seen & ~sample.held, spec, grid)
        late = fit_shared(sample, sample.seen, spec, grid)
    tuned = tune(weights | early, panel, spec, holdout.ends, head.whole) if sample else {}
    batch = windows_at(panel, spec, holdout.series, holdout.origins, holdout.seeds)

    def forecasting(weights: Weights) -> Callable[[Weights], Any]:
        if not len(holdout):
            return lambda _: np.zeros((0, spec.horizon, len(LEVELS)), np.float32)
        finish = forecaster(weights, batch, head.whole)
        return lambda weights: head.restrict(finish(weights))

    change = {name: tuned[name] - weights[name] for name in tuned}
    plain, found = forecasting(weights), cues(weights | early, batch, head.whole)
    if not (early and late):
        return _Study(weights, change, {}, late, plain, plain, found)
    return _Study(weights, change, early, late, plain, forecasting(weights | early), found)


def _scaled(effects: Weights, strength: float) -> Weights:
    return effects and effects | {"shared.slopes": np.float32(strength) * effects["shared.slopes"]}
