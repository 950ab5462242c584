"""The benchmarks' readers, on a few rows in each publisher's format."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

from experiments.benchmarks.tasks import TABLE
from experiments.datasets.sources import SOURCES
from experiments.prepare import Unavailable, prepare
from tests.experiments.test_downloads import HEAD, zipped


def workbook(sheet, **columns):
    pd.DataFrame(columns).to_excel(content := io.BytesIO(), sheet_name=sheet, index=False)
    return content.getvalue()


def archive(group, name):
    sums, data = f',"{name}"\nall,1\n', f',all,"{name}"\n2016-01-01,7,5\n'
    return zipped(f"{group}/agg_mat.csv", sums, **{f"{group}/data.csv": data})


FRIDAYS = pd.date_range("2010-02-05", periods=80, freq="W-FRI").strftime("%F")
WALMART = [f"1,1,{day},{n},FALSE" for n, day in enumerate(FRIDAYS) if n != 78]
WALMART += [f"1,2,{FRIDAYS[0]},9,FALSE", f"1,3,{FRIDAYS[-1]},9,FALSE"]  # one ends, and one is new
GEFCOM = workbook("Hourly", Date=["2012-12-31", "2013-01-01"], Hour=[24, 1], load=[1, 2], T=[3, 4])
SALE = {"InvoiceNo": [1], "StockCode": [71053], "Quantity": [6], "InvoiceDate": ["2010-12-01"]}
ETT = "date,OT\n2016-07-01 00:00:00,1\n2016-07-01 00:15:00,2\n"
# For each table: the publisher's files, then the number of rows and the last one.
CASES = {
    "aus_tourism": ([",NSW - hol,NSW\n0,3,9\n1,4,9\n"], 2, "NSW - hol,1998-04-01,4"),
    "exchange": ([gzip.compress(b"1,2\n3,4\n5,6\n")], 6, "1,1970-01-05,6"),
    "m4_weekly": (['"V1","V2","V3"\n"W1","1",\n', "V1,V2\nW1,2\n"], 2, "W1,1970-01-11,2"),
    "walmart": (
        [
            "\n".join(["Store,Dept,Date,Weekly_Sales,IsHoliday", *WALMART]),
            f"Store,Date,CPI,IsHoliday\n1,{FRIDAYS[-1]},211.5,TRUE\n",
        ],
        80,
        f"1_1,{FRIDAYS[-1]},79,211.5,1",
    ),
    "saugeen": (
        [zipped("s.tsf", f"{HEAD}@frequency daily\n@data\nT1:1915-01-31 00-00-00:9,2,4")],
        2,
        "saugeen,1915-02-01,3",
    ),
    "l2c_hourly": (
        ["date,activity_A,Unable\n2020-11-01 00:00:00+00:00,1,0\n2020-11-01 00:05:00+00:00,2,0\n"],
        1,
        "activity_A,2020-11-01,1.5",
    ),
    "application_10s": (
        [
            "date,R:latency.mean,R:latency.sum,R:calls.sum,R:erroneousCalls.sum\n2023-03-13,1,2,3,4\n"
        ],
        2,
        "R:calls.sum,2023-03-13,3",
    ),
    "ett1_15min": ([ETT], 2, "ett1_OT,2016-07-01 00:15:00,2"),
    "ett2_hourly": ([ETT], 1, "ett2_OT,2016-07-01,3"),
    "epf_de": (["Date,Price,Load,Wind\n2012-01-09 00:00:00,35,16,3\n"], 1, "DE,2012-01-09,35,16,3"),
    "ercot_price": (["ds,y,real\n2015-01-01 00:00:00,22,9\n"], 1, "ercot_price,2015-01-01,22"),
    "gefcom2014": (
        [zipped("GEFCom2014 Data/GEFCom2014-E_V2.zip", zipped("GEFCom2014-E.xlsx", GEFCOM))],
        1,
        "load,2013-01-01,2,4",
    ),
    "ilinet": (["DATE,AGE 65\n1997-10-12,\n1997-10-19,5\n"], 1, "AGE 65,1997-10-19,5"),
    "los_loop_speed": (["773869\n64\n62\n"], 2, "773869,2012-03-01 00:05:00,62"),
    "favorita_transactions": (
        [
            "date,store_nbr,transactions\n2013-12-03,1,7\n2013-12-05,1,8\n",
            "store_nbr,city,state,type\n1,Quito,Pichincha,D\n",
            "date,type,locale,locale_name,transferred\n2013-12-05,Holiday,Local,Quito,False\n",
        ],
        3,
        "1,2013-12-05,8,1",
    ),
    "bike_sharing": (
        [
            zipped(
                "hour.csv",
                "dteday,hr,workingday,temp,hum,cnt\n2011-01-01,0,1,1,1,3\n2011-01-01,2,0,0.5,0.25,4",
            )
        ],
        3,
        "dc,2011-01-01 02:00:00,4,0,20.5,25",
    ),
    "nab_cloud_5min": (
        ["timestamp,value\n2014-02-14 14:32:00,1\n2014-02-14 14:34:00,2\n"] * 21,
        21,
        "realKnownCause/rogue_agent_key_updown,2014-02-14 14:30:00,1.5",
    ),
    "hier_prison": (
        ["Date,State,Gender,Legal,Indigenous,Count\n2005-01-01,ACT,Male,Remanded,ATSI,7\n"],
        1,
        "ACT/Male/Remanded/ATSI,2005-01-01,7,ACT,Male,Remanded,ATSI",
    ),
    "hier_labour": (
        [archive("Labour", "['Full', 'Males', 'Victoria']")],
        1,
        "Victoria/Males/Full,2016-01-01,5,Full,Males,Victoria",
    ),
    "hier_wiki": ([archive("Wiki2", "de_MOB_AAG_1")], 1, "de_MOB_AAG_1,2016-01-01,5,de,MOB,AAG"),
    "hier_tourism_monthly": (
        [archive("TourismLarge", "ABCHol")],
        1,
        "ABCHol,2016-01-01,5,A,AB,ABC,Hol",
    ),
    "vn2": (
        [
            "Store,Product,2024-05-27,2024-06-03\n0,126,1,2\n1,126,3,4\n",
            "Store,Product,2024-05-27,2024-06-03\n1,126,True,False\n0,126,True,True\n",
            "Store,Product,ProductGroup,Department\n1,126,301202,30\n0,126,1,1\n",
        ],
        4,
        "1_126,2024-06-03,4,0,1,126,301202,30",
    ),
    "vn2_stock": (
        ["Store,Product,Sales,End Inventory,In Transit W+1,In Transit W+2\n0,126,9,3,0,1\n"],
        1,
        "0_126,3,0,1",
    ),
    "online_retail_log": (
        [zipped("Online Retail.xlsx", workbook("Sales", **SALE, UnitPrice=[3.5], Country=["UK"]))],
        1,
        "2010-12-01,71053,UK,6,3.5",
    ),
    "m3_yearly": ([], 18319, "N0645,1937-01-01,4001"),
}


@pytest.mark.parametrize("name", CASES)
def test_a_publishers_file_becomes_its_table(name, tmp_path):
    contents, rows, last = CASES[name]
    for file, content in zip(SOURCES[name].files, contents, strict=True):
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).write_bytes(content.encode() if isinstance(content, str) else content)
    path = prepare(name, tmp_path, tmp_path / "data")
    table = pd.read_csv(path) if name == "vn2_stock" else pd.read_parquet(path)
    line = table[-1:].to_csv(header=False, index=False, float_format="%g").strip()
    assert (len(table), line) == (rows, last)


@pytest.mark.scripts
def test_a_table_of_an_r_package_is_read_and_a_damaged_one_is_named(tmp_path):
    import rdata

    rows = {"date": [0.0, 59.0], "state": "Ohio", "process": "Fuel", "y": [1.0, 2.0]}
    (file := tmp_path / "USgas" / "usgas.rda").parent.mkdir()
    rdata.write_rda(file, {"usgas": pd.DataFrame(rows)})
    table = pd.read_parquet(prepare("us_gas", tmp_path, tmp_path))
    np.testing.assert_array_equal(table["y"], [1, np.nan, 2])
    assert table.iloc[-1, :2].tolist() == ["Ohio/Fuel", pd.Timestamp("1970-03-01")]
    file.write_bytes(file.read_bytes()[:40])
    with pytest.raises(Unavailable, match=r"Cannot read USgas/usgas\.rda"):
        prepare("us_gas", tmp_path, tmp_path)


def test_every_task_has_a_source():
    tables = (pd.read_csv(file)["file"] for file in (TABLE, TABLE.with_name("hierarchies.csv")))
    assert set(pd.concat(tables)) <= set(SOURCES)
