"""At any offset, in any units, with gaps and weights of zero: right, or not ok."""

import functools

import numpy as np
import pytest

from jaxrls import RLS

from ..regressions import ROWS, draw, error, gram, least_squares
from ..support import FORMS, may_be_not_ok, not_ok


@functools.cache
def solved(seed, dtype):
    problem, factor = draw(seed, dtype), [1.0, 31 / 32][seed % 2]
    return problem, factor, least_squares(gram(*problem.counted(factor ** np.arange(ROWS)[::-1])))


@may_be_not_ok
@pytest.mark.parametrize(
    ("dtype", "precision"), [("float32", "float32"), ("float32", "float64"), ("float64", "float64")]
)
@pytest.mark.parametrize("form", ["qr", *(pytest.param(x, marks=pytest.mark.slow) for x in FORMS)])
@pytest.mark.float64
def test_every_form(form, dtype, precision):
    for problem, factor, best in (solved(seed, dtype) for seed in range(200)):
        model = RLS(factor, form=form, precision=precision)
        out = model.run(problem.X, problem.y, weights=problem.weights)
        rounding = np.finfo(dtype).eps * (1 + problem.offset)
        assert out.ok or (form != "qr" and problem.offset > {"float32": 1e3, "float64": 1e8}[dtype])
        limit = 16 * rounding if form == "qr" else {"float32": 5e-3, "float64": 1e-4}[dtype]
        assert not out.ok or error(problem, out.state.coef, best) < limit


def test_full_rank_that_was_taken_for_rounding_is_not_ok():
    z = np.random.default_rng(0).uniform(size=(ROWS, 3))
    X, options = np.c_[np.ones(ROWS), z + [3e12, 0, 0]], {"weights": np.ones(ROWS)}
    with not_ok("so nearly collinear"):
        assert not RLS(1.0).run(X, z.sum(axis=1), **options).ok
    X[:, 1] = 1e6 + 3 * X[:, 2]
    out = RLS(1.0).run(X, z.sum(axis=1), **options)
    assert (out.ok, out.identified[-1]) == (True, False)
