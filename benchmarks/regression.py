"""Our RLS and the textbook's, for the races on a CPU and on a GPU. It needs no peer's package."""

import jax
import jax.numpy as jnp

import jaxrls

from .harness import precision

PRIOR = 10.0


def model(forgetting, informed=True, **options):
    prior = jaxrls.Gaussian(0.0, PRIOR) if informed else None
    return jaxrls.RLS(forgetting, prior=prior, precision=precision.get(), **options)


def textbook_scan(forgetting, X, y):
    """The coefficients and the errors."""

    def step(carry, sample):
        (b, P), (x, y) = carry, sample
        Px, error = P @ x, y - x @ b
        s = forgetting + x @ Px
        b = b + Px * (error / s)
        return (b, (P - jnp.outer(Px, Px) / s) / forgetting), (b, error)

    n = X.shape[1]
    return jax.lax.scan(step, (jnp.zeros(n), PRIOR * jnp.eye(n)), (X, y))[1]


@jax.jit
def textbook(forgetting, X, y):
    return textbook_scan(forgetting, X, y)[0]


def rbf_losses(informed=True):
    """Ours and the textbook's mean squared error, through a basis of Gaussian bumps."""

    def ours(forgetting, centers, widths, x, y):
        rls = model(forgetting, informed, basis=jaxrls.basis.RBF(centers, widths))
        return jaxrls.losses.prediction_error(rls, x, y)

    def theirs(forgetting, centers, widths, x, y):
        X = jnp.exp(-((x[:, None] - centers) ** 2) / (2 * widths**2))
        return jnp.mean(textbook_scan(forgetting, X, y)[1] ** 2)

    return ours, theirs
