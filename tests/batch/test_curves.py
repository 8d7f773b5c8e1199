"""`curve_fit`, against SciPy and NIST."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import paramax
import pytest
import scipy.optimize

from jaxrls import Positive, UnitInterval, curve_fit

from ..support import close, compilations, digits, nist_nonlinear, not_ok, padded, slopes
from .nist import CURVES

rng = np.random.default_rng(0)
ROWS = 60
x, noise = rng.uniform(0, 2, ROWS), 0.01 * rng.normal(size=ROWS)


def one_of(curves, index):
    """Curves of the same shapes are compiled together, once."""
    return jax.tree_util.Partial(lambda i, p, x: jax.lax.switch(i, curves, p, x), np.int32(index))


def scipy_fit(f, start, x, y, weights=None):
    """The values and their standard errors."""
    counts = ~np.isnan(y) if weights is None else weights > 0
    values, cov = scipy.optimize.curve_fit(
        lambda x, *p: np.asarray(f(np.array(p), x))[counts],
        x,
        y[counts],
        start,
        sigma=None if weights is None else weights[counts] ** -0.5,
        check_finite=False,
        xtol=1e-15,
        ftol=1e-15,
    )
    return values, np.sqrt(np.diag(cov))


EVERYDAY = {
    "memory": lambda p, x: p[0] + p[1] * jnp.cumsum(x) + p[2] * x,
    "dose": lambda p, x: p[0] / (1 + (x / p[1]) ** p[2]),
    "logistic": lambda p, x: p[0] / (1 + jnp.exp(-p[1] * (x - p[2]))),
    "decay": lambda p, x: p[0] * jnp.exp(-p[1] * x) + p[2],
    "logarithm": lambda p, x: p[0] + p[1] * jnp.log(x) + p[2] * x,
    "hinge": lambda p, x: p[0] + p[1] * jnp.maximum(x - p[2], 0),
    "idle": lambda p, x: p[0] * p[1] * x + p[2],
}


def everyday(name, start, x, y, weights=1.0, **options):
    f = one_of(list(EVERYDAY.values()), list(EVERYDAY).index(name))
    x, y, weights = (padded(a, ROWS) for a in np.broadcast_arrays(x, y, weights))
    return curve_fit(f, np.array(start, float), x, y, weights=weights, **options)


def agrees_with_scipy(name, truth, start, x, noise, weights=None):
    y = np.asarray(EVERYDAY[name](np.array(truth), x)) + noise
    fit = everyday(name, start, x, y, 1.0 if weights is None else weights)
    values, stderr = scipy_fit(EVERYDAY[name], truth, x, y, weights)
    assert fit.ok
    assert np.abs((fit.coef - values) / stderr).max() < 1e-3
    np.testing.assert_allclose(fit.stderr, stderr, rtol=1e-3)
    return fit


@pytest.mark.slow
@pytest.mark.float64
def test_a_gap_in_y_leaves_x_as_it_is():
    gap = np.arange(ROWS) // 10 == 2
    fit = agrees_with_scipy("memory", [5, 0.5, 0], [1, 1, 1], x, np.where(gap, np.nan, noise))
    close(fit.coef, np.array([5, 0.5, 0]), 2e-3)
    agrees_with_scipy("memory", [5, 0.5, 0], [1, 1, 1], x, noise + 9 * gap, 1.0 - gap)
    with not_ok("x is missing"):
        assert not everyday("memory", [1, 1, 1], np.where(gap, np.nan, x), x.cumsum()).ok


@pytest.mark.slow
@pytest.mark.float64
def test_a_finite_curve_whose_derivative_is_nan():
    doses = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])
    for slope in 0.7, 1.3:
        agrees_with_scipy("dose", [100, 2, slope], [90, 1, 1], doses, 100 * noise[:8])
    wide = np.append(np.linspace(0, 1000, 40), np.linspace(595, 605, 20))
    agrees_with_scipy("logistic", [2, 1.5, 600], [1, 1, 598], wide, noise)


@pytest.mark.parametrize("offset", [0, 1e-300, 1e-12, -1e-6, 1e6])
@pytest.mark.float64
def test_the_size_of_the_start_does_not_matter(offset):
    agrees_with_scipy("decay", [3, 0.8, 1.5], [1, 1, offset], 3 * x, noise)


@pytest.mark.parametrize(("unit", "time"), [(1e-12, 1e6), (1e12, 1e-9)])
@pytest.mark.float64
def test_nor_do_units(unit, time):
    y, units = 3 * np.exp(-2.4 * x) + 1.5 + noise, np.array([unit, 1 / time, unit])
    fit = everyday("decay", units * [1, 1, 0], time * x, unit * y)
    close(
        (fit.coef / units, fit.stderr / units), scipy_fit(EVERYDAY["decay"], [3, 2, 1], x, y), 1e-6
    )


@pytest.mark.float64
def test_a_row_of_weight_zero_is_absent():
    weights = np.where(np.arange(ROWS) < 3, 0, x + 1)
    agrees_with_scipy("logarithm", [1, 2, 3], [1, 1, 1], np.r_[0, -1, 1e300, x[3:]], noise, weights)


def test_a_knot_may_end_on_a_sample():
    years, on_samples = np.arange(1960.0, 2020), 0
    for seed in range(40):
        y = 0.02 * np.maximum(years - 1987, 0) + 0.1 * np.random.default_rng(seed).normal(size=ROWS)
        fit = everyday("hinge", [0, 0.01, 1985.5], years, y)
        knots = float(fit.coef[2]) + np.array([-0.01, 0, 0.01])
        best = min(np.polyfit(np.maximum(years - k, 0), y, 1, full=True)[1][0] for k in knots)
        assert fit.ok
        assert np.sum(fit.residuals**2) - best < 0.04 * fit.noise_var
        on_samples += abs(knots[1] - round(knots[1])) < 1e-6
    assert on_samples >= 3


def test_a_fit_that_is_no_minimum_says_why():
    # No decay fits a spike: the best rate is infinite.
    with not_ok():
        assert not everyday("decay", [1, 1, 0], np.r_[0, x[1:]], np.r_[1, -0.1 + 0 * x[1:]]).ok
    with not_ok("do not determine every parameter"):
        fit = everyday("idle", [1, 1, 1], x, 2 * x + noise)
    assert (fit.ok, np.isinf(fit.stderr).tolist()) == (False, [True, True, False])
    with not_ok("at sample 4, f is not finite"):
        assert not everyday("logarithm", [1, 1, 1], np.where(x == x[4], -1, x), x).ok
    with not_ok("no rows"):
        assert not everyday("decay", [1, 1, 1], x, np.nan).ok


def line(p, x):
    return p[0] * x + p[1]


@pytest.mark.slow
def test_float32_data():
    with jax.numpy_dtype_promotion("strict"):
        fit = curve_fit(line, [1.0, 1.0], np.float32(x), np.float32(2 * x - 1 + noise))
    assert (fit.ok, fit.coef.dtype) == (True, np.float32)
    close(fit.coef, np.polyfit(x, 2 * x - 1 + noise, 1), 1e-6)


@pytest.mark.slow
def test_wrappers_mean_what_they_mean_in_fit():
    def fit(y):
        start = {"a": 1.0, "b": Positive(1.0), "c": UnitInterval(0.5)}
        start["d"] = paramax.non_trainable(Positive(2.0))
        start["a"] = paramax.Parameterize(jnp.sinh, 1.0)
        return curve_fit(lambda p, x: p["a"] * x + p["b"] + p["c"] * x ** p["d"], start, x, y)

    inside, y = fit(2 * x + 1 + 0.3 * x**2 + noise), 2 * x + 1 + 0.3 * x**2 + noise
    values, stderr = scipy_fit(lambda p, x: line(p, x) + p[2] * x**2, [1, 1, 1], x, y)
    assert inside.ok
    close(np.array(list(inside.coef.values())), np.append(values, 2), 1e-7)
    close(np.array(list(inside.stderr.values())), np.append(stderr, 0), 1e-5)
    for y in 2 * x - 1, 2 * x - 1 + 3 * x**2, 2 * x + 1 - x**2:
        bounds = [-np.inf, 0, 0], [np.inf, np.inf, 1]
        peer = scipy.optimize.lsq_linear(np.c_[x, x**0, x**2], y, bounds, method="bvls")
        ours = fit(y)
        assert ours.ok
        assert ours.coef["b"] >= 0
        close(np.array(list(ours.coef.values())), np.append(peer.x, 2), 1e-7)
        assert np.isnan(list(ours.stderr.values()))[:3].tolist() == list(peer.active_mask != 0)


@jax.custom_vjp
def reverse_only(z):
    return jnp.exp(z)


reverse_only.defvjp(lambda z: (jnp.exp(z),) * 2, lambda value, g: (value * g,))


def on_the_host(z):
    return jax.pure_callback(np.exp, jax.ShapeDtypeStruct(z.shape, z.dtype), z)


@pytest.mark.slow
@pytest.mark.parametrize("exp", [reverse_only, on_the_host])
@pytest.mark.float64
def test_a_curve_without_a_forward_derivative(exp):
    y = 3 * np.exp(-0.8 * x) + noise
    fit = curve_fit(lambda p, x: p[0] * exp(-p[1] * x), [1.0, 1.0], x, y)
    assert fit.ok
    close(
        (fit.coef, fit.stderr), scipy_fit(lambda p, x: p[0] * np.exp(-p[1] * x), [1, 1], x, y), 1e-6
    )


@pytest.mark.slow
@pytest.mark.float64
def test_batched_gradients_through_a_gap_and_a_dose_of_zero():
    doses = np.r_[0, 5 * x[1:]]
    y = np.where(x > 1.8, np.nan, EVERYDAY["dose"]([1, 2, 0.7], doses) + noise)

    def half_dose(shift):
        f = lambda p, x: EVERYDAY["dose"](p, x) + shift[0]  # noqa: E731
        return curve_fit(f, [1.0, 1.0, 1.0], doses, y + shift[1] * x).coef[1]

    both, points = (
        jax.jit(jax.vmap(jax.value_and_grad(half_dose))),
        np.array([[0, 0], [0.02, 0.01]]),
    )
    expected = slopes(lambda shift: both(points + shift)[0], np.zeros(2))
    close(both(points)[1], expected, 1e-6)


@pytest.mark.slow
def test_a_function_is_used_as_it_is_at_the_call():
    setting = {}

    def fit(power):
        setting["power"] = power
        return curve_fit(lambda a, x: a * x ** setting["power"], 1.0, x, 3 * x**power).coef

    close([fit(1), fit(2)], [3, 3])
    with compilations() as found:
        close(fit(1), 3)
    assert found == []


@functools.cache
def of_size(size):
    """The NIST problems that have this many parameters."""
    return [name for name in CURVES if nist_nonlinear(name)[2].shape[1] == size]


def nist_curve(name):
    return CURVES[name] if name == "Nelson" else lambda b, x: CURVES[name](b, x[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize("size", range(2, 10))
@pytest.mark.float64
def test_nist_curves_from_both_starts(size):
    assert sum(len(of_size(n)) for n in range(2, 10)) == 27
    for i, name in enumerate(of_size(size)):
        x, y, (*starts, certified, deviations) = nist_nonlinear(name)
        x = padded(np.broadcast_to(x.reshape(len(y), -1), (len(y), 2)), 250)
        for start in starts:
            fit = curve_fit(
                one_of(list(map(nist_curve, of_size(size))), i), start, x, padded(y, 250)
            )
            assert fit.ok, name
            assert digits(fit.coef, certified) >= 9, name
            # Lanczos1's residuals are 1e-13 of its data, so float64 holds three digits of them.
            assert digits(fit.stderr, deviations) >= (2.5 if name == "Lanczos1" else 8), name
