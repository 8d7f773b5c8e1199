"""Calls outside any transformation, where compiling is nearly all of the wait."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .jaxprs import bind, only, outside_loops, split_scan
from .placement import is_untransformed, runs_on_cpu
from .staging import program_p, staged

#: On a CPU, all series up to the first length share a program. Past the second, each has its own.
SHORTEST, LONGEST = 2**11, 2**15
#: A short series is padded to no more entries of covariances than this.
ROOM = 2**23
#: A series with fewer of them than this is over long before faster code could be compiled.
BRIEF = 10**6


def is_eager(arguments: PyTree) -> bool:
    """Whether a call is compiled by itself, and gives plain arrays on the default device."""
    checked = any(
        jax.config.values[f"jax_{x}"] for x in ("debug_nans", "debug_infs", "disable_jit")
    )
    if checked or not is_untransformed():
        return False
    return not any(isinstance(x, jax.Array) and x.committed for x in jax.tree.leaves(arguments))


def padded_length(steps: int, states: int) -> int | None:
    """The length whose program serves this series, if it is not to have its own.

    A CPU passes over a row of padding in nanoseconds, while an accelerator may launch kernels.
    """
    if not 1 < steps <= LONGEST:
        return None
    least = min(SHORTEST, ROOM // states**2) if runs_on_cpu() else 1
    return 1 << max((steps - 1).bit_length(), least.bit_length() - 1)


def series_at_once(steps: int, states: int) -> int:
    """How many to put in a batch, as a power of two. A CPU gains nothing from more than fill it."""
    room = max(2 * ROOM // (steps * states**2), 1)
    return min(1 << (room.bit_length() - 1), 256 if runs_on_cpu() else room)


def is_brief(steps: int, states: int) -> bool:
    return steps * states**2 < BRIEF


def forward_gradient(function: Callable[[Float[Array, " p"]], Any]) -> Callable:
    """`jax.value_and_grad` for a few parameters, as one program with a lane for each.

    Going forwards keeps no tape and works nothing out twice, so it is a fraction of the code.
    If `function` gives a tuple, the rest of it follows the gradient of its first value.
    """

    def value_and_gradient(x: Array) -> tuple[Array, ...]:
        closed = jax.make_jaxpr(function)(x)
        live = only(closed.jaxpr, [True] * len(closed.out_avals))

        def whole(x: Array) -> tuple[Array, list[Array]]:
            value, *rest = outside_loops(live, closed.consts, [x], functools.partial(_inlined, x=x))
            return value, rest

        along = staged(lambda x, step: jax.jvp(whole, (x,), (step,), has_aux=True), brief=True)
        values, slopes, rest = jax.vmap(along, (None, 0))(x, np.eye(len(x), dtype=x.dtype))
        return values[0], slopes, *(each[0] for each in rest)

    return value_and_gradient


def _inlined(eqn: Any, args: list[Array], x: Array) -> Any:
    """An equation of a function of x, with the work for one series opened up."""
    if eqn.primitive is program_p and not eqn.params["batch"] and not eqn.params["moved"]:
        return outside_loops(eqn.params["jaxpr"], (), args, functools.partial(_inlined, x=x))
    if eqn.primitive.name != "scan":
        return bind(eqn, *args)
    consts, first, rows = split_scan(eqn, args)
    first = [_moving(c, x) if jnp.result_type(c).kind in "fc" else c for c in first]
    return bind(eqn, *consts, *first, *rows)


@jax.custom_jvp
def _moving(carry: Array, x: Array) -> Array:
    """With a tangent from the start, or JAX would differentiate the loop to see if it gains one."""
    return carry


_moving.defjvp(lambda primals, tangents: (primals[0], tangents[0]))
