"""Deciding how far to tune the pretrained prior, and how much to trust the table's network.

Each choice starts from a belief that depends on the size of the table. The validation windows then
move it, as far as the independent evidence in them allows. docs/pretrained.md has the reasons.
"""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from tcnjax.core.sampling import scale_shares
from tcnjax.core.windows import windows_at
from tcnjax.models.base import Variables
from tcnjax.nn.levels import LEVELS, SCORES
from tcnjax.nn.prior.blending import USUAL_SHARE, Cues, blend, cues
from tcnjax.nn.prior.forecasting import Knots, forecaster
from tcnjax.nn.prior.network import Weights
from tcnjax.prediction.residuals import Residuals
from tcnjax.runtime import hosts
from tcnjax.training.choosing import posterior_mean
from tcnjax.training.peers import fit_peers
from tcnjax.training.shared_effects import Sample, draw_sample, fit_shared
from tcnjax.training.tuning import tune
from tcnjax.training.validation import Validation

Copies = Float[np.ndarray, "copies windows horizon knots"]
_MOVES = np.array([0, 0.5, 1])  # of the way from the starting weights to the tuned ones
_STRENGTHS, _USUAL_STRENGTH = np.array([0, 0.4, 0.7, 1, 1.2]), 1.0  # of the shared effects
_SHARES = np.array([0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9])
_USUAL_MOVE, _HALF_TRUSTED, _FEWEST_VALUES = 0.85, 4000, 300
_PER_ORIGIN, _IN_SAMPLE, _FOR_WIDTH = 100, 15, 200  # in independent values


class _Study(NamedTuple):
    """What the helper thread finds. Each function forecasts the windows with given top weights."""

    change: Weights  # that tuning makes
    shared: Weights  # the effects that the series share, from all their values
    without_shared: Callable[[Weights], Knots]
    with_shared: Callable[[Weights], Knots] | None  # as learned from before the windows
    hints: Cues


class Adaptation:
    """Studies the table on ``helper``'s thread while its network trains, then makes the choices.

    ``start`` has the collections ``prior`` and ``blend``. Unless ``trains``, they stay as they are.
    """

    def __init__(
        self, validation: Validation, start: Variables, trains: bool, helper: Executor
    ) -> None:
        panel, spec = validation.panel, validation.configured.spec
        self.start, self.windows, self.weights = start, validation, dict(start["prior"])
        self.trains = trains
        self.in_sample = trains and not validation.exists()
        if self.in_sample:  # nothing is held out, but the last windows can expose a bad network
            ends = panel.lengths - np.minimum(spec.horizon, panel.lengths // 3)
            self.windows = Validation.of(validation.configured, panel, ends, 256)
        values = sum(hosts.pool([int(panel.scored.sum())]))
        self.trust = values / (values + _HALF_TRUSTED)
        self.teaches, self.helper = trains and values >= _FEWEST_VALUES, helper
        self.work: Future[_Study] | None = None
        if "peers.level" not in self.weights:
            self.weights |= fit_peers(panel, spec)

    def begin(self) -> Future[_Study]:
        """Begin the study, unless it has begun."""
        if self.work is None:
            windows, configured, sample = self.windows, self.windows.configured, None
            if self.teaches:
                grid = configured.preprocessor.grid
                sample = draw_sample(windows.panel, configured.spec, grid, windows.ends)
            self.work = self.helper.submit(self._study, sample)
        return self.work

    def choose(self, own: Copies | None) -> tuple[list[Variables], Knots]:
        """Choose a ``prior`` and a ``blend`` for each copy of the table's network.

        ``own`` holds their forecasts of ``windows``; without it, the prior forecasts alone. Also
        returns the mean blended forecast.
        """
        study = self.begin().result()
        hints, prior = study.hints, study.without_shared(self.weights)
        if not self.trains or not self.windows.exists():
            chosen = {"prior": self.weights, "blend": self.start["blend"]}
            return [chosen], blend(prior, prior, hints, **{**chosen["blend"], "share": 0})
        self.evidence = self._evidence(prior)
        weights, prior = self._prior_of(study, prior)
        alone, own = own is None, prior[None] if own is None else own
        blends = [self._blend_of(prior, one, hints, alone) for one in own]
        knots = np.mean(
            [blend(prior, one, hints, **each) for one, each in zip(own, blends, strict=True)], 0
        )
        return [{"prior": weights, "blend": each} for each in blends], knots

    def _study(self, sample: Sample | None) -> _Study:
        """Without a ``sample``, nothing is learned."""
        windows, early, late = self.windows, Weights(), Weights()
        spec, head = replace(windows.configured.spec, origins=1), windows.configured.model.output
        grid = windows.configured.preprocessor.grid
        # Fine-tuning on a shorter table keeps the shared effects that the longer one gave.
        if sample and sample.seen.any(1).sum() >= self.weights.get("shared.steps", 0):
            self.weights = {k: v for k, v in self.weights.items() if not k.startswith("shared.")}
            early = fit_shared(sample, sample.seen & ~sample.held, spec, grid)
            late = fit_shared(sample, sample.seen, spec, grid)
        tuned = (
            tune(self.weights | early, windows.panel, spec, windows.ends, head.whole)
            if sample
            else {}
        )
        batch = windows_at(windows.panel, spec, windows.series, windows.origins, windows.seeds)

        def forecasting(weights: Weights) -> Callable[[Weights], Knots]:
            if not len(batch.y):
                return lambda _: np.zeros((0, spec.horizon, len(LEVELS)), np.float32)
            finish = forecaster(weights, batch, head.whole)
            return lambda weights: head.restrict(finish(weights))

        return _Study(
            {name: tuned[name] - self.weights[name] for name in tuned},
            late,
            forecasting(self.weights),
            forecasting(self.weights | early) if early and late else None,
            cues(self.weights | early, batch, head.whole),
        )

    def _prior_of(self, study: _Study, plain: Knots) -> tuple[Weights, Knots]:
        """How much of the shared effects to use, then how far to tune; and the forecast."""
        strength, change = _USUAL_STRENGTH, study.change
        if study.with_shared:
            step = study.with_shared(self.weights) - plain
            tried = [plain + np.float32(each) * step for each in _STRENGTHS]
            strength = self._posterior_mean(_STRENGTHS, tried, _USUAL_STRENGTH, 0.25)
        if jax.process_count() > 1:
            change = {name: hosts.pool_rows(x[None]).mean(0) for name, x in change.items()}

        def moved(move: float) -> Weights:
            return self.weights | {
                k: self.weights[k] + np.float32(move) * x for k, x in change.items()
            }

        def forecast(move: float) -> Knots:
            knots = study.without_shared(moved(move)) if move else plain
            if study.with_shared:
                return knots + np.float32(strength) * (study.with_shared(moved(move)) - knots)
            return knots

        move = 0.0
        if change:
            tried = [forecast(each) for each in _MOVES]
            move = self._posterior_mean(_MOVES, tried, _USUAL_MOVE * self.trust, 0.3)
        weights = moved(move) | study.shared
        if study.shared:
            weights["shared.slopes"] = np.float32(strength) * weights["shared.slopes"]
        return weights, forecast(move)

    def _evidence(self, knots: Knots) -> float:
        """How many independent values the windows are worth.

        The steps of a window err together, a few large errors may make up the score, and all
        series share the shocks of one time.
        """
        windows = self.windows
        losses = windows.errors(knots, "wql") * scale_shares(windows.size) * len(windows.size)
        own = [losses.sum(), losses @ losses, len(losses), len(set(windows.series))]
        total, squares, count, series = np.sum(hosts.pool([list(map(float, own))]), 0)
        values = 2 * (total**2 + 1e-30) / (squares + 1e-30) * windows.y.shape[1] ** 0.5
        evidence = 1 / (1 / values + series / (_PER_ORIGIN * count))
        return min(evidence, _IN_SAMPLE) if self.in_sample else evidence

    def _posterior_mean(
        self, grid: np.ndarray, tried: list[Knots], usual: float, doubt: float
    ) -> float:
        losses = self.windows.score(np.stack(tried), "wql")
        return posterior_mean(grid, losses, self.evidence, usual, doubt)

    def _blend_of(self, prior: Knots, own: Knots, hints: Cues, alone: bool) -> Variables:
        """The network's share, then a width that moves the 80% interval toward its coverage."""
        before, width = (float(self.start["blend"][name]) for name in ("share", "width"))
        share = 0.0
        if not alone:
            tried = [blend(prior, own, hints, np.float32(each), 1) for each in _SHARES]
            usual = max(before, USUAL_SHARE * self.trust)
            share = self._posterior_mean(_SHARES, tried, usual, 0.09 + 0.13 * self.trust)
        width += 0.2 * (share - before)  # a trained network is too sure of itself
        forecast = self.windows.marginals(blend(prior, own, hints, np.float32(share), 1))
        upper = LEVELS.index(0.9)
        needed = Residuals.fit(forecast, self.windows.y, hosts.pool).scores[upper] / SCORES[upper]
        width *= np.clip(needed / width, 0.5, 2) ** (self.evidence / (self.evidence + _FOR_WIDTH))
        return {"share": np.array(share, np.float32), "width": np.array(width, np.float32)}
