"""The forecast of a table, part by part, for Python, the commands, Spark and several hosts."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from tcnjax import threads
from tcnjax.cleaning.rivals import among, without_share
from tcnjax.config import FitConfig, Reading
from tcnjax.data.history import History, joined
from tcnjax.data.later import named, spelling_of, with_options
from tcnjax.data.origins import NONE_LEFT, starting_at, today_of
from tcnjax.data.plan import TableFacts, fully_planned, refusal_of, with_plan
from tcnjax.errors import InputError, check_whole
from tcnjax.forecast.result import Forecast, FromToday
from tcnjax.io.budget import Budget, TooLarge
from tcnjax.io.files import Source
from tcnjax.notes import Note, merged
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.pipeline.function import ForecastFunction, as_function
from tcnjax.pipeline.tables import lost_past
from tcnjax.progress import progress_bar
from tcnjax.runtime import hosts
from tcnjax.tables.opening import Opened
from tcnjax.tables.whole import WholeTable
from tcnjax.uncertainty.marginals import Marginals
from tcnjax.uncertainty.paths import Copula

# Of the history, in a forecast that is joined from parts.
_SHOWN_HORIZONS = 3
_SHOWN_STEPS = 30
T = TypeVar("T")


@dataclass(frozen=True)
class Task:
    """All that the forecast of a part needs beside the model, its series and its plan."""

    reading: Reading  # of the plan
    facts: TableFacts | None
    start: Any
    seed: int
    horizon: int
    is_shared: bool  # whether every host has the part, and forecasts a share of its series
    table: History | None = None  # all of it, if its series are rivals

    def planned(
        self, histories: Iterable[History], plan: Source, part: int, ids: Iterable[str] = ()
    ) -> Iterator[tuple[History, list[Note]]]:
        """Each history with the plan's rows, and notes. The table's very last history gets the
        plan's new series: those that are neither in the table nor among ``ids``."""
        known, is_last = set(ids), self.facts is None or part == self.facts.last_part
        for history, following in pairwise(chain(histories, [None])):
            assert history is not None
            known.update(history.names)
            others = known if is_last and following is None else None
            yield with_plan(
                history, plan, self.reading, self.horizon, others, self.start, self.facts
            )

    def forecasts(
        self,
        fitted: FittedModel,
        histories: Iterable[History],
        plan: Source,
        part: int,
        notes: list[Note],
    ) -> Iterator[Forecast]:
        """One for each history that has series to forecast. They add to the ``notes``."""
        for ahead, said in self.planned(histories, plan, part, fitted.configured.preprocessor.ids):
            said = lost_past(fitted, ahead) + said
            if len(ahead):  # before the hosts share it
                rivals = self.table and among(ahead, self.table, self.horizon)
                ahead = fitted.cleaner.with_rivals(ahead, rivals)
                today = today_of(ahead, self.facts and self.facts.end)
            if self.is_shared and jax.process_count() > 1:
                ahead = replace(ahead, table_activity=ahead.activity())
                shares = np.array_split(np.arange(len(ahead)), jax.process_count())
                ahead = ahead.select(shares[jax.process_index()])
            if not len(ahead):
                notes += said
                continue
            with threads.at_most(Budget.of(self.reading).threads):
                forecast = fitted.forecast(ahead, self.seed, said)
            notes += forecast.notes
            if self.start is None and (ahead.first_ticks + ahead.lengths != today).any():
                again = partial(self._from, today, fitted, without_share(ahead), rivals)
                forecast = replace(forecast, _from_today=again)
            yield forecast

    def _from(
        self, today: int, fitted: FittedModel, history: History, rivals: History | None
    ) -> FromToday:
        """The forecast that begins at one tick for all series that have a plan from there."""
        moved, notes = starting_at(history, today - history.first_ticks)
        moved, short = fully_planned(moved.with_steps_ahead(self.horizon), self.horizon)
        if not len(moved):
            return None, notes + short
        return fitted.forecast(fitted.cleaner.with_rivals(moved, rivals), self.seed), notes + short


class Forecasting:
    """A table with its plan. Nothing is computed until a part is asked for."""

    def __init__(
        self,
        config: FitConfig,
        table: Opened,
        plan: Source,
        start: Any,
        seed: int | None,
        folder: Path | None = None,
    ) -> None:
        """The plan is spelt as the training table was, in the encoding and the order of day and
        month of this table. Its parts are kept in ``folder``, or else among the temporary files."""
        check_whole("seed", seed := config.training.seed if seed is None else seed, 0)
        if config.covariates.hierarchy is not None:
            hosts.check_alone()
        own = table.request.reading
        shared = {name: vars(own)[name] for name in ("encoding", "dayfirst", "memory")}
        plan, reading = with_options(plan, spelling_of(config.reading) | shared)
        with named("plan"):
            self.table, self.plan = table, table.plan_of(plan, reading, folder)
        rivals = next(table.histories(0)) if config.covariates.rivals else None
        self.task = Task(
            reading, self.plan.facts, start, seed, config.horizon, table.is_on_every_host, rivals
        )
        self.has_plan = plan is not None or start is not None or bool(config.covariates.future)
        self.notes = list[Note]()

    def first(self, ids: Iterable[str] = ()) -> History:
        """The first series to forecast, with their plan. So a plan is refused before training."""
        said = list[Note]()
        for part in self.table.own_parts:
            histories, plan = self.table.histories(part), self.plan.of_part(part)
            for history, notes in self.task.planned(histories, plan, part, ids):
                if len(history):
                    return history
                said += notes
        raise none_left(said)

    def function(self, fitted: FittedModel) -> tuple[ForecastFunction, list[Note]]:
        """The forecast of a table that is held whole, as a pure function."""
        ids, plan = fitted.configured.preprocessor.ids, self.plan.of_part(0)
        history, said = next(self.task.planned(self.table.histories(0), plan, 0, ids))
        if not len(history):
            raise none_left(said)
        function, notes = as_function(fitted, history, self.task.seed)
        return function, [*lost_past(fitted, history), *said, *notes]

    def part(self, fitted: FittedModel, number: int) -> Iterator[Forecast]:
        """Mostly one forecast."""
        histories, plan = self.table.histories(number), self.plan.of_part(number)
        return self.task.forecasts(fitted, histories, plan, number, self.notes)

    def each_part(self, progress: bool | None) -> Iterator[int]:
        """The numbers of this host's parts, under a progress bar if there are several."""
        parts = self.table.own_parts
        with progress_bar(progress if len(parts) > 1 else False) as report:
            for done, number in enumerate(parts, 1):
                yield number
                report("Forecasting the parts", done / len(parts))

    def all(self, fitted: FittedModel) -> Iterator[Forecast]:
        """Those of each part in turn."""
        numbers = self.each_part(fitted.config.training.progress)
        forecasts = chain.from_iterable(self.part(fitted, number) for number in numbers)
        return at_least_one(forecasts, self.notes)

    def joined(self, fitted: FittedModel, from_today: bool = False) -> Forecast:
        """As one forecast. That of several parts keeps only as much history as a plot shows."""
        if isinstance(self.table, WholeTable):
            return next(self.all(fitted))
        horizon, budget = fitted.config.horizon, self.table.request.budget
        remedy = "predict_parts gives the forecast part by part."
        if fitted.configured.model.draws:
            raise TooLarge("This model draws its paths from the whole history.", remedy)
        shown = max(_SHOWN_HORIZONS * horizon, _SHOWN_STEPS)
        each = 2 * 4 * len(fitted.residuals.scores) * horizon + 30 * shown
        budget.check(budget.part + self.table.series * each, "The forecast of all series", remedy)
        histories, marginals, seeds, again = [], [], [], None
        for own in self.all(fitted):
            forecast = own
            if own._from_today and not from_today:
                again = partial(self._from_today, fitted)
            elif own._from_today:
                moved, notes = own._from_today()
                self.notes += notes
                if moved is None:
                    continue
                forecast = moved
            histories.append(forecast._history.latest(shown, horizon))
            marginals.append(forecast._marginals)
            seeds.append(forecast._paths.seeds)  # type: ignore[attr-defined]
        whole, history = Marginals.joined(marginals), replace(joined(histories), is_part=False)
        paths = Copula(whole, fitted.residuals, np.concatenate(seeds))
        said = (*merged(self.notes),)
        return Forecast(own.name, history, whole, paths, said, _from_today=again, _kept=shown)

    def _from_today(self, fitted: FittedModel) -> FromToday:
        self.notes.clear()
        forecast = self.joined(fitted, from_today=True)
        return forecast, list(forecast.notes)


def none_left(notes: list[Note]) -> InputError:
    """The refusal where no part has a series to forecast. The ``notes`` may show why."""
    causes = (refusal_of(note) for note in notes if note.kind == "short_plan")
    return InputError(next(causes, NONE_LEFT + " Or use fewer hosts." * (jax.process_count() > 1)))


def at_least_one(results: Iterable[T], notes: list[Note]) -> Iterator[T]:
    """Those of the parts. It is refused if no part had a series to forecast."""
    found = False
    for result in results:
        found = True
        yield result
    if not found:
        raise none_left(notes)
