"""Intervals, verdicts, the cache, and the figures that look inside a Forchestra."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from experiments.datasets.protocols import Data
from experiments.harness import cache, orchestras
from experiments.harness.evidence import Interval, Scores, interval, verdict
from experiments.harness.reporting import Report, published_tables
from experiments.harness.scoring import trial


def scores(*seeds, random=True):
    return Scores([[{"loss": value}] for value in seeds], random)


def test_the_interval_over_seeds_is_welchs():
    ours, theirs = [100.1, 100.4, 99.8], [100.9, 100.2, 101.5, 100.7]
    found = interval(scores(*ours), scores(*theirs), "loss")
    welch = stats.ttest_ind(np.log(ours), np.log(theirs), equal_var=False).confidence_interval()
    np.testing.assert_allclose(np.log(found[1:]), welch, rtol=0.01)


def test_two_methods_that_differ_by_chance_get_a_verdict_once_in_twenty_times():
    """Each has its own luck with each series, and with each seed."""
    rng, series = np.random.default_rng(0), np.arange(100)

    def method(shared):
        own = shared * rng.lognormal(0, 0.3, 100)
        seeds = [own * rng.lognormal(0, 0.02) for _ in range(3)]
        return Scores([trial(series, lambda rows, e=e: {"loss": e[rows].mean()}) for e in seeds])

    tables = rng.lognormal(0, 0.5, (400, 100))
    found = [verdict(interval(method(t), method(t), "loss"), "lower") for t in tables]
    assert 0.92 < found.count("Inconclusive") / 400 < 0.98


@pytest.mark.parametrize(
    ("low", "high", "kind", "expected"),
    [
        (0.90, 0.99, "lower", "Reproduced"),
        (0.90, 1.01, "lower", "Inconclusive"),
        (1.01, 1.02, "lower", "Not reproduced"),
        (1.01, 1.02, "no higher", "Reproduced"),
        (0.80, 0.90, "alike", "Not reproduced"),
        (0.80, 1.20, "alike", "Inconclusive"),
    ],
)
def test_a_verdict_needs_the_whole_interval(low, high, kind, expected):
    assert verdict(Interval((low + high) / 2, low, high), kind) == expected


def test_two_seeds_give_no_verdict():
    rival = scores(9.0, random=False)
    assert verdict(interval(scores(1, 1.01), rival, "loss"), "lower") == "Inconclusive"
    assert verdict(interval(scores(1, 1.01, 1), rival, "loss"), "lower") == "Reproduced"


def test_a_published_row_needs_a_figure_or_a_reason(tmp_path):
    report, ours = Report(tmp_path, "deepar", "v", complete=True), Scores([[{"ql50": 0.5}]])
    with pytest.raises(ValueError, match="MatFact"):
        report.table("table-3-traffic", "", {"DeepAR": ours})
    report.table("table-3-traffic", "", {"DeepAR": ours, "MatFact": "No time"})
    written = pd.read_csv(tmp_path / "table-3-traffic.csv", index_col=0)
    printed = published_tables("deepar")["table-3-traffic"]["ql50"]["DeepAR"]
    assert written.loc["DeepAR", ["ql50", "paper ql50"]].tolist() == [0.5, printed]
    assert written.loc["MatFact", "reason"] == "No time"


def test_a_result_is_kept_until_its_code_or_its_data_changes(table, tmp_path):
    code, counter, kept = tmp_path / "study.py", iter(range(9)), cache.Cache(tmp_path)

    def result(text, rows=table):
        code.write_text(text)
        cache.version.cache_clear()
        return kept.result(Data("sales", rows, 7, 5), "key", lambda: next(counter), code)

    assert [result("a"), result("a"), result("b"), result("b", table[1:])] == [0, 0, 1, 2]


def test_rank_biased_overlap():
    ranks = np.array([0, 1, 2, 3]), np.array([1, 0, 3, 2])
    assert orchestras.rank_biased_overlap(*ranks, 3) == pytest.approx((0 + 1 + 2 / 3) / 3)
    errors = np.random.default_rng(0).random((2000, 10))
    same, tied = (orchestras.overlaps(errors, each)[0]["RBO@5"] for each in (errors, 0 * errors))
    assert (same, tied) == pytest.approx((1, 0.3), abs=0.02)


def test_a_forecast_uses_no_more_predictors_than_all_forecasts_do():
    points = np.random.default_rng(0).random((4, 2, 5))

    def used(weights):
        found = orchestras.diversity(points, np.array(weights))
        return found["predictors in a forecast"], found["predictors in all"]

    assert used([[1, 0, 0, 0], [0, 1, 0, 0]]) == (1, 2)
    assert used([[0.25] * 4] * 2) == (4, 4)
    assert used([[0.25] * 4, [1, 0, 0, 0]]) == pytest.approx((8 / 5, 16 / 7))
