"""The scalar program as JAX operations: the same jaxpr, with its small arrays spelled out.

A step is to become one kernel, so short loops are unrolled, and both arms of a light branch are
worked out. Whatever is too large for that, or has no rule, stays the operation that it was.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..jaxprs import avals_of, bind, interpret, split_scan, traced
from . import arithmetic, shapes, tensors
from .emitter import Emitter, Value, is_small
from .program import BOOL, TooLarge, Unsupported
from .tensors import Tensor
from .translate import IDENTITIES, by_rule

#: A loop of up to this many rounds is unrolled, and a branch has both its arms worked out,
ROUNDS = 8
#: ... if that takes no more nodes than this.
LIGHT = 4000


def spelled_out(jaxpr: Any) -> Any:
    """An equal jaxpr. Raises `TooLarge` if the model is not small."""

    def function(*args: Array) -> list[Array]:
        b = Emitter()
        return list(map(b.array_of, _run(b, False, jaxpr, args)))

    return traced(function, avals_of(jaxpr.invars))


def _constant(value: Any, dtype: Any) -> Any:
    return value if isinstance(value, jax.Array) else np.asarray(value, dtype)


def _run(b: Emitter, in_loop: bool, jaxpr: Any, args: Sequence[Value]) -> list[Value]:
    def equation(eqn: Any, args: list[Value]) -> Sequence[Value]:
        with contextlib.suppress(Unsupported):
            return _in_scalars(b, b.count + LIGHT, eqn, args)
        if eqn.primitive.name == "scan":
            return _scan(b, eqn, args)
        if eqn.primitive.name == "cond" and len(eqn.params["branches"]) == 2 > len(eqn.params):
            return _cond(b, in_loop, eqn, args)
        if eqn.primitive.name == "dot_general" and in_loop:
            raise TooLarge("a step multiplies large matrices")
        return bind(eqn, *map(b.array_of, args))

    return interpret(jaxpr, args, equation, _constant)


def _in_scalars(b: Emitter, limit: int, eqn: Any, given: list[Value]) -> list[Tensor]:
    """Straight-line code, if it can be had before the count of nodes passes the `limit`."""

    def run(jaxpr: Any, args: Sequence[Value]) -> list[Tensor]:
        found = interpret(jaxpr, args, functools.partial(_in_scalars, b, limit), _constant)
        return list(map(b.table_of, found))

    if b.count > limit or not all(map(is_small, avals_of([*eqn.invars, *eqn.outvars]))):
        raise Unsupported("it is too large")
    name, args = eqn.primitive.name, list(map(b.table_of, given))
    if name in IDENTITIES:
        return args
    if name == "scan":
        return _unrolled(b, run, eqn, args)
    if name != "cond":
        return list(map(b.table_of, by_rule(b, eqn, args)))
    which, branches = tensors.entries_of(b, args[0])[0], eqn.params["branches"]
    if which.value is not None:
        return run(branches[min(max(int(which.value), 0), len(branches) - 1)], args[1:])
    which = b.convert(which, BOOL) if len(branches) == 2 else which
    choose = functools.partial(arithmetic.select, b, which)
    arms = zip(*(run(jaxpr, args[1:]) for jaxpr in branches), strict=True)
    return [tensors.mapped(b, choose, xs[0].dtype, *xs) for xs in arms]


def _unrolled(b: Emitter, run: Any, eqn: Any, args: list[Tensor]) -> list[Tensor]:
    (consts, carry, xs), length = split_scan(eqn, args), eqn.params["length"]
    if not 0 < length <= ROUNDS:
        raise Unsupported("time is never unrolled")
    rows: list = [None] * length
    for i in range(length)[:: -1 if eqn.params["reverse"] else 1]:
        out = run(eqn.params["jaxpr"], [*consts, *carry, *(tensors.row(b, x, i) for x in xs)])
        carry, rows[i] = out[: len(carry)], out[len(carry) :]
    stacks = zip(eqn.outvars[len(carry) :], *rows, strict=True)
    return [*carry, *(shapes.stack(b, v.aval, *ys, axis=0) for v, *ys in stacks)]


def _scan(b: Emitter, eqn: Any, args: list[Value]) -> list[Value]:
    (consts, first, xs), params = split_scan(eqn, args), eqn.params
    avals = avals_of(eqn.outvars[: len(first)])

    def step(carry: Any, x: list[Array]) -> tuple[Any, list[Array]]:
        with b.inside():
            out = _run(b, True, params["jaxpr"], [*consts, *b.unpacked(carry, avals), *x])
            b.work_out(out)
            return b.packed(out[: len(first)], avals), list(map(b.array_of, out[len(first) :]))

    b.work_out([*consts, *first])
    given = b.packed(first, avals), list(map(b.array_of, xs))
    carry, ys = jax.lax.scan(step, *given, params["length"], params["reverse"])
    return [*b.unpacked(carry, avals), *ys]


def _cond(b: Emitter, in_loop: bool, eqn: Any, args: list[Value]) -> list[Value]:
    """The rare arm keeps its arrays. It is long, and would not repay the time to compile it."""
    (usually, rarely), avals = eqn.params["branches"], avals_of(eqn.outvars)

    def usual() -> Any:
        with b.inside():
            return b.packed(_run(b, in_loop, usually, args[1:]), avals)

    def rare() -> Any:
        with b.inside():
            given = map(b.array_of, args[1:])
            return b.packed(jax.core.eval_jaxpr(rarely.jaxpr, rarely.consts, *given), avals)

    b.work_out(args)
    return b.unpacked(jax.lax.switch(b.array_of(args[0]), [usual, rare]), avals)
