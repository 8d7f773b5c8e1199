"""Seeded regressions at any offset and in any units, and their answers in exact arithmetic."""

import itertools
from fractions import Fraction
from typing import NamedTuple

import numpy as np

ROWS, COLUMNS = 200, 4
#: How many powers of ten the units, and the offsets in units of the spread, may reach.
UNITS, OFFSETS = {"float32": 6, "float64": 40}, {"float32": 5, "float64": 12}


class Regression(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    offset: float

    def counted(self, weights=1.0):
        """The rows [x y] that count, in float64, and their weights."""
        rows, weights = np.float64(np.c_[self.X, self.y]), np.float64(self.weights) * weights
        counts = np.isfinite(rows).all(axis=1) & (weights > 0)
        return rows[counts], weights[counts]


def draw(seed, dtype, weighted=True):
    """It has an intercept, gaps, and if `weighted`, rows of weight zero that hold rubbish."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(ROWS, COLUMNS)) + rng.normal(size=(ROWS, 1)) * rng.uniform(0, 2)
    y = Z[:, 1:] @ rng.normal(size=COLUMNS - 1) + 10 ** rng.uniform(-2, 0) * rng.normal(size=ROWS)
    offsets = 10 ** rng.uniform(-1, rng.uniform(0, OFFSETS[dtype]), COLUMNS)
    X = np.c_[np.ones(ROWS), (Z + offsets * rng.choice([-1, 1], COLUMNS))[:, 1:]]
    units = 10 ** (UNITS[dtype] * rng.uniform(-1, 1, COLUMNS + 1))
    X, y = (X * units[1:])[:, rng.permutation(COLUMNS)], (y + 9 * rng.normal()) * units[0]
    y[rng.random(ROWS) < 0.1], X[rng.random(X.shape) < 0.02] = np.nan, np.nan
    weights = np.ones(ROWS)
    if weighted:
        weights = np.where(rng.random(ROWS) < 0.1, 0, 10 ** rng.uniform(-1, 1, ROWS))
        rubbish = [0, 1, np.finfo(dtype).max / 2, -np.inf, np.nan]
        for column in *X.T, y:
            column[weights == 0] = rng.choice(rubbish, np.sum(weights == 0))
    return Regression(*(x.astype(dtype) for x in (X, y, weights)), offsets[1:].max())


def exact(x):
    return np.vectorize(Fraction, [object])(x)


def gram(rows, weights):
    return exact(rows).T @ (exact(rows) * exact(weights)[:, None])


def eliminate(A, b):
    M = np.column_stack([A, b])
    for i in range(len(M)):
        M[i] /= M[i, i]
        M -= np.outer(M[:, i] * (np.arange(len(M)) != i), M[i])
    return M[:, -1]


def least_squares(G):
    return eliminate(G[:-1, :-1], G[:-1, -1])


def sparsest(G, thresholds):
    """The lasso, by trying every pattern of signs."""
    A, b, thresholds = G[:-1, :-1], G[:-1, -1], exact(thresholds)
    for signs in map(np.array, itertools.product([1, -1, 0], repeat=len(b))):
        on, coef = signs != 0, exact(0 * signs)
        coef[on] = eliminate(A[on][:, on], (b - thresholds * signs)[on])
        if np.all(coef * signs >= 0) and np.all(np.abs(b - A @ coef) <= thresholds):
            return coef
    raise AssertionError("a lasso has a minimum")


def error(problem, coef, best):
    """The worst error in a slope, in spreads of y for a spread of its regressor."""
    spreads = problem.counted()[0].std(axis=0) * (np.ptp(problem.counted()[0], axis=0) > 0)
    return np.max(np.abs(np.float64(coef) - np.float64(best)) * spreads[:-1]) / spreads[-1]
