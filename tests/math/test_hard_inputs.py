"""Small inputs of the kinds that break filters."""

import jax
import numpy as np
import pytest

from jaxrls import RLS, Gaussian, Kalman, PerStep, lstsq, update
from jaxrls.forgetting import Window

from ..oracles import discounted_fit, joint_posterior
from ..support import FORMS, close, may_be_not_ok, not_ok, regression, state_space

nan, rng = np.nan, np.random.default_rng(7)
LONG = 8000


def unit(F=1.0, H=1.0, Q=1.0, R=1.0, mean=0.0, cov=1.0, first_step="update", **options):
    return Kalman(F, H, Q, R, prior=Gaussian(mean, cov), first_step=first_step, **options)


def long_run(factor, X, y, dtype="float32", form="qr", precision=None):
    """Padded to one shape, so that these cases compile once."""
    X, y, length = np.resize(X, (LONG, 3)).astype(dtype), np.resize(y, LONG).astype(dtype), len(y)
    return RLS(factor, form=form, precision=precision or dtype).run(X, y, length=length)


def steady_input(stuck):
    X = np.vstack([rng.normal(size=(500, 3)), np.tile(stuck, (7500, 1))])
    return X, X @ [1, 2, 3] + 0.01 * rng.normal(size=LONG)


#: Float32 data, in either arithmetic.
precisions = pytest.mark.parametrize("precision", ["float32", "float64"])


@precisions
def test_wind_up_in_silence(precision):
    X = np.vstack([np.eye(3), np.zeros((1000, 3)), np.tile(np.eye(3), (4, 1))])
    out = long_run(0.9, X, np.append([7, 7, 7], X[3:] @ [2, -1, 0]), precision=precision)
    assert out.ok
    assert np.isfinite(out.coef).all()
    close(out.state.coef, np.array([2, -1, 0]), 1e-6)


@precisions
@may_be_not_ok
def test_wind_up_from_collinear_columns(precision):
    X, y = np.tile([[1, 1, 0], [1, 0, 1]], (1000, 1)), np.tile([3, 5], 1000)
    out = long_run(0.95, X, y, precision=precision)
    assert out.ok or precision == "float32"
    close(out.prediction[1998:2000], np.array([3, 5]), 1e-5)
    assert np.abs(out.coef).max() < 10
    assert not out.identified.any()


@pytest.mark.parametrize(
    ("dtype", "precision"), [("float32", "float32"), ("float32", "float64"), ("float64", "float64")]
)
@pytest.mark.float64
def test_wind_up_from_a_steady_input(dtype, precision):
    near_zero = [np.roll([10.0**-k, 0.7, -1.3], i) for k in (1, 2, 3, 6, 9, 30) for i in range(3)]
    others = [0, 0.7, -1.3], [0.058, 0.87, 0.94], [5e-4, 3e-3, -1.6], [1e-9, -1e-7, 1]
    for stuck in *rng.normal(size=(30, 3)), *near_zero, *others:
        out = long_run(0.95, *steady_input(stuck), dtype, precision=precision)
        assert out.ok
        assert np.abs(out.coef[100:] - np.array([[1, 2, 3]])).max() < 0.1


@pytest.mark.float64
def test_a_regressor_that_rests_near_zero_changes_nothing_while_the_others_move():
    X, y = regression(2000)
    X[500:, 0], y[1000:] = 0.01, y[1000:] + 1
    close(long_run(0.95, X, y, "float64").state.coef, discounted_fit(X, y, 0.95)[0], 1e-7)


@pytest.mark.slow
@pytest.mark.float64
def test_a_covariance_form_that_winds_up_says_so():
    X = np.vstack([np.eye(3), np.zeros((1000, 3)), np.eye(3)])
    with not_ok("overflowed"):
        assert not long_run(0.9, X, X[:, 0], form="joseph").ok
    with not_ok("wound up"):
        assert not long_run(0.95, *steady_input([1, 0.7, -1.3]), "float64", "sqrt").ok


@precisions
def test_gradients_stay_finite_and_tracking_resumes(precision):
    X, y = regression(3000)
    y[2000:] *= -1

    @jax.jit
    def run(X, y):
        def loss(factor):
            out = RLS(factor, precision=precision).run(X, y)
            return -out.loglik, out.state.coef

        return jax.grad(loss, has_aux=True)(np.float32(0.9))

    for x_fill, y_fill in (X[99], y[99]), (0, 0), (X[99], nan):
        X[100:2000], y[100:2000] = x_fill, y_fill
        slope, coef = run(np.float32(X), np.float32(y))
        assert np.isfinite(slope)
        close(coef, discounted_fit(X[2000:], y[2000:], 0.9)[0], 1e-4)


@pytest.mark.parametrize("form", ["qr", *FORMS])
@pytest.mark.float64
def test_the_covariance_stays_symmetric(form):
    X, y = regression(2000)
    state = long_run(0.9, X, y, "float64", form).state
    close((state.coef, state.cov), discounted_fit(X, y, 0.9))
    close(state.cov, state.cov.T, 1e-15)


@pytest.mark.parametrize("form", ["joseph", "sqrt", "information"])
def test_a_wide_prior_does_not_cancel(form):
    wide = {"cov": 1e8, "form": form, "precision": "float32"}
    close(unit(**wide).run(np.float32([1])).cov, np.ones((1, 1, 1)), 1e-6)
    close(unit(H=[[1], [1]], **wide).run(np.float32([[1, 3]])).mean, np.array([[2]]), 1e-6)


@pytest.mark.float64
def test_nor_does_it_in_rls_or_the_smoother():
    wide = RLS(prior=Gaussian(0.0, 1e8), precision="float32")
    close(wide.run(np.float32([1]), np.float32([1])).state.cov, np.ones((1, 1)), 1e-6)
    smooth = Kalman([[1, 1], [0, 1]], [1, 0], 0.0, 1.0).smooth([1, 2, 3, 4])
    close(smooth.cov[0], np.array([[0.7, -0.3], [-0.3, 0.2]]), 1e-12)


@pytest.mark.parametrize("form", ["joseph", "standard", "sqrt"])
def test_perfect_measurements_and_priors(form):
    def run(y, **options):
        return unit(form=form, **options).run(y, keep=["gain"])

    out = run([2.0, 5.0], cov=6.0, R=0.0)
    assert (out.mean.ravel().tolist(), out.cov.ravel().tolist()) == ([2, 5], [0, 0])
    out = run([2.0, 5.0], cov=0.0, Q=0.0)
    assert not np.any([out.gain[:, 0], out.mean[:, 0]])
    out = run([2.0, 2.0], Q=0.0, R=0.0)
    assert (out.ok, out.mean[-1, 0], out.cov[-1, 0, 0]) == (True, 2, 0)
    with not_ok("at sample 1, the measurement contradicts"):
        assert not run([2.0, 3.0], Q=0.0, R=0.0).ok


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
@pytest.mark.float64
def test_a_noisy_sensor_of_what_is_certain_changes_nothing(form):
    h, P = np.array([0.3, 0.7, 1.1]), np.diag([1.0, 2.0, 3.0]) + 0.1
    after, _ = update(Gaussian(np.zeros(3), P), [h, h], [1.0, 2.0], [0.0, 5.0], form=form)
    close(after.cov, P - np.outer(P @ h, P @ h) / (h @ P @ h))


@pytest.mark.float64
def test_perfect_measurements_of_many_states():
    F, H, *_ = state_space()
    states = np.array([np.linalg.matrix_power(F, t) @ [1, 2, 3] for t in range(8)])
    smooth = unit(F, H, 0.0, 0.0).smooth(states @ H.T)
    assert smooth.ok
    close((smooth.mean, smooth.cov), (states, np.zeros((8, 3, 3))))


@pytest.mark.parametrize(
    ("size", "x", "y", "expected"),
    [
        (3, [1, 2, 1e9, 1, 2, 3, 4], [3, 6, 0, 3, 6, 9, 12], [3, 3]),
        (3, [1] * 7, [nan, nan, 1, 2, nan, 8, 16], [5, 12]),
        (2, [1] * 5, [1, 2, 4, 8, 16], [1, 1.5, 3, 6, 12]),
        (10, [1, 1], [2, 4], [2, 3]),
    ],
    ids=["outlier", "gap", "warm-up", "short"],
)
def test_windows(size, x, y, expected):
    close(RLS(Window(size)).run(np.float64(x), y).coef[-len(expected) :, 0], np.array(expected))


def test_singular_first_rows_and_too_few():
    out = RLS().run([[1, 0], [1, 0], [1, 0], [1, 1]], [1, 2, 3, 7])
    assert out.identified.tolist() == [False, False, False, True]
    close(out.coef[-1], np.array([2, 5]))
    fit = lstsq([[1, 1]], [2])
    close((fit.coef, fit.rank), (np.ones(2), 1))


@pytest.mark.float64
def test_timestamps():
    X, y = np.column_stack([np.ones(5), 1.7e9 + np.arange(5)]), np.array([1.0, 3, 5, 7, 9])
    slopes = (
        RLS().run(X, y).state.coef[1],
        lstsq(X, y).coef[1],
        Kalman(np.eye(2), PerStep(X), 0.0, 1.0).run(y).mean[-1, 1],
    )
    close(slopes, (2, 2, 2), 1e-5)
    with jax.enable_x64(False):
        for call in RLS().run, lstsq:
            for data in X, X.astype(int), X.tolist():
                close(call(data, y).state.coef[1], 2, 1e-5)


def test_one_component_missing():
    out = unit(H=[[1], [1]], R=np.eye(2)).run([[2, nan]])
    close((out.mean, out.cov), (np.array([[1]]), np.array([[[0.5]]])))


@pytest.mark.float64
def test_padding_changes_neither_likelihood_nor_gradient():
    both = jax.value_and_grad(lambda r, y: unit(R=r).loss(y))
    values, gradients = jax.jit(jax.vmap(both, (None, 0)))(
        1.0, np.array([[1, 2, 3], [1, nan, nan]])
    )
    close((values[1], gradients[1]), (np.log(4 * np.pi) / 2 + 1 / 4, 1 / 4 - 1 / 8))


def test_varying_matrices_are_not_off_by_one():
    close(
        unit(F=PerStep([9, 2, 0.5])).smooth([1, 2, 3]).mean[:, 0],
        np.array([0.871429, 2.114286, 2.028571]),
        1e-6,
    )


@pytest.mark.float64
def test_where_the_prior_stands():
    means = [
        unit(F=2.0, mean=1.0, first_step=step).run([0.0]).mean[0, 0]
        for step in ("update", "predict")
    ]
    close(means, [1 / 2, 1 / 3])


@pytest.mark.float64
def test_a_scalar_covariance_is_times_the_identity():
    model, y = unit(np.eye(2), np.array([[1.0, 2.0]]), 0.3, first_step="predict"), np.ones((3, 1))
    expected = joint_posterior(
        np.eye(2), np.array([[1, 2]]), 0.3 * np.eye(2), np.eye(1), y, np.zeros(2), np.eye(2)
    )
    close(model.smooth(y).cov, expected[1])
    close(model.forecast(model.init(), 1).cov[0], 1.3 * np.eye(2))


@pytest.mark.parametrize(("batch", "steps", "n", "m"), [(5, 7, 3, 2), (2, 2, 2, 2)])
@pytest.mark.float64
def test_sizes_are_not_confused(batch, steps, n, m):
    *matrices, _ = state_space(n, m)
    ys = rng.normal(size=(batch, steps, m))
    out = jax.vmap(lambda y: unit(*matrices, first_step="predict").run(y, keep=["gain"]))(ys)
    assert (out.gain.shape, out.state.cov.shape) == ((batch, steps, n, m), (batch, n, n))
    for y, mean in zip(ys, out.state.mean, strict=True):
        close(mean, joint_posterior(*matrices, y, np.zeros(n), np.eye(n))[0][-1])


def test_variances_are_not_deviations():
    model = RLS(prior=Gaussian(0.0, 1.0), noise_cov=3.0)
    close((model.run([1.0], [0.0]).variance[0], model.predict(model.init(1), [1.0])[1][0]), (4, 4))
