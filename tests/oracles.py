"""Answers worked out directly in NumPy, with no recursion."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.stats


def direct_fit(X, y, weights=None, prior=None):
    """Coefficients and covariance. `prior` is (mean, precision)."""
    weights = np.ones(len(y)) if weights is None else weights
    keep = ~np.isnan(X).any(axis=1) & ~np.isnan(y)
    A, b = X[keep] * weights[keep, None] ** 0.5, y[keep] * weights[keep] ** 0.5
    if prior is not None:
        root = np.linalg.cholesky(prior[1]).conj().T
        A, b = np.vstack([A, root]), np.concatenate([b, root @ prior[0]])
    return np.linalg.lstsq(A, b, rcond=None)[0], np.linalg.pinv(A.conj().T @ A)


def discounted_fit(X, y, factors, weights=1.0, prior=None):
    """The fit after the last row, where row t is preceded by forgetting `factors[t]`."""
    fading = np.cumprod(np.append(np.broadcast_to(factors, len(y)), 1)[::-1])[::-1]
    return direct_fit(X, y, fading[1:] * weights, prior and (prior[0], fading[0] * prior[1]))


def joint_posterior(F, H, Q, R, y, mean, cov, pushes=None, offsets=0.0):
    """Every state's mean and covariance given y, and its log-likelihood, by one conditioning.

    The matrices may have a leading time axis. The prior stands before the first sample.
    """
    steps, n = len(y), len(mean)
    F, H, Q, R = (np.broadcast_to(x, (steps, *x.shape[-2:])) for x in (F, H, Q, R))
    row, rows = np.eye(n, n * (steps + 1)), []
    for t in range(steps):
        row = F[t] @ row + np.eye(n, n * (steps + 1), n * (t + 1))
        rows.append(row)
    A, H = np.vstack(rows), scipy.linalg.block_diag(*H)
    mu = A @ np.append(mean, np.zeros(steps * n) if pushes is None else pushes)
    P, seen = A @ scipy.linalg.block_diag(cov, *Q) @ A.T, ~np.isnan(y.ravel())
    H, R = H[seen], scipy.linalg.block_diag(*R)[np.ix_(seen, seen)]
    error, S = (y - offsets).ravel()[seen] - H @ mu, H @ P @ H.T + R
    K = np.linalg.solve(S, H @ P).T
    P = (P - K @ H @ P).reshape(steps, n, steps, n)
    loglik = scipy.stats.multivariate_normal(cov=S).logpdf(error)
    return (mu + K @ error).reshape(steps, n), np.einsum("titj->tij", P), loglik


class Dense(NamedTuple):
    """`loglik` is the exact diffuse one. `rows` are those of the regression for what is unknown."""

    mean: np.ndarray
    cov: np.ndarray
    loglik: float
    rows: np.ndarray

    @property
    def condition(self):
        size = np.linalg.norm(self.rows, axis=0)
        return np.linalg.cond(self.rows / size) if size.size else 1.0

    @property
    def pinning(self):
        """log |det| of the first rows that are independent, and the least clear of their pivots."""
        rows, size = self.rows.copy(), np.linalg.norm(self.rows, axis=0)
        rows, total, least = rows / size, np.log(size).sum(), 1.0
        lengths = np.linalg.norm(rows, axis=1)
        for _ in size:
            left = np.linalg.norm(rows, axis=1)
            i = np.argmax(left > 1e-13 * lengths)
            total, least = total + np.log(left[i]), min(least, left[i] / lengths[i])
            rows -= np.outer(rows @ rows[i], rows[i]) / left[i] ** 2
        return total, least


def factor(cov):
    """A factor of a covariance of any rank, in any units."""
    scale = np.sqrt(np.diag(cov))
    scale = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    return scale[:, None] * vectors[:, values > 1e-13] * np.sqrt(values[values > 1e-13])


def dense(F, H, Q, R, y, prior=None, first_step="predict", cov=True):
    """Generalised least squares on all samples at once: y = X δ + Z ε, with ε standard normal.

    δ is what the `prior`, a covariance about zero, leaves infinite of the first state.
    """
    y = np.reshape(y, (len(y), -1))
    F, H, Q, R = (np.atleast_2d(x) for x in (F, H, Q, R))
    F, H, Q, R = (np.broadcast_to(x, (len(y), *x.shape[-2:])) for x in (F, H, Q, R))
    n = F.shape[-1]
    prior = np.diag(np.full(n, np.inf)) if prior is None else np.asarray(prior)
    free = np.isinf(np.diag(prior))
    moves = [t > 0 or first_step == "predict" for t in range(len(y))]
    blocks = [np.eye(n)[:, free], factor(np.where(np.isinf(prior), 0, prior))]
    blocks += [factor(q * move) for q, move in zip(Q, moves, strict=True)]
    edges = np.cumsum([0] + [block.shape[1] for block in blocks])

    def states():
        """Each state as a function of δ and the process noise. Together they can fill gigabytes."""
        x = np.pad(np.hstack(blocks[:2]), [(0, 0), (0, edges[-1] - edges[2])])
        for t, move in enumerate(moves):
            x = F[t] @ x if move else x.copy()
            x[:, edges[t + 2] : edges[t + 3]] = blocks[t + 2]
            yield x

    seen, k = np.isfinite(y.ravel()), free.sum()
    signal = np.vstack([h @ x for h, x in zip(H, states(), strict=True)])
    rows = np.hstack([signal, scipy.linalg.block_diag(*map(factor, R))])[seen]
    X, Z, y = rows[:, :k], rows[:, k:], y.ravel()[seen]
    basis, triangle = np.linalg.qr(X, mode="complete")
    span, rest, triangle = basis[:, :k], basis[:, k:], triangle[:k]
    V, U = np.linalg.qr(Z.T @ rest)
    white = scipy.linalg.solve_triangular(U, rest.T @ y, trans="T")
    solver, shocks = scipy.linalg.solve_triangular(triangle, span.T), V @ white
    estimate = np.r_[solver @ (y - Z @ shocks), shocks][: edges[-1]]
    spill = solver @ Z

    def covariance(x):
        noise = np.pad(x[:, k:], [(0, 0), (0, Z.shape[1] - edges[-1] + k)]) - x[:, :k] @ spill
        left = noise - noise @ V @ V.T
        return left @ left.T

    logdet = np.log(np.abs(np.r_[np.diag(U), np.diag(triangle)])).sum()
    loglik = -(white @ white + len(white) * np.log(2 * np.pi)) / 2 - logdet
    covs = np.array([covariance(x) for x in states()]) if cov else None
    return Dense(np.array([x @ estimate for x in states()]), covs, loglik, X)


def statsmodels_smoother(F, H, Q, R, y, prior=None):
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    peer = KalmanSmoother(len(H), len(F), tolerance=0)
    peer.bind(np.ascontiguousarray(y))
    names = "transition", "design", "state_cov", "obs_cov", "selection"
    for name, matrix in zip(names, (F, H, Q, R, np.eye(len(F))), strict=True):
        peer[name] = np.array(matrix)
    peer.initialize_known(*prior) if prior else peer.initialize_diffuse()
    return peer.smooth()


def on_circle(angle):
    return np.angle(np.exp(1j * np.asarray(angle)))


def sigma_moments(f, mean, cov, alpha=1.0, beta=2.0, kappa=0.0):
    """The unscented mean and covariance of f, and its covariance with x, by weighted sums."""
    n, size = len(mean), alpha**2 * (len(mean) + kappa)
    steps = np.sqrt(size) * np.linalg.cholesky(cov).T
    offsets = np.vstack([np.zeros(n), steps, -steps])
    values = np.array([np.atleast_1d(f(mean + x)) for x in offsets])
    weights = np.r_[1 - n / size, np.full(2 * n, 0.5 / size)]
    changes = values - (value := weights @ values)
    weights[0] += 1 - alpha**2 + beta
    return value, (weights * changes.T) @ changes, (weights * offsets.T) @ changes


def sigma_filter(f, h, Q, R, y, mean, cov, weigh=lambda d, m: 1.0, **spread):
    """The unscented filter's moments, its smoother's, and its Gaussian log-likelihood."""
    filtered, predicted, loglik = [], [], 0.0
    for row in y:
        mean, cov, cross = sigma_moments(f, mean, cov, **spread)
        predicted.append((mean, cov := cov + Q, cross))
        if (seen := ~np.isnan(row)).any():
            value, S, cross = sigma_moments(lambda x, i=seen: h(x)[i], mean, cov, **spread)
            error, noise = row[seen] - value, R[np.ix_(seen, seen)]
            loglik += scipy.stats.multivariate_normal(cov=S + noise).logpdf(error)
            S += noise / weigh(np.sqrt(error @ np.linalg.solve(S + noise, error)), seen.sum())
            K = cross @ np.linalg.inv(S)
            mean, cov = mean + K @ error, cov - K @ S @ K.T
        filtered.append((mean, cov))
    smoothed = filtered[-1:]
    for (x, P), (ahead, wide, cross) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        G, (later, narrow) = cross @ np.linalg.inv(wide), smoothed[0]
        smoothed.insert(0, (x + G @ (later - ahead), P + G @ (narrow - wide) @ G.T))
    return *(tuple(map(np.array, zip(*x, strict=True))) for x in (filtered, smoothed)), loglik


def constrained_fit(X, y, C, d, weights=1.0, prior=(0.0, 0.0)):
    """Coefficients and covariance by Lagrange multipliers. `prior` is (mean, precision)."""
    keep, n = ~np.isnan(X).any(axis=1) & ~np.isnan(y), X.shape[1]
    XW, A = X[keep].conj().T * np.broadcast_to(weights, len(y))[keep], prior[1] * np.ones((n, n))
    system = np.block([[XW @ X[keep] + A, C.conj().T], [C, np.zeros((len(C), len(C)))]])
    inverse = np.linalg.inv(system)
    return inverse[:n] @ np.r_[XW @ y[keep] + A @ (prior[0] * np.ones(n)), d], inverse[:n, :n]
