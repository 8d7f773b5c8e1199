import matplotlib.pyplot as plt
import numpy as np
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


def test_cusum_equals_statsmodels():
    data = table("series/macrodata.csv")
    X = sm.add_constant(data.m1)
    peer = sm.RecursiveLS(data.cpi, X).fit()
    for out in RLS().run(X, data.cpi), lstsq(X, data.cpi):
        close(diagnose(out).cusum[2:], peer.cusum, 1e-7)
        assert diagnose(out).stability.pvalue < 0.05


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
