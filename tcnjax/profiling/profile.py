"""What a model's programs cost to build and to run."""

import itertools
import math
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from tcnjax.config import Training
from tcnjax.core import step
from tcnjax.core.setup import ConfiguredModel
from tcnjax.data.panel import Panel
from tcnjax.data.simulated import simulated_retail
from tcnjax.errors import check_choice, check_whole
from tcnjax.layers.forms import tracing_for
from tcnjax.models import Model
from tcnjax.models.naming import make_network
from tcnjax.profiling.arithmetic import flops, planned_bytes
from tcnjax.runtime import programs
from tcnjax.runtime.devices import DeviceState
from tcnjax.runtime.mesh import place, to_host
from tcnjax.runtime.runner import Located, Runner
from tcnjax.tables.request import Request
from tcnjax.tables.whole import read_history
from tcnjax.training.clock import Clock
from tcnjax.training.settings import as_compiled, settle
from tcnjax.training.state import LoopState

_FIGURES = [
    *("trace_s", "lower_s", "compile_s", "operations", "flops", "memory_mb", "step_ms", "eager_ms")
]


def profile(
    model: Model | str | None = None,
    *,
    horizon: int = 24,
    context: int | None = None,
    series: int = 100,
    length: int = 1000,
    training: Training | None = None,
    eager: bool = True,
    platform: str | None = None,
    text: bool = False,
) -> pd.DataFrame:
    """Measure what a model's train step and forecast cost to compile and to run.

    The data is simulated and daily. JAX's in-memory caches are cleared first; a persistent
    cache, if you have set one, is used. Only the network that is trained is counted.

    Args:
        model: A model or its name. Default: ``ForkTCN()``.
        horizon: Steps to forecast. Default: 24.
        context: Steps of history. Default: the model's.
        series: Series in the data. Default: 100.
        length: Their length in days. Default: 1,000.
        training: The batch size, devices and so on. Default: the model's.
        eager: Also run each step operation by operation, which is slow. Default: yes.
        platform: Lower for ``"cpu"``, ``"cuda"``, ``"rocm"`` or ``"tpu"``, with the forms of the
            layers that it gets. For another than this machine's, nothing is compiled or run.
            Default: this machine's.
        text: Also give each program's ``jaxpr`` and ``stablehlo``, as text. Default: no.

    Returns:
        A frame with the rows ``train`` and ``forecast``. It has the seconds to build each
        program (``trace_s``, ``lower_s``, ``compile_s``), its ``operations`` before XLA
        optimises it, the ``flops`` of its products and convolutions over all turns of its loops,
        ``memory_mb``, and ``step_ms``. Sizes are those of one device. With ``eager``, it also has
        ``eager_ms`` and ``break_even``, the number of steps after which compiling has paid for
        itself.

    Raises:
        InputError: A setting is wrong.

    Example:
        >>> tj.profile(tj.MLP(hidden=4), horizon=3, series=4, length=40, eager=False).index.tolist()
        ['train', 'forecast']
    """
    check_whole("length", length, 4)
    check_choice("platform", platform, (None, "cpu", "cuda", "rocm", "tpu"))
    chosen = make_network(model, "A profile", **({} if context is None else {"context": context}))
    table = simulated_retail(series, length, new_items=0)[["unique_id", "ds", "y"]]
    history = read_history(table, Request())
    configured = ConfiguredModel.of(history, chosen, horizon)
    settings, panel = settle(training or Training(), configured), configured.encode(history)
    own = _own_platform()
    if platform not in (None, own):  # this CPU's cores do not stand in for its devices
        settings = replace(settings, devices=settings.devices or jax.local_device_count())
    devices, every = fresh_state(configured, panel, settings), np.arange(series, dtype=np.int32)
    runner = Runner.of_last_stage(as_compiled(configured, settings), settings.devices)
    variables = place(to_host(devices.state.variables), runner.layout.mesh, runner.layout.stacked)
    with tracing_for(platform := platform or own):
        windows = runner.batch(Located(panel, every, panel.lengths, every.astype(np.uint32)))
    run = programs.apply_program(runner.layout, runner.model, step.forecast)
    given = {
        "train": (devices.train.jitted, devices.state, devices.block(0), *devices.no_steps()),
        "forecast": (run.jitted, variables, windows, runner.borrowed),
    }
    rows = {name: _build(platform, platform == own, *each) for name, each in given.items()}
    if platform == own:
        devices.train, forecast = (row["program"] for row in rows.values())
        rows["train"]["step_ms"] = 1e3 * seconds_per_step(devices)
        rows["forecast"]["step_ms"] = _milliseconds(
            lambda: forecast(variables, windows, runner.borrowed)
        )
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("step")
    texts, frame = frame[["jaxpr", "stablehlo"] * text].map(str), frame.reindex(columns=_FIGURES)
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
    return frame.assign(break_even=np.ceil(building / saving)).join(texts)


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


def _build(platform: str, here: bool, program: Any, *arguments: Any) -> dict[str, Any]:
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
    row |= {"operations": text.count("stablehlo."), "flops": float(flops((plain or traced).jaxpr))}
    if here:
        began, compiled = time.perf_counter(), lowered.compile()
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
