"""Put off the choice of how to run a filter until the back end is known.

`staged` turns a function into one JAX primitive, which holds the program for a single
series. Differentiation rewrites that program, and `vmap` only notes down its axis. So
whatever the order of transformations, lowering sees the work for one series and the
batch around it. A CPU then gets the treatment in `cpu.py`; everything else gets the
program as it was written, under plain `vmap`.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

from . import cpu
from .lanes import evaluate_plainly
from .sharding import on_mesh, vary_together
from .tidy import nested

Args = ParamSpec("Args")
Result = TypeVar("Result")

#: For each enclosing `vmap`, outermost first: its size, and which arguments it maps.
Batch = tuple[tuple[int, tuple[bool, ...]], ...]

# With `moved=()` the primitive gives the outputs of `jaxpr`. Otherwise its last arguments
# are tangents for the inputs that `moved` lists, and it gives the outputs' tangents.
program_p = core.Primitive("jaxrls_program")
program_p.multiple_results = True
_WIDE = {"float64", "complex128", "int64", "uint64"}


def staged(function: Callable[Args, Result]) -> Callable[Args, Result]:
    """Mark a function of pytrees of arrays as the work for one series."""

    @functools.wraps(function)
    def call(*args: Args.args, **kwargs: Args.kwargs) -> Result:
        leaves, tree = jax.tree.flatten(vary_together((args, kwargs)))

        def flat(*leaves: Array) -> Result:
            args, kwargs = jax.tree.unflatten(tree, leaves)
            return function(*args, **kwargs)

        if any(map(on_mesh, leaves)):
            return flat(*leaves)
        closed, shape = jax.make_jaxpr(flat, return_shape=True)(*leaves)
        if closed.effects:
            return flat(*leaves)
        out = _stage(
            lambda consts, leaves: jax.core.eval_jaxpr(closed.jaxpr, consts, *leaves),
            list(closed.consts),
            leaves,
        )
        return jax.tree.unflatten(jax.tree.structure(shape), out)

    return call


def _stage(function: Callable, *args: Any) -> list[Array]:
    jaxpr = jax.make_jaxpr(function)(*args).jaxpr
    return program_p.bind(*jax.tree.leaves(args), jaxpr=jaxpr, moved=(), batch=())


def _trace(function: Callable, avals: Sequence[Any]) -> core.Jaxpr:
    """The jaxpr of a flat function that closes over no array, without its dead code."""
    jaxpr = jax.make_jaxpr(function)(*avals).jaxpr
    return pe.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def _avals(variables: Sequence[Any]) -> list[Any]:
    return [v.aval for v in variables]


def _of_moved(jaxpr: core.Jaxpr, moved: Sequence[int], args: Sequence[Array]) -> Callable:
    """`jaxpr` as a function of just the moved inputs."""

    def function(*values: Array) -> list[Array]:
        given = dict(zip(moved, values, strict=True))
        return evaluate_plainly(jaxpr, *(given.get(i, x) for i, x in enumerate(args)))

    return function


def _spelled_out(jaxpr: core.Jaxpr, moved: tuple[int, ...]) -> core.Jaxpr:
    """The program from the primitive's arguments to its results, for one series."""
    if not moved:
        return jaxpr
    avals = _avals(jaxpr.invars)

    def tangents(*args: Array) -> list[Array]:
        primals = tuple(args[i] for i in moved)
        return jax.jvp(_of_moved(jaxpr, moved, args[: len(avals)]), primals, args[len(avals) :])[1]

    return _trace(tangents, avals + [avals[i] for i in moved])


def _select(batch: Batch, arguments: Sequence[int]) -> Batch:
    return tuple((size, tuple(mapped[i] for i in arguments)) for size, mapped in batch)


def _only(jaxpr: core.Jaxpr, outputs: Sequence[bool]) -> core.Jaxpr:
    return pe.dce_jaxpr(jaxpr, list(outputs), instantiate=True)[0]


def _as_traced(rule: Callable) -> Callable:
    """A rule that runs later, perhaps outside the `jax.enable_x64` of its program's tracing."""

    @functools.wraps(rule)
    def call(*args: Any, jaxpr: core.Jaxpr, **params: Any) -> Any:
        made = (v.aval for eqn in nested(jaxpr) for v in eqn.outvars)
        wide = any(str(x.dtype) in _WIDE for x in itertools.chain(_avals(jaxpr.invars), made))
        with jax.enable_x64(wide or jax.enable_x64.value), jax.numpy_dtype_promotion("standard"):
            return rule(*args, jaxpr=jaxpr, **params)

    return call


def _plain(*args: Array, jaxpr: core.Jaxpr, moved: tuple[int, ...], batch: Batch) -> list[Array]:
    function = functools.partial(evaluate_plainly, _spelled_out(jaxpr, moved))
    for size, mapped in reversed(batch):
        function = jax.vmap(function, [0 if m else None for m in mapped], axis_size=size)
    return function(*args)


def _tuned(*args: Array, jaxpr: core.Jaxpr, moved: tuple[int, ...], batch: Batch) -> list[Array]:
    return cpu.run(_spelled_out(jaxpr, moved), batch, args)


def _lower_for_cpu(ctx: Any, *args: Any, **params: Any) -> Any:
    # A loop over a sharded batch would make the partitioner gather it.
    alone = getattr(ctx.module_context.axis_context, "num_devices", None) == 1
    return mlir.lower_fun(_tuned if alone and cpu.ENABLED else _plain)(ctx, *args, **params)


def _abstract(*_: Any, jaxpr: core.Jaxpr, moved: tuple[int, ...], batch: Batch) -> list[Any]:
    avals = _avals(jaxpr.outvars)
    for size, _mapped in reversed(batch):
        avals = [core.unmapped_aval(size, 0, aval) for aval in avals]
    return avals


def _vmap(args: Sequence[Array], dims: Sequence[int | None], *, batch: Batch, **params: Any) -> Any:
    pairs = list(zip(args, dims, strict=True))
    size = next(x.shape[dim] for x, dim in pairs if dim is not None)
    args = [x if dim is None else jnp.moveaxis(x, dim, 0) for x, dim in pairs]
    batch = ((size, tuple(dim is not None for dim in dims)), *batch)
    out = (_plain if any(map(on_mesh, args)) else program_p.bind)(*args, batch=batch, **params)
    return out, [0] * len(out)


def _jvp(args: Sequence[Array], tangents: Sequence[Any], *, batch: Batch, **params: Any) -> Any:
    out = program_p.bind(*args, batch=batch, **params)
    smooth = [jnp.issubdtype(x.dtype, jnp.inexact) for x in out]
    moved = tuple(i for i, t in enumerate(tangents) if not isinstance(t, ad.Zero))
    found = iter(
        program_p.bind(
            *args,
            *(tangents[i] for i in moved),
            jaxpr=_only(_spelled_out(**params), smooth),
            moved=moved,
            batch=_select(batch, [*range(len(args)), *moved]),
        )
        if moved
        else ()
    )
    return out, [
        next(found) if moved and is_smooth else ad.Zero(jax.typeof(x).to_tangent_aval())
        for x, is_smooth in zip(out, smooth, strict=True)
    ]


def _transpose(
    cotangents: Sequence[Any], *args: Any, jaxpr: core.Jaxpr, moved: tuple[int, ...], batch: Batch
) -> list[Array | None]:
    linear = [j for j, x in enumerate(args) if ad.is_undefined_primal(x)]
    if moved and min(linear) >= len(jaxpr.invars):
        wanted = {j: moved[j - len(jaxpr.invars)] for j in linear}
    else:
        # A pullback is a program of its own, which is linear in these, and so is its own tangent.
        jaxpr, wanted = _spelled_out(jaxpr, moved), {j: j for j in linear}
        args = tuple(
            jnp.zeros(x.aval.shape, x.aval.dtype) if j in wanted else x for j, x in enumerate(args)
        )
    n, used = len(jaxpr.invars), [not isinstance(c, ad.Zero) for c in cotangents]
    if not any(used):
        return [None] * len(args)
    jaxpr = _only(jaxpr, used)

    def pull_back(*args: Array) -> tuple[Array, ...]:
        function = _of_moved(jaxpr, list(wanted.values()), args[:n])
        return jax.vjp(function, *(args[i] for i in wanted.values()))[1](list(args[n:]))

    out = program_p.bind(
        *args[:n],
        *(c for c, is_used in zip(cotangents, used, strict=True) if is_used),
        jaxpr=_trace(pull_back, _avals([*jaxpr.invars, *jaxpr.outvars])),
        moved=(),
        batch=tuple((size, mapped[:n] + (True,) * sum(used)) for size, mapped in batch),
    )
    summed = {
        j: x.sum([axis for axis, (_, mapped) in enumerate(batch) if not mapped[j]])
        for j, x in zip(wanted, out, strict=True)
    }
    return [summed.get(j) for j in range(len(args))]


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], core.JaxprEqn | None]:
    eqn = next(x for x in rest if isinstance(x, core.JaxprEqn))  # Its place varies by version.
    if not any(used):
        return [False] * len(eqn.invars), None
    if not all(used):
        eqn = eqn.replace(
            outvars=[v for v, is_used in zip(eqn.outvars, used, strict=True) if is_used],
            params={**eqn.params, "jaxpr": _only(eqn.params["jaxpr"], used)},
        )
    return [True] * len(eqn.invars), eqn


@functools.partial(jax.jit, static_argnames=["jaxpr", "moved", "batch"])
def _compile_alone(*args: Array, **params: Any) -> list[Array]:
    return program_p.bind(*args, **params)


def _eager(*args: Array, **params: Any) -> list[Array]:
    if not jax.config.values["jax_disable_jit"]:
        return _compile_alone(*args, **params)
    return list(map(jnp.asarray, _plain(*args, **params)))  # A literal is one of Python's numbers.


program_p.def_impl(_as_traced(_eager))
program_p.def_abstract_eval(_abstract)
mlir.register_lowering(program_p, _as_traced(mlir.lower_fun(_plain)))
mlir.register_lowering(program_p, _as_traced(_lower_for_cpu), platform="cpu")
batching.primitive_batchers[program_p] = _vmap
ad.primitive_jvps[program_p] = _as_traced(_jvp)
ad.primitive_transposes[program_p] = _as_traced(_transpose)
pe.dce_rules[program_p] = _drop_unused
