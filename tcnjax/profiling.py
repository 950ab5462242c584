"""What a model's programs cost to build and to run."""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from tcnjax.core import programs, step
from tcnjax.core.mesh import place, to_host
from tcnjax.core.problem import Problem
from tcnjax.core.runner import Runner
from tcnjax.data.columns import Covariates
from tcnjax.data.simulated import simulated_retail
from tcnjax.dataset import Dataset
from tcnjax.errors import check_whole
from tcnjax.models import Model
from tcnjax.models.naming import make_model
from tcnjax.options import Reading, Training
from tcnjax.training.settings import settle
from tcnjax.training.stepper import Stepper


def profile(
    model: Model | str | None = None,
    *,
    horizon: int = 24,
    context: int | None = None,
    series: int = 100,
    length: int = 1000,
    training: Training | None = None,
    eager: bool = True,
) -> pd.DataFrame:
    """Build and time the train and forecast steps on simulated daily data; a row for each.

    The columns are ``trace_s``, ``lower_s``, ``compile_s``; the program's ``operations`` before
    XLA optimises it; XLA's count of ``flops`` (a loop's body counts once) and ``memory_mb`` on one
    device; ``step_ms``; and ``eager_ms``, the same step run operation by operation once that is
    warm. ``break_even`` is the number of steps after which compiling has paid for itself. With
    ``eager=False``, which is quicker, those two are NaN.

    JAX's in-memory caches are cleared first. A persistent cache, if you have set one, is used.
    """
    check_whole("length", length, 4)
    chosen = make_model(model, **({} if context is None else {"context": context}))
    table = simulated_retail(series, length, new_items=0)[["unique_id", "ds", "y"]]
    history = Dataset.read(table, Reading(), Covariates()).history
    problem = Problem.of(history, chosen, horizon)
    settings, panel = settle(training or Training(), problem), problem.encode(history)
    model, spec = problem.model, replace(problem.spec, dtype=settings.precision)
    stepper = Stepper(model.stages()[-1].model, spec, panel, settings, model.copies)
    stepper.show(panel.lengths)
    stepper.start({}, None)
    batch, controls = (
        stepper.batch(0),
        np.tile(np.array([1e-3, 0.5, 0.1], np.float32), (*stepper.shape, 1)),
    )
    runner, first = Runner.of(model, spec, settings.devices), np.zeros(1, np.int32)
    variables = place(model.assemble(to_host(stepper.state.variables), None), runner.layout.mesh)
    windows = runner.batch(panel, first, panel.lengths, first.astype(np.uint32))
    run = programs.apply_program(runner.layout, runner.model, step.forecast)
    jax.clear_caches()
    rows = {
        "train": _build(stepper.train, stepper.state, batch, controls),
        "forecast": _build(run, variables, windows),
    }

    def train(program: Any) -> None:
        stepper.state = jax.block_until_ready(program(stepper.state, batch, controls))[0]

    rows["train"]["step_ms"] = _milliseconds(lambda: train(rows["train"]["program"]))
    rows["forecast"]["step_ms"] = _milliseconds(
        lambda: rows["forecast"]["program"](variables, windows)
    )
    frame = pd.DataFrame.from_dict(rows, orient="index").drop(columns="program").rename_axis("step")
    frame["eager_ms"] = math.nan
    if eager:
        state, batch, variables = jax.device_put(to_host((stepper.state, batch, variables)))
        optimizer = stepper.method.optimizer_on(replace(stepper.layout, stacked=True))
        plain = stepper.layout.over_copies(
            lambda *given: step.train_step(stepper.model, optimizer, *given, rate=1e-3)
        )
        calls = (
            lambda: plain(state, batch),
            lambda: step.forecast(runner.model, variables, jax.device_put(windows)),
        )
        with jax.disable_jit():
            frame["eager_ms"] = [_milliseconds(call, 1) for call in calls]
    saving = (frame["eager_ms"] - frame["step_ms"]).clip(lower=0) / 1e3
    return frame.assign(
        break_even=np.ceil(frame[["trace_s", "lower_s", "compile_s"]].sum(axis=1) / saving)
    )


def _build(program: Any, *arguments: Any) -> dict[str, Any]:
    began = time.perf_counter()
    traced, after_trace = program.trace(*arguments), time.perf_counter()
    lowered, after_lower = traced.lower(), time.perf_counter()
    compiled, after_compile = lowered.compile(), time.perf_counter()
    memory = compiled.memory_analysis()
    held = sum(getattr(memory, f"{part}_size_in_bytes") for part in ("argument", "output", "temp"))
    return {
        "program": compiled,
        "trace_s": after_trace - began,
        "lower_s": after_lower - after_trace,
        "compile_s": after_compile - after_lower,
        "operations": lowered.as_text().count("stablehlo."),
        "flops": compiled.cost_analysis().get("flops", math.nan),
        "memory_mb": (held - memory.alias_size_in_bytes) / 2**20,
    }


def _milliseconds(call: Callable[[], Any], repeats: int = 5) -> float:
    """The median time of ``call``, after once to warm up."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return 1e3 * statistics.median(times[1:])
