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
from tcnjax.io.places import place_of
from tests.cases import assert_same, fit, quantiles, sales, tiny
from tests.make_saved import SAVED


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


def test_a_failed_save_leaves_the_previous_model(fitted, saved, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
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
    for file in [*saved.glob(part), *saved.glob(f"*/{part}/**/*")]:
        if file.is_file() and file.stat().st_size:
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
        place_of(tmp_path / "model").check_writable()
    assert len(tries) == 1


def test_a_path_may_lead_through_the_folder_above(fitted, saved, monkeypatch):
    (below := saved.with_name("below")).mkdir()
    monkeypatch.chdir(below)
    tj.Forecaster.load("../model").save("../below/../model")
    assert_same(tj.Forecaster.load("../model").variables, fitted.variables)


def test_a_save_removes_what_a_killed_one_left(fitted, saved):
    for left in (saved.with_name(".model.draft-0123abcd") / "model", saved / "copy-0123abcd"):
        (left / "weights").mkdir(parents=True)
    fitted.save(saved)
    assert os.listdir(saved.parent) == ["model"] and len(list(saved.glob("copy-*"))) == 1


def test_a_saved_model_holds_no_path_of_the_machine(table, tmp_path):
    table.to_csv(data := tmp_path / "sales.csv", index=False)
    pd.DataFrame({"event": "fair", "ds": ["2024-02-02"]}).to_csv(
        tmp_path / "events.csv", index=False
    )
    preparation = tj.Preparation(events=tmp_path / "events.csv")
    model = fit(tiny("mlp"), data, {"preparation": preparation}, checkpoint_dir=tmp_path / "fit")
    model.save(tmp_path / "model")
    files = [file for file in (tmp_path / "model").rglob("*") if file.is_file()]
    assert len(files) > 5
    assert not [file for file in files if tmp_path.name.encode() in file.read_bytes()]
