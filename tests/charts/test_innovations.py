import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import acf

from kfstream.charts.innovations import InnovationSums, statistics_of


@pytest.mark.parametrize("piece", [1, 7, 1000])
def test_sums_taken_in_pieces_agree_with_statsmodels_on_the_whole(piece):
    random = np.random.default_rng(piece)
    streams = random.choice(3, 600, p=[0.7, 0.25, 0.05])
    values = np.convolve(random.normal(size=601), [1, 0.5], "valid") + 0.3
    values[random.random(600) < 0.1] = np.nan
    sums = InnovationSums(lags=10)
    for start in range(0, 600, piece):
        order = start + np.argsort(streams[start : start + piece], kind="stable")
        sums.add(streams[order], values[order])

    for stream in range(3):
        whole, found = values[(streams == stream) & ~np.isnan(values)], sums.statistics(stream)
        assert found["samples"] == len(whole)
        assert found["autocorrelation"] == pytest.approx(acf(whole, nlags=10)[1:])
        assert found["whiteness_p"] == pytest.approx(acorr_ljungbox(whole, [10]).lb_pvalue.item())
        assert (found["nis"], found["bias"]) == pytest.approx((np.mean(whole**2), whole.mean()))
        assert found["nis_bounds"] == pytest.approx(np.array(stats.chi2.interval(0.95, len(whole))) / len(whole))
        assert found["within_band"] == np.mean(abs(whole) <= 1.96)


def test_a_window_shorter_than_the_lags_uses_those_that_it_has():
    window = np.array([1.0, -2.0, 0.5, 0.7])
    assert statistics_of(window, 10)["autocorrelation"] == pytest.approx(acf(window, nlags=3)[1:])


@pytest.mark.parametrize("window", [[], [0.3], [0.0] * 50, [0.1] * 50])
def test_an_empty_or_constant_window_has_no_autocorrelation(window):
    found = statistics_of(np.array(window), 10)
    assert (found["samples"], found["autocorrelation"], found["whiteness_p"]) == (len(window), [], None)
