import numpy as np
import pandas as pd
import pytest

from tests.cases import sales


@pytest.fixture
def small_memory(monkeypatch):
    """With ``memory="1MB"``, a part then holds about four series."""
    monkeypatch.setattr("tcnjax.io.budget._LEAST_ROOM", 130_000)


@pytest.fixture(scope="session")
def many():
    """Thirty series with gaps, a late start, an early end and a wrong value, in no order."""
    table, rng = sales(30), np.random.default_rng(1)
    day, name = (table["ds"] - table["ds"].min()).dt.days, table["unique_id"]
    table.loc[(name == "s4") & (day == 50), "y"] = 1e5
    gone = ((name == "s7") & (day < 40)) | ((name == "s9") & (day > 67))
    gone |= (rng.random(len(table)) < 0.05) & (day < 60)
    return table[~gone].sample(frac=1, random_state=0).reset_index(drop=True)


def assert_same_table(found, expected):
    """The same rows in the same order, whatever the type of the labels."""
    assert list(found) == list(expected) and len(found) == len(expected) > 0
    for name in expected:
        if expected[name].dtype.kind == "f":
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-4, atol=1e-4)
        elif expected[name].dtype.kind == "M":
            assert list(pd.to_datetime(found[name])) == list(expected[name])
        else:
            assert list(found[name].astype(str)) == list(expected[name].astype(str))
