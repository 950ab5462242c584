"""Times as people write them: in parts, as codes, on uneven calendars, and across clock changes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tcnjax as tj
from tcnjax.config import CovariateRoles, Reading
from tcnjax.data.calendar.features import Calendar
from tcnjax.data.plan import with_plan
from tcnjax.tables.request import Request
from tcnjax.tables.whole import read_history
from tcnjax.times.frequency import stamps_end
from tests.data.test_grids import continued


def interval(times, form, length):
    return times.strftime(form) + " - " + (times + pd.Timedelta(length)).strftime(form)


def iso(times, part):
    return times.isocalendar()[part].to_numpy(int)


SPELLINGS = {
    "date and clock": ("h", lambda t: {"Day": t.strftime("%d.%m.%Y"), "Time": t.strftime("%H:%M")}),
    "date and 12 hours": ("h", lambda t: {"Date": t.date, "Time": t.strftime("%I:%M %p")}),
    "date and hour ending": ("h", lambda t: {"Date": t.date, "HE": t.hour + 1}),
    "date and interval": (
        "15min",
        lambda t: {"Date": t.date, "Slot": interval(t, "%H:%M", "15min")},
    ),
    "five numbers": (
        "30min",
        lambda t: {part: getattr(t, part) for part in ("year", "month", "day", "hour", "minute")},
    ),
    "intervals": ("h", lambda t: {"MTU": interval(t, "%d.%m.%Y %H:%M", "1h")}),
    "weeks as spans": ("W-MON", lambda t: {"week": t.to_period("W").astype(str)}),
    "year and month name": ("MS", lambda t: {"Year": t.year, "Month": t.strftime("%B")}),
    "year and quarter": ("QS", lambda t: {"Qtr": "Q" + t.quarter.astype(str), "Year": t.year}),
    "year and week": ("W-MON", lambda t: {"ISO year": iso(t, "year"), "Week No": iso(t, "week")}),
    "week codes": ("W-MON", lambda t: {"period": t.strftime("%G%V")}),
    "week codes with a dash": ("W-MON", lambda t: {"time": t.strftime("%G-%V")}),
    "quarter codes": ("QS", lambda t: {"period": 10 * t.year + t.quarter}),
    "short month codes": ("MS", lambda t: {"period": t.year.astype(str) + t.month.astype(str)}),
    "fiscal years": ("YS", lambda t: {"when": [f"{y}-{(y + 1) % 100:02}" for y in t.year]}),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@settings(max_examples=3)
@given(
    day=st.dates(pd.Timestamp("1975").date(), pd.Timestamp("2030").date()),
    count=st.integers(60, 110),
    ids=st.sampled_from([["north"], ["007", "7"], ["a", "b", "c"]]),
    suffix=st.sampled_from(["csv", "csv", "xlsx", "frame"]),
)
def test_a_random_panel_in_any_spelling_reads_back(
    spelling, day, count, ids, suffix, tmp_path_factory
):
    freq, columns = SPELLINGS[spelling]
    times, y = pd.date_range(day, periods=count, freq=freq), np.arange(count * len(ids)) / 4
    rows = (pd.DataFrame({"shop": name, **columns(times)}) for name in ids)
    source = frame = (
        pd.concat(rows, ignore_index=True).assign(sales=y).sample(frac=1, random_state=0)
    )
    if suffix != "frame":
        source = tmp_path_factory.mktemp("spelling") / f"t.{suffix}"
        (frame.to_csv if suffix == "csv" else frame.to_excel)(source, index=False)
    found = tj.read_table(source)
    assert found["unique_id"].unique().tolist() == ids
    assert found["ds"].tolist() == times.tolist() * len(ids)
    assert found["y"].tolist() == y.tolist()


@pytest.mark.parametrize(
    ("freq", "down", "across"),
    [("MS", "%Y", "%b"), ("MS", "%B", "%Y"), ("h", "%Y-%m-%d", "%H:%M")],
)
def test_one_part_of_the_time_runs_down_and_the_other_across(freq, down, across, tmp_path):
    times = pd.date_range("2019", periods=70, freq=freq)
    long = pd.DataFrame({"a": times.strftime(down), "b": times.strftime(across), "y": range(70)})
    grid = long.pivot_table("y", "a", "b", sort=False)
    grid.assign(Total=grid.sum(axis=1)).to_csv(tmp_path / "t.csv")
    found = tj.read_table(tmp_path / "t.csv")
    assert found["ds"].tolist() == times.tolist()
    assert found["y"].tolist() == list(range(70))


def test_a_part_that_is_a_covariate_stays_and_the_plan_may_come_in_parts():
    table = pd.DataFrame({"year": 2023, "month": range(1, 11), "sales": 5.0, "price": 2})
    history = read_history(table, Request(covariates=CovariateRoles(future=("price", "month"))))
    plan = pd.DataFrame({"year": [2024, 2023, 2023], "month": [1, 12, 11], "price": [5, 4, 3]})
    assert with_plan(history, plan, Reading(), 3, ())[0].columns["price"][-3:].tolist() == [3, 4, 5]


def test_a_time_of_day_is_no_part_where_the_date_is_enough():
    days = pd.date_range("2024", periods=3)
    table = pd.DataFrame(
        {"site": [*"aaabbb"], "date": [*days] * 2, "hour": [9, 17, 8, 7, 9, 18], "load": 5}
    )
    assert tj.read_table(table)["ds"].tolist() == [*days] * 2


def test_the_header_decides_between_weeks_and_months_and_doubt_is_refused():
    def last(name, count, **options):
        codes = [f"2024-{n:02}" for n in range(1, count + 1)]
        return tj.read_table(pd.DataFrame({name: codes, "y": 1}), **options)["ds"].iloc[-1]

    assert last("Week", 12) == last("time", 12, freq="W") == pd.Timestamp("2024-03-18")
    assert last("time", 12) == pd.Timestamp("2024-12-01")
    with pytest.raises(tj.InputError, match="weeks or other periods"):
        last("time", 13)
    with pytest.raises(tj.InputError, match=r"'2024-53'.*no such week"):
        last("week", 53)


@pytest.mark.parametrize("form", ["{}{:02}", "{}-P{}"])
def test_thirteen_periods_roll_over_as_their_codes_do(form):
    codes = [form.format(year, n) for year in (2022, 2023) for n in range(1, 14)]
    assert continued(codes[:-1], 3) == [202313, 202401, 202402]
    table = pd.DataFrame({"period": codes, "y": 1.0, "price": 1})
    history = read_history(table, Request(covariates=CovariateRoles(future="price")))
    plan = pd.DataFrame({"period": [form.format(2024, 1)], "price": 7})
    assert with_plan(history, plan, Reading(), 1, ())[0].columns["price"][-1] == 7
    assert history.grid.seasons == (13,)


def test_long_step_numbers_are_no_codes():
    assert continued(range(20185, 20215), 1) == [20215]
    assert continued(range(201890, 201920), 1) == [201920]


@pytest.mark.parametrize("weeks", [[4, 4, 5], [4, 5, 4], [5, 4, 4]])
@pytest.mark.parametrize("leap", [0, 1])
def test_retail_periods_continue_also_after_a_53rd_week(weeks, leap):
    lengths = np.tile(weeks, 12) + leap * (np.arange(36) == 11)
    times = pd.Timestamp("2022-01-30") + pd.to_timedelta(7 * np.cumsum([0, *lengths]), "D")
    assert continued(times[:23], 14) == times[23:].tolist()


@pytest.mark.parametrize("freq", ["SMS", "SME"])
def test_half_months_continue(freq):
    times = pd.date_range("2023-11-01", periods=20, freq=freq)
    assert (
        continued(times[:12].delete(4), 8)
        == continued(times[:12], 8, freq=freq)
        == times[12:].tolist()
    )


@pytest.mark.parametrize(("start", "freq"), [("00:00", "15min"), ("00:30", "h"), ("06:00", "D")])
def test_stamps_a_few_seconds_off_are_moved_onto_their_grid(start, freq):
    times = pd.date_range(f"2024-01-01 {start}", periods=50, freq=freq)
    off = pd.to_timedelta(np.random.default_rng(0).integers(-9, 10, 47), "s")
    assert continued(times[:47] + off, 3) == times[47:].tolist()


@pytest.mark.parametrize("freq", ["h", "15min"])
@pytest.mark.parametrize("form", ["by series", "by time", "newest first", "wide"])
def test_the_repeated_hour_is_read_by_the_order_of_the_rows(freq, form):
    times = pd.date_range("2024-11-02 20:00", periods=60, freq=freq, tz="America/Chicago")
    wide = pd.DataFrame(
        {"time": times.tz_localize(None), "a": np.arange(60.0), "b": np.arange(60.0) + 60}
    )
    long = wide.melt("time", var_name="meter", ignore_index=False)
    forms = {
        "by series": long,
        "by time": long.sort_index(kind="stable"),
        "newest first": long[::-1],
    }
    found = tj.read_table(forms.get(form, wide), timezone="America/Chicago")
    assert found["ds"].tolist() == 2 * times.tolist()
    assert found["y"].tolist() == list(range(120))


def test_wall_clock_times_that_have_no_one_reading_are_refused():
    autumn = pd.date_range("2024-10-26", periods=60, freq="h", tz="Europe/Rome").tz_localize(None)
    table = pd.DataFrame({"ds": autumn, "y": 1.0})
    with pytest.raises(tj.InputError, match="pass timezone"):
        tj.read_table(table)
    with pytest.raises(tj.InputError, match="not in order"):
        tj.read_table(table.sample(frac=1, random_state=0), timezone="Europe/Rome")
    spring = table.assign(ds=pd.date_range("2024-03-30", periods=60, freq="h"))
    with pytest.raises(tj.InputError, match=r"2024-03-31 02:00.*skipped"):
        tj.read_table(spring, timezone="Europe/Rome")
    spring.loc[26, "y"] = np.nan
    assert len(tj.read_table(spring, timezone="Europe/Rome")) == 59


def test_dayfirst_leaves_dates_that_begin_with_their_year_alone():
    table = pd.DataFrame({"ds": ["01/02/2024", "2024-03-01", "01/04/2024"], "y": 1})
    assert tj.read_table(table, time_format="mixed", dayfirst=True)["ds"].dt.month.tolist() == [
        2,
        3,
        4,
    ]


@pytest.mark.parametrize(
    ("header", "freq", "stamp"),
    [
        ("ds", "W-SUN", "2024-12-29"),
        ("ds", "W-FRI", "2024-12-27"),
        ("ds", "W-MON", "2024-12-23"),
        ("Week starting", "W-SUN", "2024-12-22"),
        ("Week ending", "W-MON", "2024-12-30"),
        ("ds", "SME", "2024-12-31"),
        ("ds", "SMS", "2024-12-15"),
    ],
)
def test_an_event_falls_in_the_week_that_holds_it(header, freq, stamp):
    times = pd.date_range("2024-09-01", periods=20, freq=freq)
    history = read_history(pd.DataFrame({header: times, "y": 1.0}), Request())
    preparation = tj.Preparation(date_features=False, events={"feast": ["2024-12-25"]})
    calendar = Calendar.choose(history, 20, (), preparation)
    marks = calendar.features(
        history.grid, history.first_ticks + np.arange(20), history.anchors.repeat(20)
    )
    assert times[marks[:, 0] > 0].tolist() == [pd.Timestamp(stamp)]


@pytest.mark.parametrize("header", ["date", "MESS_DATUM"])
@pytest.mark.parametrize(
    ("form", "freq"),
    [("%Y%m%d%H", "h"), ("%Y%m%d%H%M", "30min"), ("%Y%m%d%H%M%S", "10s"), ("%Y%m%dT%H%M", "h")],
)
def test_a_time_in_digits_alone(form, freq, header):
    times = pd.date_range("2023-12-31 20:00", periods=60, freq=freq)
    cells = times.strftime(form) if "T" in form else times.strftime(form).astype("int64")
    assert tj.read_table(pd.DataFrame({header: cells, "y": 1}))["ds"].tolist() == times.tolist()


def test_digits_that_do_not_roll_over_as_times_stay_unix_seconds():
    seconds = 2024010100 + 3600 * np.arange(30)
    found = tj.read_table(pd.DataFrame({"timestamp": seconds, "y": 1}))["ds"]
    assert found.tolist() == pd.to_datetime(seconds, unit="s").tolist()


FIRSTS = pd.date_range("2019-03-01", periods=30, freq="MS")
HOURS = pd.date_range("2024-01-30", periods=96, freq="h")
FRENCH = "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc."


@pytest.mark.parametrize(
    ("parts", "options", "times"),
    [
        ({"": FIRSTS.year, " ": FIRSTS.month}, {}, FIRSTS),
        ({"Év": FIRSTS.year, "Hónap": FIRSTS.month}, {}, FIRSTS),
        ({"": FIRSTS.year, " ": np.take(FRENCH.split(), FIRSTS.month - 1)}, {}, FIRSTS),
        (
            {"Year": FIRSTS.strftime("%Y").where(~FIRSTS.year.duplicated()), "Month": FIRSTS.month},
            {},
            FIRSTS,
        ),
        ({"year": FIRSTS.year, "p2": FIRSTS.month}, {"time_col": "year,p2"}, FIRSTS),
        (
            {"d": HOURS.day, "m": HOURS.month, "j": HOURS.year, "u": HOURS.hour},
            {"time_col": "j,m,d,u"},
            HOURS,
        ),
        ({"YYYYMMDD": HOURS.strftime("%Y%m%d"), "HH": HOURS.hour + 1}, {}, HOURS),
        ({"day": HOURS.date, "at": 100 * HOURS.hour}, {"time_col": "day,at"}, HOURS),
    ],
)
def test_parts_of_a_time_need_no_known_name(parts, options, times, tmp_path):
    pd.DataFrame({**parts, "sales": 5}).to_csv(tmp_path / "t.csv", index=False)
    assert tj.read_table(tmp_path / "t.csv", **options)["ds"].tolist() == times.tolist()


def test_twelve_branches_are_not_months():
    table = pd.DataFrame({"year": FIRSTS.year, "branch": FIRSTS.month, "sales": 5})
    with pytest.raises(tj.InputError, match="id_col"):
        tj.read_table(table)


def test_a_stray_weekend_row_leaves_business_days_as_they_are(caplog):
    days = pd.bdate_range("2024-01-01", periods=200)
    table = pd.DataFrame({"ds": days.append(pd.to_datetime(["2024-03-03"])), "y": 1})
    assert tj.read_table(table)["ds"].tolist() == days.tolist()
    assert "1 weekend rows" in caplog.text
    assert len(tj.read_table(table, freq="D")) == 201
    saturdays = table.assign(
        ds=pd.bdate_range("2024-01-01", periods=201, freq="C", weekmask="1111110")
    )
    assert len(tj.read_table(saturdays)) == 201


@pytest.mark.parametrize("columns", [["Hour Ending"], ["date", "time"], ["Interval End"]])
def test_hours_that_are_stamped_at_their_end_are_summed_to_their_own_day(columns):
    days, hours = pd.date_range("2024-01-13", periods=9).repeat(24), np.tile(np.arange(1, 25), 9)
    parts = [days.strftime("%m/%d/%Y"), pd.Index(hours).map("{:02}:00".format)]
    times = parts if columns[1:] else [parts[0] + " " + parts[1]]
    times = [days + pd.to_timedelta(hours, "h")] if columns == ["Interval End"] else times
    table = pd.DataFrame({**dict(zip(columns, times, strict=True)), "load": days.day})
    found = tj.read_table(table, time_col=",".join(columns), freq="D", aggregate="sum")
    assert found["ds"].tolist() == days.unique().tolist()
    assert found["y"].tolist() == [24 * day for day in range(13, 22)]


@pytest.mark.parametrize("long_year", [2014, 2015, 2017])
def test_the_53rd_week_of_any_calendar_is_read_and_its_weeks_are_kept_for_updates(long_year):
    rows = [
        (y, w) for y in range(long_year - 1, long_year + 3) for w in range(1, 53 + (y == long_year))
    ]
    table = pd.DataFrame(rows, columns=["YEAR", "WEEK"]).assign(visits=np.arange(209.0))
    whole = tj.read_table(table)
    assert (whole["ds"].diff()[1:] == pd.Timedelta("7D")).all()
    assert long_year != 2014 or whole["ds"][52] == pd.Timestamp("2013-12-29")  # as the CDC has it
    model = tj.Forecaster("seasonalnaive", horizon=2).fit(table[:-3])
    assert model.update(table[-3:]).history().equals(whole)
    with pytest.raises(tj.InputError, match=f"{long_year}-w00"):
        tj.read_table(table.assign(WEEK=table.WEEK.mask(table.index == 52, 0)))


@pytest.mark.parametrize(
    ("step", "begin"),
    [
        ("h", "2024-10-25"),
        ("30min", "2024-03-29"),
        ("30min", "2024-10-25"),
        ("15min", "2024-01-01"),
        ("5min", "2024-10-25"),
    ],
)
def test_a_number_after_a_date_counts_the_days_periods(step, begin):
    end = pd.Timestamp(begin) + pd.Timedelta(days=5)
    times = pd.date_range(begin, end, freq=step, tz="Europe/London", inclusive="left")
    table = pd.DataFrame({"Day": times.strftime("%Y-%m-%d"), "demand": 1.5})
    table["SP"] = table.groupby("Day").cumcount() + 1
    found = tj.read_table(table, time_col=["Day", "SP"], timezone="Europe/London")
    assert found["ds"].tolist() == times.tolist()


def test_hours_with_the_name_of_their_zone():
    times = pd.date_range("2024-11-01", periods=96, freq="h", tz="America/Los_Angeles")
    text = [f"{t:%m/%d/%Y} {t.hour % 12 or 12} {'ap'[t.hour > 11]}.m. {t:%Z}" for t in times]
    table = pd.DataFrame({"Timestamp": text, "Demand": 1.5})
    assert tj.read_table(table, timezone=str(times.tz))["ds"].tolist() == times.tolist()
    with pytest.raises(tj.InputError, match=r"12 a\.m\. PDT"):
        tj.read_table(table, timezone="Europe/Rome")
    with pytest.raises(tj.InputError, match="--timezone"):
        tj.read_table(table.assign(Planned=np.arange(96) / 7), target_col="Demand")


@pytest.mark.parametrize("label", ["Week {}", "t{}", "{}. KW"])
def test_labels_that_form_a_sequence_are_steps_unless_they_roll_over(label):
    def read(numbers):
        return tj.read_table(pd.DataFrame({"week": [*map(label.format, numbers)], "y": 1.5}))

    assert (
        read(range(4, 24))["ds"].tolist()
        == read(range(23, 3, -1))["ds"].tolist()
        == [*range(4, 24)]
    )
    with pytest.raises(tj.InputError, match="time_format"):
        read([*range(40, 53), *range(1, 9)])


@pytest.mark.parametrize(("letter", "step"), [("Q", "QS"), ("K", "QS"), ("H", "6MS")])
def test_lettered_parts_of_a_year_under_unknown_headers(letter, step):
    times = pd.date_range("2015-01-01", periods=16, freq=step)
    table = pd.DataFrame({"Rok": times.year, "Wartość": 1.5})
    table["Część"] = letter + (table.groupby("Rok").cumcount() + 1).astype(str)
    assert tj.read_table(table, time_col="Rok,Część")["ds"].tolist() == times.tolist()


def test_only_a_whole_word_says_at_which_end_a_period_is_stamped():
    ends = ["Week ending", "week_end_date", "WeekEnd", "EndDate", "W/E", "weekending"]
    starts, neither = (
        ["Week Starting", "weekstart", "w/c"],
        ["attendance_date", "calendar", "spend"],
    )
    assert [*map(stamps_end, ends + starts + neither)] == [True] * 6 + [False] * 3 + [None] * 3
