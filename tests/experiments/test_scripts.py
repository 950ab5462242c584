"""The publishers' formats on small files written here, and every paper script on tiny data."""

import importlib
import os
import re
import runpy
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from experiments import bitcn
from experiments.datasets import protocols, publishers
from experiments.harness.evidence import Scores
from experiments.harness.runner import Run
from experiments.prepare import Unavailable, prepare
from tests.cases import output_of, python, tiny
from tests.experiments.test_downloads import HEAD
from tests.runtime.test_scaling import free_address


def zipped(path, **files):
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return path


def test_electricity_sums_quarters_to_kwh_from_a_clients_first_use(tmp_path):
    stamps = pd.date_range("2011-12-31 23:15", periods=12, freq="15min")
    lines = ['"";"MT_001";"MT_002"', *(f'"{t}";{n},5;{8 * (n > 7)}' for n, t in enumerate(stamps))]
    zipped(tmp_path / "electricity.zip", **{"LD2011_2014.txt": "\n".join(lines)})
    table = pd.read_parquet(prepare("electricity", tmp_path, tmp_path))
    assert table["y"].tolist() == [6, 10, 8]
    assert table["ds"].dt.strftime("%Y %H").tolist() == ["2012 00", "2012 01", "2012 01"]


def test_traffic_is_put_back_in_calendar_order(tmp_path):
    def day(value):
        return (
            "[" + ";".join(" ".join([str(value + station)] * 144) for station in (0, 0.5)) + "]\n"
        )

    files = {
        "randperm": "[3 1 2]\n",
        "stations_list": "[400000 400001]\n",
        "PEMS_trainlabels": "[5 3]",
        "PEMS_testlabels": "[4]",
    }
    table = publishers.traffic(
        zipped(tmp_path / "p.zip", PEMS_train=day(0.3) + day(0.1), PEMS_test=day(0.2), **files)
    )
    np.testing.assert_allclose(table["y"][::24], [0.1, 0.2, 0.3, 0.6, 0.7, 0.8])
    assert table["weekday"][::24].tolist() == [3, 4, 5] * 2


def test_parts_are_filtered_as_in_the_papers(tmp_path):
    rows = {
        "kept": [1, 0, 0] * 17,
        "rare": [1] + [0] * 49 + [1],
        "late": [0] * 15 + [1] * 36,
        "cut": [1] * 50 + [None],
    }
    rows["cut"][-1] = "?"
    lines = [f"{name}:1998-01-01 00-00-00:{','.join(map(str, y))}" for name, y in rows.items()]
    text = "\n".join([f"{HEAD}@frequency monthly\n@data", *lines])
    archive = zipped(tmp_path / "c.zip", **{"c.tsf": text})
    assert publishers.parts(archive)["unique_id"].tolist() == ["kept"] * 51


def test_rossmann_has_one_year_with_each_stores_traits(tmp_path):
    head = "Store,DayOfWeek,Date,Sales,Customers,Open,Promo,StateHoliday,SchoolHoliday\n"
    rows = "2,4,2015-01-01,9,1,1,0,0,1\n2,3,2014-12-31,7,2,1,0,0,1\n1,3,2014-01-01,0,0,0,0,a,1\n"
    (tmp_path / "t").write_text(head + rows)
    (tmp_path / "s").write_text(
        "Store,StoreType,Assortment,CompetitionDistance\n1,c,a,12\n2,a,b,5\n"
    )
    table = publishers.rossmann(tmp_path / "t", tmp_path / "s")
    assert table[["unique_id", "y", "state_holiday", "store_type"]].to_numpy().tolist() == [
        ["store_0001", 0, "a", "c"],
        ["store_0002", 7, "0", "a"],
    ]
    assert set().union(*protocols.ROLES["rossmann"].values()) == {*table.columns[3:]}


def test_an_extract_of_m5_has_the_food_stamp_days_of_each_items_state(tmp_path):
    head = "item_id,dept_id,cat_id,store_id,state_id,d_1,d_2,d_3\n"
    items = "A,D,C,CA_1,CA,0,4,1\nA,D,C,TX_1,TX,2,3,5\nB,D,C,TX_1,TX,7,7,7\n"
    days = "2011-02-04,d_1,,,1,1\n2011-02-05,d_2,,,1,0\n2011-02-06,d_3,Bowl,Sporting,0,1\n"
    (tmp_path / "s").write_text(head + items)
    (tmp_path / "c").write_text("date,d,event_name_1,event_type_1,snap_CA,snap_TX\n" + days)
    table = publishers.m5_with_events(tmp_path / "s", tmp_path / "c", "A_.*", days=2)
    assert table[["y", "snap"]].to_numpy().tolist() == [[4, 1], [1, 0], [3, 0], [5, 1]]
    assert table["event_name_1"].notna().tolist() == [False, True] * 2
    assert table["state_id"].tolist() == ["CA", "CA", "TX", "TX"]


def test_m5_items_are_available_in_the_weeks_with_a_price(tmp_path):
    files = {
        "s": "id,item_id,dept_id,cat_id,store_id,state_id,d_1,d_2\nA_CA_1,A,D,C,CA_1,CA,0,4\n",
        "c": "date,wm_yr_wk,d\n2011-02-04,11101,d_1\n2011-02-05,11102,d_2\n2011-02-06,11102,d_3\n",
        "p": "store_id,item_id,wm_yr_wk,sell_price\nCA_1,A,11102,9.58\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    table = publishers.m5(*(tmp_path / name for name in files))
    assert table[["unique_id", "y", "available"]].to_numpy().tolist() == [
        ["A_CA_1", 0, 0],
        ["A_CA_1", 4, 1],
    ]


def test_favorita_fills_days_without_sales_and_wiki_ranks_on_the_training_span(tmp_path):
    rows = [
        "0,2014-03-28,25,7,3.0,",
        "1,2014-03-30,25,7,-1.0,",
        "2,2014-03-31,25,7,2.5,",
        "3,2014-04-01,25,7,9.0,False",
    ]
    (tmp_path / "f").write_text(
        "\n".join(["id,date,store_nbr,item_nbr,unit_sales,onpromotion", *rows])
    )
    assert publishers.favorita(tmp_path / "f")["y"].tolist() == [3, 0, 0, 2.5]
    (tmp_path / "w").write_text('"Page","2016-12-31","2017-01-01"\n"a,b",5,\n"c",1,900\n')
    assert publishers.wiki(tmp_path / "w", pages=1)["unique_id"].tolist() == ["a,b"] * 2


def test_a_missing_file_says_how_to_get_it(tmp_path):
    with pytest.raises(SystemExit, match=r"m5_all_447d\.parquet is missing\. Put sales_train"):
        protocols.load("m5", tmp_path)
    with pytest.raises(Unavailable, match=r"sell_prices\.csv.*needs a login"):
        prepare("m5", tmp_path, tmp_path)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, retail = tmp_path_factory.mktemp("data"), tj.simulated_retail(8, 400, new_items=0)
    step, named = retail.groupby("unique_id").cumcount(), retail.assign(brand=retail["category"])
    hourly = retail.assign(ds=pd.Timestamp("2024") + pd.to_timedelta(step, unit="h"))
    monthly = retail[step < 51].assign(ds=np.tile(pd.date_range("2000", periods=51, freq="MS"), 8))
    shops = named.assign(
        open=1,
        promo=0,
        state_holiday="no",
        school_holiday=0,
        customers=retail["y"],
        store_type="a",
        assortment="b",
        competition_distance=1.0,
    )
    tables = {
        "electricity_321x35d": hourly,
        "traffic_20": hourly,
        "carparts_1046": monthly,
        "m5": retail,
        "favorita_1000": retail,
        "wiki_1000": retail,
        "pasta": named,
        "rossmann_2014": shops,
    }
    for name, table in tables.items():
        table.to_parquet(folder / f"{name}.parquet")
    return folder


def test_a_full_run_takes_no_extract(folder, tmp_path):
    run = Run(
        "bitcn",
        None,
        ["all"],
        ["--data", str(folder), "--full", "--plan", "--output", str(tmp_path)],
    )
    with pytest.raises(SystemExit, match=r"wiki\.parquet is missing"):
        run.load("wiki")


def test_the_grids_winner_is_the_one_that_validates_best(folder, tmp_path):
    run = Run("grid", None, ["all"], ["--data", str(folder), "--quick", "--output", str(tmp_path)])
    grid = [tj.Training(steps=30, learning_rate=rate) for rate in (1e-9, 1e-2, 1e-8)]
    assert run.tuned(run.load("m5"), tiny("mlp"), grid) == grid[1]


def test_a_data_set_ranks_by_the_mean_rank_over_its_metrics():
    def row(*figures):
        return Scores([[dict(zip(bitcn.RANKED, figures, strict=True))]])

    first = {"a": row(1, 1, 1, 900), "b": row(2, 2, 2, 2), "c": row(3, 3, 3, 3)}
    second = {"a": row(2, 2, 2, 2), "b": row(3, 3, 3, 3), "c": row(1, 1, 1, 1)}
    found = bitcn.mean_ranks([first, second])
    assert [own.mean("mean rank") for own in found.values()] == [1.5, 2.5, 2]


@pytest.mark.scripts
@pytest.mark.parametrize(
    ("paper", "table"),
    [
        ("deepar", "table-2"),
        ("deeptcn", "table-4-parts"),
        ("bitcn", "table-2-electricity"),
        ("tcnforecaster", "search-pasta"),
        ("forchestra", "table-4"),
    ],
)
def test_a_script_runs_and_a_second_run_trains_nothing(paper, table, folder, tmp_path, monkeypatch):
    main = importlib.import_module(f"experiments.{paper}").main
    arguments = ["--data", str(folder), "--quick", "--steps", "2", "--output", str(tmp_path)]
    main(arguments)
    first = pd.read_csv(tmp_path / f"{paper}-quick" / f"{table}.csv", index_col=0)
    assert first.iloc[:, 0].notna().sum() >= 2
    monkeypatch.delattr("tcnjax.training.trainer.Trainer.run")
    main(arguments)
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / f"{paper}-quick" / f"{table}.csv", index_col=0), first
    )


@pytest.mark.scripts
def test_vmapped_seeds_equal_seeds_in_a_row(folder, tmp_path):
    shared = ["--data", str(folder), "--seeds", "2", "--output"]
    runs = [
        Run("seeds", None, ["all"], [*shared, str(tmp_path / flag), flag])
        for flag in ("--vmap", "--no-vmap")
    ]
    data, training = runs[0].load("m5"), tj.Training(steps=10)
    one, other = (run.neural(data, tiny("mlp"), training).values("wql")[:, 0] for run in runs)
    np.testing.assert_allclose(one, other, rtol=1e-3)
    assert one[0] != one[1]


@pytest.mark.plans
@pytest.mark.parametrize("paper", ["forchestra", "bitcn", "deeptcn", "deepar", "tcnforecaster"])
def test_every_full_fit_has_room_on_eight_devices_of_40_gib(paper, folder, tmp_path):
    data = shutil.copytree(folder, tmp_path / "data")
    for full, extract, *_ in protocols.PROTOCOLS.values():
        if (data / f"{extract}.parquet").exists():
            (data / f"{extract}.parquet").rename(data / f"{full}.parquet")
    arguments = ("--data", data, "--full", "--plan", "--output", tmp_path)
    eight = {**os.environ, "JAX_NUM_CPU_DEVICES": "8"}
    text = output_of(python("-m", f"experiments.{paper}", *arguments, env=eight), 1500)
    rows = re.findall(r"(\d) data x (\d) member +\d+ +([\d.]+) +(\w+)$", text, re.MULTILINE)
    assert len(rows) == len(text.splitlines()) - 2 > 0 and not list(tmp_path.rglob("*.json"))
    assert all(int(data) * int(member) == 8 and float(gib) <= 40 for data, member, gib, _ in rows)
    if paper == "forchestra":
        assert re.search("MappedForchestra +model +5 in a row +2 data x 4 member", text)
        assert re.search("LSTM +model +5 under vmap", text)


@pytest.mark.scripts
def test_a_script_runs_on_two_hosts(folder, tmp_path):
    arguments = ("--data", folder, "--quick", "--steps", 2, "--only", "conductor", "--output")
    address = free_address()
    shared = {"JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address}
    shared |= {**os.environ, "TCNJAX_DISTRIBUTED": "1", "JAX_NUM_PROCESSES": "2"}
    both = [
        python(
            "-m", "experiments.forchestra", *arguments, tmp_path, env=shared | {"JAX_PROCESS_ID": n}
        )
        for n in "01"
    ]
    try:
        assert ["**table-4.**" in output_of(host) for host in both] == [True, False]
    finally:
        for host in both:
            host.kill()
    table = pd.read_csv(tmp_path / "forchestra-quick" / "table-4.csv", index_col=0)
    assert table["series_mase"][["Forchestra", "Forch-DnC", "mean"]].notna().all()


@pytest.mark.parametrize(
    "name",
    [
        *("accuracy", "compiling", "fullsize", "large", "hierarchies", "manual", "members"),
        *("prepare", "scale", "speed", "waiting"),
    ],
)
def test_a_benchmark_runs_by_its_short_name(name, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [name, "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module(f"experiments.{name}", run_name="__main__")
    assert capsys.readouterr().out.startswith("usage:")
