"""The precision of the call that is being traced. `_base/boundary.py` chooses it."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable)


class Precision(NamedTuple):
    """The types of a call, and the machine epsilons of its arguments.

    Attributes:
        working: The real type of its arithmetic.
        result: The real type of its results, once that is known.
        x64: Whether its caller has `jax_enable_x64` on.
        user_x64: Whether the user has, outside all the library's calls.
        input_eps: That of its coarsest argument.
        regressor_eps: That of X, or of F and H: one for all the states, or one for each.
    """

    working: str
    result: str | None
    x64: bool
    user_x64: bool
    input_eps: float = 0.0
    regressor_eps: float | tuple[float, ...] = 0.0


# JAX's caches are keyed by it, as they are by `jax_enable_x64`.
_CURRENT = jax.make_user_context(None)


def current_precision() -> Precision | None:
    """It is None outside the library's calls."""
    return _CURRENT.value


@contextlib.contextmanager
def using_precision(precision: Precision | None, x64: bool = False) -> Iterator[None]:
    """Trace at this precision. 64-bit mode is on if the caller has it on, or the work needs it."""
    if precision is not None:
        x64 = precision.x64 or precision.working == "float64"
    with _CURRENT(precision), jax.enable_x64(x64):
        yield


def at_current_precision(rule: Function) -> Function:
    """A rule of differentiation that keeps this call's precision, though JAX traces it later."""
    precision, x64 = current_precision(), jax.enable_x64.value

    @functools.wraps(rule)
    def call(*args: Any) -> Any:
        with using_precision(precision, x64):
            return rule(*args)

    return cast(Function, call)
