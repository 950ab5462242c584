"""Several devices and several hosts give what one does."""

import json
import os
import signal
import socket
import time

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tests.cases import fit, output_of, plan, python, quantiles, sales, tiny


@pytest.mark.slow
def test_the_number_of_devices_does_not_change_the_forecast(tmp_path):
    output_of(
        python(
            "-m",
            "tests.runtime.on_devices",
            tmp_path,
            env={**os.environ, "JAX_NUM_CPU_DEVICES": "8"},
        )
    )
    results, settings = (
        np.load(tmp_path / "results.npz"),
        {"steps": 10, "batch_size": 18, "learning_rate": 1e-3},
    )
    for name in ("deeptcn", "forchestra", "ensemble", "pretrained"):
        one = quantiles(fit(tiny(name), **settings))
        for key in (key for key in results if key.startswith(name)):
            np.testing.assert_allclose(results[key], one, rtol=1e-3, err_msg=key)
        loaded = tj.Forecaster.load(tmp_path / f"{name}-saved")
        resumed = fit(tiny(name), checkpoint_dir=tmp_path / name, **settings)
        for model in (loaded, resumed):
            np.testing.assert_allclose(quantiles(model), results[f"{name} 4"], rtol=1e-5)
    np.testing.assert_allclose(results["prior on the mesh"], results["pretrained 4"], rtol=1e-3)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def two_hosts(folder, *store, **options):
    script = ("-m", "tests.runtime.on_hosts", folder, free_address())
    return [python(*script, index, *store, **options) for index in (0, 1)]


@pytest.mark.slow
def test_two_hosts_train_survive_a_kill_and_forecast_each_series_once(tmp_path):
    sales().to_parquet(tmp_path / "table", partition_cols=["unique_id"])
    first, second = two_hosts(tmp_path)
    try:
        while not list(tmp_path.glob("fit/*/course.json")):
            assert first.poll() is None, first.stderr.read()
            time.sleep(0.01)
        second.kill()
        first.communicate(timeout=200)
    finally:
        first.kill()
        second.kill()
        second.communicate()
    assert first.returncode != 0
    reached = json.loads(sorted(tmp_path.glob("fit/*/course.json"))[-1].read_text())["course"][
        "step"
    ]
    assert 0 < reached < 60
    for process in two_hosts(tmp_path):
        output_of(process)
    assert (
        int(sorted(tmp_path.glob("fit/0*"))[-1].name) <= 12
    )  # not the twelve saves all over again
    parts = [pd.read_parquet(tmp_path / f"forecast-{index}.parquet") for index in (0, 1)]
    assert [part["unique_id"].nunique() for part in parts] == [3, 3]
    alone = tj.Forecaster.load(tmp_path / "model").predict(future=plan(sales())).to_frame()
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), alone, rtol=1e-5)
    one_host = fit(tiny("pretrained"), steps=60).predict(future=plan(sales())).to_frame()
    np.testing.assert_allclose(alone.filter(like="q0"), one_host.filter(like="q0"), rtol=2e-3)


TERMINATED = """
import os, signal, sys, time, jax
jax.distributed.initialize(sys.argv[1], 1, 0, coordinator_bind_address=sys.argv[1])
from tcnjax.training.signals import deferred_signals
with deferred_signals(False):
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(2)
"""


def test_sigterm_ends_a_distributed_fit_that_has_no_checkpoints():
    process = python("-c", TERMINATED, free_address())
    process.communicate(timeout=100)
    assert process.returncode == -signal.SIGTERM


@pytest.mark.slow
def test_a_command_in_parts_on_two_hosts_writes_what_one_host_does(tmp_path):
    table = sales(1500, 120).drop(columns="promotion")
    table.to_parquet(tmp_path / "table", partition_cols=["brand"])
    words = [
        "-m",
        "tcnjax",
        "forecast",
        tmp_path / "table",
        "--horizon=5",
        "-m",
        "mlp",
        "--steps=10",
    ]
    words += ["--memory=1.02GB", "-o", tmp_path / "out.parquet"]
    names = ("JAX_COORDINATOR_ADDRESS", "JAX_COORDINATOR_BIND_ADDRESS")
    env = {**os.environ, **dict.fromkeys(names, free_address())}
    env |= {"TCNJAX_DISTRIBUTED": "1", "JAX_NUM_PROCESSES": "2"}
    for host in [python(*words, env=env | {"JAX_PROCESS_ID": index}) for index in "01"]:
        output_of(host)
    output_of(python(*words))
    parts = pd.concat(map(pd.read_parquet, tmp_path.glob("out.part-*")))
    parts = parts.sort_values(["unique_id", "ds"], ignore_index=True)
    pd.testing.assert_frame_equal(parts, pd.read_parquet(tmp_path / "out.parquet"), rtol=1e-3)
