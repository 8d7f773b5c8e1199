import jax
import numpy as np
import pytest

from jaxrls import Free, Positive
from jaxrls.basis import RBF, Constant, Fourier, Linear, Polynomial, ReLU, Sigmoid, Step

from .support import close

nan, e = np.nan, np.e


@pytest.mark.parametrize(
    ("basis", "x", "expected"),
    [
        (Constant() + Linear(), [2, 3], [1, 2, 3]),
        (Polynomial(3), 2, [1, 2, 4, 8]),
        (Polynomial(powers=[1, 3]), 2, [2, 8]),
        (Polynomial(2), [2, 3], [1, 2, 3, 4, 6, 9]),
        (RBF(Free([0, 2]), Positive([2, 1])), 2, [e**-0.5, 1]),
        (RBF([[0, 0], [3, 4]], 5), [3, 4], [e**-0.5, 1]),
        (Sigmoid([1, 2], 1), 2, [1 / (1 + 1 / e), 1 / (1 + e**-2)]),
        (Sigmoid([[1, -1]], [[1, 0]]), [3, 1], [1 / (1 + 1 / e)]),
        (ReLU([1, 3]) + Step([1, 3]), 2.5, [1.5, 0, 1, 0]),
        (Fourier([4, 2, 12]), 1, [1, 0, 0, -1, 0.5, 0.75**0.5]),
        ((lambda x: -x) + Constant(), 2.0, [-2, 1]),
    ],
)
@pytest.mark.float64
def test_basis_values(basis, x, expected):
    close(jax.jit(lambda basis: basis(x))(basis), np.array(expected))
