"""The script that replays a shop's orders."""

import tcnjax as tj
from experiments import orders


def test_only_the_shop_with_a_shelf_life_throws_goods_away():
    sales = tj.simulated_retail(series=6, days=120, new_items=0)[["unique_id", "ds", "y"]]
    found = orders.replays(sales, 8, ["cheap shelves", "keeps for 3 days"])
    assert not found.waste["cheap shelves"].any() and found.waste["keeps for 3 days"].all()
    assert (found.stock["cheap shelves"] > found.stock["keeps for 3 days"]).all()
