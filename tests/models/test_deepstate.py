"""DeepState and SQF-RNN on processes whose forecast is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tcnjax as tj
from tcnjax import core
from tests.cases import HORIZON, prepared, run, tiny

DATES = pd.date_range("2024-01-01", periods=150)


def fitted(model, y, steps):
    names = np.repeat(np.arange(len(y)), len(DATES))
    table = pd.DataFrame({"unique_id": names, "ds": np.tile(DATES, len(y)), "y": y.ravel()})
    training = tj.Training(steps=steps, batch_size=32, learning_rate=0.02, checks=2)
    return tj.Forecaster(model, horizon=HORIZON, training=training, calibrate=False).fit(table)


@pytest.mark.slow
def test_deepstate_learns_a_random_walk_with_each_series_own_week():
    rng = np.random.default_rng(0)
    level = 100 + rng.normal(size=(40, len(DATES))).cumsum(1)
    week = np.tile(rng.normal(0, 3, (40, 7)), 23)
    model = fitted(tiny("deepstate", context=28, embedding=0), level + week[:, :150], 400)
    frame = model.predict().to_frame([0.1, 0.5, 0.9])
    low, median, high = frame.filter(like="q0").to_numpy().T.reshape(3, 40, HORIZON)
    assert np.abs(median - level[:, -1:] - week[:, 150:155]).mean() < 0.7  # the week alone is 2.4
    deviation = (high - low).mean(0) / (2 * stats.norm.ppf(0.9))
    lead = np.arange(1, HORIZON + 1)
    doubt = lead * (7 - lead) / 28  # about the week, after four of them
    np.testing.assert_allclose(deviation, np.sqrt(lead + doubt), rtol=0.25)


def test_deepstates_paths_have_the_filters_marginals_and_are_joint():
    model, batch, variables = prepared(tiny("deepstate", paths=4000, trend=True))
    knots, paths = run(
        lambda *given: (core.forecast(*given), core.sample_paths(*given)), model, variables, batch
    )
    shares = (paths[..., None] <= knots[:, None]).mean(1)
    np.testing.assert_allclose(shares - np.array(core.LEVELS), 0, atol=0.03)
    assert np.corrcoef(paths[0, :, -2], paths[0, :, -1])[0, 1] > 0.06  # 4 standard errors


def test_deepstate_refuses_a_head_that_its_filter_cannot_set():
    with pytest.raises(tj.InputError, match=r"Gaussian.*not StudentT"):
        tj.DeepState(head=tj.StudentT())


def test_sqfrnn_learns_a_skewed_distribution():
    truth, levels = stats.expon(20, 10), [0.1, 0.3, 0.5, 0.7, 0.9]
    y = truth.rvs((40, len(DATES)), random_state=0)
    model = fitted(tiny("sqfrnn", scaling="series", embedding=0), y, 300)
    found = model.predict().to_frame(levels).filter(like="q0").mean()
    np.testing.assert_allclose(found, truth.ppf(levels), rtol=0.05)  # a Gaussian is off by 18%
