"""Where each table comes from: the publisher's files, and the reader that makes the table."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple
from urllib.parse import quote

import pandas as pd

from experiments.datasets import benchmark_files as tasks
from experiments.datasets import packages, publishers

_UCI = "https://archive.ics.uci.edu/static/public"
_GITHUB = "https://raw.githubusercontent.com"
_LSTNET = f"{_GITHUB}/laiguokun/multivariate-time-series-data/master"


class Source(NamedTuple):
    """``read`` takes the ``files`` in their order. Each has an address, unless it needs a login."""

    read: Callable[..., pd.DataFrame]
    files: Mapping[str, str | None]
    login: str = ""  # the page that has them
    suffix: str = ".parquet"  # of the table that is made


def _kaggle(read: Callable[..., pd.DataFrame], competition: str, *files: str) -> Source:
    return Source(read, dict.fromkeys(files), f"https://www.kaggle.com/c/{competition}/data")


def _monash(read: Callable[..., pd.DataFrame], record: int, name: str) -> Source:
    return Source(read, {f"{name}.zip": f"https://zenodo.org/records/{record}/files/{name}.zip"})


def _lstnet(name: str, **settings: object) -> Source:
    files = {f"{name}.txt.gz": f"{_LSTNET}/{name}/{name}.txt.gz"}
    return Source(partial(publishers.lstnet, **settings), files)


def _github(read: Callable[..., pd.DataFrame], folder: str, *files: str) -> Source:
    """``folder`` starts with the owner, the repository and the revision."""
    repository = folder.split("/")[1]
    addresses = {f"{repository}/{file}": f"{_GITHUB}/{quote(f'{folder}/{file}')}" for file in files}
    return Source(read, addresses)


def _r(package: str, name: str, shape: Callable[..., pd.DataFrame], **settings: object) -> Source:
    """A table of an R package, such as ``fpp3/1.0.1``."""
    read = partial(packages.from_r, shape=shape, **settings)
    return _github(read, f"cran/{package}/data", f"{name}.rda")


def _r_monthly(package: str, name: str, time: str, target: str, *ids: str) -> Source:
    return _r(package, name, packages.monthly, time=time, ids=ids, target=target)


def _competition(name: str, kind: str, freq: str) -> Source:
    return Source(partial(packages.competition, name, kind, freq), {})


def _prices(market: str, *covariates: str) -> Source:
    files = {f"{market}.csv": f"https://zenodo.org/records/4624805/files/{market}.csv"}
    return Source(partial(tasks.prices, market=market, covariates=covariates), files)


def _hierarchy(group: str) -> Source:
    address = "https://nixtla-public.s3.amazonaws.com/hierarchical-data/datasets.zip"
    return Source(partial(tasks.hierarchy, group=group), {"hierarchies.zip": address})


_M5 = ("m5-forecasting-accuracy", "sales_train_evaluation.csv", "calendar.csv")
_FAVORITA = ("favorita-grocery-sales-forecasting", "train.csv")
_PAPERS = {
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
}

_FPP3, _TSIBBLEDATA, _BAYESM = "fpp3/1.0.1", "tsibbledata/0.4.1", "bayesm/3.1-6"
_ETT, _VN2 = "zhouhaoyi/ETDataset/main/ETT-small", "SupChains/VN2/HEAD/Data"
_DARTS = "unit8co/darts/master/datasets"
_BIZITOBS = (
    "BizITObs/BizITObservabilityData/HEAD/Publication-wise/IAAI 2024/AutoMixer for Improved "
    "Multivariate Time-Series Forecasting on Business and IT Observability Data/Time Series"
)
_CPUS = ("24ae8d", "53ea38", "5f5533", "77c1ca", "825cc2", "ac20cd", "c6585a", "fe7f93")
_NAB = {
    "realAWSCloudwatch": [
        *(f"ec2_cpu_utilization_{host}" for host in _CPUS),
        *("ec2_disk_write_bytes_1ef3de", "ec2_disk_write_bytes_c0d644"),
        *("ec2_network_in_257a54", "ec2_network_in_5abac7", "elb_request_count_8c0756"),
        *("grok_asg_anomaly", "iio_us-east-1_i-a2eb1cd9_NetworkIn"),
        *("rds_cpu_utilization_cc0c53", "rds_cpu_utilization_e47b3b"),
    ],
    "realKnownCause": [
        *("cpu_utilization_asg_misconfiguration", "ec2_request_latency_system_failure"),
        *("machine_temperature_system_failure", "rogue_agent_key_updown"),
    ],
}
_BENCHMARKS = {
    "m5_foods3_tx3": _kaggle(partial(publishers.m5_with_events, ids="FOODS_3_.*_TX_3"), *_M5),
    "tourism_monthly": _monash(publishers.monash, 4656096, "tourism_monthly_dataset"),
    "m4_hourly": _monash(publishers.monash, 4656589, "m4_hourly_dataset"),
    "m3_monthly": _competition("M3", "monthly", "MS"),
    "m3_quarterly": _competition("M3", "quarterly", "QS"),
    "m3_yearly": _competition("M3", "yearly", "YS"),
    "m1_monthly": _competition("M1", "monthly", "MS"),
    "tourism_quarterly": _competition("Tourism", "quarterly", "QS"),
    "aus_tourism": _github(tasks.aus_tourism, _DARTS, "australian_tourism.csv"),
    "fred_md": _monash(publishers.monash, 4654833, "fred_md_dataset"),
    "exchange": Source(
        tasks.exchange, {"exchange_rate.txt.gz": f"{_LSTNET}/exchange_rate/exchange_rate.txt.gz"}
    ),
    "m4_weekly": _github(
        partial(tasks.m4, freq="W"),
        "Mcompetitions/M4-methods/master/Dataset",
        *("Train/Weekly-train.csv", "Test/Weekly-test.csv"),
    ),
    "walmart": _kaggle(
        tasks.walmart,
        "walmart-recruiting-store-sales-forecasting",
        *("walmart/train.csv", "walmart/features.csv"),
    ),
    "saugeen": _monash(tasks.saugeen, 4656058, "saugeenday_dataset"),
    "l2c_hourly": _github(
        partial(tasks.columns, kept="^(Weekly|activity)", per="h"), _BIZITOBS, "L2C.csv"
    ),
    "application_10s": _github(
        partial(tasks.columns, kept=r":(latency\.mean|calls\.sum)$"), _BIZITOBS, "Application.csv"
    ),
    "ett1_15min": _github(partial(tasks.columns, prefix="ett1_"), _ETT, "ETTm1.csv"),
    "ett2_hourly": _github(
        partial(tasks.columns, prefix="ett2_", per="h", how="sum"), _ETT, "ETTm2.csv"
    ),
    "epf_de": _prices("DE", "ampirion_zonal_load_forecast", "wind_power_forecast"),
    "epf_np": _prices("NP", "grid_load_forecast", "wind_power_forecast"),
    "gefcom2014": Source(
        tasks.gefcom2014,
        {"GEFCom2014.zip": "https://www.dropbox.com/s/pqenrr2mcvl0hk9/GEFCom2014.zip?dl=1"},
    ),
    "global_economy": _r(_TSIBBLEDATA, "global_economy", packages.global_economy),
    "fred_qd": _r("BVAR/1.0.5", "fred_qd", packages.fred_qd),
    "aus_inbound": _r_monthly(_FPP3, "aus_inbound", "Month", "Count", "Country", "Purpose"),
    "aus_livestock": _r_monthly(_TSIBBLEDATA, "aus_livestock", "Month", "Count", "Animal", "State"),
    "us_gas": _r_monthly("USgas/0.1.2", "usgas", "date", "y", "state", "process"),
    "nsw_offences": _r_monthly(_FPP3, "nsw_offences", "Month", "Count", "Type"),
    "aus_births": _r_monthly(_FPP3, "aus_births", "Month", "Births", "State"),
    "cheese": _r(_BAYESM, "cheese", packages.cheese),
    "tuna": _r(_BAYESM, "tuna", packages.tuna),
    "jewelry": _r("expsmooth/2.3", "jewelry", packages.jewelry),
    "ilinet": _github(
        partial(tasks.untimed, freq="W-SUN", start="1997-10-12"), _DARTS, "ILINet.csv"
    ),
    "traffic_weekly": _monash(publishers.monash, 4656135, "traffic_weekly_dataset"),
    "chicago_l": _r("modeldata/1.4.0", "Chicago", packages.chicago),
    "favorita_transactions": _kaggle(
        tasks.favorita_transactions,
        _FAVORITA[0],
        *("transactions.csv", "stores.csv", "holidays_events.csv"),
    ),
    "vehicle_trips": _monash(
        publishers.monash, 5122535, "vehicle_trips_dataset_with_missing_values"
    ),
    "otexts_views": _r(_FPP3, "otexts_views", packages.otexts_views),
    "bike_sharing": Source(
        tasks.bike_sharing, {"bike-sharing.zip": f"{_UCI}/275/bike+sharing+dataset.zip"}
    ),
    "pedestrian": _r("tsibble/1.1.4", "pedestrian", packages.pedestrian),
    "ercot_price": _github(
        partial(tasks.prices, market="ercot_price"),
        "ourownstory/neuralprophet-data/629f0fb1a690872db6aea5a5ab40e5e80401a96c/datasets",
        "price_ercot_dam.csv",
    ),
    "vic_elec": _r(_TSIBBLEDATA, "vic_elec", packages.vic_elec),
    "nab_cloud_5min": _github(
        tasks.nab,
        "numenta/NAB/master/data",
        *(f"{folder}/{name}.csv" for folder, names in _NAB.items() for name in names),
    ),
    "los_loop_speed": _github(
        partial(tasks.untimed, freq="5min", start="2012-03-01"),
        "lehaifeng/T-GCN/master/data",
        "los_speed.csv",
    ),
    "hier_prison": Source(
        tasks.prison,
        {"prison_population.csv": "https://otexts.com/fpp3/extrafiles/prison_population.csv"},
    ),
    "hier_labour": _hierarchy("Labour"),
    "hier_wiki": _hierarchy("Wiki2"),
    "hier_tourism_monthly": _hierarchy("TourismLarge"),
    "vn2": _github(
        tasks.vn2,
        _VN2,
        *("Week 8 - 2024-06-03 - Sales.csv", "Week 0 - In Stock.csv", "Week 0 - Master.csv"),
    ),
    "vn2_stock": _github(tasks.vn2_stock, _VN2, "Week 0 - 2024-04-08 - Initial State.csv")._replace(
        suffix=".csv"
    ),
    "online_retail_log": Source(
        tasks.online_retail, {"online-retail.zip": f"{_UCI}/352/online+retail.zip"}
    ),
}
SOURCES = _PAPERS | _BENCHMARKS
