"""However a table is cut into updates, the stored history is the table's, or nothing changes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tests.cases import seeds

DAYS = pd.date_range("2024-01-01", periods=84)
KEYS = ["unique_id", "ds", "y"]
KINDS = {
    "table": {},
    "till": {"absent": "zero", "freq": "D"},
    "lines": {"duplicates": "sum", "absent": "zero", "freq": "D"},
    "days": {"aggregate": "sum", "freq": "D"},
    "weeks": {"aggregate": "sum", "freq": "W-SUN"},
    "counts": {"aggregate": "count", "freq": "W-SUN"},
    "readings": {"aggregate": "mean", "freq": "D"},
}


def naive(table, **options):
    return tj.Forecaster("seasonalnaive", horizon=2, **options).fit(table)


def values(model):
    return model.history()[KEYS].dropna().reset_index(drop=True)


def random_table(kind, rng):
    """Of four series. A log has a row for each sale, and its lines have only a date."""
    rows = pd.MultiIndex.from_product([list("abcd"), DAYS], names=KEYS[:2]).to_frame(index=False)
    rows["y"] = rng.poisson(np.repeat([0.4, 1.5, 3, 12], len(DAYS))).astype(float)
    if kind in ("table", "till"):
        return rows[rows.y > 0] if kind == "till" else rows[rng.random(len(rows)) < 0.95]
    rows = rows.loc[rows.index.repeat(rows.y.astype(int))].reset_index(drop=True)
    seconds = rng.integers(8 * 3600, 20 * 3600, len(rows)) * (kind != "lines")
    return rows.assign(
        ds=rows.ds + pd.to_timedelta(seconds, "s"), y=1.0 + rng.poisson(0.5, len(rows))
    )


def random_updates(table, rng):
    """The first table, and updates that are late, repeated, overlapping and out of order."""
    edges = DAYS[np.sort(rng.choice(np.arange(42, 83), 4, replace=False))]
    piece = np.searchsorted(edges, table.ds, "right")
    is_late = (rng.random(len(table)) < 0.005) & (table.ds > DAYS[14])
    piece = np.where(is_late, np.minimum(piece + 1, 4), piece)
    updates = []
    for number in range(1, 5):
        rows, way = table[piece == number], rng.integers(4)
        if way == 0:  # one shop's file comes by itself
            own = rows.unique_id == rng.choice(list("abcd"))
            updates += [rows[own], rows[~own]]
        elif way == 1:  # with the three days before
            again = (piece < number) & (table.ds >= edges[number - 1] - pd.Timedelta(days=3))
            updates.append(table[(piece == number) | again])
        else:
            updates += [rows] * (way - 1)
    order = np.argsort(np.arange(len(updates)) + 2.5 * rng.random(len(updates)))
    return table[piece == 0], [
        updates[n].sample(frac=1, random_state=0) for n in order if len(updates[n])
    ]


@pytest.mark.parametrize("seed", seeds(1, 10))
@pytest.mark.parametrize("kind", KINDS)
def test_random_updates_give_the_history_of_the_whole_table(kind, seed):
    rng = np.random.default_rng([seed, len(kind)])
    table = random_table(kind, rng)
    first, updates = random_updates(table, rng)
    model, taken = naive(first, **KINDS[kind]), [first]
    for rows in updates:
        before = model.history()
        try:
            model = model.update(rows)
            taken.append(rows)
        except tj.InputError as error:
            assert kind not in ("table", "till", "readings") and "--overlap" in str(error)
            assert model.history().equals(before)
    taken = pd.concat(taken)
    expected = values(naive(taken[~taken.index.duplicated()], **KINDS[kind]))
    both = expected.merge(values(model), "outer", KEYS[:2])
    differs = both[~np.isclose(both.y_x, both.y_y)]
    # A slow item's unlikely run of zeros stays missing, and so do those of a refused update.
    assert differs.y_y.isna().all() and not differs.y_x.any()
    assert len(differs) <= 2 or not table.index.isin(taken.index).all()


@pytest.fixture
def log():
    return random_table("days", np.random.default_rng(0))


def test_nightly_files_of_a_log_fill_its_weeks_also_after_a_save(log, tmp_path):
    model = naive(log[log.ds < DAYS[66]], **KINDS["weeks"])
    for _, day in log[log.ds >= DAYS[66]].groupby(log.ds.dt.date):
        model = model.update(day)
        kinds = {note.kind for note in model._fitted.update_notes}
        assert ("open_period" in kinds) == (day.ds.iloc[0].day_of_week < 6)
        if day.ds.iloc[0].day == 12:
            model.save(tmp_path / "model")
            model = tj.Forecaster.load(tmp_path / "model")
    assert values(model).equals(values(naive(log, **KINDS["weeks"])))
    model.save(tmp_path / "model", table=False)
    assert not list(tmp_path.rglob("log-*"))


def test_a_line_at_a_stored_time_needs_the_choice_and_counts_once():
    lines = pd.DataFrame({"unique_id": "a", "ds": DAYS, "y": 1.0})
    model, late = naive(lines, **KINDS["days"]), lines[70:71]
    with pytest.raises(tj.InputError, match=r"2024-03-11 of series 'a'.*overlap='add'"):
        model.update(late)
    added = model.update(late, overlap="add")
    for same in (added, added.update(late), added.update(late, overlap="add")):
        assert same.history().y.sum() == 85
    corrected = added.update(lines[69:73].drop(index=71).assign(y=3.0), overlap="replace")
    assert corrected.history().y[68:74].tolist() == [1, 3, 3, 0, 3, 1]


def test_a_model_that_has_no_log_never_takes_a_late_row_for_the_total(log):
    fitted = naive(log[log.ds < DAYS[70]], **KINDS["weeks"])._fitted
    model = tj.Forecaster._of(replace(fitted, history=replace(fitted.history, log=None)))
    late = pd.DataFrame({"unique_id": ["d"], "ds": DAYS[68] + pd.Timedelta("1h"), "y": 1.0})
    rows, whole = log[log.ds >= DAYS[70]], values(naive(log, **KINDS["weeks"]))
    assert values(model.update(log[log.ds >= DAYS[56]])).equals(whole)
    with pytest.raises(tj.InputError, match="overlap"):
        model.update(pd.concat([late, rows]))
    assert (
        model.update(pd.concat([late, rows]), overlap="add").history().y.sum() == whole.y.sum() + 1
    )


def test_an_empty_cell_erases_nothing_and_a_stored_plan_becomes_zeros():
    table = random_table("till", np.random.default_rng(0)).assign(price=2.0)
    old = table[table.ds < DAYS[77]]
    model = tj.Forecaster(
        horizon=2, future="price", training=tj.Training(steps=0), **KINDS["till"]
    ).fit(old)
    sheet = pd.MultiIndex.from_product([list("abcd"), DAYS[60:]], names=KEYS[:2]).to_frame(
        index=False
    )
    planned = model.update(sheet.assign(y=np.nan, price=3.0))
    assert values(planned).equals(values(model))
    final = planned.update(table[table.ds >= DAYS[77]].assign(price=np.nan))
    assert values(final).equals(values(naive(table, **KINDS["till"])))
    assert (final.history().query("ds >= @DAYS[60]").price == 3).all()


def test_a_missing_update_gives_no_zeros():
    table = random_table("till", np.random.default_rng(0))
    model = naive(table[table.ds < DAYS[70]], **KINDS["till"]).update(table[table.ds >= DAYS[77]])
    assert not model.history().ds.isin(DAYS[70:77]).any()
    assert "No series has a value for 2024-03-11 to 2024-03-17" in " ".join(model.notes)


@pytest.mark.parametrize("kind", ["table", "till", "weeks"])
@pytest.mark.parametrize("year", [2004, 2025, 2042, 2204])
def test_a_mistyped_year_is_refused_by_its_row(kind, year):
    table = random_table(kind, np.random.default_rng(0)).sort_values("ds", ignore_index=True)
    model, last = naive(table[table.ds < DAYS[77]], **KINDS[kind]), len(table) - 1
    table.loc[last, "ds"] = table.ds[last].replace(year=year)
    with pytest.raises(tj.InputError, match=rf"{year}.*row {last}\) is very far"):
        model.update(table[table.index >= last - 20])
    if year > 2024 and kind != "weeks":
        with pytest.raises(tj.InputError, match=rf"row {last}\) is very far"):
            naive(table, **KINDS[kind])


def test_a_value_after_years_of_empty_cells_is_no_mistyped_year():
    months = pd.date_range("2015-01-01", periods=85, freq="MS")
    table = pd.DataFrame({"unique_id": "a", "ds": months, "y": 5.0})
    table.loc[60:83, "y"] = np.nan
    assert naive(table).predict().to_frame().ds[0] == pd.Timestamp("2022-02-01")


@pytest.mark.parametrize(
    ("own", "other", "option"),
    [
        ("units", "revenue", "target_col"),
        ("sku", "store", "id_col"),
        ("date", "posted", "time_col"),
    ],
)
def test_an_update_has_the_models_own_roles(own, other, option):
    table = random_table("table", np.random.default_rng(0)).set_axis(
        ["sku", "date", "units"], axis=1
    )
    model, rows = naive(table[table.date < DAYS[77]]), table[table.date >= DAYS[77]]
    with pytest.raises(tj.InputError, match=f"{own}.*{option}"):
        model.update(rows.rename(columns={own: other}))
    whole, keyed = naive(table).history(), rows.assign(**{"Unique ID": rows.index})
    assert (
        model.update(rows.rename(columns={own: other}), **{option: other}).history().equals(whole)
    )
    assert model.update(keyed.rename(columns={"units": "y"})).history().equals(whole)


def test_a_wide_table_is_updated_by_a_wide_one_and_not_by_other_measures():
    wide = random_table("table", np.random.default_rng(0)).pivot(
        index="ds", columns="unique_id", values="y"
    )
    model = naive(wide[:77])
    assert values(model.update(wide[77:])).equals(values(naive(wide)))
    with pytest.raises(tj.InputError, match="which the update lacks"):
        model.update(wide[77:].set_axis(["cost", "margin", "tax", "fee"], axis=1))


def test_an_update_may_have_iso_dates_where_the_table_needed_a_format():
    table = pd.DataFrame({"ds": DAYS.strftime("%j of %Y"), "y": 1.5})
    model = naive(table[:80], time_format="%j of %Y")
    assert model.update(table.assign(ds=DAYS.astype(str))[80:]).history().ds.tolist() == [*DAYS]
