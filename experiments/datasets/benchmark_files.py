"""The publishers' files of the benchmarks' tasks, as long tables."""

import ast
import io
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO

import pandas as pd

from experiments.datasets.publishers import monash
from experiments.datasets.shapes import dated, joined, long, on_grid, undated

_STATES = "NSW|VIC|QLD|SA|WA|TAS|NT"
_CELSIUS, _PERCENT = 41, 100  # what the bike table's weather was divided by
_LEAST_WEEKS = 2 * 39  # a horizon to train on, and one to test


def _member(archive: Path | IO[bytes], name: str) -> IO[bytes]:
    """The file whose path in a zip archive ends with ``name``."""
    with zipfile.ZipFile(archive) as files:
        paths = [path for path in files.namelist() if f"/{path}".endswith(f"/{name}")]
        return io.BytesIO(files.read(paths[0] if paths else name))


def _timed(file: Path | IO[bytes]) -> pd.DataFrame:
    """A CSV file whose first column has the times."""
    wide = pd.read_csv(file, index_col=0)
    return wide.set_axis(pd.to_datetime(wide.index).tz_localize(None))


def columns(
    file: Path, kept: str = ".", prefix: str = "", per: str | None = None, how: str = "mean"
) -> pd.DataFrame:
    """A series for each column that matches ``kept``; with ``per``, aggregated to that step."""
    wide = _timed(file).filter(regex=kept).add_prefix(prefix)
    return long(wide.resample(per).agg(how) if per else wide)


def untimed(file: Path, freq: str, start: str, kept: str = ".") -> pd.DataFrame:
    """The same for a file that has no times."""
    wide = pd.read_csv(file).select_dtypes("number").filter(regex=kept)
    return on_grid(long(dated(wide, freq, start)), freq)


def aus_tourism(file: Path) -> pd.DataFrame:
    """Without the row numbers, and without the states' totals, which fev-bench lacks."""
    return untimed(file, "QS", "1998", f"^(?!Unnamed|({_STATES})$)")


def exchange(file: Path) -> pd.DataFrame:
    """Eight rates, with no header."""
    return long(dated(pd.read_csv(file, header=None).rename(columns=str), "B"))


def m4(train: Path, test: Path, freq: str) -> pd.DataFrame:
    """Each series with its test values."""
    past, later = (pd.read_csv(file, index_col=0) for file in (train, test))
    return undated({name: [*y.dropna(), *later.loc[name]] for name, y in past.iterrows()}, freq)


def saugeen(archive: Path) -> pd.DataFrame:
    """The river's mean flow in each month."""
    return long(monash(archive).set_index("ds")["y"].resample("MS").mean().to_frame("saugeen"))


def walmart(train: Path, features: Path) -> pd.DataFrame:
    """The departments that still sell in the last week, with their stores' covariates."""
    rows, stores = (pd.read_csv(file, parse_dates=["Date"]) for file in (train, features))
    keys = {"unique_id": joined(rows[["Store", "Dept"]], "_"), "ds": rows["Date"]}
    table = on_grid(pd.DataFrame({**keys, "y": rows["Weekly_Sales"]}), "W-FRI")
    weeks = table.groupby("unique_id")["ds"]
    whole = (weeks.transform("max") == rows["Date"].max()) & (
        weeks.transform("size") > _LEAST_WEEKS
    )
    table = table[whole].assign(Store=lambda t: t["unique_id"].str.partition("_")[0].astype(int))
    stores = stores.rename(columns={"Date": "ds"}).astype({"IsHoliday": float})
    return table.merge(stores, how="left", on=["Store", "ds"]).drop(columns="Store")


def prices(file: Path, market: str, covariates: Sequence[str] = ()) -> pd.DataFrame:
    """Hourly prices, and the day-ahead forecasts in the columns after them."""
    names = ["y", *covariates]
    wide = _timed(file).iloc[:, : len(names)].set_axis(names, axis=1)
    return on_grid(wide.reset_index(names="ds").assign(unique_id=market), "h")


def gefcom2014(archive: Path) -> pd.DataFrame:
    """The last two years of the extended track. Its hours count from 1."""
    book = _member(_member(archive, "GEFCom2014-E_V2.zip"), "GEFCom2014-E.xlsx")
    rows = pd.read_excel(book, "Hourly", engine="calamine")
    hours = pd.to_datetime(rows["Date"]) + pd.to_timedelta(rows["Hour"] - 1, unit="h")
    table = {"unique_id": "load", "ds": hours, "y": rows["load"], "temperature": rows["T"]}
    return pd.DataFrame(table)[hours.dt.year >= 2013]


def favorita_transactions(transactions: Path, stores: Path, holidays: Path) -> pd.DataFrame:
    """Each store's daily count. A holiday is one of the country, its state or its city."""
    names = {"store_nbr": "unique_id", "date": "ds", "transactions": "y"}
    table = on_grid(pd.read_csv(transactions, parse_dates=["date"]).rename(columns=names), "D")
    days = pd.read_csv(holidays, parse_dates=["date"]).query("not transferred & type != 'Work Day'")
    places = pd.read_csv(stores).assign(National="Ecuador")
    places = places.rename(columns={"state": "Regional", "city": "Local"}).melt(
        "store_nbr", ["National", "Regional", "Local"], "locale", "locale_name"
    )
    kept = days.merge(places, on=["locale", "locale_name"]).astype({"store_nbr": str})
    rows = pd.MultiIndex.from_frame(table[["unique_id", "ds"]])
    return table.assign(holiday=rows.isin(kept.set_index(["store_nbr", "date"]).index) * 1.0)


def bike_sharing(archive: Path) -> pd.DataFrame:
    """Rentals by the hour. An hour that the file lacks repeats the one before."""
    rows = pd.read_csv(_member(archive, "hour.csv"), parse_dates=["dteday"])
    hours = rows["dteday"] + pd.to_timedelta(rows["hr"], unit="h")
    weather = {"temp": rows["temp"] * _CELSIUS, "hum": rows["hum"] * _PERCENT}
    table = {"ds": hours, "y": rows["cnt"], "workingday": rows["workingday"], **weather}
    return on_grid(pd.DataFrame(table).assign(unique_id="dc"), "h").ffill()


def nab(*files: Path) -> pd.DataFrame:
    """A series for each file, named after its folder and itself."""
    tables = (
        pd.read_csv(file, header=0, names=["ds", "y"], parse_dates=["ds"]).assign(
            unique_id=f"{file.parent.name}/{file.stem}", ds=lambda t: t["ds"].dt.floor("5min")
        )
        for file in files
    )
    return on_grid(pd.concat(tables), "5min")


def prison(file: Path) -> pd.DataFrame:
    """Prisoners by state, gender, legal status and indigenous status."""
    rows = pd.read_csv(file, parse_dates=["Date"]).rename(columns=str.lower)
    levels = rows[["state", "gender", "legal", "indigenous"]]
    table = pd.DataFrame({"unique_id": joined(levels), "ds": rows["date"], "y": rows["count"]})
    return table.join(levels).sort_values(["unique_id", "ds"], ignore_index=True)


def _labour(name: str) -> dict[str, str]:
    status, gender, state = ast.literal_eval(name)
    levels = {"status": status, "gender": gender, "state": state}
    return {"unique_id": f"{state}/{gender}/{status}", **levels}


def _wiki(name: str) -> dict[str, str]:
    return dict(zip(("language", "access", "agent"), name.split("_"), strict=False))


def _tourism(name: str) -> dict[str, str]:
    return {"state": name[0], "zone": name[:2], "region": name[:3], "purpose": name[3:]}


_LEVELS: dict[str, Callable[[str], dict[str, str]]] = {
    "Labour": _labour,
    "Wiki2": _wiki,
    "TourismLarge": _tourism,
}


def hierarchy(archive: Path, group: str) -> pd.DataFrame:
    """The lowest series of a table in HierarchicalForecast's archive. Their names hold their
    levels."""
    lowest = pd.read_csv(_member(archive, f"{group}/agg_mat.csv"), index_col=0).columns
    table = long(_timed(_member(archive, f"{group}/data.csv"))[lowest])
    levels = pd.DataFrame({"unique_id": name, **_LEVELS[group](name)} for name in lowest)
    levels = levels.iloc[table["unique_id"].cat.codes].reset_index(drop=True)
    return table.assign(**levels)


def _items(file: Path) -> pd.DataFrame:
    rows = pd.read_csv(file)
    return rows.set_axis(joined(rows[["Store", "Product"]], "_").rename("unique_id"))


def vn2(sales: Path, in_stock: Path, master: Path) -> pd.DataFrame:
    """Weekly sales up to the last played week."""
    sold = _items(sales).filter(like="-")
    there, traits = _items(in_stock).loc[sold.index, sold.columns], _items(master).loc[sold.index]
    table = long(sold.T.set_axis(pd.to_datetime(sold.columns)))
    names = {"store": "Store", "product": "Product", "group": "ProductGroup"}
    static = {
        name: traits[column].astype(str).to_numpy().repeat(sold.shape[1])
        for name, column in (names | {"department": "Department"}).items()
    }
    return table.assign(in_stock=there.to_numpy(int).ravel(), **static)


def vn2_stock(state: Path) -> pd.DataFrame:
    """What each item has, and has on its way, before the first played week."""
    names = {"End Inventory": "on_hand", "In Transit W+1": "due_1", "In Transit W+2": "due_2"}
    return _items(state)[list(names)].rename(columns=names).reset_index()


def online_retail(archive: Path) -> pd.DataFrame:
    """A log of single sales, under the publisher's names."""
    rows = pd.read_excel(_member(archive, "Online Retail.xlsx"), engine="calamine")
    kept = ["InvoiceDate", "StockCode", "Country", "Quantity", "UnitPrice"]
    return rows[kept].astype({"StockCode": str})
