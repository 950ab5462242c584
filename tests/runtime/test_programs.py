"""The quick ways to build and run a program give what the plain ways do."""

import os
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import tcnjax as tj
from tcnjax import core, threads
from tcnjax.core.optimizer import schedule_at
from tcnjax.layers.forms import tracing_for
from tcnjax.runtime import compiler, devices
from tcnjax.runtime.mesh import make_mesh, replicated, to_host
from tcnjax.runtime.programs import _parts, batch_at
from tcnjax.training.settings import USUAL
from tests.cases import HORIZON, ROLES, assert_same, fit, output_of, python, quantiles, sales, tiny

several_cores = pytest.mark.skipif(threads.count() == 1, reason="there is one core")


def test_a_call_of_several_steps_equals_a_loop_and_any_other_grouping(table):
    prepared = core.prepare(table, tiny("mlp"), horizon=HORIZON, **ROLES)
    held = devices.DeviceState(*prepared, replace(USUAL, batch_size=16, steps=40), ())
    held.draw_before(held.panel.lengths)
    held.start({}, None)
    start, progress, ends = to_host(held.state), list(np.linspace(0, 1, 20)), []
    for groups in ([20], [1, 14, 2, 3]):
        held.state, losses = held.put(start), []
        for first, count in zip(np.cumsum([0, *groups]), groups, strict=False):
            losses += [i.loss for i in held.advance(first, progress[first : first + count], 1, [0])]
        ends.append((to_host(held.state), losses))
    assert_same(*ends)

    optimizer = held.options.optimizer_on(held.layout)
    step, state, losses = jax.jit(partial(core.train_step, held.model, optimizer)), start, []
    for number, share in enumerate(progress):
        rate = USUAL.learning_rate * schedule_at(USUAL.schedule, USUAL.warmup, share)
        batch = batch_at(held.block(number), number % held.block_steps)
        state, info = step(state, batch, rate=rate, pull=0.5)
        losses.append(info.loss)
    assert_same(ends[0], (state, losses), 1e-4)


class OwnLoss(tj.BiTCN):
    """A user's subclass, whose loss may compare windows."""


@pytest.mark.parametrize(
    ("windows", "steps", "parts"),
    [(64, 192, 4), (60, 192, 4), (61, 192, 1), (9, 50, 1), (7, 9000, 7)],
)
def test_a_cpu_cuts_a_batch_into_equal_parts_that_are_not_tiny(windows, steps, parts):
    state, batch = SimpleNamespace(stats={}), SimpleNamespace(y=np.empty((windows, steps)))
    assert _parts(tj.BiTCN(), state, batch) == parts
    assert _parts(tj.DeepAR(), state, batch) == 1
    assert _parts(OwnLoss(), state, batch) == 1
    with tracing_for("cuda"):
        assert _parts(tj.BiTCN(), state, batch) == 1


def test_an_effort_in_xla_flags_comes_before_the_default(monkeypatch):
    effort = "xla_backend_optimization_level"
    jax.devices()  # XLA has now read its flags
    monkeypatch.setenv("XLA_FLAGS", "")
    assert compiler._cpu_options(None, plain_loops=True)[effort] == 1
    monkeypatch.setenv("XLA_FLAGS", f"--{effort}=3")
    assert effort not in compiler._cpu_options(None, plain_loops=True)


def test_a_gpu_gets_its_options_unless_xla_flags_name_them(monkeypatch):
    jax.devices()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setenv("XLA_FLAGS", "--xla_gpu_enable_triton_gemm=true")
    assert compiler._gpu_options() == {"xla_gpu_deterministic_ops": True}
    assert jax.jit(lambda x: x + 1, compiler_options=compiler._GPU)(1) == 2  # XLA knows the names


@several_cores
def test_cores_take_members_and_heavy_batches_unless_devices_are_counted():
    count = threads.count()
    assert dict(make_mesh().shape) == {"data": 1, "member": 1}
    assert dict(make_mesh(heavy=True).shape) == {"data": count, "member": 1}
    assert dict(make_mesh(12).shape) == {"data": 1, "member": count}
    assert make_mesh(12, devices=1, heavy=True).size == make_mesh(7).size == jax.device_count() == 1


@several_cores
def test_the_cores_share_one_copy_of_the_table():
    placed = replicated(np.arange(1001, dtype=np.float32)[1:], make_mesh(heavy=True))
    assert len({shard.data.unsafe_buffer_pointer() for shard in placed.addressable_shards}) == 1
    np.testing.assert_array_equal(placed.addressable_shards[-1].data, np.arange(1, 1001))


@several_cores
def test_a_batch_that_is_split_over_the_cores_gives_the_same_fit(monkeypatch):
    whole = quantiles(fit(tiny("mlp"), devices=1))
    monkeypatch.setattr(devices, "_HEAVY", 0)
    split = quantiles(fit(tiny("mlp")))
    np.testing.assert_allclose(split, whole, rtol=1e-3)
    assert (split != whole).any()


@pytest.mark.slow
def test_a_second_command_compiles_nothing_and_forecasts_the_same(tmp_path):
    sales().to_parquet(tmp_path / "sales.parquet")
    words = ["forecast", tmp_path / "sales.parquet", "--horizon", 5, "--steps", 8]
    words += ["-m", "ensemble", "--set", "base=mlp", "--set", "size=2"]
    environment = {**os.environ, "TCNJAX_CACHE": str(tmp_path / "cache"), "JAX_LOG_COMPILES": "1"}
    first = output_of(python("-m", "tcnjax", *words, env=environment))
    second, log = python("-m", "tcnjax", *words, env=environment).communicate(timeout=200)
    assert second == first
    assert "cache hit for 'jit_train'" in log
    assert log.count("cache hit") == log.count("Finished XLA compilation")


def test_members_on_the_same_batches_differ_and_the_first_is_a_lone_fit():
    shared = fit(tj.Ensemble(tiny("mlp"), 2, same_batches=True), seed=5)
    first, second = (member.variables for member in shared.members())
    assert_same(first, fit(tiny("mlp"), seed=5).variables, 1e-4)
    for other in (first, fit(tiny("mlp"), seed=6).variables):
        with pytest.raises(AssertionError, match="Not equal"):
            assert_same(second, other, 1e-3)
