import numpy as np

from jaxrls import arx, lags

from ..support import close

nan, e = np.nan, np.e


def test_lags_line_up_with_their_signal():
    close(lags([1, 2, 3], 2), np.array([[1, nan], [2, 1], [3, 2]]))
    close(arx([1, 2, 3], [4, 5, 6], 1, 2, delay=0), np.array([[nan, 4, nan], [1, 5, 4], [2, 6, 5]]))
    assert np.isnan(lags([1, 2, 3], 1, delay=5)).all()
