"""Random models against generalised least squares on all their samples at once."""

import numpy as np
import pytest

from ..support import may_be_not_ok
from . import systems

pytestmark = pytest.mark.float64

KINDS = {"parts": systems.sum_of_parts, "singular": systems.singular, "arima": systems.arima}


def determined(kind, seeds, limit):
    """The systems whose whole series determines the states well, with their exact answers."""
    for seed in seeds:
        system = KINDS[kind](seed)
        if (exact := system.exact()) is not None and exact.condition < limit:
            yield seed, system, exact


def errors(mean, cov, exact_mean, exact_cov, floor):
    """In standard deviations. A state that is certain has `floor`, on a scale where Q is one."""
    sd = np.sqrt(np.einsum("...ii->...i", exact_cov)) + floor
    in_mean = (mean - exact_mean) / (sd + 0.01 * np.abs(exact_mean))
    return max(
        np.abs(in_mean).max(), np.abs((cov - exact_cov) / sd[..., None] / sd[..., None, :]).max()
    )


def check(kind, seeds, tolerance, dtype=np.float64, parallel=False, **options):
    single, tried = dtype == np.float32, 0
    floor = 0 if kind == "parts" else 0.1 if single else 0.01
    for seed, system, exact in determined(kind, seeds, 100 if single else 1e4):
        # Squares of ratios of units must fit the type.
        system = system._replace(units=system.units**0.5) if single else system
        model, y = system.padded(dtype, **options)
        out, smooth = model.run(y, parallel=parallel), model.smooth(y, parallel=parallel)
        steps, (means, covs) = len(system.y), system.moments(out)
        assert (out.ok and smooth.ok) or model.precision == "float32", seed
        assert out.identified[steps - 1], seed
        assert errors(*system.moments(smooth), exact.mean, exact.cov, floor) < tolerance, seed
        assert errors(means[-1], covs[-1], exact.mean[-1], exact.cov[-1], floor) < tolerance, seed

        # The first sample that claims to be identified is the hardest to get right.
        t = int(np.argmax(out.identified))
        if (
            t
            and not single
            and (early := system.exact(t + 1)) is not None
            and early.condition < 1e7
        ):
            assert errors(means[t], covs[t], early.mean[-1], early.cov[-1], floor) < 1e-4, seed

        constant, clarity = exact.pinning
        if clarity > (1e-2 if single else 1e-5):
            expected = exact.loglik + constant + system.log_units
            assert abs(out.loglik - expected) < tolerance * steps / 10, seed
        elif not single:
            other = system._replace(Q=3 * system.Q, R=system.R / 2)
            gain = other.padded(dtype, **options)[0].run(y, parallel=parallel).loglik - out.loglik
            assert abs(gain - (other.exact().loglik - exact.loglik)) < tolerance * steps, seed
        tried += 1
    assert tried >= len(seeds) / 2


@pytest.mark.parametrize("kind", KINDS)
def test_the_filter_the_smoother_and_the_likelihood_are_exact(kind):
    check(kind, range(12), 1e-4 if kind == "arima" else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "options", "tolerance"),
    [
        (np.float64, {"form": "sqrt"}, 1e-6),
        (np.float32, {}, 3e-2),
        pytest.param(np.float32, {"precision": "float32"}, 3e-2, marks=may_be_not_ok),
    ],
    ids=["sqrt", "float32 data", "float32 arithmetic"],
)
def test_so_they_are_in_the_square_root_form_and_in_float32(dtype, options, tolerance):
    for kind in KINDS:
        check(kind, range(20, 40), tolerance, dtype, **options)


@pytest.mark.soak
@pytest.mark.parametrize("form", ["joseph", "sqrt", "standard", "information", "parallel"])
def test_so_they_are_on_many_more(form):
    options = {"parallel": True} if form == "parallel" else {"form": form}
    check("parts", range(200), 1e-5, **options)
    if form not in ("information", "parallel"):
        check("singular", range(300), 1e-5, **options)
        check("arima", range(200), 1e-5, **options)
