"""What the paper scripts share: options, sizes, seeds, and resuming."""

import argparse
import inspect
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

import tcnjax as tj
from experiments.baselines.registry import RANDOM, baseline
from experiments.datasets import protocols
from experiments.datasets.protocols import Data
from experiments.harness.cache import EXPERIMENTS, Cache, version
from experiments.harness.evidence import LEAST_SEEDS, Scores
from experiments.harness.planning import Planner, device_gib
from experiments.harness.reporting import Report
from experiments.harness.scoring import Trial, measured, rolling
from tcnjax.layers.forms import on_cpu, tracing_for
from tcnjax.runtime import hosts

T = TypeVar("T")
BASELINES = EXPERIMENTS / "baselines"


@contextmanager
def _without_notes() -> Iterator[None]:
    """Every fit of a study would repeat the same notes on its table."""
    logger = logging.getLogger("tcnjax")
    before = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(before)


class Run(Report):
    """Fits, checkpoints and results stay in the output folder, so that the same command, on the
    same code, goes on from where it stopped."""

    def __init__(
        self,
        paper: str,
        description: str | None,
        parts: Sequence[str],
        arguments: Sequence[str] | None,
    ) -> None:
        parser = argparse.ArgumentParser(f"python -m experiments.{paper}", description=description)
        parser.add_argument("--data", type=Path, required=True, help="the folder of Parquet tables")
        size = parser.add_mutually_exclusive_group()
        size.add_argument("--quick", action="store_true", help="a few short fits: a minute or two")
        size.add_argument(
            "--full", action="store_true", help="the paper's sizes, for an accelerator"
        )
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
        parser.add_argument(
            "--seeds", type=int, help=f"how many; a verdict needs at least {LEAST_SEEDS}"
        )
        parser.add_argument("--steps", type=int, help="the most steps of any fit")
        parser.add_argument(
            "--vmap",
            action=argparse.BooleanOptionalAction,
            help="train the seeds as one ensemble; by default, on an accelerator that has room",
        )
        parser.add_argument(
            "--plan", action="store_true", help="print what each fit needs, and train nothing"
        )
        parser.add_argument("--gib", type=float, help="a device's memory; by default, its own")
        parser.add_argument("--output", type=Path, default=Path("results"))
        self.options = parser.parse_args(arguments)
        hosts.join_if_asked()
        self.planner = Planner(self.options.gib or device_gib())
        self.size = "quick" if self.options.quick else "full" if self.options.full else "small"
        folder = self.options.output / f"{paper}-{self.size}"
        super().__init__(folder, paper, version(EXPERIMENTS), complete=self.size != "quick")
        self.planning = self.options.plan  # if so, there are no results to work on
        self.writes = hosts.is_first() and not self.planning
        self.cache = Cache(folder / "cache")
        self.seeds = self.options.seeds or self.pick(1, LEAST_SEEDS, 5)

    def pick(self, quick: T, small: T, full: T) -> T:
        """The value for this size of run."""
        return {"quick": quick, "small": small, "full": full}[self.size]

    def each(self, parts: Mapping[str, Callable[["Run"], None]]) -> None:
        """Run the parts that were asked for."""
        platform = "cuda" if self.planning and on_cpu() else jax.default_backend()
        with tracing_for(platform), _without_notes():
            for name in self.options.only:
                parts[name](self)
                self.verdicts(name)
        if self.planning and hosts.is_first():
            print(f"On {jax.device_count()} devices of {self.planner.gib:.0f} GiB:")
            print(self.planner.table().to_string(index=False))

    def load(self, name: str, series: int | None = None) -> Data:
        """A data set; a quick run takes few of its series, and a full one no extract."""
        folder, full = self.options.data, self.size == "full"
        hosts.on_first(lambda: protocols.file_of(name, folder, full).name)  # one downloads
        return protocols.load(name, self.options.data, self.pick(40, series, None))

    def steps(self, small: int, full: int) -> int:
        """How many steps to train for."""
        return min(self.pick(40, small, full), self.options.steps or full)

    def short(self, training: tj.Training) -> tj.Training:
        """A fit far shorter than a paper's needs a decaying rate and clipping to settle."""
        changes: dict[str, Any] = {"schedule": "cosine", "warmup": 0.05, "clip_norm": 1.0}
        return training if self.size == "full" else replace(training, **changes)

    def caption(self, data: Data, training: tj.Training) -> str:
        """The size of a study."""
        return (
            f"{data.size}; {self.seeds} seeds of {training.steps} steps of {training.batch_size}."
        )

    def fit(self, data: Data, model: Any, training: tj.Training) -> tj.Forecaster:
        """A model fitted on what precedes the test windows."""
        saved = self.cache.path("models", data, (model, training))
        if not hosts.from_first(saved.exists()):
            if self.size != "quick":
                folder = self.cache.path("checkpoints", data, (model, training))
                training = replace(training, checkpoint_dir=folder)
            forecaster = tj.Forecaster(model, horizon=data.horizon, training=training, **data.roles)
            forecaster.fit(next(data.splits())[0]).save(saved)
        return tj.Forecaster.load(saved)

    def tuned(self, data: Data, model: Any, grid: Sequence[tj.Training]) -> tj.Training:
        """The one of ``grid`` whose first seed validates best. A plan takes the last."""
        if self.planning or len(grid) == 1:
            return grid[-1]
        scores = [self.fit(data, model, each).training_log["validation"].min() for each in grid]
        return grid[int(np.nanargmin(scores))]

    def seeded(self, data: Data, model: Any, training: tj.Training) -> list[tj.Forecaster]:
        """A fitted model for each seed. Under vmap they are the same, within rounding."""
        vmap = self._vmaps(data, model, training)
        if self.planning:
            self.planner.note(data, model, training, self.seeds, vmap)
            return []
        if vmap:
            return self.fit(data, tj.Ensemble(model, self.seeds), training).members()
        # An ensemble's members take the seeds after its own.
        apart = model.size if isinstance(model, tj.Ensemble) else 1
        return [self.fit(data, model, replace(training, seed=apart * n)) for n in range(self.seeds)]

    def _vmaps(self, data: Data, model: Any, training: tj.Training) -> bool:
        """Seeds in a row each have the whole mesh, so a large model's members are split over it."""
        if self.seeds == 1 or isinstance(model, tj.Ensemble):
            return False
        if self.options.vmap is not None or on_cpu():
            return bool(self.options.vmap)
        together = self.planner.stages(data, tj.Ensemble(model, self.seeds), training)
        return hosts.from_first(self.planner.fits(together))

    def studied(
        self,
        data: Data,
        models: Sequence[Any],
        training: tj.Training,
        study: Callable[..., T],
        on: Data | None = None,
    ) -> list[T]:
        """``study(on, *fits)`` for each seed's fits to ``data``. By default, ``on`` is the same."""

        def compute() -> list[T]:
            fits = zip(*(self.seeded(data, model, training) for model in models), strict=True)
            return [study(on or data, *each) for each in fits]

        if self.planning:
            return compute()
        fitted_to = self.cache.path("models", data, (models, training, self.seeds)).name
        code = Path(inspect.getfile(study))
        return self.cache.result(on or data, (fitted_to, study.__name__), compute, code)

    def neural(
        self,
        data: Data,
        model: Any,
        training: tj.Training,
        score: Callable[[Data, tj.Forecaster], Trial] = measured,
        on: Data | None = None,
    ) -> Scores:
        """A model's metrics for each seed."""
        return Scores(self.studied(data, [model], training, score, on))

    def classical(self, data: Data, name: str, on: Data | None = None) -> Scores | str:
        """The same for one of the ``baselines``."""

        def score(seed: int) -> Trial:
            return rolling(on or data, baseline(name, data, seed)).trial()

        return self.repeated(on or data, name, score, self.cache.path("models", data, name).name)

    def repeated(
        self, data: Data, name: str, score: Callable[[int], Trial], key: object, *code: Path
    ) -> Scores | str:
        """``score(seed)`` of a baseline: once, or for each seed if it is random."""
        if self.planning:
            return "Not in a plan"
        try:
            trials = [
                self.cache.result(data, (name, key, n), lambda n=n: score(n), BASELINES, *code)
                for n in range(self.seeds if name in RANDOM else 1)
            ]
        except ModuleNotFoundError as error:
            return f"Needs {error.name}: make experiments"
        return Scores(trials, name in RANDOM)
