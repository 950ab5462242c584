"""Overrides, look-alikes and rivals, for a table in parts."""

import pandas as pd
import pytest

import tcnjax as tj
from tests.cases import plan
from tests.tables.conftest import assert_same_table

pytestmark = pytest.mark.usefixtures("small_memory")
SMALL = {"memory": "1MB"}


def test_overrides_and_prices_mean_the_same_in_parts(fitted, many):
    sheet = pd.DataFrame([{"brand": "a", "factor": 1.5}, {"unique_id": "s7", "add": 4}])
    whole = fitted.predict(many, future=plan(many))
    prices = pd.DataFrame({"unique_id": whole.ids, "price": range(len(whole.ids))})
    parts = list(fitted.predict_parts(many, future=plan(many), **SMALL))
    assert len(parts) > 2
    found = pd.concat(part.adjust(sheet).times(prices).to_frame() for part in parts)
    assert_same_table(found, whole.adjust(sheet).times(prices).to_frame())
    with pytest.raises(tj.InputError, match="the table is in parts"):
        parts[0].adjust(pd.DataFrame([{"brand": "a", "add": 4}]))


def test_rivals_need_the_whole_table(many):
    with pytest.raises(tj.InputError, match="A model with rivals needs all series at once"):
        tj.Forecaster(horizon=5, future="promotion", rivals="brand", **SMALL).fit(many)
