"""Fetching the publishers' files, from a server on the loopback address."""

import gzip
import http.server
import io
import threading
import zipfile
from urllib.parse import quote

import numpy as np
import pandas as pd
import pytest

from experiments import deepar, prepare
from experiments.datasets import protocols, publishers, sources

HEAD = "@relation x\n@attribute series_name string\n@attribute start_timestamp date\n"


def zipped(name, text, **more):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for path, each in {name: text, **more}.items():
            archive.writestr(path, each)
    return content.getvalue()


def tsf(frequency, rows):
    lines = [f"T{n}:1998-01-01 00-00-00:{','.join(map(str, y))}" for n, y in enumerate(rows, 1)]
    return zipped("x.tsf", f"{HEAD}@frequency {frequency}\n@data\n" + "\n".join(lines))


@pytest.fixture
def served(monkeypatch):
    """What the server has, by file name. Every source's address leads to it."""
    files = {}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            if (content := files.get(self.path[1:])) is None:
                return self.send_error(404)
            self.send_response(200)
            self.send_header("Content-Length", str(len(content) + content.endswith(b"cut")))
            self.end_headers()
            self.wfile.write(content)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        root = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        for name, source in sources.SOURCES.items():
            here = {
                file: address and f"{root}/{quote(file)}" for file, address in source.files.items()
            }
            monkeypatch.setitem(sources.SOURCES, name, source._replace(files=here))
        yield files
        server.shutdown()


@pytest.mark.slow
def test_it_makes_what_it_can_and_says_what_the_rest_needs(served, tmp_path):
    sales = "DATE,QTY_B1_1,QTY_B2_1,PROMO_B1_1,PROMO_B2_1\n2014-01-02,7,3,0,1\n2014-01-03,5,4,1,0\n"
    served["pasta.zip"] = zipped("hierarchical_sales_data.csv", sales)
    hours = "\n".join(",".join(str(100 * t + n) for n in range(22)) for t in range(900))
    served["traffic.txt.gz"] = served["electricity.txt.gz"] = gzip.compress(hours.encode())
    served |= {"pems-sf.zip": b"is cut", "electricity.zip": b"<html>"}
    flags = ["--raw", str(tmp_path / "raw"), "--data", str(tmp_path)]
    with pytest.raises(SystemExit) as stop:
        prepare.main(flags)
    said = dict(line.split(": ", 1) for line in str(stop.value).splitlines())
    made = {path.stem: pd.read_parquet(path) for path in tmp_path.glob("*.parquet")}
    shipped = ["m1_monthly", "m3_monthly", "m3_quarterly", "m3_yearly", "tourism_quarterly"]
    assert (
        set(made)
        == set(sources.SOURCES) - set(said)
        == {"pasta", "traffic_20", "electricity_321x35d", *shipped}
    )
    assert "needs a login" in said["m5"] and "404" in said["m4_hourly"]
    assert "did not come" in said["traffic"] and "Cannot read" in said["electricity"]
    assert not list(tmp_path.glob("raw/*pems*"))
    assert made["pasta"].drop(columns="ds").iloc[2].tolist() == ["B2_1", 3, 1, "B2"]
    assert made["traffic_20"].iloc[-1].tolist() == ["s019", pd.Timestamp("2015-02-07 11:00"), 89919]
    assert made["electricity_321x35d"].iloc[0].tolist() == [
        "c000",
        pd.Timestamp("2012-01-03 12:00"),
        6000,
    ]
    served.clear()
    prepare.main(["pasta", *flags])  # from the file that it kept


@pytest.mark.scripts
def test_a_papers_table_runs_with_no_manual_step(served, tmp_path):
    rows = np.random.default_rng(0).poisson(1.5, (30, 51)).tolist()
    served["car_parts_dataset_with_missing_values.zip"] = tsf("monthly", [*rows, [1] * 50 + ["?"]])
    folders = ["--data", str(tmp_path / "data"), "--output", str(tmp_path)]
    deepar.main([*folders, "--quick", "--steps", "2", "--only", "parts"])
    assert pd.read_csv(tmp_path / "deepar-quick" / "table-2.csv")["average"].notna().all()
    assert protocols.load("parts", tmp_path / "data").table["unique_id"].nunique() == 30


def test_the_first_series_of_an_archive_are_those_of_its_file(tmp_path):
    (tmp_path / "x.zip").write_bytes(tsf("daily", [[n, n] for n in range(12)]))
    assert set(publishers.monash(tmp_path / "x.zip", series=3)["unique_id"]) == {"T1", "T2", "T3"}
