import jax
import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from jaxrls.sklearn import RLSRegressor

from .support import T, close, regression

X, y = regression()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.slow
def test_scikit_learns_own_checks():
    results = check_estimator(RLSRegressor(), on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


@pytest.mark.smoke
def test_the_regressor_is_ridge_learns_in_pieces_and_tunes():
    w = np.linspace(1, 2, T)
    with jax.enable_x64(False):
        ours = (
            RLSRegressor(ridge=2.0)
            .partial_fit(X[:12], y[:12], w[:12])
            .partial_fit(X[12:], y[12:], w[12:])
        )
    close(ours.predict(X), Ridge(2.0).fit(X, y, w).predict(X))
    pipeline = make_pipeline(StandardScaler(), RLSRegressor())
    search = GridSearchCV(pipeline, {"rlsregressor__forgetting": [0.2, 1.0]}, cv=2).fit(X, y)
    assert search.best_params_ == {"rlsregressor__forgetting": 1.0}


def test_a_failed_fit_leaves_the_regressor_as_it_was():
    ours = RLSRegressor().fit(X[:12], y[:12])
    before = ours.predict(X)
    with pytest.raises(ValueError, match="weight"):
        ours.fit(X[:, :2], y, -np.ones(T))
    assert ours.n_features_in_ == len(ours.coef_) == 3
    close(ours.predict(X), before)
