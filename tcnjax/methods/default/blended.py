"""The rule that combines the prior with the table's network, or with each of an Ensemble's."""

from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np
from jaxtyping import Float

from tcnjax.config import Training
from tcnjax.layers.batch import Batch
from tcnjax.methods.base import Fit, Members
from tcnjax.methods.combined import Combined
from tcnjax.methods.default.adaptation import PriorFit
from tcnjax.methods.default.blending import UNTRAINED, USUAL_SHARE, blend, cues
from tcnjax.methods.default.forecasting import in_parts
from tcnjax.methods.trained import Trained
from tcnjax.models.base import Variables
from tcnjax.runtime.runner import Runner, WindowIndex
from tcnjax.training.choosing import Belief
from tcnjax.training.holdout import Holdout
from tcnjax.training.trainer import Job
from tcnjax.training.windows import Knots, Windows
from tcnjax.uncertainty.levels import LEVELS, SCORES

# These were chosen on the practice tasks.
_SHARES = (0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)
_LEAST_DOUBT = 0.09  # about the network's share
_DOUBT_WITH_TRUST = 0.08  # a large table can earn any share
_WIDTH_PER_SHARE = 0.2  # a trained network is too sure of itself
_WIDTH_CHANGE = (0.5, 2)  # the least and the most factor
_HALF_WIDTH_EVIDENCE = 200  # in independent values
_UPPER = LEVELS.index(0.9)


class Networks(Trained):
    """The trained part of the model. Its forecast has a first axis with one entry for a ForkTCN,
    one for each member of an Ensemble, or none if it was never trained."""

    def quantiles(self, variables: Variables, windows: Windows) -> Knots:
        configured, model = self.configured, self.configured.model
        if "params" not in variables:
            return np.zeros((0, len(windows), configured.spec.horizon, len(LEVELS)), np.float32)
        runner = Runner.of_last_stage(configured, self.devices)
        knots = windows.forecast(configured, runner, _of_network(model.of_last_stage(variables)))
        return model.without_dropped(knots, variables) if model.member_copies else knots[None]


class Blended(Combined):
    """The members are ``Networks``, if any are trained, and the ``Prior``. The variables are those
    of the Flax model: the network's collections, ``prior`` and ``blend``."""

    usual_count = 4.0

    def settle(self, training: Training) -> Training:
        return self._whole.settle(training)

    def fit(self, job: Job, start: Variables | None) -> Fit:
        return super().fit(job, start or self.configured.model.starting_weights())

    def split(self, variables: Variables) -> list[Variables]:
        return [variables, self._first(variables)["prior"]][-len(self.members) :]

    def join(self, each: list[Variables], weights: Variables) -> Variables:
        model, adapted = self.configured.model, {"prior": each[-1], "blend": weights}
        if count := len(model.member_copies):
            adapted["prior"] = jax.tree.map(lambda x: np.stack([x] * count), each[-1])
        return (each[0] if len(each) > 1 else {}) | model.from_last_stage(adapted, None)

    def weights(self, variables: Variables) -> Variables:
        return self.configured.model.of_last_stage(variables)["blend"]

    def weigh(self, job: Job, fits: list[Fit], start: Variables | None) -> tuple[Variables, Knots]:
        holdout, fit, preprocessor = job.validation_windows, fits[-1], self.configured.preprocessor
        assert isinstance(fit, PriorFit)
        pairs = zip(self.members, fits, strict=True)
        prior, own = self._transformed([member.forecast_of(its, holdout) for member, its in pairs])
        blends = [self._first(start)["blend"] if start else UNTRAINED] * len(own)
        if job.training.steps != 0 and holdout.exists:
            blends = [self._choose(holdout, fit, prior, one, blends[0]) for one in own]
        blended = [blend(prior, x, fit.cues, **one) for x, one in zip(own, blends, strict=True)]
        shape = (len(rates),) if (rates := self.configured.model.member_copies) else ()
        weights = jax.tree.map(lambda *x: np.resize(np.array(x, np.float32), shape), *blends)
        return weights, preprocessor.restore(np.mean(blended, 0))

    def mix(self, variables: Variables, windows: Windows, forecasts: list[Knots]) -> Knots:
        configured, model = self.configured, self.configured.model
        (prior, own), located = self._transformed(forecasts), windows.locate(configured)
        weights, blends = self.split(variables)[-1], self.weights(variables)
        shares, widths = (np.ravel(blends[name])[: len(own)] for name in ("share", "width"))

        def mixed(
            batch: Batch, rows: WindowIndex
        ) -> Float[np.ndarray, "rows members horizon knots"]:
            found, each = cues(weights, batch, configured.head.whole), own[:, rows]
            settings = zip(each, shares, widths, strict=True)
            return np.stack([blend(prior[rows], x, found, *both) for x, *both in settings], 1)

        blended = in_parts(mixed, located, configured.spec).swapaxes(0, 1)
        ids = located.panel.static_codes[located.series, 0]
        knots = blended[0] if len(own) == 1 else model.mixed_on_host(blended, variables, ids)
        return configured.preprocessor.restore(knots)

    def special_days(
        self, variables: Variables, windows: Windows
    ) -> Float[np.ndarray, "windows horizon"]:
        configured, weights = self.configured, self.split(variables)[-1]

        def factor(batch: Batch, _: WindowIndex) -> Float[np.ndarray, "rows horizon"]:
            return cues(weights, batch, configured.head.whole).special

        return in_parts(factor, windows.locate(configured), configured.spec)

    def fitted_members(self, variables: Variables) -> Members:
        """An Ensemble's members; or the network, if it was trained, and the prior."""
        if members := self._whole.fitted_members(variables):
            return members
        network = self.configured.model.last_stage()
        alone = replace(self.configured, model=network, spec=self.configured.training_spec)
        members = [(alone, _of_network(variables))] * ("params" in variables)
        return [*members, (self.configured, {"prior": variables["prior"], "blend": UNTRAINED})]

    def member_names(self, variables: Variables) -> list[str]:
        if self.configured.model.member_copies:
            return super().member_names(variables)
        return ["network"] * ("params" in variables) + ["prior"]

    def describe(
        self, variables: Variables, windows: Windows, what: str
    ) -> Float[np.ndarray, "windows n"] | None:
        if what != "member_weights" or self.configured.model.member_copies:
            return self._whole.describe(variables, windows, what)
        share = float(variables["blend"]["share"])
        return np.tile([share, 1 - share] if "params" in variables else [1.0], (len(windows), 1))

    @property
    def _whole(self) -> Trained:
        return Trained(self.configured, self.devices)

    def _first(self, variables: Variables) -> Variables:
        """The variables of the first member of an Ensemble. All have the same prior."""
        model = self.configured.model
        own = model.of_last_stage(variables)
        return jax.tree.map(itemgetter(0), own) if model.member_copies else own

    def _transformed(self, forecasts: list[Knots]) -> tuple[Knots, Knots]:
        """The prior's forecast and the networks', on the scale that they are trained on. Where
        there is no network, the prior stands in for it."""
        *own, prior = map(self.configured.preprocessor.transform, forecasts)
        return prior, own[0] if own and len(own[0]) else prior[None]

    def _choose(
        self, holdout: Holdout, fit: PriorFit, prior: Knots, own: Knots, before: Variables
    ) -> Variables:
        """The network's share, then a width that moves the 80% interval toward its coverage."""

        def forecast(share: float) -> Knots:
            knots = blend(prior, own, fit.cues, np.float32(share), 1)
            return self.configured.preprocessor.restore(knots)

        share, earlier = 0.0, float(before["share"])
        if len(self.members) > 1:
            doubt = _LEAST_DOUBT + _DOUBT_WITH_TRUST * fit.trust
            belief = Belief(_SHARES, max(earlier, USUAL_SHARE * fit.trust), doubt)
            share = belief.after(
                holdout.score(np.stack(list(map(forecast, _SHARES)))), fit.evidence
            )
        width = float(before["width"]) + _WIDTH_PER_SHARE * (share - earlier)
        needed = holdout.residuals(self.configured, forecast(share)).scores[_UPPER] / SCORES[_UPPER]
        weight = fit.evidence / (fit.evidence + _HALF_WIDTH_EVIDENCE)
        width *= np.clip(needed / width, *_WIDTH_CHANGE) ** weight
        return {"share": np.float32(share), "width": np.float32(width)}


def _of_network(variables: Variables) -> Variables:
    return {name: tree for name, tree in variables.items() if name not in ("prior", "blend")}
