"""The script that measures rivals and look-alikes."""

import pandas as pd
import pytest

from experiments import planning
from tests.planning.shops import shop
from tests.planning.test_rivals import SALES


@pytest.mark.slow
def test_real_groups_beat_none_on_a_shared_market():
    table = SALES.rename(columns={"promotion": "mailer"}).assign(display=0)
    wql = pd.DataFrame(planning.rivals("journey", table, 0)).set_index("groups").wql
    assert wql["real"] < 0.6 * min(wql["none"], wql["random"])


@pytest.mark.slow
def test_a_good_guess_beats_a_cold_start_among_unlike_items():
    table = shop([3**n for n in range(10)], pd.date_range("2024-01-01", periods=250))
    rows = planning.look_alikes("pasta", table.assign(promotion=0, brand="a"), 1)
    wql = pd.DataFrame(rows).set_index(["own days", "way"]).wql
    assert wql[0, "a guess"] < 0.6 * wql[0, "cold start"]
