import warnings

import pandas as pd
import pytest

from jaxrls import RLS

from ..support import T, regression

X, y = regression()


def test_labels_that_disagree_get_a_warning():
    dates = pd.date_range("2020", periods=T + 1)
    frame = pd.DataFrame(X, dates[1:])
    with pytest.warns(UserWarning, match="X and y have different indexes"):
        RLS(1.0).run(frame, pd.Series(y, dates[:-1]))
    with warnings.catch_warnings(action="error"):
        for index in dates[1:], None:
            RLS(1.0).run(frame, pd.Series(y, index))
