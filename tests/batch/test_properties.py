"""At any offset, in any units, with gaps and weights of zero: right, or not ok."""

import numpy as np
import pytest
import scipy.linalg

from jaxrls import lasso, lstsq, total_lstsq

from ..regressions import COLUMNS, draw, error, gram, least_squares, sparsest

pytestmark = pytest.mark.parametrize("dtype", ["float32", "float64"])
SEEDS = range(60)


def rounding(problem):
    """What one unit in the last place of a regressor is, in units of its spread."""
    return np.finfo(problem.X.dtype).eps * (1 + problem.offset)


@pytest.mark.parametrize("in_its_own_type", [False, True])
@pytest.mark.float64
def test_lstsq(dtype, in_its_own_type):
    for problem in (draw(seed, dtype) for seed in SEEDS):
        fit = lstsq(
            problem.X,
            problem.y,
            weights=problem.weights,
            precision=dtype if in_its_own_type else None,
        )
        assert (fit.ok, fit.rank, fit.coef.dtype) == (True, COLUMNS, dtype)
        best = least_squares(gram(*problem.counted()))
        assert error(problem, fit.coef, best) < 4 * rounding(problem)


@pytest.mark.float64
def test_lasso(dtype):
    zeros = 0
    for seed in SEEDS:
        problem = draw(seed, dtype, weighted=False)
        rows, weights = problem.counted()
        # The intercept is free in two thirds of them.
        spread = np.where(
            np.ptp(rows, axis=0) > 0, rows.std(axis=0), abs(rows[0]) * (seed % 3 == 0)
        )
        penalty = (10.0 ** -(seed % 4) / 3 * spread[-1] * spread[:-1]).astype(dtype)
        fit = lasso(problem.X, problem.y, penalty)
        best = sparsest(gram(rows, weights), len(rows) * np.float64(penalty))
        assert fit.ok
        assert error(problem, fit.coef, best) < 4 * rounding(problem)
        assert np.array_equal(fit.coef == 0, best == 0)
        zeros += np.sum(best == 0)
    assert zeros > 20


@pytest.mark.filterwarnings("ignore:The result is not ok")
@pytest.mark.float64
def test_total_lstsq(dtype):
    answered = 0
    for problem in (draw(seed, dtype, weighted=False) for seed in SEEDS):
        # Jacobi's method keeps the small singular vectors of columns that differ in size.
        v = scipy.linalg.lapack.dgejsv(problem.counted()[0], joba=0, jobr=0)[2][:, -1]
        fit, best = total_lstsq(problem.X, problem.y), -v[:-1] / v[-1]
        answered += bool(fit.ok)
        size = 1 + error(problem, 0 * best, best)
        assert (
            not fit.ok or error(problem, fit.coef, best) < min(1e-2, 1e3 * rounding(problem)) * size
        )
    assert answered >= 50
