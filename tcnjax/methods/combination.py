"""``Combination``: any models' forecasts, averaged with weights."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy
from jaxtyping import Bool, Float

from tcnjax.config import Preparation, Training, filled
from tcnjax.errors import InputError, TrainingError, check_choice, listing
from tcnjax.methods.base import Fit, Members, Traced
from tcnjax.methods.combined import Combined
from tcnjax.models.base import Variables, WithoutNetwork
from tcnjax.models.naming import distinct_names, make_model, to_json
from tcnjax.notes import info, warning
from tcnjax.training.checkpoints import Checkpoints
from tcnjax.training.holdout import Holdout
from tcnjax.training.trainer import Callback, Job
from tcnjax.training.windows import Knots, Windows
from tcnjax.uncertainty.levels import LEVELS, ordered
from tcnjax.uncertainty.mixing import mix, with_damped_tail

_STEADIER = 2  # a mixture loses less by a weak member, so its weights need more evidence to move


class Combination(WithoutNetwork):
    """Any models, fitted one after another, whose forecasts are averaged with weights.

    The weights start from what is usual for each kind of model, and the validation span moves them
    as far as its evidence goes. Each model has its own context and defaults, and reads the
    covariates that it can.

    Args:
        models: Two or more models, or their names.
        average: What is averaged: the ``"quantiles"``, or the ``"probabilities"``, which gives a
            mixture that is wider where the models disagree. Default: the quantiles.
        context: Steps of history that every one of them sees. Default: each one's own.

    Raises:
        InputError: There are fewer than two models, or one is unknown.

    Example:
        >>> both = tj.Combination(["mlp", "seasonalnaive"])
        >>> both = tj.Forecaster(both, horizon=7, future="promotion", training=brief).fit(sales)
        >>> both.members()
        [Forecaster(MLP, horizon=7, fitted), Forecaster(SeasonalNaive, horizon=7, fitted)]
    """

    models: Sequence[Any] = ()
    average: str = "quantiles"

    describes = ("member_weights",)

    def __post_init__(self) -> None:
        if not isinstance(self.models, list | tuple) or len(self.models) < 2:
            raise InputError(
                "A Combination takes a list of two or more models, such as ['forktcn', 'ets'] "
                f"(-m forktcn+ets), not {self.models!r}."
            )
        check_choice("average", self.average, ("quantiles", "probabilities"))
        shared = {} if self.context is None else {"context": self.context}
        models = tuple(make_model(model, **shared) for model in self.models)
        uses = tuple(dict.fromkeys(kind for model in models for kind in model.uses))
        vars(self).update(models=models, combined_models=models, uses=uses)
        super().__post_init__()

    def preparation(self) -> Preparation:
        return Preparation(screen=any(model.preparation().screen for model in self.models))


class Best(Combination):
    """The most accurate model here: a mixture of the default and ``Chronos2``.

    It needs the ``chronos`` extra, and an accelerator or some minutes. With a ``time_limit``, it
    gives up what it has no time for, and its notes say what. docs/chronos2.md has the rest.

    Args:
        models: As for ``Combination``. Default: those two, with their own defaults.
        average: As for ``Combination``. Default: the probabilities.
        context: As for ``Combination``, and with the same default.

    Raises:
        InputError: The extra is not installed.

    Example:
        >>> tj.Forecaster("best", horizon=7, training=tj.Training(time_limit=300))
        Forecaster(Best, horizon=7, not fitted)
    """

    models: Sequence[Any] = ("forktcn", "chronos2")
    average: str = "probabilities"


class Weighted(Combined):
    """The variables are ``member_0`` and so on, and ``combiner`` with the weights."""

    def settle(self, training: Training) -> Training:
        """The longest validation span that a member asks for."""
        span = max(member.settle(training).validation or 0 for member in self.members)
        return filled(training, Training(validation=span))

    def has_weight(self, variables: Variables) -> list[bool]:
        return (variables["combiner"]["weights"] > 0).tolist()

    def jobs(self, job: Job) -> list[Job]:
        """Each member validates on as many windows of the span as it would alone. Networks
        share the time limit equally, and each has a folder within the checkpoints'."""
        folder, seconds = job.training.checkpoint_dir, job.training.time_limit
        seconds = seconds and seconds / max(sum(member.takes_time for member in self.members), 1)
        jobs = []
        for key, name, member in zip(self._keys, self._names, self.members, strict=True):
            job.holdout.panel(member.configured)  # so that a refusal comes before any training
            own = replace(
                job.training, time_limit=seconds, checkpoint_dir=folder and f"{folder}/{key}"
            )
            holdout = job.holdout.from_steps(job.holdout.ends, member.holdout_windows)
            callbacks = [partial(_tell, callback, name) for callback in job.callbacks]
            jobs.append(Job(holdout, member.settle(own), callbacks))
        if folder:
            Checkpoints(job.training, lambda: {"model": to_json(self.configured.model)})
        return jobs

    def fit(self, job: Job, start: Variables | None) -> Fit:
        roles, notes = self.configured.preprocessor.covariates, []
        for name, member in zip(self._names, self.configured.members, strict=True):
            if unread := [n for n in roles.all if n not in member.preprocessor.covariates.all]:
                notes.append(
                    info(
                        "unused_covariates",
                        f"{name} cannot use {listing(unread)}, and forecasts without.",
                    )
                )
        fit = super().fit(job, start)
        for name, has_weight in zip(self._names, self.has_weight(fit.final), strict=True):
            if not has_weight:
                notes.append(warning("time_limit", f"Left out {name}, to keep to the time limit."))
        return replace(fit, notes=[*fit.notes, *notes])

    def split(self, variables: Variables) -> list[Variables]:
        return [variables.get(key, {}) for key in self._keys]

    def join(self, each: list[Variables], weights: Variables) -> Variables:
        learned = {key: own for key, own in zip(self._keys, each, strict=True) if own}
        return {**learned, "combiner": weights}

    def weights(self, variables: Variables) -> Variables:
        return variables["combiner"]

    def weigh(self, job: Job, fits: list[Fit], start: Variables | None) -> tuple[Variables, Knots]:
        holdout, used = job.validation_windows, self._in_time(fits)
        forecasts = []
        for name, member, fit, ok in zip(self._names, self.members, fits, used, strict=True):
            nothing = np.zeros((*holdout.y.shape, len(LEVELS)), np.float32)
            forecasts.append(member.forecast_of(fit, holdout) if ok and len(holdout) else nothing)
            if not np.isfinite(forecasts[-1]).all():
                raise TrainingError(
                    f"The validation forecasts of {name} are not finite. Lower the learning rate, "
                    "or leave it out of the combination."
                )
            for row in fit.log:
                within = [len(forecasts) - 1, *row.get("within", ())]
                row |= {"stage": _stage(name, row["stage"]), "within": within}
        counts = np.array([member.usual_count for member in self.members]) * used
        weights, counts = counts / counts.sum(), counts * (_STEADIER if self._mixes else 1)
        if holdout.exists:
            weights[used] = best_weights(
                holdout, self._clipped(holdout, forecasts)[used], counts[used]
            )
        combiner = {"weights": weights.astype(np.float32)}
        return combiner, self.mix({"combiner": combiner}, holdout, forecasts)

    def traced(self, variables: Variables, windows: Traced) -> Any:
        pairs = zip(self.members, self.split(variables), strict=True)
        forecasts: list[Any] = [member.traced(own, windows) for member, own in pairs]
        return self.mix(variables, windows, forecasts)

    def mix(self, variables: Variables, windows: Windows | Traced, forecasts: list[Knots]) -> Knots:
        weights, each = (
            self._by_window(variables, windows).T[..., None],
            self._clipped(windows, forecasts),
        )
        mixed = mix(each, weights, self._mixes)
        if not self._mixes:
            return mixed
        weighted = each.__array_namespace__().where(weights[..., None] > 0, each, np.inf)
        return with_damped_tail(mixed, weighted, windows.records())

    def special_days(
        self, variables: Variables, windows: Windows
    ) -> Float[np.ndarray, "windows horizon"]:
        pairs = zip(self.members, self.split(variables), strict=True)
        factors = [member.special_days(own, windows) for member, own in pairs]
        return 1 + mix(np.subtract(factors, 1), self._by_window(variables, windows).T)

    def fitted_members(self, variables: Variables) -> Members:
        return list(zip(self.configured.members, self.split(variables), strict=True))

    def describe(
        self, variables: Variables, windows: Windows, what: str
    ) -> Float[np.ndarray, "windows n"] | None:
        return self._by_window(variables, windows) if what == "member_weights" else None

    @property
    def _mixes(self) -> bool:
        return self.configured.model.average == "probabilities"

    @property
    def _keys(self) -> list[str]:
        return [f"member_{number}" for number in range(len(self.members))]

    @property
    def _names(self) -> list[str]:
        return distinct_names(self.configured.model.models)

    def _in_time(self, fits: list[Fit]) -> Bool[np.ndarray, " members"]:
        """The members that can forecast within the time limit; all, if none can."""
        able = np.array([fit.max_windows != 0 for fit in fits])
        return able | ~able.any()

    def _by_window(
        self, variables: Variables, windows: Windows | Traced
    ) -> Float[Any, "windows members"]:
        """A series with no history is left to the members that were trained on the others."""
        trained = np.array([member.context > 0 for member in self.members])
        able = (windows.origins > 0)[:, None] | trained | ~trained.any()
        weights = variables["combiner"]["weights"] * able
        return weights / weights.sum(1, keepdims=True)

    def _clipped(self, windows: Windows | Traced, forecasts: list[Knots]) -> Knots:
        """Ordered and cut off at the floor, as each member alone would give them."""
        floor = windows.floor.astype(np.float32) - 0.5 * self.configured.head.whole
        xp = forecasts[0].__array_namespace__()
        return xp.maximum(ordered(xp.stack(forecasts)), floor[:, None, None])


def _stage(member: str, stage: str) -> str:
    return member if stage == "model" else f"{member}'s {stage}"


def _tell(callback: Callback, member: str, told: dict[str, Any]) -> None:
    callback(told | {"stage": _stage(member, told["stage"])})


def best_weights(
    holdout: Holdout, forecasts: Knots, counts: Float[np.ndarray, " members"]
) -> Float[np.ndarray, " members"]:
    """The most probable weights, from a Dirichlet belief and the likelihood of ``Belief.after``."""
    evidence = holdout.evidence(forecasts.mean(0))

    def cost(logits: Float[np.ndarray, " members"]) -> float:
        logs = scipy.special.log_softmax(logits)
        loss = holdout.score(mix(forecasts, np.exp(logs)[:, None, None]))[0]
        return evidence * np.log(loss + 1e-30) - counts @ logs

    found = scipy.optimize.minimize(cost, np.zeros(len(forecasts)), options={"eps": 1e-4})
    return scipy.special.softmax(found.x)
