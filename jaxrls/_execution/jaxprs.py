"""Small tools for reading and remaking jaxprs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

#: For each enclosing `vmap`, outermost first: its size, and which arguments it maps.
Batch = tuple[tuple[int, tuple[bool, ...]], ...]


def nested(jaxpr: Any) -> Iterator[Any]:
    """Every equation of `jaxpr`, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from nested(inner)


def evaluate(jaxpr: core.Jaxpr, *args: Array) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, [], *args)


def traced(function: Callable, avals: Sequence[Any]) -> core.Jaxpr:
    """The jaxpr of a flat function that closes over no array, without its dead code."""
    jaxpr = jax.make_jaxpr(function)(*avals).jaxpr
    return only(jaxpr, [True] * len(jaxpr.outvars))


def only(jaxpr: core.Jaxpr, outputs: Sequence[bool]) -> core.Jaxpr:
    """With all its arguments, but just these outputs."""
    return pe.dce_jaxpr(jaxpr, list(outputs), instantiate=True)[0]


def avals_of(variables: Sequence[Any]) -> list[Any]:
    return [v.aval for v in variables]


def pushforward(jaxpr: core.Jaxpr, moved: Sequence[int]) -> core.Jaxpr:
    """From the arguments, and tangents of the `moved` ones, to the tangents of the outputs."""
    avals = avals_of(jaxpr.invars)

    def tangents(*args: Array) -> list[Array]:
        function = _of_moved(jaxpr, moved, args[: len(avals)])
        return jax.jvp(function, tuple(args[i] for i in moved), args[len(avals) :])[1]

    return traced(tangents, avals + [avals[i] for i in moved])


def pullback(jaxpr: core.Jaxpr, wanted: Sequence[int]) -> core.Jaxpr:
    """From the arguments, and cotangents of the outputs, to cotangents of the `wanted` ones."""
    n = len(jaxpr.invars)

    def cotangents(*args: Array) -> tuple[Array, ...]:
        function = _of_moved(jaxpr, wanted, args[:n])
        return jax.vjp(function, *(args[i] for i in wanted))[1](list(args[n:]))

    return traced(cotangents, avals_of([*jaxpr.invars, *jaxpr.outvars]))


def _of_moved(jaxpr: core.Jaxpr, moved: Sequence[int], args: Sequence[Array]) -> Callable:
    """`jaxpr` as a function of just the moved inputs."""

    def function(*values: Array) -> list[Array]:
        given = dict(zip(moved, values, strict=True))
        return evaluate(jaxpr, *(given.get(i, x) for i, x in enumerate(args)))

    return function
