"""The rules that stand between a real table and any method. docs/screening.md describes them."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from tcnjax.config import FitConfig, filled
from tcnjax.data.calendar import Calendar
from tcnjax.data.ceilings import find_ceilings, is_yes_or_no
from tcnjax.data.closures import Closure, closed_ahead, closed_by, fit_closures, prices_among
from tcnjax.data.extrapolation import Reach, fit_reaches, within_reach
from tcnjax.data.history import History
from tcnjax.data.screening.screen import SPIKE, Anomalies, Screen, without
from tcnjax.errors import listing
from tcnjax.nn.levels import SCORES, values_at
from tcnjax.runtime import hosts
from tcnjax.training.windows import Knots

_DOUBT = 1.3  # on the normal scores below the median, after a last value that was set aside


class Believed(NamedTuple):
    """A history without its unavailable steps and its anomalies."""

    history: History
    anomalies: Anomalies


class Guarded(NamedTuple):
    """What a method is given, and what is then done to its forecast."""

    history: History
    factor: Float[np.ndarray, "series horizon"]  # for a plan beyond the history; 0 where closed
    doubted: np.ndarray  # the series whose last value was set aside
    notes: list[str]

    def finish(self, knots: Knots) -> Knots:
        """The forecast, widened downward where a dip may be real, extrapolated, and 0 if closed."""
        knots = knots * self.factor[..., None]
        knots[self.doubted] = values_at(knots[self.doubted], np.minimum(SCORES, _DOUBT * SCORES))
        return knots


@dataclass(frozen=True)
class Guards:
    """What the rules learned from the training table. Formats 1 and 2 have the defaults."""

    active: bool = False  # whether the rules other than the screen apply
    screen: Screen | None = None
    closures: Sequence[Closure] = ()
    reaches: dict[str, Reach] = field(default_factory=dict)
    yes_or_no: bool = False  # whether every value was 0 or 1

    @classmethod
    def fit(cls, config: FitConfig, history: History) -> tuple["Guards", Believed]:
        """The rules, and what they believe of ``history``.

        A ``faithful`` model gets no rule that it did not ask for.
        """
        model, ours = config.model, not config.model.faithful
        given = history.grid.seasons if config.season is None else (config.season,)
        seasons, screen = [season for season in given if season > 1], None
        history, found = cls(ours).believed(history)
        if filled(config.preparation, model.preparation()).screen:
            screen, found = Screen.fit(history, seasons, config.preparation, hosts.pool)
            history = without(history, found.rows)
        if not ours:
            return cls(False, screen), Believed(history, found)
        closures = fit_closures(history, hosts.pool)
        reaches = fit_reaches(
            without(history, closed_by(history, closures)), (*seasons, 1)[0], hosts.pool
        )
        guards = cls(True, screen, closures, reaches, is_yes_or_no(history, hosts.pool))
        return guards, Believed(history, found)

    def believed(self, history: History) -> Believed:
        """The user's history is not changed."""
        if self.active and history.covariates.available:
            history = without(history, ~history.scored)
        if self.screen is None:
            return Believed(history, Anomalies.none())
        found = self.screen.find(history)
        return Believed(without(history, found.rows), found)

    def while_open(self, history: History) -> History:
        """The zeros of a closed shop say nothing of its other days."""
        if not self.closures:
            return history
        return without(history, closed_by(history, self.closures) & (history.y == 0))

    def for_forecast(self, believed: Believed, horizon: int) -> Guarded:
        """The history must hold the plan."""
        history, found = believed
        closed, notes = closed_ahead(history, horizon), []
        closed[prices_among(history, np.flatnonzero(closed.any(1)))] = False
        if closed.any():
            notes.append(
                f"Forecast 0 for {closed.sum():,} steps at hours or on weekdays for which their "
                "series has never had a row. If it is not closed then, add such rows with an "
                "empty target."
            )
        if self.closures:
            rows = closed_by(history, self.closures)
            if (ahead := history.window(rows, history.lengths, horizon) == 1).any():
                names = listing(dict.fromkeys(closure.name for closure in self.closures))
                notes.append(
                    f"Forecast 0 for {ahead.sum():,} steps with a value of {names} under which "
                    "the target was always 0."
                )
            closed |= ahead
        history, factor, far = within_reach(self.while_open(history), self.reaches, closed)
        return Guarded(history, factor * ~closed, found.series[found.reasons != SPIKE], notes + far)

    def ceilings(self, history: History) -> Float[np.ndarray, " series"]:
        """The most that each series can be; mostly infinity."""
        if not self.active:
            return np.full(len(history), np.inf)
        return find_ceilings(history, self.yes_or_no)

    def to_json(self) -> dict[str, Any]:
        """Plain dictionaries and lists."""
        return asdict(self)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Guards":
        """The inverse of ``to_json``."""
        if screen := fields["screen"]:
            screen = Screen(**{**screen, "calendar": Calendar(**screen["calendar"])})
        closures = [Closure(*closure) for closure in fields["closures"]]
        reaches = {name: Reach(*reach) for name, reach in fields["reaches"].items()}
        return cls(fields["active"], screen, closures, reaches, fields["yes_or_no"])
