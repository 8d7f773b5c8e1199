import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from jaxrls import RLS, lstsq

from ..support import T, close, regression

pytestmark = pytest.mark.float64

X, y = regression()


@pytest.mark.smoke
def test_results_become_frames_and_print_briefly():
    out, index = RLS(1.0).run(X, y, keep=["cov"]), pd.date_range("2020", periods=T)
    frame = out.to_pandas(index, ["a", "b", "c"])
    assert frame.index.equals(index)
    close(
        (frame.b.to_numpy(), frame.c_std.iloc[-1], frame.error.to_numpy()),
        (out.coef[:, 1], out.state.stderr[2], out.error),
    )
    close(lstsq(X, y).to_pandas(names=["a", "b", "c"]).a.iloc[0], out.coef[-1, 0])
    with pytest.raises(ValueError, match="names must be 3"):
        out.to_pandas(names=["a"])
    assert len(repr(out)) < 600


def test_a_backtest_need_not_look_ahead():
    shocked = np.where(np.arange(T) == T - 1, 100, y)
    calm, later = (
        RLS(1.0).run(X, data, keep=["cov", "noise_var"]).to_pandas() for data in (y, shocked)
    )
    pd.testing.assert_frame_equal(calm[:-1], later[:-1])
    peer = sm.OLS(y[:15], X[:15]).fit()
    close(calm.filter(regex="coef.*_std").iloc[14].to_numpy(), peer.bse)
    close(calm.prediction_std[15], peer.get_prediction(X[15]).se_obs[0])
    close(lstsq(X, y).to_pandas().coef_2_std[0], sm.OLS(y, X).fit().bse[2])
