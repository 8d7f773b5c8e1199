import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm

import jaxrls
from jaxrls import RLS, Kalman, diagnose, lstsq, plot

from .support import close, regression, table

X, y = regression()
years, nile = jaxrls.datasets.nile()


def test_the_nile_gives_durbin_and_koopmans_figures():
    found = diagnose(Kalman(1.0, 1.0, 1469.1, 15099.0).run(nile))
    figures = [
        test.statistic for test in (found.ljung_box, found.normality, found.heteroskedasticity)
    ]
    np.testing.assert_allclose(figures, [8.84, 0.05, 0.61], atol=0.005)
    assert "Q(9)" in str(found)
    assert "NO" not in str(found)
    assert diagnose(Kalman(1.0, 1.0, 146.9, 1509.9).run(nile)).calibration.pvalue < 1e-6


@pytest.mark.float64
def test_cusum_equals_statsmodels():
    data = table("series/macrodata.csv")
    X = sm.add_constant(data.m1)
    peer = sm.RecursiveLS(data.cpi, X).fit()
    for out in RLS().run(X, data.cpi), lstsq(X, data.cpi):
        close(diagnose(out).cusum[2:], peer.cusum, 1e-7)
        assert diagnose(out).stability.pvalue < 0.05


@pytest.mark.float64
def test_a_barely_identified_start_spoils_neither_r2_nor_the_picture():
    nearly = X.copy()
    nearly[2] = X[0] + 1e-6
    out = RLS(1.0).run(nearly, y)
    assert np.abs(out.error[3]) > 1e4
    close(diagnose(out).r2, 1 - np.mean(np.asarray(out.error[4:]) ** 2) / y[4:].var())
    ax = plot.predictions(out)
    assert np.abs(ax.get_ylim()).max() < 100
    plt.close(ax.figure)


def test_errors_are_standardized_whoever_estimated_the_noise():
    for out in RLS(1.0).run(X, 1000 * y), lstsq(X, 1000 * y):
        assert 0.8 < np.nanmean(diagnose(out).errors ** 2) < 1.2


def test_errors_are_paired_by_their_distance_in_time():
    rng = np.random.default_rng(0)
    white = rng.normal(size=412)
    echo, gaps = white[12:] + 0.5 * white[:-12], rng.random(400) < 0.25

    def run(errors):
        """A model that predicts zero, so that its errors are the data."""
        return Kalman(0.0, 1.0, 0.0, 1.25, prior=jaxrls.Gaussian(0.0, 0.0)).run(errors)

    out = run(np.where(gaps, np.nan, echo))
    found, z = diagnose(out), (out.error - np.nanmean(out.error)) / np.nanstd(out.error)
    assert found.autocorrelation[11] == pytest.approx(0.4, abs=0.08)
    assert found.autocorrelation[11] == pytest.approx(np.nanmean(z[12:] * z[:-12]), rel=0.06)
    assert found.ljung_box.pvalue < 0.001
    axes = plot.diagnostics(out)
    close([bar.get_height() for bar in axes.flat[1].patches], list(found.autocorrelation))
    plt.close(axes.flat[0].figure)

    noises = np.where(rng.random((200, 400)) < 0.5, np.nan, rng.normal(size=(200, 400)))
    assert 0.01 <= np.mean([diagnose(run(e)).ljung_box.pvalue < 0.05 for e in noises]) <= 0.1
    alternate = diagnose(run(np.where(np.arange(400) % 2, np.nan, echo)))
    assert np.isnan(alternate.autocorrelation[::2]).all()
    assert alternate.ljung_box.pvalue < 0.001
