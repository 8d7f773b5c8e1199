"""The entries of a matrix that no argument changes, so that its zeros and ones cost nothing."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import mlir
from jaxtyping import Array

from .scalar import Unsupported, constant_entries


@dataclasses.dataclass(frozen=True)
class Pattern:
    """The fixed entries of an array, with NaN for the others. It can be a static field."""

    shape: tuple[int, ...]
    data: bytes

    @classmethod
    def of(cls, function: Callable, *args: Any) -> "Pattern | None":
        """That of the array that `function` gives, whatever the values of `args`."""
        try:
            entries = constant_entries(function, *args)
        except Unsupported:
            return None
        return None if np.isnan(entries).all() else cls(entries.shape, entries.tobytes())

    @property
    def array(self) -> np.ndarray:
        return np.frombuffer(self.data).reshape(self.shape)

    def over(self, x: Array) -> Array:
        """x, which has this pattern, in a form in which the compiler sees it."""
        fixed = constant_p.bind(pattern=self, dtype=x.real.dtype).reshape(x.shape)
        return jnp.where(jnp.isnan(fixed), x, fixed)


def equation_for(x: Any) -> Any:
    """One that gives x, if that is a few numbers that are known already, and else None."""
    if isinstance(x, jax.Array) or not 0 < np.size(x) <= 64 or x.dtype.kind not in "bf":
        return None
    pattern = Pattern(x.shape, np.asarray(x, float).tobytes())
    return jax.make_jaxpr(lambda: constant_p.bind(pattern=pattern, dtype=x.dtype))().eqns[0]


# An array that a traced function closes over becomes one more argument. This one stays inside.
constant_p = core.Primitive("jaxrls_constant")
constant_p.def_impl(lambda pattern, dtype: jnp.asarray(pattern.array, dtype))
constant_p.def_abstract_eval(lambda pattern, dtype: jax.core.ShapedArray(pattern.shape, dtype))
mlir.register_lowering(
    constant_p, lambda _, pattern, dtype: [mlir.ir_constant(pattern.array.astype(dtype))]
)
