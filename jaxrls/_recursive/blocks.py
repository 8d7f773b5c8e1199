"""The standard form on many features, a block of samples at a time.

One sample's update is a pass over all of P for very little arithmetic. For L samples at
once, the Cholesky factor of X P Xᴴ + diag(λ R, …, λᴸ R) gives all L innovations and gains
by matrix products.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._base import diagonal, per_step, replace
from .._execution import when
from .._filtering.innovation import PendingInnovation
from .._filtering.loops import Job, Report, Sweep, in_chunks, through_time
from .._filtering.state import Carry
from .._filtering.step import Step
from .._math.belief import Correction, measure
from .._math.numerics import abs2, adjoint, divide, hermitian, ldl, substitute
from .._math.statistics import Variation
from .factor import Exponential
from .stages import RLSStages, faded

#: Blocks pay from this many features on.
FEATURES = 24
SAMPLES = 32
#: A block that forgets more than this would cancel too many digits, and goes sample by sample.
FADING = 1e-3


def pay_for(job: Job) -> bool:
    """They serve a constant factor and noise, and one row a sample, with no weight."""
    stages, (steps, m, n) = job.stages, job.samples.inputs.shape
    plain = type(stages) is RLSStages and type(stages.strategy) is Exponential
    plain = plain and stages.robust is None and stages.constraints is None
    simple = not per_step.rows_of(stages) and m == 1 and job.samples.weights is None
    large = n >= FEATURES and steps >= SAMPLES
    return plain and simple and large and stages.form == "standard" and {*job.keep} <= {"gain"}


def in_blocks(job: Job, report: Report) -> Sweep:
    factor, noise_cov = job.stages.strategy.factor, job.stages.noise_cov
    r = jnp.ones_like(factor) if noise_cov is None else noise_cov.real.reshape(())

    def block(job: Job) -> Sweep:
        irregular = (job.length < SAMPLES) | job.carry.belief.starting
        return when(
            irregular | (factor**SAMPLES < FADING) | (r == 0),
            lambda: through_time(job, report),
            lambda: _at_once(job, report, factor, r),
        )

    return in_chunks(block, job, SAMPLES)


def _at_once(job: Job, report: Report, factor: Array, r: Array) -> Sweep:
    carry, belief, samples = job.carry, job.carry.belief, job.samples
    seen = jax.vmap(lambda X, y: measure(X, y, r[None]))(samples.inputs, samples.y)
    X, y, present = seen.H[:, 0], seen.y[:, 0], seen.present[:, 0]
    fading = factor ** jnp.arange(1, SAMPLES + 1, dtype=factor.dtype)

    XP = X @ belief.P
    XPX = XP @ adjoint(X)
    S = jnp.where(present[:, None] & present[None, :], XPX, 0) + jnp.diag(fading * r)
    L, d = ldl(S)
    W = substitute(L, jnp.eye(SAMPLES, dtype=S.dtype), lower=True) * jax.lax.rsqrt(d)[:, None]
    W = jnp.where(present[None, :], W, 0)
    G, z = W @ XP, W @ (y - X @ belief.mean)

    so_far = jnp.tri(SAMPLES, dtype=X.dtype)
    moves = jnp.tensordot(so_far, G.conj()[:, :, None] * z[:, None, :], 1)
    overlap = jnp.tril(XPX @ adjoint(W), -1)
    prediction = X @ belief.mean + overlap @ z
    variance = (diagonal(XPX) - abs2(overlap).sum(axis=1)) / fading + r

    scored = jnp.broadcast_to(present[:, None], y.shape)
    innovation = PendingInnovation(seen, prediction[:, None], jnp.isfinite(samples.inputs).all(2))
    correction = Correction(
        variance=variance[:, None, None].astype(X.dtype),
        gain=(G.conj() * diagonal(W)[:, None])[:, :, None],
        error=jnp.where(scored, y - prediction, 0)[:, None],
        error_variance=jnp.where(scored, variance[:, None], 1)[:, None],
        scored=scored[:, None],
        ok=variance > 0,
        exact=jnp.zeros_like(present),
    )
    P = hermitian(belief.P - adjoint(G) @ G) / fading[-1]
    share = jnp.where(present, fading[-1] / fading, 0)
    squares = share @ correction.squares[:, 0]
    carry, new = faded(carry, fading[-1]), Variation.of(y, divide(share, r))
    residuals = carry.residuals.plus(squares, share.sum())
    carry = carry._replace(residuals=residuals, variation=carry.variation.join(new))

    def after(move: Array) -> Carry:
        moved = replace(belief, mean=belief.mean + move, P=P)
        return carry._replace(belief=moved)

    def one(move: Array, innovation: PendingInnovation, correction: Correction) -> PyTree:
        step = Step(belief, innovation, correction, after(move))
        return report(step), step._replace(doubts=job.stages.doubts(step)).ok

    reports, ok = jax.vmap(one)(moves, innovation, correction)
    loglik = correction.loglik.sum()
    return Sweep(after(moves[-1]), reports, loglik, ok.all() & jnp.isfinite(loglik))
