"""The closed-form views, against plain loops and known patterns."""

import numpy as np
import pytest

from tcnjax.methods.default.averages import levels_at, moving_average, order_statistics, sums_to_end
from tcnjax.methods.default.cycles import estimate_season, own_cycle
from tcnjax.methods.default.network import SHOWN, shipped_weights
from tcnjax.methods.default.regression import covariate_effect
from tcnjax.methods.default.views import describe, named_views
from tcnjax.uncertainty.levels import SCORES, scores_of, values_at

RNG, LEADS = np.random.default_rng(0), np.arange(1, 10)
X, SEEN = RNG.normal(5, 1, (200, 3)).astype("f"), np.ones((200, 3), "f")


def test_sums_means_and_quantiles_equal_the_plain_ones():
    np.testing.assert_allclose(sums_to_end(X), [X[t:].sum(0) for t in range(201)], rtol=1e-5)
    line = np.arange(200, dtype="f")[:, None] * SEEN
    np.testing.assert_allclose(moving_average(line, SEEN, 7), line, atol=0.5)
    seen = (RNG.random(X.shape) < 0.7).astype("f")
    plain = np.nanquantile(np.where(seen, X, np.nan), [0.1, 0.5], 0, method="hazen")
    np.testing.assert_allclose(order_statistics(X, seen, [0.1, 0.5]), plain, rtol=1e-5)


def test_the_shortest_memory_gives_the_last_value_or_in_a_gap_the_latest_level():
    x, seen = X + np.repeat(np.float32([0, 50, 900]), [25, 35, 140])[:, None], SEEN.copy()
    seen[46:51] = 0
    last, in_gap = levels_at(x, seen, np.array([199, 50]), [0.1])[:, 0]
    np.testing.assert_allclose(last, x[199], atol=0.05)
    np.testing.assert_allclose(in_gap, 55, atol=2)


def test_a_season_is_continued_in_phase_whether_or_not_its_length_is_known():
    pattern = np.resize(np.float32([9, -2, -1, -1, -2, -1, -2]), 209)[:, None]
    x, ahead = X + pattern[:200], np.tile(pattern[200:], 3)
    np.testing.assert_allclose(estimate_season(x, SEEN, 7, LEADS).terms[0], ahead, atol=0.8)
    found = own_cycle(x, SEEN, LEADS)[0][1]
    np.testing.assert_allclose(found - found.mean(0), ahead - ahead.mean(0), atol=1.3)


def test_the_regression_finds_one_covariate_among_others():
    known = RNG.normal(size=(209, 4, 3)).astype("f")
    effect = covariate_effect(X + 3 * known[:200, 2], SEEN, known, (1, 1), LEADS).total
    assert np.std(effect - 3 * known[:, 2], 0).max() < 0.35


@pytest.mark.parametrize("steps", [1, 2, 9, 400])
def test_views_are_finite_for_any_length_gap_and_size(steps):
    y = np.float32(RNG.normal(1, 1, (5, steps)) * np.array([[1], [0], [1e-20], [1e29], [1]]))
    seen = RNG.random(y.shape) < np.array([[0], [1], [1], [1], [0.1]])
    views = describe(y, seen, RNG.normal(size=(5, steps + 9, 2)).astype("f"), (7, 364), LEADS)
    assert all(np.isfinite(part).all() and part.dtype == np.float32 for part in views)


def test_what_the_network_reads_is_free_of_scale():
    y, known = np.float32(RNG.gamma(9, 1, (4, 90))), np.zeros((4, 99, 0), "f")
    small, large = (describe(y * size, y > 0, known, (7,), LEADS) for size in (1, 1024))
    for one, other in zip(small[:6], large[:6], strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-2, atol=1e-2)


def test_useless_covariates_are_given_almost_no_effect():
    rng = np.random.default_rng(1)
    x, known = rng.normal(size=(80, 50)).astype("f"), rng.normal(size=(89, 10, 50)).astype("f")
    effect = covariate_effect(x, np.ones_like(x), known, (1, 1), LEADS).total
    assert effect.std(0).mean() < 0.15


@pytest.mark.parametrize("seasons", [(7, 40), (12,), ()])
def test_windows_with_equal_gaps_get_the_views_that_they_have_among_others(seasons):
    rng = np.random.default_rng(0)
    y, covariates = (rng.gamma(2, 1, shape).astype("f") for shape in ((4, 70), (4, 75, 1)))
    seen = np.tile((rng.random(70) < 0.9) & (np.arange(70) > 5), (4, 1))
    seen[3, 50:60] = False
    shared, mixed = (
        describe(y[:n], seen[:n], covariates[:n], seasons, np.arange(1, 6)) for n in (3, 4)
    )
    for one, other in zip(shared, mixed, strict=True):
        np.testing.assert_allclose(one, other[:3], rtol=2e-3, atol=2e-3)


def test_many_quantiles_are_read_as_a_few_are_in_either_layout():
    rng = np.random.default_rng(0)
    knots = np.sort(rng.normal(size=(30, 4, len(SCORES))))
    scores = np.concatenate([rng.uniform(-3, 3, knots.shape), knots * 0 + SCORES], -1)
    expected = np.vectorize(np.interp, signature="(n),(k),(k)->(n)")(scores, SCORES, knots)
    for layout in (np.ascontiguousarray, np.asfortranarray):
        np.testing.assert_allclose(values_at(layout(knots), layout(scores)), expected, atol=1e-9)
        np.testing.assert_allclose(scores_of(layout(knots), expected), scores, atol=1e-6)


def test_the_named_groups_of_inputs_are_all_that_the_shipped_weights_read():
    y = np.random.default_rng(0).random((2, 60), np.float32)
    views = named_views(y, y > 0, np.zeros((2, 63, 0), np.float32), (7,), np.arange(1, 4))
    window, lead, terms = (sum(map(len, groups.values())) for groups in views[:3])
    weights = shipped_weights()
    assert window == len(weights["window"])
    assert lead + terms + views.samples.shape[2] * len(SHOWN) == len(weights["lead"])
