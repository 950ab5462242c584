"""What a model's programs cost to build and to run."""

import itertools
import math
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from tcnjax.config import CovariateRoles, Training
from tcnjax.core import step
from tcnjax.core.setup import ConfiguredModel
from tcnjax.data.history import History
from tcnjax.data.panel import Panel
from tcnjax.data.simulated import simulated_retail
from tcnjax.errors import InputError
from tcnjax.layers.forms import tracing_for
from tcnjax.models import Model
from tcnjax.profiling.arithmetic import flops, operations, planned_bytes
from tcnjax.runtime import programs
from tcnjax.runtime.devices import DeviceState
from tcnjax.runtime.mesh import DATA, MEMBER, place, to_host
from tcnjax.runtime.runner import Located, Runner
from tcnjax.tables.request import Request
from tcnjax.tables.whole import read_history
from tcnjax.training.clock import Clock
from tcnjax.training.settings import as_compiled, settle
from tcnjax.training.state import LoopState

_FIGURES = [
    *("trace_s", "lower_s", "compile_s", "operations", "flops", "memory_mb", "step_ms", "eager_ms")
]
_TIMES = ["trace_s", "lower_s", "compile_s", "step_ms"]


@dataclass(frozen=True)
class Point:
    """What is measured once. ``tj.profile`` describes the fields."""

    model: Model
    horizon: int
    series: int
    length: int
    training: Training
    covariates: CovariateRoles
    xla_options: dict[str, Any]


def measured(
    point: Point, repeats: int, eager: bool, platform: str | None, text: bool
) -> pd.DataFrame:
    """The rows ``train`` and ``forecast``."""
    history = _simulated(point)
    configured = ConfiguredModel.of(history, point.model, point.horizon)
    settings, panel = settle(point.training, configured), configured.encode(history)
    own = _own_platform()
    if platform not in (None, own):  # this CPU's cores do not stand in for its devices
        settings = replace(settings, devices=settings.devices or jax.local_device_count())
    devices, every = (
        fresh_state(configured, panel, settings),
        np.arange(point.series, dtype=np.int32),
    )
    runner = Runner.of_last_stage(as_compiled(configured, settings), settings.devices)
    variables = place(to_host(devices.state.variables), runner.layout.mesh, runner.layout.stacked)
    with tracing_for(platform := platform or own):
        windows = runner.batch(Located(panel, every, panel.lengths, every.astype(np.uint32)))
    run = programs.apply_program(runner.layout, runner.model, step.forecast)
    build, train, runs = (
        partial(_build, platform, platform == own, point.xla_options),
        devices.train,
        [],
    )
    for _ in range(repeats):
        rows = {
            "train": build(train.jitted, devices.state, devices.block(0), *devices.no_steps()),
            "forecast": build(run.jitted, variables, windows, runner.borrowed),
        }
        if platform == own:
            devices.train, compiled = (row["program"] for row in rows.values())
            rows["train"]["step_ms"] = 1e3 * seconds_per_step(devices)
            rows["forecast"]["step_ms"] = _milliseconds(
                partial(compiled, variables, windows, runner.borrowed)
            )
        runs.append(pd.DataFrame.from_dict(rows, orient="index").rename_axis("step"))
    each = pd.concat(runs).reindex(columns=_FIGURES).groupby("step", sort=False)
    frame, spreads = each.median(), (each.max() - each.min())[_TIMES * (repeats > 1)]
    frame["operations"] = frame["operations"].astype(int)
    for axis in (DATA, MEMBER):
        frame[f"{axis}_devices"] = [x.layout.mesh.shape[axis] for x in (devices, runner)]
    if eager and platform == own:
        state, block, variables = jax.device_put(
            to_host((devices.state, devices.block(0), variables))
        )
        optimizer = devices.options.optimizer_on(replace(devices.layout, stacked=True))
        plain = devices.layout.over_members(
            lambda state, block: step.train_step(
                devices.model, optimizer, state, programs.batch_at(block, 0), rate=1e-3
            )
        )
        if devices.layout.same_batches:
            block = jax.tree.map(lambda x: x[None].repeat(len(devices.rates), 0), block)
        forecast = runner.layout.over_members(
            lambda own: step.forecast(runner.model, own, jax.device_put(windows))
        )
        calls = (lambda: plain(state, block), lambda: forecast(variables))
        with jax.disable_jit():
            frame["eager_ms"] = [_milliseconds(call, 1) for call in calls]
    saving = (frame["eager_ms"] - frame["step_ms"]).clip(lower=0) / 1e3
    building = frame[["trace_s", "lower_s", "compile_s"]].sum(axis=1)
    frame = frame.assign(break_even=np.ceil(building / saving)).join(spreads.add_suffix("_spread"))
    return frame.join(runs[0][["jaxpr", "stablehlo"] * text].map(str))


def _simulated(point: Point) -> History:
    """The covariates are noise: only their number matters."""
    table = simulated_retail(point.series, point.length, new_items=0)[["unique_id", "ds", "y"]]
    rng, series = np.random.default_rng(0), pd.factorize(table["unique_id"])[0]
    columns = {name: rng.normal(size=len(table)) for name in point.covariates.dynamic}
    columns |= {name: rng.normal(size=point.series)[series] for name in point.covariates.static}
    return read_history(table.assign(**columns), Request(covariates=point.covariates))


def fresh_state(configured: ConfiguredModel, panel: Panel, settings: Training) -> DeviceState:
    """What a fit holds on the devices before the first step of its last stage."""
    model, spec = configured.model, as_compiled(configured, settings).training_spec
    devices = DeviceState(
        model.last_stage(), spec, panel, settings, model.member_copies, model.shares_batches
    )
    devices.draw_before(panel.lengths)
    devices.start({}, None)
    return devices


def step_timings(devices: DeviceState) -> Iterator[float]:
    """The seconds of a step in each of the rounds that a fit takes, drawing the batches included.

    The first two rounds, which a fit keeps short, only warm up.
    """
    clock, state = Clock(1, math.inf, []), LoopState.start(len(devices.rates))
    for number in itertools.count():
        clock.tick(state, 0)
        count, before = clock.round, state.seconds
        devices.advance(state.step, [0.5] * count, 1.0, state.stopping.cuts)
        state.step += count
        clock.tick(state, count)
        if number > 1:
            yield (state.seconds - before) / count


def seconds_per_step(devices: DeviceState) -> float:
    """The median of three rounds."""
    return statistics.median(itertools.islice(step_timings(devices), 3))


def _own_platform() -> str:
    if (backend := jax.default_backend()) != "gpu":
        return backend
    return "rocm" if "rocm" in jax.local_devices()[0].client.platform_version.lower() else "cuda"


def _build(
    platform: str, here: bool, xla_options: dict[str, Any], program: Any, *arguments: Any
) -> dict[str, Any]:
    """JAX keeps traces by function, whatever platform they were for, so each use clears them."""

    def traced_for(platform: str) -> Any:
        jax.clear_caches()
        with tracing_for(platform):
            began, traced = time.perf_counter(), program.trace(*arguments)
        return traced, time.perf_counter() - began

    try:
        # The other platforms' forms compute some values twice, or multiply by zeros.
        plain = traced_for("tpu")[0] if platform != "tpu" else None
        (traced, trace_s), began = traced_for(platform), time.perf_counter()
        with tracing_for(platform):
            lowered = traced.lower(lowering_platforms=(platform,))
        row = {"trace_s": trace_s, "lower_s": time.perf_counter() - began}
    finally:
        if not here:
            jax.clear_caches()
    row |= {"jaxpr": traced.jaxpr, "stablehlo": (text := lowered.as_text())}
    row |= {"operations": operations(text), "flops": float(flops((plain or traced).jaxpr))}
    if here:
        try:
            began, compiled = time.perf_counter(), lowered.compile(xla_options or None)
        except jax.errors.JaxRuntimeError as error:
            if not xla_options:
                raise
            raise InputError(f"XLA refused the options {xla_options}: {error}") from error
        row |= {"program": compiled, "compile_s": time.perf_counter() - began}
        row["memory_mb"] = planned_bytes(compiled) / 2**20
    return row


def _milliseconds(call: Callable[[], Any], repeats: int = 5) -> float:
    """The median time of ``call``, after once to warm up."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return 1e3 * statistics.median(times[1:])
