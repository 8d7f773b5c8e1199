"""What a fit says of itself."""

import jax
import numpy as np
import pytest

from jaxrls import RLS, Covariance, Free, Kalman, Positive, UnitInterval, datasets, fit, losses

from ..support import close, regression, state_space

nile, LEVEL = datasets.nile().values, Kalman(1.0, 1.0, Positive(1.0), Positive(1.0))


def test_the_criteria_count_learned_values_and_scored_samples():
    result = fit(LEVEL, nile)
    assert result.loglik == pytest.approx(-632.5456, abs=1e-4)
    close((result.aic, result.bic), (4 - 2 * result.loglik, 2 * np.log(99) - 2 * result.loglik))
    assert "process_cov       1469.1" in str(result.summary())
    assert "std err" not in str(result.summary())
    gaps = fit(LEVEL, np.where(np.arange(100) % 10, nile, np.nan))
    close(gaps.bic, 2 * np.log(89) - 2 * gaps.loglik)


@pytest.mark.slow
@pytest.mark.float64
def test_so_they_do_in_batches_and_for_matrices_and_regressions():
    ys = np.stack([nile, np.where(np.arange(100) < 70, nile, np.nan)])
    each, pooled = jax.vmap(lambda y: fit(LEVEL, y))(ys), fit(LEVEL, ys, pooled=True)
    close(each.bic + 2 * each.loglik, 2 * np.log([99, 69]))
    close(pooled.bic + 2 * pooled.loglik, 2 * np.log(168))
    with pytest.raises(ValueError, match="batch"):
        each.summary()
    F, H, Q, R, y = state_space(steps=100)
    result = fit(Kalman(F, H, Q, Covariance(R)), 3 * y, stderr=True)
    summary, place = result.summary(0.9), np.tril_indices(2)
    assert summary.names == [f"observation_cov{x}" for x in ([0, 0], [1, 0], [1, 1])]
    close(result.aic, 6 - 2 * result.loglik)
    upper = result.model.observation_cov + 1.6448536269514722 * result.stderr.observation_cov
    close(summary.columns["95%"], upper[place])
    X, y = regression()
    drift = fit(RLS(UnitInterval(0.9)), X, y)
    close(drift.bic, np.log(21) + 2 * drift.loss)
    assert np.isnan(fit(RLS(UnitInterval(0.9)), X, y, loss=losses.prediction_error).aic)


def test_another_loss_has_no_criteria_and_any_tree_has_names():
    def loss(p):
        return ((p["<a>"] - np.array([1, 2])) ** 2).sum() + (p["b"][1] - 3) ** 2

    result = fit({"<a>": Free([0.0, 0.0]), "b": (5.0, Positive(1.0))}, loss=loss)
    assert np.isnan([result.loglik, result.aic, result.bic]).all()
    assert result.summary().names == ["<a>[0]", "<a>[1]", "b[1]"]
    close(result.summary().columns["estimate"], np.array([1.0, 2, 3]), 1e-6)
    assert "&lt;a&gt;[0]" in result.summary()._repr_html_()
