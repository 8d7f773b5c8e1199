"""A function some of whose rows may have no value, and then touch no derivative of the others."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .._execution import when, with_derivatives_of


def finite_rows(
    f: Callable[[], Float[Array, "m k"]],
) -> tuple[Float[Array, "m k"], Bool[Array, " m"]]:
    """`f()`, with zeros in the rows that are not finite, and which rows are.

    Masking the result is not enough. Going backwards, a zero meets the row's infinite derivative,
    and the NaN spreads to all that f depends on. Going forwards it stays in its row. So where a
    row is masked, the derivative is built forwards, from one entry of those values at a time.
    """
    closed = jax.make_jaxpr(f)()
    smooth = {i: x for i, x in enumerate(closed.consts) if jnp.result_type(x).kind == "f"}
    rest = {i: x for i, x in enumerate(closed.consts) if i not in smooth}

    def call(smooth: dict, rest: dict) -> Array:
        return jax.core.eval_jaxpr(closed.jaxpr, [x for _, x in sorted((smooth | rest).items())])[0]

    def marked(smooth: dict, rest: dict) -> Array:
        values = call(smooth, rest)
        return jnp.where(jnp.isfinite(values).all(axis=1, keepdims=True), values, jnp.nan)

    def guarded(smooth: dict, rest: dict) -> Array:
        finite = jnp.isfinite(call(*jax.lax.stop_gradient((smooth, rest)))).all(axis=1)
        flat, unravel = ravel_pytree(smooth)

        def by_entries() -> Array:
            values = _masked(lambda x, rest: call(unravel(x), rest))(flat, rest, finite)
            return jnp.where(finite[:, None], values, jnp.nan)

        return when(~finite.all(), by_entries, lambda: call(smooth, rest))

    values = with_derivatives_of(guarded, marked)(smooth, rest)
    finite = ~jnp.isnan(values[:, 0])
    return jnp.where(finite[:, None], values, 0), finite


def _masked(f: Callable[[Array, dict], Array]) -> Callable[[Array, dict, Array], Array]:
    """f of a vector, with zeros in the rows that are not kept, in derivatives of every order."""

    @jax.custom_jvp
    def masked(x: Array, rest: dict, keep: Array) -> Array:
        values = f(x, rest)
        return jnp.where(keep.reshape(-1, *[1] * (values.ndim - 1)), values, 0)

    def jacobian(x: Array, rest: dict) -> Array:
        def column(i: Array) -> Array:
            unit = (jnp.arange(len(x)) == i).astype(x.dtype)
            return jax.jvp(lambda x: f(x, rest), (x,), (unit,))[1]

        return jnp.moveaxis(jax.lax.map(column, jnp.arange(len(x))), 0, -1)

    @masked.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        # This is traced only once it is needed, when the call's own precision no longer holds.
        change = jnp.matmul(_masked(jacobian)(*primals), tangents[0], precision="highest")
        return masked(*primals), change

    return masked
