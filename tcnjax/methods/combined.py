"""A method made of methods. A subclass is the rule that weighs and mixes their forecasts."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

from tcnjax.methods.base import Fit, Method
from tcnjax.models.base import Variables
from tcnjax.training.trainer import Job
from tcnjax.training.windows import Knots, Windows
from tcnjax.uncertainty.levels import LEVELS

_CELLS = 100_000  # steps for which the members' forecasts are held at once
_ROWS = 128  # windows in a batch


@dataclass(frozen=True)
class Combined(Method):
    """All members share one holdout. The first one's training overlaps what the others begin."""

    members: tuple[Method, ...]

    @abstractmethod
    def split(self, variables: Variables) -> list[Variables]:
        """Each member's variables."""

    @abstractmethod
    def join(self, each: list[Variables], weights: Variables) -> Variables:
        """The members' variables and the rule's ``weights``, as one tree."""

    @abstractmethod
    def weights(self, variables: Variables) -> Variables:
        """The rule's, as ``join`` was given them."""

    @abstractmethod
    def weigh(self, job: Job, fits: list[Fit], start: Variables | None) -> tuple[Variables, Knots]:
        """Choose the weights on ``job.validation_windows``, and return their mixed forecast too."""

    @abstractmethod
    def mix(self, variables: Variables, windows: Windows, forecasts: list[Knots]) -> Knots:
        """One forecast from the members'."""

    def jobs(self, job: Job) -> list[Job]:
        """Each member's job."""
        return [job] * len(self.members)

    def has_weight(self, variables: Variables) -> list[bool]:
        """Whether each member's forecast has any weight. The others' are not made."""
        return [True] * len(self.members)

    @property
    def takes_time(self) -> bool:
        return any(member.takes_time for member in self.members)

    @property
    def holdout_windows(self) -> int:
        return min(member.holdout_windows for member in self.members)

    @property
    def context(self) -> int:
        return max(member.context for member in self.members)

    @property
    def has_prior(self) -> bool:
        return any(member.has_prior for member in self.members)

    def with_todays_prior(self, variables: Variables, job: Job | None) -> Variables:
        pairs = zip(self.members, self.split(variables), strict=True)
        each = [member.with_todays_prior(own, job) for member, own in pairs]
        return self.join(each, self.weights(variables))

    def fit(self, job: Job, start: Variables | None) -> Fit:
        starts = [None] * len(self.members) if start is None else self.split(start)
        (first, its_job, its_start), *rest = zip(self.members, self.jobs(job), starts, strict=True)
        begin_rest = cache(lambda: [member.begin(its, before) for member, its, before in rest])
        # NumPy's idle BLAS threads spin, which would take the cores from the training beside them.
        with threadpool_limits(1, "blas"):
            fits = [first.fit(replace(its_job, on_start=begin_rest), its_start)]
            fits += [finish() for finish in begin_rest()]
        most = min((fit.max_windows for fit in fits if fit.max_windows), default=None)
        weights, knots = self.weigh(replace(job, holdout=job.holdout.at_most(most)), fits, start)
        final = self.join([fit.final for fit in fits], weights)
        held_out = self.join([fit.held_out for fit in fits], weights)
        log, notes = ([x for fit in fits for x in vars(fit)[name]] for name in ("log", "notes"))
        return Fit(final, held_out, log, knots=knots, notes=notes, max_windows=most)

    def quantiles(self, variables: Variables, windows: Windows) -> Knots:
        horizon = self.configured.spec.horizon
        knots = np.empty((len(windows), horizon, len(LEVELS)), np.float32)
        size = _ROWS * max(_CELLS // (_ROWS * horizon), 1)
        for rows in (slice(first, first + size) for first in range(0, len(windows), size)):
            each = zip(self.members, self.split(variables), self.has_weight(variables), strict=True)
            forecasts = [
                member.quantiles(own, windows[rows]) if has_weight else np.zeros_like(knots[rows])
                for member, own, has_weight in each
            ]
            knots[rows] = self.mix(variables, windows[rows], forecasts)
        return knots
