"""A call that stays in 64-bit mode under transformations that have it off.

JAX differentiates, maps and lowers a function after tracing it, when `jax.enable_x64` may have
ended, and would then cut its values to 32 bits. So the function becomes one primitive, whose
arguments and results have at most 32 bits, and whose rules turn the mode back on.
"""

from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

from .jaxprs import cotangents_of, evaluate, nested, only, tangents_of

Args = ParamSpec("Args")
Result = TypeVar("Result")

# With `moved=()` the primitive gives the outputs of `jaxpr`. Otherwise its last arguments
# are tangents for the inputs that `moved` lists, and it gives the outputs' tangents.
call_p = core.Primitive("jaxrls_x64_call")
call_p.multiple_results = True


def in_64_bit_mode(function: Callable[Args, Result]) -> Callable[Args, Result]:
    """A function that works in 64 bits, with arguments and results that have at most 32."""

    def call(*args: Args.args, **kwargs: Args.kwargs) -> Result:
        traced, rest = eqx.partition((args, kwargs), lambda x: isinstance(x, jax.core.Tracer))

        def work(traced: Any) -> Result:
            args, kwargs = eqx.combine(traced, rest)
            return function(*args, **kwargs)

        closed, shape = _trace(work, traced)
        if closed.effects and _must_stay_visible(closed.jaxpr):
            with jax.enable_x64(True):
                return work(traced)
        out = call_p.bind(*jax.tree.leaves(traced), *closed.consts, jaxpr=_opened(closed), moved=())
        return jax.tree.unflatten(jax.tree.structure(shape), out)

    return call


def _trace(function: Callable, *args: Any) -> tuple[Any, Any]:
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        # The `jit` keeps the 64-bit constants inside.
        return jax.make_jaxpr(jax.jit(function), return_shape=True)(*args)


def _opened(closed: Any) -> core.Jaxpr:
    """Its jaxpr without dead code, and with the tracers that it closes over as last arguments."""
    jaxpr = closed.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.invars, *jaxpr.constvars])
    return only(jaxpr, [True] * len(jaxpr.outvars))


def _must_stay_visible(jaxpr: core.Jaxpr) -> bool:
    """Whether it uses `jax.Ref` or `checkify.check`, which JAX must see to rewrite."""
    return any(eqn.primitive.name in ("get", "swap", "addupdate", "check") for eqn in nested(jaxpr))


def _function(jaxpr: core.Jaxpr, moved: tuple[int, ...]) -> Callable[..., list[Array]]:
    """What the primitive computes."""
    return tangents_of(jaxpr, moved) if moved else lambda *args: evaluate(jaxpr, *args)


def _jaxpr(args: Sequence[Any], jaxpr: core.Jaxpr, moved: tuple[int, ...]) -> core.Jaxpr:
    return _opened(_trace(_function(jaxpr, moved), *args)[0]) if moved else jaxpr


def _eager(*args: Array, **params: Any) -> list[Array]:
    with jax.enable_x64(True):
        return list(map(jnp.asarray, _function(**params)(*args)))


def _abstract(*_: Any, jaxpr: core.Jaxpr, moved: tuple[int, ...]) -> tuple[list[Any], Any]:
    return [v.aval for v in jaxpr.outvars], jaxpr.effects


def _lower(ctx: Any, *args: Any, **params: Any) -> Any:
    with jax.enable_x64(True):
        # An export passes its platform and its sizes as integers, which must now have 64 bits.
        wide = mlir.ir_constant(np.zeros((), np.int64)).type
        inner = ctx.replace(dim_var_values=[stablehlo.convert(wide, x) for x in ctx.dim_var_values])
        out = mlir.lower_fun(_function(_jaxpr(ctx.avals_in, **params), ()))(inner, *args)
    ctx.set_tokens_out(inner.tokens_out)
    return out


def _vmap(axis: Any, args: Sequence[Array], dims: Sequence[int | None], **params: Any) -> Any:
    if all(dim is None for dim in dims) and not params["jaxpr"].effects:
        out = call_p.bind(*args, **params)
        return out, [None] * len(out)
    mapped = jax.vmap(_function(**params), tuple(dims), 0, axis.name, axis.size, axis.spmd_name)
    out = in_64_bit_mode(mapped)(*args)
    return out, [0] * len(out)


def _jvp(args: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    out = call_p.bind(*args, **params)
    moved = tuple(i for i, t in enumerate(tangents) if not isinstance(t, ad.Zero))
    smooth = [bool(moved) and jnp.issubdtype(x.dtype, jnp.inexact) for x in out]
    jaxpr, given = only(_jaxpr(args, **params), smooth), (tangents[i] for i in moved)
    found = iter(call_p.bind(*args, *given, jaxpr=jaxpr, moved=moved) if moved else ())
    return out, [
        next(found) if is_smooth else ad.Zero(jax.typeof(x).to_tangent_aval())
        for x, is_smooth in zip(out, smooth, strict=True)
    ]


def _transpose(
    cotangents: Sequence[Any], *args: Any, jaxpr: core.Jaxpr, moved: tuple[int, ...]
) -> list[Array | None]:
    linear = [j for j, x in enumerate(args) if ad.is_undefined_primal(x)]
    used = [not isinstance(c, ad.Zero) for c in cotangents]
    if not any(used):
        return [None] * len(args)
    if moved and min(linear) >= len(jaxpr.invars):
        at, wanted = args[: len(jaxpr.invars)], [moved[j - len(jaxpr.invars)] for j in linear]
    else:
        # It is linear in these arguments, and so is its own derivative by them.
        at = tuple(ad.zeros_like_aval(x.aval) if j in linear else x for j, x in enumerate(args))
        jaxpr, wanted = _jaxpr(at, jaxpr, moved), linear
    given = (c for c, is_used in zip(cotangents, used, strict=True) if is_used)
    found = iter(in_64_bit_mode(cotangents_of(only(jaxpr, used), wanted))(*at, *given))
    return [next(found) if j in linear else None for j in range(len(args))]


def _to_low_level(*args: Array, **params: Any) -> Any:
    """Newer JAX keeps some functions, such as `interp`, whole until all derivatives are taken."""
    with jax.enable_x64(True):
        lowered = vars(pe)["lower_jaxpr2"](_jaxpr(args, **params))
    return in_64_bit_mode(core.jaxpr_as_fun(lowered))(*args)


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], core.JaxprEqn | None]:
    eqn = next(x for x in rest if isinstance(x, core.JaxprEqn))  # Its place varies by version.
    if not any(used) and not eqn.effects:
        return [False] * len(eqn.invars), None
    if not all(used):
        outvars = [v for v, is_used in zip(eqn.outvars, used, strict=True) if is_used]
        params = {**eqn.params, "jaxpr": only(eqn.params["jaxpr"], used)}
        eqn = eqn.replace(outvars=outvars, params=params)
    return [True] * len(eqn.invars), eqn


call_p.def_impl(_eager)
call_p.def_effectful_abstract_eval(_abstract)
vars(call_p)["to_lojax"] = _to_low_level
mlir.register_lowering(call_p, _lower)
batching.fancy_primitive_batchers[call_p] = _vmap
ad.primitive_jvps[call_p] = _jvp
ad.primitive_transposes[call_p] = _transpose
pe.dce_rules[call_p] = _drop_unused
