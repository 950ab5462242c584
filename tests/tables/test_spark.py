"""Real PySpark, with two executor processes on the loopback address."""

import doctest
import os
import re
import sys
from pathlib import Path

import pandas as pd
import pytest

import tcnjax as tj
from tests.cases import fit, plan, tiny
from tests.tables.conftest import assert_same_table

pytestmark = [pytest.mark.spark, pytest.mark.usefixtures("small_memory")]
SMALL = {"memory": "1MB"}


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    import pyspark

    home, folder = Path(pyspark.__file__).parent, tmp_path_factory.mktemp("spark")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("SPARK_LOCAL_HOSTNAME", "localhost")
        patch.setenv("SPARK_HOME", str(home))
        patch.setenv("SPARK_SCALA_VERSION", "2.13")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
        settings = {
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.sql.shuffle.partitions": "2",
            "spark.sql.session.timeZone": "America/New_York",
            "spark.sql.warehouse.dir": str(folder),
        }
        builder = pyspark.sql.SparkSession.builder.master("local-cluster[2,1,1024]")
        session = builder.config(map=settings).getOrCreate()
        yield session
        session.stop()


def collected(frame):
    found = frame.toArrow().to_pandas(date_as_object=False)
    return found.sort_values([c for c in ("unique_id", "ds") if c in found], ignore_index=True)


def in_spark(spark, frame, kind="date"):
    import pyarrow as pa

    table = pa.Table.from_pandas(frame.assign(ds=frame.ds.astype(str)), preserve_index=False)
    found = spark.createDataFrame(table)
    return found.withColumn("ds", found.ds.cast(kind))


def test_the_default_forecasts_the_same_on_executors_that_load_it_once(spark, fitted, many):
    ahead = plan(many)
    ahead = pd.concat([ahead, ahead[ahead.unique_id == "s1"].assign(unique_id="z")]).assign(
        brand="a"
    )
    whole = fitted.predict(many, future=ahead)
    forecast = fitted.predict(in_spark(spark, many), future=in_spark(spark, ahead), **SMALL)
    frame = forecast.to_frame([0.2, 0.9])
    assert type(frame).__module__.startswith("pyspark") and dict(frame.dtypes)["ds"] == "date"
    assert_same_table(collected(frame), whole.to_frame([0.2, 0.9]))
    assert_same_table(collected(forecast.total(1, 3)), whole.total(1, 3))
    more = pd.DataFrame({"brand": ["a"], "factor": 1.5})
    found = forecast.adjust(spark.createDataFrame(more)).times(2).total()
    assert_same_table(collected(found), whole.adjust(more).times(2).total())
    items = pd.DataFrame(
        {"unique_id": whole.ids, "on_hand": 5, "lead_time": 2, "service_level": 0.9}
    )
    assert_same_table(collected(forecast.orders(spark.createDataFrame(items))), whole.orders(items))
    with pytest.raises(tj.InputError, match="supplier's limits"):
        forecast.orders(items.assign(supplier=1), suppliers=pd.DataFrame({"supplier": [1]}))

    sent = forecast._model

    def who(part):
        model = sent.value
        mark = vars(model).setdefault("mark", os.urandom(8).hex())  # lost if it is loaded again
        return pd.DataFrame({"executor": [os.getcwd()], "process": os.getpid(), "mark": mark})

    found = forecast._frame(who).toArrow().to_pandas()
    assert len(found) > 4 and found["executor"].nunique() == 2
    assert found["mark"].nunique() == found["process"].nunique() == 2


def test_a_fit_takes_a_sample_and_days_are_on_the_sessions_clock(spark, many):
    model = fit(tiny("pretrained"), in_spark(spark, many, "timestamp"), SMALL)
    assert any("Fitted on a sample of" in note for note in model.notes)
    found = collected(model.predict(future=plan(many)).to_frame())
    found["ds"] = found["ds"].dt.tz_convert("America/New_York")
    assert_same_table(found, model.predict(many, future=plan(many), memory="9GB").to_frame())


def test_bad_input_is_refused_on_the_driver(spark, fitted, many):
    twice = in_spark(spark, pd.concat([many, many[many.unique_id == "s9"][:1]]))
    with pytest.raises(tj.InputError, match=r"series 's9' .* is a duplicate"):
        fitted.predict(twice, future=plan(many), **SMALL)
    with pytest.raises(tj.InputError, match="'promotion' is missing"):
        fitted.predict(in_spark(spark, many)).to_frame()
    with pytest.raises(tj.InputError, match="A hierarchy needs all series at once"):
        tj.Forecaster(horizon=5, hierarchy=[["brand"]]).fit(twice)
    with pytest.raises(tj.InputError, match="Only fit and predict take a Spark DataFrame"):
        fitted.backtest(twice)


def test_a_short_plan_leaves_out_only_its_series(spark, fitted, many):
    ahead = plan(many)
    ahead = ahead[(ahead.unique_id == "s7") | (ahead.ds != "2024-03-12")]
    found = fitted.predict(in_spark(spark, many), future=in_spark(spark, ahead), **SMALL).to_frame()
    expected = fitted.predict(many, future=ahead).to_frame()
    assert_same_table(found.toPandas().sort_values(["unique_id", "ds"]), expected)


def test_the_example_of_the_reference_runs(spark, table, tmp_path):
    in_spark(spark, table[["unique_id", "ds", "y"]]).write.parquet(str(tmp_path / "sales"))
    text = re.sub(r'"(sales|forecast)"', rf'"{tmp_path}/\1"', tj.SparkForecast.__doc__)
    names = {"tj": tj, "spark": spark, "brief": tj.Training(steps=0)}
    example = doctest.DocTestParser().get_doctest(text, names, "example", None, None)
    assert tuple(doctest.DocTestRunner().run(example)) == (0, 3)
    assert len(pd.read_parquet(tmp_path / "forecast")) == 6 * 7
