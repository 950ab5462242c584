"""Within another's program, tcnjax leaves the process as it was, and fails in a line."""

import os
import pickle
import shutil
import signal

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tcnjax.cli.startup import cache_folder
from tests.cases import ROLES, TRAINING, fit, forecaster, output_of, plan, python, tiny


@pytest.fixture(scope="module")
def saved(fitted, tmp_path_factory):
    fitted.save(path := tmp_path_factory.mktemp("guest") / "model")
    return path


def script(code, *arguments, **options):
    return python("-c", f"import sys, tcnjax as tj\n{code}", *arguments, **options)


def test_the_root_logger_gets_no_handler_and_a_fork_gets_an_error(saved, tmp_path):
    code = """
import logging, multiprocessing, signal, warnings
model = tj.Forecaster.load(sys.argv[1])
model.save(sys.argv[2])
assert not logging.root.handlers and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
warnings.simplefilter("ignore")
with multiprocessing.get_context("fork").Pool(1) as pool:
    for work, path in zip((tj.Forecaster.load, model.save, model.finetune), (*sys.argv[1:], None)):
        try:
            pool.apply_async(work, [path]).get(60)
        except RuntimeError as error:
            print(error)
"""
    assert output_of(script(code, saved, tmp_path / "again")).count("get_context('spawn')") == 3


def test_a_full_disk_and_truncated_weights_give_one_message_each(saved, tmp_path):
    for file in shutil.copytree(saved, tmp_path / "cut").glob("*/weights/**/d/*"):
        os.truncate(file, file.stat().st_size // 2)
    code = """
import resource
model = tj.Forecaster.load(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
for work, name in ((tj.Forecaster.load, "cut"), (model.save, "new")):
    try:
        work(f"{sys.argv[2]}/{name}")
    except (OSError, tj.InputError) as error:
        print(error)
"""
    out, errors = script(code, saved, tmp_path).communicate(timeout=200)
    damaged, full = out.splitlines()
    assert "is damaged" in damaged and f"Cannot write {tmp_path / 'new'}" in full and not errors
    assert os.listdir(tmp_path) == ["cut"]


def test_sigterm_leaves_no_draft(tmp_path):
    code = """
import time
from tcnjax.io.places import new_file
with new_file(sys.argv[1]) as draft:
    draft.write_text("half")
    print(flush=True)
    time.sleep(100)
"""
    process = script(code, tmp_path / "out")
    process.stdout.readline()
    assert len(os.listdir(tmp_path)) == 1
    process.terminate()
    assert process.wait(60) == -signal.SIGTERM and not os.listdir(tmp_path)


def copied(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize(
    ("name", "options"),
    [("pretrained", {}), ("deepar", {"calibrate": True}), ("mlp", {"hierarchy": [["brand"]]})],
)
def test_a_model_and_its_forecasts_pickle(name, options, table):
    model = fit(tiny(name), options=options)
    forecast = model.predict(future=plan(table))
    assert copied(model).predict(future=plan(table)).to_frame().equals(forecast.to_frame())
    for one in [forecast, *([forecast.by("brand")] if "hierarchy" in options else [])]:
        np.testing.assert_array_equal(one.paths(5), copied(one).paths(5))


def test_the_other_results_pickle(table):
    model = forecaster(tiny("mlp"))
    items = pd.DataFrame({"unique_id": table["unique_id"].unique(), "on_hand": 9, "lead_time": 1})
    replay = model.simulate(table, items.assign(service_level=0.9), periods=3)
    for result in (
        model.backtest(table),
        tj.evaluate(table[["unique_id", "ds", "y"]], table),
        replay,
    ):
        assert result.metrics.equals(copied(result).metrics)
    options = {"horizon": 5, "training": tj.Training(**TRAINING), **ROLES}
    search = tj.search(table, tiny("mlp"), trials=1, space={"dropout": [0.1]}, **options)
    assert copied(search).leaderboard.equals(search.leaderboard)


def test_windows_has_no_cache_of_programs(tmp_path, monkeypatch):
    monkeypatch.setenv("TCNJAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("sys.platform", "win32")
    assert cache_folder() is None and not os.listdir(tmp_path)
