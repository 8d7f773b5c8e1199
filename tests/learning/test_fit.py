import time
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import paramax
import pytest
import statsmodels.api as sm

import jaxrls
from jaxrls import (
    LMS,
    RLS,
    Covariance,
    Free,
    Gaussian,
    Kalman,
    PerStep,
    Positive,
    UnitInterval,
    fit,
    losses,
)
from jaxrls._learning import progress
from jaxrls._learning.chart import Chart
from jaxrls.basis import RBF, Constant, Polynomial, Sigmoid

from ..support import close, nist_nonlinear, regression

rng = np.random.default_rng(6)
nile = jaxrls.datasets.nile().values
LEVEL = Kalman(1.0, 1.0, Positive(1.0), Positive(1.0))


def local_level(y):
    peer = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    with warnings.catch_warnings(action="ignore"):
        return peer.fit(
            disp=False, method="nm", maxiter=2000, xtol=1e-8, ftol=1e-12, cov_type="approx"
        )


@pytest.mark.smoke
def test_nile_variances_and_standard_errors():
    result = fit(LEVEL, list(nile), stderr=True)
    assert result.converged
    np.testing.assert_allclose(
        [result.model.process_cov, result.model.observation_cov], [1469.18, 15098.53], rtol=1e-5
    )
    np.testing.assert_allclose(
        [result.stderr.observation_cov, result.stderr.process_cov], local_level(nile).bse, rtol=0.02
    )
    assert (len(result.history), result.history[-1]) == (result.steps, result.loss)
    assert isinstance(result.params.process_cov, Positive)
    assert (result.model.transition, result.stderr.transition) == (1, 0)


@pytest.mark.parametrize(
    ("x64", "precision"),
    [(True, None), (False, None), (False, "float32")],
    ids=["float64", "default", "float32"],
)
def test_batched_fits_converge_at_any_scale(x64, precision):
    ys = np.vstack(
        [nile / 100, rng.normal(size=(7, 100)).cumsum(axis=1) + rng.normal(size=(7, 100))]
    )
    scales = 10.0 ** np.arange(-3, 5)
    with jax.enable_x64(x64):
        level = Kalman(1.0, 1.0, Positive(1.0), Positive(1.0), precision=precision)
        fits = jax.vmap(lambda y: fit(level, y))((scales[:, None, None] * ys).reshape(64, -1))
        found = np.stack([fits.model.observation_cov, fits.model.process_cov], -1).reshape(8, 8, 2)
    assert fits.converged.all()
    expected = scales[:, None, None] ** 2 * np.array([local_level(y).params for y in ys])
    np.testing.assert_allclose(found, expected, rtol=0.002)


@pytest.mark.parametrize("basis", [None, Polynomial(4)], ids=["plain", "quartic"])
@pytest.mark.slow
def test_the_learned_factor_predicts_as_well_as_a_grid(basis):
    X = rng.normal(size=(600, 2)) if basis is None else rng.uniform(-1, 1, 600)
    features = X if basis is None else X[:, None] ** np.arange(5)
    y = (features * 0.03 * rng.normal(size=features.shape).cumsum(axis=0)).sum(
        axis=1
    ) + 0.2 * rng.normal(size=600)
    learned = fit(RLS(UnitInterval(0.9), basis=basis), X, y).model.forgetting
    factors = jnp.append(jnp.linspace(0.7, 1, 100), learned)
    errors = jax.jit(jax.vmap(lambda f: jnp.mean(RLS(f).run(features, y).error[50:] ** 2)))(factors)
    assert errors[-1] <= 1.02 * errors[:-1].min()


@pytest.mark.parametrize("loss", [None, losses.residual], ids=["nll", "residual"])
@pytest.mark.slow
def test_bases_reach_nists_certified_values(loss):
    x, y, (*starts, (_, width, center), _) = nist_nonlinear("Eckerle4")
    for _, w, c in starts:
        found = fit(RLS(basis=RBF(Free([c]), Positive(w))), x, y, loss=loss).model.basis
        np.testing.assert_allclose([found.centers[0], found.widths], [center, width], rtol=1e-5)
    x, y, (*starts, (_, shift, slope), _) = nist_nonlinear("Rat42")
    for _, b, s in starts:
        found = fit(RLS(basis=Sigmoid(Free([s]), Free([b / s]))), x, y, loss=loss).model.basis
        np.testing.assert_allclose(
            [found.slopes[0], found.centers[0]], [slope, shift / slope], rtol=1e-5
        )


@pytest.mark.slow
def test_residual_standard_errors_count_only_the_rows_that_are_there():
    x = np.where(np.arange(35) % 3, np.linspace(-2, 2, 35), np.nan)
    y = np.nan_to_num(np.exp(-(x**2))) + 1e-3 * rng.normal(size=35)
    found = fit(RLS(basis=RBF(0.0, Positive(1.0))), x, y, loss=losses.residual, stderr=True)
    peer = jaxrls.curve_fit(lambda p, x: p[0] * jnp.exp(-((x / p[1]) ** 2) / 2), [1.0, 1.0], x, y)
    assert float(found.stderr.basis.widths) == pytest.approx(float(peer.stderr[1]), rel=0.01)


def bumps(steps):
    x, t = rng.uniform(-3, 3, steps), np.arange(steps)
    shape = (2 + np.sin(t / 40)) * np.exp(-2 * (x - 0.7) ** 2) + np.cos(t / 50) * np.exp(
        -((x + 1.6) ** 2)
    )
    return x, shape + 0.05 * rng.normal(size=steps)


@pytest.mark.slow
def test_a_factor_and_a_basis_learned_together_predict_unseen_data():
    seen, unseen = bumps(400), bumps(400)
    start = RLS(UnitInterval(0.99), basis=RBF(Free([-1.0, 1.0]), Positive([1.0, 1.0])))
    learned = fit(start, *seen).model

    def error(model):
        return np.mean(jaxrls.unwrap(model).run(*unseen).error[20:] ** 2)

    grids = [
        error(RLS(f, basis=RBF([-1.5, 1.5], [w, w])))
        for f in (0.8, 0.9, 0.99)
        for w in (0.5, 1.0, 2.0)
    ]
    assert error(learned) < min(error(start), *grids) / 2


@pytest.mark.slow
def test_a_network_learns_as_a_basis():
    x = np.linspace(-2, 2, 60)
    network = eqx.nn.MLP("scalar", 1, 6, 1, activation=jnp.tanh, key=jax.random.key(0))
    model = RLS(basis=Constant() + Free(network))
    with pytest.warns(UserWarning, match="max_steps=200"):
        result = fit(model, x, np.sin(3 * x), loss=losses.residual, max_steps=200)
    assert result.loss < 1e-3
    assert isinstance(result.model.basis.parts[1], eqx.nn.MLP)
    assert all(map(eqx.is_array, jax.tree.leaves(result)))


@pytest.mark.slow
def test_a_pooled_covariance_under_weight_decay_moves_nothing_else():
    F, R = np.array([[0.9, 0.1], [0.0, 0.7]]), np.array([[1.0, 0.6], [0.6, 2.0]])
    truth = Kalman(F, np.eye(2), 0.1, R, prior=Gaussian(0.0, 1.0))
    ys = jax.vmap(lambda key: truth.sample(key, 100).observations)(
        jax.random.split(jax.random.key(1), 64)
    )
    model = Kalman(F, np.eye(2), 0.1, Covariance(np.eye(2)), prior=truth.prior)
    optimizer = optax.adamw(0.05, weight_decay=0.01)
    with pytest.warns(UserWarning, match="not converged"):
        result = fit(model, ys, pooled=True, optimizer=optimizer, max_steps=200)
    np.testing.assert_allclose(result.model.observation_cov, R, atol=0.1)
    assert (result.model.transition == F).all()


def squares(model, y):
    return jnp.mean((y - model["mean"]) ** 2)


@pytest.mark.parametrize("asked_for", [True, None])
def test_the_bar_says_when_it_is_compiling(asked_for, capsys, monkeypatch):
    monkeypatch.setattr(progress, "someone_is_watching", lambda: True)
    monkeypatch.setattr(progress, "DELAY", 0.15)
    monkeypatch.setattr(Chart, "to_raw", lambda _, x: time.sleep(0.3) or x)

    def shown():
        model = {"mean": Free(0.0), f"new for {asked_for}": 1.0}
        fit(model, np.arange(5.0), loss=squares, progress=asked_for)
        return capsys.readouterr().err

    assert "compiling" in shown()
    again = shown()
    assert "compiling" not in again
    assert not asked_for or again.rstrip().endswith("loss=2]")


@pytest.mark.float64
def test_minibatches_and_a_progress_bar(capsys):
    ys = 3 + rng.normal(size=(64, 50))
    result = fit(
        {"mean": Free(0.0)},
        ys,
        loss=squares,
        pooled=True,
        batch_size=8,
        key=jax.random.key(0),
        progress=True,
    )
    assert result.model["mean"] == pytest.approx(ys.mean(), abs=0.02)
    close(result.loss, 64 * squares(result.model, ys))
    assert result.converged
    assert f"{result.steps}/500" in capsys.readouterr().err


@pytest.mark.slow
def test_minibatches_of_one_series_are_stretches_with_their_own_per_step_values():
    """The gain's signs are random, so a stretch with another's entries would fit far worse."""
    rng = np.random.default_rng(1)
    gain = rng.choice([-1.0, 1.0], 2000)
    y = gain * 5 * rng.normal(size=2000).cumsum() + 10 * rng.normal(size=2000)
    model = Kalman(1.0, PerStep(gain), Positive(5.0), Positive(500.0))
    result = fit(model, y, batch_size=100, key=jax.random.key(0))
    noise, level = local_level(gain * y).params
    assert result.converged
    assert result.model.process_cov == pytest.approx(level, rel=0.1)
    assert result.model.observation_cov == pytest.approx(noise, rel=0.1)
    close(result.loss, result.model.loss(y))
    # Each step's loss stands for that of the whole series.
    assert np.mean(result.history[-100:]) == pytest.approx(float(result.loss), rel=0.03)
    with pytest.raises(ValueError, match="batch_size must be at most 2000"):
        fit(model, y, batch_size=2001, key=jax.random.key(0))


def test_a_fit_is_differentiable_in_its_data():
    slope = jax.grad(lambda y: fit({"mean": Free(0.0)}, y, loss=squares).model["mean"])(
        np.arange(4.0)
    )
    close(slope, np.full(4, 0.25))


@pytest.mark.float64
def test_a_step_into_nan_keeps_the_best_and_does_not_claim_to_converge():
    def cliff(model):
        return jnp.where(model[0] < 2, (model[0] - 5) ** 2, jnp.nan)

    for optimizer in None, optax.sgd(0.1):
        with pytest.warns(UserWarning, match=r"not converged.*model\[0\]"):
            result = fit([Free(0.0)], loss=cliff, optimizer=optimizer)
        assert not result.converged
        assert 1.5 < result.model[0] < 2
        assert result.loss == cliff(result.model)


def test_optax_own_lbfgs_and_tied_values():
    tied = paramax.Parameterize(lambda a: {"mean": 2 * a}, jnp.array(1.0))
    result = fit(tied, np.arange(4.0), loss=squares, optimizer=optax.lbfgs())
    assert result.converged
    close(result.model["mean"], 1.5)


def test_idle_values_warn_and_empty_models_are_refused():
    with pytest.warns(UserWarning, match="does not depend on model.*spare"):
        fit({"mean": Free(0.0), "spare": Positive(1.0)}, np.arange(4.0), loss=squares)
    with pytest.raises(ValueError, match="nothing to learn"):
        fit(RLS(0.9), *regression())
    with pytest.raises(ValueError, match="y must be finite or NaN.*row 3"):
        fit(LEVEL, np.where(np.arange(100) == 3, np.inf, nile), stderr=True)


def test_wrappers_work_wherever_an_array_does():
    X, y = regression()
    prior = Gaussian(Free([0, 0, 0]), Covariance(np.eye(3)))
    tied = paramax.Parameterize(jnp.exp, 0.0)
    model = (
        RLS(PerStep(UnitInterval(np.full(len(y), 0.9))), prior=prior, noise_cov=tied),
        LMS(Positive(0.1)),
    )
    learned, fixed = jaxrls.partition(model)

    def loss(learned):
        return sum(m.loss(X, y) for m in eqx.combine(learned, fixed))

    gradients = jax.tree.leaves(jax.jit(jax.grad(loss))(learned))
    assert len(gradients) == 5
    assert all(np.isfinite(g).all() and g.any() for g in gradients)
    assert isinstance(model[0].at(3).forgetting, UnitInterval)
