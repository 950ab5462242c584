"""What a release has stored opens in this one, with all its data and trained weights."""

import json
import shutil

import numpy as np
import optax
import pandas as pd
import pytest

import tcnjax as tj
from tcnjax.storage import migrate
from tcnjax.storage.arrays import read_arrays
from tests.cases import ROLES, TRAINING, assert_same, fit, plan, quantiles, tiny
from tests.make_saved import BRIEF, CHECKPOINTED, SAVED, SHOP, THIRD, frozen_table
from tests.methods import small_chronos2

FORMATS = sorted(SAVED.glob("format-*"))


def assert_near_with_another_prior(found, expected):
    assert 0 < np.abs(found - expected).sum() < 0.03 * np.abs(expected).sum()


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("format-*/*/model.json")), ids=lambda p: "/".join(p.parts[-3:-1])
)
def test_models_of_every_released_format_still_open(path, monkeypatch):
    monkeypatch.setenv("TCNJAX_CHRONOS2", str(small_chronos2.folder()))
    folder, name = path.parents[1], path.parent.name
    expected = pd.read_csv(folder / "expected.csv").query("model == @name").filter(like="q0")
    model = tj.Forecaster.load(folder / name)
    found = model.predict(future=plan(frozen_table())).to_frame().filter(like="q0")
    renewed = "new_prior" in [note.kind for note in model.notes]
    with_prior = {"pretrained", "hierarchy"} | (
        {"combination"} if folder.name > "format-2" else set()
    )
    assert renewed == (folder.name in ("format-2", "format-3") and name in with_prior)
    np.testing.assert_allclose(model._fitted.history.y, frozen_table()["y"], rtol=1e-6)
    if renewed:
        assert_near_with_another_prior(found.to_numpy(), expected.to_numpy())
    else:
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-2)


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


def test_the_second_releases_default_resumes_searches_on_and_opens_as_an_ensemble(tmp_path):
    old = shutil.copytree(SAVED / "second-default", tmp_path / "old")
    table, default = pd.read_csv(old / "table.csv", parse_dates=["ds"]), tiny("pretrained")
    (course,) = old.glob("checkpoint/*/course.json")
    before = json.loads(course.read_text())["course"]["log"]
    resumed = fit(default, table, checkpoint_dir=old / "checkpoint", **CHECKPOINTED)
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
        assert_near_with_another_prior(quantiles(model, table)[:, 4], expected[name])


def stored_arrays(folder):
    index = json.loads((folder / "model.json").read_text())["weights"]
    return read_arrays(folder / "weights", index)


@pytest.mark.parametrize(
    "path", ["format-2/pretrained", "second-default/ensemble", "third-default/model"]
)
def test_a_new_prior_leaves_the_trained_weights_as_they_were_stored(path):
    variables = tj.Forecaster.load(SAVED / path).variables
    assert_same(variables["params"], stored_arrays(SAVED / path)["params"])


def assert_as_in_the_third_release(model, name):
    expected = pd.read_csv(THIRD / "expected.csv").query("model == @name").filter(like="q0")
    found = model.predict().to_frame([0.01, 0.1, 0.5, 0.9, 0.99]).filter(like="q0")
    assert (found.to_numpy() != expected.to_numpy()).mean() < 0.02  # a count may be near a half
    np.testing.assert_allclose(found, expected, atol=1)


def test_a_default_with_shared_effects_and_todays_prior_forecasts_as_when_it_was_saved():
    """The models of the format folders are too small to notice a changed constant."""
    folder = SAVED / "fourth-default"
    model = tj.Forecaster.load(folder / "model")
    assert "new_prior" not in [note.kind for note in model.notes]
    assert model.variables["prior"]["shared.curves"].any() and model.variables["blend"]["share"] > 0
    expected = pd.read_csv(folder / "expected.csv")
    np.testing.assert_allclose(model.predict().to_frame()[expected.columns], expected, 2e-3, 1e-2)


def test_a_model_with_another_prior_gets_todays_once_and_keeps_the_rest(tmp_path):
    model, stored = tj.Forecaster.load(THIRD / "model"), stored_arrays(THIRD / "model")
    assert ("new_prior", "warning") in [(note.kind, note.severity) for note in model.notes]
    assert_same(model.variables["blend"], stored["blend"])
    price = model.variables["prior"]["shared.slopes"][:, 3]  # which that release did not find
    assert (price < -0.2).all() and (stored["prior"]["shared.slopes"][:, 3] > -0.01).all()
    table = pd.read_parquet(THIRD / "table.parquet").sort_values(["unique_id", "ds"])
    np.testing.assert_array_equal(model.history()["y"], table["y"])
    expected = pd.read_csv(THIRD / "expected.csv").query("model == 'model'")["q0.5"].to_numpy()
    assert np.abs(model.predict().to_frame()["q0.5"] - expected).sum() < 0.05 * expected.sum()
    model.save(tmp_path / "model")
    again = tj.Forecaster.load(tmp_path / "model")
    assert len(again.notes) == len(model.notes)
    assert_same(again.variables, model.variables)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["model", "optax", "schedule", "study"])
def test_the_third_releases_checkpoints_and_search_go_on(name, tmp_path):
    folder = shutil.copytree(THIRD / name.replace("model", "checkpoint"), tmp_path / name)
    table, default = pd.read_parquet(THIRD / "table.parquet"), tiny("pretrained", context=None)
    if name == "study":
        options = {"space": {"dropout": [0.1, 0.3]}, "training": tj.Training(**BRIEF), **SHOP}
        model = tj.search(table, default, trials=1, study=folder, **options).best
    else:
        schedule = optax.cosine_decay_schedule(0.01, 20)
        own = {"optax": {"optimizer": optax.adam(schedule)}, "schedule": {"schedule": schedule}}
        before = json.loads(next(folder.glob("*/course.json")).read_text())["course"]["log"]
        training = tj.Training(
            **BRIEF, **own.get(name, {}), checkpoint_dir=folder, checkpoint_every=10
        )
        model = tj.Forecaster(tiny("mlp") if name in own else default, training=training, **SHOP)
        assert model.fit(table).training_log["seconds"][0] == before[0]["seconds"]
    if name in ("model", "study"):  # a checkpoint holds the network; the prior is adapted anew
        stored = stored_arrays(THIRD / name.replace("study", "study/trial-0"))
        assert_same(model.variables["params"], stored["params"], 2e-3)
    else:
        assert_as_in_the_third_release(model, name)


def test_a_third_releases_checkpoint_goes_on_though_other_values_are_now_set_aside(
    tmp_path, caplog
):
    folder = shutil.copytree(SAVED / "format-3/checkpoint", tmp_path / "old")
    identity = json.loads((folder / "fit.json").read_text())
    identity["data"][1] += 1
    (folder / "fit.json").write_text(json.dumps(identity))
    options, table = {"checkpoint_dir": folder, **CHECKPOINTED}, frozen_table()
    with pytest.raises(tj.InputError, match="validation span"):
        fit(tiny("mlp"), table[table["ds"] < table["ds"].max()], **options)
    fit(tiny("mlp"), table, **options)
    assert "the values cannot be checked" in caplog.text


def test_the_checkpoints_of_two_hosts_go_on_with_each_id_in_its_place(tmp_path, caplog):
    """The hosts had the brands a and c, and b and d. They drew other batches than one host does."""
    old = shutil.copytree(SAVED / "third-hosts", tmp_path / "old")
    table, options = pd.read_csv(old / "table.csv"), {"checkpoint_dir": old / "checkpoint"}
    before = json.loads(next(old.glob("*/*/course.json")).read_text())["course"]["log"]
    with pytest.raises(tj.InputError, match="differs in 'series'"):
        fit(tiny("mlp"), table.replace("s5", "s6"), **options, **CHECKPOINTED)
    model = fit(tiny("mlp"), table, **options, **CHECKPOINTED)
    assert model._fitted.configured.preprocessor.ids == ["s0", "s1", "s3", "s2", "s4", "s5"]
    assert model.training_log["seconds"][0] == before[0]["seconds"]
    assert "the values cannot be checked" in caplog.text
    expected = pd.read_csv(old / "expected.csv").sort_values(["unique_id", "ds"])["q0.5"]
    np.testing.assert_allclose(quantiles(model)[:, 4], expected, rtol=0.03)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_update_of_an_earlier_format_can_be_undone(number, tmp_path):
    folder = shutil.copytree(SAVED / f"format-{number}" / "mlp", tmp_path / "model")
    model = tj.Forecaster.load(folder)
    model.update(model.history()[-1:].assign(y=1.0)).save(folder)
    tj.Forecaster.load(folder, previous=True).save(folder)
    assert tj.Forecaster.load(folder).history().equals(model.history())
    assert not (folder / "history").exists()


def test_an_earlier_releases_work_still_sees_absent_rows_as_missing():
    config = tj.Forecaster(
        horizon=2, training=tj.Training(checkpoint_dir=THIRD / "checkpoint")
    )._config
    assert migrate.reading_as_begun(config).absent == "missing"
    assert migrate.reading_as_begun(config, {"format": migrate.FORMAT}).absent is None


def test_a_stored_log_goes_on_within_its_open_week():
    log = frozen_table()[["unique_id", "ds", "y"]]
    whole = tj.read_table(log, freq="W-SUN", aggregate="sum")
    for previous, first in ((False, "2024-02-03"), (True, "2024-01-31")):
        model = tj.Forecaster.load(SAVED / "fourth-log", previous=previous)
        np.testing.assert_allclose(model.update(log[log.ds >= first]).history().y, whole.y)
