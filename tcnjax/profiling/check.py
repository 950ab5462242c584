"""Timing the train step on this machine's devices, and checking its values against the CPU's."""

import platform
import time
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import optax

from tcnjax import __version__
from tcnjax.config import Training
from tcnjax.core import step
from tcnjax.core.setup import ConfiguredModel
from tcnjax.data.simulated import simulated_retail
from tcnjax.layers.forms import on_cpu, tracing_for
from tcnjax.models import Model
from tcnjax.profiling.profile import fresh_state, seconds_per_step
from tcnjax.runtime.compiler import jit
from tcnjax.runtime.devices import DeviceState
from tcnjax.runtime.mesh import to_host
from tcnjax.runtime.programs import batch_at
from tcnjax.runtime.runner import Located, Runner
from tcnjax.tables.request import Request
from tcnjax.tables.whole import read_history
from tcnjax.training.settings import settle

_EXACT = 0.005  # the largest relative error where products are in float32
_ROUNDED = 0.2  # and where they are not
_HORIZON = 24
_SERIES = 100
_DAYS = 400
_COMPARED = ("loss", "gradient", "forecast")
_WARM_STEPS = 4  # some layers start at zero, and would hide the gradient of those before them


def machine() -> str:
    """The devices and the versions, in one line."""
    device = jax.local_devices()[0]
    return (
        f"{jax.local_device_count()} x {device.device_kind} ({device.client.platform_version}); "
        f"tcnjax {__version__}, JAX {jax.__version__}, Python {platform.python_version()}"
    ).replace("\n", " ")


def check_model(model: Model, batch_size: int | None = None) -> Iterator[dict[str, Any]]:
    """A row for each precision of the products: the times, the relative errors and a verdict.

    The reference takes the same step from the same state, on one CPU device. Some layers have one
    form for the CPU and one for accelerators, and it uses the one that the devices do not.
    """
    table = simulated_retail(_SERIES, _DAYS, new_items=0)[["unique_id", "ds", "y"]]
    table["y"] += 0.5 + np.random.default_rng(0).random(len(table))  # a drawn count can flip
    history = read_history(table, Request())
    configured = ConfiguredModel.of(history, model, _HORIZON)
    settings = settle(Training(batch_size=batch_size, optimizer="adamw"), configured)
    panel, start, expected = configured.encode(history), None, None
    for products in ("float32", "default", "bfloat16"):
        if products == "default" and on_cpu():  # where that is float32
            continue
        rounded = products == "bfloat16"
        training = replace(settings, precision="bfloat16-products") if rounded else settings
        with jax.default_matmul_precision("highest") if products == "float32" else nullcontext():
            began, devices = time.perf_counter(), fresh_state(configured, panel, training)
            devices.advance(0, [0.5] * _WARM_STEPS, 1.0, [0.0] * len(devices.rates))
            waited, start = time.perf_counter() - began, start or _without_momentum(devices)
            runner = Runner.of_last_stage(configured)
            series = np.arange(min(runner.rows(_SERIES), _SERIES))
            windows = Located(panel, series, panel.lengths[series], series.astype(np.uint32))
            expected = expected or _reference(devices, start, runner.batch(windows))
            devices.state = devices.put(start)
            (info,) = devices.advance(0, [0.5], 1.0, [0.0] * len(devices.rates))
            knots = runner(step.forecast, start.variables, windows)
            found = (info.loss, _gradient(to_host(devices.state)), knots)
            milliseconds = 1e3 * seconds_per_step(devices)
        errors = dict(zip(_COMPARED, map(_error, found, expected), strict=True))
        limit = _EXACT if products == "float32" else _ROUNDED
        yield {
            "model": type(model).__name__,
            "products": products,
            "batch": settings.batch_size,
            "start s": waited,
            "step ms": milliseconds,
            **{f"{name} error": error for name, error in errors.items()},
            "agrees": all(error <= limit for error in errors.values()),
        }


def _without_momentum(devices: DeviceState) -> step.TrainState:
    """After a step from this state, Adam's first moment is a multiple of the gradient."""
    state = to_host(devices.state)
    return state._replace(opt_state=jax.tree.map(np.zeros_like, state.opt_state))


def _gradient(state: step.TrainState) -> Any:
    return optax.tree.get(state.opt_state, "mu")


def _reference(devices: DeviceState, start: step.TrainState, windows: Any) -> tuple[Any, ...]:
    """The loss, the gradient and the forecast."""
    optimizer = devices.options.optimizer_on(replace(devices.layout, stacked=True))
    over_members, other = devices.layout.over_members, "tpu" if on_cpu() else "cpu"

    def reference(state: step.TrainState, block: Any, windows: Any) -> tuple[Any, ...]:
        def one(state: step.TrainState, block: Any) -> tuple[Any, ...]:
            after, info = step.train_step(devices.model, optimizer, state, batch_at(block, 0))
            knots = step.forecast(devices.model, state.variables, windows)
            return info.loss, _gradient(after), knots

        return over_members(one)(state, block)

    given = jax.device_put((start, to_host(devices.block(0)), windows), jax.devices("cpu")[0])
    with tracing_for(other):
        loss, gradient, knots = jax.device_get(jit(reference, effort=1)(*given))
    return loss, gradient, knots[..., :_SERIES, :, :]


def _error(found: Any, expected: Any) -> float:
    """The length of the difference, over that of ``expected``."""
    ours, theirs = (np.concatenate(jax.tree.leaves(x), None) for x in (found, expected))
    return float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))
