"""The contract of whatever forecasts. Nothing outside ``methods`` asks which method it has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from tcnjax.config import Training, filled
from tcnjax.core import step
from tcnjax.core.setup import ConfiguredModel
from tcnjax.layers.batch import Batch
from tcnjax.models.base import Variables
from tcnjax.models.naming import distinct_names
from tcnjax.models.settings import usual_validation
from tcnjax.notes import Note
from tcnjax.training.holdout import Holdout
from tcnjax.training.trainer import Job
from tcnjax.training.windows import Knots, Windows

Members = list[tuple[ConfiguredModel, Variables]]


@dataclass(frozen=True)
class Fit:
    """What a method learned."""

    final: Variables
    held_out: Variables  # not trained on the holdout, which only chose among alternatives
    log: Sequence[dict[str, Any]] = ()
    score: float | None = None  # on the holdout, if training took it
    knots: Knots | None = (
        None  # the forecast of `Job.validation_windows` by `held_out`, if it is at hand
    )
    notes: Sequence[Note] = ()
    max_windows: int | None = None  # the most windows to forecast; 0 if it has no time at all


class Traced(NamedTuple):
    """``Windows`` whose arrays are JAX's, and may be traced."""

    batch: Callable[[ConfiguredModel], Batch]
    floor: Float[Array, " windows"]
    origins: Int[Array, " windows"]
    records: Callable[[], Float[Array, " windows"]]


@dataclass(frozen=True)
class Method(ABC):
    """A way to fit and to forecast. It keeps no state: what it learns is a tree of arrays."""

    configured: ConfiguredModel
    devices: int | None

    # Its share of a Combination before validation, as a Dirichlet count. The counts of the kinds
    # follow their usual weights on the practice tasks.
    usual_count: ClassVar[float] = 1.0

    @abstractmethod
    def fit(self, job: Job, start: Variables | None) -> Fit:
        """Learn from the job's history, anew or from ``start``."""

    @abstractmethod
    def quantiles(self, variables: Variables, windows: Windows) -> Knots:
        """The quantiles at ``LEVELS``. A window's do not depend on the other windows."""

    def traced(
        self, variables: Variables, windows: Traced
    ) -> Float[Array, "windows horizon knots"]:
        """``quantiles`` as a pure function of JAX, for a model that is made of networks."""
        model, batch = self.configured.model, windows.batch(self.configured)
        return self.configured.preprocessor.restore(step.forecast(model, variables, batch))

    def settle(self, training: Training) -> Training:
        """Fill in the open settings that the fit reads, ``validation`` among them."""
        return filled(training, Training(validation=usual_validation(self.configured.summary)))

    @property
    def holdout_windows(self) -> int:
        """The most windows that it can afford to be scored on."""
        return 512

    @property
    def context(self) -> int:
        """The steps before the origin of a training window; 0 if it trains on none."""
        return 0

    @property
    def takes_time(self) -> bool:
        """Whether it keeps to a time limit, and so gets a share of a Combination's."""
        return self.context > 0

    def begin(self, job: Job, start: Variables | None) -> Callable[[], Fit]:
        """Begin what can run on another thread. The result finishes the fit."""
        return partial(self.fit, job, start)

    def forecast_of(self, fit: Fit, windows: Holdout) -> Knots:
        """The forecast of ``windows``, which is the job's or a part of it, by the held-out ones."""
        at_hand = fit.knots is not None and fit.knots.shape[-3] == len(windows)
        return fit.knots if at_hand else self.quantiles(fit.held_out, windows)  # type: ignore[return-value]

    def paths(
        self, variables: Variables, windows: Windows, count: int
    ) -> Float[np.ndarray, "windows paths horizon"]:
        """Sample paths, for a model that ``draws`` its own. Others get them from a copula."""
        raise NotImplementedError

    def special_days(
        self, variables: Variables, windows: Windows
    ) -> Float[np.ndarray, "windows horizon"]:
        """The factor that its forecast has for days that it found to stand out year after year."""
        return np.ones((len(windows), self.configured.spec.horizon))

    @property
    def has_prior(self) -> bool:
        """Whether it uses the package's prior."""
        return False

    def with_todays_prior(self, variables: Variables, job: Job | None) -> Variables:
        """In place of another version's. It is adapted to the ``job``'s table, if there is one."""
        return variables

    def fitted_members(self, variables: Variables) -> Members:
        """The models within it, if any."""
        return []

    def member_names(self, variables: Variables) -> list[str]:
        """Those of the ``fitted_members``."""
        return distinct_names([member.model for member, _ in self.fitted_members(variables)])

    def describe(
        self, variables: Variables, windows: Windows, what: str
    ) -> Float[np.ndarray, "windows n"] | None:
        """Each window's ``member_weights`` or ``representations``, if it has them."""
        return None
