import jax
import numpy as np
import pytest

from jaxrls import RLS
from jaxrls._recursive import blocks

from ..oracles import discounted_fit
from ..support import close, regression


@pytest.mark.slow
def test_blocks_of_samples_equal_single_ones():
    n = blocks.FEATURES
    X, y = regression(4 * blocks.SAMPLES + 5, n, gaps=True)
    y[70], X[80, 3] = np.nan, np.nan

    def run(factor, weights):
        """Weights, even of 1, take the plain path."""
        out = RLS(factor, form="standard").run(X, y, weights=weights, keep=["gain"])
        fields = out.coef, out.error, out.variance, out.gain, out.loglik_terms
        return out.loglik, ([x[2 * n :] for x in fields], out.state.cov, out.state.noise_var)

    fast, plain = (
        jax.jit(jax.value_and_grad(lambda f, w=w: run(f, w), has_aux=True)) for w in (None, 1.0)
    )
    for factor in 0.8, 0.99:
        close(fast(factor), plain(factor), 1e-6)
    close(fast(0.99)[0][1][0][0][-1], discounted_fit(X, y, 0.99)[0], 1e-7)
