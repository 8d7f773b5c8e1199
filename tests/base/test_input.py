"""Wrong input is refused by name, and data as people hold it is taken."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxrls
from jaxrls import LMS, RLS, ExtendedKalman, Gaussian, Kalman, PerStep, lstsq, models
from jaxrls.basis import RBF, Polynomial
from jaxrls.forgetting import Directional, Resetting, Stabilized, Window

from ..support import T, close, not_ok, regression

X, y = regression()
eye, level = np.eye(2), Kalman(1.0, 1.0, 1.0, 1.0)


def spoiled(x, value):
    x = x.copy()
    x[5] = value
    return x


REFUSALS = {
    r"forgetting must be in \(0, 1\], but got 98": lambda: RLS(98),
    "forgetting must be one number.*PerStep": lambda: RLS(np.full(T, 0.9)),
    "X has 24 rows but y has 23": lambda: RLS().run(X, y[1:]),
    "X has 3 rows but y has 24. Transpose": lambda: lstsq(X.T, y),
    "weights must be.*-1 in row 5": lambda: RLS().run(X, y, weights=spoiled(np.ones(T), -1)),
    "weights must be finite.*nan in row 5": lambda: lstsq(
        X, y, weights=spoiled(np.ones(T), np.nan)
    ),
    "X must be finite or NaN.*inf in row 5": lambda: LMS(0.1).run(spoiled(X, np.inf), y),
    "y must be finite or NaN.*row 5": lambda: level.smooth(spoiled(y, -np.inf)),
    "y must be finite or NaN, but got inf": lambda: jax.jit(lambda s: level.step(s, np.inf))(
        level.init()
    ),
    "inputs must be finite.*row 5": lambda: Kalman(1, 1, 1, 1, control=1).run(
        y, spoiled(y, np.nan)
    ),
    "inputs must be given": lambda: Kalman(1, 1, 1, 1, control=1).run(y),
    "no use for them": lambda: level.run(y, y),
    "process_cov must be symmetric": lambda: Kalman(eye, eye, [[1, 0.5], [0, 1]], 1),
    "observation_cov must be positive semidefinite": lambda: Kalman(
        eye, eye, 1, [[1e-12, 2], [2, 1e12]]
    ),
    r"process_cov must.*\(1, 2\)": lambda: Kalman(eye, eye, [[0.3, 0.3]], 1),
    "cov must be a variance.*-1": lambda: Gaussian(0, -1),
    r"transition must.*\(5, 2, 2\).*PerStep": lambda: Kalman(np.ones((5, 2, 2)), eye, 1, 1),
    "transition is a PerStep of length 3.*24": lambda: Kalman(PerStep([1, 1, 1]), 1, 1, 1).run(y),
    "index must be below 3": lambda: RLS(PerStep([1, 1, 1])).at(3),
    "y has 3 components.*observation gives 1": lambda: level.run(X),
    "state must be a RLSState, but got KalmanState": lambda: RLS().run(X, y, state=level.init()),
    r"state has coefficients of shape \(2,\).*\(3,\)": lambda: RLS().run(X, y, state=RLS().init(2)),
    "model has 2 states": lambda: Kalman(eye, [1, 0], 1, 1).run(y, state=level.init()),
    "state does not hold the samples": lambda: RLS(Window(4)).run(X, y, state=RLS().init(2)),
    "run without noise_cov": lambda: RLS(noise_cov=9.0).run(X, y, state=RLS(0.9).run(X, y).state),
    "has forgotten": lambda: jaxrls.merge(*[RLS(0.9).run(X, y).state] * 2),
    "form must be one of 'qr', 'joseph'.*'josef'": lambda: RLS(form="josef"),
    "keep must be one of.*'gain'.*'gains'": lambda: level.run(y, keep=["gains"]),
    "length must be between 0 and": lambda: level.run(y, length=25),
    'singular.*form="joseph"': lambda: RLS(prior=Gaussian(0, 0)),
    'observation_cov.*singular.*form="joseph"': lambda: Kalman(1, 1, 1, 0, form="information"),
    'needs form="qr"': lambda: RLS(Window(5), form="joseph"),
    'use form="qr"': lambda: RLS(Directional(0.9), form="sqrt"),
    "prior must be given": lambda: RLS(Stabilized(0.9)),
    "every or max_trace": lambda: Resetting(0.9, to=1),
    "size must be a plain integer": lambda: Window(2.5),
    "wholly missing.*row 5.*vmap": lambda: RLS().run(X, spoiled(X, [1, 1, np.nan])),
    r"column 'city'.*must hold numbers": lambda: RLS().run(
        pd.DataFrame({"x": y, "city": "Oslo"}), y
    ),
    r"column 'day'.*must hold numbers": lambda: lstsq(
        pl.DataFrame({"day": np.arange(T).astype("M8[D]")}), y
    ),
    "Positive's value must be positive": lambda: jaxrls.Positive(0),
    "strictly between 0 and 1": lambda: jaxrls.UnitInterval(1),
    "widths must be positive": lambda: RBF([0, 1], -1),
    "either degree or powers": lambda: Polynomial(2, powers=[1]),
    "coef must be stationary": lambda: models.autoregressive([0.5, 0.6]),
    "its own name": lambda: models.seasonal(4) + models.seasonal(7),
    "sample needs a finite covariance": lambda: level.sample(jax.random.key(0), 2),
    "needs a linear model": lambda: ExtendedKalman(abs, abs, 1, 1, prior=Gaussian(0, 1)).run(
        y, parallel=True
    ),
    "a Gaussian cannot say": lambda: jaxrls.update(Gaussian([0, 0], np.inf), [1, 1], 2.0, 1.0),
}


@pytest.mark.parametrize(("message", "call"), REFUSALS.items(), ids=range(len(REFUSALS)))
def test_wrong_input_is_refused(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_bad_covariance_under_vmap_spoils_only_its_own_run():
    Qs = np.array([eye, [[1, 2], [2, 1]], [[1, 0.5], [0, 1]], np.ones((2, 2))])
    assert jax.vmap(lambda Q: Kalman(eye, [1, 1], Q, 100.0).run(y[:1]).ok)(Qs).tolist() == [
        True,
        False,
        False,
        True,
    ]


whole = np.column_stack([np.round(3 * X[:, :2]), X[:, 2] > 0])
gappy = spoiled(whole, [np.nan, 1, 1])
HOLDERS = {
    "lists": (gappy.tolist(), gappy),
    "integers": (whole.astype(np.int16), whole),
    "booleans": (whole > 0, (whole > 0) * 1.0),
    "fortran": (np.asfortranarray(gappy), gappy),
    "big-endian": (gappy.astype(">f8"), gappy),
    "pandas": (pd.DataFrame(gappy), gappy),
    "nullable": (pd.DataFrame(gappy).astype({0: "Int64", 1: "Float64", 2: "boolean"}), gappy),
    "polars": (
        pl.DataFrame(gappy, nan_to_null=True).cast({"column_0": pl.Int32, "column_2": pl.Boolean}),
        gappy,
    ),
    "masked": (np.ma.masked_equal(np.nan_to_num(gappy, nan=99).astype(int), 99), gappy),
}


@pytest.mark.parametrize(("held", "clean"), HOLDERS.values(), ids=HOLDERS)
def test_data_as_people_hold_it(held, clean):
    close(RLS(0.9).run(held, pd.Series(y)).coef, RLS(0.9).run(clean, y).coef, 0)


def test_no_samples_and_nothing_but_nan():
    for steps in 0, T:
        blank = np.full(steps, np.nan)
        for out in RLS(0.9).run(X[:steps], blank), level.run(blank):
            assert (out.ok, out.loglik, len(out.error), out.identified.any()) == (
                True,
                0,
                steps,
                False,
            )
        with not_ok("no rows"):
            fit = lstsq(X[:steps], blank)
        assert (fit.rank, fit.ok) == (0, False)
        assert np.isinf(level.smooth(blank).cov).all()


def test_ordinary_float64_passes_in_32_bit_mode():
    with jax.enable_x64(False):
        assert RLS(0.9).run(X * [1e12, 1, 1e-3] + [0, 2000, 0], y).coef.dtype == np.float32


def test_nearly_equal_numbers_are_refused_only_in_a_series():
    with jax.enable_x64(False):
        assert Gaussian(0.0, np.ones((2, 2)) + 1e-9 * eye).cov.dtype == np.float32
        with pytest.raises(ValueError, match="y would lose its precision.*jax_enable_x64"):
            RLS(0.9).run(X, 1 + 1e-9 * y)


def test_a_state_that_saw_only_zeros_keeps_its_units():
    X, y = regression()
    with pytest.raises(ValueError, match="other units"):
        RLS(noise_cov=2.0).run(X, y, state=RLS().run(X, 0 * y).state)


def test_integers_can_be_reversed_once_they_are_traced():
    """JAX 0.10 aborts on a reversed scatter, so no conversion may use one."""
    assert jax.jit(lambda x: Gaussian(x, 1.0).mean[::-1])(np.arange(3)).tolist() == [2, 1, 0]


@pytest.mark.float64
def test_numpys_other_floats():
    halves = X.astype(jax.numpy.bfloat16), y.astype(jax.numpy.bfloat16)
    close(lstsq(*halves).coef, np.linalg.lstsq(*(x.astype(float) for x in halves))[0], 1e-5)
    close(lstsq(np.longdouble(X), np.longdouble(y)).coef, np.linalg.lstsq(X, y)[0])
    if np.finfo(np.longdouble).max > np.finfo(float).max:
        with pytest.raises(ValueError, match="X holds long doubles beyond"):
            lstsq(np.longdouble(X) * 1e300 * 1e300, y)


@pytest.mark.parametrize("rubbish", [np.nan, np.inf, 1e300, 0.0])
@pytest.mark.float64
def test_a_row_of_weight_zero_may_hold_anything(rubbish):
    weights, x = np.arange(T) % 5.0, np.abs(X[:, 0])
    spoilt = [np.where(weights == 0, rubbish, a) for a in (x, y)]
    features = np.c_[x**0, np.log(x)] * weights[:, None] ** 0.5
    expected = np.linalg.lstsq(features, y * weights**0.5)[0]

    def logarithm(x):
        return jax.numpy.stack([x**0, jax.numpy.log(x)])

    close(lstsq(*spoilt, weights=weights, basis=logarithm).coef, expected)
    close(RLS(basis=logarithm).run(*spoilt, weights=weights).state.coef, expected)
    lms = LMS(0.1, normalized=True, basis=logarithm)
    close(*(lms.run(*data, weights=weights).coef for data in (spoilt, (x, y))))
