"""Random models with their data, all padded to one shape so that they share a compilation."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxrls import Gaussian, Kalman, PerStep, models

from ..oracles import dense, factor

STEPS, STATES, SENSORS = 320, 10, 2


class System(NamedTuple):
    """F, H and Q have a row for each sample. `units` are those of the states, then of y."""

    F: np.ndarray
    H: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    y: np.ndarray
    prior: np.ndarray
    units: np.ndarray

    def exact(self, stop=None):
        """The answer for the first `stop` samples, or None if they leave a state unknown."""
        try:
            return dense(*(x[:stop] for x in self[:3]), self.R, self.y[:stop], self.prior)
        except (np.linalg.LinAlgError, ValueError):
            return None

    def padded(self, dtype=float, **options):
        """The model and its data, in their units. The rest is idle states and missing samples."""
        (steps, m, n), s, u = self.H.shape, *np.split(self.units, [len(self.prior)])

        def pad(x, *shape, fill=0):
            widths = [(0, size - have) for size, have in zip(shape, x.shape, strict=True)]
            return np.pad(x, widths, constant_values=fill).astype(dtype)

        F, Q = (
            pad(x, STEPS, STATES, STATES)
            for x in (self.F * s[:, None] / s, self.Q * s * s[:, None])
        )
        F[steps:] = np.eye(STATES)
        H = pad(self.H * u[:, None] / s, STEPS, SENSORS, STATES)
        R = pad(self.R * np.outer(u, u), SENSORS, SENSORS)
        prior = pad(self.prior * np.outer(s, s), STATES, STATES)
        prior[n:, n:], R[m:, m:] = np.eye(STATES - n), np.eye(SENSORS - m)
        prior = Gaussian(np.zeros(STATES, dtype), prior)
        model = Kalman(*map(PerStep, (F, H, Q)), R, prior=prior, **options)
        return model, pad(self.y * u, STEPS, SENSORS, fill=np.nan)

    def moments(self, out):
        """The means and covariances of a padded result, back in plain units."""
        steps, n = len(self.y), len(self.prior)
        s = self.units[:n]
        mean, cov = np.asarray(out.mean, float), np.asarray(out.cov, float)
        return mean[:steps, :n] / s, cov[:steps, :n, :n] / np.outer(s, s)

    @property
    def log_units(self):
        """What the units add to the log-likelihood, if y has one unit or nothing is diffuse."""
        scored = np.isfinite(self.y).sum(axis=0) @ np.log(self.units[len(self.prior) :])
        return np.isinf(self.prior).sum() * np.log(self.units[-1]) - scored


def sum_of_parts(seed):
    rng = np.random.default_rng(seed)
    steps = int(rng.integers(30, STEPS + 1))

    def variance():
        return 0.0 if rng.random() < 0.3 else 10 ** rng.uniform(-6, 0)

    def dt():
        gaps = rng.exponential(size=steps)
        gaps[rng.integers(2) : rng.integers(2, 25)] *= 10.0 ** -rng.integers(6)
        return PerStep(gaps / 10)

    def waves(name):
        period = np.exp(rng.uniform(np.log(2), np.log(1000)))
        harmonics = int(rng.integers(1, min(3, period // 2) + 1))
        return models.seasonal(period, variance(), harmonics=harmonics, name=name)

    def regressors():
        X = rng.normal(size=(steps, 2))
        X[:, 0] = np.arange(steps) > rng.integers(steps - 5) if rng.random() < 0.5 else X[:, 0]
        return models.regression(X, variance())

    trends = [
        models.local_level(variance()),
        models.local_linear_trend(variance(), variance() / 100),
        models.constant_velocity(1, variance(), dt=dt()),
        models.constant_acceleration(1, variance() / 100, dt=dt()),
    ]
    others = [
        waves("slow"),
        waves("other"),
        models.seasonal(int(rng.integers(2, 8)), variance()),
        models.autoregressive(rng.uniform(-0.45, 0.45, 2), 0.5),
        regressors(),
    ]
    model = trends[rng.integers(4)]
    for i in rng.permutation(5)[: rng.integers(4)]:
        if len((model + others[i]).state_names) <= STATES:
            model += others[i]
    n = len(model.state_names)
    F, H, Q = (
        np.broadcast_to(getattr(x, "array", x), shape)
        for x, shape in zip(
            (model.transition, model.observation, model.process_cov),
            [(steps, n, n), (steps, n), (steps, n, n)],
            strict=True,
        )
    )
    prior = np.diag(np.full(n, np.inf)) if model.prior is None else np.asarray(model.prior.cov)
    return _with_data(rng, F, H[:, None], Q, np.eye(1) * 10 ** rng.uniform(-2, 0), prior)


def singular(seed):
    """Any of Q, R and the prior may be singular, but no measurement is certain beforehand."""
    rng = np.random.default_rng(seed)
    steps, n, m = (int(rng.integers(*ends)) for ends in [(20, STEPS + 1), (1, 6), (1, SENSORS + 1)])
    F = rng.normal(size=(n, n))
    F *= rng.choice([0.5, 0.9, 1.0, 1.01]) / np.abs(np.linalg.eigvals(F)).max()

    def cov(size, rank):
        root = rng.normal(size=(size, rank))
        return root @ root.T

    rank = int(rng.integers(n + 1))
    Q, R = cov(n, rank), cov(m, rng.integers(max(m - rank, 0), m + 1))
    prior = cov(n, rng.integers(n + 1))
    free = rng.random(n) < rng.choice([0, 0.5, 1])
    prior = np.where(free[:, None] | free, np.diag(np.where(free, np.inf, 0)), prior)
    F, H, Q = (np.broadcast_to(x, (steps, *x.shape)) for x in (F, rng.normal(size=(m, n)), Q))
    return _with_data(rng, F, H, Q, R, prior)


def arima(seed):
    """No measurement noise, a moving average that may not be invertible, and some regressors."""
    rng = np.random.default_rng(seed)
    steps, (p, q), d, k = (
        int(rng.integers(40, STEPS + 1)),
        rng.integers(4, size=2),
        *rng.integers(3, size=2),
    )
    size = max(p, q + 1) + rng.integers(2)
    A, g = np.eye(size, k=1), np.zeros(size)
    A[:p, 0] = -np.atleast_1d(np.poly(rng.uniform(-0.8, 0.8, p)))[1:]
    g[: q + 1] = np.poly(
        rng.choice([-1, 1], q) * rng.choice([0.3, 0.7, 1.0, 1.3, 2.0], q, replace=False)
    )
    F = scipy.linalg.block_diag(np.triu(np.ones((d, d))), A, np.eye(k))
    F[:d, d] = 1
    Q = scipy.linalg.block_diag(np.zeros((d, d)), np.outer(g, g), np.zeros((k, k)))
    stationary = scipy.linalg.solve_discrete_lyapunov(A, np.outer(g, g))
    stationary = np.where(np.abs(stationary) < 1e-12, 0, stationary + stationary.T) / 2
    prior = scipy.linalg.block_diag(np.diag([np.inf] * d), stationary, np.diag([np.inf] * k))
    H = np.hstack(
        [np.ones((steps, d + 1)), np.zeros((steps, size - 1)), rng.normal(size=(steps, k))]
    )
    F, Q = (np.broadcast_to(x, (steps, *x.shape)) for x in (F, Q))
    return _with_data(rng, F, H[:, None], Q, np.zeros((1, 1)), prior)


def _with_data(rng, F, H, Q, R, prior):
    steps, m, n = H.shape

    def draw(cov):
        root = factor(cov)
        return root @ rng.normal(size=root.shape[1])

    x, y = draw(np.where(np.isinf(prior), 9, prior)), np.empty((steps, m))
    for t in range(steps):
        x = F[t] @ x + draw(Q[t])
        y[t] = H[t] @ x + draw(R)
    y[rng.random(y.shape) < rng.choice([0, 0.1, 0.4])] = np.nan
    for _ in range(rng.integers(3)):
        begin = rng.choice([0, 1, 2, rng.integers(steps)])
        y[begin : begin + rng.integers(steps // 4)] = np.nan
    units = np.full(n + m, 10.0 ** rng.integers(-9, 10))
    if rng.random() < 0.3:
        units[:n] = 10.0 ** rng.integers(-9, 10, n)
    return System(F, H, Q, R, y, prior, units)
