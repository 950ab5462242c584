"""Where each table comes from: the publisher's files, and the reader that makes the table."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import pandas as pd

from experiments.datasets import publishers

_UCI = "https://archive.ics.uci.edu/static/public"
_LSTNET = "https://raw.githubusercontent.com/laiguokun/multivariate-time-series-data/master"


class Source(NamedTuple):
    """``read`` takes the ``files`` in their order. Each has an address, unless it needs a login."""

    read: Callable[..., pd.DataFrame]
    files: Mapping[str, str | None]
    login: str = ""  # the page that has them


def _kaggle(read: Callable[..., pd.DataFrame], competition: str, *files: str) -> Source:
    return Source(read, dict.fromkeys(files), f"https://www.kaggle.com/c/{competition}/data")


def _monash(read: Callable[..., pd.DataFrame], record: int, name: str) -> Source:
    return Source(read, {f"{name}.zip": f"https://zenodo.org/records/{record}/files/{name}.zip"})


def _lstnet(name: str, **settings: object) -> Source:
    files = {f"{name}.txt.gz": f"{_LSTNET}/{name}/{name}.txt.gz"}
    return Source(partial(publishers.lstnet, **settings), files)


_M5 = ("m5-forecasting-accuracy", "sales_train_evaluation.csv", "calendar.csv")
_FAVORITA = ("favorita-grocery-sales-forecasting", "train.csv")
SOURCES = {
    "carparts_1046": _monash(publishers.parts, 4656022, "car_parts_dataset_with_missing_values"),
    "electricity": Source(
        publishers.electricity,
        {"electricity.zip": f"{_UCI}/321/electricityloaddiagrams20112014.zip"},
    ),
    "traffic": Source(publishers.traffic, {"pems-sf.zip": f"{_UCI}/204/pems+sf.zip"}),
    "pasta": Source(publishers.pasta, {"pasta.zip": f"{_UCI}/611/hierarchical+sales+data.zip"}),
    "m5": _kaggle(publishers.m5, *_M5, "sell_prices.csv"),
    "favorita": _kaggle(publishers.favorita, *_FAVORITA),
    "wiki": _kaggle(publishers.wiki, "web-traffic-time-series-forecasting", "train_2.csv"),
    "rossmann_2014": _kaggle(
        publishers.rossmann, "rossmann-store-sales", "rossmann/train.csv", "rossmann/store.csv"
    ),
    # The extracts, which stand in for the larger tables on a CPU.
    "electricity_321x35d": _lstnet("electricity", start="2012", prefix="c", hours=35 * 24),
    "traffic_20": _lstnet("traffic", start="2015", prefix="s", series=20),
    "favorita_1000": _kaggle(partial(publishers.favorita, series=1000), *_FAVORITA),
    "wiki_1000": _monash(
        partial(publishers.monash, series=1000),
        4656075,
        "kaggle_web_traffic_dataset_without_missing_values",
    ),
    "m5_all_447d": _kaggle(partial(publishers.m5_with_events, days=447), *_M5),
    "m5_foods3_tx3": _kaggle(partial(publishers.m5_with_events, ids="FOODS_3_.*_TX_3"), *_M5),
    "tourism_monthly": _monash(publishers.monash, 4656096, "tourism_monthly_dataset"),
    "m4_hourly": _monash(publishers.monash, 4656589, "m4_hourly_dataset"),
}
