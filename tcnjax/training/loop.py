"""The training loop of one stage.

Steps go in short rounds. Between rounds the loop reads the losses, looks at the clock, validates
and saves. Without a time limit, the weights do not depend on where the rounds end.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from tcnjax import hosts
from tcnjax.core.mesh import to_host
from tcnjax.core.step import TrainState
from tcnjax.errors import TrainingError
from tcnjax.models.base import Variables
from tcnjax.training.course import Course
from tcnjax.training.progress import Report
from tcnjax.training.stepper import Stepper

_ROUND_SECONDS, _LONGEST_ROUND = 0.25, 20
_FINAL_BATCHES = 2**31  # the final pass draws the same batches wherever training stopped
_CHECKPOINT_EVERY = 500


@dataclass
class Loop:
    """Train on the steps before ``ends``, keep the best state, then finish on all the data."""

    name: str
    stepper: Stepper
    course: Course
    ends: Int[np.ndarray, " series"]
    score: Callable[[Variables], Float[np.ndarray, " copies"]] | None
    deadline: float  # on the course's clock
    report: Report
    save: Callable[["Loop"], None]
    signals: list[int]
    watch: Callable[[float, float], None] | None = None
    best: TrainState | None = None

    def __post_init__(self) -> None:
        training = self.stepper.training
        self.steps = training.steps or 1
        final = int((training.final_pass or 0) * self.steps) if self.score else 0
        self.main = self.steps - final
        self.checks = min(training.checks or 1, self.main)
        self.every = training.checkpoint_every or _CHECKPOINT_EVERY
        self.timed_steps, self.timed_seconds, self.pace, self.round = 0, 0.0, 1.0, 1
        self.loss: float | None = None

    def run(self) -> None:
        """Go on from wherever the course stands."""
        course = self.course
        self.stepper.show(self.ends if course.final_from is None else self.stepper.panel.lengths)
        self.clock = time.perf_counter()
        while not course.done:
            self.report(self.name, course.position / self.steps, self.loss)
            mark = (
                self.steps
                if course.final_from is not None
                else self.main * (course.checks + 1) // self.checks
            )
            taken = self._take_round(mark)
            interrupted = self._keep_time(taken)
            if course.position >= mark:
                self._check()
                self._keep_time(0)
            if course.done or interrupted or course.step % self.every == 0:
                self.save(self)
            if interrupted:
                raise KeyboardInterrupt("Training was interrupted; its checkpoint is saved.")
        self.report(self.name, 1.0, self.loss or 0.0)

    def _take_round(self, mark: int) -> int:
        course, infos = self.course, []
        for _ in range(min(self.round, self.every - course.step % self.every)):
            number = course.step
            if course.final_from is not None:
                number += _FINAL_BATCHES - course.final_from
            infos.append(
                self.stepper.advance(number, course.position / self.steps, self.pace, course.cuts)
            )
            course.step, course.position = course.step + 1, course.position + self.pace
            if course.position >= mark:
                break
        for info in to_host(infos):
            course.count(*info)
        self.loss = float(np.mean(course.losses[-50:])) if course.losses else self.loss
        return len(infos)

    def _keep_time(self, taken: int) -> bool:
        """Set the pace that ends on the deadline. Returns whether any host got a signal."""
        course, now = self.course, time.perf_counter()
        views = hosts.pool([[now - self.clock, bool(self.signals)]])
        self.clock, elapsed = now, views[0][0]
        course.seconds += elapsed
        if self.timed_steps:
            self.timed_seconds += elapsed if taken else 0
        self.timed_steps += taken
        each = self.timed_seconds / max(self.timed_steps - 1, 1)  # the first step compiled
        if each:
            self.round = int(np.clip(_ROUND_SECONDS / each, 1, _LONGEST_ROUND))
        left = self.deadline - course.seconds
        if left <= 0:
            course.position = self.steps
        elif math.isfinite(left):
            self.pace = max((self.steps - course.position) * each / left, 1.0)
        return any(signalled for _, signalled in views)

    def _check(self) -> None:
        course, stepper, training = self.course, self.stepper, self.stepper.training
        course.check_alive(course.step)
        if self.score is None or course.final_from is not None:
            course.record(self.name, None)
        else:
            scores = self.score(to_host(stepper.state.variables))
            better = course.judge(scores, training.patience or 1, training.schedule == "plateau")
            self.best = stepper.keep(self.best, better)
            course.record(self.name, float(scores.mean()))
            if self.watch:
                self.watch(course.position / self.steps, float(np.mean(course.best)))
        course.checks = max(course.checks + 1, int(course.position * self.checks / self.main))
        tired = min(course.stale) >= (training.patience or 1)
        if course.final_from is not None:
            course.done = True
        elif course.position >= self.main or tired:
            self._return_to_best()

    def _return_to_best(self) -> None:
        course = self.course
        if self.best is not None:
            if not np.isfinite(course.best).all():
                raise TrainingError(
                    "The validation forecasts were never finite. Lower the learning rate."
                )
            self.stepper.state = self.stepper.put(self.best)
        course.position = max(course.position, self.main)
        course.done = course.position >= self.steps
        if not course.done:
            course.final_from, course.failures = course.step, [0] * len(course.failures)
            self.stepper.show(self.stepper.panel.lengths)
