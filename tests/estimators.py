"""Every estimator, form and strategy, as a function of one positive hyperparameter."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxrls import LMS, RLS, ExtendedKalman, Gaussian, Kalman, PerStep, models
from jaxrls.forgetting import Adaptive, Directional, Resetting, Stabilized, Window

from .support import FORMS, N, T, regression, state_space

PRIOR = Gaussian(0.1, 4.0)
F, H, Q, R, Y = (x.tolist() for x in state_space())
FACTORS = np.linspace(0.95, 1, T).tolist()


def swing(x):
    return 0.9 * jnp.sin(x[::-1])


def sense(x):
    return x[:2] + 0.1 * x[2] ** 2


def scaled(a, values):
    """`a` times Python numbers, which adapts to the data's precision as they do."""
    return [scaled(a, x) for x in values] if isinstance(values, list) else a * values


ESTIMATORS = {
    **{f"rls-{form}": lambda a, form=form: RLS(a, form=form) for form in ["qr", *FORMS]},
    "per-step": lambda a: RLS(PerStep(scaled(a, FACTORS)), prior=PRIOR, noise_cov=0.3),
    "window": lambda a: RLS(Window(5), prior=Gaussian(0.1, a)),
    "resetting": lambda a: RLS(Resetting(a, to=2.0, every=7), prior=PRIOR),
    "directional": lambda a: RLS(Directional(a)),
    "stabilized": lambda a: RLS(Stabilized(a), prior=PRIOR, form="joseph"),
    "adaptive": lambda a: RLS(Adaptive(a, rate=0.001), prior=PRIOR),
    "lms": lambda a: LMS(a / 10),
    "nlms": lambda a: LMS(a, normalized=True),
    **{
        f"kalman-{form}": lambda a, form=form: Kalman(F, H, scaled(a, Q), R, form=form)
        for form in FORMS
    },
    "extended": lambda a: ExtendedKalman(
        swing, sense, a, R, prior=Gaussian([0.1] * N, 1.0), first_step="update"
    ),
    "parts": lambda a: models.constant_velocity(2, a, dt=PerStep(FACTORS)) + models.noise(0.5),
}

#: Between them, these have most of the loops and operations that a back end must translate.
VARIED = "rls-qr", "window", "adaptive", "nlms", "kalman-joseph", "kalman-sqrt", "extended"


def for_back_ends(quick=()):
    """Every name. Each is compiled twice, so all but the varied ones are left to `make soak`."""
    marks = dict.fromkeys(VARIED, pytest.mark.slow) | dict.fromkeys(quick, ())
    names = [pytest.param(name, marks=marks.get(name, pytest.mark.soak)) for name in ESTIMATORS]
    return pytest.mark.parametrize("name", names)


def data_for(model):
    """The arguments of `run`, with gaps."""
    return regression(gaps=True) if isinstance(model, RLS | LMS) else (np.array(Y),)


def start_of(model, **options):
    return model.init(N, **options) if isinstance(model, RLS | LMS) else model.init(**options)


def estimate(out):
    return out.coef if hasattr(out, "coef") else out.mean
