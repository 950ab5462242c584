"""The publishers' own files, as long tables under the papers' protocols."""

import io
import re
import tempfile
import zipfile
from itertools import chain, islice, takewhile
from pathlib import Path

import numpy as np
import pandas as pd

import tcnjax as tj
from experiments.datasets.shapes import long


def monash(archive: Path, series: int | None = None) -> pd.DataFrame:
    """A table of the Monash archive (Godahewa et al. 2021), or its first ``series``."""
    with zipfile.ZipFile(archive) as files, tempfile.TemporaryDirectory() as folder:
        (name,) = (name for name in files.namelist() if name.endswith(".tsf") and "/" not in name)
        with files.open(name) as lines, (path := Path(folder, "table.tsf")).open("wb") as copy:
            copy.writelines(takewhile(lambda line: line.strip() != b"@data", lines))
            copy.writelines(chain([b"@data\n"], islice(lines, series)))
        return tj.read_table(path)


def lstnet(
    file: Path, start: str, prefix: str, series: int | None = None, hours: int = 0
) -> pd.DataFrame:
    """The first ``series`` and the last ``hours`` of a table of Lai et al. (2018). It has no
    header and no times."""
    wide = pd.read_csv(file, header=None).iloc[:, :series]
    wide.index = pd.date_range(start, periods=len(wide), freq="h")
    return long(wide.iloc[-hours:].rename(columns=f"{prefix}{{:03}}".format))


def pasta(archive: Path) -> pd.DataFrame:
    """Daily sales and promotions. The days on which the shop was closed have no rows."""
    with zipfile.ZipFile(archive) as files, files.open("hierarchical_sales_data.csv") as file:
        wide = pd.read_csv(file, index_col="DATE", parse_dates=True)
    sold = wide.filter(regex="^QTY_").rename(columns=lambda name: name.removeprefix("QTY_"))
    table = long(sold).assign(promotion=wide["PROMO_" + sold.columns].to_numpy().T.ravel())
    return table.assign(brand=table["unique_id"].str.partition("_")[0])


def rossmann(train: Path, stores: Path) -> pd.DataFrame:
    """The stores' sales in 2014."""
    rows = pd.read_csv(train, parse_dates=["Date"], dtype={"StateHoliday": str})
    rows = rows[rows["Date"].dt.year == 2014].merge(pd.read_csv(stores), on="Store")
    rows = rows.sort_values(["Store", "Date"], ignore_index=True)
    further = ["Customers", "Open", "Promo", "StateHoliday", "SchoolHoliday", "StoreType"]
    further += ["Assortment", "CompetitionDistance"]
    table = rows[further].rename(columns=lambda name: re.sub(r"\B(?=[A-Z])", "_", name).lower())
    keys = {"unique_id": rows["Store"].map("store_{:04}".format), "ds": rows["Date"]}
    return pd.DataFrame({**keys, "y": rows["Sales"]}).join(table)


def electricity(archive: Path) -> pd.DataFrame:
    """kWh for each hour from 2012. The file has kW, stamped at the end of each quarter of an hour,
    and zeros before a client joined, which are left out."""
    with zipfile.ZipFile(archive) as files, files.open("LD2011_2014.txt") as file:
        power = pd.read_csv(file, sep=";", decimal=",", index_col=0, parse_dates=True)
    hourly = power.resample("h", closed="right", label="left").sum() / 4
    return long(hourly.where(hourly.cumsum() > 0).loc["2012":]).dropna().reset_index(drop=True)


def traffic(archive: Path) -> pd.DataFrame:
    """Mean occupancy for each hour, with the days put back in order. The publisher removed
    holidays without listing them, so ``ds`` counts hours and ``weekday`` is a covariate."""

    def numbers(text: str) -> np.ndarray:
        return np.loadtxt(io.StringIO(text.strip().strip("[]").replace(";", "\n")), ndmin=2)

    with zipfile.ZipFile(archive) as files:
        order, stations, *labels = (
            numbers(files.read(name).decode())[0].astype(int)
            for name in ("randperm", "stations_list", "PEMS_trainlabels", "PEMS_testlabels")
        )
        lines = (
            line
            for name in ("PEMS_train", "PEMS_test")
            for line in files.read(name).decode().splitlines()
        )
        days = np.array(
            [numbers(line).reshape(len(stations), 24, 6).mean(-1) for line in lines if line]
        )
    unshuffled = np.argsort(order)
    table = long(
        pd.DataFrame(
            days[unshuffled].swapaxes(1, 2).reshape(-1, len(stations)), columns=stations.astype(str)
        )
    )
    return table.assign(weekday=np.concatenate(labels)[unshuffled][table["ds"] // 24])


def parts(archive: Path) -> pd.DataFrame:
    """The whole series with ten months of demand, some of it in the first and the last 15."""
    wide = monash(archive).pivot(index="ds", columns="unique_id", values="y")
    sold = wide > 0
    return long(
        wide.loc[:, wide.notna().all() & (sold.sum() >= 10) & sold[:15].any() & sold[-15:].any()]
    )


def m5(sales: Path, calendar: Path, prices: Path) -> pd.DataFrame:
    """Daily sales. An item is ``available`` in the weeks for which it has a price."""
    wide, days = pd.read_csv(sales), pd.read_csv(calendar, parse_dates=["date"]).set_index("d")
    days = days.loc[[name for name in wide if name.startswith("d_")]]
    ids = wide["item_id"] + "_" + wide["store_id"]
    weekly = pd.read_csv(prices).assign(id=lambda p: p["item_id"] + "_" + p["store_id"])
    priced = weekly.pivot(index="wm_yr_wk", columns="id", values="sell_price").reindex(
        index=days["wm_yr_wk"], columns=ids
    )
    table = long(pd.DataFrame(wide[days.index].to_numpy(np.float32).T, days["date"], ids))
    return table.assign(available=priced.notna().to_numpy(np.int8).T.ravel())


def m5_with_events(sales: Path, calendar: Path, ids: str = ".*", days: int = 0) -> pd.DataFrame:
    """The last ``days`` of the items whose ``ids`` match, with events, food-stamp days and the
    items' groups."""
    wide, dates = pd.read_csv(sales), pd.read_csv(calendar, parse_dates=["date"]).set_index("d")
    wide.index = wide["item_id"] + "_" + wide["store_id"]
    wide = wide[wide.index.str.fullmatch(ids)]
    dates = dates.loc[[name for name in wide if name.startswith("d_")]].iloc[-days:]
    table = long(pd.DataFrame(wide[dates.index].to_numpy(np.int16).T, dates["date"], wide.index))
    table["snap"] = dates["snap_" + wide["state_id"]].to_numpy(np.int8).T.ravel()
    for name in ("event_name_1", "event_type_1"):
        table[name] = pd.Categorical(dates[name]).take(np.arange(len(table)) % len(dates))
    for name in ("item_id", "dept_id", "cat_id", "store_id", "state_id"):
        table[name] = pd.Categorical(wide[name]).repeat(len(dates))
    return table


def favorita(train: Path, series: int | None = None) -> pd.DataFrame:
    """Unit sales to March 2014. The file has no row for a day without sales; returns count as 0."""
    columns = ["date", "store_nbr", "item_nbr", "unit_sales"]
    pieces = pd.read_csv(train, usecols=columns, parse_dates=["date"], chunksize=5_000_000)
    rows = pd.concat(piece[piece["date"] <= "2014-03-31"] for piece in pieces)
    wide = rows.pivot(index="date", columns=["store_nbr", "item_nbr"], values="unit_sales").asfreq(
        "D"
    )
    wide.columns = [f"{store}_{item}" for store, item in wide.columns]
    wide = wide.iloc[:, :series]
    return long(wide.fillna(0).clip(lower=0).astype(np.float32))


def wiki(train: Path, pages: int = 10_000) -> pd.DataFrame:
    """The pages with the most views up to the end of 2016. An empty cell stays missing."""
    wide = pd.read_csv(train, index_col="Page").T
    wide.index = pd.to_datetime(wide.index)
    return long(wide[wide.loc[:"2016"].sum().nlargest(pages).index])
