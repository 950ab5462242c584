"""Saved models open whole, and a save loses nothing."""

import errno
import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tcnjax.runtime.atomic import check_writable
from tests.cases import ROLES, TRAINING, assert_same, fit, plan, quantiles, sales, tiny
from tests.make_saved import CHECKPOINTED, SAVED, frozen_table
from tests.methods import small_chronos2

FORMATS = sorted(SAVED.glob("format-*"))


@pytest.fixture
def saved(fitted, tmp_path):
    fitted.save(tmp_path / "model")
    return tmp_path / "model"


def test_a_reloaded_model_forecasts_exactly_as_before(tmp_path):
    table = sales().assign(
        store=lambda t: t.index // 140, event=lambda t: np.where(t.index % 9, None, "fair")
    )
    table = table.rename(columns={"unique_id": "item"}).assign(
        ds=lambda t: t["ds"].dt.tz_localize("Europe/Rome")
    )
    options = {
        "id_col": ["store", "item"],
        "past": "event",
        "calibrate": True,
        "preparation": tj.Preparation(country="IT", events={"x": ["2024-02-02"]}),
    }
    model = fit(tiny("pretrained"), table, options)
    model.save(tmp_path / "m")
    loaded, ahead = (
        tj.Forecaster.load(tmp_path / "m"),
        pd.DataFrame(
            {"ds": pd.date_range("2024-03-11", periods=5, tz="Europe/Rome"), "promotion": 1}
        ),
    )
    for data in (None, table[table["store"] == 1]):
        one, other = (each.predict(data, future=ahead) for each in (model, loaded))
        pd.testing.assert_frame_equal(one.to_frame(), other.to_frame(), check_exact=True)
        np.testing.assert_array_equal(one.paths(9), other.paths(9))
    assert (loaded.model, loaded.notes) == (model.model, model.notes)
    assert list(one.to_frame())[:4] == ["unique_id", "store", "item", "ds"]


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("format-*/*/model.json")), ids=lambda p: "/".join(p.parts[-3:-1])
)
def test_models_of_every_released_format_still_open(path, monkeypatch):
    monkeypatch.delattr("tcnjax.methods.prior.forktcn.shipped_weights")  # a model has its own
    monkeypatch.setenv("TCNJAX_CHRONOS2", str(small_chronos2.folder()))
    folder, name = path.parents[1], path.parent.name
    expected = pd.read_csv(folder / "expected.csv").query("model == @name").filter(like="q0")
    found = tj.Forecaster.load(folder / name).predict(future=plan(frozen_table())).to_frame()
    np.testing.assert_allclose(found.filter(like="q0"), expected, rtol=2e-3, atol=1e-2)


@pytest.mark.parametrize("folder", FORMATS, ids=lambda path: path.name)
def test_checkpoints_of_every_released_format_still_resume(folder, tmp_path):
    shutil.copytree(folder / "checkpoint", tmp_path / "fit")
    model = fit(tiny("mlp"), frozen_table(), checkpoint_dir=tmp_path / "fit", **CHECKPOINTED)
    before = json.loads(next((folder / "checkpoint").glob("*/course.json")).read_text())["course"][
        "log"
    ]
    assert (
        model.training_log["seconds"].tolist()[: len(before)]
        == [row["seconds"] for row in before]
        != []
    )
    expected = pd.read_csv(folder / "expected.csv").query("model == 'checkpoint'")["q0.5"]
    np.testing.assert_allclose(quantiles(model, frozen_table())[:, 4], expected, rtol=5e-3)


def test_the_default_call_goes_on_with_the_first_releases_checkpoint_and_search(tmp_path):
    old = shutil.copytree(SAVED / "first-default", tmp_path / "old")
    default, expected = tiny("pretrained"), pd.read_csv(old / "expected.csv")
    model = fit(default, frozen_table(), checkpoint_dir=old / "checkpoint", **CHECKPOINTED)
    assert not model.model.pretrained
    np.testing.assert_allclose(
        quantiles(model, frozen_table())[:, 4], expected["checkpoint"], rtol=5e-3
    )
    options = {"horizon": 5, "training": tj.Training(**TRAINING), "study": old / "study", **ROLES}
    result = tj.search(frozen_table(), default, space={"dropout": [0.1]}, trials=1, **options)
    assert len(result.leaderboard) == 1
    np.testing.assert_allclose(
        quantiles(result.best, frozen_table())[:, 4], expected["study"], rtol=5e-3
    )


def test_the_second_releases_default_resumes_searches_on_and_opens_as_an_ensemble(
    tmp_path, monkeypatch
):
    """A checkpoint holds no prior, so the forecast of then needs the prior of then."""
    prior = tj.Forecaster.load(SAVED / "format-2" / "pretrained").variables["prior"]
    prior = {name: array for name, array in prior.items() if not name.startswith("peers.")}
    today = shutil.copytree(SAVED / "second-default" / "checkpoint", tmp_path / "today")
    old = shutil.copytree(SAVED / "second-default", tmp_path / "old")
    table, default = pd.read_csv(old / "table.csv", parse_dates=["ds"]), tiny("pretrained")
    (course,) = old.glob("checkpoint/*/course.json")
    before = json.loads(course.read_text())["course"]["log"]
    newer = fit(default, table, checkpoint_dir=today, **CHECKPOINTED)
    monkeypatch.setattr("tcnjax.methods.prior.forktcn.shipped_weights", lambda: prior)
    resumed = fit(default, table, checkpoint_dir=old / "checkpoint", **CHECKPOINTED)
    assert_same(newer.variables["params"], resumed.variables["params"])
    assert resumed.training_log[: len(before)].to_dict("records") == before != []
    options = {"horizon": 5, "training": tj.Training(**TRAINING), "study": old / "study", **ROLES}
    first, both = (
        tj.search(table, default, space={"dropout": [0.1, 0.3]}, trials=n, **options)
        for n in (1, 2)
    )
    assert first.leaderboard["score"][0] in both.leaderboard["score"].tolist()
    assert sorted(both.leaderboard["dropout"]) == [0.1, 0.3]
    ensemble, expected = tj.Forecaster.load(old / "ensemble"), pd.read_csv(old / "expected.csv")
    for name, model in (("checkpoint", resumed), ("study", first.best), ("ensemble", ensemble)):
        np.testing.assert_allclose(quantiles(model, table)[:, 4], expected[name], rtol=1e-3)


def test_a_failed_save_leaves_the_previous_model(fitted, saved, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_text", full)
    with pytest.raises(OSError, match="No space"):
        fitted.save(saved)
    assert [path.name for path in saved.parent.iterdir()] == ["model"]
    np.testing.assert_array_equal(quantiles(tj.Forecaster.load(saved)), quantiles(fitted))


def test_a_save_replaces_a_model_and_nothing_else(fitted, saved):
    fitted.save(saved)
    (saved / "notes.txt").write_text("mine")
    for path, cause in (
        (saved, "notes.txt"),
        (saved.parent, "not a tcnjax model"),
        (saved / "notes.txt", "is a file"),
    ):
        with pytest.raises(tj.InputError, match=cause):
            fitted.save(path)
    assert (saved / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("part", ["model.json", "history", "weights"])
def test_damage_is_found(saved, part):
    for file in [saved / part, *(saved / part).rglob("*")]:
        if file.is_file():
            data = bytearray(file.read_bytes())
            data[len(data) // 2] ^= 1
            file.write_bytes(data)
    with pytest.raises(tj.InputError, match="damaged"):
        tj.Forecaster.load(saved)


def test_a_newer_format_and_a_missing_folder_are_explained(saved):
    content = json.loads((saved / "model.json").read_text())
    (saved / "model.json").write_text(json.dumps({**content, "format": 99}))
    with pytest.raises(tj.InputError, match="Upgrade tcnjax"):
        tj.Forecaster.load(saved)
    with pytest.raises(tj.InputError, match="not a saved model"):
        tj.Forecaster.load(saved.parent)


def test_a_folder_with_brackets_holds_new_models_and_those_of_format_1(fitted, tmp_path):
    folder, old = tmp_path / "models [2024]", SAVED / "format-1" / "mlp"
    fitted.save(folder / "new")
    shutil.copytree(old, folder / "old")
    assert_same(tj.Forecaster.load(folder / "new").variables, fitted.variables)
    assert_same(*(tj.Forecaster.load(path).variables for path in (old, folder / "old")))
    (
        folder / "old" / "weights" / "manifest.ocdbt"
    ).unlink()  # as format 1 wrote it in such a folder
    assert_same(*(tj.Forecaster.load(path).variables for path in (old, folder / "old")))


def test_a_folder_that_refuses_a_file_is_tried_once(tmp_path, monkeypatch):
    tries = []

    def refuse(path, *_):
        tries.append(path)
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patched, pytest.raises(tj.InputError, match="Permission denied"):
        patched.setattr("os.open", refuse)
        patched.setattr("tempfile._os", SimpleNamespace(**{**vars(os), "name": "nt"}))
        patched.setattr("tempfile.TMP_MAX", 50)  # on Windows, it would try two billion times
        check_writable(tmp_path / "model")
    assert len(tries) == 1
