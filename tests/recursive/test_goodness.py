"""Standard errors, R² and intervals after every sample."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm

from jaxrls import LMS, RLS, Gaussian, lstsq, merge
from jaxrls.forgetting import Window

from ..support import T, close, regression

(X, y), KEEP = regression(gaps=True), ["stderr", "r2"]
X[:, 0], y = np.where(np.isnan(X[:, 0]), np.nan, 1), y + 1e6


def peer(t, weights=1.0):
    return sm.WLS(y[: t + 1], X[: t + 1], weights, missing="drop").fit()


def test_a_window_has_those_of_its_samples():
    out = RLS(Window(7)).run(X, y, keep=KEEP)
    theirs = [sm.OLS(y[t - 6 : t + 1], X[t - 6 : t + 1], missing="drop").fit() for t in range(6, T)]
    close(out.stderr[6:], np.array([fit.bse for fit in theirs]), 1e-7)
    close(out.r2[6:], np.array([fit.rsquared for fit in theirs]), 1e-7)


@pytest.mark.float64
def test_they_forget_and_go_on_from_any_state():
    out = RLS(0.9).run(X, y, keep=KEEP)
    close(
        out.r2[5:],
        np.array([peer(t, 0.9 ** np.arange(t, -1, -1)).rsquared for t in range(5, T)]),
        1e-7,
    )
    close(out.stderr[-1], out.state.stderr)
    close(
        out.to_frame()[["coef_1_std", "r2"]].to_numpy(), np.column_stack([out.stderr[:, 1], out.r2])
    )
    halves = [RLS().run(X[part], y[part]).state for part in (slice(6), slice(6, 12))]
    for state in RLS().run(X[:12], y[:12]).state, lstsq(X[:12], y[:12]).state, merge(*halves):
        later = RLS().run(X[12:], y[12:], state=state, keep=KEEP)
        close((later.stderr[-1], later.r2[-1]), (peer(T).bse, peer(T).rsquared), 1e-7)


@pytest.mark.slow
@pytest.mark.float64
def test_so_they_do_under_constraints_by_blocks_and_for_vectors():
    held = ([0, 1, 1], 5.0)
    close(
        RLS(Window(8), constraints=held).run(X, y, keep=KEEP).r2[-1],
        lstsq(X[-8:], y[-8:], constraints=held).r2,
        1e-7,
    )
    (wide, z), model = regression(200, 24), RLS(0.99, form="standard")
    state = model.run(wide[:190], z[:190]).state
    expected = lstsq(wide, z, weights=0.99 ** np.arange(199, -1, -1)).r2
    close(1 - model.run(wide[190:], z[190:], state=state, keep=KEEP).r2[-1], 1 - expected, 1e-6)
    R, pairs = np.array([[1, 0.5], [0.5, 2]]), np.column_stack([np.ones(200), wide[:, :2]])
    out = RLS(noise_cov=R).run(pairs.reshape(100, 2, 3), z.reshape(100, 2), keep=KEEP)
    close(out.r2[-1], sm.GLS(z, pairs, np.kron(np.eye(100), R)).fit().rsquared)


@pytest.mark.slow
@pytest.mark.float64
def test_a_prior_is_no_part_of_what_is_unexplained():
    (X, y), ages = regression(), np.arange(T)[::-1]
    prior, held = Gaussian(0.5, [0.1, np.inf, 0.02]), ([1, 0, 1], 3.0)
    faded = Gaussian(prior.mean, prior.cov / 0.9**T)
    for model, expected in [
        (RLS(0.9, prior=prior), lstsq(X, y, weights=0.9**ages, prior=faded)),
        (
            RLS(Window(7), prior=prior, constraints=held),
            lstsq(X[-7:], y[-7:], prior=prior, constraints=held),
        ),
    ]:
        close(model.run(X, y, keep=KEEP).r2[-1], expected.r2)


@pytest.mark.float64
def test_an_interval_is_in_the_datas_units():
    out = RLS().run(X, y, keep=["cov", "noise_var"])
    theirs = peer(19).get_prediction(X[20])
    expected = theirs.predicted_mean[0] - 1e6 + 1.959963984540054 * theirs.se_obs * [-1, 1]
    close(np.array(out.interval())[:, 20] - 1e6, expected, 1e-7)
    assert np.array(out.interval())[:, 0].tolist() == [-np.inf, np.inf]
    twice = jax.tree.map(lambda x: np.stack([x, x]), out)
    close([x[1] for x in twice.interval(0.5)], jax.jit(lambda out: out.interval(0.5))(out))
    with pytest.raises(ValueError, match="LMS has none"):
        LMS(0.1).run(X, y - 1e6).interval()
