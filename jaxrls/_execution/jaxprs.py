"""Small tools for reading and remaking jaxprs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

from .sharding import local_type, without_mesh

#: For each enclosing `vmap`, outermost first: its size, and which arguments it maps.
Batch = tuple[tuple[int, tuple[bool, ...]], ...]
CALLS = {"jit", "closed_call", "eval_jaxpr", "remat2", "custom_jvp_call", "custom_vjp_call"}


def nested(jaxpr: Any) -> Iterator[Any]:
    """Every equation of `jaxpr`, at any depth."""
    for eqn in jaxpr.eqns:
        yield from within(eqn)


def within(eqn: Any) -> Iterator[Any]:
    """An equation, and all those inside it."""
    yield eqn
    for inner in core.jaxprs_in_params(eqn.params):
        yield from nested(inner)


def rounds_to_float32(function: Callable, *args: Any) -> bool:
    """Whether a function cuts any float64 array to float32, and so has only that precision."""

    def cuts(eqn: Any) -> bool:
        if eqn.primitive.name != "convert_element_type":
            return False
        before, after = eqn.invars[0].aval, eqn.outvars[0].aval
        return before.dtype == "float64" and after.dtype == "float32" and not before.weak_type

    closed = jax.make_jaxpr(function)(*args)
    return any(map(cuts, nested(closed.jaxpr)))


def depends_on_x64(jaxpr: Any) -> bool:
    """Whether 64-bit mode changes more than its digits: it draws, or calls code outside JAX."""
    names = "random_bits", "random_gamma", "pure_callback", "io_callback", "ffi_call"
    return any(eqn.primitive.name in names for eqn in nested(jaxpr))


def executed(jaxpr: Any) -> int:
    """How many equations it runs, with each round of a `scan`, and the usual arm of a `cond`."""
    total = 0
    for eqn in jaxpr.eqns:
        inner = next(iter(core.jaxprs_in_params(eqn.params)), None)
        total += 1 if inner is None else eqn.params.get("length", 1) * executed(inner)
    return max(total, 1)


def evaluate(jaxpr: core.Jaxpr, *args: Array) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, [], *args)


def bind(eqn: Any, *args: Array) -> Sequence[Array]:
    out = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
    return out if eqn.primitive.multiple_results else [out]


def interpret(
    closed: Any, args: Sequence[Any], equation: Callable, constant: Callable
) -> list[Any]:
    """Evaluate a jaxpr by `equation(eqn, args)`, less all that only its derivatives needed.

    `constant(value, dtype)` makes a value of each of its own.
    """
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    values = dict(zip(jaxpr.invars, args, strict=True))
    values.update(
        (v, constant(x, v.aval.dtype)) for v, x in zip(jaxpr.constvars, consts, strict=True)
    )

    def value(v: Any) -> Any:
        aval: Any = v.aval
        return constant(v.val, aval.dtype) if isinstance(v, core.Literal) else values[v]

    # Adding x − stop_gradient(x) gives a value the derivatives of x, and is meant to add zero.
    stopped: dict[Any, Any] = {}
    zeros = set()
    for eqn in jaxpr.eqns:
        name, args = eqn.primitive.name, [value(v) for v in eqn.invars]
        last: Any = (
            eqn.invars[-1] if args and not isinstance(eqn.invars[-1], core.Literal) else None
        )
        if name == "sub" and stopped.get(last) is args[0]:
            zeros.add(eqn.outvars[0])
        if name in CALLS:
            inner = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
            with jax.named_scope(eqn.params.get("name") or "_"):
                found = interpret(inner, args, equation, constant)
        elif name == "stop_gradient":
            stopped[eqn.outvars[0]], found = args[0], args
        elif name == "select_n" and all(x is args[1] for x in args[2:]):
            found = args[1:2]
        elif name == "add" and last in zeros and eqn.invars[0].aval.shape == last.aval.shape:
            found = args[:1]
        else:
            found = equation(eqn, args)
        values.update(zip(eqn.outvars, found, strict=True))
    return [value(v) for v in jaxpr.outvars]


def outside_loops(
    jaxpr: core.Jaxpr, consts: Sequence[Any], args: Sequence[Any], equation: Callable
) -> list[Any]:
    """Evaluate a jaxpr by `equation(eqn, args)`, with all that its derivatives need left in."""
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *args), strict=True))

    def value(v: Any) -> Any:
        return v.val if isinstance(v, core.Literal) else values[v]

    for eqn in jaxpr.eqns:
        given = list(map(value, eqn.invars))
        if eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"]
            found = outside_loops(inner.jaxpr, inner.consts, given, equation)
        else:
            found = equation(eqn, given)
        values.update(zip(eqn.outvars, found, strict=True))
    return list(map(value, jaxpr.outvars))


def split_scan(scan: Any, args: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """A scan's constants, first carry and rows. Its parameters differ between JAX versions."""
    body = scan.params["jaxpr"].jaxpr

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carries = unstacked(scan.outvars, body.outvars)
    end = unstacked(scan.invars, body.invars)
    return args[: end - carries], args[end - carries : end], args[end:]


def traced(function: Callable, avals: Sequence[Any]) -> core.Jaxpr:
    """The jaxpr of a flat function that closes over no tracer, without its dead code."""
    with without_mesh():
        closed = jax.make_jaxpr(function)(*(avals := list(map(local_type, avals))))
        if closed.consts:  # A call keeps them inside.
            closed = jax.make_jaxpr(jax.jit(core.jaxpr_as_fun(closed)))(*avals)
    return only(closed.jaxpr, [True] * len(closed.out_avals))


def only(jaxpr: core.Jaxpr, outputs: Sequence[bool]) -> core.Jaxpr:
    """With all its arguments, but just these outputs."""
    return pe.dce_jaxpr(jaxpr, list(outputs), instantiate=True)[0]


def avals_of(variables: Sequence[Any]) -> list[Any]:
    return [v.aval for v in variables]


def tangents_of(jaxpr: core.Jaxpr, moved: Sequence[int]) -> Callable[..., list[Array]]:
    """From the arguments, and tangents of the `moved` ones, to the tangents of the outputs."""
    n = len(jaxpr.invars)

    def tangents(*args: Array) -> list[Array]:
        function = _of_moved(jaxpr, moved, args[:n])
        return jax.jvp(function, tuple(args[i] for i in moved), args[n:])[1]

    return tangents


def cotangents_of(jaxpr: core.Jaxpr, wanted: Sequence[int]) -> Callable[..., tuple[Array, ...]]:
    """From the arguments, and cotangents of the outputs, to cotangents of the `wanted` ones."""
    n = len(jaxpr.invars)

    def cotangents(*args: Array) -> tuple[Array, ...]:
        function = _of_moved(jaxpr, wanted, args[:n])
        return jax.vjp(function, *(args[i] for i in wanted))[1](list(args[n:]))

    return cotangents


def pushforward(jaxpr: core.Jaxpr, moved: Sequence[int]) -> core.Jaxpr:
    """The jaxpr of `tangents_of`."""
    avals = avals_of(jaxpr.invars)
    return traced(tangents_of(jaxpr, moved), avals + [avals[i] for i in moved])


def pullback(jaxpr: core.Jaxpr, wanted: Sequence[int]) -> core.Jaxpr:
    """The jaxpr of `cotangents_of`."""
    return traced(cotangents_of(jaxpr, wanted), avals_of([*jaxpr.invars, *jaxpr.outvars]))


def _of_moved(jaxpr: core.Jaxpr, moved: Sequence[int], args: Sequence[Array]) -> Callable:
    """`jaxpr` as a function of just the moved inputs."""

    def function(*values: Array) -> list[Array]:
        given = dict(zip(moved, values, strict=True))
        return evaluate(jaxpr, *(given.get(i, x) for i, x in enumerate(args)))

    return function
