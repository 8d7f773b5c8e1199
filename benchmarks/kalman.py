"""Kalman filters: against dynamax, statsmodels and filterpy."""

import functools
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxrls

from .harness import Race, agree, on_one_core, precision


def problem(n, m, *shape):
    rng = np.random.default_rng(0)
    F, H = 0.9 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(m, n))
    Q, R = 0.1 * np.eye(n) + 0.01, 0.5 * np.eye(m) + 0.1
    return [jnp.asarray(x) for x in (F, H, Q, R, rng.normal(size=(*shape, m)))]


def model(F, H, Q, R, informed=True):
    prior = jaxrls.Gaussian(np.zeros(len(F), F.dtype), np.eye(len(F), dtype=F.dtype))
    how = {"first_step": "update", "precision": precision.get()}
    return jaxrls.Kalman(F, H, Q, R, prior=prior if informed else None, **how)


def dynamax(name, F, H, Q, R, y):
    from dynamax.linear_gaussian_ssm import inference

    params = inference.make_lgssm_params(jnp.zeros(len(F)), jnp.eye(len(F)), F, Q, H, R)
    return getattr(inference, name)(params, y)


def statsmodels(F, H, Q, R, y):
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    peer = KalmanSmoother(len(H), len(F))
    peer.bind(np.array(y, float))
    names = "transition", "design", "state_cov", "obs_cov", "selection"
    for name, matrix in zip(names, (F, H, Q, R, np.eye(len(F))), strict=True):
        peer[name] = np.array(matrix, float)
    peer.initialize_known(np.zeros(len(F)), np.eye(len(F)))
    peer.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
    return peer


@jax.jit
def our_filter(kf, y):
    out = kf.run(y)
    return out.mean, out.cov, out.loglik


@jax.jit
def their_filter(*args):
    out = dynamax("lgssm_filter", *args)
    return out.filtered_means, out.filtered_covariances, out.marginal_loglik


def filtering(n, m, steps):
    *matrices, y = problem(n, m, steps)
    kf, peer = model(*matrices), statsmodels(*matrices, y)
    if jax.enable_x64.value:
        agree(peer.filter().llf, our_filter(kf, y)[2], 1e-6)
    others = {
        "statsmodels": lambda: peer.filter().llf,
        "no prior": functools.partial(our_filter, model(*matrices, informed=False), y),
        "every field": lambda: kf.run(y),
    }
    return Race(lambda: our_filter(kf, y), lambda: their_filter(*matrices, y), steps, others)


def with_gaps(n, m, steps):
    *matrices, y = problem(n, m, steps)
    y = jnp.where(np.random.default_rng(1).random(y.shape) < 0.1, jnp.nan, y)
    kf, peer = model(*matrices), statsmodels(*matrices, y)

    def theirs():
        out = peer.filter()
        return out.filtered_state.T, out.filtered_state_cov.T, out.llf

    others = {"no prior": functools.partial(our_filter, model(*matrices, informed=False), y)}
    return Race(lambda: our_filter(kf, y), theirs, steps, others)


def smoothing():
    *matrices, y = problem(4, 2, 50_000)
    kf, free, peer = model(*matrices), model(*matrices, False), statsmodels(*matrices, y)

    def ours(kf):
        out = kf.smooth(y)
        return out.mean, out.cov, out.loglik

    @jax.jit
    def theirs(*args):
        out = dynamax("lgssm_smoother", *args)
        return out.smoothed_means, out.smoothed_covariances, out.marginal_loglik

    others = {"statsmodels": lambda: peer.smooth().llf, "no prior": lambda: ours(free)}
    return Race(lambda: ours(kf), lambda: theirs(*matrices, y), len(y), others)


def symmetric(outputs):
    """Only the symmetric part of a gradient by a covariance has a meaning."""
    return jax.tree.map(lambda x: x + x.mT if x.ndim > 1 else x, outputs)


def likelihood(gradient, batch=None, n=4, m=2, steps=50_000):
    F, H, Q, R, y = problem(n, m, *((batch, 500) if batch else (steps,)))
    if batch:
        scales = jnp.linspace(0.5, 2, batch)[:, None, None]
        Q, R = scales * Q, scales[::-1] * R

    def prepared(loglik):
        loglik = jax.value_and_grad(loglik, (0, 1)) if gradient else loglik
        return functools.partial(jax.jit(jax.vmap(loglik) if batch else loglik), Q, R, y)

    ours = prepared(lambda Q, R, y: model(F, H, Q, R).run(y).loglik)
    theirs = prepared(lambda Q, R, y: dynamax("lgssm_filter", F, H, Q, R, y).marginal_loglik)
    others = {"no prior": prepared(lambda Q, R, y: model(F, H, Q, R, False).run(y).loglik)}
    others |= on_one_core(ours) if batch else {}
    return Race(ours, theirs, y.size // m, others, compare=symmetric, rounds=40 if batch else 8)


def one_model(gradient):
    F, H, Q, R, ys = problem(4, 2, 1024, 500)

    def prepared(run):
        each = jax.vmap(run, (None, None, 0))
        pooled = jax.value_and_grad(lambda Q, R, ys: each(Q, R, ys)[1].sum(), (0, 1))
        return functools.partial(jax.jit(pooled if gradient else each), Q, R, ys)

    def our_run(informed, Q, R, y):
        out = model(F, H, Q, R, informed).run(y)
        return out.mean, out.loglik

    def their_run(Q, R, y):
        out = dynamax("lgssm_filter", F, H, Q, R, y)
        return out.filtered_means, out.marginal_loglik

    ours = prepared(functools.partial(our_run, True))
    others = {"no prior": prepared(functools.partial(our_run, False)), **on_one_core(ours)}
    compare = symmetric if gradient else lambda outputs: outputs
    return Race(ours, prepared(their_run), ys.size // 2, others, compare=compare)


def seasonal_fits():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    rng, shape = np.random.default_rng(0), (256, 144)
    level = (0.05 * rng.normal(size=shape).cumsum(axis=1) + 0.5 * rng.normal(size=shape)).cumsum(1)
    seasons = 3 * rng.normal(size=(256, 1, 12)) + 0.2 * rng.normal(size=(256, 12, 12)).cumsum(1)
    ys = level + seasons.reshape(shape) + rng.normal(size=shape)

    def parts(noise, level, slope, season):
        trend = jaxrls.models.local_linear_trend(level, slope)
        return trend + jaxrls.models.seasonal(12, season) + jaxrls.models.noise(noise)

    start = parts(*(jaxrls.Positive(1.0) for _ in range(4))).using(precision=precision.get())

    @jax.vmap
    def ours(y):
        fitted = jaxrls.fit(start, y).model
        slope, level = fitted["trend"].slope_variance, fitted["trend"].level_variance
        return jnp.stack([fitted["noise"].variance, level, slope, fitted["seasonal"].variance])

    def theirs():
        with warnings.catch_warnings(action="ignore"):
            models = (UnobservedComponents(y, "lltrend", seasonal=12) for y in ys)
            return np.array([m.fit(disp=False, return_params=True) for m in models])

    # The likelihood is flat in some variances, so it is the losses that are compared.
    def mean_loss(variances):
        return jax.vmap(lambda variances, y: parts(*variances).loss(y))(variances, ys).mean()

    ours = functools.partial(jax.jit(ours), ys)
    return Race(ours, theirs, len(ys), on_one_core(ours), 1e-3, rounds=2, compare=mean_loss)


def many_fits():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    rng = np.random.default_rng(0)
    ys = rng.normal(size=(1000, 200)).cumsum(axis=1) / 2 + rng.normal(size=(1000, 200))
    level = jaxrls.Kalman(
        1.0, 1.0, jaxrls.Positive(1.0), jaxrls.Positive(1.0), precision=precision.get()
    )

    @jax.vmap
    def ours(y):
        fitted = jaxrls.fit(level, y).model
        return jnp.stack([fitted.observation_cov, fitted.process_cov])

    def theirs():
        with warnings.catch_warnings(action="ignore"):
            models = (UnobservedComponents(y, "llevel") for y in ys)
            return np.array([m.fit(disp=False, return_params=True) for m in models])

    ours = functools.partial(jax.jit(ours), ys)
    return Race(ours, theirs, len(ys), on_one_core(ours), tolerance=1e-2, rounds=20)


if __name__ == "__main__":
    import dynamax.linear_gaussian_ssm.inference as _  # noqa: F401

    *matrices, y = jax.block_until_ready(problem(4, 2, 1000))
    kf, start = model(*matrices), time.perf_counter()
    outputs = our_filter(kf, y) if sys.argv[1] == "ours" else their_filter(*matrices, y)
    print(float(outputs[2]), time.perf_counter() - start)
