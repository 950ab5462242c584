"""The scripts in examples/, as a user runs them; a researcher's on four virtual devices."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import tcnjax as tj
from tests.cases import ROOT

FOLDER = ROOT / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def output(name, devices=4):
        environment = {**os.environ, "JAX_NUM_CPU_DEVICES": str(devices), "PYTHONPATH": str(ROOT)}
        command = [sys.executable, FOLDER / f"{name}.py"]
        return subprocess.check_output(command, env=environment, text=True, timeout=400)

    monkeypatch.chdir(tmp_path)
    return output


@pytest.mark.parametrize("script", sorted(FOLDER.glob("*.py")), ids=lambda path: path.name)
def test_an_example_uses_only_public_names(script):
    text = script.read_text()
    assert {*re.findall(r"\btj\.(\w+)", text)} <= {*tj.__all__, "core"}
    assert not re.search(r"\._\w|from tcnjax\.|import tcnjax\.", text)


@pytest.mark.slow
def test_a_fit_on_devices(run):
    assert "on each of 4 devices" in run("on_devices")
    assert pd.read_csv("forecast.csv")["mean"].between(0, 1e4).sum() == 40 * 14


@pytest.mark.slow
def test_a_sweep(run):
    assert run("sweep").count("step ") == 5
    scores = pd.read_csv("scores.csv")
    assert scores["dropped"].notna().tolist() == [False] * 4 + [True] * 2
    assert scores["score"].idxmin() in (2, 3) and Path("best", "model.json").exists()


@pytest.mark.slow
def test_a_study_of_compile_time(run, tmp_path):
    run("compile_time")
    table = pd.read_csv("unrolling.csv", index_col=[0, 1])
    assert (table["flops"][4] == table["flops"][1]).all()
    assert (table["operations"][4] > table["operations"][1]).all()
    assert "stablehlo.all_reduce" in (tmp_path / "train.mlir").read_text()


@pytest.mark.slow
def test_a_log_becomes_orders_that_beat_a_moving_average(run):
    run("orders", devices=1)
    orders = pd.read_csv("orders.csv")
    assert len(orders) == 20 and (orders["order"] % 6 == 0).all() and orders["order"].any()
    cost = pd.read_csv("replay.csv", index_col=0)["cost"]
    assert cost["ForkTCN"] < cost["MovingAverage"]


@pytest.mark.slow
def test_weather_and_holidays_halve_the_error_of_load(run):
    run("load", devices=1)
    with_both, alone = pd.read_csv("load_scores.csv")["wql"]
    assert with_both < alone / 2


@pytest.mark.slow
def test_a_model_from_the_layers_beats_the_seasonal_naive_one(run):
    run("own_layers", devices=1)
    own, naive = pd.read_csv("own_layers.csv")["wql"][:2]
    assert own < 0.8 * naive


@pytest.mark.slow
def test_gradient_ascent_finds_the_best_prices(run):
    run("best_prices", devices=1)
    prices = pd.read_csv("prices.csv")
    assert (prices["found"] / prices["best"]).between(0.95, 1.05).all()


@pytest.mark.slow
def test_training_on_the_cost_of_orders_lowers_it(run):
    run("order_cost", devices=1)
    textbook, tuned, direct = pd.read_csv("order_costs.csv", index_col="seed").mean()
    assert direct < 0.97 * tuned < 0.97 * textbook


@pytest.mark.slow
def test_a_forecast_rests_on_the_same_weekday(run):
    run("past_days", devices=1)
    assert pd.read_csv("past_days.csv", index_col=0)["weight"].nlargest(2).index.tolist() == [7, 14]
