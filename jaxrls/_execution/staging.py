"""Put off the choice of how to run a filter until the back end is known.

`staged` turns a function into one JAX primitive, which holds the program for a single
series. Differentiation rewrites that program, and `vmap` only notes down its axis. So
whatever the order of transformations, lowering sees the work for one series and the
batch around it, and `backends.py` chooses how to run them.
"""

import contextlib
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

from . import backends, partitioning, plain
from .jaxprs import Batch, avals_of, nested, only, pullback, pushforward
from .patterns import equation_for
from .sharding import local_type, typed_like, vary_together, varying_axes, without_mesh
from .sharing import Common

Args = ParamSpec("Args")
Result = TypeVar("Result")

# With `moved=()` the primitive gives the outputs of `jaxpr`. Otherwise its last arguments
# are tangents for the inputs that `moved` lists, and it gives the outputs' tangents.
program_p = core.Primitive("jaxrls_program")
program_p.multiple_results = True
_WIDE = {"float64", "complex128", "int64", "uint64"}


def staged(
    function: Callable[Args, Result], common: Callable[..., Any] | None = None, brief: bool = False
) -> Callable[Args, Result]:
    """Mark a function of pytrees of arrays as the work for one series.

    `common` picks out, from the arguments, the `arguments` and the `finite` of a `Common`.
    Work that is `brief` is compiled quickly, rather than to the fastest code.
    """

    @functools.wraps(function)
    def call(*args: Args.args, **kwargs: Args.kwargs) -> Result:
        leaves, tree = jax.tree.flatten((args, kwargs))

        def flat(function: Callable, *leaves: Any) -> Any:
            args, kwargs = jax.tree.unflatten(tree, leaves)
            return function(*args, **kwargs)

        work = functools.partial(flat, function)
        if (found := _for_one_device(work, leaves)) is None:
            return work(*vary_together(leaves))
        closed, shape = found
        jaxpr, consts = _opened(closed, brief)
        arguments, finite = flat(common, *range(len(leaves))) if common else ((), ())
        alike = Common(tuple(jax.tree.leaves(arguments)), finite)
        params = {"jaxpr": jaxpr, "moved": (), "batch": (), "common": alike, "brief": brief}
        out = program_p.bind(*vary_together([*leaves, *consts]), **params)
        return jax.tree.unflatten(jax.tree.structure(shape), out)

    return call


def _for_one_device(work: Callable, leaves: Sequence[Any]) -> tuple[Any, Any] | None:
    """Its jaxpr, with no mesh in its types, and its shapes. None if it must run as it stands.

    That is if it has effects, or under `shard_map` closes over a value that varies between devices.
    """
    avals, closed = [local_type(jax.typeof(x)) for x in leaves], None
    # JAX refuses such a value in several ways. Any other fault is raised again, as the work runs.
    refusals = [Exception] if jax.sharding.get_abstract_mesh().manual_axes else []
    with contextlib.suppress(*refusals), without_mesh():
        closed, shape = jax.make_jaxpr(work, return_shape=True)(*avals)
    if closed is None or any(map(varying_axes, closed.consts)):
        backends.log.debug("Using XLA, since it closes over a value that shard_map splits.")
        return None
    return None if closed.effects else (closed, shape)


def _opened(closed: Any, brief: bool) -> tuple[core.Jaxpr, list[Any]]:
    """The jaxpr with its constants as its last arguments, and those.

    Brief work keeps its small ones inside, since XLA would compile a kernel to fill each.
    """
    jaxpr, equations, passed = closed.jaxpr, [], {}
    for variable, x in zip(jaxpr.constvars, closed.consts, strict=True):
        if brief and (equation := equation_for(x)):
            equations.append(equation.replace(outvars=[variable]))
        else:
            passed[variable] = x
    invars, equations = [*jaxpr.invars, *passed], [*equations, *jaxpr.eqns]
    return jaxpr.replace(constvars=[], invars=invars, eqns=equations), list(passed.values())


def _spelled_out(jaxpr: core.Jaxpr, moved: tuple[int, ...]) -> core.Jaxpr:
    """The program from the primitive's arguments to its results, for one series."""
    return pushforward(jaxpr, moved) if moved else jaxpr


def _select(batch: Batch, arguments: Sequence[int]) -> Batch:
    return tuple((size, tuple(mapped[i] for i in arguments)) for size, mapped in batch)


def _as_traced(rule: Callable) -> Callable:
    """A rule that runs later, perhaps outside the `jax.enable_x64` of its program's tracing."""

    @functools.wraps(rule)
    def call(*args: Any, jaxpr: core.Jaxpr, **params: Any) -> Any:
        made = (v.aval for eqn in nested(jaxpr) for v in eqn.outvars)
        wide = any(str(x.dtype) in _WIDE for x in itertools.chain(avals_of(jaxpr.invars), made))
        with jax.enable_x64(wide or jax.enable_x64.value), jax.numpy_dtype_promotion("standard"):
            return rule(*args, jaxpr=jaxpr, **params)

    return call


def _plain(*args: Array, jaxpr: core.Jaxpr, moved: tuple, batch: Batch, **_: Any) -> list[Array]:
    return plain.as_written(_spelled_out(jaxpr, moved), batch)(*args)


def _lower(platform: str | None, ctx: Any, *args: Any, batch: Batch, **params: Any) -> Any:
    context, jaxpr, moved = ctx.module_context, params["jaxpr"], params["moved"]
    alone = partitioning.is_alone(context)
    if context.lowering_parameters.for_export:
        reason = "an exported program cannot carry native code"
    elif any(size == 0 for size, _ in batch):
        reason = "the batch is empty"
    else:
        reason = backends.objection(platform) or ("" if alone else partitioning.objection(context))

    with without_mesh():
        if not reason and not alone:
            ctx = partitioning.with_mesh(ctx)
            function = partitioning.partitioned(functools.partial(program_p.bind, **params), batch)
        else:
            live = pushforward(jaxpr, moved) if moved else only(jaxpr, [True] * len(jaxpr.outvars))
            work = platform, live, batch, params["common"]
            if reason:
                function = backends.by_xla(reason, *work, alone)
            else:
                function = backends.compiled(*work, params["brief"])
        ctx = ctx.replace(avals_in=list(map(local_type, ctx.avals_in)))
        return mlir.lower_fun(function)(ctx, *args)


def _abstract(*arguments: Any, jaxpr: core.Jaxpr, batch: Batch, **_: Any) -> list[Any]:
    outer = tuple(size for size, _ in batch)
    return [typed_like(local_type(x, outer), arguments) for x in avals_of(jaxpr.outvars)]


def _vmap(args: Sequence[Array], dims: Sequence[int | None], *, batch: Batch, **params: Any) -> Any:
    pairs = list(zip(args, dims, strict=True))
    size = next(x.shape[dim] for x, dim in pairs if dim is not None)
    args = [x if dim is None else jnp.moveaxis(x, dim, 0) for x, dim in pairs]
    batch = ((size, tuple(dim is not None for dim in dims)), *batch)
    out = program_p.bind(*args, batch=batch, **params)
    return out, [0] * len(out)


def _jvp(
    args: Sequence[Array], tangents: Sequence[Any], *, batch: Batch, common: Common, **params: Any
) -> Any:
    out = program_p.bind(*args, batch=batch, common=common, **params)
    smooth = [jnp.issubdtype(x.dtype, jnp.inexact) for x in out]
    moved = tuple(i for i, t in enumerate(tangents) if not isinstance(t, ad.Zero))
    alike = (
        *common.arguments,
        *(j for j, i in enumerate(moved, len(args)) if i in common.arguments),
    )
    found = iter(
        program_p.bind(
            *args,
            *(tangents[i] for i in moved),
            jaxpr=only(_spelled_out(params["jaxpr"], params["moved"]), smooth),
            moved=moved,
            batch=_select(batch, [*range(len(args)), *moved]),
            common=Common() if common.forward else Common(alike, common.finite),
            brief=params["brief"],
        )
        if moved
        else ()
    )
    return out, [
        next(found) if moved and is_smooth else ad.Zero(jax.typeof(x).to_tangent_aval())
        for x, is_smooth in zip(out, smooth, strict=True)
    ]


def _transpose(
    cotangents: Sequence[Any],
    *args: Any,
    jaxpr: core.Jaxpr,
    moved: tuple[int, ...],
    batch: Batch,
    common: Common,
    brief: bool,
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
    forward, places = only(jaxpr, used), tuple(wanted.values())
    alike = tuple(i for i in common.arguments if i < n and not common.forward)
    # A tangent may be mapped where its argument is not. Each series' cotangent is then wanted.
    pooled = bool(batch) and all(batch[0][1][j] == batch[0][1][i] for j, i in wanted.items())
    out = program_p.bind(
        *args[:n],
        *(c for c, is_used in zip(cotangents, used, strict=True) if is_used),
        jaxpr=pullback(forward, places),
        moved=(),
        batch=tuple((size, mapped[:n] + (True,) * sum(used)) for size, mapped in batch),
        common=Common(alike, common.finite, forward, places, pooled),
        brief=brief,
    )
    summed = {
        j: x.sum([axis for axis, (_, mapped) in enumerate(batch) if not mapped[j]])
        for j, x in zip(wanted, out, strict=True)
    }
    return [summed.get(j) for j in range(len(args))]


def _to_low_level(*args: Array, jaxpr: core.Jaxpr, moved: tuple, batch: Batch, **rest: Any) -> Any:
    """Newer JAX keeps some functions, such as `interp`, whole until all derivatives are taken."""
    with without_mesh():
        lowered = vars(pe)["lower_jaxpr2"](_spelled_out(jaxpr, moved))
    jaxpr, consts = _opened(lowered, rest["brief"])
    batch = tuple((size, mapped + (False,) * len(consts)) for size, mapped in batch)
    rest["common"] = Common()
    return program_p.bind(
        *vary_together([*args, *consts]), jaxpr=jaxpr, moved=(), batch=batch, **rest
    )


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], core.JaxprEqn | None]:
    eqn = next(x for x in rest if isinstance(x, core.JaxprEqn))  # Its place varies by version.
    if not any(used):
        return [False] * len(eqn.invars), None
    if not all(used):
        common = eqn.params["common"]
        common = common._replace(wanted=tuple(itertools.compress(common.wanted, used)))
        eqn = eqn.replace(
            outvars=[v for v, is_used in zip(eqn.outvars, used, strict=True) if is_used],
            params={**eqn.params, "jaxpr": only(eqn.params["jaxpr"], used), "common": common},
        )
    return [True] * len(eqn.invars), eqn


@functools.partial(jax.jit, static_argnames=["jaxpr", "moved", "batch", "common", "brief"])
def _compile_alone(*args: Array, **params: Any) -> list[Array]:
    return program_p.bind(*args, **params)


def _eager(*args: Array, **params: Any) -> list[Array]:
    if not jax.config.values["jax_disable_jit"]:
        return _compile_alone(*args, **params)
    return list(map(jnp.asarray, _plain(*args, **params)))  # A literal is one of Python's numbers.


program_p.def_impl(_as_traced(_eager))
program_p.def_abstract_eval(_abstract)
vars(program_p)["to_lojax"] = _as_traced(_to_low_level)
for _platform in (None, "cpu", "cuda"):
    mlir.register_lowering(program_p, _as_traced(functools.partial(_lower, _platform)), _platform)
batching.primitive_batchers[program_p] = _vmap
ad.primitive_jvps[program_p] = _as_traced(_jvp)
ad.primitive_transposes[program_p] = _as_traced(_transpose)
pe.dce_rules[program_p] = _drop_unused
