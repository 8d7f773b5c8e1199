"""The control flow that the equations are written in."""

import contextvars
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .hints import unread
from .jaxprs import nested
from .precision import at_current_precision
from .sharding import keeping_type, on_automatic_axes, vary_together

Carry = TypeVar("Carry")
Result = TypeVar("Result")
Args = ParamSpec("Args")

#: `loop` writes out this many rounds or fewer as straight-line code,
UNROLL = 8
#: ... while they carry no more entries than this in all, or than this in a rare branch.
UNROLL_CARRY, RARE_CARRY = 320, 48
#: A gradient stores every carry of a `scan` while they fit in this many bytes.
TAPE_BYTES = 2**24
_CARRY = contextvars.ContextVar("carry", default=UNROLL_CARRY)
_INLINED = contextvars.ContextVar("inlined", default=False)


def compiled(
    function: Callable[Args, Result], static: Sequence[str] = ()
) -> Callable[Args, Result]:
    """`jax.jit`, with every matrix product at full precision, on any mesh of devices.

    The caller's rules of promotion do not apply inside: optax's L-BFGS fails under strict ones.
    """

    @functools.wraps(function)
    def call(*args: Args.args, **kwargs: Args.kwargs) -> Result:
        try:
            with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
                return on_automatic_axes(function, *args, **kwargs)
        except Exception as error:  # JAX 0.10.0 has no public name for the one that we expect.
            sizes = [n for x in jax.tree.leaves((args, kwargs)) for n in getattr(x, "shape", ())]
            if any(map(jax.export.is_symbolic_dim, sizes)) and not isinstance(error, ValueError):
                fix = "Export a fixed one, and pad with NaN or pass length=."
                raise ValueError(
                    f"A symbolic size is refused: loops are laid out by it. {fix}"
                ) from error
            raise

    return jax.jit(call, static_argnames=static)


def over_batch(function: Callable[[Any], Result], tree: PyTree, axes: int) -> Result:
    """Apply a function of one result to a stack of them, as `vmap` returns it."""
    for _ in range(axes):
        function = jax.vmap(function)
    return function(tree)


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]],
    carry: Carry,
    xs: PyTree,
    *,
    reverse: bool = False,
    recompute: bool = True,
    count: Int[Array, ""] | None = None,
) -> tuple[Carry, Any]:
    """`jax.lax.scan` over time, with a gradient that is cheap in time and memory.

    The backward pass recomputes each step from its carry. A step that touches only a
    small part of a large carry, such as a ring buffer, should pass `recompute=False`.

    Only the first `count` rows are taken. The outputs of the others hold False and 0 in their flags
    and integers, and anything at all in their floats.
    """
    carry, xs = vary_together((carry, xs))
    length = _length(xs)
    if length == 1:
        return loop(step, carry, xs)
    step = keeping_type(step)
    if recompute:
        step = jax.checkpoint(step, prevent_cse=False)
    if count is not None:
        step, xs = _passing_over(step, carry, xs), (xs, jnp.arange(length) >= count)
    return _scan_for(length, carry)(step, carry, xs, reverse=reverse)


def scan_in_chunks(chunk: Callable, carry: Carry, xs: PyTree, size: int) -> tuple[Carry, Any, Any]:
    """`scan`, `size` rows at a time. Gives the carry, a row for each row, and one for each chunk.

    So does `chunk(carry, rows, start, own)`, for the rows from `start`. The first chunk owns
    only its first `own`, and the next writes over the rest, so no output is padded or copied.
    """
    carry, xs = vary_together((carry, xs))
    ends = np.arange(_length(xs), 0, -size)[::-1]
    starts = np.maximum(ends - size, 0)
    places = jnp.asarray(starts), jnp.asarray(ends - starts)

    @jax.jit
    def one(carry: Carry, start: Array, own: Array) -> tuple:
        rows = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, size), xs)
        return chunk(carry, rows, start, own)

    def step(both: tuple, place: tuple) -> tuple[tuple, Any]:
        carry, rows, total = one(both[0], *place)
        write = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=place[0], axis=0)
        return (carry, jax.tree.map(write, both[1], rows)), total

    rows = jax.eval_shape(one, carry, *(x[0] for x in places))[1]
    blank = jax.tree.map(lambda x: jnp.zeros((_length(xs), *x.shape[1:]), x.dtype), rows)
    (carry, rows), totals = _scan_for(len(ends), carry)(
        jax.checkpoint(keeping_type(step), prevent_cse=False),
        *vary_together(((carry, blank), places)),
        reverse=False,
    )
    return carry, rows, totals


def loop(
    body: Callable[[Carry, Any], tuple[Carry, Any]],
    carry: Carry,
    xs: PyTree,
    *,
    reverse: bool = False,
) -> tuple[Carry, Any]:
    """`jax.lax.scan` over the rows of a matrix. A `range` in `xs` counts the rounds."""
    length = _length(xs)
    small = length * _size(carry) <= _CARRY.get()
    if not 0 < length <= (UNROLL if small else 1):
        xs = jax.tree.map(lambda x: jnp.arange(x.start, x.stop) if isinstance(x, range) else x, xs)
        return _rolled(keeping_type(body), *vary_together((carry, xs)), reverse=reverse)
    rows = [None] * length
    for i in reversed(range(length)) if reverse else range(length):
        carry, rows[i] = body(carry, jax.tree.map(functools.partial(_row, i), xs))
    return carry, jax.tree.map(lambda *row: jnp.stack(row), *rows)


def when(
    rare: Bool[Array, ""], then: Callable[[], Result], otherwise: Callable[[], Result]
) -> Result:
    """`jax.lax.cond`. On our own back ends, a batch pays for `then` only if a member needs it."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        # Inside `shard_map`, `vmap` cannot keep the types of a `cond`'s branches in step.
        return jax.tree.map(functools.partial(jnp.where, rare), then(), otherwise())
    return jax.lax.cond(rare, then, otherwise)


def rolled(function: Callable[Args, Result], most: int = 0) -> Callable[Args, Result]:
    """Equations whose `loop`s stay loops, unless they carry at `most` so many entries in all."""

    def call(*args: Args.args, **kwargs: Args.kwargs) -> Result:
        before = _CARRY.set(most)
        try:
            return function(*args, **kwargs)
        finally:
            _CARRY.reset(before)

    return call


def seldom(function: Callable[Args, Result]) -> Callable[Args, Result]:
    """A branch of `when` for which a gradient keeps nothing, since the other would pay for it.

    Most of its `loop`s stay loops, since it runs too rarely to repay compiling them.
    """

    recomputed = jax.checkpoint(rolled(function, RARE_CARRY), prevent_cse=False)

    def call(*args: Args.args, **kwargs: Args.kwargs) -> Result:
        # Inside another, a small one costs less to keep than to work out yet again.
        kept = _CARRY.get() == RARE_CARRY and _size((args, kwargs)) <= RARE_CARRY
        return (function if kept else recomputed)(*args, **kwargs)

    return call


def inlined(function: Callable[Args, Result]) -> Callable[Args, Result]:
    """Equations that trace sooner, as JAX makes no call of each `jax.numpy` function.

    Their loops must be `scan` or `loop`, since JAX would write out its own. So no user's code.
    """

    @functools.wraps(function)
    def call(*args: Args.args, **kwargs: Args.kwargs) -> Result:
        before = _INLINED.set(_INLINED.get() or not jax.config.values["jax_disable_jit"])
        try:
            with jax.disable_jit():
                return function(*args, **kwargs)
        finally:
            _INLINED.reset(before)

    return call


def _rolled(*args: Any, **kwargs: Any) -> Any:
    """`jax.lax.scan`, which stays a loop in what is `inlined`."""
    with jax.disable_jit(jax.config.values["jax_disable_jit"] and not _INLINED.get()):
        return jax.lax.scan(*args, **kwargs)


def piece_size(length: int, least: int) -> int:
    """From `least` to twice that, and if it can be, a divisor, which leaves no odd piece."""
    sizes = range(least := max(min(least, length), 1), 2 * least + 1)
    return min([size for size in sizes if length % size == 0] or sizes)


def fits_on_tape(length: int, carry: PyTree) -> bool:
    """Whether a gradient may store `length` of these carries."""
    return length * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(carry)) <= TAPE_BYTES


def with_derivatives_of(twin: Callable, function: Callable) -> Callable:
    """`function`, which gives way to its equal `twin` wherever it is differentiated."""
    either = jax.custom_jvp(function)
    either.defjvp(at_current_precision(functools.partial(jvp_of_moved, twin)), symbolic_zeros=True)
    return either


def goes_forwards(derivative: Callable, *args: Array) -> bool:
    """Whether JAX can work out a batch of this derivative. A rule may be missing, or reverse."""
    try:
        jaxpr = jax.make_jaxpr(derivative)(*args).jaxpr
        if any(eqn.primitive.name == "custom_lin" for eqn in nested(jaxpr)):
            return False
        jax.eval_shape(jax.vmap(lambda v: derivative(*args[:-1], v)), args[-1][None])
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def _length(xs: PyTree) -> int:
    return len(jax.tree.leaves(xs)[0])


def _size(tree: PyTree) -> int:
    return sum(map(jnp.size, jax.tree.leaves(tree)))


def _row(i: int, x: Array | range) -> Array | int:
    return x[i] if isinstance(x, range) else jax.lax.index_in_dim(x, i, keepdims=False)


def _traced_step(step: Callable, carry: Any, xs: PyTree) -> tuple[Callable, list, Any]:
    """The step as a function of all that it closes over too; those values; and its shapes."""
    body, shape = jax.make_jaxpr(step, return_shape=True)(carry, jax.tree.map(lambda x: x[0], xs))

    def closed(consts: list, *args: Any) -> Any:
        out = jax.core.eval_jaxpr(body.jaxpr, consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shape), out)

    return closed, list(body.consts), shape


def _passing_over(step: Callable, carry: Any, xs: PyTree) -> Callable:
    """The step for rows that also say whether to pass over them."""
    closed, consts, (_, shapes) = _traced_step(step, carry, xs)

    def blank(y: jax.ShapeDtypeStruct) -> Array:
        return unread(y) if jnp.issubdtype(y.dtype, jnp.inexact) else jnp.zeros(y.shape, y.dtype)

    def some(carry: Any, row: tuple) -> Any:
        x, passed = row
        return when(
            passed, lambda: (carry, jax.tree.map(blank, shapes)), lambda: closed(consts, carry, x)
        )

    return some


def _scan_for(length: int, carry: Any) -> Callable:
    """The scan to use, if its gradient would store `length` of these carries."""
    return _rolled if fits_on_tape(length, carry) else scan_with_short_tape


def scan_with_short_tape(step: Callable, carry: Any, xs: PyTree, reverse: bool) -> Any:
    """A flat scan, whose gradient stores √T carries and replays the steps between."""
    closed, consts, _ = _traced_step(step, carry, xs)

    def run(consts: list, carry: Any, xs: PyTree) -> Any:
        return _rolled(functools.partial(closed, consts), carry, xs, reverse=reverse)

    def in_chunks(consts: list, carry: Any, xs: PyTree) -> Any:
        size = piece_size(_length(xs), math.isqrt(_length(xs)) // 2)
        count = _length(xs) // size
        chunk = jax.checkpoint(functools.partial(run, consts), prevent_cse=False)
        head = jax.tree.map(lambda x: x[: count * size].reshape(count, size, *x.shape[1:]), xs)
        tail = jax.tree.map(lambda x: x[count * size :], xs)
        if reverse:
            carry, last = chunk(carry, tail)
            carry, first = _rolled(chunk, carry, head, reverse=True)
        else:
            carry, first = _rolled(chunk, carry, head)
            carry, last = chunk(carry, tail)
        first = jax.tree.map(lambda y: y.reshape(count * size, *y.shape[2:]), first)
        return carry, jax.tree.map(lambda *ys: jnp.concatenate(ys), first, last)

    return with_derivatives_of(in_chunks, run)(consts, carry, xs)


def jvp_of_moved(function: Callable, primals: tuple, tangents: tuple) -> Any:
    """`jax.jvp` that spends nothing on the arguments whose tangent is known to be zero."""
    leaves, tree = jax.tree.flatten(primals)
    moved = {
        i: tangent
        for i, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    }

    def of_moved(values: dict) -> Any:
        return function(*jax.tree.unflatten(tree, [values.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(of_moved, ({i: leaves[i] for i in moved},), (moved,))
