"""The input that tells a plain network, and a conductor, which steps were available."""

import numpy as np
import pytest

import tcnjax as tj
from tcnjax.storage import migrate
from tests.cases import fit, plan, sales, tiny

TABLE = sales().assign(on_sale=lambda t: 1 * (t.index % 7 > 0))
OTHER = TABLE.assign(on_sale=1)
ROLES = {"future": [], "static": [], "available": "on_sale"}


@pytest.mark.slow
@pytest.mark.parametrize("availability", [None, True])
def test_a_faithful_forchestra_reads_it_only_if_asked(availability):
    base = tj.MLP(8, covariates=False, availability=availability, faithful=True)
    model = fit(tiny("forchestra", base=base, faithful=True), TABLE, ROLES)
    one, other = (model.predict(table).to_frame()["mean"] for table in (TABLE, OTHER))
    weights = [model.member_weights(table).iloc[:, 1] for table in (TABLE, OTHER)]
    assert [one.equals(other), weights[0].equals(weights[1])] == [not availability] * 2
    function = model.as_function(future=plan(TABLE))
    np.testing.assert_allclose(function.mean(function.inputs).ravel(), one, rtol=1e-4)


def test_an_earlier_search_goes_on_with_the_network_that_it_began():
    paper = tj.Forchestra.paper()
    stored = {"format": 3, "identity": {"horizon": 7}}
    assert migrate.search(stored, [paper])[1][0].base == paper.base.clone(availability=None)
    assert migrate.search({}, [paper])[1][0].base.availability
