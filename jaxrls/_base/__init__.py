"""Input conversion and checks, wrappers and `PerStep`. Nothing here knows an estimator.

The names that most of the package needs are gathered here.
"""

from .arrays import (
    arrays_for,
    at_precision,
    by_row,
    coarser_regressor_eps,
    common_dtype,
    diagonal,
    diagonal_matrix,
    eps,
    eps_of,
    input_eps,
    is_concrete,
    regressor_eps,
    select,
)
from .boundary import WorkingPrecision, as_precision, precise
from .convert import ArrayLike, as_array, as_numbers, owned
from .covariance import as_matrix, check_covariance, check_size
from .held import as_read, hold, read, release
from .parameters import Learnable, function, parameter, unwrap
from .per_step import PerStep, Value, Varying
from .record import Record, partial_method, replace
from .regression import admit, arrange, fault_of_basis, query
from .samples import Layout, Length, Padding, Samples, series, until
