"""One setting turns off what tcnjax adds to a paper."""

import numpy as np
import pytest

import tcnjax as tj
from tcnjax import core
from tcnjax.core.setup import ConfiguredModel
from tcnjax.tables.request import Request
from tcnjax.tables.whole import read_history
from tcnjax.training.settings import settle
from tests.cases import HORIZON, TINY, prepared, tiny

PUBLISHED = {
    "deepar": (tj.Gaussian(), "mean+1", "scale+1"),
    "deeptcn": (tj.Quantiles((0.5, 0.9), False, units="data", ordered=False), "none", "uniform"),
    "bitcn": (tj.StudentT(df=3, softplus=True), "mean+1", "uniform"),
    "forchestra": (tj.Point(softplus=True, units="data", ordered=False), "clamped", "uniform"),
}


def settled(table, model, **training):
    configured = ConfiguredModel.of(read_history(table, Request()), model, HORIZON)
    return configured.model, settle(tj.Training(**training), configured)


@pytest.mark.parametrize("name", sorted(set(TINY) - {"forktcn"}))
def test_a_faithful_model_trains_without_our_additions(name, table):
    additions = ("recency", "id_dropout", "average", "final_pass", "weight_decay")
    model, training = settled(table, tiny(name, faithful=True))
    assert [getattr(training, setting) for setting in additions] == [0] * 5
    assert not getattr(model, "base", model).hints
    assert all(getattr(settled(table, tiny(name))[1], setting) for setting in additions)
    assert settled(table, tiny(name, faithful=True), recency=0.5)[1].recency == 0.5


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_faithful_model_has_its_papers_head_scaling_and_sampling(name, table):
    model, training = settled(table, tiny(name, faithful=True))
    assert (model.head, model.scaling, training.sampling) == PUBLISHED[name]


def test_a_faithful_model_sees_an_outlier_as_it_is():
    def seen(faithful):
        model, batch, _ = prepared(tiny("deepar", faithful=faithful, scaling="none"))
        return model.lagged(batch.but(y=0 * batch.y + 5e4), model.scale(batch))[0, -1, 0]

    assert seen(True) == 5e4
    assert seen(False) == pytest.approx(6 + np.log(1e4 * 5 - 5))


def test_deepars_own_sampling_has_no_cap(table):
    table = table.assign(y=np.where(table["unique_id"] == "s0", 189.0, 1.0))
    panel = core.prepare(table, tiny("deepar"), horizon=HORIZON)[2]
    shares = np.diff(core.make_sampler(panel, capped=False).thresholds / 2**32, prepend=0)
    np.testing.assert_allclose(shares, [0.95, *[0.01] * 5], atol=2e-3)


def test_the_default_model_has_no_paper():
    with pytest.raises(tj.InputError, match="faithful"):
        tj.ForkTCN(faithful=True)
