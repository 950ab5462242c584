"""An updated model is the model on the whole table, and knows how its forecasts did."""

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tcnjax.pipeline.record import calls_for_refit
from tests.cases import fit, plan, sales, tiny

ZERO_SHOT = tj.Training(steps=0)
LONGER = sales(7, 80)
FIRST = LONGER[(LONGER.ds < "2024-03-11") & (LONGER.unique_id != "s6")]
PLAIN = ["unique_id", "ds", "y"]


def zero_shot(table, horizon=5, **options):
    return tj.Forecaster(horizon=horizon, training=ZERO_SHOT, **options).fit(table)


@pytest.mark.parametrize("name", ["pretrained", "deepar"])
def test_update_then_predict_is_predict_on_the_whole_table(name, tmp_path):
    model, whole = fit(tiny(name), FIRST), LONGER[LONGER.unique_id != "s1"].copy()
    whole.loc[[60, 61], "y"] = [3.0, 0.0]  # corrections
    rows = whole[~whole.index.isin(FIRST.index) | whole.index.isin([60, 61])]
    early = rows[(rows.ds < "2024-03-14") & (rows.unique_id != "s6")]
    early.drop(columns="brand").to_parquet(tmp_path / "early.parquet")
    model.update(tmp_path / "early.parquet").save(tmp_path / "model")
    updated = tj.Forecaster.load(tmp_path / "model").update(rows.drop(early.index), ended="s1")
    ours, theirs = updated.predict(future=plan(whole)), model.predict(whole, future=plan(whole))
    pd.testing.assert_frame_equal(ours.to_frame(), theirs.to_frame(), check_dtype=False)
    assert updated.track_record["values"].tolist() == [15, 25]
    assert "Added 1 new series: 's6'" in " ".join(updated.notes)
    assert model.track_record.empty


def test_a_file_of_text_updates_a_table_of_numbers(tmp_path):
    table = LONGER.assign(
        store=LONGER.unique_id.str[1].astype(int), item=7, kind=LONGER.promotion * 2.0
    )
    table = table.rename(columns={"ds": "Day", "y": "Units"})[
        ["store", "item", "Day", "Units", "kind"]
    ]
    model = zero_shot(
        table[table.Day < "2024-03-12"], id_col=["store", "item"], past="kind", categorical="kind"
    )
    table[table.Day == "2024-03-12"].to_csv(tmp_path / "day.csv", index=False, sep=";", decimal=",")
    updated = model.update(tmp_path / "day.csv").predict().to_frame()
    pd.testing.assert_frame_equal(
        updated, model.predict(table[table.Day <= "2024-03-12"]).to_frame()
    )


@pytest.mark.parametrize("kind", [int, "category", "string"])
def test_ids_keep_their_type(kind):
    table = LONGER[PLAIN].assign(unique_id=(LONGER.unique_id.str[1].astype(int) + 7).astype(kind))
    model = zero_shot(table[table.ds < "2024-03-12"])
    updated = model.update(table[table.ds >= "2024-03-12"].astype({"unique_id": str}))
    pd.testing.assert_frame_equal(updated.predict().to_frame(), model.predict(table).to_frame())


def test_a_shop_whose_file_has_not_come_keeps_its_level():
    table = LONGER[PLAIN].round({"y": 0})
    old, new = table[table.ds < "2024-03-14"], table[table.ds >= "2024-03-14"]
    model = zero_shot(old, 7, absent="zero").update(new[new.unique_id != "s2"])
    assert [note.ids for note in model.notes if note.kind == "no_new_value"] == [("s2",)]
    level = model.predict().to_frame().groupby("unique_id")["mean"].mean()
    assert level["s2"] == pytest.approx(old.y[old.unique_id == "s2"].mean(), rel=0.15)


def test_a_refit_after_fine_tuning_has_the_users_own_settings():
    model = fit(tiny("mlp"), FIRST).update(LONGER)
    tuned = model.finetune(training=tj.Training(steps=4, batch_size=16))
    assert tuned.track_record.equals(model.track_record)
    assert tuned.refit().training_log.step.tolist() == model.refit().training_log.step.tolist()


def test_the_record_scores_the_forecast_that_was_made():
    model = zero_shot(FIRST[PLAIN])
    line = model.update(LONGER[PLAIN]).track_record.iloc[0]
    scores = tj.evaluate(model.predict().to_frame(np.arange(1, 10) / 10), LONGER[PLAIN]).metrics
    assert (line.wql, line.naive_wql) == pytest.approx(scores.wql.tolist())
    assert (line.bias, line.dates) == (
        pytest.approx(scores.bias.iloc[0]),
        "2024-03-11 to 2024-03-15",
    )


@pytest.mark.parametrize("growth", [1, 1.5])
def test_drift_is_reported_after_a_change_and_not_before(growth):
    table = pd.DataFrame(
        {"unique_id": np.repeat(np.arange(30), 130), "ds": np.tile(np.arange(130), 30)}
    )
    table["y"] = np.random.default_rng(0).poisson(np.where(table.ds >= 126, 40 * growth, 40))
    model = zero_shot(table[table.ds < 110], 2)
    for first in range(110, 128, 2):
        model = model.update(table[table.ds.between(first, first + 1)])
    assert model.track_record.drift.tolist() == [False] * 8 + [growth > 1]
    assert ("Fit again" in model.notes[-1]) == (growth > 1)
    refitted = model.refit()
    assert refitted.track_record.equals(model.track_record)
    assert calls_for_refit(model._fitted) == (growth > 1) and not calls_for_refit(refitted._fitted)


@pytest.mark.parametrize("change", [1, 0.5])
def test_drift_of_the_best_sellers_is_found_though_they_are_not_drawn(change, monkeypatch):
    monkeypatch.setattr("tcnjax.pipeline.record._MOST_SERIES", 10)
    monkeypatch.setattr("tcnjax.pipeline.record._LARGEST", 5)
    ids, steps = np.divmod(np.arange(200 * 107), 107)
    rate = np.where(ids < 3, 20_000 * np.where(steps >= 100, change, 1), 20)
    table = pd.DataFrame(
        {"unique_id": ids, "ds": steps, "y": np.random.default_rng(0).poisson(rate)}
    )
    record = zero_shot(table[steps < 100], 7).update(table[steps >= 100]).track_record
    assert (record.drift.tolist(), record["values"].tolist()) == ([change < 1], [70])


def test_a_wrong_update_is_refused(fitted):
    with pytest.raises(tj.InputError, match="'s6' need the column 'brand'"):
        fitted.update(LONGER.drop(columns="brand"))
    with pytest.raises(tj.InputError, match="'promotion' is missing"):
        fitted.update(LONGER.drop(columns="promotion"))
    with pytest.raises(tj.InputError, match="no series 'x'"):
        fitted.update(ended=["x"])


def test_a_table_of_only_the_latest_rows_gets_a_note():
    model, latest = zero_shot(FIRST[PLAIN]), LONGER[PLAIN][LONGER.ds >= "2024-03-18"]
    assert "use model.update" in model.predict(latest).notes[0]
    assert "use model.update" in model.finetune(latest, training=ZERO_SHOT).notes[-1]
    assert not model.predict(LONGER[PLAIN]).notes


def test_a_late_feed_moves_neither_the_plan_nor_the_dates_in_silence(fitted, table):
    late = table.assign(y=table.y.mask(table.ds >= "2024-03-08"))
    assert fitted.predict(late, future=plan(table)).to_frame().ds.min() == pd.Timestamp(
        "2024-03-11"
    )
    assert "rows without a value" in zero_shot(table[PLAIN]).predict(late[PLAIN]).notes[0]
