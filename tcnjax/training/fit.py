"""Training a model through all its stages, from the start or from a checkpoint."""

import math
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from tcnjax import hosts
from tcnjax.core import step
from tcnjax.core.mesh import to_host
from tcnjax.core.problem import Problem
from tcnjax.core.runner import Runner
from tcnjax.data.panel import Panel
from tcnjax.models.base import Stage, Variables
from tcnjax.models.naming import to_json
from tcnjax.options import Training
from tcnjax.training.checkpoint import Checkpoints
from tcnjax.training.course import Course
from tcnjax.training.loop import Loop
from tcnjax.training.progress import Report, progress_bar
from tcnjax.training.settings import for_stage
from tcnjax.training.signals import deferred_signals
from tcnjax.training.stepper import Stepper
from tcnjax.training.validation import Validation
from tcnjax.trees import by_path, checksum, shaped_like

Watch = Callable[[float, float], None]  # told the share done and the best score; may raise
_WINDOWS, _SAMPLED_WINDOWS = 1024, 256
_MAY_CHANGE = ("checkpoint_dir", "checkpoint_every", "devices", "progress", "remat", "time_limit")


@dataclass(frozen=True)
class Trained:
    """The weights, and the ones from before the final pass, which never saw ``validation``."""

    variables: Variables
    held_out: Variables | None
    validation: Validation
    log: list[dict[str, Any]]
    score: float | None


@dataclass
class Fit:
    """``training`` is settled. With ``weights``, only the last stage runs, starting from them."""

    problem: Problem
    panel: Panel
    ends: Int[np.ndarray, " series"]
    training: Training
    weights: Variables | None = None
    watch: Watch | None = None
    finished: dict[str, Variables] = field(default_factory=dict)

    def run(self) -> Trained:
        """Train, and put the model's variables together."""
        model, training = self.problem.model, self.training
        self.stages = (
            model.stages() if self.weights is None else (Stage("model", model.stages()[-1].model),)
        )
        most = _SAMPLED_WINDOWS if self.stages[-1].model.draws else _WINDOWS
        self.validation = Validation.of(self.problem, self.panel, self.ends, most)
        self.validated = any(hosts.pool([bool(self.validation.size.any())]))
        folder = training.checkpoint_dir
        self.checkpoints = None if folder is None else Checkpoints(Path(folder), self._identity())
        saved = self.checkpoints.latest() if self.checkpoints else None
        course, arrays = saved or (Course.start(len(model.copies) or 1), {})
        self.finished = arrays.get("finished", {})
        wanted = training.progress if hosts.is_first() else False
        with (
            deferred_signals(folder is not None) as signals,
            progress_bar(wanted) as report,
            ThreadPoolExecutor(1) as self.helper,
        ):
            while True:
                loop = self._loop(course, arrays, report, signals)
                loop.run()
                self.finished[loop.name] = to_host(loop.stepper.state.variables)
                if course.stage == len(self.stages) - 1:
                    break
                course, arrays = Course.start(len(course.best), course), {}
        if loop.best is None:
            return Trained(
                model.assemble(self.finished[loop.name], None),
                None,
                self.validation,
                course.log,
                None,
            )
        errors = self._errors_by_id(loop.best.variables) if model.weighs_copies else None
        both = (model.assemble(v, errors) for v in (self.finished[loop.name], loop.best.variables))
        return Trained(*both, self.validation, course.log, float(np.mean(course.best)))  # type: ignore[call-arg, arg-type]

    def _runner(self, stage: Stage) -> Runner:
        copies = len(self.problem.model.copies)
        return Runner.of(stage.model, self.problem.spec, self.training.devices, copies)

    def _loop(
        self, course: Course, arrays: dict[str, Any], report: Report, signals: list[int]
    ) -> Loop:
        model, ahead = self.problem.model, self.stages[course.stage :]
        stage, runner = ahead[0], self._runner(ahead[0])
        training = for_stage(self.training, stage, len(ahead) == 1)
        stepper = Stepper(stage.model, self.problem.spec, self.panel, training, model.copies)
        stepper.show(self.ends)
        stepper.start(self.finished, self.weights and model.disassemble(self.weights))
        best = shaped_like(stepper.state, arrays["best"]) if "best" in arrays else None
        if "state" in arrays:
            stepper.state = stepper.put(shaped_like(stepper.state, arrays["state"]))
        validated, compiling = self.validated and stage.forecasts, []
        if validated:  # while the train step compiles and runs; tracing both at once gains nothing
            stepper.trace()
            variables = to_host(stepper.state.variables)
            compiling.append(
                self.helper.submit(runner.compile, step.forecast, variables, self.panel)
            )

        def score(variables: Variables) -> Float[np.ndarray, " copies"]:
            wait(compiling)
            return self.validation.score(self.validation.knots(runner, variables), training.metric)

        costs = [each.share * each.cost for each in self.stages]
        deadline = (training.time_limit or math.inf) * sum(costs[: course.stage + 1]) / sum(costs)
        return Loop(
            stage.name, stepper, course, self.ends, score if validated else None,
            deadline, report, self._save, signals, self.watch if len(ahead) == 1 else None, best,
        )  # fmt: skip

    def _save(self, loop: Loop) -> None:
        if self.checkpoints:
            arrays = {"state": by_path(loop.stepper.state), "best": by_path(loop.best)}
            self.checkpoints.save(loop.course, {**arrays, "finished": self.finished})

    def _identity(self) -> dict[str, Any]:
        """What must be the same for a fit to continue from another's checkpoint."""
        settings = {k: v for k, v in asdict(self.training).items() if k not in _MAY_CHANGE}
        ids = zlib.crc32("\0".join(self.problem.schema.ids).encode())
        return {
            "data": hosts.pool([ids, checksum(self.panel)]),
            "validation span": hosts.pool([checksum(self.ends)]),
            "model": to_json(self.problem.model),
            "horizon": self.problem.spec.horizon,
            "starting weights": checksum(self.weights),
            **settings,
        }

    def _errors_by_id(self, variables: Variables) -> Float[np.ndarray, "ids copies"]:
        """Each copy's validation error for each id code; row 0, and ids with none, get the mean."""
        every = Validation.of(self.problem, self.panel, self.ends, None)
        knots = every.knots(self._runner(self.stages[-1]), variables)
        errors = np.array(hosts.pool(every.errors(knots, self.training.metric).T.tolist()))
        codes = np.array(hosts.pool(self.panel.static_codes[every.series, 0].tolist()))
        totals = np.zeros((self.problem.spec.static_sizes[0] + 1, errors.shape[1]))
        np.add.at(totals, codes, errors)
        counts = np.bincount(codes, minlength=len(totals))[:, None]
        own = (counts > 0) & (np.arange(len(totals)) > 0)[:, None]
        return np.where(
            own, totals / np.maximum(counts, 1), every.score(knots, self.training.metric)
        )
