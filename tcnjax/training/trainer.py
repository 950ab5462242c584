"""The training loop, with its validation checks, early stopping and checkpoints.

Steps go in short rounds. Between rounds the loop reads the losses, looks at the clock, validates
and saves. Without a time limit, the weights do not depend on where the rounds end.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from tcnjax import threads
from tcnjax.config import Training
from tcnjax.core import step
from tcnjax.core.setup import ConfiguredModel
from tcnjax.models.base import Stage, Variables
from tcnjax.models.naming import to_json
from tcnjax.progress import Report, progress_bar
from tcnjax.runtime import hosts
from tcnjax.runtime.devices import DeviceState
from tcnjax.runtime.mesh import copied, to_host
from tcnjax.runtime.runner import Runner
from tcnjax.runtime.trees import by_path, checksum, shaped_like
from tcnjax.storage.identity import checksum_of_ids, of_optax
from tcnjax.training.checkpoints import Checkpoints
from tcnjax.training.clock import Clock
from tcnjax.training.holdout import Holdout
from tcnjax.training.settings import for_stage
from tcnjax.training.signals import deferred_signals
from tcnjax.training.state import LoopState

Callback = Callable[[dict[str, Any]], object]  # told of each step; it may raise
_FINAL_BATCHES = 2**31  # the final pass draws the same batches wherever training stopped
_CHECKPOINT_EVERY = 500
_BUSY_CORES = 2  # that compiling the train step keeps busy
_MAY_CHANGE = (
    "checkpoint_dir",
    "checkpoint_every",
    "devices",
    "progress",
    "remat",
    "time_limit",
    "unroll",
)


@dataclass(frozen=True)
class Job:
    """What to fit on, and how. ``on_start`` starts other work, once that cannot delay a step."""

    holdout: Holdout
    training: Training
    callbacks: Sequence[Callback] = ()
    on_start: Callable[[], object] | None = None

    @property
    def validation_windows(self) -> Holdout:
        """The windows to choose on: the holdout, or the last ones if there is none."""
        holdout = self.holdout
        return holdout if holdout.exists or self.training.steps == 0 else holdout.last_windows


class Trainer:
    """Trains on the steps before the holdout, then makes a final pass on all of them.

    No training setting of the ``job`` is open. With ``weights``, only the model's last stage runs,
    and it starts from them.
    """

    def __init__(self, configured: ConfiguredModel, job: Job, weights: Variables | None) -> None:
        self.configured, self.job, self.weights = configured, job, weights
        self.holdout, self.training = job.holdout, job.training
        self.model, self.panel = configured.model, job.holdout.panel(configured)

    def run(self) -> tuple[Variables, Variables | None]:
        """Train each stage, from the start or from a checkpoint.

        Returns the last stage's variables, and its best ones from before the final pass, which
        never saw the validation span. Those are None if there was no span.
        """
        self.stages = self.model.training_stages()
        if self.weights is not None:
            self.stages = (Stage("model", self.stages[-1].model),)
        folder = self.training.checkpoint_dir
        self.checkpoints = None if folder is None else Checkpoints(self.training, self._identity)
        saved = self.checkpoints.latest() if self.checkpoints else None
        self.state, arrays = saved or (LoopState.start(len(self.model.member_copies) or 1), {})
        self.finished = arrays.get("finished", {})
        with (
            deferred_signals(folder is not None) as signals,
            progress_bar(self.training.progress if hosts.is_first() else False) as report,
            ThreadPoolExecutor(1) as self.helper,
            self.checkpoints or nullcontext(),
        ):
            while True:
                self._start_stage(arrays)
                self._train_stage(report, signals)
                variables = self.finished[self.stage.name] = to_host(self.devices.state.variables)
                if self.last:
                    self.state.sum_up(self.devices.each_seed, self.devices.rates.tolist())
                    return variables, self.best and to_host(self.best.variables)
                self.state, arrays = LoopState.start(len(self.state.failures), self.state), {}

    def _start_stage(self, arrays: dict[str, Any]) -> None:
        """Put the stage's weights on the devices: fresh ones, or a checkpoint's ``arrays``."""
        spec, copies = self.configured.training_spec, self.model.member_copies
        self.stage = self.stages[self.state.stage]
        self.last = self.state.stage == len(self.stages) - 1
        training = for_stage(self.training, self.stage, self.last)
        devices = self.devices = DeviceState(
            self.stage.model, spec, self.panel, training, copies, self.model.shares_batches
        )
        devices.draw_before(self.holdout.ends)
        devices.compile_ahead(self.finished)
        devices.start(self.finished, self.weights and self.model.of_last_stage(self.weights))
        saved = {
            name: devices.put(shaped_like(devices.state, arrays[name]))
            for name in ("state", "best")
            if name in arrays
        }
        devices.state, self.best = saved.get("state", devices.state), saved.get("best")
        self.runner = Runner.of(self.stage.model, spec, training.devices, len(copies))
        self.validated = self.holdout.exists and self.stage.forecasts
        self.steps = training.steps or 1
        self.main = self.steps - int((training.final_pass or 0) * self.steps) * self.validated
        self.checks = min(training.checks or 1, self.main)
        self.compiling: list[Future[None]] | None = None
        if threads.count() > _BUSY_CORES:
            self._work_aside()

    def _work_aside(self) -> list[Future[None]]:
        """Begin to compile the forecast, and begin ``on_start``, unless they have begun."""
        if self.compiling is None:
            self.compiling = []
            if self.validated:
                windows = self.holdout.locate(self.configured)
                given = (step.forecast, self.devices.state.variables, windows)
                self.compiling = [self.helper.submit(self.runner.compile, *given)]
            if self.job.on_start:
                self.job.on_start()
        return self.compiling

    def _train_stage(self, report: Report, signals: list[int]) -> None:
        state, costs, loss = self.state, [each.share * each.cost for each in self.stages], None
        limit = self.training.time_limit or math.inf
        seconds = limit * sum(costs[: state.stage + 1]) / sum(costs)
        every = (self.training.checkpoint_every or _CHECKPOINT_EVERY) if self.checkpoints else 2**62
        if state.final_from is not None:
            self.devices.draw_before(self.panel.lengths)
        elif self.weights is not None and self.validated and state.step == 0:
            self._judge(self.holdout.clear_gain())
        clock, task = Clock(self.steps, seconds, signals), f"Training the {self.stage.name}"
        while not state.done:
            report(task, state.position / self.steps, _remark(loss))
            if loss is not None:
                self._work_aside()
            mark = self.main * (state.checks + 1) // self.checks
            mark = mark if state.final_from is None else self.steps
            taken = self._take_steps(min(clock.round, every - state.step % every), clock.pace, mark)
            loss = float(np.mean(state.losses[-50:])) if state.losses else loss
            interrupted = clock.tick(state, len(taken))
            if state.position >= mark:
                taken[-1] |= self._check()
                clock.tick(state, 0)
            for one, callback in itertools.product(taken, self.job.callbacks):
                callback(dict(one))
            if self.checkpoints and (state.done or interrupted or state.step % every == 0):
                with jax.profiler.TraceAnnotation("checkpoint"):
                    arrays = {"state": by_path(self.devices.state), "best": by_path(self.best)}
                    self.checkpoints.save(state, {**to_host(arrays), "finished": {**self.finished}})
            if interrupted:
                raise KeyboardInterrupt("Training was interrupted; its checkpoint is saved.")
        report(task, 1.0, _remark(loss or 0.0))

    def _take_steps(self, most: int, pace: float, mark: int) -> list[dict[str, Any]]:
        """Run ``core.train_step`` up to ``most`` times, or until the position ``mark``.

        Returns what the callbacks are told of each step.
        """
        state, number, progress = self.state, self.state.step, []
        if state.final_from is not None:
            number += _FINAL_BATCHES - state.final_from
        for _ in range(most):
            progress.append(state.position / self.steps)
            state.position += pace
            if state.position >= mark:
                break
        taken, infos = [], self.devices.advance(number, progress, pace, state.stopping.cuts)
        for info, before in zip(infos, progress, strict=True):
            state.step += 1
            state.count(info.loss, info.finite)
            done = min(before + pace / self.steps, 1.0)
            taken.append({"stage": self.stage.name, "step": state.step, "progress": done})
            taken[-1] |= self._told(loss=info.loss, gradient_norm=info.gradient_norm)
        return taken

    def _told(self, **figures: Float[np.ndarray, "*members"]) -> dict[str, Any]:
        """Each figure's mean over the members that are left; and an ensemble's, each one's own."""
        told: dict[str, Any] = {}
        for name, values in figures.items() if self.job.callbacks else ():
            told[name] = float(np.ravel(values)[self.state.alive].mean())
            if self.model.member_copies:
                told[f"each_{name}"] = values.tolist()
        return told

    def _check(self) -> dict[str, Any]:
        """Validate, and decide whether to go on, to begin the final pass, or to stop.

        Returns what the callbacks are told of the score.
        """
        state, training, told = self.state, self.devices.training, {}
        state.check_alive(state.step)
        self.devices.measure_statistics()
        if not self.validated or state.final_from is not None:
            state.record(self.stage.name, None)
        else:
            told = self._told(score=self._judge())
        state.checks = max(state.checks + 1, int(state.position * self.checks / self.main))
        if state.final_from is not None:
            state.done = True
        elif state.position >= self.main or min(state.stopping.stale) >= (training.patience or 1):
            self._return_to_best()
        return told

    def _judge(self, factor: float = 1.0) -> Float[np.ndarray, " members"]:
        """Score the validation span, and keep the weights if ``factor`` times that is the best.

        The weights stay on the devices, and so do the best ones.
        """
        devices, training = self.devices, self.devices.training
        wait(self._work_aside())
        with jax.profiler.TraceAnnotation("validation"):
            knots = self.holdout.forecast(self.configured, self.runner, devices.state.variables)
        with np.errstate(invalid="ignore"):  # a member may have diverged
            scores = self.holdout.score(knots, training.metric)
        scores = hosts.from_first(scores)  # so that rounding cannot make the hosts stop apart
        plateau = training.schedule == "plateau"
        better = self.state.stopping.judge(factor * scores, training.patience or 1, plateau)
        self.best = devices.keep(self.best, better)
        self.state.record(self.stage.name, scores)
        return scores

    def _return_to_best(self) -> None:
        """Restore the best weights, and begin the final pass if there is one."""
        state = self.state
        if self.best is not None:
            state.check_scores()
            self.devices.state = copied(self.best)
        state.position = max(state.position, self.main)
        unmoved = self.best is not None and not to_host(self.best.step).any()
        state.done = state.position >= self.steps or unmoved  # fine-tuning did not help
        if not state.done:
            state.final_from, state.failures = state.step, [0] * len(state.failures)
            self.devices.draw_before(self.panel.lengths)

    def _identity(self) -> dict[str, Any]:
        """What must be the same for a fit to continue from another's checkpoint."""
        configured = self.configured
        ids = checksum_of_ids(configured.preprocessor.ids)
        return {
            "data": [ids, checksum(self.panel)],
            "series": ids,
            "validation span": [checksum(self.holdout.ends)],
            "model": to_json(configured.model),
            "horizon": configured.spec.horizon,
            "starting weights": checksum(self.weights and self.weights["params"]),
            **{k: v for k, v in vars(self.training).items() if k not in _MAY_CHANGE},
            **of_optax(self.training),
        }


def _remark(loss: float | None) -> str:
    return "compiling" if loss is None else f"loss {loss:.4f}"
