"""Keeping a training loop to its time limit."""

import math
import time

import numpy as np

from tcnjax.layers.forms import on_cpu
from tcnjax.runtime import hosts
from tcnjax.training.state import LoopState

_ROUND_SECONDS = 2.0
_MOST_STEPS = 32  # in a round on a CPU, after which the devices wait
_MOST_ON_ACCELERATORS = 512  # the same on an accelerator
_LEAST_ROUNDS = 4  # in the time that is left, so that a limit is not overrun


class Clock:
    """Sets ``round``, the steps to take before the next look at the time, and ``pace``, the
    planned steps that each must stand for to reach step ``steps`` by ``deadline``."""

    def __init__(self, steps: int, deadline: float, signals: list[int]) -> None:
        self.steps, self.deadline, self.signals = steps, deadline, signals
        self.timed_steps, self.timed_seconds, self.pace, self.round = 0, 0.0, 1.0, 1
        self.last = time.perf_counter()

    def tick(self, state: LoopState, taken: int) -> bool:
        """Count the time of ``taken`` steps. Returns whether any host was told to stop."""
        now = time.perf_counter()
        views = hosts.gather((now - self.last, bool(self.signals)))
        self.last, elapsed = now, views[0][0]
        state.seconds += elapsed
        if self.timed_steps:
            self.timed_seconds += elapsed if taken else 0
        self.timed_steps += taken
        each = self.timed_seconds / max(self.timed_steps - 1, 1)  # the first step compiled
        left = self.deadline - state.seconds
        if each:
            seconds = min(_ROUND_SECONDS, left / _LEAST_ROUNDS)
            most = _MOST_STEPS if on_cpu() else _MOST_ON_ACCELERATORS
            self.round = int(np.clip(seconds / each, 1, most))
        if left <= 0:
            state.position = self.steps
        elif math.isfinite(left):
            self.pace = max((self.steps - state.position) * each / left, 1.0)
        return any(signalled for _, signalled in views)
