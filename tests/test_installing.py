"""The package as a user installs it: in a new environment, and used outside the checkout."""

import os
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import requires

import pandas as pd
import pytest
from packaging.requirements import Requirement

from tests.cases import ROOT, sales
from tests.storage.test_remote import s3  # noqa: F401

pytestmark = pytest.mark.installs
UV = [sys.executable, "-m", "uv", "--quiet"]
FORECAST = "tcnjax forecast sales.csv --horizon 7 -o forecast.csv"
ADAPTERS = {"gluonts", "fev", "sktime"}  # make test-adapters installs each of them alone
ACCELERATORS = {"cuda12": "jax-cuda12-plugin", "tpu": "libtpu"}
SPARK = """
import pandas, pyspark, tcnjax as tj
builder = pyspark.sql.SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false")
table = builder.getOrCreate().createDataFrame(pandas.read_csv("sales.csv"))
model = tj.Forecaster(horizon=7, training=tj.Training(steps=0)).fit(table)
model.predict(table).to_frame().toPandas().to_csv("forecast.csv")
"""
USES = {
    "classical": [f"{FORECAST} -m ets"],
    "chronos": [f"{FORECAST} -m chronos2"],
    "cloud": [
        "tcnjax fit sales.csv --horizon 7 --steps 0 -o s3://bucket/model",
        "tcnjax predict s3://bucket/model -o forecast.csv",
    ],
    "spark": ["python in_spark.py"],
}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository of the files that git would take from the checkout, as they are now."""
    folder = tmp_path_factory.mktemp("source")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    shutil.copytree(ROOT / "tcnjax", folder / "tcnjax")
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "test"]):
        subprocess.run([*git, *words], cwd=folder, check=True)
    return folder


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([*UV, "build", "--out-dir", folder, source], check=True)  # by way of the sdist
    return next(folder.glob("*.whl"))


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Installs a requirement, with no pinned versions, and gives a way to run its commands."""
    monkeypatch.chdir(tmp_path)
    sales().to_csv("sales.csv", index=False)
    (tmp_path / "in_spark.py").write_text(SPARK)
    monkeypatch.setenv("PATH", f"{tmp_path / 'venv' / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
    monkeypatch.setenv("SPARK_LOCAL_HOSTNAME", "localhost")
    for name in ("XLA_FLAGS", "PYTHONPATH"):
        monkeypatch.delenv(name, raising=False)

    def installed(requirement, *flags):
        subprocess.run([*UV, "venv", "--python", sys.executable, "venv"], check=True)
        subprocess.run([*UV, "pip", "install", "--python", "venv", requirement, *flags], check=True)
        return lambda line: subprocess.check_output(line.split(), text=True, timeout=600)

    yield installed
    shutil.rmtree(tmp_path / "venv", ignore_errors=True)


def assert_forecast_is_near_the_sales():
    means = pd.read_csv("forecast.csv").groupby("unique_id")["mean"].mean()
    assert means.tolist() == pytest.approx(sales().groupby("unique_id")["y"].mean().tolist(), 0.25)


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_with_no_extra_a_file_becomes_a_forecast_and_orders(way, install, source, request):
    run = install(request.getfixturevalue(way) if way == "wheel" else f"git+{source.as_uri()}")
    items = {"unique_id": [f"s{n}" for n in range(6)], "on_hand": [0] * 5 + [9999], "lead_time": 2}
    pd.DataFrame(items).assign(service_level=0.9).to_csv("items.csv", index=False)
    run("tcnjax fit sales.csv --horizon 7 -o shop")
    run("tcnjax predict shop -o forecast.csv")
    run("tcnjax order shop items.csv -o orders.csv")
    assert_forecast_is_near_the_sales()
    assert (pd.read_csv("orders.csv")["order"] > 0).tolist() == [True] * 5 + [False]


def test_the_demo_beats_its_rivals(install, wheel, tmp_path):
    lines = [line.split() for line in install(f"{wheel}[demo]")("tcnjax demo").splitlines()]
    wql = {words[0]: float(words[1]) for words in lines if len(words) == 4 and "." in words[1][:2]}
    assert len(wql) == 4 and min(wql, key=wql.get) == "ForkTCN"
    assert "<html" in (tmp_path / "tcnjax-demo" / "report.html").read_text("utf-8")


@pytest.mark.parametrize("extra", USES)
def test_an_extra_runs_by_itself(extra, install, wheel, request, monkeypatch):
    if extra == "cloud":
        import fsspec

        request.getfixturevalue("s3")
        monkeypatch.setenv("FSSPEC_S3_ENDPOINT_URL", fsspec.config.conf["s3"]["endpoint_url"])
    run = install(f"{wheel}[{extra}]")
    for line in USES[extra]:
        run(line)
    assert_forecast_is_near_the_sales()


def resolve(requirement):
    command = [*UV[:-1], "pip", "compile", "--python-platform", "x86_64-manylinux_2_31", "-"]
    return subprocess.run(command, input=requirement, text=True, capture_output=True, check=False)


def required_by(package, extra):
    """What an installed package's extra adds to it."""
    return {
        need.name: need.extras
        for need in map(Requirement, requires(package))
        if need.marker and need.marker.evaluate({"extra": extra})
    }


@pytest.mark.parametrize(("extra", "runtime"), ACCELERATORS.items())
def test_an_accelerators_extra_asks_for_its_runtime(extra, runtime):
    (of_jax,) = required_by("tcnjax", extra)["jax"]
    assert runtime in required_by("jax", of_jax)


@pytest.mark.parametrize(("extra", "runtime"), ACCELERATORS.items())
def test_an_accelerators_extra_has_versions_that_go_together(extra, runtime, wheel):
    if (alone := resolve(runtime)).returncode and "403 Forbidden" in alone.stderr:
        pytest.skip(f"The package index refuses {runtime}, so its versions cannot be checked.")
    together = resolve(f"{wheel}[{extra}]")
    assert f"{runtime}==" in together.stdout, together.stderr


def test_no_extra_is_left_out():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert set(project["optional-dependencies"]) == {"demo", *USES, *ADAPTERS, *ACCELERATORS}
