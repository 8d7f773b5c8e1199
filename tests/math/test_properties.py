"""Laws that hold for any data. Each is tied to an oracle, since wrong answers can obey them too."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrls import RLS, Gaussian, Kalman, lstsq, merge

from ..oracles import direct_fit, discounted_fit, joint_posterior
from ..support import FORMS, N, T, close, regression, state_space

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
seeds, factors = st.integers(0, 2**31), st.floats(0.7, 1)
units = st.integers(-60, 60).map(lambda power: 10.0**power)


@quick
@given(seeds, st.sampled_from(["joseph", "sqrt"]), st.integers(0, N), st.floats(-8, 2))
def test_covariances_stay_symmetric_and_semidefinite(seed, form, rank, noise):
    F, H, Q, R, y = state_space(seed=seed)
    out = Kalman(F, H, Q[:, :rank] @ Q[:rank], 10**noise * R, form=form).run(y)
    assert out.ok
    assert out.identified[T // 2 :].all()
    for cov in np.asarray(out.cov[out.identified]):
        assert np.trace(cov) > 0
        close(cov, cov.T, 1e-15)
        assert np.linalg.eigvalsh(cov).min() >= -1e-12 * np.trace(cov)


@quick
@given(seeds, st.lists(units, min_size=N, max_size=N), units)
@pytest.mark.float64
def test_a_change_of_units_changes_just_that(seed, columns, target):
    (X, y), s = regression(seed=seed), np.array(columns)
    for solve in lambda X, y: RLS(0.9).run(X, y).state, lstsq:
        plain, scaled = solve(X, y), solve(X * s, y * target)
        close(
            (scaled.coef * s / target, scaled.stderr * s / target),
            (plain.coef, plain.stderr),
            1e-12,
        )
    coef, cov = direct_fit(X, y)
    noise = np.sum((y - X @ coef) ** 2) / (T - N)
    close((plain.coef, plain.stderr), (coef, np.sqrt(noise * np.diag(cov))))
    F, H, Q, R, y = state_space(seed=seed)
    plain = Kalman(F, H, Q, R).run(y)
    scaled = Kalman(F * s[:, None] / s, target * H / s, Q * np.outer(s, s), target**2 * R).run(
        target * y
    )
    assert scaled.ok
    close(scaled.mean[-1] / s, plain.mean[-1], 1e-8)
    close(scaled.cov[-1] / np.outer(s, s), plain.cov[-1], 1e-8)


@quick
@given(seeds, factors, st.integers(0, T))
@pytest.mark.float64
def test_splitting_a_run_changes_nothing(seed, factor, cut):
    (X, y), model = regression(seed=seed, gaps=True), RLS(factor)
    first = model.run(X, y, state=model.init(N), length=cut)
    second = model.run(np.roll(X, -cut, 0), np.roll(y, -cut), state=first.state, length=T - cut)
    whole = model.run(X, y)
    assert whole.ok
    close((second.state.coef, second.state.cov), discounted_fit(X, y, factor))
    close(first.loglik + second.loglik, whole.loglik)
    close(second.state.noise_var, whole.state.noise_var)


@quick
@given(seeds, st.permutations(range(T)), st.lists(st.integers(0, 2), min_size=T, max_size=T))
@pytest.mark.float64
def test_order_and_grouping_do_not_matter_without_forgetting(seed, order, groups):
    X, y = regression(seed=seed)
    a, b, c = (RLS(1.0).run(X, np.where(np.array(groups) == i, y, np.nan)).state for i in range(3))
    coef, cov = direct_fit(X, y)
    stderr = np.sqrt(np.diag(cov) * np.sum((y - X @ coef) ** 2) / (T - N))
    for state in (
        RLS(1.0).run(X[order], y[order]).state,
        merge(merge(a, b), c),
        merge(a, merge(b, c)),
    ):
        close((state.coef, state.stderr), (coef, stderr))


@quick
@given(seeds, factors)
def test_the_forms_agree(seed, factor):
    X, y = regression(seed=seed, gaps=True)
    outs = [RLS(factor, form=form).run(X, y) for form in ["qr", *FORMS]]
    first = outs[0]
    for out in outs:
        assert out.ok
        assert np.array_equal(out.scored, first.scored)
        close((out.coef[8:], out.loglik), (first.coef[8:], first.loglik), 1e-6)
        close((out.state.coef, out.state.cov), discounted_fit(X, y, factor), 1e-6)


@quick
@given(seeds, st.sampled_from(FORMS))
@pytest.mark.float64
def test_a_filter_ends_at_the_posterior(seed, form):
    F, H, Q, R, y = state_space(seed=seed)
    out = Kalman(F, H, Q, R, prior=Gaussian(np.ones(N), Q), form=form).run(y)
    means, covs, loglik = joint_posterior(F, H, Q, R, y, np.ones(N), Q)
    close((out.mean[-1], out.cov[-1], out.loglik), (means[-1], covs[-1], loglik))
