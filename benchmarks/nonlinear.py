"""The extended and the unscented filter, on a target seen by range and bearing: against dynamax."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrls

from .harness import Race, precision

STEPS = 50_000
F = np.array([[0.99, 0, 0.1, 0], [0, 0.99, 0, 0.1], [0, 0, 0.9, 0], [0, 0, 0, 0.9]])
Q, R = 0.01 * np.eye(4) + 0.001, np.diag([0.25, 0.0025])
#: What dynamax needs to take the same sigma points.
SPREAD = {"alpha": 1.0, "beta": 2.0, "kappa": 0.0}


def move(x):
    """With drag, which grows as the square of the speed."""
    return jnp.asarray(F, x.dtype) @ x - 0.01 * jnp.concatenate([0 * x[2:], x[2:] * jnp.abs(x[2:])])


def radar(x):
    """The sensor stands well to one side, since dynamax cannot wrap a bearing."""
    east, north = x[0] + 20, x[1]
    return jnp.stack([jnp.sqrt(east**2 + north**2), jnp.arctan2(north, east)])


def filtering(unscented):
    from dynamax import nonlinear_gaussian_ssm as peer

    kind = jaxrls.UnscentedKalman if unscented else jaxrls.ExtendedKalman
    how = {"prior": jaxrls.Gaussian(np.zeros(4), np.eye(4)), "first_step": "update"}
    model = kind(move, radar, Q, R, **how, precision=precision.get())
    guarded = kind(move, radar, Q, R, **how, robust=jaxrls.robust.StudentT(), angles=[1])
    y = kind(move, radar, Q, R, **how).sample(jax.random.key(0), STEPS).observations

    @jax.jit
    def ours(model, y):
        out = model.run(y)
        return out.mean, out.cov, out.loglik

    @jax.jit
    def theirs(Q, R, y):
        params = peer.ParamsNLGSSM(jnp.zeros(4), jnp.eye(4), move, Q, radar, R)
        kept = {"output_fields": ["filtered_means", "filtered_covariances"]}
        if unscented:
            out = peer.unscented_kalman_filter(params, y, peer.UKFHyperParams(**SPREAD), **kept)
        else:
            out = peer.extended_kalman_filter(params, y, **kept)
        return out.filtered_means, out.filtered_covariances, out.marginal_loglik

    others = {"with `StudentT` and `angles`": lambda: ours(guarded, y)}
    return Race(lambda: ours(model, y), lambda: theirs(Q, R, y), STEPS, others, rounds=30)
